"""The task that maps one tile, and returns all of its maps as one stack."""

from dataclasses import dataclass

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure import moments
from ....kernels.physics import flags
from ....kernels.physics.column import Conditions, column_slope_with_trot
from ....kernels.physics.radiative import doppler_stretch
from ....kernels.physics.totals import quotient
from ...config.schema import MonteCarlo
from ...engine.tiles import Tile
from ...io.auxiliary import Field, values_in
from ...stages.conditions import AssumedConditions
from ...stages.line_data import LineData
from ..common.base import Maps, TileData, TileSolver, line_suffix
from ..common.peak_tex import with_peak_tex
from .derived_maps import CHANNEL_CUBES, Turbulence, channel_cubes
from .monte_carlo import drawn_names, percentile_maps

# A pixel's share of the noise blocks, the moment sums and the conditions, for each line.
_BYTES_PER_LINE = 320


@dataclass(frozen=True, eq=False)
class Job:
    """All that a tile's task needs; it holds paths and small arrays only."""

    observations: tuple[LineData, ...]
    used: int  # how many of them N comes from
    assumes_tex: bool  # everywhere; other methods flag where they do
    assumed: AssumedConditions
    solver: TileSolver
    detection: float
    thick: int | None  # the observation whose peak gives T_ex
    fit_peak: bool
    monte_carlo: MonteCarlo
    h2_column: tuple[Field, Field] | None
    names: tuple[str, ...]
    cubes: dict[str, int]  # each output cube's name, and its observation
    is_thin: bool = False  # the method takes no account of opacity
    turbulence: Turbulence | None = None

    def _solve(self, tile_data: TileData) -> Maps:
        if self.thick is not None:
            tile_data = tile_data._replace(conditions=with_peak_tex(tile_data, self.thick, self.fit_peak))
        return self._in_source_frame(tile_data, self.solver.solve(tile_data))

    def _in_source_frame(self, tile_data: TileData, maps: Maps) -> Maps:
        """Widths, and so columns, are stretched by the line's motion.

        The conditions allow for the dimming at the window's middle; a pixel's own velocity adds a little to both.
        """
        middle, own = self.assumed.velocity, tile_data.lines[0].moments[moments.MOMENT1]
        # A method that gives its own W has no window, and so no moments.
        own = maps["velocity"] if "moment0" in maps else own
        stretch = doppler_stretch(np.where(np.isnan(own), np.float32(middle), own + np.float32(self.assumed.shift)))
        factors = {"ntot": stretch * stretch / doppler_stretch(middle), "sigma": stretch}
        bases = {name: name.rpartition("/")[2].split("_")[0] for name in maps}
        return maps | {name: maps[name] * factors[base] for name, base in bases.items() if base in factors}

    def _pass_on(self, tile_data: TileData, maps: Maps) -> None:
        """The flags of the temperatures that earlier results gave, and the error of T_rot, wherever N rests on them."""
        tex, trot, at = self.assumed.tex, self.assumed.trot, Conditions(*tile_data.conditions)
        if tex.masks:
            used = self.assumes_tex | tile_data.marked(flags.TEMPERATURE_ASSUMED)
            tile_data.bits[:] |= tex.bits(tile_data.tile) * (used & tile_data.lines[0].observed & ~np.isnan(at.tex))
        if trot.masks or trot.error:
            used = np.isnan(maps.get("trot", np.nan)) & ~np.isnan(maps["ntot"] + at.trot)
            tile_data.bits[:] |= trot.bits(tile_data.tile) * used
            slope = column_slope_with_trot(self.observations[0].line.constants, at.trot)
            added = np.where(used, maps["ntot"] * slope * trot.errors(tile_data.tile), 0.0)
            maps |= {name: np.hypot(maps[name], added) for name in ("ntot_error", "ntot_error_stat")}
            for name, side in (("ntot_p16", -1), ("ntot_p84", 1)):
                if name in maps:
                    maps[name] = maps["ntot"] + side * np.hypot(maps[name] - maps["ntot"], added)

    def evaluate(self, tile: Tile, wants_models: bool) -> tuple[TileData, Maps]:
        signs = [1.0 if index == self.thick else self.solver.sign for index in range(len(self.observations))]
        hold = bool(self.monte_carlo.samples or wants_models)
        tile_data = TileData.of(tile, self.observations, signs, self.assumed, self.detection, hold=hold)
        tile_data, tile_lines = tile_data._replace(wants_models=wants_models), tile_data.lines
        maps = self._solve(tile_data)
        self._pass_on(tile_data, maps)
        left_out = np.any([tile_line.leaves_out_signal for tile_line in tile_lines[: self.used]], axis=0)
        tile_data.mark(left_out, flags.SIGNAL_LEFT_OUT)
        maps["flags"], maps["ntot_limit"] = tile_data.bits, np.where(left_out, np.float32(np.nan), maps["ntot_limit"])
        for index, tile_line in enumerate(tile_lines):
            if (name := "continuum" + line_suffix(index)) in self.names:
                maps[name] = tile_line.continuum()
            weak = ~tile_line.detected(self.detection) if index else tile_data.marked(flags.UNDETECTED)
            for row, name in enumerate(moments.MOMENT_MAPS):
                shape = row in (moments.MOMENT1, moments.MOMENT2)
                values = np.where(weak, np.float32(np.nan), tile_line.moments[row]) if shape else tile_line.moments[row]
                maps.setdefault(name + line_suffix(index), values)
        return tile_data, maps

    def _cube(self, name: str, tile_data: TileData, maps: Maps) -> Array:
        tile_line = tile_data.lines[self.cubes[name]]
        folder, slash, kind = name.rpartition("/")
        observation, model = tile_line.observation, maps.get(folder + slash + kind.replace("residual", "model"))
        if kind.startswith("mask"):
            planes = np.zeros((observation.window.size, tile_data.bits.size), bool)
            planes[observation.span] = (
                observation.window[observation.span, None] if tile_line.chosen is None else tile_line.chosen
            )
            return planes & tile_line.observed & ~tile_line.empty
        return tile_line.samples.planes() - model if "residual" in kind else np.asarray(model)

    def __call__(self, tile: Tile) -> Array:
        """(plane, y, x) float32: the maps, then the channels of each cube."""
        with np.errstate(all="ignore"):
            tile_data, maps = self.evaluate(tile, "model" in self.cubes)
            if self.monte_carlo.samples:
                maps |= percentile_maps(self._solve, tile_data, drawn_names(self.solver.names), self.monte_carlo)
            filling = maps.setdefault("filling_factor", np.broadcast_to(self.assumed.filling(tile), tile.size))
            if self.h2_column:
                h2 = (values_in(field, tile) for field in self.h2_column)
                maps["abundance"], maps["abundance_error"] = quotient(
                    filling * maps["ntot"], filling * maps["ntot_error"], *h2
                )
            if self.turbulence:
                maps |= self.turbulence.maps(tile_data, maps)
            if CHANNEL_CUBES[0] in self.cubes:
                maps |= channel_cubes(tile_data, maps, self.names, self.is_thin)
            planes = [
                *(maps[name][None] for name in self.names),
                *(self._cube(name, tile_data, maps) for name in self.cubes),
            ]
            stack = np.concatenate(planes, dtype=np.float32)
        np.copyto(stack, np.float32(np.nan), where=np.isinf(stack))
        return stack.reshape(-1, *tile.shape)

    def memory_per_pixel(self) -> tuple[int, int]:
        """The bytes that a pixel takes in a task, and the most pixels that a task should have."""
        total = self.solver.pixel_bytes + 12 * len(self.names)
        most = self.solver.most_pixels
        draws = self.monte_carlo.samples
        for index, observation in enumerate(self.observations):
            channels, span = observation.window.size, observation.span.stop - observation.span.start
            held = not observation.cube.samples.source.streams or observation.noise.from_differences
            total += (
                _BYTES_PER_LINE
                + channels * (48 if draws else 12 if held else 0)
                + span * (24 if observation.selectors else 7 * bool(observation.pixel_windows))
            )
            total += 32 * channels * list(self.cubes.values()).count(index) + (
                20 * span if self.thick is not None else 0
            )
        return total + 64 * draws, min(most, max(64, 50_000 // draws)) if draws else most

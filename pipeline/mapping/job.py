"""The task that maps one tile, and returns all of its maps as one stack."""

from dataclasses import dataclass

import numpy as np

from ...kernels import flags
from ...kernels.jit import Array
from ...kernels.measuring import moments
from ...kernels.physics.column import Conditions, column_slope_with_trot
from ...kernels.physics.radiative import doppler_stretch
from ...kernels.physics.totals import quotient
from ..config.schema import MonteCarlo
from ..cubes.auxiliary import Field, values_in
from ..solvers.base import Maps, Patch, Recipe, line_suffix
from ..solvers.peak import with_peak_tex
from ..spectra.conditions import Assumed
from ..spectra.observation import Observation
from ..workspace import Tile
from .derived import CHANNEL_CUBES, Turbulence, channel_cubes
from .percentiles import drawn_names, percentile_maps

# A pixel's share of the noise blocks, the moment sums and the conditions, for each line.
_BYTES_PER_LINE = 320


@dataclass(frozen=True, eq=False)
class Job:
    """All that a tile's task needs; it holds paths and small arrays only."""

    observations: tuple[Observation, ...]
    used: int  # how many of them N comes from
    assumes_tex: bool  # everywhere; other methods flag where they do
    assumed: Assumed
    recipe: Recipe
    detection: float
    thick: int | None  # the observation whose peak gives T_ex
    fit_peak: bool
    monte_carlo: MonteCarlo
    h2_column: tuple[Field, Field] | None
    names: tuple[str, ...]
    cubes: dict[str, int]  # each output cube's name, and its observation
    is_thin: bool = False  # the method takes no account of opacity
    turbulence: Turbulence | None = None

    def _solve(self, patch: Patch) -> Maps:
        if self.thick is not None:
            patch = patch._replace(conditions=with_peak_tex(patch, self.thick, self.fit_peak))
        return self._in_source_frame(patch, self.recipe.solve(patch))

    def _in_source_frame(self, patch: Patch, maps: Maps) -> Maps:
        """Widths, and so columns, are stretched by the line's motion.

        The conditions allow for the dimming at the window's middle; a pixel's own velocity adds a little to both.
        """
        middle, own = self.assumed.velocity, patch.readings[0].moments[moments.MOMENT1]
        # A method that gives its own W has no window, and so no moments.
        own = maps["velocity"] if "moment0" in maps else own
        stretch = doppler_stretch(np.where(np.isnan(own), np.float32(middle), own + np.float32(self.assumed.shift)))
        factors = {"ntot": stretch * stretch / doppler_stretch(middle), "sigma": stretch}
        bases = {name: name.rpartition("/")[2].split("_")[0] for name in maps}
        return maps | {name: maps[name] * factors[base] for name, base in bases.items() if base in factors}

    def _pass_on(self, patch: Patch, maps: Maps) -> None:
        """The flags of the temperatures that earlier results gave, and the error of T_rot, wherever N rests on them."""
        tex, trot, at = self.assumed.tex, self.assumed.trot, Conditions(*patch.conditions)
        if tex.masks:
            used = self.assumes_tex | patch.marked(flags.TEMPERATURE_ASSUMED)
            patch.bits[:] |= tex.bits(patch.tile) * (used & patch.readings[0].observed & ~np.isnan(at.tex))
        if trot.masks or trot.error:
            used = np.isnan(maps.get("trot", np.nan)) & ~np.isnan(maps["ntot"] + at.trot)
            patch.bits[:] |= trot.bits(patch.tile) * used
            slope = column_slope_with_trot(self.observations[0].line.constants, at.trot)
            added = np.where(used, maps["ntot"] * slope * trot.errors(patch.tile), 0.0)
            maps |= {name: np.hypot(maps[name], added) for name in ("ntot_error", "ntot_error_stat")}
            for name, side in (("ntot_p16", -1), ("ntot_p84", 1)):
                if name in maps:
                    maps[name] = maps["ntot"] + side * np.hypot(maps[name] - maps["ntot"], added)

    def evaluate(self, tile: Tile, wants_models: bool) -> tuple[Patch, Maps]:
        signs = [1.0 if index == self.thick else self.recipe.sign for index in range(len(self.observations))]
        hold = bool(self.monte_carlo.samples or wants_models)
        patch = Patch.of(tile, self.observations, signs, self.assumed, self.detection, hold=hold)
        patch, readings = patch._replace(wants_models=wants_models), patch.readings
        maps = self._solve(patch)
        self._pass_on(patch, maps)
        left_out = np.any([reading.leaves_out_signal for reading in readings[: self.used]], axis=0)
        patch.mark(left_out, flags.SIGNAL_LEFT_OUT)
        maps["flags"], maps["ntot_limit"] = patch.bits, np.where(left_out, np.float32(np.nan), maps["ntot_limit"])
        for index, reading in enumerate(readings):
            if (name := "continuum" + line_suffix(index)) in self.names:
                maps[name] = reading.continuum()
            weak = ~reading.detected(self.detection) if index else patch.marked(flags.UNDETECTED)
            for row, name in enumerate(moments.MOMENT_MAPS):
                shape = row in (moments.MOMENT1, moments.MOMENT2)
                values = np.where(weak, np.float32(np.nan), reading.moments[row]) if shape else reading.moments[row]
                maps.setdefault(name + line_suffix(index), values)
        return patch, maps

    def _cube(self, name: str, patch: Patch, maps: Maps) -> Array:
        reading = patch.readings[self.cubes[name]]
        folder, slash, kind = name.rpartition("/")
        observation, model = reading.observation, maps.get(folder + slash + kind.replace("residual", "model"))
        if kind.startswith("mask"):
            planes = np.zeros((observation.window.size, patch.bits.size), bool)
            planes[observation.span] = (
                observation.window[observation.span, None] if reading.chosen is None else reading.chosen
            )
            return planes & reading.observed & ~reading.empty
        return reading.samples.planes() - model if "residual" in kind else np.asarray(model)

    def __call__(self, tile: Tile) -> Array:
        """(plane, y, x) float32: the maps, then the channels of each cube."""
        with np.errstate(all="ignore"):
            patch, maps = self.evaluate(tile, "model" in self.cubes)
            if self.monte_carlo.samples:
                maps |= percentile_maps(self._solve, patch, drawn_names(self.recipe.names), self.monte_carlo)
            filling = maps.setdefault("filling_factor", np.broadcast_to(self.assumed.filling(tile), tile.size))
            if self.h2_column:
                h2 = (values_in(field, tile) for field in self.h2_column)
                maps["abundance"], maps["abundance_error"] = quotient(
                    filling * maps["ntot"], filling * maps["ntot_error"], *h2
                )
            if self.turbulence:
                maps |= self.turbulence.maps(patch, maps)
            if CHANNEL_CUBES[0] in self.cubes:
                maps |= channel_cubes(patch, maps, self.names, self.is_thin)
            planes = [
                *(maps[name][None] for name in self.names),
                *(self._cube(name, patch, maps) for name in self.cubes),
            ]
            stack = np.concatenate(planes, dtype=np.float32)
        np.copyto(stack, np.float32(np.nan), where=np.isinf(stack))
        return stack.reshape(-1, *tile.shape)

    def appetite(self) -> tuple[int, int]:
        """The bytes that a pixel takes in a task, and the most pixels that a task should have."""
        total = self.recipe.pixel_bytes + 12 * len(self.names)
        most = self.recipe.most_pixels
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

"""The task that maps one tile, and returns all of its maps as one stack."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure import moments
from ....kernels.numerics.statistics import PLAIN_SIGMAS
from ....kernels.physics import flags
from ....kernels.physics.column import Conditions
from ....kernels.physics.error_budget import Source
from ....kernels.physics.radiative import doppler_stretch
from ...config.schema import MonteCarlo
from ...engine.tiles import Tile
from ...results.registry import FLAG_MAP, NTOT, MapKey
from ...stages.conditions import AssumedConditions
from ...stages.line_data import LineData
from ...stages.moments import TileLine
from ...stages.outliers import find_concealed_lines, find_spikes
from ..common.base import Maps, TileData
from ..common.input_errors import input_errors
from ..common.maps import FILLING_FACTOR, NTOT_LIMIT, TROT, VELOCITY, part_key
from ..common.method import Method, TileSolver
from ..common.peak_tex import with_peak_tex
from .derived_maps import CHANNEL_CUBES, DerivedMaps, channel_cubes
from .monte_carlo import drawn_keys, percentile_maps

# The rows of `TileLine.moments`, by the keys of the first line's maps.
MOMENT_ROWS = {
    MapKey("moment0"): moments.MOMENT0,
    MapKey("moment0", "error"): moments.MOMENT0_ERROR,
    MapKey("moment1"): moments.MOMENT1,
    MapKey("moment2"): moments.MOMENT2,
    MapKey("peak"): moments.PEAK,
    MapKey("noise"): moments.NOISE,
}
_MODEL_OF_RESIDUAL = {"residual": "model", "total_residual": "total_model"}

# Bytes for one pixel: for each line's noise blocks, moment sums and conditions; for a map; for a Monte Carlo draw.
_BYTES_PER_LINE = 320
_BYTES_PER_MAP = 12
_BYTES_PER_DRAW = 64
# Bytes for one channel of one pixel.
_LOADED_BYTES = 12
_DRAWN_BYTES = 48
_OUTPUT_CUBE_BYTES = 32
_MASK_BYTES = 24
_PIXEL_WINDOW_BYTES = 7
_PEAK_TEX_BYTES = 20
# With Monte Carlo draws, a tile has about this many solutions, but no fewer pixels than this.
_SOLUTIONS_PER_TILE = 50_000
_FEWEST_PIXELS = 64


@dataclass(frozen=True, eq=False)
class Job:
    """All that a tile's task needs. It contains only paths and small arrays."""

    method: Method
    solver: TileSolver
    observations: tuple[LineData, ...]
    used_lines: int  # how many of the observations N comes from
    assumed: AssumedConditions
    error_sources: tuple[Source, ...]
    detection: float
    given_peak_line: int | None  # the observation that `tex = "peak"` refers to
    fit_peak: bool
    monte_carlo: MonteCarlo
    map_keys: tuple[MapKey, ...]
    cube_keys: tuple[MapKey, ...]  # each has the channels of the observation `key.line`
    is_thin: bool  # N takes no account of opacity
    derived: tuple[DerivedMaps, ...]
    is_ambiguous: bool = False  # the source may be at another velocity
    is_blended: bool = False  # another molecule's line lies on one that N comes from

    @property
    def peak_line(self) -> int | None:
        """The observation whose peak gives T_ex, whether the config or the method asks for that."""
        return self.given_peak_line if self.solver.peak_line is None else self.solver.peak_line

    def read_lines(self, tile: Tile) -> list[TileLine]:
        """Return each observation's part of a tile. Its samples stay in memory if they are needed more than once."""
        keeps_samples = bool(self.monte_carlo.samples) or MapKey("model") in self.cube_keys
        return [
            TileLine.of(observation, tile, 1.0 if index == self.given_peak_line else self.solver.sign, keeps_samples)
            for index, observation in enumerate(self.observations)
        ]

    def tile_data(self, tile: Tile, lines: Sequence[TileLine]) -> TileData:
        """Return what the method gets for a tile with these lines."""
        conditions = self.assumed.table(tile)
        return TileData(
            tile=tile,
            lines=lines,
            conditions=conditions,
            bits=lines[0].flags(),
            detection=self.detection,
            input_errors=input_errors(self.error_sources, self.assumed, tile, Conditions(*conditions)),
            wants_models=MapKey("model") in self.cube_keys,
        )

    def solve(self, tile_data: TileData) -> Maps:
        """Return the method's own maps, in the frame of the source."""
        if self.given_peak_line is not None:
            tile_data = with_peak_tex(tile_data, self.given_peak_line, self.fit_peak)
        return self._in_source_frame(tile_data, self.solver.solve(tile_data))

    def _in_source_frame(self, tile_data: TileData, maps: Maps) -> Maps:
        """Return the maps with widths, and so columns, stretched by the line's motion.

        The conditions allow for the dimming at the window's middle; a pixel's own velocity adds a little to both.
        """
        middle = self.assumed.velocity
        velocity = maps[VELOCITY] if self.method.needs.whole_band else tile_data.lines[0].moments[moments.MOMENT1]
        velocity = np.where(np.isnan(velocity), np.float32(middle), velocity + np.float32(self.assumed.shift))
        stretch = doppler_stretch(velocity)
        factors = {"ntot": stretch * stretch / doppler_stretch(middle), "sigma": stretch}
        return maps | {key: values * factors[key.quantity] for key, values in maps.items() if key.quantity in factors}

    def _inherit_flags(self, tile_data: TileData, maps: Maps) -> None:
        """Add the flags of the temperatures that earlier results gave, wherever those are used."""
        at = tile_data.at
        if self.assumed.tex.masks:
            is_assumed = self.method.assumes_tex | tile_data.marked(flags.TEMPERATURE_ASSUMED)
            is_used = is_assumed & tile_data.lines[0].observed & ~np.isnan(at.tex)
            tile_data.bits[is_used] |= self.assumed.tex.bits(tile_data.tile)[is_used]
        if self.assumed.trot.masks and "trot" in self.method.given_temperatures:
            is_used = np.isnan(maps.get(TROT, np.nan)) & ~np.isnan(maps[NTOT] + at.trot)
            tile_data.bits[is_used] |= self.assumed.trot.bits(tile_data.tile)[is_used]

    def _flag_artefacts(self, tile_data: TileData) -> None:
        """Flag the pixels that have an N, but in which no line's W stands out from the sidelobes."""
        lines = tile_data.lines[: self.used_lines]
        is_marginal = np.all([line.may_be_artefact(self.detection) for line in lines], axis=0)
        tile_data.mark(is_marginal & ~tile_data.marked(flags.SKIPPED), flags.CONTRADICTED)

    def has_spike(self, tile_data: TileData) -> Array:
        """Return the pixels with a spike in any line on which N depends."""
        count = len(self.observations) if self.solver.fits_profile else self.used_lines
        lines = [line for index, line in enumerate(tile_data.lines) if index < count or index == self.peak_line]
        return np.any([find_spikes(line) for line in lines], axis=0) & ~tile_data.marked(flags.UNOBSERVED)

    def _denies_a_line(self, tile_data: TileData) -> Array:
        """Return the undetected pixels in which a line plainly shows that the upper limit does not cover.

        The limit is from the sum of the first line alone.
        """
        is_undetected = tile_data.marked(flags.UNDETECTED)
        lines = tile_data.lines[: self.used_lines]
        shown = [find_concealed_lines(line, is_undetected) for line in lines]
        shown += [is_undetected & line.detected(PLAIN_SIGMAS) for line in lines[1:]]
        return np.any(shown, axis=0)

    def _flag_other_signal(self, tile_data: TileData, maps: Maps) -> None:
        """Flag the pixels whose N may leave out signal, or be another line's. They get no upper limit."""
        lines = tile_data.lines[: self.used_lines]
        is_flagged = np.any([line.leaves_out_signal for line in lines], axis=0)
        # A fit of whole bands masks outliers, and tests each species' limit, by itself.
        if not self.method.needs.whole_band:
            tile_data.mark(self.has_spike(tile_data), flags.BLANK_CHANNELS)
            is_flagged |= self._denies_a_line(tile_data)
        if self.is_ambiguous:
            is_flagged |= lines[0].observed
        if self.is_blended:
            is_flagged |= np.isfinite(maps[NTOT])
        maps[FLAG_MAP] = tile_data.bits
        for folder in self.solver.folders:
            maps[FLAG_MAP.in_folder(folder)][is_flagged] |= flags.SIGNAL_LEFT_OUT
            limit = NTOT_LIMIT.in_folder(folder)
            maps[limit] = np.where(is_flagged, np.float32(np.nan), maps[limit])

    def _signed_parts(self, maps: Maps) -> Maps:
        """Return a map for every source of error, which is 0 where N does not depend on it and NaN without an N."""
        parts = Maps()
        for folder in self.solver.folders:
            for source in self.error_sources:
                key = part_key(source, folder)
                parts[key] = np.where(np.isnan(maps[NTOT.in_folder(folder)]), np.nan, maps.get(key, 0.0))
        return parts

    def _measured_maps(self, tile_data: TileData) -> Maps:
        """Return each line's moments and continuum."""
        maps = Maps()
        for index, line in enumerate(tile_data.lines):
            is_undetected = ~line.detected(self.detection) if index else tile_data.marked(flags.UNDETECTED)
            shown = line.shown_moments(is_undetected)
            for key, row in MOMENT_ROWS.items():
                maps[replace(key, line=index) if index else key] = shown[row]
            continuum = MapKey("continuum", line=index)
            if continuum in self.map_keys:
                maps[continuum] = line.continuum()
        return maps

    def _cube(self, key: MapKey, tile_data: TileData, maps: Maps) -> Array:
        """Return an output cube, (channel, pixel)."""
        line = tile_data.lines[key.line]
        if key.quantity in _MODEL_OF_RESIDUAL:
            return line.samples.planes() - maps[replace(key, quantity=_MODEL_OF_RESIDUAL[key.quantity])]
        if key.quantity != "mask":
            return maps[key]
        window = line.observation.window
        span = line.observation.span
        mask = np.zeros((window.size, tile_data.bits.size), bool)
        mask[span] = window[span, None] if line.chosen is None else line.chosen
        return mask & line.observed & ~line.empty

    @np.errstate(all="ignore")
    def maps(self, tile_data: TileData) -> Maps:
        """Return all maps (pixel,) and cubes (channel, pixel) of a tile. There may be more than are written."""
        maps = self.solve(tile_data)
        maps |= self._signed_parts(maps)
        self._inherit_flags(tile_data, maps)
        self._flag_artefacts(tile_data)
        self._flag_other_signal(tile_data, maps)
        # A method may have its own value for a measured map, as a fit of whole bands has for the intensity.
        maps = self._measured_maps(tile_data) | maps

        if self.monte_carlo.samples:
            maps |= percentile_maps(self.solve, tile_data, drawn_keys(self.solver.keys), self.monte_carlo)
        if FILLING_FACTOR not in maps:
            maps[FILLING_FACTOR] = np.broadcast_to(self.assumed.filling(tile_data.tile), tile_data.bits.size)
        for derived in self.derived:
            maps |= derived.maps(tile_data, maps)
        if CHANNEL_CUBES[0] in self.cube_keys:
            maps |= channel_cubes(tile_data, maps, self.solver, self.is_thin)
        return maps | {key: self._cube(key, tile_data, maps) for key in self.cube_keys}

    @np.errstate(all="ignore")
    def stack(self, tile_data: TileData) -> Array:
        """Return the planes (plane, y, x) that are written, as float32: the maps, then the channels of each cube."""
        maps = self.maps(tile_data)
        planes = [maps[key][None] for key in self.map_keys] + [maps[key] for key in self.cube_keys]
        stack = np.concatenate(planes, dtype=np.float32)
        np.copyto(stack, np.float32(np.nan), where=np.isinf(stack))
        return stack.reshape(-1, *tile_data.tile.shape)

    @np.errstate(all="ignore")
    def __call__(self, tile: Tile) -> Array:
        return self.stack(self.tile_data(tile, self.read_lines(tile)))

    def _line_bytes(self, index: int) -> int:
        """Return the memory that one pixel takes for one observation."""
        observation = self.observations[index]
        per_channel = _OUTPUT_CUBE_BYTES * sum(key.line == index for key in self.cube_keys)
        if self.monte_carlo.samples:
            per_channel += _DRAWN_BYTES
        elif not observation.cube.samples.source.streams or observation.noise.from_differences:
            per_channel += _LOADED_BYTES
        per_window_channel = 0 if self.given_peak_line is None else _PEAK_TEX_BYTES
        if observation.selectors:
            per_window_channel += _MASK_BYTES
        elif observation.pixel_windows:
            per_window_channel += _PIXEL_WINDOW_BYTES
        window_channels = observation.span.stop - observation.span.start
        return _BYTES_PER_LINE + per_channel * observation.window.size + per_window_channel * window_channels

    def memory_per_pixel(self) -> tuple[int, int]:
        """Return the bytes that a pixel takes in a task, and the most pixels that a task should have."""
        draws = self.monte_carlo.samples
        pixel_bytes = self.solver.pixel_bytes + _BYTES_PER_MAP * len(self.map_keys) + _BYTES_PER_DRAW * draws
        pixel_bytes += sum(self._line_bytes(index) for index in range(len(self.observations)))
        most_pixels = self.solver.most_pixels
        if draws:
            most_pixels = min(most_pixels, max(_FEWEST_PIXELS, _SOLUTIONS_PER_TILE // draws))
        return pixel_bytes, most_pixels

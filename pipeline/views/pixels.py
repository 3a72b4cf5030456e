"""Collect what is shown of one pixel, or of the mean spectrum, and pick the pixels for the report."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics import flags
from ...kernels.physics.column import total_column
from ...kernels.physics.partition import log_partition
from ..engine.samples import Samples
from ..engine.tiles import Tile
from ..methods.common.base import TileData
from ..methods.fitting.lte.maps import folders_of
from ..methods.fitting.lte.problem import BandProblem
from ..results.registry import MOST_SEVERE_FIRST, MapKey
from ..results.result import StoredResult
from ..results.summary import overview_slices
from ..stages.line_data import LineData
from ..stages.noise.sampling import take_sample
from ..stages.run_data import RunData
from .band_view import BandView, band_view
from .fitted_profiles import band_models, component_profiles

MOST_MEAN_SPECTRA = 4
# The mean spectra are of about this many samples in all, so that their cost does not grow with the cubes.
_MEAN_SAMPLES = 4_000_000
# A spectrum is shown for at least this many channels on each side of its window.
_LEAST_MARGIN_CHANNELS = 20
# Notable pixels are sought among at most this many.
_MOST_SEARCHED_PIXELS = 1 << 16


class Spectrum(NamedTuple):
    """The channels around one line's window. Each array has shape (channel,)."""

    label: str
    velocity: Array  # km/s
    data: Array  # K
    window: Array  # whether the channel was used
    components: Mapping[str, Array]  # K: the fitted profile of each velocity component, by its label

    @property
    def model(self) -> Array | None:
        """The sum of the components in K, or None if nothing was fitted."""
        return np.sum(list(self.components.values()), axis=0) if self.components else None


class Diagram(NamedTuple):
    """A rotation diagram. Each array has shape (line,), in order of energy."""

    energy: Array  # E_u, K
    column: Array  # N_u/g_u in cm^-2, corrected for opacity and background
    error: Array  # cm^-2
    model: Array  # cm^-2


class PixelView(NamedTuple):
    """All that is shown of one pixel. A fit of whole bands has `bands` in place of `spectra`."""

    title: str
    spectra: list[Spectrum]
    values: Mapping[str, float]  # by map name
    diagram: Diagram | None = None
    bands: BandView | None = None


def _around_window(observation: LineData, data: Array, window: Array, components: Mapping[str, Array]) -> Spectrum:
    """Return a whole band's spectrum cut to the line's window, and as much again on each side."""
    span = observation.span
    margin = max(span.stop - span.start, _LEAST_MARGIN_CHANNELS)
    shown = slice(max(span.start - margin, 0), span.stop + margin)
    return Spectrum(
        label=observation.line.label,
        velocity=observation.cube.axis[shown],
        data=data[shown],
        window=window[shown],
        components={label: profile[shown] for label, profile in components.items()},
    )


def _sample_spectra(samples: Samples, most_samples: int) -> Array:
    """Return the spectra of an even sample of the pixels; shape (channel, pixel)."""
    channels, _, width = samples.shape
    if channels * width > most_samples:
        # Even one row is too much.
        return take_sample(samples).planes.reshape(channels, -1)
    row_step = math.ceil(samples.pixels * channels / most_samples)
    return samples.cut(rows=slice(0, None, row_step)).planes()


def mean_view(run_data: RunData) -> PixelView:
    """Return the view of the mean spectra of the first few lines, over an even sample of the observed pixels."""
    with_spectra = [observation for observation in run_data.observations if not observation.cube.is_map]
    shown = with_spectra[:MOST_MEAN_SPECTRA]
    spectra = []
    pixel_count = 0
    for observation in shown:
        planes = _sample_spectra(observation.cube.samples, _MEAN_SAMPLES // len(shown))
        # A blank is NaN or 0.
        is_observed = np.abs(planes) > 0
        pixel_count = int(is_observed.any(axis=0).sum())
        mean = np.where(is_observed, planes, 0).sum(axis=1) / max(pixel_count, 1)
        spectra.append(_around_window(observation, mean, observation.window, {}))
    return PixelView(f"Mean of {pixel_count} spectra", spectra, {})


def _rotation_diagram(run_data: RunData, values: Mapping[str, float]) -> Diagram:
    """Return a pixel's diagram. Each line lies off the model by the ratio of its measured to its modelled area."""
    trot = values["trot"]
    points = []
    for index, observation in enumerate(run_data.observations[: run_data.main_lines]):
        line = observation.line.constants
        partition = line.scale * np.exp(log_partition(line.log_q, trot))
        model = values["ntot"] / total_column(1.0, 1.0, line.energy, partition, trot)
        column_per_area = model / values[MapKey("line_model", line=index).name]
        area = values[MapKey("moment0", line=index).name]
        area_error = values[MapKey("moment0", "error", line=index).name]
        points.append((line.energy, column_per_area * area, column_per_area * area_error, model))
    return Diagram(*np.array(sorted(points)).T)


class PixelViewer:
    """Makes the views of a run's pixels.

    Spectra come from the inputs, as the run prepared them. Values and models come from the maps.
    """

    def __init__(self, run_data: RunData, maps: Mapping[str, Samples]) -> None:
        self.run_data = run_data
        self.maps = maps
        self.problem = BandProblem.of(run_data) if run_data.mixture else None

    @np.errstate(all="ignore")
    def view(self, x: int, y: int, title: str) -> PixelView:
        """Return the view of the pixel (x, y). Its title gains the position, unless the pixel is a stacked region."""
        run_data = self.run_data
        tile = Tile(y, y + 1, x, x + 1)
        values = {name: samples.tile(tile).planes().item() for name, samples in self.maps.items()}
        tile_data = TileData.of(
            tile, run_data.observations, [0.0] * len(run_data.observations), run_data.assumed, 0.0, hold=True
        )
        if title and not run_data.config.stack.is_wanted:
            title = f"{title} ({x}, {y})"
        if self.problem:
            models = band_models(self.problem, folders_of(run_data.mixture), tile_data, values)
            return PixelView(title, [], values, bands=band_view(run_data, tile_data, models, values))
        diagram = None
        if "line_model" in values and np.isfinite(values["ntot"]):
            diagram = _rotation_diagram(run_data, values)
        return PixelView(title, self._spectra(tile_data, values), values, diagram)

    def _spectra(self, tile_data: TileData, values: Mapping[str, float]) -> list[Spectrum]:
        spectra = []
        for index, tile_line in enumerate(tile_data.lines):
            observation = tile_line.observation
            if observation.cube.is_map:
                continue
            window = observation.window.copy()
            if tile_line.chosen is not None:
                window[observation.span] &= tile_line.chosen[:, 0]
            components = component_profiles(self.run_data, tile_data, values, index)
            spectra.append(_around_window(observation, tile_line.samples.planes()[:, 0], window, components))
        return spectra


def _with_most_severe_flag(bits: Array) -> Array:
    """Return which pixels have the most severe flag that occurs. Failing all others, that is UNDETECTED."""
    harmful = [flag for flag in MOST_SEVERE_FIRST if flag != flags.BORROWED]
    for flag in (*harmful, flags.UNDETECTED):
        has_flag = bits & flag > 0
        if has_flag.any():
            return has_flag
    return np.zeros(bits.shape, bool)


def notable_pixels(result: StoredResult) -> dict[str, tuple[int, int]]:
    """Return (x, y) of the brightest pixel, a typical one and one with the most severe flag, by title.

    A pixel that is two of these is listed once, under the first title.
    """
    rows, columns = overview_slices(result.provenance.shape, _MOST_SEARCHED_PIXELS)
    ntot = result.image("ntot", rows, columns)
    bits = result.image("flags", rows, columns)
    has_ntot = np.isfinite(ntot)
    is_reliable = has_ntot & (bits & ~flags.BORROWED == 0)
    candidates = {
        "Typical pixel": is_reliable if is_reliable.any() else has_ntot,
        "Flagged pixel": _with_most_severe_flag(bits),
    }

    notable = {}
    brightest = result.provenance.summary.get("brightest_pixel")
    if isinstance(brightest, list):
        notable["Peak"] = (brightest[0], brightest[1])
    for title, is_candidate in candidates.items():
        if not is_candidate.any():
            continue
        by_ntot = np.argsort(ntot[is_candidate])
        row, column = np.argwhere(is_candidate)[by_ntot[by_ntot.size // 2]]
        median_pixel = (int(column * columns.step), int(row * rows.step))
        if median_pixel not in notable.values():
            notable[title] = median_pixel
    return notable

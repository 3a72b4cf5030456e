"""What there is to show of one pixel, or of the mean spectrum."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics import flags
from ...kernels.physics.column import total_column
from ...kernels.physics.partition import log_partition
from ..engine.samples import Samples
from ..engine.tiles import Tile
from ..methods.common.base import TileData, line_suffix
from ..methods.fitting.lte.maps import folders_of
from ..methods.fitting.lte.problem import BandProblem
from ..results.registry import MOST_SEVERE_FIRST, describe, flags_in_words
from ..results.result import StoredResult
from ..results.summary import overview_slices
from ..stages.line_data import LineData
from ..stages.noise.sampling import take_sample
from ..stages.run_data import RunData
from .band_view import BandView, band_view
from .fitted_profiles import band_models, components_of
from .rounding import with_error

_MEAN_SAMPLES = 4_000_000
_SHOWN = (
    "ratio",
    "ratio_upper_limit",
    "ratio_lower_limit",
    "ntot",
    "ntot_limit",
    "tau",
    "tau_total",
    "tex",
    "trot",
    "trot_limit",
    "tkin",
    "density",
    "velocity",
    "sigma",
    "source_size",
    "mach",
    "moment0",
    "chi2",
    *(f"{name}_c{number}" for number in range(2, 7) for name in ("ntot", "velocity")),
)
_OF_FURTHER_SPECIES = ("ntot", "ntot_limit", "trot", "velocity", "sigma")


class Spectrum(NamedTuple):
    label: str
    velocity: Array
    data: Array
    window: Array
    components: Mapping[str, Array]

    @property
    def model(self) -> Array | None:
        return np.sum(list(self.components.values()), axis=0) if self.components else None


class Diagram(NamedTuple):
    """A rotation diagram; columns are N_u/g_u in cm^-2, corrected for opacity and background."""

    energy: Array
    column: Array
    error: Array
    model: Array


class PixelView(NamedTuple):
    title: str
    spectra: list[Spectrum]
    values: Mapping[str, float]
    diagram: Diagram | None = None
    bands: BandView | None = None


def _shown(observation: LineData, data: Array, window: Array, components: Mapping[str, Array]) -> Spectrum:
    """The window and as much again on each side."""
    span = observation.span
    margin = max(span.stop - span.start, 20)
    near = slice(max(span.start - margin, 0), span.stop + margin)
    return Spectrum(
        observation.line.label,
        observation.cube.axis[near],
        data[near],
        window[near],
        {name: own[near] for name, own in components.items()},
    )


def mean_view(run_data: RunData) -> PixelView:
    """Of an even sample of the pixels, so that its cost does not grow with the cube."""
    spectra, count, cubes = [], 0, [o for o in run_data.observations if not o.cube.is_map][:4]
    for observation in cubes:
        samples, budget = observation.cube.samples, _MEAN_SAMPLES // len(cubes)
        rows = slice(0, None, -(-samples.pixels * samples.shape[0] // budget))
        planes = (
            samples.cut(rows=rows).planes()
            if samples.shape[0] * samples.shape[2] <= budget
            else take_sample(samples).planes.reshape(samples.shape[0], -1)
        )
        seen = np.abs(planes) > 0
        count = int(seen.any(axis=0).sum())
        spectra.append(
            _shown(observation, np.where(seen, planes, 0).sum(axis=1) / max(count, 1), observation.window, {})
        )
    return PixelView(f"Mean of {count} spectra", spectra, {})


def _diagram(run_data: RunData, values: Mapping[str, float]) -> Diagram:
    rows = []
    for index, observation in enumerate(run_data.observations[: run_data.own]):
        line, suffix, trot = observation.line.constants, line_suffix(index), values["trot"]
        model = values["ntot"] / total_column(
            1.0, 1.0, line.energy, line.scale * np.exp(log_partition(line.log_q, trot)), trot
        )
        per_area = model / values[f"line_model{suffix}"]
        rows.append(
            [line.energy, per_area * values[f"moment0{suffix}"], per_area * values[f"moment0_error{suffix}"], model]
        )
    return Diagram(*np.array(sorted(rows)).T)


class PixelViewer:
    """Spectra come from the inputs, as the run prepared them; values and models come from the maps."""

    def __init__(self, run_data: RunData, maps: Mapping[str, Samples]) -> None:
        self.run_data, self.maps = run_data, maps
        self.problem = BandProblem.of(run_data) if run_data.mixture else None

    @np.errstate(all="ignore")
    def view(self, x: int, y: int, title: str) -> PixelView:
        run_data, tile, spectra = self.run_data, Tile(y, y + 1, x, x + 1), []
        values = {name: samples.tile(tile).planes().item() for name, samples in self.maps.items()}
        tile_data = TileData.of(
            tile, run_data.observations, [0.0] * len(run_data.observations), run_data.assumed, 0.0, hold=True
        )
        title = f"{title} ({x}, {y})" if title and not run_data.config.stack.is_wanted else title
        if self.problem:
            models = band_models(self.problem, folders_of(run_data.mixture), tile_data, values)
            return PixelView(title, [], values, bands=band_view(run_data, tile_data, models, values))
        for index, tile_line in enumerate(tile_data.lines):
            if not (observation := tile_line.observation).cube.is_map:
                window = observation.window.copy()
                window[observation.span] &= True if tile_line.chosen is None else tile_line.chosen[:, 0]
                spectra.append(
                    _shown(
                        observation,
                        tile_line.samples.planes()[:, 0],
                        window,
                        components_of(run_data, tile_data, values, index),
                    )
                )
        has_diagram = "line_model" in values and np.isfinite(values["ntot"])
        return PixelView(title, spectra, values, _diagram(run_data, values) if has_diagram else None)


def notable_pixels(result: StoredResult) -> dict[str, tuple[int, int]]:
    """The brightest pixel, a typical one, and one with the gravest flag, as (x, y)."""
    rows, columns = overview_slices(result.provenance.shape, 1 << 16)
    column, bits = result.image("ntot", rows, columns).ravel(), result.image("flags", rows, columns)

    def median_of(candidates: Array, values: Array) -> tuple[int, int]:
        y, x = np.unravel_index(candidates[np.argsort(values[candidates])[candidates.size // 2]], bits.shape)
        return int(x * columns.step), int(y * rows.step)

    found = {}
    if isinstance(brightest := result.provenance.summary.get("brightest_pixel"), list):
        found["Peak"] = (brightest[0], brightest[1])
    mapped, sound = np.isfinite(column), bits.ravel() & ~flags.BORROWED == 0
    if (typical := np.flatnonzero(mapped & sound if (mapped & sound).any() else mapped)).size:
        found["Typical pixel"] = median_of(typical, column)
    if (
        flagged := next(
            (
                hits
                for flag in (*MOST_SEVERE_FIRST[:-1], flags.UNDETECTED)
                if (hits := np.flatnonzero(bits & flag)).size
            ),
            None,
        )
    ) is not None:
        found["Flagged pixel"] = median_of(flagged, column)
    return (
        {title: place for place, title in {place: title for title, place in reversed(found.items())}.items()}
        if len(set(found.values())) < len(found)
        else found
    )


def describe_values(values: Mapping[str, float]) -> list[tuple[str, str]]:
    """(label, value with error and unit) of what is known in a pixel."""
    rows = []
    folders = dict.fromkeys(name.rpartition("/")[0] + "/" for name in values if "/" in name)
    # The plain maps are those of the strongest component, which need not be the first.
    first = ("ntot_c1", "velocity_c1") if values.get("components", 0) > 1 else ()
    shown = [name for name in (*_SHOWN, *first) if "_c" not in name or first]
    for name in (
        *sorted(shown, key=lambda name: name.partition("_c")[2]),
        *(folder + own for folder in folders for own in _OF_FURTHER_SPECIES),
    ):
        if (entry := describe(name)) and np.isfinite(value := values.get(name, np.nan)):
            stem, mark, number = name.partition("_c")
            error = values.get(f"{stem}_error{mark}{number}", np.nan)
            rows.append((entry.label, f"{with_error(value, error)} {entry.unit}".strip()))
    return [*rows, ("flags", flags_in_words(int(values["flags"])))] if "flags" in values else rows

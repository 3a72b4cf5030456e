"""What there is to show of one pixel, or of the mean spectrum."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...kernels import flags
from ...kernels.jit import Array
from ...kernels.physics.column import total_column
from ...kernels.physics.partition import log_partition
from ..mapping.planning import LazyMaps
from ..solvers.base import line_suffix
from ..spectra.noise.sampling import take_sample
from ..spectra.observation import Observation
from ..workspace import Tile
from .band_view import BandView, band_view
from .fitsmaps import MapFiles
from .registry import describe, flags_in_words
from .totals import overview_slices

_MEAN_SAMPLES = 4_000_000
_SHOWN = (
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
    "ntot_c2",
    "velocity_c2",
)
_OF_FURTHER_SPECIES = ("ntot", "ntot_limit", "trot", "velocity", "sigma")
_TROUBLE = (
    flags.NO_SOLUTION,
    flags.SIGNAL_LEFT_OUT,
    flags.CONTRADICTED,
    flags.POOR_FIT,
    flags.AT_BOUND,
    flags.LOWER_LIMIT,
    flags.TAU_UNCONSTRAINED,
    flags.TEMPERATURE_ASSUMED,
    flags.UNDETECTED,
)


class Spectrum(NamedTuple):
    label: str
    velocity: Array
    data: Array
    window: Array
    model: Array | None = None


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


def _shown(observation: Observation, data: Array, window: Array, model: Array | None = None) -> Spectrum:
    """The window and as much again on each side."""
    span = observation.span
    margin = max(span.stop - span.start, 20)
    near = slice(max(span.start - margin, 0), span.stop + margin)
    return Spectrum(
        observation.line.label,
        observation.cube.axis[near],
        data[near],
        window[near],
        None if model is None else model[near],
    )


def mean_view(maps: LazyMaps) -> PixelView:
    """Of an even sample of the pixels, so that its cost does not grow with the cube."""
    spectra, count, cubes = [], 0, [o for o in maps.scene.observations if not o.cube.is_map][:4]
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
        spectra.append(_shown(observation, np.where(seen, planes, 0).sum(axis=1) / max(count, 1), observation.window))
    return PixelView(f"Mean of {count} spectra", spectra, {})


def _diagram(maps: LazyMaps, values: Mapping[str, float]) -> Diagram:
    rows = []
    for index, observation in enumerate(maps.scene.observations[: maps.scene.own]):
        line, suffix, trot = observation.line.constants, line_suffix(index), values["trot"]
        model = values["ntot"] / total_column(
            1.0, 1.0, line.energy, line.scale * np.exp(log_partition(line.log_q, trot)), trot
        )
        per_area = model / values[f"line_model{suffix}"]
        rows.append(
            [line.energy, per_area * values[f"moment0{suffix}"], per_area * values[f"moment0_error{suffix}"], model]
        )
    return Diagram(*np.array(sorted(rows)).T)


def pixel_view(maps: LazyMaps, x: int, y: int, title: str, values: Mapping[str, float]) -> PixelView:
    with np.errstate(all="ignore"):
        patch, found = maps.job.evaluate(Tile(y, y + 1, x, x + 1), bool(maps.job.recipe.modelled))
    spectra, title = [], f"{title} ({x}, {y})" if title and not maps.scene.config.stack.is_wanted else title
    if maps.scene.mixture:
        return PixelView(title, [], values, bands=band_view(maps, patch, found))
    for index, reading in enumerate(patch.readings):
        observation, model = reading.observation, found.get(f"model{line_suffix(index)}")
        if not observation.cube.is_map:
            window = observation.window.copy()
            window[observation.span] &= True if reading.chosen is None else reading.chosen[:, 0]
            spectra.append(
                _shown(observation, reading.samples.planes()[:, 0], window, None if model is None else model[:, 0])
            )
    has_diagram = "line_model" in values and np.isfinite(values["ntot"])
    return PixelView(title, spectra, values, _diagram(maps, values) if has_diagram else None)


def notable_pixels(files: MapFiles, summary: Mapping[str, object]) -> dict[str, tuple[int, int]]:
    """The brightest pixel, a typical one, and one with the gravest flag, as (x, y)."""
    rows, columns = overview_slices(files.record["shape"], 1 << 16)
    column, bits = files.image("ntot", rows, columns).ravel(), files.image("flags", rows, columns)

    def median_of(candidates: Array, values: Array) -> tuple[int, int]:
        y, x = np.unravel_index(candidates[np.argsort(values[candidates])[candidates.size // 2]], bits.shape)
        return int(x * columns.step), int(y * rows.step)

    found = {}
    if isinstance(brightest := summary.get("brightest_pixel"), list):
        found["Peak"] = (brightest[0], brightest[1])
    mapped, sound = np.isfinite(column), bits.ravel() & ~flags.BORROWED == 0
    if (typical := np.flatnonzero(mapped & sound if (mapped & sound).any() else mapped)).size:
        found["Typical pixel"] = median_of(typical, column)
    if (flagged := next((hits for flag in _TROUBLE if (hits := np.flatnonzero(bits & flag)).size), None)) is not None:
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
    for name in (*_SHOWN, *(folder + own for folder in folders for own in _OF_FURTHER_SPECIES)):
        if (entry := describe(name)) and np.isfinite(value := values.get(name, np.nan)):
            error = values.get(f"{name}_error", np.nan)
            digits = ".3f" if name.endswith("velocity") else ".4g"
            rows.append(
                (entry.label, f"{value:{digits}}{f' +- {error:.2g}' if error > 0 else ''} {entry.unit}".strip())
            )
    return [*rows, ("flags", flags_in_words(int(values["flags"])))] if "flags" in values else rows

"""Building a line's noise model from its settings and from a sample of its data."""

import dataclasses
import math
from pathlib import Path

import numpy as np

from ....kernels.jit import Array
from ....kernels.noise import variance_inflation
from ...config.schema import LineSettings
from ...config.values import describe_ranges
from ...cubes.auxiliary import Field, Grid
from ...cubes.brightness import parse_brightness
from ...cubes.cube import Cube
from ...cubes.opening import kelvin_per_unit
from ...cubes.samples import Samples
from ...errors import InputError
from ..observation import Observation
from . import sampling
from .model import FEWEST_FREE_CHANNELS, NoiseModel

# Noise below this fraction of the peak is rounding, or the far wings of a simulated line.
_NOISE_FREE = 1e-4
_RIPPLE_LAGS = 12


def given_level(cube: Cube, settings: LineSettings, window: Array, grid: Grid) -> Field | None:
    """The config's noise in K, or in K km/s for a map."""
    noise, efficiency = settings.noise, settings.efficiency or 1
    if noise is None:
        return None
    factor = 1.0 if cube.kelvin_per_unit is None else float(cube.kelvin_per_unit[window].mean())
    if isinstance(noise, float):
        return noise * factor
    stated = grid.open_map("noise", noise) if isinstance(noise, Path) else None
    size, _, unit = ("1", "", stated.unit) if stated else str(noise).strip().partition(" ")
    if (found := parse_brightness(unit)) and found.integrated == cube.is_map:
        factor = float(kelvin_per_unit(cube, found)[window].mean()) / efficiency
    elif not stated:
        raise InputError(
            f"noise: '{noise}' is not in a unit of {cube.name}. Give a plain number in the file's unit, '{cube.unit}'."
        )
    elif unit:
        grid.notes.assume(f"{stated.name}: its unit '{unit}' does not convert, so it is taken as that of {cube.name}.")
    if not stated:
        return float(size) * factor
    return grid.align(dataclasses.replace(stated, samples=stated.samples.scaled(factor)), smooth=False).samples


def _correlation(cube: Cube, model: NoiseModel, scores: Array, spectra: Array, grid: Grid) -> tuple[float, ...]:
    if model.free.sum() >= FEWEST_FREE_CHANNELS:
        found = sampling.channel_correlation(scores, model.baseline_terms / model.free.sum())
    else:
        found = sampling.correlation_from_differences(spectra) if spectra.shape[1] > 8 else ()
    if found:
        factor = math.sqrt(variance_inflation(np.array(found), 1))
        grid.notes.choose(
            f"{cube.name}: neighbouring channels correlate at {found[0]:.2f}, so errors are {factor:.2f} "
            "times those of white noise."
        )
    if len(found) > _RIPPLE_LAGS:
        grid.notes.warn(
            f"{cube.name}: its noise is correlated over {len(found)} channels or more, as a baseline ripple makes it. "
            "Errors allow for that only roughly; set `baseline`, or `bin` if the spectra are oversampled."
        )
    return found


def _check_free_channels(cube: Cube, planes: Array, rms: Array, window: Array, free: Array, grid: Grid) -> None:
    """Warn of a line that the window misses, or else of a baseline."""
    pixels = np.flatnonzero(rms > 0)[:: max(planes.size // 100_000, 1)]
    if free.sum() < FEWEST_FREE_CHANNELS or not pixels.size:
        return
    spectra = np.nan_to_num(planes.reshape(len(planes), -1)[:, pixels])
    mean, scores = spectra.mean(axis=1), np.clip(spectra[free] / rms.ravel()[pixels], -3, 3)
    low, middle, high = np.percentile(mean[free], [10, 30, 50])
    lines = free & (
        mean - middle > max(8 * (middle - low), 3 * (high - low), 0.15 * np.abs(mean[window] - middle).max())
    )
    if (lines[1:] & lines[:-1]).any() and (mean[lines] - middle).max() > 5 * np.median(rms.ravel()[pixels]) / math.sqrt(
        pixels.size
    ):
        ranges = describe_ranges(cube.ranges_of(lines)[:4])
        grid.notes.warn(
            f"{cube.name}: there is signal outside the window, at {ranges}. If it is this line, change `window`."
        )
    elif abs(np.median(scores.mean(axis=0))) > max(0.3, 6 / math.sqrt(scores.size)):
        grid.notes.warn(
            f"{cube.name}: its line-free channels are not about zero. "
            "Set `baseline` to remove a baseline or continuum, "
            "or widen `window` if the line is in them."
        )


def seen_sign(planes: Array, rms: Array, observation: Observation) -> float:
    """The sign of the line's integral over the sample, or 0 unless it is plain."""
    window = observation.window
    sums = np.einsum("c,cyx->yx", observation.cube.widths[window], np.nan_to_num(planes[window]))
    plain = np.abs(sums) > 6 * rms * observation.area_error
    balance = float(sums[plain].sum())
    return float(np.sign(balance)) if abs(balance) > 0.8 * np.abs(sums[plain]).sum() else 0.0


def _without_padding(planes: Array, free: Array) -> Array:
    """The free channels less any that are zero throughout while the others hold noise."""
    filled = free & (np.abs(planes) > 0).any(axis=(1, 2)) if planes[0].size > 3 else free
    noise = planes[filled] if (filled != free).any() else np.zeros(0)
    return filled if filled.sum() >= FEWEST_FREE_CHANNELS and (noise < 0).sum() > 0.4 * (noise > 0).sum() else free


def characterise(
    cube: Cube, settings: LineSettings, window: Array, free: Array, level: Field | None, response: Field, grid: Grid
) -> tuple[NoiseModel, sampling.Sample, Array]:
    """The noise model, the sample behind it, and the sample's rms (y, x)."""
    terms = 0 if settings.baseline is None else settings.baseline + 1
    sample = sampling.take_sample(cube.samples)
    planes, held = sample.planes, Samples.in_memory(sample.planes)
    free = _without_padding(planes, free)
    # All else is measured before the correlation is set, so that a repeat, which is given it, finds the same.
    given = np.array(settings.correlation or (), float)
    model = NoiseModel(free, np.zeros(0), np.ones(free.size), level, response, terms)
    rms = model.measure(held).reshape(planes.shape[1:])
    peaks = np.abs(np.nan_to_num(planes[window])).max(axis=0)
    seen = peaks > 0
    noisy = not seen.any() or np.median(rms[seen] / peaks[seen]) > _NOISE_FREE
    noisy = noisy and not (isinstance(level, float) and seen.any() and np.median(rms[seen]) < 0.2 * level)
    if model.from_differences:
        if free.size < FEWEST_FREE_CHANNELS:
            raise InputError(f"{cube.name}: {free.size} channels are too few to measure the noise. Set `noise`.")
        grid.notes.assume(
            f"{cube.name}: it has almost no line-free channels, so the noise comes from differences between channels."
        )
    if not noisy:
        if level is None and np.isfinite(planes[free]).any():
            grid.notes.warn(
                f"{cube.name}: its line-free channels hold no noise, so errors will lack it. "
                "Set `noise` if it was masked out."
            )
        return dataclasses.replace(model, correlation=given), sample, rms
    if settings.noise_profile:
        model = dataclasses.replace(model, profile=sampling.band_profile(planes, rms, free, window))
        if np.ptp(model.profile):
            grid.notes.assume(
                f"{cube.name}: its noise changes along the band, by a factor of "
                f"{model.profile.max() / model.profile.min():.2f}."
            )
            rms = model.measure(held).reshape(rms.shape)
            planes = planes / model.profile.astype(np.float32)[:, None, None]
    _check_free_channels(cube, planes, rms, window, free, grid)
    scores = sampling.quiet_scores(planes, rms, free) if free.sum() >= FEWEST_FREE_CHANNELS else np.zeros_like(planes)
    model = dataclasses.replace(model, noisy=True, shared_pixels=sampling.shared_pixels(scores, sample))
    if settings.correlation is None:
        spectra = planes.reshape(len(planes), -1).T[rms.ravel() > 0]
        given = np.array(_correlation(cube, model, scores, spectra, grid), float)
    model = dataclasses.replace(model, correlation=given)
    if level is None and isinstance(response, Samples):
        levels = model.measure(held) * response.cut(rows=sample.rows, columns=sample.columns).planes()[0]
        if not (levels > 0).any():
            raise InputError(f"primary_beam: it is not positive anywhere that {cube.name} has data.")
        # The median of an rms lies below its true value, by this much.
        model = dataclasses.replace(model, level=float(np.median(levels[levels > 0])) / (1 - 1 / (3 * model.freedom)))
    return model, sample, rms

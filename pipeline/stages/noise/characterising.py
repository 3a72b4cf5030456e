"""Building a line's noise model from its settings and from a sample of its data."""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.line_free import FEWEST_CHANNELS
from ....kernels.measure.noise import difference_rms
from ....kernels.numerics.correlation import variance_inflation
from ...config.schema import LineSettings
from ...config.values import describe_ranges
from ...engine.samples import Samples, runs
from ...errors import InputError
from ...io.auxiliary import Field, Grid
from ...io.brightness import parse_brightness
from ...io.cube import Cube
from ...io.map_values import noise_samples
from ...io.opening import kelvin_per_unit
from . import sampling
from .cleaning import Cleaned, clean, first_guess
from .line_free import LineFree, channels_for_continuum
from .model import NoiseModel
from .neighbourhood import Neighbourhood, measure_neighbourhood

# Noise below this fraction of the peak is rounding, or the far wings of a simulated line.
_NOISE_FREE = 1e-4
_RIPPLE_LAGS = 12


def given_level(cube: Cube, settings: LineSettings, window: Array, grid: Grid) -> Field | None:
    """The config's noise in K, or in K km/s for a map."""
    noise, efficiency = settings.noise, settings.efficiency or 1
    factor = 1.0 if cube.kelvin_per_unit is None else float(cube.kelvin_per_unit[window].mean())
    if noise is None:
        own = cube.error and dataclasses.replace(cube.error, samples=cube.error.samples.scaled(factor))
        return grid.align(own, smooth=False).samples if own else None
    if isinstance(noise, float):
        return noise * factor
    if isinstance(noise, Path):
        noise_map = grid.open_map("noise", noise)
        samples = noise_samples(noise_map, cube, window, factor, efficiency)
        return grid.align(dataclasses.replace(noise_map, samples=samples), smooth=False).samples
    size, _, unit = noise.strip().partition(" ")
    brightness = parse_brightness(unit)
    if brightness is None or brightness.integrated != cube.is_map:
        raise InputError(
            f"noise: '{noise}' is not in a unit of {cube.name}. Give a plain number in the file's unit, '{cube.unit}'."
        )
    return float(size) * (float(kelvin_per_unit(cube, brightness)[window].mean()) / efficiency)


def _correlation(
    cube: Cube, model: NoiseModel, terms: int, scores: Array, spectra: Array, grid: Grid
) -> tuple[float, ...]:
    """`terms` of a baseline have been fitted to the sample."""
    if model.free.sum() >= FEWEST_CHANNELS:
        found = sampling.channel_correlation(scores, terms / model.free.sum())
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
    if free.sum() < FEWEST_CHANNELS or not pixels.size or (window.all() and free.mean() > 0.5):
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


def _without_padding(planes: Array, free: Array) -> Array:
    """The free channels less any that are zero throughout while the others hold noise."""
    filled = free & (np.abs(planes) > 0).any(axis=(1, 2)) if planes[0].size > 3 else free
    noise = planes[filled] if (filled != free).any() else np.zeros(0)
    return filled if filled.sum() >= FEWEST_CHANNELS and (noise < 0).sum() > 0.4 * (noise > 0).sum() else free


class Characterised(NamedTuple):
    model: NoiseModel
    line_free: LineFree | None  # None where there are too few channels to look among
    sample: sampling.NoiseSample  # less any baseline
    rms: Array  # (y, x) of the sample


def _smoothness(model: NoiseModel, quiet: Array, rms: Array) -> float:
    """As the sample shows it, since it hangs on small differences between the correlations."""
    pixels = np.flatnonzero(rms > 0)[:: max(quiet.size // 40_000, 1)]
    if model.free.sum() < 2 * FEWEST_CHANNELS or not pixels.size:
        return model.smoothness
    spectra = quiet.reshape(len(quiet), -1)[:, pixels].T * np.where(model.free, 1 / model.profile, np.nan)
    rough = difference_rms(np.ascontiguousarray(spectra, np.float32))
    return float(np.median(rms.ravel()[pixels][rough > 0] / rough[rough > 0])) if rough.any() else model.smoothness


def _neighbourhood(cube: Cube, sample: sampling.NoiseSample, rms: Array, free: Array) -> Neighbourhood:
    """About the sample's observed pixel that is nearest to the middle of the map."""
    height, width = cube.sky.shape
    y, x = np.nonzero(rms > 0)
    if not y.size:
        return Neighbourhood()
    y, x = np.arange(height)[sample.rows][y], np.arange(width)[sample.columns][x]
    nearest = np.argmin(np.hypot(y - height / 2, x - width / 2))
    start, stop = max(runs(free), key=lambda run: run[1] - run[0], default=(0, free.size))
    return measure_neighbourhood(cube.samples, (int(y[nearest]), int(x[nearest])), (start + stop) // 2)


def _is_noisy(planes: Array, rms: Array, window: Array, level: Field | None) -> bool:
    peaks = np.abs(np.nan_to_num(planes[window])).max(axis=0)
    seen = peaks > 0
    noisy = not seen.any() or np.median(rms[seen] / peaks[seen]) > _NOISE_FREE
    return bool(noisy and not (isinstance(level, float) and seen.any() and np.median(rms[seen]) < 0.2 * level))


def _cleaned(planes: Array, guess: LineFree) -> tuple[Cleaned, Array]:
    """And the free channels: none, if lines leave a typical pixel too few of them."""
    cleaned, free = clean(planes, guess), guess.candidates
    if cleaned.quiet is not cleaned.levelled:
        before, after = (np.isfinite(values[free]).sum(axis=0) for values in cleaned)
        if np.median(after[before > 0]) < FEWEST_CHANNELS:
            return Cleaned(cleaned.levelled, cleaned.levelled), np.zeros_like(free)
    return cleaned, free


def _without_common_lines(candidates: Array, planes: Array, quiet: Array) -> Array:
    """Less the channels that hold a line in many pixels, if plenty are left: those pixels then need no search."""
    if quiet is planes or planes[0].size < 16:
        return candidates
    observed, free = (np.isfinite(values).sum(axis=(1, 2)) for values in (planes, quiet))
    kept = candidates & (free >= 0.85 * observed)
    return kept if kept.sum() >= max(0.6 * candidates.sum(), 12 * FEWEST_CHANNELS) else candidates


def characterise(
    cube: Cube,
    settings: LineSettings,
    window: Array,
    candidates: Array,
    level: Field | None,
    response: Field,
    grid: Grid,
) -> Characterised:
    """`candidates` are the channels that may be line-free; with pixel windows, some may lie in the window."""
    terms = 0 if settings.baseline is None else settings.baseline + 1
    sample = sampling.take_sample(cube.samples)
    candidates = _without_padding(sample.planes, candidates)
    free = candidates & ~window if settings.pixel_windows and not terms else candidates
    continuum = channels_for_continuum(cube, candidates) if settings.remove_continuum and not terms else 0
    guess = first_guess(free, settings.baseline, continuum, sample.planes[0].size)
    (planes, quiet), free = _cleaned(sample.planes, guess)
    # All else is measured before the correlation is set, so that a repeat, which is given it, finds the same.
    model = NoiseModel(free, np.zeros(0), np.ones(free.size), level, response, terms * bool(free.any()))
    held, correlation = Samples.in_memory(quiet), settings.correlation
    rms = model.measure(held).reshape(planes.shape[1:])
    if model.from_differences:
        if free.size < FEWEST_CHANNELS:
            raise InputError(f"{cube.name}: {free.size} channels are too few to measure the noise. Set `noise`.")
        grid.notes.assume(
            f"{cube.name}: it has almost no line-free channels, so the noise comes from differences between channels."
        )
    if _is_noisy(planes, rms, window, level):
        if settings.noise_profile:
            model = dataclasses.replace(model, profile=sampling.band_profile(quiet, rms, free, window))
        if np.ptp(model.profile):
            grid.notes.assume(
                f"{cube.name}: its noise changes along the band, by a factor of "
                f"{model.profile.max() / model.profile.min():.2f}."
            )
            rms = model.measure(held).reshape(rms.shape)
        relative = model.profile.astype(np.float32)[:, None, None]
        _check_free_channels(cube, planes / relative, rms, window, guess.candidates, grid)
        enough = free.sum() >= FEWEST_CHANNELS
        scores = sampling.quiet_scores(quiet / relative, rms, free) if enough else np.zeros_like(planes)
        model = dataclasses.replace(
            model,
            noisy=True,
            shared_pixels=sampling.shared_pixels(scores, sample),
            neighbourhood=_neighbourhood(cube, sample, rms, free),
        )
        if correlation is None:
            spectra = planes.reshape(len(planes), -1).T[rms.ravel() > 0]
            correlation = _correlation(cube, model, guess.terms * (planes is not sample.planes), scores, spectra, grid)
    elif level is None and np.isfinite(planes[free]).any():
        grid.notes.warn(
            f"{cube.name}: its line-free channels hold no noise, so errors will lack it. "
            "Set `noise` if it was masked out."
        )
    model = dataclasses.replace(model, correlation=np.array(correlation or (), float))
    line_free = dataclasses.replace(
        guess,
        candidates=_without_common_lines(candidates, planes, quiet),
        profile=model.profile,
        correlation=model.correlation,
        smoothness=_smoothness(model, quiet, rms),
        pixels=cube.samples.pixels,
        noisy=model.noisy,
        lag=1,
    )
    if window.all():
        typical = free & (2 * np.isfinite(quiet).sum(axis=(1, 2)) >= np.isfinite(planes).sum(axis=(1, 2)))
        model = dataclasses.replace(model, free=typical if typical.sum() >= FEWEST_CHANNELS else free)
    if model.noisy and level is None and isinstance(response, Samples):
        levels = model.measure(held) * response.cut(rows=sample.rows, columns=sample.columns).planes()[0]
        if not (levels > 0).any():
            raise InputError(f"primary_beam: it is not positive anywhere that {cube.name} has data.")
        # The median of an rms lies below its true value, by this much.
        model = dataclasses.replace(model, level=float(np.median(levels[levels > 0])) / (1 - 1 / (3 * model.freedom)))
    return Characterised(
        model, line_free if terms or candidates.sum() >= FEWEST_CHANNELS else None, sample._replace(planes=planes), rms
    )

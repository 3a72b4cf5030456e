"""What a few rows of a cube show of its noise: correlation between channels and pixels, and change along the band.

The rows depend on the cube's shape alone, so the result does not depend on chunks or threads.
"""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.noise import difference_rms
from ....kernels.numerics.correlation import difference_variance, noise_power
from ...engine.samples import Samples

_SAMPLES = 300_000
_WIDEST_STRIP = 128
# More lags are measured only where the last of these is still this high.
_USUAL_LAGS, _LINGERING, _MOST_LAGS = 8, 0.15, 32
# Of the power at zero frequency: a measured spectrum of noise may dip this far below zero.
_SCATTER = 0.03
_LEAST_CORRELATION = 0.015


class NoiseSample(NamedTuple):
    planes: Array  # (channel, y, x) K
    rows: slice
    columns: slice


def _spaced(length: int, count: int) -> slice:
    step = math.ceil(length / max(count, 1))
    return slice((length - 1) % step // 2 if step < 4 else step // 2, length, step)


def strip_of(shape: tuple[int, ...], budget: int = _SAMPLES) -> tuple[slice, slice]:
    """The rows and columns of a sample of a cube of this shape."""
    channels, height, width = shape
    strip = min(width, _WIDEST_STRIP)
    return _spaced(height, max(max(budget // channels, 64) // strip, 2)), slice(
        (width - strip) // 2, (width + strip) // 2
    )


def take_sample(samples: Samples, budget: int = _SAMPLES) -> NoiseSample:
    """Strips through the middle of the map, or a lattice over all of it if those are mostly blank."""
    channels, height, width = samples.shape
    pixels, (rows, columns) = max(budget // channels, 64), strip_of(samples.shape, budget)
    planes = samples.cut(rows=rows, columns=columns).array()
    for side in (math.isqrt(pixels), 4 * math.isqrt(pixels)):
        if (np.abs(planes[channels // 2]) > 0).sum() >= min(pixels, planes[0].size) / 4:
            break
        rows, columns = _spaced(height, side), _spaced(width, side)
        planes = samples.cut(rows=rows, columns=columns).array()
    return NoiseSample(planes, rows, columns)


def _grown(marked: Array, reach: int) -> Array:
    grown = marked.copy()
    for shift in range(1, reach + 1):
        grown[shift:] |= marked[:-shift]
        grown[:-shift] |= marked[shift:]
    return grown


def quiet_scores(planes: Array, rms: Array, free: Array) -> Array:
    """The samples over their pixel's rms; 0 outside the free channels, and near a stray line or spike."""
    scores = planes * np.divide(1, rms, out=np.zeros_like(rms), where=rms > 0)
    scores[~free] = 0
    np.nan_to_num(scores, copy=False)
    flat, pixels = scores.reshape(len(scores), -1), max(int((rms > 0).sum()), 1)
    mean = flat.sum(axis=1) / pixels
    typical = float(np.median(np.abs(mean[mean != 0]))) if mean.any() else 0.0
    lines = np.abs(mean) > max(0.5, 6 * 1.4826 * typical)
    scores[_grown(lines, 3)] = 0
    if (bright := np.abs(scores) > 4.5).any():
        scores[_grown(bright, 5)] = 0
    return scores


def _lag_correlations(scores: Array, most: int, fitted: float = 0.0) -> list[float]:
    """Along the first axis, up to the first lag that is not significant.

    A baseline with `fitted` terms per free channel takes a little from every lag, which is put back.
    """
    flat = scores.reshape(len(scores), -1)
    used = (flat != 0).astype(np.float32)

    def products(values: Array, lag: int) -> Array:
        return np.einsum("ij,ij->i", values[lag:], values[: len(values) - lag]).astype(float)

    found: list[float] = []
    variance = products(flat, 0).sum() / max(products(used, 0).sum(), 1)
    for lag in range(1, min(most + 1, len(flat))):
        sums, pairs = products(flat, lag), products(used, lag)
        if not pairs.sum() * variance:
            break
        rho = float(sums.sum() / (pairs.sum() * variance))
        # Pixels within a beam repeat each other, so the doubt comes from the scatter between rows.
        doubt = max(np.linalg.norm(sums / variance - rho * pairs) / pairs.sum(), pairs.sum() ** -0.5)
        lost = fitted * (1 + 2.5 * max(found[0] if found else rho, 0.0))
        rho = rho * (1 - lost) + lost
        if abs(rho) < max(2 * doubt if found else 2.5 * doubt, _LEAST_CORRELATION):
            break
        found.append(round(min(max(rho, -0.45), 0.99), 3))
    return found


def channel_correlation(scores: Array, fitted: float) -> tuple[float, ...]:
    """Tapered where it is cut off so sharply that some sums would have a negative variance."""
    found = np.array(_lag_correlations(scores, _USUAL_LAGS, fitted))
    if found.size == _USUAL_LAGS and found[-1] > _LINGERING:
        found = np.array(_lag_correlations(scores, _MOST_LAGS, fitted))
    if not 1 + 2 * found.sum() > 0.1:
        return ()
    while found.size >= _USUAL_LAGS and (power := noise_power(found)).min() < -min(_SCATTER * power[0], 0.1):
        found *= np.linspace(1, 0, found.size + 2)[1:-1] ** 0.1
    return tuple(found.round(3).tolist())


def shared_pixels(scores: Array, sample: NoiseSample) -> float:
    """1 + 2 sum rho along a row of the map."""
    if sample.columns.step not in (None, 1):
        return 1.0
    some = scores[np.flatnonzero(scores.any(axis=(1, 2)))[:48]]
    return 1 + 2 * sum(_lag_correlations(np.ascontiguousarray(some.T), 40))


def correlation_from_differences(spectra: Array) -> tuple[float, ...]:
    """For a band without free channels: that of the three-channel smoothing which fits the fourth differences."""
    third, fourth = (float(np.sum(difference_rms(np.ascontiguousarray(np.diff(spectra, n))) ** 2)) for n in (0, 1))
    sides = np.linspace(0.5, 0, 26)
    correlations = np.column_stack([2 * sides, sides**2]) / (1 + 2 * sides**2)[:, None]
    ratios = np.array([difference_variance(4, rho) / difference_variance(3, rho) for rho in correlations])
    doubt = 3.0 / math.sqrt(spectra.size)
    if not third or not 0.9 * ratios[0] < fourth / third < ratios[-1] * (1 - doubt - 0.005):
        return ()
    return tuple(round(float(np.interp(fourth / third, ratios, column)), 3) for column in correlations.T)


def band_profile(planes: Array, rms: Array, free: Array, window: Array) -> Array:
    """(channel,) relative noise, with an rms of 1 over the window; flat unless its change is significant."""
    pixels = np.flatnonzero(rms > 0)
    channels = np.flatnonzero(free[1:] & free[:-1])
    flat = np.ones(free.size)
    count = min(channels.size // 8, channels.size * pixels.size // 60, 24)
    if count < 3:
        return flat
    pixels = pixels[:: max(pixels.size * channels.size // 60_000, 1)]
    scores = planes.reshape(len(planes), -1)[:, pixels] / rms.ravel()[pixels]
    # Differences leave out baselines and most of any stray line.
    steps = np.abs(scores[channels + 1] - scores[channels])
    known = steps > 0
    sizes = np.where(known, np.minimum(steps, 20), 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    # A channel that is a line in most pixels is its wing in the others.
    kept = (sizes > 0) & (known.sum(axis=1) >= 0.5 * known.sum(axis=1).max())
    channels, sizes = channels[kept], sizes[kept]
    if sizes.size < 8 * count:
        return flat
    parts = np.array_split(np.arange(sizes.size), count)
    levels = np.array([np.median(sizes[part]) for part in parts])
    scatter = 1.8 * float(np.median(np.abs(sizes[4:] - sizes[:-4]))) / math.sqrt(parts[0].size)
    if np.abs(levels - np.median(levels)).max() < max(0.08 * np.median(levels), 5 * scatter):
        return flat
    profile = np.interp(np.arange(free.size), [channels[part].mean() + 0.5 for part in parts], levels)
    return profile / np.sqrt(np.mean(profile[window] ** 2))

"""Which pixels have the brightest lines, and their mean spectrum. One bad sample or pixel affects neither."""

import numpy as np

from ..jit import Array
from ..numerics.statistics import SIGMA_PER_MAD

# So many channels give a pixel's level and noise.
_PROBED_CHANNELS = 128
# In channels: the noise is nearly uncorrelated at this distance, after Hanning smoothing too.
_INDEPENDENT_LAG = 2
# Wide lines are sought in the means of this many channels, and in the means of so many of those.
_BIN = 4
_SCALES = 3
# A pixel is part of the brightest patch if its flux is within this factor of the patch's.
_ALIKE = 2.0


def _median(values: Array) -> Array:
    """Return the median (pixel,) of the finite values (sample, pixel), or NaN. It is faster than `np.nanmedian`."""
    middle = np.isfinite(values).sum(axis=0, keepdims=True) // 2
    return np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0]


def _level_and_noise(planes: Array) -> tuple[Array, Array]:
    """Return each pixel's median, and its rms from differences of channels. planes: (channel, pixel)."""
    step = max(len(planes) // _PROBED_CHANNELS, 1)
    lag = _INDEPENDENT_LAG
    # Second differences hardly feel a resolved line. Those of unit noise have a variance of 6.
    differences = planes[: -2 * lag : step] - 2 * planes[lag:-lag:step] + planes[2 * lag :: step]
    return _median(planes[::step]), _median(np.abs(differences)) * np.float32(SIGMA_PER_MAD / np.sqrt(6))


def _median_of_three(planes: Array) -> Array:
    """Return the median (channel - 2, pixel) of each inner channel and its two neighbours."""
    before = planes[:-2]
    after = planes[2:]
    return np.clip(planes[1:-1], np.minimum(before, after), np.maximum(before, after))


def significant_flux(planes: Array, sigmas: float) -> Array:
    """Return the sum (pixel,) over channels of the brightness of either sign beyond `sigmas` times the noise.

    planes: (channel, pixel), with at least five channels. The sum is the highest of several binnings.
    """
    level, noise = _level_and_noise(planes)
    signal = planes - level
    signal[~np.isfinite(signal)] = 0
    signal = _median_of_three(signal)
    flux = np.zeros(planes.shape[1])
    for scale in range(_SCALES):
        width = _BIN**scale
        # Smoothing leaves as few as half of the channels independent.
        threshold = np.nan_to_num(noise) * np.float32(sigmas * min(np.sqrt(2 / width), 1.0))
        excess = np.abs(signal) - threshold
        shown = np.flatnonzero((excess > 0).any(axis=0))
        # A cumulative sum has one order of additions, however many pixels the tile has.
        area = np.cumsum(np.maximum(excess[:, shown], 0), axis=0, dtype=float)[-1:].sum(axis=0)
        flux[shown] = np.maximum(flux[shown], width * area)
        whole_bins = len(signal) // _BIN * _BIN
        signal = np.asarray(sum(signal[start:whole_bins:_BIN] for start in range(_BIN))) / np.float32(_BIN)
    return flux


def brightest_patch(flux: Array) -> tuple[Array, Array]:
    """Return the rows and columns of the brightest pixel of a map (y, x), and then of its neighbours that are alike.

    A pixel counts as no brighter than its brightest neighbour, unless no two neighbours have any flux.
    """
    height, width = flux.shape
    padded = np.pad(flux, 1)
    of_neighbours = np.zeros_like(flux)
    for row, column in np.ndindex(3, 3):
        if (row, column) != (1, 1):
            np.maximum(of_neighbours, padded[row : row + height, column : column + width], out=of_neighbours)
    supported = np.minimum(flux, of_neighbours)
    if not supported.any():
        supported = flux
    y, x = np.unravel_index(np.argmax(supported), flux.shape)
    rows, columns = np.mgrid[max(y - 1, 0) : min(y + 2, height), max(x - 1, 0) : min(x + 2, width)].reshape(2, -1)
    ratios = flux[rows, columns] / supported[y, x]
    order = np.argsort(-ratios, kind="stable")
    alike = order[(ratios[order] <= _ALIKE) & (ratios[order] >= 1 / _ALIKE)]
    return rows[alike], columns[alike]


def mean_spectrum(planes: Array, sigmas: float) -> Array:
    """Return the mean (channel,) of some spectra (channel, pixel), with less weight for the noisier ones.

    A sample is left out if it departs from the median spectrum by `sigmas` times the noise, by more than the median's
    own signal, and by far more than any other pixel does.
    """
    if planes.shape[1] == 1:
        return planes[:, 0]
    level, noise = np.nan_to_num(_level_and_noise(planes)).astype(float)
    typical = np.median(noise)
    weights = (typical / np.maximum(noise, typical)) ** 2 if typical else np.ones(noise.size)
    is_finite = np.isfinite(planes)
    signal = np.where(is_finite, planes - level, np.nan)
    median = np.nan_to_num(_median(signal.T))[:, None]
    departures = np.nan_to_num(np.abs(signal - median))
    second_highest = np.partition(departures, -2, axis=1)[:, -2:-1]
    weights = weights * (is_finite & (departures <= sigmas * noise + np.abs(median) + _ALIKE * second_highest))
    with np.errstate(invalid="ignore"):
        return (weights * np.where(is_finite, planes, 0)).sum(axis=1) / weights.sum(axis=1)

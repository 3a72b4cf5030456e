"""Spectra as signal-to-noise ratios, and a copy of them that neighbouring pixels can safely add up."""

import numpy as np

from ..jit import Array, formula, kernel

# In sigma: a score is clipped here, and the peak of a spectrum without noise is put here.
_HIGHEST_SCORE = np.float32(1e4)
# In sigma: noise does not exceed this in a sample of any usual size.
_SPIKE_SIGMAS = np.float32(5)


@formula
def _unless_spike(score: np.float32, before: np.float32, after: np.float32) -> np.float32:
    """Return a score, or the mean of the two beside it if it is further from them than a resolved line can be."""
    expected = np.float32(0.5) * (before + after)
    return expected if abs(score - expected) > _SPIKE_SIGMAS + abs(before) + abs(after) else score


@kernel
def scale_spectra(spectra: Array, rms: Array, weight: Array, despiked: Array, units: Array) -> None:
    """Turn spectra into signal-to-noise ratios in place, with 0 where they are blank.

    spectra: (pixel, channel) float32 K.
    rms: (pixel,) K; 0 or NaN for a spectrum without noise.
    weight: (channel,) float32, the line's sign over the relative noise.
    despiked: (pixel, channel) float32, filled with the same ratios less any single channel that stands out.
    units: (pixel,) filled with the K for a ratio of 1, or with 0 if the spectrum has no value but 0.
    """
    last = weight.size - 1
    for pixel in range(rms.size):
        spectrum = spectra[pixel]
        for c in range(spectrum.size):
            spectrum[c] = spectrum[c] * weight[c] if spectrum[c] == spectrum[c] else np.float32(0)
        # Without their sign, floats are ordered as their bits are, and a maximum of integers vectorises.
        bits = spectrum.view(np.int32)
        peak_bits = np.int32(0)
        for c in range(spectrum.size):
            peak_bits = max(peak_bits, np.int32(bits[c] & 0x7FFFFFFF))
        peak = np.int32(peak_bits).view(np.float32)
        units[pixel] = rms[pixel] if rms[pixel] > 0 and peak > 0 else peak / _HIGHEST_SCORE
        scale = np.float32(1 / units[pixel] if units[pixel] > 0 else 0.0)
        for c in range(spectrum.size):
            spectrum[c] = min(max(spectrum[c] * scale, -_HIGHEST_SCORE), _HIGHEST_SCORE)

        clean = despiked[pixel]
        clean[0] = _unless_spike(spectrum[0], spectrum[min(1, last)], spectrum[min(1, last)])
        clean[last] = _unless_spike(spectrum[last], spectrum[max(last - 1, 0)], spectrum[max(last - 1, 0)])
        middle = spectrum[1:]
        after = spectrum[2:]
        target = clean[1:]
        for c in range(after.size):
            target[c] = _unless_spike(middle[c], spectrum[c], after[c])

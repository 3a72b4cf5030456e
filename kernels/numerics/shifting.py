"""Shifting spectra along their channels."""

import numpy as np

from ..jit import Array


def _shifted_by_fraction(spectra: Array, fractions: Array) -> Array:
    """Return spectra that are moved up by under a channel, by Fourier's shift theorem. Blank channels stay blank."""
    size = spectra.shape[1]
    filled = np.nan_to_num(spectra)
    # Each is joined to its mirror image, so that a continuum makes no step at the ends.
    transform = np.fft.rfft(np.hstack([filled, filled[:, ::-1]]))
    phases = np.outer(-fractions.astype(np.float32), np.arange(size + 1, dtype=np.float32))
    transform *= np.exp(phases * np.complex64(1j * np.pi / size))
    return np.where(np.isnan(spectra), np.nan, np.fft.irfft(transform)[:, :size])


def shifted(spectra: Array, channels: Array) -> Array:
    """Return spectra (pixel, channel), each moved up by its number of channels (pixel,); NaN where nothing lands.

    Unlike interpolation, this neither widens a line nor correlates the noise.
    """
    size = spectra.shape[1]
    whole = np.rint(channels).astype(np.int64)
    moved = _shifted_by_fraction(spectra, channels - whole)
    source = np.arange(size) - whole[:, None]
    is_inside = (source >= 0) & (source < size)
    return np.where(is_inside, np.take_along_axis(moved, np.clip(source, 0, size - 1), 1), np.nan)

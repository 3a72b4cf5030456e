"""Shifting spectra along their channels."""

import numpy as np

from ..jit import Array


def shifted(spectra: Array, channels: Array) -> Array:
    """Each row of (pixel, channel), moved up by its number of channels; NaN where nothing lands.

    The fraction of a channel goes by Fourier's theorem, which neither widens a line nor correlates the noise.
    """
    size, whole = spectra.shape[1], np.rint(channels).astype(np.int64)
    # Mirrored, so that a continuum makes no step at the ends.
    known = np.nan_to_num(spectra)
    transform = np.fft.rfft(np.hstack([known, known[:, ::-1]]))
    transform *= np.exp(
        np.outer((whole - channels).astype(np.float32), np.arange(size + 1, dtype=np.float32))
        * np.complex64(1j * np.pi / size)
    )
    moved = np.where(np.isnan(spectra), np.nan, np.fft.irfft(transform)[:, :size])
    source = np.arange(size) - whole[:, None]
    return np.where((source >= 0) & (source < size), np.take_along_axis(moved, np.clip(source, 0, size - 1), 1), np.nan)

"""Whole bands from a brute-force sum that shares no code with the fit: no culling, no blocks, double precision."""

from typing import NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from coldens.pipeline import get_species

H_OVER_K = 4.799243073e-11  # K/Hz
C = 299792.458  # km/s
CMB = 2.7255  # K
CM_PER_KM = 1e5
ROOT_TWO_PI = 2.5066283
# Three equally weighted points at these offsets, in channels, average a cubic exactly (Chebyshev quadrature).
CHANNEL_NODES = (np.arange(3) - 1) * 0.3536
# Hanning smoothing divides the rms of white noise by this, the square root of 8/3.
HANNING_GAIN = 1.633


class Emitter(NamedTuple):
    """A species, or its name, in LTE. The other fields are numbers, or maps of one shape."""

    species: object
    ntot: ArrayLike  # cm-2
    tex: ArrayLike  # K
    velocity: ArrayLike  # km/s
    sigma: ArrayLike  # km/s
    filling: ArrayLike = 1.0


def planck(frequency, kelvin):
    """Return the Rayleigh-Jeans equivalent temperature J(T), K, at a frequency in Hz."""
    return H_OVER_K * frequency / np.expm1(H_OVER_K * frequency / kelvin)


def opacity(gas, frequency):
    """Return the optical depth (channel, y, x) of all of an emitter's lines, at frequencies in Hz."""
    species = get_species(gas.species) if isinstance(gas.species, str) else gas.species
    ntot, tex, velocity, sigma = np.broadcast_arrays(gas.ntot, gas.tex, gas.velocity, gas.sigma)
    partition = species.partition_function(tex)
    lowest_velocity = velocity.min() - 8 * sigma.max()
    highest_velocity = velocity.max() + 8 * sigma.max()

    tau = np.zeros((frequency.size, *ntot.shape))
    for line in species.transitions:
        if not frequency.min() * 0.999 < line.frequency < frequency.max() * 1.001:
            continue
        upper_column = ntot * line.upper_weight * np.exp(-line.upper_energy / tex) / partition
        wavelength = C * CM_PER_KM / line.frequency
        # The integral of tau, km/s.
        area = wavelength**3 / (8 * np.pi) * line.einstein_a * upper_column / CM_PER_KM
        area = area * np.expm1(H_OVER_K * line.frequency / tex)
        for offset, strength in zip(line.hyperfine.offsets, line.hyperfine.strengths, strict=True):
            rest_frequency = line.frequency * (1 - offset / C)
            channel_velocity = C * (1 - frequency / rest_frequency)
            near = (channel_velocity > lowest_velocity) & (channel_velocity < highest_velocity)
            profile = np.exp(-0.5 * ((channel_velocity[near, None, None] - velocity) / sigma) ** 2)
            tau[near] += strength * area * profile / (ROOT_TWO_PI * sigma)
    return tau


def band(emitters, frequency, shape=(1, 1), continuum=0.0):
    """Return the brightness (channel, y, x) of mixed emitters, K, averaged over each channel."""
    channel_width = frequency[1] - frequency[0]
    nodes = (frequency[:, None] + channel_width * CHANNEL_NODES).ravel()
    emitters = [gas._replace(ntot=np.broadcast_to(gas.ntot, shape)) for gas in emitters]
    taus = [opacity(gas, nodes) for gas in emitters]
    # The small term avoids 0 / 0 between the lines.
    total_tau = sum(taus) + 1e-30

    node_cube = nodes[:, None, None]
    weighted_contrast = 0
    for tau, gas in zip(taus, emitters, strict=True):
        contrast = planck(node_cube, gas.tex) - planck(node_cube, CMB) - continuum
        weighted_contrast = weighted_contrast + tau * gas.filling * contrast
    brightness = weighted_contrast / total_tau * -np.expm1(-total_tau)
    return brightness.reshape(frequency.size, CHANNEL_NODES.size, *shape).mean(axis=1)


def unknown_lines(frequency, random, count, highest, sigma):
    """Return Gaussian lines (channel, 1, 1) at random frequencies, with peaks from 5 to 100% of `highest` K."""
    centres = random.uniform(frequency[0], frequency[-1], count)
    heights = highest * 10 ** random.uniform(-1.3, 0, count)
    velocities = C * (1 - frequency[:, None] / centres)
    lines = heights * np.exp(-0.5 * (velocities / sigma) ** 2)
    return lines.sum(axis=1)[:, None, None]


def write_band(path, signal, frequency, noise, random, hanning=False, beam=1.0):
    """Write a cube with 1 arcsec pixels and return its path. `noise` is the rms of the written channels, K."""
    if hanning:
        raw = signal + noise * HANNING_GAIN * random.standard_normal(signal.shape)
        data = (2 * raw + np.roll(raw, 1, 0) + np.roll(raw, -1, 0)) / 4
    else:
        data = signal + noise * random.standard_normal(signal.shape)
    cards = {
        "CTYPE1": "RA---SIN",
        "CRVAL1": 50.0,
        "CRPIX1": 1.0,
        "CDELT1": -1 / 3600,
        "CTYPE2": "DEC--SIN",
        "CRVAL2": 30.0,
        "CRPIX2": 1.0,
        "CDELT2": 1 / 3600,
        "CTYPE3": "FREQ",
        "CUNIT3": "Hz",
        "CRVAL3": frequency[0],
        "CRPIX3": 1.0,
        "CDELT3": frequency[1] - frequency[0],
        "BUNIT": "K",
        "RESTFRQ": frequency.mean(),
        "SPECSYS": "LSRK",
        "BMAJ": beam / 3600,
        "BMIN": beam / 3600,
    }
    fits.writeto(path, data.astype("f4"), fits.Header(cards), overwrite=True)
    return path


def smooth_field(random, size, scale=5):
    """Return a Gaussian random field (size, size) of mean 0 and variance 1, smoothed over `scale` pixels."""
    values = gaussian_filter(random.standard_normal((size, size)), scale, mode="wrap")
    return (values - values.mean()) / values.std()

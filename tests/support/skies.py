"""Untidy skies with known truth, from radiative transfer written out here."""

import numpy as np
from scipy.ndimage import gaussian_filter

from coldens.pipeline import get_species
from coldens.tests.support.sky import as_array, mapped

C = 299792.458  # km/s
H_OVER_K = 4.799243073e-11  # K/Hz
CM_PER_KM = 1e5
FWHM_PER_SIGMA = 2.355
_POINTS_PER_CHANNEL = 15


class Gas:
    """One transition at one T_ex."""

    def __init__(self, species="C18O", transition="1-0", tex=25.0, background=2.7255):
        molecule = get_species(species)
        self.species = species
        self.tex = tex
        self.line = molecule.transition(transition)
        self.frequency = self.line.frequency

        t0 = H_OVER_K * self.frequency
        # J(T_ex) - J(T_bg), K.
        self.contrast = t0 / np.expm1(t0 / tex) - t0 / np.expm1(t0 / background)
        wavenumber = self.frequency / (C * CM_PER_KM)
        upper_per_opacity = 8 * np.pi * wavenumber**3 / self.line.einstein_a / np.expm1(t0 / tex) * CM_PER_KM
        boltzmann = np.exp(self.line.upper_energy / tex)
        total_per_upper = molecule.partition_function(tex) / self.line.upper_weight * boltzmann
        # N over the integral of tau, cm-2 / (km/s).
        self.per_opacity = upper_per_opacity * total_per_upper

    def tau(self, axis, column, velocity, sigma):
        """Return the optical depth (channel, y, x) of a column in cm-2. Velocities are in km/s."""
        components = zip(self.line.hyperfine.offsets, self.line.hyperfine.strengths, strict=True)
        profile = sum(strength * bump(axis, velocity + offset, sigma) for offset, strength in components)
        return column / self.per_opacity / (np.sqrt(2 * np.pi) * sigma) * profile

    def emission(self, tau):
        """Return the brightness above the background, K."""
        return self.contrast * -np.expm1(-tau)

    def spectra(self, axis, column, velocity, sigma):
        """Return the brightness (channel, y, x) of a column, K."""
        return self.emission(self.tau(axis, column, velocity, sigma))

    def map(self, data, axis, **settings):
        """Return the maps of a cube of this line, by default at the true T_ex."""
        defaults = {"species": self.species, "tex": self.tex}
        return mapped(as_array(data, axis, self.frequency), **defaults | settings)


def bump(axis, centre, sigma):
    """Return a Gaussian (channel, y, x) of height 1 along the spectral axis."""
    return np.exp(-0.5 * ((axis[:, None, None] - centre) / sigma) ** 2)


def blob(size, width, y=None, x=None):
    """Return a round Gaussian (size, size) of height 1 and dispersion `width` pixels, by default in the middle."""
    if y is None:
        y = size / 2
    if x is None:
        x = size / 2
    rows, columns = np.indices((size, size))
    return np.exp(-0.5 * ((rows - y) ** 2 + (columns - x) ** 2) / width**2)


def noisy(signal, rms, size=None, seed=0, beam=0.0, hanning=False):
    """Return the signal plus Gaussian noise, which is correlated over a FWHM of `beam` pixels."""
    shape = (len(signal), size, size) if size else signal.shape
    white = np.random.default_rng(seed).normal(size=shape)
    beam_sigma = beam / FWHM_PER_SIGMA
    noise = gaussian_filter(white, (0, beam_sigma, beam_sigma), mode="wrap")
    if hanning:
        noise = 2 * noise + np.roll(noise, 1, 0) + np.roll(noise, -1, 0)
    return signal + rms * noise / noise.std()


def pulls(maps, truth, where=True):
    """Return (N - truth) / error for the chosen pixels, with NaN where there is no N."""
    chosen = np.broadcast_to(where, maps["ntot"].shape)
    return ((maps["ntot"] - truth) / maps["ntot_error"])[chosen]


def assert_measured(maps, truth, where=True, precision=None):
    """Assert that nearly all chosen pixels have an unflagged, unbiased N with a calibrated uncertainty.

    `precision` is an upper limit on the median fractional error.
    """
    chosen = np.broadcast_to(where, maps["ntot"].shape)
    assert np.mean(maps["flags"][chosen] == 0) > 0.95

    residuals = pulls(maps, truth, chosen)
    bias = np.nanmean(residuals)
    assert abs(bias) < 0.25 + 2 / np.sqrt(residuals.size), bias
    coverage = np.mean(np.abs(residuals) < 1)
    assert abs(coverage - 0.68) < 0.04 + 1.2 / np.sqrt(residuals.size), coverage
    if precision is not None:
        assert np.nanmedian((maps["ntot_error"] / truth)[chosen]) < precision


def through_channels(brightness, axis, hanning=False):
    """Return a brightness, given as a function of velocity, as evenly spaced channels record it."""
    steps = (np.arange(_POINTS_PER_CHANNEL) + 0.5) / _POINTS_PER_CHANNEL - 0.5
    binned = np.mean([brightness(axis + step * (axis[1] - axis[0])) for step in steps], axis=0)
    if hanning:
        return (2 * binned + np.roll(binned, 1, 0) + np.roll(binned, -1, 0)) / 4
    return binned

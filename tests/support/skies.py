"""Untidy skies with known truth, from radiative transfer written out here."""

import numpy as np
from scipy.ndimage import gaussian_filter

from coldens.pipeline import get_species
from coldens.tests.support.sky import as_array, mapped

C, H_OVER_K = 299792.458, 4.799243073e-11


class Gas:
    """One transition at one T_ex."""

    def __init__(self, species="C18O", transition="1-0", tex=25.0, background=2.7255):
        molecule = get_species(species)
        self.species, self.tex, self.line = species, tex, molecule.transition(transition)
        self.frequency, t0 = self.line.frequency, H_OVER_K * self.line.frequency
        self.contrast = t0 / np.expm1(t0 / tex) - t0 / np.expm1(t0 / background)
        upper = 8 * np.pi * (self.frequency / (C * 1e5)) ** 3 / self.line.einstein_a / np.expm1(t0 / tex) * 1e5
        levels = molecule.partition_function(tex) / self.line.upper_weight * np.exp(self.line.upper_energy / tex)
        self.per_opacity = upper * levels

    def tau(self, axis, column, velocity, sigma):
        """(channel, y, x)."""
        parts = zip(self.line.hyperfine.offsets, self.line.hyperfine.strengths, strict=True)
        shape = sum(strength * bump(axis, velocity + offset, sigma) for offset, strength in parts)
        return column / self.per_opacity / (np.sqrt(2 * np.pi) * sigma) * shape

    def emission(self, tau):
        return self.contrast * -np.expm1(-tau)

    def spectra(self, axis, column, velocity, sigma):
        return self.emission(self.tau(axis, column, velocity, sigma))

    def map(self, data, axis, **settings):
        return mapped(as_array(data, axis, self.frequency), **{"species": self.species, "tex": self.tex} | settings)


def bump(axis, centre, sigma):
    return np.exp(-0.5 * ((axis[:, None, None] - centre) / sigma) ** 2)


def blob(size, width, y=None, x=None):
    rows, columns = np.indices((size, size))
    y, x = (size / 2 if place is None else place for place in (y, x))
    return np.exp(-0.5 * ((rows - y) ** 2 + (columns - x) ** 2) / width**2)


def noisy(signal, rms, size=None, seed=0, beam=0.0, hanning=False):
    """`beam` is the FWHM, in pixels, across which noise is shared."""
    shape = (len(signal), size, size) if size else signal.shape
    noise = gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), (0, beam / 2.355, beam / 2.355), mode="wrap"
    )
    noise = 2 * noise + np.roll(noise, 1, 0) + np.roll(noise, -1, 0) if hanning else noise
    return signal + rms * noise / noise.std()


def pulls(maps, truth, where=True):
    """Of N, in all pixels that are wanted; NaN where there is none."""
    return ((maps["ntot"] - truth) / maps["ntot_error"])[np.broadcast_to(where, maps["ntot"].shape)]


def assert_measured(maps, truth, where=True, precision=None):
    """Nearly all pixels have an N without flags, unbiased and with errors that hold."""
    where, found = np.broadcast_to(where, maps["ntot"].shape), pulls(maps, truth, where)
    assert np.mean(maps["flags"][where] == 0) > 0.95
    assert abs(np.nanmean(found)) < 0.25 + 2 / np.sqrt(found.size), np.nanmean(found)
    assert abs(np.mean(np.abs(found) < 1) - 0.68) < 0.04 + 1.2 / np.sqrt(found.size), np.mean(np.abs(found) < 1)
    assert precision is None or np.nanmedian((maps["ntot_error"] / truth)[where]) < precision

"""Spectra straight from pythonradex, without the project's grid or kernels."""

import functools
import warnings

import numpy as np
from astropy import constants

H_OVER_K = (constants.h / constants.k_B).si.value
GEOMETRIES = {
    "lvg-sphere": "LVG sphere",
    "lvg-slab": "LVG slab",
    "static-slab": "static slab",
    "static-sphere": "static sphere",
}
CMB = 2.7255  # K
# The width of the rectangle that has a Gaussian's height and area, over that Gaussian's FWHM.
EQUIVALENT_WIDTH = 1.0645


@functools.cache
def source_of(path, geometry, fwhm):
    """Return pythonradex's source for a LAMDA file and a line width in km/s."""
    from pythonradex import radiative_transfer

    if "lvg" in geometry:
        profile = "rectangular"
        width = EQUIVALENT_WIDTH * fwhm
    else:
        profile = "Gaussian"
        width = fwhm
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return radiative_transfer.Source(str(path), GEOMETRIES[geometry], profile, width * 1e3, warn_negative_tau=False)


def solve(path, ntot, density, tkin, fwhm=1.0, geometry="lvg-sphere"):
    """Return the source, solved for N in cm-2, n(H2) in cm-3 and T_kin in K. The next call changes it."""
    from pythonradex import helpers

    source = source_of(path, geometry, fwhm)
    partners = source.emitting_molecule.coll_transitions
    if "ortho-H2" in partners:
        # The thermal ratio, as in RADEX.
        ortho_para = min(3, 9 * np.exp(-170.6 / tkin))
        fractions = {"para-H2": 1 / (1 + ortho_para), "ortho-H2": ortho_para / (1 + ortho_para)}
    else:
        fractions = {next(iter(partners)): 1}
    # pythonradex works in SI units.
    densities = {name: density * 1e6 * fraction for name, fraction in fractions.items()}
    source.update_parameters(ntot * 1e4, tkin, densities, functools.partial(helpers.B_nu, T=CMB), 0, 0)
    source.solve_radiative_transfer()
    return source


def planck(frequency, temperature):
    """Return the Rayleigh-Jeans equivalent temperature J(T), K, at a frequency in Hz."""
    return H_OVER_K * frequency / np.expm1(H_OVER_K * frequency / temperature)


def spectrum(source, index, velocity, fwhm=1.0):
    """Return a transition's brightness in K, for a Gaussian in tau, with the background subtracted as RADEX does."""
    frequency = source.emitting_molecule.nu0[index]
    tau = source.tau_nu0_individual_transitions[index] * np.exp(-4 * np.log(2) * (velocity / fwhm) ** 2)
    contrast = planck(frequency, source.Tex[index]) - planck(frequency, CMB)
    return contrast * -np.expm1(-tau)


def channel_means(function, axis, samples=9):
    """Return the mean of a function of velocity over each channel, by the midpoint rule."""
    channel_width = axis[1] - axis[0]
    offsets = ((np.arange(samples) + 0.5) / samples - 0.5) * channel_width
    return np.mean([function(axis + offset) for offset in offsets], axis=0)

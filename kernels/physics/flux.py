"""Flux, solid angle and beam filling. Angles are FWHM in arcsec."""

from typing import Any

import numpy as np

from ..jit import formula
from .constants import ARCSECOND, BOLTZMANN, JANSKY, LIGHT_SPEED


def gaussian_solid_angle(major: Any, minor: Any) -> Any:
    """Return the solid angle of a Gaussian beam, Omega = pi theta_maj theta_min / (4 ln 2).

    Parameters
    ----------
    major, minor : float or ndarray
        The beam's FWHM along its two axes, in arcsec.

    Returns
    -------
    float or ndarray
        The solid angle, in sr.
    """
    return np.pi * major * minor * ARCSECOND**2 / (4 * np.log(2))


def disc_solid_angle(radius: Any, distance: Any) -> Any:
    """Return the solid angle of a small uniform disc, Omega = pi (R/D)^2.

    Parameters
    ----------
    radius, distance : float or ndarray
        The disc's radius R and its distance D, in any one unit of length.

    Returns
    -------
    float or ndarray
        The solid angle, in sr.
    """
    return np.pi * (radius / distance) ** 2


def brightness_from_flux(flux: Any, frequency: Any, solid_angle: Any) -> Any:
    """Return the Rayleigh-Jeans brightness temperature T_R = c^2 S / (2 k nu^2 Omega).

    Parameters
    ----------
    flux : float or ndarray
        The flux density S, in Jy.
    frequency : float or ndarray
        The line's frequency nu, in Hz.
    solid_angle : float or ndarray
        The solid angle Omega that the flux comes from, in sr.

    Returns
    -------
    float or ndarray
        The brightness temperature, in K.
    """
    return LIGHT_SPEED**2 * flux * JANSKY / (2 * BOLTZMANN * frequency**2.0 * solid_angle)


@formula
def gaussian_filling_factor(source_size: Any, major: Any, minor: Any) -> Any:
    """Return the filling factor of a round Gaussian source at the centre of a Gaussian beam.

    f = s^2 / sqrt((s^2 + major^2) (s^2 + minor^2))

    Parameters
    ----------
    source_size : float or ndarray
        The source's FWHM s, in arcsec.
    major, minor : float or ndarray
        The beam's FWHM along its two axes, in arcsec.

    Returns
    -------
    float or ndarray
        The filling factor, between 0 and 1.
    """
    return source_size**2 / np.sqrt((source_size**2 + major**2) * (source_size**2 + minor**2))

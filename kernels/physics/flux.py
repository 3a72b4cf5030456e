"""Flux, solid angle and beam filling. Angles are FWHM in arcsec."""

from typing import Any

import numpy as np

from ..jit import formula
from .constants import ARCSECOND, BOLTZMANN, JANSKY, LIGHT_SPEED


def gaussian_solid_angle(major: Any, minor: Any) -> Any:
    """Omega = pi theta_maj theta_min / (4 ln 2), in sr."""
    return np.pi * major * minor * ARCSECOND**2 / (4 * np.log(2))


def disc_solid_angle(radius: Any, distance: Any) -> Any:
    """Omega = pi (R/D)^2 of a uniform disc, in sr, for R and D in one unit."""
    return np.pi * (radius / distance) ** 2


def brightness_from_flux(flux: Any, frequency: Any, solid_angle: Any) -> Any:
    """Rayleigh-Jeans T_R = c^2 S / (2 k nu^2 Omega) in K, from Jy, Hz and sr."""
    return LIGHT_SPEED**2 * flux * JANSKY / (2 * BOLTZMANN * frequency**2.0 * solid_angle)


@formula
def gaussian_filling_factor(source_size: Any, major: Any, minor: Any) -> Any:
    """f of a round Gaussian source centred in a Gaussian beam: s^2 / sqrt((s^2 + a^2)(s^2 + b^2))."""
    return source_size**2 / np.sqrt((source_size**2 + major**2) * (source_size**2 + minor**2))

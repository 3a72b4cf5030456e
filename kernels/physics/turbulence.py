"""The non-thermal part of a line's width. Dispersions are in km/s."""

from typing import Any

import numpy as np

from .constants import FWHM_PER_SIGMA
from .profiles import thermal_fwhm

# In u, for each free particle of molecular gas with helium.
MEAN_PARTICLE_MASS = 2.37


def nonthermal_sigma(sigma: Any, sigma_error: Any, tkin: Any, tkin_error: Any, mass: float) -> tuple[Any, Any]:
    """sqrt(sigma^2 - kT/m), or 0 for a line narrower than thermal; and its error."""
    thermal = np.square(thermal_fwhm(tkin, mass) / FWHM_PER_SIGMA)
    square, spread = sigma * sigma - thermal, np.hypot(2 * sigma * sigma_error, thermal * tkin_error / tkin)
    low, high = (np.sqrt(np.maximum(square + side * spread, 0.0)) for side in (-1, 1))
    return np.sqrt(np.maximum(square, 0.0)), (high - low) / 2


def mach_number(sigma: Any, sigma_error: Any, tkin: Any, tkin_error: Any, mass: float) -> tuple[Any, Any]:
    """sigma_NT / c_s along the line of sight, with c_s = sqrt(kT/mu); and its error."""

    def at(width: Any, kelvin: Any) -> Any:
        return (
            nonthermal_sigma(width, 0.0, kelvin, 0.0, mass)[0]
            * FWHM_PER_SIGMA
            / thermal_fwhm(kelvin, MEAN_PARTICLE_MASS)
        )

    warmer = np.exp(tkin_error / tkin)
    by_width = at(sigma + sigma_error, tkin) - at(np.maximum(sigma - sigma_error, 0.0), tkin)
    return at(sigma, tkin), np.hypot(by_width, at(sigma, tkin * warmer) - at(sigma, tkin / warmer)) / 2

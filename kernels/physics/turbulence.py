"""The non-thermal part of a line's width. Dispersions are in km/s."""

from typing import Any

import numpy as np

from .constants import FWHM_PER_SIGMA
from .profiles import thermal_fwhm

# In u, for each free particle of molecular gas with helium.
MEAN_PARTICLE_MASS = 2.37


def nonthermal_sigma(sigma: Any, sigma_error: Any, tkin: Any, tkin_error: Any, mass: float) -> tuple[Any, Any]:
    """Return sigma_NT = sqrt(sigma^2 - kT/m) and its error. It is 0 for a line that is narrower than thermal.

    Temperatures are in K, and the molecule's mass is in u. The error is half the range that the error of sigma_NT^2
    spans, and so stays finite at 0.
    """
    thermal_variance = np.square(thermal_fwhm(tkin, mass) / FWHM_PER_SIGMA)
    variance = sigma * sigma - thermal_variance
    variance_error = np.hypot(2 * sigma * sigma_error, thermal_variance * tkin_error / tkin)
    low = np.sqrt(np.maximum(variance - variance_error, 0.0))
    high = np.sqrt(np.maximum(variance + variance_error, 0.0))
    return np.sqrt(np.maximum(variance, 0.0)), (high - low) / 2


def mach_number(sigma: Any, sigma_error: Any, tkin: Any, tkin_error: Any, mass: float) -> tuple[Any, Any]:
    """Return the Mach number sigma_NT / c_s along the line of sight, with c_s = sqrt(kT/mu), and its error.

    The arguments are those of `nonthermal_sigma`.
    """

    def mach(width: Any, temperature: Any) -> Any:
        nonthermal, _ = nonthermal_sigma(width, 0.0, temperature, 0.0, mass)
        return nonthermal * FWHM_PER_SIGMA / thermal_fwhm(temperature, MEAN_PARTICLE_MASS)

    # The error of the temperature acts as a factor, which keeps the temperature positive.
    factor = np.exp(tkin_error / tkin)
    by_width = mach(sigma + sigma_error, tkin) - mach(np.maximum(sigma - sigma_error, 0.0), tkin)
    by_temperature = mach(sigma, tkin * factor) - mach(sigma, tkin / factor)
    return mach(sigma, tkin), np.hypot(by_width, by_temperature) / 2

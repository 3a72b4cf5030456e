"""Sums over a source, and abundances."""

from typing import Any

import numpy as np

from ..jit import Array
from .constants import ATOMIC_MASS, KILOMETRE, PARSEC, SOLAR_MASS

# Gas mass for each H2 molecule, in hydrogen masses, helium and metals included.
MASS_PER_H2 = 2.8
_HYDROGEN_MASS = 1.00783 * ATOMIC_MASS


def sum_error(squares: float, linear: float, correlated_pixels: float) -> float:
    """The noise of a sum over pixels, from the sums of their squared and plain errors.

    Noise is shared by `correlated_pixels` at a time, and never by more than all of them.
    """
    return min(float(np.sqrt(squares * max(correlated_pixels, 1.0))), linear)


def molecule_count(summed_column: Any, pixel_solid_angle: float, distance: float) -> Any:
    """From the sum of N over pixels (cm^-2), a pixel's solid angle (sr) and the distance (pc)."""
    return summed_column * pixel_solid_angle * (distance * PARSEC) ** 2


def gas_mass(molecules: Any, abundance: float) -> Any:
    """In solar masses, for an abundance relative to H2."""
    return molecules / abundance * MASS_PER_H2 * _HYDROGEN_MASS / SOLAR_MASS


def quotient(top: Any, top_error: Any, bottom: Any, bottom_error: Any) -> tuple[Any, Any]:
    """A ratio and its error; NaN unless the divisor is positive."""
    bottom = np.where(bottom > 0, bottom, np.nan)
    return top / bottom, np.hypot(top_error, top * bottom_error / bottom) / bottom


def shared_variance(errors: Array, correlation: Array) -> float:
    """sum_ij e_i e_j rho(i - j): the variance of a sum over an image (y, x) of errors, for a centred (y, x) of rho."""
    shape = np.add(errors.shape, correlation.shape).tolist()
    middle = [-(size // 2) for size in correlation.shape]
    padded = np.roll(np.pad(correlation, [(0, size) for size in errors.shape]), middle, (0, 1))
    return float(np.sum(np.abs(np.fft.fft2(errors, shape)) ** 2 * np.fft.fft2(padded).real) / padded.size)


def kinetic_energy(mass_times_squared_speed: Any) -> Any:
    """E = sum m (v - v_0)^2 / 2 in erg, from solar masses (km/s)^2."""
    return 0.5 * mass_times_squared_speed * SOLAR_MASS * KILOMETRE**2

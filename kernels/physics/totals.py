"""From a sum of column densities to molecules, mass and energy; and abundances."""

from typing import Any

import numpy as np

from .constants import ATOMIC_MASS, KILOMETRE, PARSEC, SOLAR_MASS

# Gas mass for each H2 molecule, in hydrogen masses, helium and metals included.
MASS_PER_H2 = 2.8
_HYDROGEN_MASS = 1.00783 * ATOMIC_MASS


def molecule_count(summed_column: float, pixel_solid_angle: float, distance: float) -> float:
    """Return the number of molecules, sum(N) Omega d^2.

    summed_column: the sum of N over pixels, cm^-2. pixel_solid_angle: sr. distance: pc.
    """
    return summed_column * pixel_solid_angle * (distance * PARSEC) ** 2


def gas_mass(molecules: float, abundance: float) -> float:
    """Return the gas mass in solar masses, 2.8 m_H molecules / X, for an abundance X relative to H2."""
    return molecules / abundance * MASS_PER_H2 * _HYDROGEN_MASS / SOLAR_MASS


def kinetic_energy(mass_times_squared_speed: float) -> float:
    """Return E = sum m (v - v_0)^2 / 2 in erg, from that sum in solar masses (km/s)^2."""
    return 0.5 * mass_times_squared_speed * SOLAR_MASS * KILOMETRE**2


def quotient(top: Any, top_error: Any, bottom: Any, bottom_error: Any) -> tuple[Any, Any]:
    """Return a ratio and its error, for independent errors. Both are NaN unless the divisor is positive."""
    bottom = np.where(bottom > 0, bottom, np.nan)
    return top / bottom, np.hypot(top_error, top * bottom_error / bottom) / bottom

"""The ammonia thermometer. Temperatures are in K."""

from typing import Any

import numpy as np

# K: E(2,2) - E(1,1). Much of the literature uses 41.5.
ENERGY_GAP = 41.18
# In 1/T, Swift's relation is a contraction by a factor under 0.15, so this many steps invert it to 1e-11.
_INVERSION_STEPS = 14
# K. Both relations are made for T_kin under 40 K, which is a T_rot of about 30 K.
_WARMEST_VALID_TROT = 30.0
# K. An estimate above this is out of range even where its error reaches into the range.
_WARMEST_TOLERATED_TROT = 40.0


def doublet_opacity_ratio(
    weights: tuple[float, float], strengths: tuple[float, float], frequencies: tuple[float, float]
) -> float:
    """Return the ratio of two inversion doublets' total optical depths, over their Boltzmann factor.

    It is g_2 S_2 nu_2 / (g_1 S_1 nu_1), if both have the same T_ex.

    Parameters
    ----------
    weights : pair of float
        The statistical weights g of the lower and the higher doublet.
    strengths : pair of float
        Their line strengths S.
    frequencies : pair of float
        Their frequencies nu, in Hz.

    Returns
    -------
    float
        The factor by which exp(-dE/T_rot) is multiplied to give tau_total(2)/tau_total(1), dimensionless.
    """
    lower, higher = (g * s * nu for g, s, nu in zip(weights, strengths, frequencies, strict=True))
    return higher / lower


def boltzmann_factor(trot: Any, gap: float = ENERGY_GAP) -> Any:
    """Return exp(-dE/T_rot), for dE = `gap` in K. This is the inverse of `rotational_temperature`."""
    return np.exp(-gap / trot)


def rotational_temperature(boltzmann_factor: Any, gap: float = ENERGY_GAP) -> Any:
    """Return T_rot = -dE / ln((g_1/g_2) N_2/N_1), from the populations of two doublets.

    Parameters
    ----------
    boltzmann_factor : float or ndarray
        (g_1/g_2) N_2/N_1, dimensionless. Only a value between 0 and 1 gives a positive result.
    gap : float, optional
        The energy dE between the two doublets, in K. The default is that between (1,1) and (2,2).

    Returns
    -------
    float or ndarray
        The rotational temperature, in K.
    """
    return -gap / np.log(boltzmann_factor)


def swift_rotational_temperature(tkin: Any, gap: float = ENERGY_GAP) -> Any:
    """Return the rotational temperature of NH3 at a kinetic temperature, after Swift et al. (2005).

    T_rot = T_kin / (1 + (T_kin/dE) ln(1 + 0.6 exp(-15.7/T_kin)))

    Parameters
    ----------
    tkin : float or ndarray
        The kinetic temperature, in K.
    gap : float, optional
        The energy dE between the two doublets, in K. The default is that between (1,1) and (2,2).

    Returns
    -------
    float or ndarray
        The rotational temperature, in K.
    """
    return 1 / (1 / tkin + np.log1p(0.6 * np.exp(-15.7 / tkin)) / gap)


@np.errstate(all="ignore")
def swift_kinetic_temperature(trot: Any, gap: float = ENERGY_GAP) -> Any:
    """Return the kinetic temperature at which `swift_rotational_temperature` gives this T_rot.

    Parameters
    ----------
    trot : float or ndarray
        The rotational temperature of the (1,1) and (2,2) doublets, in K.
    gap : float, optional
        The energy dE between the two doublets, in K. The default is that between (1,1) and (2,2).

    Returns
    -------
    float or ndarray
        The kinetic temperature, in K. It is NaN for T_rot above 87.6 K, where there is none.
    """
    tkin = trot
    for _ in range(_INVERSION_STEPS):
        inverse = 1 / tkin + 1 / trot - 1 / swift_rotational_temperature(tkin, gap)
        tkin = 1 / np.where(inverse > 0, inverse, np.nan)
    return tkin


def tafalla_kinetic_temperature(trot: Any) -> Any:
    """Return the kinetic temperature from the rotational temperature of NH3, after Tafalla et al. (2004).

    T_kin = T_rot / (1 - (T_rot/42) ln(1 + 1.1 exp(-16/T_rot)))

    Parameters
    ----------
    trot : float or ndarray
        The rotational temperature of the (1,1) and (2,2) doublets, in K.

    Returns
    -------
    float or ndarray
        The kinetic temperature, in K. It is NaN for T_rot above 67 K, where the formula diverges.
    """
    denominator = 1 - trot / 42 * np.log1p(1.1 * np.exp(-16 / trot))
    return trot / np.where(denominator > 0, denominator, np.nan)


def beyond_relation(trot: Any, least: Any) -> Any:
    """Return whether a T_rot is too warm for either relation to T_kin, since both leave out (3,2) and above.

    trot is the estimate, and least is the lower end of its uncertainty, both in K.
    """
    return (least > _WARMEST_VALID_TROT) | (trot > _WARMEST_TOLERATED_TROT)

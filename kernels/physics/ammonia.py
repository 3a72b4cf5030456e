"""The ammonia thermometer. Temperatures are in K."""

from typing import Any

import numpy as np

# E(2,2) - E(1,1); much of the literature uses 41.5.
ENERGY_GAP = 41.18


def doublet_opacity_ratio(
    weights: tuple[float, float], strengths: tuple[float, float], frequencies: tuple[float, float]
) -> float:
    """tau_total(2)/tau_total(1) over the Boltzmann factor, g_2 S_2 nu_2 / (g_1 S_1 nu_1), at equal T_ex."""
    lower, higher = (g * s * nu for g, s, nu in zip(weights, strengths, frequencies, strict=True))
    return higher / lower


def boltzmann_factor(trot: Any, gap: float = ENERGY_GAP) -> Any:
    """The inverse of `rotational_temperature`."""
    return np.exp(-gap / trot)


def rotational_temperature(boltzmann_factor: Any, gap: float = ENERGY_GAP) -> Any:
    """T_rot = -dE / ln((g_1/g_2) N_2/N_1). Only a factor between 0 and 1 gives a positive result."""
    return -gap / np.log(boltzmann_factor)


def swift_rotational_temperature(tkin: Any, gap: float = ENERGY_GAP) -> Any:
    """T_rot = T_kin / (1 + (T_kin/dE) ln(1 + 0.6 exp(-15.7/T_kin))), after Swift et al. (2005)."""
    return 1 / (1 / tkin + np.log1p(0.6 * np.exp(-15.7 / tkin)) / gap)


@np.errstate(all="ignore")
def swift_kinetic_temperature(trot: Any, gap: float = ENERGY_GAP) -> Any:
    """The inverse of `swift_rotational_temperature`; NaN above 87.6 K, where it has none."""
    tkin = trot
    # In 1/T the relation is a contraction, by a factor under 0.15 a step.
    for _ in range(14):
        inverse = 1 / tkin + 1 / trot - 1 / swift_rotational_temperature(tkin, gap)
        tkin = 1 / np.where(inverse > 0, inverse, np.nan)
    return tkin


def tafalla_kinetic_temperature(trot: Any) -> Any:
    """T_kin = T_rot / (1 - (T_rot/42) ln(1 + 1.1 exp(-16/T_rot))), after Tafalla et al. (2004).

    NaN above 67 K, where it diverges.
    """
    denominator = 1 - trot / 42 * np.log1p(1.1 * np.exp(-16 / trot))
    return trot / np.where(denominator > 0, denominator, np.nan)


def beyond_relation(trot: Any, least: Any) -> Any:
    """Whether a T_rot, which is at least `least`, is too warm for either relation: both leave out (3,2) and above.

    They are made for T_kin under 40 K, which is a T_rot of about 30 K.
    """
    return (least > 30.0) | (trot > 40.0)

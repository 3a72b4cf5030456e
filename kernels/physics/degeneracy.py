"""Statistical weights, g = g_J g_K g_I."""

from typing import Any

import numpy as np


def rotational_degeneracy(j: Any) -> Any:
    """Return the rotational degeneracy g_J = 2J + 1.

    Parameters
    ----------
    j : int or ndarray
        The rotational quantum number J.

    Returns
    -------
    int or ndarray
        The degeneracy.
    """
    return 2 * j + 1


def k_degeneracy(k: Any) -> Any:
    """Return the K degeneracy g_K of a symmetric top. Every level of an asymmetric top has 1.

    Parameters
    ----------
    k : int or ndarray
        The projection K of J on the symmetry axis.

    Returns
    -------
    int or ndarray
        1 for K = 0, and 2 for any other.
    """
    return 1 + (np.asarray(k) != 0)


def two_nuclei_weight(spin: float, odd: Any) -> Any:
    """Return the nuclear-spin weight g_nuc of a level of a molecule with two identical nuclei.

    Parameters
    ----------
    spin : float
        The spin I of each nucleus.
    odd : bool or ndarray
        Whether the level is odd under their exchange; see `exchange_is_odd`.

    Returns
    -------
    float or ndarray
        The weight: for protons, 3 if odd and 1 if even. Divide it by (2I+1)^2 for the fractional g_I.
    """
    are_fermions = round(2 * spin) % 2 == 1
    return (2 * spin + 1) * (spin + (np.asarray(odd, dtype=bool) == are_fermions))


def exchange_is_odd(ka: Any, kc: Any, axis: str) -> Any:
    """Return whether a level of an asymmetric top is odd under a half turn about its symmetry axis.

    Parameters
    ----------
    ka, kc : int or ndarray
        The level's quantum numbers Ka and Kc.
    axis : {"a", "b", "c"}
        The principal axis about which the turn exchanges the identical nuclei.

    Returns
    -------
    bool or ndarray
        True where the rotational wave function changes its sign.
    """
    return {"a": ka, "b": ka + kc, "c": kc}[axis] % 2 == 1


def three_nuclei_weight(spin: float, k: Any) -> Any:
    """Return the nuclear-spin weight g_nuc of a level of a symmetric top with three identical nuclei.

    Parameters
    ----------
    spin : float
        The spin I of each nucleus.
    k : int or ndarray
        The projection K of J on the symmetry axis.

    Returns
    -------
    float or ndarray
        The weight: for protons, 4 where 3 divides K and 2 elsewhere. Divide it by (2I+1)^3 for the fractional g_I.
    """
    return (2 * spin + 1) * (4 * spin**2 + 4 * spin + 3 * (np.asarray(k) % 3 == 0)) / 3


def hydrogen_ortho_para_ratio(temperature: float) -> float:
    """Return the thermal ortho-to-para ratio of H2 at a temperature in K.

    As in RADEX, it is the ratio of J = 1 to J = 0, up to the limit of 3.
    """
    return min(3.0, 9 * float(np.exp(-170.6 / temperature)))

"""Statistical weights, g = g_J g_K g_I."""

from typing import Any

import numpy as np


def rotational_degeneracy(j: Any) -> Any:
    """g_J = 2J + 1."""
    return 2 * j + 1


def k_degeneracy(k: Any) -> Any:
    """g_K of a symmetric top: 2 for K > 0, else 1. Every level of an asymmetric top has 1."""
    return 1 + (np.asarray(k) != 0)


def two_nuclei_weight(spin: float, odd: Any) -> Any:
    """g_nuc for two identical nuclei; `odd` is the level's parity under their exchange.

    Divide by (2I+1)^2 for the fractional g_I.
    """
    fermions = round(2 * spin) % 2 == 1
    return (2 * spin + 1) * (spin + (np.asarray(odd, dtype=bool) == fermions))


def exchange_is_odd(ka: Any, kc: Any, axis: str) -> Any:
    """Whether a rotational level is odd under a half turn about the symmetry axis "a", "b" or "c"."""
    return {"a": ka, "b": ka + kc, "c": kc}[axis] % 2 == 1


def three_nuclei_weight(spin: float, k: Any) -> Any:
    """g_nuc for three identical nuclei: for protons, 4 where 3 divides K and 2 elsewhere.

    Divide by (2I+1)^3 for the fractional g_I.
    """
    return (2 * spin + 1) * (4 * spin**2 + 4 * spin + 3 * (np.asarray(k) % 3 == 0)) / 3


def hydrogen_ortho_para_ratio(temperature: float) -> float:
    """The thermal ratio of H2 as RADEX approximates it: that of J = 1 to J = 0, up to the limit of 3."""
    return min(3.0, 9 * float(np.exp(-170.6 / temperature)))

"""Partition functions. Constants are in Hz, energies and temperatures in K."""

import math
from typing import Any

import numpy as np

from ..jit import Array, formula
from ..numerics.interpolation import interpolate
from .constants import KELVIN_PER_HERTZ

# Kernels read ln Q from a table on these temperatures. Above it Q goes on as a power law, as a rotor's does.
_COLDEST = 0.01
_HOTTEST = 1000.0
_NODES = 400
TABLE_TEMPERATURES = np.geomspace(_COLDEST, _HOTTEST, _NODES)
_NODES_PER_E_FOLD = (_NODES - 1) / math.log(_HOTTEST / _COLDEST)
# A level list must reach this energy for the table's hot end to converge.
HIGHEST_ENERGY = 12 * _HOTTEST
# A table is summed in one more part for each this many levels, which bounds the memory that it takes.
_LEVELS_PER_PART = 2000


def partition_sum(temperature: Any, energies: Array, weights: Array) -> Any:
    """Return the partition function Q = sum g exp(-E/T), by a direct sum over levels.

    Parameters
    ----------
    temperature : float or ndarray
        The temperature T that describes the level populations, in K.
    energies : ndarray
        The energy E/k of each level, in K.
    weights : ndarray
        The statistical weight g of each level.

    Returns
    -------
    float or ndarray
        The partition function, dimensionless, in the shape of `temperature`.
    """
    return (np.exp(-np.asarray(energies) / np.asarray(temperature)[..., None]) * weights).sum(axis=-1)


def linear_partition(temperature: Any, b: float, terms: int = 5) -> Any:
    """Return the partition function of a linear molecule, from its series for high temperatures.

    Q = 1/x + 1/3 + x/15 + 4 x^2/315 + x^3/315, with x = hB/kT

    Parameters
    ----------
    temperature : float or ndarray
        The temperature T that describes the level populations, in K.
    b : float
        The rotational constant B, in Hz.
    terms : int, optional
        How many terms to use, from 1 to 5.

    Returns
    -------
    float or ndarray
        The partition function, dimensionless.
    """
    x = KELVIN_PER_HERTZ * b / temperature
    series = (1 / x, 1 / 3, x / 15, 4 * x**2 / 315, x**3 / 315)
    return sum(series[:terms])


def linear_partition_exponential(temperature: Any, b: float) -> Any:
    """Return the partition function of a linear molecule as Q = exp(x/3)/x, with x = hB/kT.

    Parameters
    ----------
    temperature : float or ndarray
        The temperature T that describes the level populations, in K.
    b : float
        The rotational constant B, in Hz.

    Returns
    -------
    float or ndarray
        The partition function, dimensionless.
    """
    x = KELVIN_PER_HERTZ * b / temperature
    return np.exp(x / 3) / x


def classical_partition(temperature: Any, a: float, b: float, c: float, symmetry: int = 1) -> Any:
    """Return the classical partition function of a symmetric or asymmetric top.

    Q = sqrt(m pi) x^-1.5 / sigma, with m = B^2/(AC) and x = hB/kT

    Parameters
    ----------
    temperature : float or ndarray
        The temperature T that describes the level populations, in K.
    a, b, c : float
        The rotational constants A, B and C, in Hz. For a symmetric top, pass B twice.
    symmetry : int, optional
        The symmetry number sigma: how many rotations, the identity included, leave the molecule unchanged.

    Returns
    -------
    float or ndarray
        The partition function, dimensionless. It goes with the fractional g_I.
    """
    return np.sqrt(np.pi * b * b / (a * c)) / symmetry * (KELVIN_PER_HERTZ * b / temperature) ** -1.5


def mcdowell_partition(temperature: Any, a: float, b: float, c: float, symmetry: int = 1) -> Any:
    """Return the partition function of a top, with McDowell's correction for low temperatures.

    It is `classical_partition` times exp(x (4 - m)/12) (1 + (x (1 - m))^2/90), with m = B^2/(AC) and x = hB/kT.

    Parameters
    ----------
    temperature : float or ndarray
        The temperature T that describes the level populations, in K.
    a, b, c : float
        The rotational constants A, B and C, in Hz. For a symmetric top, pass B twice.
    symmetry : int, optional
        The symmetry number sigma: how many rotations, the identity included, leave the molecule unchanged.

    Returns
    -------
    float or ndarray
        The partition function, dimensionless. It goes with the fractional g_I.
    """
    x = KELVIN_PER_HERTZ * b / temperature
    m = b * b / (a * c)
    correction = np.exp(x * (4 - m) / 12) * (1 + (x * (1 - m)) ** 2 / 90)
    return classical_partition(temperature, a, b, c, symmetry) * correction


def partition_table(energies: Array, weights: Array) -> Array:
    """Return ln Q at TABLE_TEMPERATURES, for levels whose lowest energy is zero."""
    parts = np.array_split(TABLE_TEMPERATURES, min(1 + len(energies) // _LEVELS_PER_PART, _NODES))
    return np.log(np.concatenate([partition_sum(part, energies, weights) for part in parts]))


@formula
def log_partition(table: Array, temperature: Any) -> Any:
    """Return ln Q at any temperature in K, by interpolation in a `partition_table`."""
    return interpolate(table, np.log(temperature / _COLDEST) * _NODES_PER_E_FOLD)

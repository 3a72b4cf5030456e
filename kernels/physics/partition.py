"""Partition functions. Constants are in Hz, energies and temperatures in K."""

import math
from typing import Any

import numpy as np

from ..jit import Array, formula
from ..numerics.interpolation import interpolate
from .constants import KELVIN_PER_HERTZ

# Kernels read ln Q from a table on these temperatures. Above it Q goes on as a power law, as a rotor's does.
_COLDEST, _HOTTEST, _NODES = 0.01, 1000.0, 400
TABLE_TEMPERATURES = np.geomspace(_COLDEST, _HOTTEST, _NODES)
_NODES_PER_E_FOLD = (_NODES - 1) / math.log(_HOTTEST / _COLDEST)
# A level list must reach this energy for the table's hot end to converge.
HIGHEST_ENERGY = 12 * _HOTTEST


def partition_sum(temperature: Any, energies: Array, weights: Array) -> Any:
    """Q = sum g exp(-E/T)."""
    return (np.exp(-np.asarray(energies) / np.asarray(temperature)[..., None]) * weights).sum(axis=-1)


def linear_partition(temperature: Any, b: float, terms: int = 5) -> Any:
    """The first `terms` of Q = 1/x + 1/3 + x/15 + 4x^2/315 + x^3/315, with x = hB/kT."""
    x = KELVIN_PER_HERTZ * b / temperature
    return sum((1 / x, 1 / 3, x / 15, 4 * x**2 / 315, x**3 / 315)[:terms])


def linear_partition_exponential(temperature: Any, b: float) -> Any:
    """Q = exp(x/3)/x, with x = hB/kT."""
    x = KELVIN_PER_HERTZ * b / temperature
    return np.exp(x / 3) / x


def classical_partition(temperature: Any, a: float, b: float, c: float, symmetry: int = 1) -> Any:
    """Q = sqrt(m pi) x^-1.5 / sigma, with m = B^2/(AC) and x = hB/kT. It goes with the fractional g_I.

    For a symmetric top, pass B twice.
    """
    return np.sqrt(np.pi * b * b / (a * c)) / symmetry * (KELVIN_PER_HERTZ * b / temperature) ** -1.5


def mcdowell_partition(temperature: Any, a: float, b: float, c: float, symmetry: int = 1) -> Any:
    """The classical Q times exp(x(4-m)/12) (1 + (x(1-m))^2/90)."""
    x, m = KELVIN_PER_HERTZ * b / temperature, b * b / (a * c)
    correction = np.exp(x * (4 - m) / 12) * (1 + (x * (1 - m)) ** 2 / 90)
    return classical_partition(temperature, a, b, c, symmetry) * correction


def partition_table(energies: Array, weights: Array) -> Array:
    """ln Q at TABLE_TEMPERATURES, for levels whose lowest energy is zero."""
    parts = np.array_split(TABLE_TEMPERATURES, min(1 + len(energies) // 2000, _NODES))
    return np.log(np.concatenate([partition_sum(part, energies, weights) for part in parts]))


@formula
def log_partition(table: Array, temperature: Any) -> Any:
    """ln Q at any temperature, from a `partition_table`."""
    return interpolate(table, np.log(temperature / _COLDEST) * _NODES_PER_E_FOLD)

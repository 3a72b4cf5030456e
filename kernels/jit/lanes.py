"""Eight single-precision numbers at once, for loops that are too short for LLVM to vectorise well.

In a kernel, `load` gives lanes. On these, + - * / and NumPy's maximum, minimum, square and exp work as on one number,
so a formula serves both. The order of every sum is fixed, and no result depends on where an array lies in memory.

The definitions here run in the interpreter, where they check their indices. The compiled ones, in `extended` and
`plain`, do not.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

LANES = 8
# The argument of exp is clipped to plus or minus this, which keeps the result a normal single-precision number.
EXP_LIMIT = 80.0

Lanes = Any
Index = int | tuple[int, ...]

_OPERATIONS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: np.add,
    np.subtract: np.subtract,
    np.multiply: np.multiply,
    np.divide: np.divide,
    np.square: np.square,
    np.maximum: lambda a, b: np.where(a < b, b, a),
    np.minimum: lambda a, b: np.where(a > b, b, a),
    np.exp: lambda x: np.exp(np.clip(x, -EXP_LIMIT, EXP_LIMIT)),
}


class _ArrayLanes(NDArrayOperatorsMixin):
    """Lanes in the interpreter. Like a number, they never change in place."""

    def __init__(self, values: np.ndarray[Any, Any]) -> None:
        self.values = values

    def __array_ufunc__(self, ufunc: np.ufunc, _method: str, *operands: Any, **_output: Any) -> Any:
        if ufunc not in _OPERATIONS:
            return NotImplemented
        return _ArrayLanes(_OPERATIONS[ufunc](*map(_single_precision, operands)))

    def __repr__(self) -> str:
        return f"Lanes({self.values})"


def _single_precision(operand: Any) -> Any:
    return operand.values if isinstance(operand, _ArrayLanes) else np.float32(operand)


def _block(array: np.ndarray[Any, Any], index: Index) -> np.ndarray[Any, Any]:
    """Return a view of the items from array[index] on, along the last axis."""
    indices = index if isinstance(index, tuple) else (index,)
    start = indices[-1]
    if min(indices) < 0 or start + LANES > array.shape[-1]:
        raise IndexError(f"the lanes at {index} lie outside an array of shape {array.shape}")
    return array[indices[:-1]][start : start + LANES]


def load(array: np.ndarray[Any, Any], index: Index) -> Lanes:
    """Return the lanes from array[index] on, along the last axis of a contiguous float32 array."""
    return _ArrayLanes(_block(array, index).copy())


def store(array: np.ndarray[Any, Any], index: Index, lanes: Lanes) -> None:
    """Write lanes where `load` would read them. One number fills all lanes."""
    _block(array, index)[:] = _single_precision(lanes)


def add_to(array: np.ndarray[Any, Any], index: Index, lanes: Lanes) -> None:
    """Add lanes to the items that `load` would read."""
    _block(array, index)[:] += lanes.values


def zeros() -> Lanes:
    """Return lanes that are all 0."""
    return _ArrayLanes(np.zeros(LANES, np.float32))


def ramp() -> Lanes:
    """Return the lanes 0, 1, 2, ..."""
    return _ArrayLanes(np.arange(LANES, dtype=np.float32))


def total(lanes: Lanes) -> float:
    """Return the sum of the lanes, which is taken by adding one half to the other until one number is left."""
    sums = lanes.values
    while sums.size > 1:
        half = sums.size // 2
        sums = sums[:half] + sums[half:]
    return np.float64(sums[0])

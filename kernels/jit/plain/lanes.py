"""Lanes as a named tuple of eight numbers, with overloaded arithmetic."""

import collections
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from .. import lanes
from ..lanes import EXP_LIMIT, LANES, Lanes

_Eight = collections.namedtuple("_Eight", "a b c d e f g h")
_TYPE = numba.typeof(_Eight(*np.zeros(LANES, np.float32)))
_EXP_LIMIT = np.float32(EXP_LIMIT)
_OPTIONS = {"error_model": "numpy"}


def _as_lanes(value: Any) -> Lanes:
    """Return lanes as they are, or one number in all lanes."""
    if isinstance(value, _Eight):
        return value
    return _filled(value)


@register_jitable
def _filled(value: float) -> Lanes:
    x = np.float32(value)
    return _Eight(x, x, x, x, x, x, x, x)


@overload(_as_lanes, strict=False)
def _choose_as_lanes(value: Any) -> Any:
    return (lambda value: value) if value == _TYPE else (lambda value: _filled(value))


def _define_unary(function: Callable[..., Any], scalar: Callable[..., Any]) -> None:
    """Make a function of one argument work on lanes, by applying `scalar` to each."""

    def apply(x: Lanes) -> Lanes:
        return _Eight(
            scalar(x.a), scalar(x.b), scalar(x.c), scalar(x.d), scalar(x.e), scalar(x.f), scalar(x.g), scalar(x.h)
        )

    @overload(function, jit_options=_OPTIONS, strict=False)
    def choose(x: Any) -> Any:
        return apply if x == _TYPE else None


def _define_binary(function: Callable[..., Any], scalar: Callable[..., Any]) -> None:
    """Make a function of two arguments work on lanes, and on lanes and a number, by applying `scalar` to each pair."""

    def apply(left: Lanes, right: Lanes) -> Lanes:
        x = _as_lanes(left)
        y = _as_lanes(right)
        return _Eight(
            scalar(x.a, y.a),
            scalar(x.b, y.b),
            scalar(x.c, y.c),
            scalar(x.d, y.d),
            scalar(x.e, y.e),
            scalar(x.f, y.f),
            scalar(x.g, y.g),
            scalar(x.h, y.h),
        )

    @overload(function, jit_options=_OPTIONS, strict=False)
    def choose(left: Any, right: Any) -> Any:
        return apply if _TYPE in (left, right) else None


@register_jitable
def _larger(a: np.float32, b: np.float32) -> np.float32:
    return b if a < b else a


@register_jitable
def _smaller(a: np.float32, b: np.float32) -> np.float32:
    return b if a > b else a


@register_jitable
def _exp(x: np.float32) -> np.float32:
    return np.exp(_smaller(_larger(x, -_EXP_LIMIT), _EXP_LIMIT))


for _name in ("add", "sub", "mul", "truediv"):
    _define_binary(getattr(operator, _name), getattr(operator, _name))
    _define_binary(getattr(operator, f"i{_name}"), getattr(operator, _name))
_define_binary(np.maximum, _larger)
_define_binary(np.minimum, _smaller)
_define_unary(np.square, np.square)
_define_unary(np.exp, _exp)


def _row_and_start(array: Any, index: Any) -> tuple[Any, int]:
    """Return the row of an array in which an index lies, and the place in that row."""
    if isinstance(index, tuple):
        return array[index[:-1]], index[-1]
    return array, index


@overload(_row_and_start, strict=False)
def _choose_row_and_start(array: Any, index: Any) -> Any:
    if isinstance(index, types.Integer):
        return lambda array, index: (array, index)
    return lambda array, index: (array[index[:-1]], index[-1])


@register_jitable
def _load(array: Any, index: Any) -> Lanes:
    row, i = _row_and_start(array, index)
    return _Eight(row[i], row[i + 1], row[i + 2], row[i + 3], row[i + 4], row[i + 5], row[i + 6], row[i + 7])


@register_jitable
def _store(array: Any, index: Any, values: Lanes) -> None:
    row, start = _row_and_start(array, index)
    for lane, value in enumerate(_as_lanes(values)):
        row[start + lane] = value


@register_jitable
def _add_to(array: Any, index: Any, values: Lanes) -> None:
    _store(array, index, _load(array, index) + values)


@register_jitable
def _zeros() -> Lanes:
    return _filled(0.0)


_RAMP = np.arange(LANES, dtype=np.float32)


@register_jitable
def _ramp() -> Lanes:
    return _load(_RAMP, 0)


@register_jitable
def _total(x: Lanes) -> float:
    return np.float64(((x.a + x.e) + (x.c + x.g)) + ((x.b + x.f) + (x.d + x.h)))


REPLACEMENTS: dict[Callable[..., Any], Any] = {
    lanes.load: _load,
    lanes.store: _store,
    lanes.add_to: _add_to,
    lanes.zeros: _zeros,
    lanes.ramp: _ramp,
    lanes.total: _total,
}

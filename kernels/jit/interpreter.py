"""Running kernels in Python, with the arithmetic of compiled code.

Python raises an error for 1.0 / 0.0, math.log(0.0) or int(math.nan), where compiled code carries on. And NumPy keeps
0.0 + float32 in single precision, where Numba widens it. So each function runs as a copy in which every number is
a NumPy scalar of 64 bits, and the functions of `math` are those of NumPy.
"""

import functools
import math
from collections.abc import Callable
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from .records import Record, converted_once, map_tuple, members_of
from .sources import Source, source_of, with_translated_globals

# The functions of `math` that can raise an error, and that NumPy has under the same name.
_NUMPY_MATH = (
    *("sqrt", "pow", "exp", "expm1", "log", "log1p", "log2", "log10", "hypot", "copysign"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)


def _to_integer(value: Any) -> Any:
    """Truncate a number as the processor does: NaN and Inf give some integer, and no error."""
    return np.asarray(value).astype(np.int64)[()]


def _math_module() -> SimpleNamespace:
    names = {name: _widened(value) for name, value in vars(math).items()}
    names |= {name: getattr(np, name) for name in _NUMPY_MATH}
    names["floor"] = lambda value: _to_integer(np.floor(value))
    names["ceil"] = lambda value: _to_integer(np.ceil(value))
    return SimpleNamespace(**names)


def _round(value: Any, digits: int | None = None) -> Any:
    return _to_integer(np.rint(value)) if digits is None else np.round(value, digits)


def _record_as_namespace(record: Record) -> SimpleNamespace:
    return SimpleNamespace(**{name: _widened(value) for name, value in members_of(record).items()})


def _widened(value: Any) -> Any:
    """Return a value with each Python number in it replaced by a NumPy scalar of 64 bits."""
    if type(value) is float:
        return np.float64(value)
    if type(value) is int:
        return np.int64(value)
    if isinstance(value, tuple):
        return map_tuple(_widened, value)
    if isinstance(value, Record):
        return converted_once(value, "_namespace", _record_as_namespace)
    if isinstance(value, CodeType):
        return value.replace(co_consts=_widened(value.co_consts))
    return value


def _narrowed(result: Any) -> Any:
    """Return a kernel's result with Python's numbers in it, as Numba does."""
    if isinstance(result, tuple):
        return map_tuple(_narrowed, result)
    return result.item() if isinstance(result, np.generic) else result


_REPLACEMENTS = {id(math): _math_module(), id(float): np.float64, id(int): _to_integer, id(round): _round}


def _translate(value: Any) -> Any:
    if source := source_of(value):
        return _interpreted(source)
    return _REPLACEMENTS.get(id(value)) or _widened(value)


@functools.cache
def _interpreted(source: Source) -> Callable[..., Any]:
    copy: FunctionType = with_translated_globals(source.function, _translate)
    copy.__code__ = _widened(copy.__code__)
    copy.__defaults__ = _widened(copy.__defaults__)
    return copy


def run(kernel: Source, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Call a kernel in the interpreter, and return its result."""
    keywords = {name: _widened(value) for name, value in keywords.items()}
    with np.errstate(all="ignore"):
        return _narrowed(_interpreted(kernel)(*_widened(arguments), **keywords))

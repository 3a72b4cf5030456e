"""Eight single-precision numbers at once, for loops that are too short for LLVM to vectorise well.

In a kernel, `load` gives lanes, on which arithmetic and a few NumPy functions then work as on one number. So a
formula serves both. The order of every sum is fixed, and no result depends on where an array lies in memory.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
Lanes = Any
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)
_FUSE = ("contract",)


class _LanesType(types.Type):
    pass


_TYPE = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _all(value: float) -> Any:
    return (_INTEGERS if isinstance(value, int) else _FLOATS)([value] * LANES)


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _TYPE:
        return value
    first = builder.insert_element(_all(0.0), context.cast(builder, value, kind, types.float32), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _all(0))


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    return functools.reduce(
        lambda total, term: builder.fadd(builder.fmul(total, x, flags=_FUSE), term, flags=_FUSE),
        map(_all, reversed(coefficients)),
    )


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), b, a)


def _exp(builder: Any, x: Any) -> Any:
    """2^n e^r, for x within +-80. Adding 1.5 * 2^23 rounds to n, and leaves it in the lowest bits."""
    x, shift = _smaller(builder, _larger(builder, x, _all(-80.0)), _all(80.0)), 1.5 * 2**23
    rounded = _polynomial(builder, x, [shift, 1 / math.log(2)])
    whole = builder.fmul(builder.fsub(rounded, _all(shift)), _all(math.log(2)), flags=_FUSE)
    series = _polynomial(builder, builder.fsub(x, whole, flags=_FUSE), [1 / math.factorial(n) for n in range(7)])
    exponent = builder.shl(builder.bitcast(rounded, _INTEGERS), _all(23))
    return builder.bitcast(builder.add(builder.bitcast(series, _INTEGERS), exponent), _FLOATS)


def _operation(function: Callable[..., Any], generate: Callable[..., Any], arguments: int) -> None:
    def result(*kinds: Any) -> Any:
        return _TYPE if _TYPE in kinds and all(isinstance(kind, _LanesType | types.Number) for kind in kinds) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return generate(builder, *(_spread(context, builder, *one) for one in zip(values, signature.args, strict=True)))

    if arguments == 1:
        type_callable(function)(lambda _: lambda a: result(a))
        lower_builtin(function, _LanesType)(lower)
        return
    type_callable(function)(lambda _: lambda a, b: result(a, b))
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _operation(
            getattr(operator, _prefix + _name), functools.partial(getattr(ir.IRBuilder, _instruction), flags=_FUSE), 2
        )
_operation(np.maximum, _larger, 2)
_operation(np.minimum, _smaller, 2)
_operation(np.square, lambda builder, x: builder.fmul(x, x, flags=_FUSE), 1)
_operation(np.exp, _exp, 1)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind = signature.args[:2]
    indices = cgutils.unpack_tuple(builder, values[1]) if isinstance(index_kind, types.BaseTuple) else [values[1]]
    item = cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, values[0]), indices
    )
    return builder.bitcast(item, _FLOATS.as_pointer())


def _holds_lanes(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


@intrinsic
def load(_context: Any, array: Any, index: Any) -> Any:
    """Those from array[index] on, along its last axis. The index is neither checked nor wrapped."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_TYPE(array, index), generate) if _holds_lanes(array) else None


@intrinsic
def store(_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load`; one number fills all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(
            _spread(context, builder, values[2], lanes), _address(context, builder, signature, values), align=4
        )
        return context.get_dummy_value()

    return (types.none(array, index, lanes), generate) if _holds_lanes(array) else None


@intrinsic
def add_to(_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        builder.store(builder.fadd(builder.load(address, align=4), values[2], flags=_FUSE), address, align=4)
        return context.get_dummy_value()

    return (types.none(array, index, _TYPE), generate) if _holds_lanes(array) else None


@intrinsic
def zeros(_context: Any) -> Any:
    return _TYPE(), lambda *_: _all(0.0)


@intrinsic
def ramp(_context: Any) -> Any:
    """0, 1, 2, ..."""
    return _TYPE(), lambda *_: _FLOATS([float(lane) for lane in range(LANES)])


@intrinsic
def total(_context: Any, _lanes: Any) -> Any:
    """The sum of the lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        (sums,) = values
        for step in (4, 2, 1):
            partners = _INTEGERS([lane ^ step for lane in range(LANES)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
        return builder.fpext(builder.extract_element(sums, ir.IntType(32)(0)), ir.DoubleType())

    return types.float64(_TYPE), generate

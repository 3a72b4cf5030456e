"""Lanes as LLVM vectors, so that each operation on them is one instruction. Indices are not checked or wrapped."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .. import lanes
from ..lanes import EXP_LIMIT, LANES

_INT32 = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(_INT32, LANES)
# A product and a sum may become one instruction.
_FUSE = ("contract",)
# Bytes. Lanes may start at any item of a float32 array.
_ALIGNMENT = 4
_MANTISSA_BITS = 23
# Enough for single precision where the argument is within ln(2)/2 of 0.
_EXP_TERMS = 7


class _LanesType(types.Type):
    """Numba's type for lanes."""


_TYPE = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _FLOATS)


def _floats(value: float) -> ir.Constant:
    return _FLOATS([value] * LANES)


def _integers(value: int) -> ir.Constant:
    return _INTEGERS([value] * LANES)


def _as_lanes(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: Any) -> ir.Value:
    """Return lanes as they are, or one number in all lanes."""
    if kind == _TYPE:
        return value
    number = context.cast(builder, value, kind, types.float32)
    in_first_lane = builder.insert_element(_floats(0.0), number, _INT32(0))
    return builder.shuffle_vector(in_first_lane, in_first_lane, _integers(0))


def _polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    """Return the sum of coefficients[n] x^n, by Horner's rule."""
    result = _floats(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = builder.fadd(builder.fmul(result, x, flags=_FUSE), _floats(coefficient), flags=_FUSE)
    return result


def _larger(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


def _smaller(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), b, a)


def _square(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.fmul(x, x, flags=_FUSE)


def _exp(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Return exp(x) as 2^n exp(r), where n is the integer nearest to x / ln 2, and exp(r) is a Taylor series."""
    x = _smaller(builder, _larger(builder, x, _floats(-EXP_LIMIT)), _floats(EXP_LIMIT))
    # Adding this rounds a number to an integer, and leaves that integer in the lowest bits.
    rounder = 1.5 * 2**_MANTISSA_BITS
    rounded = _polynomial(builder, x, [rounder, 1 / math.log(2)])
    n = builder.fsub(rounded, _floats(rounder))
    remainder = builder.fsub(x, builder.fmul(n, _floats(math.log(2)), flags=_FUSE), flags=_FUSE)
    series = _polynomial(builder, remainder, [1 / math.factorial(power) for power in range(_EXP_TERMS)])
    exponent = builder.shl(builder.bitcast(rounded, _INTEGERS), _integers(_MANTISSA_BITS))
    return builder.bitcast(builder.add(builder.bitcast(series, _INTEGERS), exponent), _FLOATS)


def _result_type(*operands: Any) -> _LanesType | None:
    """Return the type of an operation on lanes and numbers, or None if these operands are not for us."""
    if _TYPE in operands and all(isinstance(kind, _LanesType | types.Number) for kind in operands):
        return _TYPE
    return None


def _lowering(generate: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        operands = [_as_lanes(context, builder, *operand) for operand in zip(values, signature.args, strict=True)]
        return generate(builder, *operands)

    return lower


def _define_unary(function: Callable[..., Any], generate: Callable[..., ir.Value]) -> None:
    type_callable(function)(lambda _context: lambda a: _result_type(a))
    lower_builtin(function, _LanesType)(_lowering(generate))


def _define_binary(function: Callable[..., Any], generate: Callable[..., ir.Value]) -> None:
    type_callable(function)(lambda _context: lambda a, b: _result_type(a, b))
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(_lowering(generate))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _generate = functools.partial(getattr(ir.IRBuilder, _instruction), flags=_FUSE)
    _define_binary(getattr(operator, _name), _generate)
    _define_binary(getattr(operator, f"i{_name}"), _generate)
_define_binary(np.maximum, _larger)
_define_binary(np.minimum, _smaller)
_define_unary(np.square, _square)
_define_unary(np.exp, _exp)


def _if_float32(array: Any, result: Any) -> Any:
    """Return the type of a result, or None, which refuses the call, unless the array is contiguous float32."""
    return result if array.dtype == types.float32 and array.layout == "C" else None


type_callable(lanes.load)(lambda _context: lambda array, index: _if_float32(array, _TYPE))
type_callable(lanes.store)(lambda _context: lambda array, index, values: _if_float32(array, types.none))
type_callable(lanes.add_to)(lambda _context: lambda array, index, values: _if_float32(array, types.none))
type_callable(lanes.zeros)(lambda _context: lambda: _TYPE)
type_callable(lanes.ramp)(lambda _context: lambda: _TYPE)
type_callable(lanes.total)(lambda _context: lambda values: types.float64)


def _address(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    """Return a pointer to the lanes at array[index], where these are a call's first two arguments."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    indices = cgutils.unpack_tuple(builder, values[1]) if isinstance(index_type, types.BaseTuple) else [values[1]]
    item = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    return builder.bitcast(item, _FLOATS.as_pointer())


@lower_builtin(lanes.load, types.Array, types.Any)
def _load(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    return builder.load(_address(context, builder, signature, values), align=_ALIGNMENT)


@lower_builtin(lanes.store, types.Array, types.Any, types.Any)
def _store(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    stored = _as_lanes(context, builder, values[2], signature.args[2])
    builder.store(stored, _address(context, builder, signature, values), align=_ALIGNMENT)
    return context.get_dummy_value()


@lower_builtin(lanes.add_to, types.Array, types.Any, _LanesType)
def _add_to(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    address = _address(context, builder, signature, values)
    before = builder.load(address, align=_ALIGNMENT)
    builder.store(builder.fadd(before, values[2], flags=_FUSE), address, align=_ALIGNMENT)
    return context.get_dummy_value()


@lower_builtin(lanes.zeros)
def _zeros(*_call: Any) -> ir.Value:
    return _floats(0.0)


@lower_builtin(lanes.ramp)
def _ramp(*_call: Any) -> ir.Value:
    return _FLOATS([float(lane) for lane in range(LANES)])


@lower_builtin(lanes.total, _LanesType)
def _total(_context: Any, builder: ir.IRBuilder, _signature: Any, values: Any) -> ir.Value:
    (sums,) = values
    for distance in (4, 2, 1):
        partners = _INTEGERS([lane ^ distance for lane in range(LANES)])
        sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
    return builder.fpext(builder.extract_element(sums, _INT32(0)), ir.DoubleType())

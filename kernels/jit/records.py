"""Records of arrays and numbers, which kernels take by reference.

Numba passes a named tuple as all the words of all its arrays, which takes long to compile and to call.
A record lays those words out once, and a kernel gets their address.
"""

import dataclasses
import functools
import itertools
import struct
import zlib
from array import array
from collections.abc import Iterator
from typing import Any, Self, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_getattr_generic, models, register_model, unbox

_WORD = ir.IntType(64)


@functools.cache
def _fields(kind: type) -> list[tuple[str, bool]]:
    """Each name, and whether it is declared a float."""
    return [(field.name, field.type is float) for field in dataclasses.fields(kind)]


class RecordType(types.Type):
    def __init__(self, kind: type, members: tuple[Any, ...]) -> None:
        self.python_class = kind
        self.members = {name: member for (name, _), member in zip(_fields(kind), members, strict=True)}
        described = (f"{name}: {describe_type(member)}" for name, member in self.members.items())
        super().__init__(f"{kind.__name__}({', '.join(described)})")

    @staticmethod
    @functools.cache
    def of(kind: type, members: tuple[Any, ...]) -> "RecordType":
        return RecordType(kind, members)

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return f"{self.name.partition('(')[0]}_{zlib.crc32(self.name.encode()):x}", ()


def describe_type(kind: Any) -> str:
    """Numba's name for a named tuple leaves out the names of its fields."""
    if not isinstance(kind, types.BaseTuple):
        return str(kind)
    return f"{kind}{getattr(kind, 'fields', '')}{[describe_type(part) for part in kind.types]}"


@functools.cache
def _array_type(dtype: np.dtype[Any], dimensions: int) -> Any:
    return types.Array(numba.from_dtype(dtype), dimensions, "C")


def _lay_out(value: Any, words: list[int]) -> Any:
    """Add a value's words, and return its Numba type."""
    if type(value) is int:
        words.append(value)
        return types.int64
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("the arrays of a record must be contiguous")
        words += [value.__array_interface__["data"][0], value.size, *value.shape]
        return _array_type(value.dtype, value.ndim)
    if isinstance(value, Record):
        words.append(value._address)
        return value._numba_type_
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([_lay_out(part, words) for part in value], type(value))
    is_float = isinstance(value, float | np.floating)
    words.append(struct.unpack("q", struct.pack("d", value))[0] if is_float else int(value))
    return types.float64 if is_float else types.int64


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Record:
    """A frozen dataclass of contiguous arrays, numbers, tuples and other records. Only Python can make one."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)

    def __post_init__(self) -> None:
        kind: type = type(self)
        words, own = list[int](), vars(self)
        members = [_lay_out(float(own[name]) if real else own[name], words) for name, real in _fields(kind)]
        block = array("q", words)
        self._address: int
        self._numba_type_: Any
        own.update(_block=block, _address=block.buffer_info()[0], _numba_type_=RecordType.of(kind, (*members,)))

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses mean nothing in another process."""
        return _rebuild, (type(self), {name: value for name, value in vars(self).items() if name[0] != "_"})

    def changed(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _rebuild(kind: type, fields: dict[str, Any]) -> Any:
    return kind(**fields)


def _length(kind: Any) -> int:
    if isinstance(kind, types.BaseTuple):
        return sum(map(_length, kind.types))
    return 2 + kind.ndim if isinstance(kind, types.Array) else 1


@register_model(RecordType)
class _Address(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(RecordType)
def _unbox(_kind: Any, record: Any, caller: Any) -> Any:
    number = caller.pyapi.object_getattr_string(record, "_address")
    address = caller.pyapi.long_as_voidptr(number)
    caller.pyapi.decref(number)
    return NativeValue(caller.builder.bitcast(address, _WORD.as_pointer()))


@infer_getattr
class _Members(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:
        return kind.members.get(name)


def _load(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    def word(as_type: Any) -> Any:
        value = builder.load(builder.bitcast(next(words), as_type.as_pointer()))
        # No store can change it, so it may leave the loops.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    layout = context.get_value_type(kind)
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_load(context, builder, part, words) for part in kind.types])
    if not isinstance(kind, types.Array):
        return word(layout)
    place, stride = (
        context.data_model_manager[kind].get_field_position,
        _WORD(kind.dtype.bitwidth // 8 if kind.dtype != types.boolean else 1),
    )
    view = builder.insert_value(layout(None), word(layout.elements[place("data")]), place("data"))
    view = builder.insert_value(builder.insert_value(view, word(_WORD), place("nitems")), stride, place("itemsize"))
    for axis, length in reversed([(axis, word(_WORD)) for axis in range(kind.ndim)]):
        view = builder.insert_value(view, length, [place("shape"), axis])
        view, stride = builder.insert_value(view, stride, [place("strides"), axis]), builder.mul(stride, length)
    return view


@lower_getattr_generic(RecordType)
def _member(context: Any, builder: Any, kind: RecordType, address: Any, name: str) -> Any:
    start = sum(map(_length, list(kind.members.values())[: list(kind.members).index(name)]))
    words = (builder.gep(address, [_WORD(start + offset)]) for offset in itertools.count())
    return _load(context, builder, kind.members[name], words)

"""Records as blocks of 64-bit words, which kernels take by reference.

Numba passes a named tuple as all the words of all its arrays, which takes long to compile and to call.
A record's words are laid out once, and a kernel gets their address. In the order of the fields:

    a number   its bits
    an array   the address of its data, its size, and the length of each axis
    a tuple    the words of each item
    a record   the address of its block
"""

import functools
import itertools
import struct
import zlib
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from ..records import Record, converted_once, field_types, members_of

_WORD = ir.IntType(64)
_LAYOUT_ATTRIBUTE = "_layout"


class RecordType(types.Type):
    """Numba's type for the records of one class whose members have the same types."""

    def __init__(self, kind: type, members: tuple[Any, ...]) -> None:
        self.python_class = kind
        self.members = dict(zip(field_types(kind), members, strict=True))
        described = (f"{name}: {describe_type(member)}" for name, member in self.members.items())
        super().__init__(f"{kind.__name__}({', '.join(described)})")

    @staticmethod
    @functools.cache
    def of(kind: type, members: tuple[Any, ...]) -> "RecordType":
        return RecordType(kind, members)

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """Keep the names of symbols short."""
        return f"{self.python_class.__name__}_{zlib.crc32(self.name.encode()):x}", ()


def describe_type(kind: Any) -> str:
    """Return the full name of a type. Numba's name for a named tuple leaves out the names of its fields."""
    if not isinstance(kind, types.BaseTuple):
        return str(kind)
    return f"{kind}{getattr(kind, 'fields', '')}{[describe_type(part) for part in kind.types]}"


class _Layout(NamedTuple):
    """A record as compiled code sees it."""

    numba_type: RecordType
    address: int
    block: "array[int]"  # kept so that the address stays valid


@functools.cache
def _array_type(dtype: np.dtype[Any], dimensions: int) -> Any:
    return types.Array(numba.from_dtype(dtype), dimensions, "C")


def _append_words(member: Any, words: list[int]) -> Any:
    """Append the words of a record's member, and return its Numba type."""
    if isinstance(member, int):
        words.append(member)
        return types.int64
    if isinstance(member, float):
        words += struct.unpack("q", struct.pack("d", member))
        return types.float64
    if isinstance(member, np.ndarray):
        words += [member.__array_interface__["data"][0], member.size, *member.shape]
        return _array_type(member.dtype, member.ndim)
    if isinstance(member, Record):
        layout = _layout_of(member)
        words.append(layout.address)
        return layout.numba_type
    return types.BaseTuple.from_types([_append_words(part, words) for part in member], type(member))


def _lay_out(record: Record) -> _Layout:
    kind: type = type(record)
    words: list[int] = []
    member_types = tuple(_append_words(member, words) for member in members_of(record).values())
    block = array("q", words)
    return _Layout(RecordType.of(kind, member_types), block.buffer_info()[0], block)


def _layout_of(record: Record) -> _Layout:
    return converted_once(record, _LAYOUT_ATTRIBUTE, _lay_out)


@typeof_impl.register(Record)
def _type_of_record(record: Record, _context: Any) -> RecordType:
    return _layout_of(record).numba_type


@register_model(RecordType)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(RecordType)
def _unbox(_kind: RecordType, record: ir.Value, caller: Any) -> Any:
    """Fetch the address of a record's block. It has one, since Numba has just asked for its type."""
    python = caller.pyapi
    layout = python.object_getattr_string(record, _LAYOUT_ATTRIBUTE)
    number = python.object_getattr_string(layout, "address")
    address = python.long_as_voidptr(number)
    python.decref(number)
    python.decref(layout)
    return NativeValue(caller.builder.bitcast(address, _WORD.as_pointer()))


@infer_getattr
class _MemberTypes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:
        return kind.members.get(name)


def _word_count(kind: Any) -> int:
    if isinstance(kind, types.BaseTuple):
        return sum(map(_word_count, kind.types))
    return 2 + kind.ndim if isinstance(kind, types.Array) else 1


def _load_word(builder: ir.IRBuilder, words: Iterator[ir.Value], as_type: ir.Type) -> ir.Value:
    value = builder.load(builder.bitcast(next(words), as_type.as_pointer()))
    # No store can change it, so LLVM may move it out of loops.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _load_array(context: Any, builder: ir.IRBuilder, kind: Any, words: Iterator[ir.Value]) -> ir.Value:
    """Build Numba's description of a contiguous array, which has no owner and so needs no counting of references."""
    structure = context.get_value_type(kind)
    position = context.data_model_manager[kind].get_field_position
    item_size = _WORD(1 if kind.dtype == types.boolean else kind.dtype.bitwidth // 8)
    data = _load_word(builder, words, structure.elements[position("data")])
    view = builder.insert_value(structure(None), data, position("data"))
    view = builder.insert_value(view, _load_word(builder, words, _WORD), position("nitems"))
    view = builder.insert_value(view, item_size, position("itemsize"))
    shape = [_load_word(builder, words, _WORD) for _ in range(kind.ndim)]
    stride = item_size
    for axis in reversed(range(kind.ndim)):
        view = builder.insert_value(view, shape[axis], [position("shape"), axis])
        view = builder.insert_value(view, stride, [position("strides"), axis])
        stride = builder.mul(stride, shape[axis])
    return view


def _load(context: Any, builder: ir.IRBuilder, kind: Any, words: Iterator[ir.Value]) -> ir.Value:
    """Load a member of this type, taking the addresses of its words from `words`."""
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_load(context, builder, part, words) for part in kind.types])
    if isinstance(kind, types.Array):
        return _load_array(context, builder, kind, words)
    return _load_word(builder, words, context.get_value_type(kind))


@lower_getattr_generic(RecordType)
def _get_member(context: Any, builder: ir.IRBuilder, kind: RecordType, address: ir.Value, name: str) -> ir.Value:
    earlier_names = itertools.takewhile(lambda other: other != name, kind.members)
    start = sum(_word_count(kind.members[other]) for other in earlier_names)
    words = (builder.gep(address, [_WORD(index)]) for index in itertools.count(start))
    return _load(context, builder, kind.members[name], words)

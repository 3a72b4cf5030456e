"""Records as Numba's `StructRef`, which is passed by reference too."""

import functools
from typing import Any

from numba import types
from numba.experimental import structref

from ..records import Record, converted_once, field_types, map_tuple, members_of


@functools.cache
def _struct_class(kind: type) -> type:
    """Return the class that builds a struct from the fields of one kind of record, in their order."""
    numba_type = structref.register(type(f"{kind.__name__}Type", (types.StructRef,), {}))
    struct_class = type(kind.__name__, (structref.StructRefProxy,), {})
    structref.define_proxy(struct_class, numba_type, list(field_types(kind)))
    return struct_class


def _as_struct(record: Record) -> Any:
    kind: type = type(record)
    return _struct_class(kind)(*map(as_argument, members_of(record).values()))


def as_argument(value: Any) -> Any:
    """Return a value with each record in it replaced by a struct that shares its arrays."""
    if isinstance(value, Record):
        return converted_once(value, "_struct", _as_struct)
    if isinstance(value, tuple):
        return map_tuple(as_argument, value)
    return value

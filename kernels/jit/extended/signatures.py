"""The types of a kernel's arguments as plain data, so that another process can compile it without being given any.

A number is the name of its type, an array is "dtype dimensions layout", and a tuple is a list. A record or a named
tuple is a key in a table that lists its members. Variants of one name are told apart by primes: Slab, Slab', Slab''.
"""

import importlib
from typing import Any

from numba import types

from ..sources import PACKAGE
from .records import RecordType


def name_of(value: Any) -> str:
    """Return the dotted name of a function or a class within the package of kernels."""
    return f"{value.__module__.removeprefix(PACKAGE + '.')}.{value.__name__}"


def look_up(key: str) -> Any:
    """Return the kernel or the class that has this dotted name, whatever primes follow it."""
    module, _, name = key.rstrip("'").rpartition(".")
    return getattr(importlib.import_module(f"{PACKAGE}.{module}"), name)


def add_variant(table: dict[str, Any], name: str, entry: Any) -> str:
    """Put an entry in a table unless it is there, and return its key: the name, with as many primes as it takes."""
    while table.setdefault(name, entry) != entry:
        name += "'"
    return name


def to_plain(kind: Any, records: dict[str, Any]) -> Any:
    """Return a Numba type as plain data, and add the records in it to a table."""
    if isinstance(kind, RecordType):
        members = [to_plain(member, records) for member in kind.members.values()]
        return add_variant(records, name_of(kind.python_class), members)
    if isinstance(kind, types.BaseTuple):
        members = [to_plain(member, records) for member in kind.types]
        if isinstance(kind, types.BaseNamedTuple):
            return add_variant(records, name_of(kind.instance_class), members)
        return members
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}{'' if kind.mutable else ' readonly'}"
    return str(kind)


def from_plain(plain: Any, records: dict[str, Any]) -> Any:
    """Return the Numba type that `to_plain` described."""
    if isinstance(plain, list):
        return types.BaseTuple.from_types([from_plain(member, records) for member in plain])
    if plain in records:
        kind = look_up(plain)
        members = tuple(from_plain(member, records) for member in records[plain])
        return types.BaseTuple.from_types(members, kind) if issubclass(kind, tuple) else RecordType.of(kind, members)
    name, *array_words = plain.split()
    scalar = getattr(types, "boolean" if name == "bool" else name)
    if not array_words:
        return scalar
    return types.Array(scalar, int(array_words[0]), array_words[1], readonly="readonly" in array_words)

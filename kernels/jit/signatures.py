"""The types of a kernel's arguments as plain data, so that another process can compile it without being given any."""

import importlib
from typing import Any

from numba import types

from .records import RecordType

_PACKAGE = __name__.rsplit(".", 2)[0]


def name_of(value: Any) -> str:
    """Of a kernel or a class within this package."""
    return f"{value.__module__.removeprefix(_PACKAGE + '.')}.{value.__name__}"


def named(name: str) -> Any:
    module, _, leaf = name.rpartition(".")
    return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), leaf)


def to_plain(kind: Any, records: dict[str, Any]) -> Any:
    """Records are added to a table, and stand as their key in it."""
    if isinstance(kind, RecordType | types.BaseNamedTuple):
        is_record = isinstance(kind, RecordType)
        name = name_of(kind.python_class if is_record else kind.instance_class)
        members = [to_plain(member, records) for member in (kind.members.values() if is_record else kind.types)]
        while records.setdefault(name, members) != members:
            name += "'"
        return name
    if isinstance(kind, types.BaseTuple):
        return [to_plain(part, records) for part in kind.types]
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}{'' if kind.mutable else ' readonly'}"
    return str(kind)


def from_plain(plain: Any, records: dict[str, Any]) -> Any:
    if isinstance(plain, list):
        return types.BaseTuple.from_types([from_plain(part, records) for part in plain])
    if plain in records:
        kind, members = named(plain.rstrip("'")), tuple(from_plain(part, records) for part in records[plain])
        return types.BaseTuple.from_types(members, kind) if issubclass(kind, tuple) else RecordType.of(kind, members)
    name, *shape = plain.split()
    scalar = getattr(types, "boolean" if name == "bool" else name)
    return types.Array(scalar, int(shape[0]), shape[1], readonly=len(shape) > 2) if shape else scalar

"""Records: sets of arrays and numbers that kernels take as one argument."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, Self, dataclass_transform

import numpy as np


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Record:
    """A frozen dataclass of contiguous arrays, numbers, tuples and other records. Only Python can make one."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)

    def __post_init__(self) -> None:
        _require_contiguous(vars(self).values())

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the fields alone, since addresses mean nothing in another process."""
        kind: type = type(self)
        return _rebuild, (kind, {name: getattr(self, name) for name in field_types(kind)})

    def changed(self, **changes: Any) -> Self:
        """Return a record that has these new fields, and shares the others."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _require_contiguous(values: Iterable[Any]) -> None:
    for value in values:
        if isinstance(value, tuple):
            _require_contiguous(value)
        elif isinstance(value, np.ndarray) and not value.flags.c_contiguous:
            raise TypeError("the arrays of a record must be contiguous")


def _rebuild(kind: type, fields: dict[str, Any]) -> Any:
    return kind(**fields)


@functools.cache
def field_types(kind: type) -> dict[str, Any]:
    """Return the declared type of each field of a record's class, by name."""
    return {field.name: field.type for field in dataclasses.fields(kind)}


def map_tuple(function: Callable[[Any], Any], values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return a tuple of the same class, named or not, with a function applied to each item."""
    build = getattr(values, "_make", tuple)
    return build(map(function, values))


def _as_member(value: Any) -> Any:
    if isinstance(value, (np.ndarray, Record)) or type(value) is int:
        return value
    if isinstance(value, tuple):
        return map_tuple(_as_member, value)
    return float(value) if isinstance(value, (float, np.floating)) else int(value)


def members_of(record: Record) -> dict[str, Any]:
    """Return a record's fields as kernels see them: every number is a float or an int, of 64 bits."""
    kind: type = type(record)
    members = {}
    for name, declared in field_types(kind).items():
        value = getattr(record, name)
        members[name] = float(value) if declared is float else _as_member(value)
    return members


def converted_once(record: Record, attribute: str, convert: Callable[[Record], Any]) -> Any:
    """Return `convert(record)`, which is kept in the record under the name `attribute`."""
    attributes = vars(record)
    if attribute not in attributes:
        # Threads that get here together must all use one result, since only that one stays alive.
        attributes.setdefault(attribute, convert(record))
    return attributes[attribute]

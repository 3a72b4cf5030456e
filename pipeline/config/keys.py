"""Look up keys in the schema, and set them by name."""

import functools
import re
import tomllib
import typing
from collections.abc import Iterator
from typing import Any

from pydantic.fields import FieldInfo

from ..errors import InputError, suggestion
from .schema import Config
from .values import Section

# Where a bare key stands in several tables, it means the first of these that has it.
_PREFERRED_TABLES = ("", "physics", "lines")
# Stands for the species in keys such as lte.species.NAME.tex.
_ANY_NAME = "NAME"
_SPECIES_IN_KEY = re.compile(r"(?<=^lte\.species\.).+(?=\.[^.]+$)")
# These lists of tables may be set whole.
_TABLE_LISTS = ("molecule.lines", "molecule.nuclei")
# The values of these keys are names, even where they look like numbers or dates.
_TEXT_KEYS = ("species", "transition", "group", "file", "directory", "unit")


def _section_type(field: FieldInfo) -> type[Section] | None:
    """Return the class of the table, or tables, that a field contains; None for a plain key."""
    for kind in (field.annotation, *typing.get_args(field.annotation)):
        if isinstance(kind, type) and issubclass(kind, Section):
            return kind
    return None


def _walk_keys(section: type[Section], prefix: str) -> Iterator[tuple[str, FieldInfo]]:
    for name, field in section.model_fields.items():
        table = _section_type(field)
        if table is None:
            yield prefix + name, field
        elif typing.get_origin(field.annotation) is dict:
            yield from _walk_keys(table, f"{prefix}{name}.{_ANY_NAME}.")
        else:
            yield from _walk_keys(table, f"{prefix}{name}.")


@functools.cache
def all_keys() -> dict[str, FieldInfo]:
    """Return the field of every key, by its dotted name."""
    return dict(_walk_keys(Config, ""))


def _without_indices(parts: list[str]) -> str:
    """Return a key as the schema names it: lines.0.file gives lines.file."""
    return ".".join(part for part in parts if not part.isdigit())


def _preferred_table(tables: list[str]) -> str:
    return next((table for table in _PREFERRED_TABLES if table in tables), tables[0])


def _describe_table(table: str) -> str:
    if not table:
        return "at the top, before any table"
    if table == "lines":
        return "under [[lines]]"
    return f"under [{table}]"


def unknown_key(key: str) -> str:
    """Return the message for a key that the schema lacks, with the right table or the nearest spelling."""
    schema_key = _without_indices(_SPECIES_IN_KEY.sub(_ANY_NAME, key).split("."))
    table, _, leaf = schema_key.rpartition(".")
    split_keys = [name.rpartition(".") for name in all_keys()]

    right_tables = [known_table for known_table, _, known_leaf in split_keys if known_leaf == leaf]
    if right_tables:
        return f"unknown key '{key}'. '{leaf}' belongs {_describe_table(_preferred_table(right_tables))}."

    prefix = f"{table}." if table else ""
    siblings = {name.removeprefix(prefix).split(".")[0] for name in all_keys() if name.startswith(prefix)}
    leaves = [known_leaf for _, _, known_leaf in split_keys]
    nearest = suggestion(leaf.lower(), siblings) or suggestion(leaf.lower(), leaves)
    return f"unknown key '{key}'.{nearest or ' See docs/config.md for the keys.'}"


def full_key(key: str) -> list[str]:
    """Return the parts of a dotted key. A bare one such as `tex` gains its table."""
    key = key.strip()
    # A species' name may contain dots, brackets and digits, so it is not split.
    species = _SPECIES_IN_KEY.search(key)
    if species and _SPECIES_IN_KEY.sub(_ANY_NAME, key) in all_keys():
        return ["lte", "species", species[0].strip("\"'"), key.rpartition(".")[2]]

    parts = key.replace("[", ".").replace("]", "").split(".")
    schema_key = _without_indices(parts)
    if schema_key in all_keys() or schema_key in _TABLE_LISTS or schema_key.startswith("compute.options."):
        return parts

    ending = f".{schema_key}"
    tables = [name.removesuffix(ending) for name in all_keys() if name.endswith(ending) and _ANY_NAME not in name]
    if not tables:
        raise InputError(unknown_key(key))
    return [*_preferred_table(tables).split("."), *parts]


def parse_value(key: str, text: str) -> Any:
    """Return the value that a user typed for a key: TOML if it reads as such, and else the text."""
    text = text.strip()
    leaf = full_key(key)[-1]
    if "\n" in text:
        return text
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return {"true": True, "false": False}.get(text.lower(), text)
    is_name = leaf in _TEXT_KEYS or (leaf == "like" and not isinstance(value, bool))
    if is_name and not isinstance(value, str | list):
        return text
    return value


def _inner_tables(tables: list[dict[str, Any]], name: str) -> list[Any]:
    """Return what each table contains under `name`, with lists flattened. A missing table is added."""
    inner = []
    for table in tables:
        entry = table.setdefault(name, {})
        if isinstance(entry, list):
            inner.extend(entry)
        else:
            inner.append(entry)
    return inner


def set_key(raw: dict[str, Any], key: str, value: Any) -> None:
    """Set a key in an unvalidated config. `lines.KEY` sets it in every line, and `lines.0.KEY` in the first."""
    *path, leaf = full_key(key)
    targets = [raw]
    for position, part in enumerate(path):
        # Under [lte], digits are the catalogue tag of a species.
        is_index = part.isdigit() and path[0] != "lte"
        if is_index:
            if int(part) >= len(targets):
                raise InputError(f"'{key}': there are {len(targets)} [[{path[position - 1]}]], counted from 0.")
            targets = [targets[int(part)]]
        else:
            targets = _inner_tables(targets, part)
            if not all(isinstance(target, dict) for target in targets):
                raise InputError(f"'{key}': '{part}' is not a table in this config.")
    for target in targets:
        target[leaf] = value

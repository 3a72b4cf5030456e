"""Finding keys in the schema, and setting them by name."""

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
_ANY_NAME = "NAME"
_OF_A_SPECIES = re.compile(r"(?<=^lte\.species\.).+(?=\.[^.]+$)")


def _table_of(field: FieldInfo) -> type[Section] | None:
    for kind in (field.annotation, *typing.get_args(field.annotation)):
        if isinstance(kind, type) and issubclass(kind, Section):
            return kind
    return None


def _walk(section: type[Section], prefix: str) -> Iterator[tuple[str, FieldInfo]]:
    for name, field in section.model_fields.items():
        if table := _table_of(field):
            yield from _walk(
                table, f"{prefix}{name}." + f"{_ANY_NAME}." * (typing.get_origin(field.annotation) is dict)
            )
        else:
            yield prefix + name, field


@functools.cache
def all_keys() -> dict[str, FieldInfo]:
    """Every key by its dotted name."""
    return dict(_walk(Config, ""))


def unknown_key(key: str) -> str:
    """The message for a key that the schema lacks."""
    table, _, leaf = ".".join(
        part for part in _OF_A_SPECIES.sub(_ANY_NAME, key).split(".") if not part.isdigit()
    ).rpartition(".")
    if homes := [name.rpartition(".")[0] for name in all_keys() if name.rpartition(".")[2] == leaf]:
        home = next((name for name in _PREFERRED_TABLES if name in homes), homes[0])
        place = {"": "at the top, before any table", "lines": "under [[lines]]"}.get(home, f"under [{home}]")
        return f"unknown key '{key}'. '{leaf}' belongs {place}."
    prefix = f"{table}." if table else ""
    siblings = {name.removeprefix(prefix).split(".")[0] for name in all_keys() if name.startswith(prefix)}
    nearest = suggestion(leaf.lower(), siblings) or suggestion(leaf.lower(), (k.split(".")[-1] for k in all_keys()))
    return f"unknown key '{key}'.{nearest or ' See docs/config.md for the keys.'}"


def full_key(key: str) -> list[str]:
    """The parts of a dotted key; a bare one such as `tex` gains its table."""
    if (name := _OF_A_SPECIES.search(key := key.strip())) and _OF_A_SPECIES.sub(_ANY_NAME, key) in all_keys():
        return ["lte", "species", name[0].strip("\"'"), key.rpartition(".")[2]]
    parts = key.replace("[", ".").replace("]", "").split(".")
    plain = ".".join(part for part in parts if not part.isdigit())
    # A list of tables may be set whole.
    if plain in (*all_keys(), "molecule.lines", "molecule.nuclei") or plain.startswith("compute.options."):
        return parts
    tables = [
        name.removesuffix(f".{plain}") for name in all_keys() if name.endswith(f".{plain}") and _ANY_NAME not in name
    ]
    tables = [table for table in _PREFERRED_TABLES if table in tables] or tables
    if not tables:
        raise InputError(unknown_key(key))
    return [*tables[0].split("."), *parts]


def parse_value(key: str, text: str) -> Any:
    """A value as typed: TOML if it reads as such, else text. Keys that hold names keep it as text."""
    text = text.strip()
    leaf = full_key(key)[-1]
    try:
        value = tomllib.loads(f"value = {text}")["value"] if "\n" not in text else text
    except tomllib.TOMLDecodeError:
        return {"true": True, "false": False}.get(text.lower(), text)
    named = leaf in ("species", "transition", "group", "file", "directory", "unit")
    named = named or (leaf == "like" and not isinstance(value, bool))
    return text if named and not isinstance(value, str | list) else value


def set_key(raw: dict[str, Any], key: str, value: Any) -> None:
    """Set a key in an unvalidated config. `lines.KEY` sets it in every line, and `lines.0.KEY` in the first."""
    *tables, leaf = full_key(key)
    targets: list[Any] = [raw]
    for position, part in enumerate(tables):
        if part.isdigit() and tables[0] != "lte":
            if int(part) >= len(targets):
                raise InputError(f"'{key}': there are {len(targets)} [[{tables[position - 1]}]], counted from 0.")
            targets = [targets[int(part)]]
            continue
        found = [target.setdefault(part, {}) for target in targets]
        targets = [item for entry in found for item in (entry if isinstance(entry, list) else [entry])]
        if not all(isinstance(target, dict) for target in targets):
            raise InputError(f"'{key}': '{part}' is not a table in this config.")
    for target in targets:
        target[leaf] = value

"""Turn a validated config back into plain tables, and those into TOML."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from .schema import Config

# A list of numbers as tomli_w writes it, with one on each line.
_LIST_OF_NUMBERS = re.compile(r"\[\n((?: +[-+.\de]+,\n)+) *\]")


def to_plain(value: Any) -> Any:
    """Return a config, or part of one, as the tables, lists and text of TOML and JSON, without empty values."""
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, dict):
        plain = {key: to_plain(item) for key, item in value.items() if item is not None}
        return {key: item for key, item in plain.items() if item != {}}
    if isinstance(value, tuple | list):
        return [to_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def changed_keys(section: BaseModel) -> dict[str, Any]:
    """Return the keys that differ from their defaults, as plain tables.

    Unlike `to_plain`, this stays the same when a later release adds keys.
    """
    changed: dict[str, Any] = {}
    for key, value in section:
        default = type(section).model_fields[key].get_default(call_default_factory=True)
        if value == default:
            continue
        if isinstance(value, BaseModel):
            changed[key] = changed_keys(value)
        elif isinstance(value, tuple) and value and isinstance(value[0], BaseModel):
            changed[key] = [changed_keys(table) for table in value]
        else:
            changed[key] = to_plain(value)
    return changed


def stated_keys(config: Config) -> dict[str, Any]:
    """Return the fewest keys from which any later release reads the same config.

    These are the changed keys, and those whose default is not fixed.
    """
    stated: dict[str, Any] = {"version": config.version} | changed_keys(config)
    if config.version == 1 and config.fit.components == 1:
        # Release 0.1 left out what was its default.
        del stated["fit"]["components"]
        stated = {key: value for key, value in stated.items() if value != {}}
    if config.source.redshift and "background" in config.physics.model_fields_set:
        stated.setdefault("physics", {})["background"] = to_plain(config.physics.background)
    return stated


def to_toml(tables: Mapping[str, Any]) -> str:
    """Return plain tables as TOML text, with each list of numbers on one line."""
    import tomli_w

    def on_one_line(numbers: re.Match[str]) -> str:
        items = " ".join(numbers[1].split()).rstrip(",")
        return f"[{items}]"

    return _LIST_OF_NUMBERS.sub(on_one_line, tomli_w.dumps(tables))

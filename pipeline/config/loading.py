"""Read a config from TOML or from tables, and validate it."""

import copy
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from ..errors import InputError
from ..text import read_text
from .keys import set_key, unknown_key
from .schema import Config

Table = TypeVar("Table", bound=BaseModel)
LARGEST_CONFIG_MB = 1
_DATA_SUFFIXES = (".fits", ".fit", ".gz", ".lmv")
# Literal strings and comments are matched too, so that a quote inside them starts no string.
_STRING_OR_COMMENT = re.compile(r"""'[^'\n]*'|#.*|"(?:\\\\|\\"(?=.*")|[^"\n])*\"""")
# A backslash, with the rest of its escape if that is one which a config can need.
_BACKSLASH = re.compile(r'\\(?:\\|"(?!$)|u[0-9A-Fa-f]{4})?')


def _keep_backslashes(text: str) -> str:
    """Return TOML text with its lone backslashes escaped.

    No value contains a tab or a newline, but "data\\new.fits" is a Windows path.
    """

    def escape_if_lone(backslash: re.Match[str]) -> str:
        return "\\\\" if backslash[0] == "\\" else backslash[0]

    def escape_string(string: re.Match[str]) -> str:
        if not string[0].startswith('"'):
            return string[0]
        return _BACKSLASH.sub(escape_if_lone, string[0])

    return _STRING_OR_COMMENT.sub(escape_string, text)


def read_toml(path: Path) -> dict[str, Any]:
    """Return the tables of a config file, unvalidated."""
    if path.suffix.lower() in _DATA_SUFFIXES:
        raise InputError(f"{path}: this is a data file, not a TOML config. To map it directly, use `coldens map`.")
    text = read_text(path, LARGEST_CONFIG_MB)
    try:
        return tomllib.loads(_keep_backslashes(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Text needs straight quotes, and decimals a point."
        ) from None


def _describe_problem(problem: Mapping[str, Any]) -> str:
    """Return the message for one of pydantic's errors."""
    # The location also names the member of a union that was tried, such as "str" or "tuple[str, ...]".
    parts = [str(part) for part in problem["loc"]]
    key = ".".join(part for part in parts if part and part != "str" and "[" not in part)
    if problem["type"] == "extra_forbidden":
        return unknown_key(key)
    if problem["type"] == "missing":
        return f"'{key}' is missing. Add it."
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] != "value_error":
        message += f", not {problem['input']!r:.60}"
    return f"{key}: {message}." if key else f"{message}."


def validate(raw: dict[str, Any], base: Path, origin: str) -> Config:
    """Return the config that unvalidated tables give. A single [lines] table counts as a list of one."""
    if isinstance(raw.get("lines"), dict):
        raw = {**raw, "lines": [raw["lines"]]}
    return validate_section(Config, raw, base, origin)


def validate_section(kind: type[Table], raw: dict[str, Any], base: Path, origin: str) -> Table:
    """Return a validated table. Relative paths start at `base`; `origin` names the table in messages."""
    try:
        return kind.model_validate(raw, context={"base": base})
    except ValidationError as error:
        # A misspelt key also leaves one missing, and explains it.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(f"{origin}: {_describe_problem(first)}") from None


def with_texts(value: Any, change: Callable[[str], str]) -> Any:
    """Return a copy of plain tables, with `change` applied to each text value."""
    if isinstance(value, dict):
        return {key: with_texts(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [with_texts(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


def with_paths(tables: Any, moved: Mapping[str, str]) -> Any:
    """Return a copy of plain tables, with each path that is a key of `moved` replaced by its value."""
    return with_texts(tables, lambda text: moved.get(text, text))


def load_config(
    source: str | os.PathLike[str] | Mapping[str, Any],
    settings: Mapping[str, Any],
    moved: Mapping[str, str] | None = None,
) -> Config:
    """Return the validated config from a TOML file or from tables.

    `settings` gives values by dotted key, which override the source's. `moved` maps paths in a file to new ones.
    """
    if isinstance(source, Mapping):
        raw = copy.deepcopy(dict(source))
        base = Path.cwd()
        origin = "settings"
    else:
        path = Path(os.path.expanduser(source))
        raw = with_paths(read_toml(path), moved or {})
        base = path.absolute().parent
        origin = str(source)
    for key, value in settings.items():
        set_key(raw, key, value)
    output = raw.setdefault("output", {})
    if isinstance(output, dict):
        output.setdefault("directory", "out")
    return validate(raw, base, origin)

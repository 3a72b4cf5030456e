"""Convert configs from and to TOML, and list the files that they name."""

import copy
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from ..errors import InputError
from ..text import read_text
from .keys import set_key, unknown_key
from .schema import Config
from .temperature_maps import temperature_files

Table = TypeVar("Table", bound=BaseModel)
LARGEST_CONFIG_MB = 1
_DATA_SUFFIXES = (".fits", ".fit", ".gz", ".lmv")
# A list of numbers as tomli_w writes it, with one on each line.
_LIST_OF_NUMBERS = re.compile(r"\[\n((?: +[-+.\de]+,\n)+) *\]")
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


def _paths_in(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, BaseModel | dict):
        for item in dict(value).values():
            yield from _paths_in(item)
    elif isinstance(value, tuple):
        for item in value:
            yield from _paths_in(item)


def stated_paths(config: Config) -> list[Path]:
    """Return every input path that the config names, once each."""
    inputs = {key: value for key, value in config if key not in ("output", "compute")}
    return list(dict.fromkeys(_paths_in(inputs)))


def input_paths(config: Config) -> list[Path]:
    """Return every file that a run reads, once each.

    An earlier result that gives a temperature is replaced by the maps that are read from it.
    """
    temperatures = {"tex": config.physics.tex, "trot": config.physics.trot, "tkin": config.source.tkin}
    temperature_maps: list[Path] = []
    for key, value in temperatures.items():
        if isinstance(value, Path):
            temperature_maps.extend(file for file in temperature_files(key, value) if file)

    stated = [path for path in stated_paths(config) if path in temperature_maps or path not in temperatures.values()]
    paths = list(dict.fromkeys([*stated, *temperature_maps]))
    if config.catalogue and config.catalogue.is_dir() and config.catalogue in paths:
        # Of a folder of line lists, a run names the files that it picks.
        paths.remove(config.catalogue)
    return paths


def to_toml(tables: Mapping[str, Any]) -> str:
    """Return plain tables as TOML text, with each list of numbers on one line."""
    import tomli_w

    def on_one_line(numbers: re.Match[str]) -> str:
        items = " ".join(numbers[1].split()).rstrip(",")
        return f"[{items}]"

    return _LIST_OF_NUMBERS.sub(on_one_line, tomli_w.dumps(tables))

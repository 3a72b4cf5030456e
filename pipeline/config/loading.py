"""Reading and writing configs."""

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
from .temperature_maps import temperature_files

Table = TypeVar("Table", bound=BaseModel)
LARGEST_CONFIG_MB = 1
_NUMBERS = re.compile(r"\[\n((?: +[-+.\de]+,\n)+) *\]")
_STRING = re.compile(r"""'[^'\n]*'|#.*|"(?:\\\\|\\"(?=.*")|[^"\n])*\"""")
_BACKSLASH = re.compile(r'\\(?:\\|"(?!$)|u[0-9A-Fa-f]{4})?')


def _keep_backslashes(text: str) -> str:
    """Make lone backslashes literal: no value holds a tab or newline, but "data\\new.fits" is a Windows path."""

    def mend(string: re.Match[str]) -> str:
        if not string[0].startswith('"'):
            return string[0]
        return _BACKSLASH.sub(lambda escape: escape[0] if len(escape[0]) > 1 else "\\\\", string[0])

    return _STRING.sub(mend, text)


def read_toml(path: Path) -> dict[str, Any]:
    """A config file, unvalidated."""
    if path.suffix.lower() in (".fits", ".fit", ".gz", ".lmv"):
        raise InputError(f"{path}: this is a data file, not a TOML config. To map it directly, use `coldens map`.")
    text = read_text(path, LARGEST_CONFIG_MB)
    try:
        return tomllib.loads(_keep_backslashes(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Text needs straight quotes, and decimals a point."
        ) from None


def _describe(problem: Any) -> str:
    key = ".".join(str(part) for part in problem["loc"] if re.fullmatch(r"[^\[]+", str(part)) and part != "str")
    if problem["type"] == "extra_forbidden":
        return unknown_key(key)
    if problem["type"] == "missing":
        return f"'{key}' is missing. Add it."
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] != "value_error":
        message += f", not {problem['input']!r:.60}"
    return f"{key}: {message}." if key else f"{message}."


def validate(raw: dict[str, Any], base: Path, origin: str) -> Config:
    """A config from its tables. Relative paths start at `base`; `origin` names it in messages."""
    if isinstance(raw.get("lines"), dict):
        raw = {**raw, "lines": [raw["lines"]]}
    return validate_section(Config, raw, base, origin)


def validate_section(kind: type[Table], raw: dict[str, Any], base: Path, origin: str) -> Table:
    try:
        return kind.model_validate(raw, context={"base": base})
    except ValidationError as error:
        # A misspelt key also leaves one missing, and explains it.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(f"{origin}: {_describe(first)}") from None


def with_texts(value: Any, change: Callable[[str], str]) -> Any:
    """A copy of plain tables with each text changed."""
    if isinstance(value, dict):
        return {key: with_texts(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [with_texts(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


def with_paths(tables: Any, moved: Mapping[str, str]) -> Any:
    return with_texts(tables, lambda text: moved.get(text, text))


def load_config(
    source: str | os.PathLike[str] | Mapping[str, Any],
    settings: Mapping[str, Any],
    moved: Mapping[str, str] | None = None,
) -> Config:
    """A config from a file or from tables, with `moved` paths replaced and `settings` (dotted key: value) applied."""
    if isinstance(source, Mapping):
        raw, base, origin = copy.deepcopy(dict(source)), Path.cwd(), "settings"
    else:
        path = Path(os.path.expanduser(source))
        raw, base, origin = with_paths(read_toml(path), moved or {}), path.absolute().parent, str(source)
    for key, value in settings.items():
        set_key(raw, key, value)
    if isinstance(output := raw.setdefault("output", {}), dict):
        output.setdefault("directory", "out")
    return validate(raw, base, origin)


def to_plain(value: Any) -> Any:
    """A config, or part of one, as the tables, lists and text that TOML and JSON hold."""
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, dict):
        plain = {key: to_plain(item) for key, item in value.items() if item is not None}
        return {key: item for key, item in plain.items() if item != {}}
    if isinstance(value, tuple | list):
        return [to_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def changed_keys(section: BaseModel) -> dict[str, Any]:
    """`to_plain` without the defaults, which stays the same when a later release adds keys."""
    changed = {}
    for key, value in section:
        if value != type(section).model_fields[key].get_default(call_default_factory=True):
            is_tables = isinstance(value, tuple) and value and isinstance(value[0], BaseModel)
            changed[key] = (
                changed_keys(value)
                if isinstance(value, BaseModel)
                else list(map(changed_keys, value))
                if is_tables
                else to_plain(value)
            )
    return changed


def stated_keys(config: Config) -> dict[str, Any]:
    """`changed_keys`, and those whose default is not fixed, so that any later release reads the same config."""
    stated: dict[str, Any] = {"version": config.version} | changed_keys(config)
    if config.version == 1 and config.fit.components == 1:
        # Release 0.1 left out what was its default.
        del stated["fit"]["components"]
        stated = {key: value for key, value in stated.items() if value != {}}
    if config.source.redshift and "background" in config.physics.model_fields_set:
        stated.setdefault("physics", {})["background"] = to_plain(config.physics.background)
    return stated


def stated_paths(config: Config) -> list[Path]:
    """Every input that the config names."""

    def paths(value: Any) -> list[Path]:
        parts = (
            dict(value).values() if isinstance(value, BaseModel | dict) else value if isinstance(value, tuple) else ()
        )
        return [value] if isinstance(value, Path) else [path for part in parts for path in paths(part)]

    return list(dict.fromkeys(paths(tuple(value for key, value in config if key not in ("output", "compute")))))


def input_paths(config: Config) -> list[Path]:
    """Every file that a run reads."""
    given = {key: path for key in ("tex", "trot") if isinstance(path := getattr(config.physics, key), Path)}
    given |= {"tkin": config.source.tkin} if isinstance(config.source.tkin, Path) else {}
    implied = [file for key, path in given.items() for file in temperature_files(key, path) if file]
    stated = [path for path in stated_paths(config) if path in implied or path not in given.values()]
    # Of a folder of lists, a run names the files that it picks.
    return [path for path in dict.fromkeys([*stated, *implied]) if not (path == config.catalogue and path.is_dir())]


def to_toml(tables: Mapping[str, Any]) -> str:
    """With each list of numbers on one line."""
    import tomli_w

    return _NUMBERS.sub(lambda found: f"[{' '.join(found[1].split()).rstrip(',')}]", tomli_w.dumps(tables))

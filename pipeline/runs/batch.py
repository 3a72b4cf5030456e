"""Plan, store and run a batch: many sources from one template.

Each source has its own config and directory, so any process can run any of them.
"""

import contextlib
import copy
import glob
import hashlib
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..atomic import write_text
from ..config.keys import set_key
from ..config.loading import read_toml, validate, with_texts
from ..config.schema import Config
from ..config.source_tables import MOST_SOURCES, Row, source_name
from ..config.versions import CONFIG_VERSION
from ..config.writing import stated_keys
from ..errors import Busy, InputError, explain
from ..notes import log
from ..results.directory import is_at_work, is_complete
from ..results.ownership import holds, set_aside
from ..results.provenance import to_json
from .matching import lacking, matching_result
from .single import run_config

BATCH_VERSION = 1

# What a batch's directory contains beside the sources' folders.
MANIFEST = "batch.json"
STATUS_TABLE = "status.csv"
JOB_SCRIPT = "job.sh"
JOB_LOGS = "job-logs"
_FAILURES = ".failures"
_RESERVED_NAMES = (MANIFEST, STATUS_TABLE, JOB_SCRIPT, JOB_LOGS)
# Text by which a file that a batch wrote is told from a user's file of the same name.
_SIGNATURES = {
    STATUS_TABLE: b"name,status,pixels,mapped",
    JOB_SCRIPT: b"coldens.pipeline batch",
    MANIFEST: b'"format_version"',
}

_UNSAFE_IN_FOLDER_NAME = re.compile(r"[/\\%\x00-\x1f]|^\.")
# File systems allow 255 bytes.
_LONGEST_FOLDER_BYTES = 200
# More than a config accepts, so that validation reports a column such as file9999 before it fills the memory.
_MOST_LINE_TABLES = 100
_MOST_LISTED_FILES = 4


class Source(NamedTuple):
    """One source of a batch, as the manifest stores it."""

    name: str
    folder: str  # in the batch's directory
    config: dict[str, Any] | None  # its `stated_keys`; None if it has a problem
    problem: str | None  # why it cannot run


def folder_name(name: str) -> str:
    """Return the name of a source's folder: its own, with %-escapes only for what a folder's name cannot contain."""
    escaped = _UNSAFE_IN_FOLDER_NAME.sub(lambda unsafe: f"%{ord(unsafe[0]):02X}", name)
    if len(escaped.encode()) > _LONGEST_FOLDER_BYTES or escaped.lower() in _RESERVED_NAMES:
        digest = hashlib.sha256(name.encode()).hexdigest()
        return f"{escaped[:40]}-{digest[:8]}"
    return escaped


def rows_from_glob(pattern: str) -> list[Row]:
    """Return a source for each file that matches. It is named after the file; if names repeat, after its folder too."""
    matches = glob.glob(os.path.expanduser(pattern), recursive=True)
    paths = sorted(Path(os.path.abspath(match)) for match in matches)
    if not 0 < len(paths) <= MOST_SOURCES:
        raise InputError(f"--glob: '{pattern}' matches {len(paths)} files; a batch takes 1 to {MOST_SOURCES}.")
    names = [source_name(path) for path in paths]
    if len(set(names)) < len(names):
        common_folder = os.path.commonpath(paths)
        names = ["_".join((*path.relative_to(common_folder).parts[:-1], source_name(path))) for path in paths]
    return [Row(name, {"lines.0.file": path}) for name, path in zip(names, paths, strict=True)]


def _count_files(row: Row) -> int:
    """Return the number of [[lines]] tables that a row's files need."""
    file_keys = (re.fullmatch(r"lines\.(\d+)\.file", key) for key in row.settings)
    return max((int(key[1]) + 1 for key in file_keys if key), default=1)


def _plan_source(template: dict[str, Any], settings: Mapping[str, Any], base: Path, row: Row) -> Source:
    """Return a row's source. Its own settings override the batch's `settings`, and those the template."""
    folder = folder_name(row.name)
    if row.problem:
        return Source(row.name, folder, None, row.problem)

    def with_name(text: str) -> str:
        return text.replace("{name}", row.name)

    raw = with_texts(template, with_name)
    batch_settings = with_texts(dict(settings), with_name)
    while len(raw["lines"]) < min(_count_files(row), _MOST_LINE_TABLES):
        raw["lines"].append({})
    try:
        for key, value in (*batch_settings.items(), *row.settings.items()):
            set_key(raw, key, value)
        return Source(row.name, folder, stated_keys(validate(raw, base, row.name)), None)
    except InputError as error:
        return Source(row.name, folder, None, str(error))


def version_begun(directory: Path) -> int:
    """Return the config version of the batch in a directory, so that an upgrade does not change defaults half-way."""
    try:
        sources = load_batch(directory)
    except InputError:
        return CONFIG_VERSION
    return min((source.config["version"] for source in sources if source.config), default=CONFIG_VERSION)


def _read_template(path: Path, version: int) -> dict[str, Any]:
    """Return a template's tables, with a version and a list of at least one [[lines]] table."""
    template = read_toml(path)
    template.setdefault("version", version)
    if template["version"] == version and version < CONFIG_VERSION:
        log.info("This batch was begun with the defaults of config version %d, and keeps them.", version)
    lines = template.get("lines") or {}
    if isinstance(lines, dict):
        lines = [lines]
    if not isinstance(lines, list):
        raise InputError(f"{path}: lines must be [[lines]] tables.")
    return template | {"lines": lines}


def _refuse_shared_folders(sources: list[Source]) -> None:
    folders = set()
    for source in sources:
        # Some file systems ignore case.
        folder = source.folder.casefold()
        if folder in folders:
            raise InputError(
                f"two sources are named '{source.name}', and would share a directory. Give each its own name."
            )
        folders.add(folder)


def plan_batch(template: Path, rows: list[Row], settings: Mapping[str, Any], version: int) -> list[Source]:
    """Return the source of each row, with its validated config. `version` applies where the template states none."""
    tables = _read_template(template, version)
    base = template.absolute().parent
    sources = [_plan_source(tables, settings, base, row) for row in rows]
    _refuse_shared_folders(sources)
    if all(source.problem for source in sources):
        raise InputError(f"no source can run. {sources[0].problem}")
    return sources


def _is_foreign(path: Path) -> bool:
    """Return whether a user's file has the name of the manifest, the status table or the job script."""
    return path.exists() and not holds(path, _SIGNATURES[path.name])


def set_aside_if_foreign(path: Path) -> None:
    """Rename a user's file that is where a batch is about to write one of its own."""
    if _is_foreign(path):
        set_aside(path)


def protect_foreign_files(directory: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """Raise InputError if a batch would replace a user's file. With `overwrite`, set it aside unless it is an input."""
    for name in _SIGNATURES:
        path = directory / name
        if path.exists() and any(path.samefile(given) for given in inputs):
            raise InputError(f"{path}: the batch would write over this input. Rename it, or choose another -o.")
        if _is_foreign(path):
            if not overwrite:
                raise InputError(f"{path}: a batch may write over this file. Choose another -o, or pass --overwrite.")
            set_aside(path)


def save_batch(directory: Path, sources: list[Source]) -> None:
    """Write the manifest, from which any process can run the batch's sources."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{directory}: cannot be an output directory: {error.strerror}. Choose another with -o."
        ) from None
    manifest = {"format_version": BATCH_VERSION, "sources": [source._asdict() for source in sources]}
    write_text(directory / MANIFEST, to_json(manifest))


def _source_from_json(fields: dict[str, Any]) -> Source:
    source = Source(**fields)
    if not source.config:
        return source
    # Release 0.1 did not write the version of its configs.
    return source._replace(config={"version": 1} | source.config)


def load_batch(directory: Path) -> list[Source]:
    """Return the sources in a directory's manifest."""
    try:
        manifest = json.loads((directory / MANIFEST).read_bytes())
        if manifest["format_version"] == BATCH_VERSION:
            return [_source_from_json(fields) for fields in manifest["sources"]]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{directory}: holds no batch. Give a template with --table or --glob.") from None
    raise InputError(f"{directory}: a newer coldens wrote this batch. Upgrade coldens.")


def config_of(directory: Path, source: Source) -> Config:
    """Return a source's config, with its output in its folder of the batch's directory."""
    raw = copy.deepcopy(source.config or {})
    raw.setdefault("output", {})["directory"] = directory / source.folder
    return validate(raw, Path.cwd(), source.name)


def failure_file(directory: Path, source: Source) -> Path:
    """Return the file that contains the message of a source's last run, if that failed."""
    return directory / _FAILURES / source.folder


def list_missing(files: Sequence[str]) -> str:
    """Return the first few of the files that a result lacks, as text for a message."""
    return ", ".join(files[:_MOST_LISTED_FILES])


def _map_if_needed(directory: Path, source: Source, overwrite: bool) -> str:
    if source.problem:
        raise InputError(source.problem)
    config = config_of(directory, source)
    output = directory / source.folder
    if not overwrite:
        provenance = matching_result(config)
        if provenance:
            missing = lacking(config, provenance)
            if not missing:
                return "skipped"
            log.info("%s lacks %s, and is mapped again.", source.name, list_missing(missing))
            overwrite = True
        elif is_complete(output):
            return "running" if is_at_work(output) else "stale"
    run_config(config, overwrite)
    return "done"


def run_source(directory: Path, source: Source, overwrite: bool) -> str:
    """Map a source unless it is done, and return "done", "skipped", "stale", "running" or "failed".

    A failure is stored for the status table, and does not stop the batch.
    """
    failure = failure_file(directory, source)
    try:
        failure.unlink(missing_ok=True)
        return _map_if_needed(directory, source, overwrite)
    except Busy:
        return "running"
    except Exception as error:
        log.warning("%s failed: %s", source.name, explain(error))
        with contextlib.suppress(OSError):
            failure.parent.mkdir(exist_ok=True)
            write_text(failure, explain(error))
        return "failed"

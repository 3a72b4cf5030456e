"""Many sources from one template. Each has its own config and directory, so any process can run any of them."""

import contextlib
import copy
import glob
import hashlib
import json
import logging
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..atomic import replacing, write_text
from ..config.keys import set_key
from ..config.loading import read_toml, stated_keys, validate, with_texts
from ..config.schema import Config
from ..config.source_tables import MOST_SOURCES, Row, source_name
from ..config.versions import CONFIG_VERSION
from ..errors import Busy, InputError, explain
from ..results.directory import is_at_work, is_complete
from ..results.ownership import holds, set_aside
from ..results.provenance import Provenance, to_json
from .single import lacking, matching_record, run_config

log = logging.getLogger("coldens")
BATCH_VERSION = 1
MANIFEST = "batch.json"
_STATUS = "status.csv"
_FAILURES = ".failures"
_RESERVED = (MANIFEST, _STATUS, "job.sh", "job-logs")
COLUMNS = (
    "name",
    "status",
    "pixels",
    "mapped",
    "median_ntot",
    "mean_ntot",
    "mean_ntot_error",
    "median_tex",
    "directory",
    "message",
)


class Source(NamedTuple):
    name: str
    folder: str
    config: dict[str, Any] | None
    problem: str | None


def folder_name(name: str) -> str:
    """The name itself, with %-escapes only for what a folder's name cannot hold."""
    escaped = re.sub(r"[/\\%\x00-\x1f]|^\.", lambda found: f"%{ord(found[0]):02X}", name)
    if len(escaped.encode()) > 200 or escaped.lower() in _RESERVED:
        return f"{escaped[:40]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return escaped


def rows_from_glob(pattern: str) -> list[Row]:
    """Each file is a source, named after it; if names repeat, after its folder too."""
    paths = sorted(Path(os.path.abspath(path)) for path in glob.glob(os.path.expanduser(pattern), recursive=True))
    if not 0 < len(paths) <= MOST_SOURCES:
        raise InputError(f"--glob: '{pattern}' matches {len(paths)} files; a batch takes 1 to {MOST_SOURCES}.")
    names = [source_name(path) for path in paths]
    if len(set(names)) < len(names):
        top = os.path.commonpath(paths)
        names = ["_".join((*path.relative_to(top).parts[:-1], source_name(path))) for path in paths]
    return [Row(name, {"lines.0.file": path}) for name, path in zip(names, paths, strict=True)]


def _source(template: dict[str, Any], settings: Mapping[str, Any], base: Path, row: Row) -> Source:
    raw, shared = with_texts([template, dict(settings)], lambda text: text.replace("{name}", row.name))
    folder = folder_name(row.name)
    try:
        if row.problem:
            raise InputError(row.problem)
        wanted = max(
            (int(key.split(".")[1]) + 1 for key in row.settings if re.fullmatch(r"lines\.\d+\.file", key)), default=1
        )
        raw["lines"] += [{} for _ in range(min(wanted, 100) - len(raw["lines"]))]
        for key, value in (*shared.items(), *row.settings.items()):
            set_key(raw, key, value)
        return Source(row.name, folder, stated_keys(validate(raw, base, row.name)), None)
    except InputError as error:
        return Source(row.name, folder, None, str(error))


def version_begun(directory: Path) -> int:
    """The config version of the batch in a directory, so that an upgrade does not change defaults half-way."""
    with contextlib.suppress(InputError):
        return min((s.config["version"] for s in load_batch(directory) if s.config), default=CONFIG_VERSION)
    return CONFIG_VERSION


def plan_batch(template: Path, rows: list[Row], settings: Mapping[str, Any], version: int) -> list[Source]:
    """`version` stands in where the template states none."""
    raw = read_toml(template)
    if raw.setdefault("version", version) == version < CONFIG_VERSION:
        log.info("This batch was begun with the defaults of config version %d, and keeps them.", version)
    raw["lines"] = [raw["lines"]] if isinstance(raw.get("lines"), dict) else raw.get("lines") or [{}]
    if not isinstance(raw["lines"], list):
        raise InputError(f"{template}: lines must be [[lines]] tables.")
    sources, seen = [_source(raw, settings, template.absolute().parent, row) for row in rows], set()
    for source in sources:
        if source.folder.casefold() in seen:
            raise InputError(
                f"two sources are named '{source.name}', and would share a directory. Give each its own name."
            )
        seen.add(source.folder.casefold())
    if all(source.problem for source in sources):
        raise InputError(f"no source can run. {sources[0].problem}")
    return sources


def protect_foreign_files(directory: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """A batch replaces its own files freely, but not a user's of the same name."""
    signs = {_STATUS: ",".join(COLUMNS[:4]), "job.sh": "coldens.pipeline batch", MANIFEST: '"format_version"'}
    for name, sign in signs.items():
        if (path := directory / name).exists() and any(path.samefile(given) for given in inputs):
            raise InputError(f"{path}: the batch would write over this input. Rename it, or choose another -o.")
        if path.exists() and not holds(path, sign.encode()):
            if not overwrite:
                raise InputError(f"{path}: a batch may write over this file. Choose another -o, or pass --overwrite.")
            set_aside(path)


def save_batch(directory: Path, sources: list[Source]) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{directory}: cannot be an output directory: {error.strerror}. Choose another with -o."
        ) from None
    write_text(
        directory / MANIFEST,
        to_json({"format_version": BATCH_VERSION, "sources": [source._asdict() for source in sources]}),
    )


def load_batch(directory: Path) -> list[Source]:
    try:
        manifest = json.loads((directory / MANIFEST).read_bytes())
        if manifest["format_version"] == BATCH_VERSION:
            sources = [Source(**source) for source in manifest["sources"]]
            # Release 0.1 did not write its version.
            return [source._replace(config=source.config and {"version": 1} | source.config) for source in sources]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{directory}: holds no batch. Give a template with --table or --glob.") from None
    raise InputError(f"{directory}: a newer coldens wrote this batch. Upgrade coldens.")


def config_of(directory: Path, source: Source) -> Config:
    raw = copy.deepcopy(source.config or {})
    raw.setdefault("output", {})["directory"] = directory / source.folder
    return validate(raw, Path.cwd(), source.name)


def run_source(directory: Path, source: Source, overwrite: bool) -> str:
    """Returns its status, or "skipped". A failure is kept for the table, and stops nothing else."""
    failure = directory / _FAILURES / source.folder
    try:
        failure.unlink(missing_ok=True)
        if source.problem:
            raise InputError(source.problem)
        config = config_of(directory, source)
        record = None if overwrite else matching_record(config)
        if record and not (missing := lacking(config, record)):
            return "skipped"
        if record:
            log.info("%s lacks %s, and is mapped again.", source.name, ", ".join(missing[:4]))
        elif not overwrite and is_complete(directory / source.folder):
            return "running" if is_at_work(directory / source.folder) else "stale"
        run_config(config, overwrite or bool(record))
    except Busy:
        return "running"
    except Exception as error:
        log.warning("%s failed: %s", source.name, explain(error))
        with contextlib.suppress(OSError):
            failure.parent.mkdir(exist_ok=True)
            write_text(failure, explain(error))
        return "failed"
    return "done"


def _state(directory: Path, source: Source) -> tuple[str, str | None, Provenance | None]:
    """A source's status, its message, and its record if it is done."""
    own, failure = directory / source.folder, directory / _FAILURES / source.folder
    if is_at_work(own):
        return "running", None, None
    if source.problem or failure.exists():
        return "failed", source.problem or failure.read_text("utf-8"), None
    if record := matching_record(config := config_of(directory, source)):
        if missing := lacking(config, record):
            return "incomplete", f"it lacks {', '.join(missing[:4])}; the batch maps it again.", None
        return "done", " ".join(record.warnings), record
    if is_complete(own):
        return "stale", "its result is from another config or other inputs; --overwrite replaces it.", None
    return (
        ("stopped", "its run was cut short; the batch carries it on.", None)
        if own.exists()
        else ("pending", None, None)
    )


def status_of(directory: Path, source: Source) -> dict[str, Any]:
    status, message, record = _state(directory, source)
    summary = record.summary if record else {}
    figures = summary | summary.get("totals", {}) | {f"median_{k}": v for k, v in summary.get("median", {}).items()}
    known = {"name": source.name, "status": status, "directory": source.folder, "message": message}
    return {key: (figures | known).get(key) for key in COLUMNS}


def write_status(directory: Path, rows: list[dict[str, Any]]) -> None:
    """As CSV. Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    import csv

    if (directory / _STATUS).exists() and not holds(directory / _STATUS, ",".join(COLUMNS[:4]).encode()):
        set_aside(directory / _STATUS)
    with (
        replacing(directory / _STATUS) as draft,
        draft.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        cells = [
            [
                f"'{v}" if isinstance(v, str) and v.startswith(("=", "+", "-", "@", "\t", "\r")) else v
                for v in row.values()
            ]
            for row in rows
        ]
        csv.writer(file).writerows([COLUMNS, *cells])

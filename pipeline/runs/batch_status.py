"""Find how far each source of a batch has got, and write the table status.csv."""

import csv
from pathlib import Path
from typing import Any, NamedTuple

from ..atomic import replacing
from ..results.directory import is_at_work, is_complete
from ..results.provenance import Provenance
from .batch import STATUS_TABLE, Source, config_of, failure_file, list_missing, set_aside_if_foreign
from .matching import lacking, matching_result

# A spreadsheet takes text that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class StatusRow(NamedTuple):
    """A source's row of the status table. Its figures are None unless it is done."""

    name: str
    status: str
    pixels: int | None
    mapped: int | None  # the pixels with N
    median_ntot: float | None  # cm^-2
    mean_ntot: float | None  # cm^-2
    mean_ntot_error: float | None  # cm^-2
    median_tex: float | None  # K
    directory: str
    message: str | None


class _State(NamedTuple):
    status: str
    message: str | None = None
    provenance: Provenance | None = None  # only if it is done


def _state_of(directory: Path, source: Source) -> _State:
    output = directory / source.folder
    failure = failure_file(directory, source)
    if is_at_work(output):
        return _State("running")
    if source.problem:
        return _State("failed", source.problem)
    if failure.exists():
        return _State("failed", failure.read_text("utf-8"))

    config = config_of(directory, source)
    provenance = matching_result(config)
    if provenance:
        missing = lacking(config, provenance)
        if missing:
            return _State("incomplete", f"it lacks {list_missing(missing)}; the batch maps it again.")
        return _State("done", " ".join(provenance.warnings), provenance)
    if is_complete(output):
        return _State("stale", "its result is from another config or other inputs; --overwrite replaces it.")
    if output.exists():
        return _State("stopped", "its run was cut short; the batch carries it on.")
    return _State("pending")


def status_of(directory: Path, source: Source) -> StatusRow:
    """Return a source's row of the status table."""
    state = _state_of(directory, source)
    summary = state.provenance.summary if state.provenance else {}
    medians = summary.get("median", {})
    totals = summary.get("totals", {})
    return StatusRow(
        name=source.name,
        status=state.status,
        pixels=summary.get("pixels"),
        mapped=summary.get("mapped"),
        median_ntot=medians.get("ntot"),
        mean_ntot=totals.get("mean_ntot"),
        mean_ntot_error=totals.get("mean_ntot_error"),
        median_tex=medians.get("tex"),
        directory=source.folder,
        message=state.message,
    )


def _as_literal(cell: Any) -> Any:
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def write_status(directory: Path, rows: list[StatusRow]) -> None:
    """Write the rows as CSV. Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    path = directory / STATUS_TABLE
    set_aside_if_foreign(path)
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(StatusRow._fields)
        for row in rows:
            writer.writerow(map(_as_literal, row))

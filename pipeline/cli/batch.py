"""`coldens batch`: map many sources from one template."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from ..notes import log
from .shared import Json, Overwrite, Settings, parse_settings, print_json, print_table

if TYPE_CHECKING:
    from ..runs.batch import Source
    from ..runs.batch_status import StatusRow

# If any source has one of these, the command exits with status 1.
_UNSUCCESSFUL = ("failed", "stale", "stopped", "incomplete")
_STATUS_HEADING = ("source", "status", "pixels with N", "median N", "mean N", "median T_ex", "message")


def _check_source_options(
    template: Path | None, table: Path | None, pattern: str | None, settings: list[str] | None
) -> None:
    listings = [option for option in (table, pattern) if option is not None]
    is_new_batch = template is not None and len(listings) == 1
    is_saved_batch = template is None and not listings and not settings
    if not (is_new_batch or is_saved_batch):
        raise InputError(
            "give a template with one of --table and --glob, or none of them (and no --set) for the batch "
            "already in DIR."
        )


def _check_action_options(queue: str | None, submit: bool, status: bool, part: tuple[int, int] | None) -> None:
    from ..runs.job_array import queue_named

    if submit and not queue:
        raise InputError("--submit needs --array QUEUE.")
    if part and not 1 <= part[0] <= part[1]:
        raise InputError("--part I N needs I from 1 to N.")
    if status and queue:
        raise InputError("--status only prints; leave it out to write the job array.")
    if queue:
        # An unknown name must be refused before anything is written.
        queue_named(queue)


def _plan_sources(
    directory: Path,
    template: Path,
    table: Path | None,
    pattern: str | None,
    settings: list[str] | None,
    overwrite: bool,
) -> list["Source"]:
    from ..config.source_tables import read_sources
    from ..config.versions import CONFIG_VERSION
    from ..runs.batch import plan_batch, rows_from_glob, version_begun

    rows = read_sources(table) if table else rows_from_glob(pattern or "")
    version = CONFIG_VERSION if overwrite else version_begun(directory)
    return plan_batch(template, rows, parse_settings(settings), version)


def _write_job_array(
    output: Path, sources: list["Source"], queue: str, submit: bool, overwrite: bool, as_json: bool
) -> None:
    from ..runs.batch import config_of
    from ..runs.job_array import submit_script, write_script

    directory = Path(os.path.abspath(output))
    first_runnable = next(source for source in sources if source.config)
    compute = config_of(directory, first_runnable).compute
    if compute.scheduler.lower() not in ("threads", "processes"):
        raise InputError(
            'compute.scheduler: each job of an array works alone. Set it to "threads"; [compute.options] still applies.'
        )
    script = write_script(directory, queue, len(sources), compute, overwrite)
    answer = submit_script(script, queue) if submit else None
    if as_json:
        print_json({"script": script, "submitted": answer})
    else:
        print(answer or f"Wrote {script}; submit it from that folder.")
        print(f"Follow it with: coldens batch -o {output} --status")


def _run_sources(directory: Path, sources: list["Source"], overwrite: bool) -> list["StatusRow"]:
    """Map the sources in turn, and return their rows of the status table."""
    from ..runs.batch import run_source
    from ..runs.batch_status import status_of

    outcomes = {}
    for number, source in enumerate(sources, 1):
        log.info("Source %d of %d: %s", number, len(sources), source.name)
        outcomes[source.name] = run_source(directory, source, overwrite)
    return [status_of(directory, source)._replace(status=outcomes[source.name]) for source in sources]


def _save_status(directory: Path, rows: list["StatusRow"], *, is_optional: bool) -> None:
    from ..runs.batch_status import write_status

    try:
        write_status(directory, rows)
    except OSError:
        if not is_optional:
            raise


def _status_cells(row: "StatusRow") -> list[str]:
    pixels = f"{row.mapped} of {row.pixels}" if row.pixels else ""
    figures = ["" if value is None else f"{value:.3g}" for value in (row.median_ntot, row.mean_ntot, row.median_tex)]
    return [row.name, row.status, pixels, *figures, row.message or ""]


def _report_status(rows: list["StatusRow"], as_json: bool) -> None:
    """Print the status table, and exit with status 1 if any source needs attention."""
    if as_json:
        print_json([row._asdict() for row in rows])
    else:
        print_table(map(_status_cells, rows), _STATUS_HEADING)
    if any(row.status in _UNSUCCESSFUL for row in rows):
        raise typer.Exit(1)


def batch(
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="DIR", help="The batch's directory; each source gets one inside it."),
    ],
    template: Annotated[
        Path | None, typer.Argument(help="A config in which {name} is the source's. Default: the batch already in DIR.")
    ] = None,
    table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="CSV, TSV or ECSV with columns name, file and any config keys.")
    ] = None,
    pattern: Annotated[
        str | None, typer.Option("--glob", metavar="PATTERN", help="Each matching file is a source. Quote it.")
    ] = None,
    array: Annotated[
        str | None,
        typer.Option(
            metavar="QUEUE", help="Write a job array for slurm, pbs, torque, sge or lsf, and run nothing here."
        ),
    ] = None,
    submit: Annotated[bool, typer.Option("--submit", help="Submit the job array.")] = False,
    status: Annotated[bool, typer.Option("--status", help="Only print the table of status.")] = False,
    part: Annotated[
        tuple[int, int] | None,
        typer.Option(metavar="I N", help="Run only every N-th source, from the I-th (counted from 1)."),
    ] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Map many sources, here or as a job array. Finished ones are skipped."""
    from ..runs.batch import load_batch, protect_foreign_files, save_batch
    from ..runs.batch_status import status_of

    _check_source_options(template, table, pattern, settings)
    _check_action_options(array, submit, status, part)
    directory = Path(os.path.abspath(output))

    # With a template, --status shows a batch that has not been saved.
    is_preview = template is not None and status
    if template:
        sources = _plan_sources(directory, template, table, pattern, settings, overwrite)
        if not is_preview:
            protect_foreign_files(directory, [template, table or template], overwrite)
            save_batch(directory, sources)
    if not is_preview:
        # A new batch is read back too, so that it runs exactly as the jobs of an array would run it.
        sources = load_batch(directory)

    if array:
        _write_job_array(output, sources, array, submit, overwrite, as_json)
        return
    if part:
        first, step = part
        sources = sources[first - 1 :: step]
    if status:
        rows = [status_of(directory, source) for source in sources]
    else:
        rows = _run_sources(directory, sources, overwrite)
    if not part and not is_preview:
        # Looking needs no right to write.
        _save_status(directory, rows, is_optional=status)
    _report_status(rows, as_json)

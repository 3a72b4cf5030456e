"""`coldens batch`."""

import contextlib
import logging
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from .shared import Json, Overwrite, Settings, parse_settings, print_json, print_table


def _print_status(rows: list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        return print_json(rows)

    def figure(value: float | None) -> str:
        return "" if value is None else f"{value:.3g}"

    cells = [
        (
            row["name"],
            row["status"],
            f"{row['mapped']} of {row['pixels']}" if row["pixels"] else "",
            *(figure(row[key]) for key in ("median_ntot", "mean_ntot", "median_tex")),
            row["message"] or "",
        )
        for row in rows
    ]
    return print_table(cells, ("source", "status", "pixels with N", "median N", "mean N", "median T_ex", "message"))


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
    from ..config.source_tables import read_sources
    from ..config.versions import CONFIG_VERSION
    from ..runs import batch as batches
    from ..runs import job_array

    directory = Path(os.path.abspath(output))
    if (table is not None) + (pattern is not None) != (template is not None) or (settings and not template):
        raise InputError(
            "give a template with one of --table and --glob, or none of them (and no --set) for the batch "
            "already in DIR."
        )
    if (submit and not array) or (part and not 1 <= part[0] <= part[1]):
        raise InputError("--submit needs --array QUEUE." if submit else "--part I N needs I from 1 to N.")
    if status and array:
        raise InputError("--status only prints; leave it out to write the job array.")
    if array:
        job_array.queue_named(array)
    if template:
        listed = read_sources(table) if table else batches.rows_from_glob(pattern or "")
        version = CONFIG_VERSION if overwrite else batches.version_begun(directory)
        sources = batches.plan_batch(template, listed, parse_settings(settings), version)
    if template and not status:
        batches.protect_foreign_files(directory, [template, table or template], overwrite)
        batches.save_batch(directory, sources)
    if not (template and status):
        sources = batches.load_batch(directory)
    if array:
        compute = batches.config_of(directory, next(source for source in sources if source.config)).compute
        if compute.scheduler.lower() not in ("threads", "processes"):
            raise InputError(
                'compute.scheduler: each job of an array works alone. Set it to "threads"; '
                "[compute.options] still applies."
            )
        script = job_array.write_script(directory, array, len(sources), compute, overwrite)
        answer = job_array.submit_script(script, array) if submit else None
        if as_json:
            return print_json({"script": script, "submitted": answer})
        return print(
            answer or f"Wrote {script}; submit it from that folder.",
            f"Follow it with: coldens batch -o {output} --status",
            sep="\n",
        )
    chosen, outcomes = sources[part[0] - 1 :: part[1]] if part else sources, {}
    for number, source in enumerate(() if status else chosen, 1):
        logging.getLogger("coldens").info("Source %d of %d: %s", number, len(chosen), source.name)
        outcomes[source.name] = batches.run_source(directory, source, overwrite)
    rows = [batches.status_of(directory, source) for source in chosen]
    rows = [row | {"status": outcomes.get(row["name"], row["status"])} for row in rows]
    if not (part or (template and status)):
        # Looking needs no right to write.
        with contextlib.suppress(*[OSError] * status):
            batches.write_status(directory, rows)
    _print_status(rows, as_json)
    raise typer.Exit(int(any(row["status"] in ("failed", "stale", "stopped", "incomplete") for row in rows)))

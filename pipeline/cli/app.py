"""The `coldens` command. Subcommands import what they need when they run, so that --help is quick."""

import atexit
import contextlib
import gc
import io
import logging
import os
import sys
from collections.abc import Iterator
from typing import Annotated

import typer

from ..errors import InputError, RunError, explain
from ..notes import log
from . import (
    analysis,
    batch,
    calc,
    catalogue,
    compiling,
    demo,
    explore,
    identify,
    inspect,
    lines,
    mapping,
    plot,
    simulate,
)
from .stopping import Stopped, stop_on_signals

app = typer.Typer(
    help="Maps of molecular column density, optical depth and excitation temperature from radio cubes.",
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    add_completion=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("demo")(demo.demo)
app.command("map")(mapping.map_files)
app.command("run")(mapping.run)
app.command("batch")(batch.batch)
app.command("inspect")(inspect.inspect)
app.command("identify")(identify.identify)
app.command("plot")(plot.plot)
app.command("explore")(explore.explore)
app.command("ratio")(analysis.ratio)
app.command("table")(analysis.table)
app.command("lines")(lines.lines)
app.add_typer(catalogue.app, name="catalogue")
app.add_typer(calc.app, name="calc")
app.command("simulate")(simulate.simulate)
app.command("compile")(compiling.compile_kernels)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        print("coldens", metadata.version("coldens"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


class _StandardErrorHandler(logging.Handler):
    """Prints to standard error, which it looks up for each line since a progress bar replaces it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


@contextlib.contextmanager
def _printing_notes() -> Iterator[None]:
    handler = _StandardErrorHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)


def _configure_process() -> None:
    """Apply the settings that are only right where coldens has the process to itself."""
    # Imports make many objects that all live on; collecting among them, and again at exit, takes 0.4 s.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, on `arguments` or else on `sys.argv`.

    It exits with status 0, with 2 for a fault in the input, and with 1 for any other failure.
    """
    # Dask supplies the threads; those of BLAS would only compete with them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if arguments is None:
        _configure_process()
    try:
        with _printing_notes(), stop_on_signals():
            app(arguments, prog_name="coldens")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except Stopped:
        sys.exit("Stopped. Finished chunks are kept; repeat the command to carry on.")
    except (OSError, MemoryError, RunError) as error:
        sys.exit(f"error: {explain(error)}")

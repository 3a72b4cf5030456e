"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress(label: str, total: int, unit: str = "chunks", *, every: float = 30.0) -> Iterator[Callable[[], None]]:
    """Yield the function to call after each task.

    A log gets a line at most `every` so many seconds. Nothing is shown unless the `coldens` logger shows INFO.
    """
    log = logging.getLogger("coldens")
    if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(),
        )
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda: bar.advance(task)
        return
    done = 0
    last = time.monotonic()

    def advance() -> None:
        nonlocal done, last
        done += 1
        if time.monotonic() - last > every:
            log.info("%s: %d of %d %s.", label, done, total, unit)
            last = time.monotonic()

    yield advance

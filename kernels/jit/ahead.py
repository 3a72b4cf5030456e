"""Compiling on the other cores what a run is about to need.

`needs.json` lists the kernels of each use, which is mostly a method, in the order of their first call. A run that
misses the cache starts helper processes, which work through that list from its end. A list that is out of date only
costs time.
"""

import atexit
import contextlib
import functools
import gc
import json
import logging
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .sources import Source
from .store import claimed, read_cached

NEEDS = Path(__file__).with_name("needs.json")
# The use that lists what every method needs before its own kernels.
COMMON = "common"
# Further helpers would only repeat the steps that kernels share.
_MOST_HELPERS = 3
_REPORT_SECONDS = 4.0


class Need(NamedTuple):
    """A kernel, and the Numba types of the arguments with which it will be called."""

    kernel: Source
    signature: tuple[Any, ...]

    @property
    def path(self) -> Path:
        return self.kernel.cache.path(self.signature)

    def compile(self) -> None:
        self.kernel.cache.compile(self.signature)


@dataclass
class _Expectations:
    """What this process has been told to expect, and what it has done about that."""

    uses: tuple[str, ...] = ()
    cores: int = 1
    uses_with_helpers: tuple[str, ...] = ()
    last_report: float = -_REPORT_SECONDS  # on the monotonic clock


_EXPECTED = _Expectations()


@functools.cache
def _tables() -> dict[str, Any]:
    return json.loads(NEEDS.read_bytes())


def all_uses() -> list[str]:
    """Return the names of the methods and of the other uses that have a list of kernels."""
    return [use for use in _tables()["uses"] if use != COMMON]


def needs(uses: Sequence[str]) -> Iterator[Need]:
    """Yield what these uses need, each once, in the order of the first call."""
    # The pipeline imports this module even where the extensions cannot be imported.
    from .extended.signatures import from_plain, look_up

    tables = _tables()
    keys = [key for use in (COMMON, *uses) for key in tables["uses"].get(use, ())]
    for key in dict.fromkeys(keys):
        # An entry that is out of date is passed over.
        with contextlib.suppress(ImportError, AttributeError, ValueError):
            signature = tuple(from_plain(plain, tables["records"]) for plain in tables["kernels"][key])
            kernel = look_up(key)
            if kernel.cache:
                yield Need(kernel, signature)


def cache_files(uses: Sequence[str]) -> list[Path]:
    """Return the files that the cache has once all kernels of these uses are compiled."""
    return [need.path for need in needs(uses)]


def compile_missing(uses: Sequence[str], *, backwards: bool, after_each: Callable[[], None] | None = None) -> None:
    """Compile the kernels that are not in the cache, and that no other process is compiling."""
    queue = list(needs(uses))
    if backwards:
        queue.reverse()
    for need in queue:
        with claimed(need.path, patience=0.0) as is_ours:
            is_wanted = is_ours and read_cached(need.path) is None
        if is_wanted:
            # The caller shows the progress.
            _EXPECTED.last_report = time.monotonic()
            need.compile()
        if after_each:
            after_each()


def start_helpers(uses: Sequence[str], cores: int) -> list["subprocess.Popen[bytes]"]:
    """Start processes that compile on the other cores, and return them. They end with this process."""
    # They must import the same coldens, wherever it was found.
    script = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _help; _help(sys.argv[1:])"
    command = [sys.executable, "-c", script, *uses]
    quiet = subprocess.DEVNULL
    helpers = []
    with contextlib.suppress(OSError):
        for _ in range(min(cores - 1, _MOST_HELPERS)):
            helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
            atexit.register(_stop, helper)
            helpers.append(helper)
    return helpers


def _stop(helper: "subprocess.Popen[bytes]") -> None:
    helper.kill()
    helper.wait()


def _help(uses: Sequence[str]) -> None:
    """Do the work of a helper process."""
    gc.disable()
    compile_missing(uses, backwards=True)


def expect(use: str, cores: int) -> None:
    """Say which kernels will be needed. Nothing is done unless one turns out to be missing."""
    if use not in _EXPECTED.uses:
        _EXPECTED.uses += (use,)
    _EXPECTED.cores = cores


def before_compiling(*, may_share: bool) -> None:
    """Show progress, and start helpers if they can share their work through the cache."""
    new_uses = [use for use in _EXPECTED.uses if use not in _EXPECTED.uses_with_helpers]
    if may_share and new_uses:
        _EXPECTED.uses_with_helpers = _EXPECTED.uses
        start_helpers(new_uses, _EXPECTED.cores)
    if time.monotonic() - _EXPECTED.last_report < _REPORT_SECONDS:
        return
    files = cache_files(_EXPECTED.uses) if may_share and _EXPECTED.uses else []
    progress = f": {sum(path.exists() for path in files)} of {len(files)} are ready" if files else ""
    logging.getLogger("coldens").info("Compiling kernels, which are then cached%s.", progress)
    _EXPECTED.last_report = time.monotonic()

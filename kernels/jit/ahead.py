"""Compiling on the other cores what a run is about to need.

`needs.json` lists each method's kernels in the order of their first use. A run that misses the cache starts helper
processes, which work through that list from its end. A list that is out of date only costs time.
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
from typing import Any

from .signatures import from_plain, named
from .store import claimed, read_cached

NEEDS = Path(__file__).with_name("needs.json")
# What every method needs before its own.
COMMON = "common"
# Further ones would only repeat the steps that kernels share.
_MOST_HELPERS = 3
_REPORT_SECONDS = 4.0


@functools.cache
def _listed() -> dict[str, Any]:
    return json.loads(NEEDS.read_bytes())


def needs(uses: Sequence[str]) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each kernel and signature."""
    listed = _listed()
    for key in dict.fromkeys(key for use in (COMMON, *uses) for key in listed["uses"].get(use, ())):
        with contextlib.suppress(ImportError, AttributeError, ValueError):
            signature = tuple(from_plain(plain, listed["records"]) for plain in listed["kernels"][key])
            yield named(key.rstrip("'")), signature


def all_uses() -> list[str]:
    return [use for use in _listed()["uses"] if use != COMMON]


def cache_files(uses: Sequence[str]) -> list[Path]:
    return [kernel._cache.path(signature) for kernel, signature in needs(uses)]


def compile_missing(uses: Sequence[str], *, backwards: bool, after_each: Callable[[], object] = bool) -> None:
    """Those that no other process is compiling."""
    for kernel, signature in list(needs(uses))[:: -1 if backwards else 1]:
        path = kernel._cache.path(signature)
        with claimed(path, patience=0.0) as free:
            wanted = free and read_cached(path) is None
        if wanted:
            _RUN.reported = time.monotonic()
            kernel.compile(signature)
        after_each()


def start_helpers(uses: Sequence[str], cores: int) -> list["subprocess.Popen[bytes]"]:
    """They end with this process."""
    # The same coldens, wherever it was found.
    script = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _help; _help(sys.argv[1:])"
    quiet, helpers = subprocess.DEVNULL, []
    with contextlib.suppress(OSError):
        for _ in range(min(cores - 1, _MOST_HELPERS)):
            command = [sys.executable, "-c", script, *uses]
            helpers.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
            atexit.register(_stop, helpers[-1])
    return helpers


def _stop(helper: "subprocess.Popen[bytes]") -> None:
    helper.kill()
    helper.wait()


def _help(uses: Sequence[str]) -> None:
    gc.disable()
    compile_missing(uses, backwards=True)


@dataclass
class _Run:
    uses: tuple[str, ...] = ()
    cores: int = 1
    helped: tuple[str, ...] = ()
    reported: float = -_REPORT_SECONDS


_RUN = _Run()


def expect(use: str, cores: int) -> None:
    """Say which kernels will be needed. Nothing is done unless one turns out to be missing."""
    _RUN.uses, _RUN.cores = (*_RUN.uses, use) if use not in _RUN.uses else _RUN.uses, cores


def before_compiling(*, may_share: bool) -> None:
    """Get help, and show progress."""
    if may_share and (unhelped := [use for use in _RUN.uses if use not in _RUN.helped]):
        _RUN.helped = _RUN.uses
        start_helpers(unhelped, _RUN.cores)
    if time.monotonic() - _RUN.reported >= _REPORT_SECONDS:
        files = cache_files(_RUN.uses) if may_share and _RUN.uses else []
        done = f": {sum(path.exists() for path in files)} of {len(files)} are ready" if files else ""
        logging.getLogger("coldens").info("Compiling kernels, which are then cached%s.", done)
        _RUN.reported = time.monotonic()

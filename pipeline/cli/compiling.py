"""`coldens compile`, which fills the cache of kernels."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, RunError, suggestion
from .shared import Json, print_json

_POLL_SECONDS = 0.1


def _require_cacheable_kernels() -> None:
    from ...kernels.jit import modes

    if modes.IS_INTERPRETED:
        raise InputError("compile: NUMBA_DISABLE_JIT is set, so nothing is compiled. Unset it.")
    if failure := modes.extension_failure():
        raise RunError(
            f"compile: {modes.describe_failure(failure)} Without them, kernels cannot be kept. "
            "Reinstall coldens with pip to get a version of Numba that it supports."
        )


def _fill_cache(uses: Sequence[str], missing: list[Path]) -> set[Path]:
    """Compile the missing files of the cache on all cores, and return those that are missing still."""
    from ...kernels.jit import ahead, store
    from ..engine.progress import progress
    from ..engine.resources import granted_cpus

    helpers = ahead.start_helpers(uses, granted_cpus() if missing else 1)
    waiting = set(missing)
    with progress("Compiling kernels", len(missing), "kernels", every=5.0) as advance:

        def count_finished() -> None:
            for path in [path for path in waiting if store.read_cached(path)]:
                waiting.remove(path)
                advance()

        ahead.compile_missing(uses, backwards=False, after_each=count_finished)
        while waiting and any(helper.poll() is None for helper in helpers):
            time.sleep(_POLL_SECONDS)
            count_finished()
        if waiting:
            # A helper has died, or some other process had claimed these.
            for need in ahead.needs(uses):
                need.compile()
        count_finished()
    return waiting


def compile_kernels(
    methods: Annotated[list[str] | None, typer.Argument(help="Methods whose kernels are wanted. Default: all.")] = None,
    as_json: Json = False,
) -> None:
    """Compile the kernels ahead of time, on all cores."""
    from ...kernels.jit import ahead, store

    uses = methods or ahead.all_uses()
    for use in uses:
        if use not in ahead.all_uses():
            raise InputError(f"compile: '{use}' is not a method.{suggestion(use, ahead.all_uses())}")
    _require_cacheable_kernels()
    folder = store.cache_directory()
    files = ahead.cache_files(uses)
    missing = [path for path in files if store.read_cached(path) is None]
    if missing and not store.has_room_for(missing[0]):
        raise InputError(f"{folder}: kernels cannot be kept here. Set COLDENS_CACHE_DIR to a folder of your own.")
    if unsaved := _fill_cache(uses, missing):
        raise RunError(f"{folder}: {len(unsaved)} kernels could not be saved. Is the disk full?")
    if as_json:
        print_json({"directory": folder, "kernels": len(files), "compiled": len(missing)})
    else:
        print(f"{len(files)} kernels are in {folder}; {len(missing)} of them are new.")

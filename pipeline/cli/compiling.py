"""`coldens compile`."""

import time
from typing import Annotated

import typer

from ..errors import InputError, RunError, suggestion
from .shared import Json, print_json


def compile_kernels(
    methods: Annotated[list[str] | None, typer.Argument(help="Methods whose kernels are wanted. Default: all.")] = None,
    as_json: Json = False,
) -> None:
    """Compile the kernels ahead of time, on all cores."""
    from ...kernels.jit import ahead, store
    from ..engine.progress import progress
    from ..engine.resources import granted_cpus

    uses, folder = methods or ahead.all_uses(), store.cache_directory()
    for use in set(uses) - set(ahead.all_uses()):
        raise InputError(f"compile: '{use}' is not a method.{suggestion(use, ahead.all_uses())}")
    files = ahead.cache_files(uses)
    missing = [path for path in files if store.read_cached(path) is None]
    if missing and not store.has_room_for(missing[0]):
        raise InputError(f"{folder}: kernels cannot be kept here. Set COLDENS_CACHE_DIR to a folder of your own.")
    helpers, waiting = ahead.start_helpers(uses, granted_cpus() if missing else 1), set(missing)
    with progress("Compiling kernels", len(missing), "kernels", every=5.0) as advance:

        def count() -> None:
            for path in [path for path in waiting if store.read_cached(path)]:
                waiting.remove(path)
                advance()

        ahead.compile_missing(uses, backwards=False, after_each=count)
        while waiting and any(helper.poll() is None for helper in helpers):
            time.sleep(0.1)
            count()
        for kernel, signature in ahead.needs(uses) if waiting else ():
            kernel.compile(signature)
        count()
    if waiting:
        raise RunError(f"{folder}: {len(waiting)} kernels could not be saved. Is the disk full?")
    if as_json:
        print_json({"directory": folder, "kernels": len(files), "compiled": len(missing)})
    else:
        print(f"{len(files)} kernels are in {folder}; {len(missing)} of them are new.")

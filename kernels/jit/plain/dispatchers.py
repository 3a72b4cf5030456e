"""Compiling and calling kernels with plain Numba.

Each function is compiled as a copy that calls the plain versions of lanes, of the fused read and of other steps.
Nothing is cached: Numba's own cache does not notice a change in a function that a kernel calls.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from ..sources import REORDERED_SUMS, Role, Source, source_of, with_translated_globals
from . import lanes, samples
from .records import as_argument

_REPLACEMENTS = {id(original): plain for original, plain in (lanes.REPLACEMENTS | samples.REPLACEMENTS).items()}
# Without it, each thread would compile a copy of its own.
_LOCK = threading.Lock()


def _translate(value: Any) -> Any:
    if source := source_of(value):
        return _step(source)
    return _REPLACEMENTS.get(id(value), value)


@functools.cache
def _step(source: Source) -> Callable[..., Any]:
    """Return a copy of a function that compiled code can call."""
    fastmath = REORDERED_SUMS if source.role is Role.VECTORISED else False
    copy = with_translated_globals(source.function, _translate)
    return register_jitable(error_model="numpy", fastmath=fastmath)(copy)


@functools.cache
def _dispatcher(kernel: Source) -> Callable[..., Any]:
    return numba.njit(error_model="numpy", nogil=True)(_step(kernel))


def run(kernel: Source, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Call a kernel through plain Numba, and return its result."""
    with _LOCK:
        dispatcher = _dispatcher(kernel)
        arguments = as_argument(arguments)
        keywords = {name: as_argument(value) for name, value in keywords.items()}
    return dispatcher(*arguments, **keywords)

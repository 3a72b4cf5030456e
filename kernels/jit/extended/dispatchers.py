"""The options with which each kind of function is compiled."""

from typing import Any

import numba
from numba.extending import register_jitable, typeof_impl

from ..sources import REORDERED_SUMS, Role, Source
from . import lanes, records, samples  # noqa: F401 (importing them teaches Numba their types and functions)
from .cache import SharedCache
from .compiler import LazyCompiler

_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": LazyCompiler}
_BY_ROLE: dict[Role, dict[str, Any]] = {
    Role.KERNEL: {"fastmath": False, "nogil": True},
    Role.INNER: {"fastmath": False, "no_cpython_wrapper": True},
    Role.VECTORISED: {"fastmath": REORDERED_SUMS, "no_cpython_wrapper": True},
    Role.FORMULA: {"forceinline": True, "no_cpython_wrapper": True},
}


@typeof_impl.register(Source)
def _type_of_kernel(kernel: Source, context: Any) -> Any:
    """Let one kernel call another."""
    return typeof_impl(kernel.dispatcher, context)


def _ignore_literals(dispatcher: Any) -> None:
    """Keep Numba from compiling a function anew for each constant that is passed to it."""
    get_call_template = dispatcher.get_call_template

    def get_general_call_template(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        return get_call_template(tuple(map(numba.types.unliteral, arguments)), keywords)

    dispatcher.get_call_template = get_general_call_template


def prepare(source: Source, cache_class: type[SharedCache] = SharedCache) -> None:
    """Make a function known to Numba, and give its source the dispatcher and the cache that its role needs."""
    # Counting references takes time to compile and to run, and is needed only where arrays are made.
    options = _COMMON | _BY_ROLE[source.role] | {"_nrt": source.allocates}
    if source.role is Role.FORMULA:
        register_jitable(**options)(source.function)
        return
    source.dispatcher = numba.njit(**options)(source.function)
    _ignore_literals(source.dispatcher)
    if source.role is Role.KERNEL:
        source.cache = cache_class(source)

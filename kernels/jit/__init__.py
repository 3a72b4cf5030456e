"""The decorators that turn functions into kernels, and the types that kernels take.

Kernels are serial and release the GIL; Dask supplies the threads. Importing compiles nothing.
The same source runs in three ways, among which `modes` chooses.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from . import modes
from .records import Record
from .sources import Role, Source, register

__all__ = ["Array", "Record", "formula", "inner", "kernel", "vectorised"]

Array = np.ndarray[Any, Any]
Function = TypeVar("Function", bound=Callable[..., Any])

_ALLOCATORS = {"empty", "zeros", "ones", "full"}


def _allocates(function: Callable[..., Any]) -> bool:
    """Return whether a function makes arrays or returns one."""
    returns_array = function.__annotations__.get("return") is Array
    return returns_array or not _ALLOCATORS.isdisjoint(function.__code__.co_names)


def _step(function: Function, role: Role) -> Function:
    source = Source(function, role, allocates=False)
    modes.prepare(source)
    return register(source.dispatcher or function, source)


def kernel(function: Function) -> Function:
    """Declare a loop that Python calls. It may allocate only with `empty`, `zeros`, `ones` or `full`."""
    source = modes.Kernel(function, allocates=_allocates(function))
    modes.prepare(source)
    return cast(Function, register(source, source))


def inner(function: Function) -> Function:
    """Declare a step that only kernels call. It cannot allocate, which spares it reference counting."""
    return _step(function, Role.INNER)


def vectorised(function: Function) -> Function:
    """Declare an `inner` step whose sums may be reordered.

    It must work within one pixel, or results would depend on the tiles.
    """
    return _step(function, Role.VECTORISED)


def formula(function: Function) -> Function:
    """Declare an equation that is plain NumPy when Python calls it, and is compiled in place when a kernel does."""
    source = Source(function, Role.FORMULA, allocates=_allocates(function))
    modes.prepare(source)
    return register(function, source)

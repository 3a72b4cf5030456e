"""The JIT policy: which options each kind of function gets.

Kernels are serial and release the GIL; Dask supplies the threads. Importing compiles nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

from .cache import SOURCES, SharedCache
from .compiler import COMPILER
from .records import Record

__all__ = ["Array", "Record", "formula", "inner", "kernel", "vectorised"]

Array = np.ndarray[Any, Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and Inf keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}
_ALLOCATORS = {"empty", "zeros", "ones", "full"}
_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": COMPILER}


def _compile(function: Function, **options: Any) -> Any:
    dispatcher = numba.njit(**_COMMON, **options)(function)
    if typed_call := getattr(dispatcher, "get_call_template", None):
        # Numba would compile a step anew for each constant that is passed to it.
        dispatcher.get_call_template = lambda given, named: typed_call(tuple(map(numba.types.unliteral, given)), named)
    SOURCES[id(dispatcher)] = function
    return dispatcher


def _makes_arrays(function: Function) -> bool:
    """Only then must it count references, which takes time to compile and to run."""
    return function.__annotations__.get("return") is Array or not _ALLOCATORS.isdisjoint(function.__code__.co_names)


def kernel(function: Function) -> Function:
    """A compiled loop that Python calls."""
    dispatcher = _compile(function, fastmath=False, nogil=True, _nrt=_makes_arrays(function))
    SharedCache(dispatcher)
    return dispatcher


def inner(function: Function) -> Function:
    """A step that only kernels call. It cannot allocate, which spares it reference counting."""
    return _compile(function, fastmath=False, _nrt=False, no_cpython_wrapper=True)


def vectorised(function: Function) -> Function:
    """An `inner` step whose sums may be reordered. It must work within one pixel, or chunks would matter."""
    return _compile(function, fastmath=_REORDER, _nrt=False, no_cpython_wrapper=True)


def formula(function: Function) -> Function:
    """Plain NumPy when Python calls it, and compiled in place when a kernel does."""
    SOURCES[id(function)] = function
    return register_jitable(forceinline=True, no_cpython_wrapper=True, _nrt=_makes_arrays(function), **_COMMON)(
        function
    )

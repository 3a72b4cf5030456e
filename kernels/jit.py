"""The JIT policy: which options kernels get, and where their machine code is kept.

Kernels are serial and release the GIL; Dask supplies the threads. Importing compiles nothing.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import compiler, serialize
from numba.core.runtime import rtsys
from numba.extending import register_jitable

Array = np.ndarray[Any, Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and Inf keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}


def cache_directory() -> Path:
    """The folder for compiled kernels and model grids."""
    if chosen := os.environ.get("COLDENS_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "coldens"


# Each kernel and formula, by identity, and its Python function.
_SOURCES: dict[int, Callable[..., Any]] = {}


@functools.cache
def _environment() -> str:
    """A hash of the compiler and of this file's options."""
    versions = f"{sys.version} {numba.__version__} {np.__version__} {__name__}"
    return hashlib.sha256(versions.encode() + Path(__file__).read_bytes()).hexdigest()[:16]


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    """All of a global value that can end up in machine code: for a function, its own and that of what it uses."""
    if id(value) in _SOURCES:
        if id(value) not in seen:
            seen.add(id(value))
            function = _SOURCES[id(value)]
            yield f"{function.__qualname__} {function.__defaults__} {getattr(value, 'targetoptions', {}).keys()}"
            yield str(sorted(getattr(value, "targetoptions", {}).get("fastmath") or ()))
            yield from _describe_code(function.__code__, function.__globals__, seen)
    elif isinstance(value, type):
        yield f"{value.__name__} {getattr(value, '_fields', '')}"
    elif callable(value):
        # An overload or an intrinsic, whose code lies elsewhere in its module.
        yield Path(sys.modules[value.__module__].__file__ or "").read_text() if __package__ in value.__module__ else ""
    else:
        yield repr(value.tolist() if isinstance(value, np.ndarray) else value)


def _describe_code(code: CodeType, names: dict[str, Any], seen: set[int]) -> Iterator[str]:
    yield f"{code.co_code.hex()} {code.co_names} {code.co_varnames}"
    for constant in code.co_consts:
        yield from _describe_code(constant, names, seen) if isinstance(constant, CodeType) else [repr(constant)]
    for value in (names[name] for name in code.co_names if name in names):
        if not isinstance(value, ModuleType):
            yield from _describe(value, seen)
        elif value.__name__.startswith(__package__):
            for name in code.co_names:
                yield from _describe(getattr(value, name, None), seen)


def _describe_type(kind: Any) -> str:
    """Numba's name for a record leaves out the names of its fields."""
    parts = kind if isinstance(kind, tuple) else getattr(kind, "types", ())
    return f"{kind} {getattr(kind, 'fields', '')} {[_describe_type(part) for part in parts]}"


def read_cached(path: Path) -> bytes | None:
    """What `write_cached` stored, or None if it is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None


def write_cached(path: Path, payload: bytes) -> None:
    """Store bytes under a checksum, atomically. A cache that cannot be written only costs time."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder) / path.name
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger("coldens").info("Compiling kernels; this happens once and is then cached.")


class _SharedCache:
    """A Numba cache that many processes can fill at once.

    Numba's own keeps an index beside numbered files, so that two writers can leave a signature pointing
    at the other's code. Here each file is named by all that it depends on, and there is no index.
    """

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher

    @property
    def cache_path(self) -> str:
        return str(cache_directory() / f"kernels-{_environment()}")

    def _path(self, signature: Any, codegen: Any) -> Path:
        parts = [_describe_type(tuple(signature)), str(codegen.magic_tuple()), *_describe(self.dispatcher, set())]
        key = hashlib.sha256(" ".join(parts).encode()).hexdigest()[:24]
        return Path(self.cache_path) / f"{self.dispatcher.__name__}-{key}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own cache loads every typing table here, which only a compiler needs and takes 0.4 s.
        rtsys.initialize(context)
        payload = read_cached(self._path(signature, context.codegen()))
        if payload is None:
            _announce_compiling()
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            write_cached(self._path(signature, result.codegen), serialize.dumps(result._reduce()))


def _compile(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    typed_call = dispatcher.get_call_template
    # Numba would compile a step anew for each constant that is passed to it.
    dispatcher.get_call_template = lambda given, named: typed_call(tuple(map(numba.types.unliteral, given)), named)
    dispatcher._cache, _SOURCES[id(dispatcher)] = _SharedCache(dispatcher), function
    return dispatcher


def kernel(function: Function) -> Function:
    """A compiled loop that Python calls."""
    return _compile(function, fastmath=False)


def inner(function: Function) -> Function:
    """A step that only kernels call. It cannot allocate, which spares it reference counting."""
    return _compile(function, fastmath=False, no_cpython_wrapper=True, _nrt=False)


def vectorised(function: Function) -> Function:
    """An `inner` step whose sums may be reordered. It must work within one pixel, or chunks would matter."""
    return _compile(function, fastmath=_REORDER, no_cpython_wrapper=True, _nrt=False)


def formula(function: Function) -> Function:
    """Plain NumPy when Python calls it, and compiled in place when a kernel does."""
    _SOURCES[id(function)] = function
    return register_jitable(error_model="numpy", forceinline=True)(function)

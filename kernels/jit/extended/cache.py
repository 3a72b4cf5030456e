"""The cache of machine code. Each file is named by a hash of all that its code depends on."""

import functools
import hashlib
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from .. import ahead
from ..lanes import EXP_LIMIT, LANES
from ..sources import REORDERED_SUMS, Source, is_our_module, source_of
from ..store import cache_directory, claimed, has_room_for, read_cached, write_cached
from .records import describe_type

# The modules of this folder that shape the machine code of every kernel.
_MACHINERY = ("cache", "compiler", "dispatchers", "lanes", "records", "samples")


@functools.cache
def _environment() -> str:
    """Return a hash of the compiler and of the way in which it is used."""
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    settings = (__name__, LANES, EXP_LIMIT, sorted(REORDERED_SUMS))
    digest = hashlib.sha256(repr((versions, settings)).encode())
    for name in _MACHINERY:
        digest.update(Path(__file__).with_name(f"{name}.py").read_bytes())
    return digest.hexdigest()[:16]


def _describe_value(value: Any, seen: set[Source]) -> Iterator[str]:
    """Yield, as text, all of a global value that can end up in machine code."""
    if source := source_of(value):
        yield from _describe_source(source, seen)
    elif isinstance(value, type):
        yield f"{value.__name__} {getattr(value, '_fields', '')}"
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.tolist()}"
    elif callable(value):
        # Its code is Numba's or the machinery's, and both are in the hash of the environment.
        yield getattr(value, "__name__", "")
    else:
        yield repr(value)


def _describe_source(source: Source, seen: set[Source]) -> Iterator[str]:
    """Yield, as text, a function's code and all that it uses. Its docstring does not count."""
    function = source.function
    yield function.__qualname__
    if source in seen:
        return
    seen.add(source)
    yield f"{source.role} {source.allocates} {function.__defaults__}"
    code = function.__code__
    if function.__doc__ and code.co_consts[0] == function.__doc__:
        code = code.replace(co_consts=(None, *code.co_consts[1:]))
    yield from _describe_code(code, function.__globals__, seen)


def _describe_code(code: CodeType, namespace: dict[str, Any], seen: set[Source]) -> Iterator[str]:
    yield f"{code.co_code.hex()} {code.co_names} {code.co_varnames}"
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _describe_code(constant, namespace, seen)
        else:
            yield repr(constant)
    for value in (namespace[name] for name in code.co_names if name in namespace):
        if is_our_module(value):
            for attribute in code.co_names:
                yield from _describe_value(getattr(value, attribute, None), seen)
        elif not isinstance(value, ModuleType):
            yield from _describe_value(value, seen)


class SharedCache:
    """One kernel's cache, which many processes can fill at once. Only one of them compiles each signature.

    Numba's own cache keeps an index beside numbered files, so that two writers can leave a signature pointing at the
    other's code. This one has no index. Numba calls `compile`, `cache_path`, `load_overload` and `save_overload`.
    """

    def __init__(self, kernel: Source) -> None:
        self.kernel = kernel
        self.compile_or_load = kernel.dispatcher.compile
        if not hasattr(kernel.dispatcher, "_cache"):
            raise AttributeError("a dispatcher has no _cache")
        kernel.dispatcher._cache = self
        kernel.dispatcher.compile = self.compile

    @property
    def cache_path(self) -> str:
        return str(cache_directory() / f"kernels-{_environment()}")

    @functools.cached_property
    def _description(self) -> str:
        processor = self.kernel.dispatcher.targetctx.codegen().magic_tuple()
        return " ".join([str(processor), *_describe_source(self.kernel, set())])

    def path(self, signature: Any) -> Path:
        """Return the file for the kernel's machine code with these types of arguments."""
        description = " ".join([*map(describe_type, signature), self._description])
        key = hashlib.sha256(description.encode()).hexdigest()[:24]
        return Path(self.cache_path) / f"{self.kernel.function.__name__}-{key}"

    def read(self, signature: Any) -> bytes | None:
        return read_cached(self.path(signature))

    def write(self, signature: Any, payload: bytes) -> None:
        write_cached(self.path(signature), payload)

    def compile(self, signature: Any) -> Any:
        """Load or compile one signature, after waiting for any other process that is compiling it."""
        # Numba's lock always comes before the file's, or two threads could wait for each other.
        with global_compiler_lock:
            if tuple(signature) in self.kernel.dispatcher.overloads or self.read(signature) is not None:
                return self.compile_or_load(signature)
            path = self.path(signature)
            ahead.before_compiling(may_share=has_room_for(path))
            with claimed(path):
                return self.compile_or_load(signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own cache loads every typing table here, which takes 0.4 s and which only a compiler needs.
        rtsys.initialize(context)
        payload = self.read(signature)
        if payload is None:
            return None
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            self.write(signature, serialize.dumps(result._reduce()))

"""Where machine code is kept, under a name that changes with all that it depends on."""

import contextlib
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np

from . import ahead
from .records import describe_type
from .store import cache_directory, claimed, has_room_for, read_cached, write_cached

_PACKAGE = __name__.rsplit(".", 2)[0]
_MACHINERY = ("__init__", "cache", "compiler", "lanes", "records")
# Each kernel and formula, by identity, and its Python function.
SOURCES: dict[int, Callable[..., Any]] = {}
KERNELS: list[Any] = []


@functools.cache
def _environment() -> str:
    """A hash of the compiler and of the way in which it is used."""
    folder = Path(__file__).parent
    sources = [(folder / f"{name}.py").read_bytes() for name in _MACHINERY]
    versions = f"{sys.version} {numba.__version__} {np.__version__} {__name__}"
    return hashlib.sha256(versions.encode() + b"".join(sources)).hexdigest()[:16]


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    """All of a global value that can end up in machine code: for a function, its own and that of what it uses."""
    if id(value) in SOURCES:
        if id(value) not in seen:
            seen.add(id(value))
            function = SOURCES[id(value)]
            yield f"{function.__qualname__} {function.__defaults__} {getattr(value, 'targetoptions', {}).keys()}"
            yield str(sorted(getattr(value, "targetoptions", {}).get("fastmath") or ()))
            yield from _describe_code(function.__code__, function.__globals__, seen)
    elif isinstance(value, type):
        yield f"{value.__name__} {getattr(value, '_fields', '')}"
    elif callable(value) and not isinstance(value, numba.types.Type):
        # An overload or an intrinsic, whose code lies elsewhere in its module.
        yield Path(sys.modules[value.__module__].__file__ or "").read_text() if _PACKAGE in value.__module__ else ""
    else:
        yield repr(value.tolist() if isinstance(value, np.ndarray) else value)


def _describe_code(code: CodeType, names: dict[str, Any], seen: set[int]) -> Iterator[str]:
    yield f"{code.co_code.hex()} {code.co_names} {code.co_varnames}"
    for constant in code.co_consts:
        yield from _describe_code(constant, names, seen) if isinstance(constant, CodeType) else [repr(constant)]
    for value in (names[name] for name in code.co_names if name in names):
        if not isinstance(value, ModuleType):
            yield from _describe(value, seen)
        elif value.__name__.startswith(_PACKAGE):
            for name in code.co_names:
                yield from _describe(getattr(value, name, None), seen)


class SharedCache:
    """A Numba cache that many processes can fill at once, each kernel being compiled by only one of them.

    Numba's own keeps an index beside numbered files, so that two writers can leave a signature pointing
    at the other's code. Here each file is named by all that it depends on, and there is no index.
    Saving and loading use the inside of Numba; where that has changed, kernels are compiled in every run.
    """

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher, self._compile = dispatcher, dispatcher.compile
        dispatcher._cache, dispatcher.compile = self, self.compile
        KERNELS.append(dispatcher)

    @property
    def cache_path(self) -> str:
        return str(cache_directory() / f"kernels-{_environment()}")

    @functools.cached_property
    def _code(self) -> str:
        return " ".join([str(self.dispatcher.targetctx.codegen().magic_tuple()), *_describe(self.dispatcher, set())])

    def path(self, signature: Any) -> Path:
        key = hashlib.sha256(" ".join([*map(describe_type, signature), self._code]).encode()).hexdigest()[:24]
        return Path(self.cache_path) / f"{self.dispatcher.__name__}-{key}"

    def compile(self, signature: Any) -> Any:
        with contextlib.ExitStack() as held:
            with contextlib.suppress(ImportError, AttributeError):
                from numba.core.compiler_lock import global_compiler_lock

                # Always in this order, or two threads could wait for each other.
                held.enter_context(global_compiler_lock)
                if tuple(signature) not in self.dispatcher.overloads and read_cached(self.path(signature)) is None:
                    ahead.before_compiling(may_share=has_room_for(self.path(signature)))
                    held.enter_context(claimed(self.path(signature)))
            return self._compile(signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(ImportError, AttributeError, TypeError):
            from numba.core import compiler
            from numba.core.runtime import rtsys

            # Numba's own cache loads every typing table here, which only a compiler needs and takes 0.4 s.
            rtsys.initialize(context)
            if payload := read_cached(self.path(signature)):
                return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(ImportError, AttributeError, TypeError):
            from numba.core import serialize

            if not result.library.has_dynamic_globals:
                write_cached(self.path(signature), serialize.dumps(result._reduce()))

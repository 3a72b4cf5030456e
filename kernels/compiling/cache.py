"""Where machine code is kept, under a name that changes with all that it depends on."""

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
from typing import Any

import numba
import numpy as np
from numba.core import compiler, serialize
from numba.core.runtime import rtsys

from .records import describe_type

_KERNELS = __name__.rsplit(".", 2)[0]


def cache_directory() -> Path:
    """The folder for compiled kernels and model grids."""
    if chosen := os.environ.get("COLDENS_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "coldens"


# Each kernel and formula, by identity, and its Python function.
SOURCES: dict[int, Callable[..., Any]] = {}


@functools.cache
def _environment() -> str:
    """A hash of the compiler and of the way in which it is used."""
    folder = Path(__file__).parent
    sources = [path.read_bytes() for path in (folder.parent / "jit.py", *sorted(folder.glob("*.py")))]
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
        yield Path(sys.modules[value.__module__].__file__ or "").read_text() if _KERNELS in value.__module__ else ""
    else:
        yield repr(value.tolist() if isinstance(value, np.ndarray) else value)


def _describe_code(code: CodeType, names: dict[str, Any], seen: set[int]) -> Iterator[str]:
    yield f"{code.co_code.hex()} {code.co_names} {code.co_varnames}"
    for constant in code.co_consts:
        yield from _describe_code(constant, names, seen) if isinstance(constant, CodeType) else [repr(constant)]
    for value in (names[name] for name in code.co_names if name in names):
        if not isinstance(value, ModuleType):
            yield from _describe(value, seen)
        elif value.__name__.startswith(_KERNELS):
            for name in code.co_names:
                yield from _describe(getattr(value, name, None), seen)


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


class SharedCache:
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
        parts = [*map(describe_type, signature), str(codegen.magic_tuple()), *_describe(self.dispatcher, set())]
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

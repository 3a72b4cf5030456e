"""The choice among the three ways to run a kernel.

extended     Numba with our extensions, which use its internals. This is the usual way, and the only one with a cache.
plain        Numba's documented interface alone. It takes over when the extensions do not work with the installed Numba.
interpreter  Python, for a debugger. NUMBA_DISABLE_JIT=1 selects it.
"""

import functools
import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba

from . import interpreter
from .sources import Role, Source

IS_INTERPRETED = bool(numba.config.DISABLE_JIT)


@dataclass
class _Extensions:
    """What this process has learnt about the extensions."""

    failure: Exception | None = None
    is_probed: bool = False


_EXTENSIONS = _Extensions()
_LOCK = threading.RLock()


def prepare(source: Source) -> None:
    """Hand a function to the extended Numba, if that is in use. Nothing is compiled yet."""
    if IS_INTERPRETED or _EXTENSIONS.failure:
        return
    try:
        from .extended import dispatchers

        dispatchers.prepare(source)
    except Exception as error:  # A change inside Numba can show as any kind of error.
        _EXTENSIONS.failure = error


def extension_failure() -> Exception | None:
    """Return the error that shows our extensions not to work with this Numba, or None if they do work.

    The first call compiles a small kernel that uses all of them, which takes about a second.
    """
    with _LOCK:
        if not (_EXTENSIONS.failure or _EXTENSIONS.is_probed):
            try:
                from .extended import probe

                probe.check_extensions()
            except Exception as error:
                _EXTENSIONS.failure = error
            _EXTENSIONS.is_probed = True
    return _EXTENSIONS.failure


def describe_failure(failure: Exception) -> str:
    """Return a sentence that tells the user why the extensions are not in use."""
    first_line = str(failure).strip().partition("\n")[0]
    return f"coldens's extensions do not work with Numba {numba.__version__} ({type(failure).__name__}: {first_line})."


@functools.cache
def _announce_plain_numba(failure: Exception) -> None:
    logging.getLogger("coldens").warning(
        "%s Plain Numba is used instead: the results are the same, but every run compiles, and fits are slower. "
        "Reinstall coldens with pip to get a version of Numba that it supports.",
        describe_failure(failure),
    )


class Kernel(Source):
    """A kernel as Python sees it: calling it runs its function in whichever way is available."""

    def __init__(self, function: Callable[..., Any], *, allocates: bool) -> None:
        super().__init__(function, Role.KERNEL, allocates)
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if IS_INTERPRETED:
            return interpreter.run(self, arguments, keywords)
        if not _EXTENSIONS.failure:
            try:
                return self.dispatcher(*arguments, **keywords)
            except Exception:
                # A fault of the kernel or of its caller must not be hidden by the fallback.
                if not extension_failure():
                    raise
        return self._run_with_plain_numba(arguments, keywords)

    def _run_with_plain_numba(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        from .plain import dispatchers

        with _LOCK:
            _announce_plain_numba(_EXTENSIONS.failure)
        return dispatchers.run(self, arguments, keywords)

    def __reduce__(self) -> str:
        """Pickle the kernel by its name, as a function is."""
        return self.function.__qualname__

"""Errors that are reported in one message, without a traceback."""

import difflib
import errno
from collections.abc import Iterable

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class InputError(ValueError):
    """A fault in a file, a config or an argument.

    The message names the place, the cause and the remedy. The command line prints it without a traceback, and exits
    with status 2. It is a subclass of `ValueError`.

    Examples
    --------
    >>> from coldens import InputError, get_species
    >>> try:
    ...     get_species("C18O").transition("1-7")
    ... except InputError as error:
    ...     print(error)
    transition: C18O has no line '1-7'. Its lines are named like 1-0, 2-1, 3-2, 4-3; see `coldens lines`.
    """


class Busy(InputError):
    """Another run is writing to the directory."""


class RunError(RuntimeError):
    """A cluster, a queue or a server failed; the config and the data may be fine."""


def changed_meanwhile(path: object) -> InputError:
    """Return the error for an input file that was modified during the run."""
    return InputError(f"{path}: it has changed since the run began, so the maps would be part old. Run it again.")


def explain(error: BaseException) -> str:
    """Return one line that describes a failure, with a remedy where one is known."""
    if isinstance(error, OSError) and error.errno in _DISK_FULL:
        return f"the disk is full ({error.strerror}). Earlier results are untouched; free space and repeat the command."
    if isinstance(error, MemoryError):
        return "out of memory. Lower compute.memory or compute.workers, or map a smaller sky.region."
    if isinstance(error, InputError | RunError | OSError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean '...'?" if one of the choices is spelt nearly like `word`, and else empty text."""
    nearest = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""

"""Errors that are told in one message, without a traceback."""

import difflib
import errno
from collections.abc import Iterable


class InputError(ValueError):
    """A fault in a file, a config or an argument. The message names the place, the cause and the remedy."""


class Busy(InputError):
    """Another run is writing to the directory."""


class RunError(RuntimeError):
    """A cluster or a queue let the run down; the config and the data may be fine."""


def changed_meanwhile(path: object) -> InputError:
    return InputError(f"{path}: it has changed since the run began, so the maps would be part old. Run it again.")


def explain(error: BaseException) -> str:
    """One line for a failure that is not the input's."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"the disk is full ({error.strerror}). Earlier results are untouched; free space and repeat the command."
    if isinstance(error, MemoryError):
        return "out of memory. Lower compute.memory or compute.workers, or map a smaller sky.region."
    return str(error) if isinstance(error, InputError | RunError | OSError) else f"{type(error).__name__}: {error}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """' Did you mean ...?' if one of the choices is near, else ''."""
    nearest = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""

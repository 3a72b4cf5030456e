"""Stop a command cleanly on Ctrl-C, or on the SIGTERM with which a queue ends a job.

The signal's handler raises `Stopped` in whatever the main thread is doing. That may be a finaliser or a weakref
callback, whose exceptions Python discards, or a library that catches everything. So the first signal also starts a
timer, which raises `Stopped` again until one gets through.
"""

import contextlib
import signal
import sys
from collections.abc import Iterator
from types import FrameType

REPEAT_SECONDS = 0.1


class Stopped(BaseException):
    """The user or a queue has asked the command to stop."""


def _is_stopping() -> bool:
    """Return whether this thread is in a `finally`, `except` or `__exit__` that a `Stopped` has led to."""
    error = sys.exception()
    while error is not None:
        if isinstance(error, Stopped):
            return True
        error = error.__context__
    return False


def _on_timer(_signal: int, _frame: FrameType | None) -> None:
    # Cleaning up must not be interrupted, other than by a further signal from outside.
    if not _is_stopping():
        raise Stopped


def _on_stop_signal(_signal: int, _frame: FrameType | None) -> None:
    signal.signal(signal.SIGALRM, _on_timer)
    signal.setitimer(signal.ITIMER_REAL, REPEAT_SECONDS, REPEAT_SECONDS)
    raise Stopped


def acknowledge_stop() -> None:
    """Cancel the timer. A command that catches `Stopped`, and then ends normally, must call this."""
    if signal.getsignal(signal.SIGALRM) is _on_timer:
        signal.setitimer(signal.ITIMER_REAL, 0)


@contextlib.contextmanager
def stop_on_signals() -> Iterator[None]:
    """Make SIGINT and SIGTERM raise `Stopped` within this block. The earlier handlers are restored after it."""
    earlier_handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)}
    earlier_hook = sys.unraisablehook

    def report_unless_stopped(discarded: "sys.UnraisableHookArgs") -> None:
        if not isinstance(discarded.exc_value, Stopped):
            earlier_hook(discarded)

    try:
        sys.unraisablehook = report_unless_stopped
        signal.signal(signal.SIGINT, _on_stop_signal)
        signal.signal(signal.SIGTERM, _on_stop_signal)
        yield
    finally:
        acknowledge_stop()
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)
        sys.unraisablehook = earlier_hook

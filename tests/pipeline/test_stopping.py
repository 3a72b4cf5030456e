"""A signal stops a command, wherever in the code it arrives."""

import contextlib
import signal
import sys
import time
import weakref

import pytest

from coldens.pipeline.cli import stopping
from coldens.pipeline.species import built_in


class Referent:
    pass


def in_plain_code(number):
    signal.raise_signal(number)


def in_a_weakref_callback(number):
    referent = Referent()
    reference = weakref.ref(referent, lambda _: signal.raise_signal(number))
    del referent
    assert reference() is None


def in_a_finaliser(number):
    class Finalised:
        def __del__(self):
            signal.raise_signal(number)

    Finalised()


def in_code_that_catches_everything(number):
    with contextlib.suppress(BaseException):
        signal.raise_signal(number)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize(
    "send", [in_plain_code, in_a_weakref_callback, in_a_finaliser, in_code_that_catches_everything]
)
def test_a_signal_stops_the_work_and_lets_it_clean_up(cli, monkeypatch, send, number):
    steps = []

    def work():
        try:
            send(number)
            time.sleep(20)
            steps.append("went on")
            return []
        finally:
            # The timer goes off several times during each of these.
            time.sleep(3 * stopping.REPEAT_SECONDS)
            try:
                raise OSError
            except OSError:
                time.sleep(3 * stopping.REPEAT_SECONDS)
            steps.append("cleaned up")

    def process_state():
        handlers = [signal.getsignal(other) for other in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)]
        return handlers, signal.getitimer(signal.ITIMER_REAL), sys.unraisablehook

    monkeypatch.setattr(stopping, "REPEAT_SECONDS", 0.02)
    monkeypatch.setattr(built_in, "data_tables", work)
    before = process_state()
    code, _, said = cli("lines")
    assert steps == ["cleaned up"]
    assert code == 1
    assert said.startswith("Stopped.")
    assert process_state() == before

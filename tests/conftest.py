"""The fixtures and options that all tests share."""

import logging
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import settings

from coldens.pipeline.cli.app import main
from support.seeds import reseeded

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.register_profile("reseeded", settings.get_profile("seeded"), derandomize=False)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--reseed",
        type=int,
        default=0,
        metavar="N",
        help="draw all test data from other random streams, numbered from 1 (default: 0, the seeds as written)",
    )


# Hypothesis's own hook reads the seed that this one sets.
@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    shift = config.getoption("reseed")
    if shift < 0:
        raise pytest.UsageError("--reseed must not be negative")
    if shift == 0:
        return
    patch = pytest.MonkeyPatch()
    patch.setattr(np.random, "default_rng", reseeded(np.random.default_rng, shift))
    config.add_cleanup(patch.undo)
    settings.load_profile("reseeded")
    config.option.hypothesis_seed = str(shift)


def pytest_report_header(config):
    return f"random streams: --reseed={config.getoption('reseed')}"


class Outcome(NamedTuple):
    """The exit status, standard output and standard error of a command."""

    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Return a function that runs the command line in this process, in the test's own folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        code = stopped.value.code
        out, err = capsys.readouterr()
        # Python prints a message given to `sys.exit`, and exits with 1.
        if isinstance(code, str):
            return Outcome(1, out, err + code)
        return Outcome(code or 0, out, err)

    return call


@pytest.fixture
def notes(caplog):
    """Return the captured log, which contains all that a run tells its user."""
    caplog.set_level(logging.INFO, "coldens")
    return caplog

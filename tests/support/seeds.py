"""Other random streams for the same tests, as `pytest --reseed=N` asks.

Tests seed their noise with `np.random.default_rng(seed)`, as does the simulator. While that function is replaced, each
seed gives a stream that depends on both the seed and N. Equal seeds therefore still give equal streams, and different
seeds independent ones.
"""

import sys
from pathlib import Path

import numpy as np

TESTS = Path(__file__).resolve().parents[1]
# The product's modules that make cubes. Its Monte Carlo draws are part of a result, and are left alone: worker
# processes and earlier releases must give the same ones.
SIMULATORS = ("simulate", "demo")


def makes_test_data(namespace):
    """Return whether the module with these globals belongs to the tests or to the simulator."""
    package, _, module = namespace.get("__name__", "").rpartition(".")
    if package.startswith("coldens.pipeline") and module in SIMULATORS:
        return True
    return "__file__" in namespace and Path(namespace["__file__"]).resolve().is_relative_to(TESTS)


def reseeded(default_rng, shift):
    """Return a replacement for `default_rng` that gives test data another stream for each `shift`."""

    def shifted_rng(seed=None):
        if makes_test_data(sys._getframe(1).f_globals):
            seed = np.random.SeedSequence(seed, spawn_key=(shift,))
        return default_rng(seed)

    return shifted_rng

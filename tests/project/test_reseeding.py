"""`pytest --reseed=N` changes all random test data, and nothing else."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from coldens.pipeline import map_cubes
from support.data import ROOT
from support.runs import c18o_cube
from support.seeds import reseeded

# A test that writes down what it draws, directly, through the simulator and through Hypothesis.
PROBE = """
import json
import numpy as np
from astropy.io import fits
from hypothesis import given, strategies

def test_probe(cli, request):
    examples = []
    given(strategies.integers())(lambda number: examples.append(number))()
    cli("simulate", "cube.fits", "--size", 2)
    drawn = {
        "direct": np.random.default_rng(5).random(),
        "simulator": float(fits.getdata("cube.fits")[0, 0, 0]),
        "hypothesis": examples,
    }
    (request.path.parent / "drawn.json").write_text(json.dumps(drawn))
"""


def drawn_with(folder, *options):
    """Return what the probe draws in a new pytest process with these options."""
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *options]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    finished = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout
    return json.loads((folder / "drawn.json").read_text())


@pytest.mark.slow
def test_each_number_gives_its_own_repeatable_data(tmp_path):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    shutil.copytree(ROOT / "tests/support", tmp_path / "support")
    (tmp_path / "test_probe.py").write_text(PROBE)
    as_written = drawn_with(tmp_path)
    first = drawn_with(tmp_path, "--reseed=1")
    second = drawn_with(tmp_path, "--reseed=2")
    assert as_written["direct"] == np.random.Generator(np.random.PCG64(5)).random()
    assert drawn_with(tmp_path, "--reseed=1") == first
    for source in ("direct", "simulator", "hypothesis"):
        assert as_written[source] != first[source] != second[source] != as_written[source], source


def test_monte_carlo_draws_are_left_alone(tmp_path, monkeypatch):
    path = c18o_cube(tmp_path / "cube.fits")
    before = map_cubes(path, species="C18O", tex=12, samples=10)["ntot_p16"].values
    # Under --reseed, `default_rng` is replaced already, so this starts from NumPy's own generator.
    shifted = reseeded(lambda seed: np.random.Generator(np.random.PCG64(seed)), 7)
    monkeypatch.setattr(np.random, "default_rng", shifted)
    after = map_cubes(path, species="C18O", tex=12, samples=10)["ntot_p16"].values
    assert np.isfinite(before).sum() > 100
    np.testing.assert_array_equal(after, before)

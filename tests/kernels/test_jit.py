"""The kernel cache, in real processes."""

import os
import subprocess
import sys

SCRIPT = """
import logging
import numpy as np
logging.basicConfig(level=logging.INFO)
from coldens.kernels.numerics.correlation import sum_errors
print(sum_errors(np.ones((1, 4), {dtype}), np.zeros(0))[0])
"""


def start(cache, dtype="float"):
    environment = os.environ | {"COLDENS_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", SCRIPT.format(dtype=dtype)]
    return subprocess.Popen(command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def compiles(process):
    out, err = process.communicate()
    assert (process.returncode, out.strip()) == (0, "2.0"), err
    return "Compiling kernels" in err


def test_many_processes_fill_a_cold_cache_at_once_and_damage_is_mended(tmp_path):
    processes = [start(tmp_path, dtype) for dtype in ("float", "np.float32") * 2]
    assert sum(map(compiles, processes)) >= 2
    assert not compiles(start(tmp_path, "np.float32"))
    for path in tmp_path.glob("*/*"):
        path.write_bytes(path.read_bytes()[:-9])
    assert compiles(start(tmp_path))


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    assert compiles(start(tmp_path / "file" / "cache"))


def test_importing_compiles_nothing(tmp_path):
    environment = os.environ | {"COLDENS_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", "import coldens.kernels, coldens.pipeline.api"], env=environment, check=True)
    assert not list(tmp_path.iterdir())

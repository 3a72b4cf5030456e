"""The kernel cache, in real processes."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from coldens.kernels.jit import ahead
from support.data import ROOT, real
from support.runs import COLDENS, c18o_cube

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path):
    assert compiles(start(tmp_path))
    assert not compiles(start(tmp_path))
    for place in (tmp_path, *tmp_path.glob("*"), *(path for path in tmp_path.glob("*/*") if not path.suffix)):
        before = place.stat().st_mode
        place.chmod(before | 0o002)
        out, err = start(tmp_path).communicate()
        place.chmod(before)
        assert out.strip() == "2.0"
        assert "Compiling kernels" in err
        assert f"Another user can write to {place}" in err


@pytest.mark.slow
def test_kernels_still_compile_when_private_names_of_numba_are_gone(tmp_path):
    assert compiles(start(tmp_path))
    changes = (
        "from numba.core import codegen, compiler\n"
        "del compiler.CompileResult._rebuild, compiler.CompileResult._reduce, codegen.JITCodeLibrary\n"
    )
    script = changes + SCRIPT.format(dtype="float")
    environment = os.environ | {"COLDENS_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == "2.0", done.stderr


@pytest.mark.slow
def test_editing_a_step_recompiles_only_the_kernels_that_call_it(tmp_path):
    copy = shutil.copytree(ROOT / "kernels", tmp_path / "edited", ignore=shutil.ignore_patterns("__pycache__"))
    script = "from edited.jit import ahead; print(*ahead.cache_files(ahead.all_uses()))"

    def files():
        return set(subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, text=True).split())

    before, source = files(), copy / "measure/stretches.py"
    source.write_text("# Lines move.\n" + source.read_text().replace("start + 10) // 8", "start + 11) // 8"))
    assert {Path(path).name.split("-")[0] for path in files() - before} == {"_examine", "_find_windows", "find_lines"}


@pytest.mark.slow
def test_the_list_of_needs_is_current(tmp_path):
    real("catalogues/lamda")
    command = [sys.executable, ROOT / "tests/project/kernel_needs.py", tmp_path / "needs.json"]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT / "tests")}, check=True, capture_output=True)
    assert (tmp_path / "needs.json").read_text() == ahead.NEEDS.read_text(), "run make references"


@pytest.mark.slow
def test_after_the_compile_command_a_run_compiles_nothing(tmp_path):
    shared, cache = ahead.cache_files(["thick"]), tmp_path / "cache"
    subprocess.run([*COLDENS, "compile", "thick"], check=True, capture_output=True)
    (cache / shared[0].parent.name).mkdir(0o755, parents=True)
    for path in shared[:-3]:
        shutil.copy(path, cache / path.parent.name)

    def call(*words):
        environment = os.environ | {"COLDENS_CACHE_DIR": str(cache)}
        return subprocess.run([*COLDENS, *words], env=environment, cwd=tmp_path, capture_output=True, text=True)

    assert json.loads(call("compile", "thick", "--json").stdout)["compiled"] == 3
    done = call("map", c18o_cube(tmp_path / "cube.fits"), "--species", "C18O", "--tex", "12", "--method", "thick")
    assert done.returncode == 0
    assert "Compiling" not in done.stderr
    assert "Did you mean 'thick'" in call("compile", "thik").stderr

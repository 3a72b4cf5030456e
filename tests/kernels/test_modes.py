"""Kernels give the same answers with our extensions of Numba, with plain Numba, and in the interpreter."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from coldens.kernels.jit import kernel, lanes, modes
from support.data import ROOT, real

INTERPRETED = {"NUMBA_DISABLE_JIT": "1"}
FALLBACK_NOTE = "Plain Numba is used instead"
SMALL_KERNELS = "import small_kernels; small_kernels.main()"
COMMAND_LINE = "from coldens.pipeline.cli.app import main; main()"
METHODS = sorted(path.stem.replace("_", "-") for path in (ROOT / "pipeline/methods").glob("[!_]*.py"))
# Fits work in single precision, and iterate on its rounding errors.
ROUNDING = 1e-4


# Each stands for a release of Numba whose internals differ. The first three show on import, the others only when a
# kernel is compiled, saved or loaded.
CHANGES_OF_NUMBA = {
    "compiler": "import numba.core.codegen; del numba.core.codegen.JITCodeLibrary",
    "records": "import numba.extending; del numba.extending.lower_getattr_generic",
    "samples": "import numba.types; del numba.types.ExternalFunction",
    "lanes": "import llvmlite.ir; del llvmlite.ir.IRBuilder.shuffle_vector",
    "byte-swap": "import llvmlite.ir; del llvmlite.ir.IRBuilder.bswap",
    "optimiser": "import llvmlite.binding; llvmlite.binding.ModulePassManager.add_sroa_pass = None",
    "cache": "import numba.core.compiler; del numba.core.compiler.CompileResult._reduce",
}


def python(script, *arguments, **variables):
    """Run a script in a new process with these environment variables, and return the ended process."""
    path = os.pathsep.join([str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])])
    environment = os.environ | {"PYTHONPATH": path} | variables
    return subprocess.run(
        [sys.executable, "-P", "-c", script, *arguments], env=environment, capture_output=True, text=True
    )


def check_small_kernels(process):
    assert process.returncode == 0, process.stderr
    results = json.loads(process.stdout)
    x = np.clip(np.arange(8) - 2, -1, 4)
    expected = 1 + x * np.exp(-(x**2) / 8) + 3 * np.arange(8)
    np.testing.assert_allclose(results["lanes"], [expected.sum(), 0, *expected, 0], rtol=2e-6)
    assert results["floats"] == [12, 1.5, -0.15625, np.inf]
    assert results["shorts"] == [6, 258, -32768, -2]
    np.testing.assert_array_equal(results["singular"], [np.inf, -np.inf, np.inf, -np.inf, np.nan, np.inf, 0])
    assert results["widened"] == [2**24 + 3, 3 * 2**24 * 1e40, 30_000_000]
    assert results["nested"] == 2**24 + 3
    assert results["formula"] == "float32"


def test_small_kernels_with_the_extensions(tmp_path):
    process = python(SMALL_KERNELS, COLDENS_CACHE_DIR=str(tmp_path))
    check_small_kernels(process)
    assert FALLBACK_NOTE not in process.stderr


def test_small_kernels_in_the_interpreter(tmp_path):
    process = python(SMALL_KERNELS, COLDENS_CACHE_DIR=str(tmp_path), **INTERPRETED)
    check_small_kernels(process)
    assert process.stderr == ""
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES_OF_NUMBA)
def test_plain_numba_takes_over_from_any_extension_and_says_so_once(change, tmp_path):
    process = python(f"{CHANGES_OF_NUMBA[change]}; {SMALL_KERNELS}", COLDENS_CACHE_DIR=str(tmp_path))
    check_small_kernels(process)
    assert process.stderr.count(FALLBACK_NOTE) == 1


def test_a_faulty_kernel_raises_its_error_and_leaves_the_extensions_in_use():
    @kernel
    def loads_doubles(values):
        return lanes.total(lanes.load(values, 0))

    with pytest.raises(Exception, match=r"load\(array\(float64"):
        loads_doubles(np.zeros(8))
    assert modes.extension_failure() is None


def test_a_debugger_stops_in_a_step_and_sees_the_lanes():
    script = (
        "import io, pdb, sys, small_kernels\n"
        "commands = io.StringIO('break small_kernels._halve\\ncontinue\\np values\\nclear 1\\ncontinue\\n')\n"
        "pdb.Pdb(stdin=commands, stdout=sys.stdout, readrc=False).run('small_kernels.results()')"
    )
    assert "Lanes([-1. -1.  0.  1.  2.  3.  4.  4.])" in python(script, **INTERPRETED).stdout


@pytest.mark.parametrize("index", [(0, 3), (0, -8), (-1, 0), (2, 0)])
def test_the_interpreter_refuses_lanes_outside_an_array(index):
    with pytest.raises(IndexError):
        lanes.load(np.zeros((2, 10), np.float32), index)


@pytest.mark.parametrize(
    ("change", "variables", "cause"),
    [("pass", INTERPRETED, "NUMBA_DISABLE_JIT is set"), (CHANGES_OF_NUMBA["lanes"], {}, "shuffle_vector")],
)
def test_the_compile_command_says_why_it_cannot_keep_kernels(change, variables, cause):
    process = python(f"{change}; {COMMAND_LINE}", "compile", "thin", **variables)
    assert process.returncode != 0
    assert cause in process.stderr
    assert "Traceback" not in process.stderr


def example_run(cli, method, size=3):
    """Simulate the cubes of a method's example config with a few pixels, and return the words that run it."""
    config = shutil.copy(ROOT / "configs" / f"{method}.toml", ".")
    if method == "non-lte":
        pytest.importorskip("pythonradex")
        shutil.copy(real("catalogues/lamda/hco+@xpol.dat"), ".")
    for command in re.findall(r"#   coldens (simulate .*)", Path(config).read_text()):
        assert cli(*shlex.split(re.sub(r"--size \d+", f"--size {size}", command))).status == 0
    return ["run", config, "--set", "report=false", "--set", "workers=1"]


def check_same_maps(cli, words, change="pass", rtol=ROUNDING, **variables):
    """Run a command as usual and in another way, compare every map, and return what the second run said."""
    assert cli(*words, "-o", "usual").status == 0
    process = python(f"{change}; {COMMAND_LINE}", *words, "-o", "other", **variables)
    assert process.returncode == 0, process.stderr
    names = {path.relative_to("usual") for path in Path("usual").rglob("*.fits")}
    assert names == {path.relative_to("other") for path in Path("other").rglob("*.fits")}
    assert np.isfinite(fits.getdata("usual/ntot.fits")).any()
    for name in names:
        expected = fits.getdata("usual" / name).astype(float)
        actual = fits.getdata("other" / name).astype(float)
        if name.name == "residual.fits":
            # A difference is rounded relative to its terms, so one and the same model is added to both.
            model = fits.getdata("usual" / name.with_name("model.fits"))
            expected += model
            actual += model
        # A sum is rounded relative to its largest term.
        scale = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
        np.testing.assert_allclose(actual, expected, rtol=rtol, atol=1e-6 * scale, err_msg=str(name))
    return process.stderr


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_compiled_maps_in_the_interpreter(method, cli):
    words = example_run(cli, method)
    said = check_same_maps(cli, words, **INTERPRETED)
    assert "Compiling" not in said


@pytest.mark.slow
@pytest.mark.parametrize(("method", "size"), [("thick", 12), ("hyperfine-fit", 3), ("lte", 3)])
def test_awkward_spectra_give_the_compiled_maps_in_the_interpreter(method, size, cli):
    words = example_run(cli, method, size)
    if method == "lte":
        words += ["--set", "output.model=true"]
    (path,) = Path().glob("*.fits")
    with fits.open(path, mode="update") as hdus:
        cube = hdus[0].data
        peak = np.argmax(cube[:, 1, 1])
        cube[:, 0, 0] = np.nan
        cube[:, 0, 1] = 0
        cube[peak : peak + 2, 0, 2] = np.nan, np.inf
        cube[:, 1, 0] *= -1
        cube[peak + 7, 1, 2] = 1e4
        cube[:, 2, 0] = cube[:, 1, 1] + np.roll(cube[:, 1, 1], 12)
        cube[:, 2, 1] = 1
    assert "Warning" not in check_same_maps(cli, words, **INTERPRETED)


@pytest.mark.slow
def test_a_fit_gives_the_same_maps_with_plain_numba(cli):
    said = check_same_maps(cli, example_run(cli, "hyperfine-fit"), CHANGES_OF_NUMBA["compiler"])
    assert said.count(FALLBACK_NOTE) == 1

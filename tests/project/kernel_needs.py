"""Rewrites kernels/jit/needs.json from runs of the example configs. `make references` calls it."""

import contextlib
import functools
import inspect
import io
import json
import re
import shlex
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path
from unittest import mock

import numpy as np
from astropy.io import fits

from coldens.kernels.jit import ahead, sources
from coldens.kernels.jit.extended import cache, signatures
from coldens.kernels.neighbours.structures import follow_structures
from coldens.pipeline import map_cubes, open_cube, run
from coldens.pipeline.cli.app import app
from coldens.pipeline.config.method_names import METHOD_NAMES
from support.data import DATA, ROOT


@contextlib.contextmanager
def recorded():
    """Yield a list that collects the kernels that Python calls, with their signatures; None for a nested call."""
    calls = []
    load_overload = cache.SharedCache.load_overload

    def load(self, signature, context):
        is_nested = any(frame.function == "get_call_template" for frame in inspect.stack(0))
        calls.append(None if is_nested else (self.kernel.function, tuple(signature)))
        return load_overload(self, signature, context)

    for kernel in sources.all_kernels():
        kernel.dispatcher._reset_overloads()
    with mock.patch.object(cache.SharedCache, "load_overload", load):
        yield calls


def calls_of(function):
    """Return the kernels that a function calls, with their signatures, in order.

    On a cold cache, compiling one kernel loads those that it calls, which hides them; then it takes a second run.
    """
    for _ in range(2):
        with recorded() as calls:
            function()
        if None not in calls:
            break
    return list(filter(None, calls))


def example(method):
    """Simulate a method's cubes in the current folder, and return its config without what a run can find."""
    text = (ROOT / "configs" / f"{method}.toml").read_text()
    for line in re.findall(r"#   coldens (simulate .*)", text):
        with contextlib.redirect_stdout(io.StringIO()):
            app([*shlex.split(line), "--overwrite"], standalone_mode=False)
    config = tomllib.loads(text)
    config["lines"] = [{key: line[key] for key in line if key not in ("window", "noise")} for line in config["lines"]]
    return config | {"compute": {"workers": 1}}


def usual_run(config):
    """Run a config as most users would: a fit is given no T_ex, and its maps have structures to follow."""
    if config["method"] in ("hyperfine-fit", "ammonia"):
        config = config | {"physics": {}, "output": {"model": True}}
    run(config, overwrite=True, settings={"report": False})
    if "model" in config.get("output", {}):
        follow_structures(np.ones((2, 2, 2, 2)), np.ones((2, 2, 2)))


def uses():
    """Yield the name of each use, and a function that needs its kernels."""
    shutil.copy(DATA / "catalogues/lamda/hco+@xpol.dat", ".")
    plain = example("thin")
    yield ahead.COMMON, functools.partial(run, plain, overwrite=True, settings={"report": True})
    for method in METHOD_NAMES:
        yield method, functools.partial(usual_run, example(method))
    variants = [(plain, {"baseline": 1}), (plain, {"window": (8, 11)}), (example("hyperfine-fit"), {})]
    yield "other-settings", lambda: [run(config, overwrite=True, settings=settings) for config, settings in variants]
    with fits.open("c18o.fits") as hdus:
        hdus[0].scale("int16", "minmax")
        hdus.writeto("integers.fits")
    in_memory = open_cube("c18o.fits").astype(np.float32).load()
    yield (
        "other-inputs",
        lambda: [map_cubes(cube, species="C18O", tex=20).load() for cube in ("integers.fits", in_memory)],
    )


def found_needs():
    """Return the three tables of needs.json."""
    listed = {"uses": {}, "kernels": {}, "records": {}}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for use, function in uses():
            keys = []
            for kernel, signature in calls_of(function):
                plain = [signatures.to_plain(kind, listed["records"]) for kind in signature]
                keys.append(signatures.add_variant(listed["kernels"], signatures.name_of(kernel), plain))
            common = listed["uses"].get(ahead.COMMON, ())
            listed["uses"][use] = [key for key in dict.fromkeys(keys) if key not in common]
    return listed


def as_text(listed):
    """Return the tables as JSON, with one entry on a line."""
    rows = (
        ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        for table in listed.values()
    )
    return "{\n" + ",\n".join(f' "{name}": {{\n{text}\n }}' for name, text in zip(listed, rows, strict=True)) + "\n}\n"


if __name__ == "__main__":
    Path(sys.argv[1] if sys.argv[1:] else ahead.NEEDS).write_text(as_text(found_needs()))

"""Small runs on disk."""

import sys

import numpy as np
import tomli_w

from coldens.tests.support.sky import Cloud, axis_of, line_of, observe, write

COLDENS = [sys.executable, "-m", "coldens.pipeline"]


def c18o_cube(path, shape=(12, 10), seed=0, descending=False):
    line, axis = line_of("C18O"), axis_of(-8, 8, 0.1)
    data = observe(
        line,
        Cloud(np.linspace(1e13, 3e15, shape[0] * shape[1]).reshape(shape), 12.0, 0.4),
        axis,
        shape,
        0.1,
        seed,
        hanning=True,
    )
    order = slice(None, None, -1 if descending else 1)
    return write(path, data[order], axis[order], line.reference)


def n2hp_cube(path, shape=(24, 20)):
    line, axis = line_of("N2H+"), axis_of(-15, 15, 0.1)
    return write(
        path,
        observe(line, Cloud(np.linspace(1e11, 2e13, shape[0] * shape[1]).reshape(shape), 6.0, 0.25), axis, shape, 0.05),
        axis,
        line.reference,
    )


def write_config(folder, file="cube.fits", **tables):
    config = {"species": "C18O", "lines": [{"file": str(file)}], "physics": {"tex": 12.0}, "output": {"report": False}}
    (folder / "config.toml").write_text(tomli_w.dumps(config | tables))
    return folder / "config.toml"


def snapshot(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}

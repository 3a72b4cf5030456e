"""Small runs on disk."""

import sys

import numpy as np
import tomli_w

from coldens.tests.support.sky import Cloud, axis_of, line_of, observe, write

COLDENS = [sys.executable, "-m", "coldens.pipeline"]


def _ramp(lowest, highest, shape):
    """Return a map that rises evenly from its first pixel to its last."""
    return np.linspace(lowest, highest, shape[0] * shape[1]).reshape(shape)


def c18o_cube(path, shape=(12, 10), seed=0, descending=False):
    """Write a C18O 1-0 cube at 12 K, with Hanning-smoothed noise and N from undetectable to bright; return its path."""
    line = line_of("C18O")
    axis = axis_of(-8, 8, 0.1)
    cloud = Cloud(_ramp(1e13, 3e15, shape), 12.0, 0.4)
    data = observe(line, cloud, axis, shape, noise=0.1, seed=seed, hanning=True)
    if descending:
        data = data[::-1]
        axis = axis[::-1]
    return write(path, data, axis, line.reference)


def n2hp_cube(path, shape=(24, 20)):
    """Write an N2H+ 1-0 cube at 6 K, with N from undetectable to optically thick; return its path."""
    line = line_of("N2H+")
    axis = axis_of(-15, 15, 0.1)
    cloud = Cloud(_ramp(1e11, 2e13, shape), 6.0, 0.25)
    data = observe(line, cloud, axis, shape, noise=0.05)
    return write(path, data, axis, line.reference)


def write_config(folder, file="cube.fits", **tables):
    """Write config.toml for a C18O cube and return its path. Each keyword replaces a whole table or top-level key."""
    config = {"species": "C18O", "lines": [{"file": str(file)}], "physics": {"tex": 12.0}, "output": {"report": False}}
    path = folder / "config.toml"
    path.write_text(tomli_w.dumps(config | tables))
    return path


def snapshot(folder):
    """Return the bytes of every file below a folder, by relative path."""
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}

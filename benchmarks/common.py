"""Timing, processes and test cubes for the benchmarks."""

import compileall
import contextlib
import logging
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import coldens.kernels
import coldens.pipeline
from coldens.pipeline import get_species
from coldens.pipeline.results.fits_images import card_images, create_image
from coldens.pipeline.simulate import sky_cards, velocity_cards

THREADS = 2
CHANNELS, CHANNEL_WIDTH = 1000, 0.05
AXIS = (np.arange(CHANNELS) - (CHANNELS - 1) / 2) * CHANNEL_WIDTH
# 120 channels.
WINDOW = (-3.0, 3.0)
COLDENS = [sys.executable, "-m", "coldens.pipeline"]


@contextlib.contextmanager
def workplace():
    """A temporary folder. Bytecode is compiled first, as an installation does."""
    for package in (coldens.kernels, coldens.pipeline):
        compileall.compile_dir(Path(package.__file__).parent, quiet=1)
    logging.getLogger("coldens").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory(prefix="coldens-benchmark-") as folder:
        yield Path(folder)


def best_time(function, repeats=5):
    """The least of several wall times, after one call to warm up, and the last result."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times[1:]), result


def run_process(command, **environment):
    """(wall time, peak resident GB) of a command."""
    # A child's peak memory starts at its parent's, so a small process in between does the measuring.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-c", measure, *map(str, command)],
        capture_output=True,
        text=True,
        env=os.environ | environment,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, kilobytes = map(float, done.stdout.split())
    return seconds, kilobytes * 1024 / 1e9


def best_process(command, repeats=3):
    return min(run_process(command) for _ in range(repeats))


def write_line_cube(path, rows, columns=512, dtype=">f4", unit="K", scale=1.0):
    """A C18O line of 2 K in 0.2 K of noise, stored in units of `scale`."""
    frequency = get_species("C18O").transition("1-0").frequency
    cards = [
        ("BUNIT", unit),
        *sky_cards((rows, columns)),
        *velocity_cards(float(AXIS[0]), CHANNEL_WIDTH),
        ("RESTFRQ", frequency),
    ]
    cards += [("BSCALE", scale), ("BZERO", 0.0), ("BLANK", -32768)] if "i" in dtype else []
    store = create_image(path, (CHANNELS, rows, columns), dtype, card_images(cards))
    random, centre = np.random.default_rng(1), np.linspace(-0.5, 0.5, columns, dtype=np.float32)
    for channel, velocity in enumerate(AXIS.astype(np.float32)):
        plane = (
            2 * np.exp(-2 * (velocity - centre) ** 2) + 0.2 * random.standard_normal((1, rows, columns), np.float32)
        ) / np.float32(scale)
        store.write((channel, 0, 0), plane.round() if "i" in dtype else plane)
    os.sync()
    return path


def thin_config(path, **compute):
    lines = [{"file": path, "window": WINDOW}]
    return {
        "species": "C18O",
        "lines": lines,
        "physics": {"tex": 20.0},
        "output": {"report": False},
        "compute": {"workers": THREADS, **compute},
    }


def thin_command(path, output, report=False, window=True):
    options = [
        "--species",
        "C18O",
        "--tex",
        "20",
        *(("--window", *WINDOW) if window else ()),
        "--set",
        f"workers={THREADS}",
        "--set",
        f"report={report}",
    ]
    return [*COLDENS, "map", path, *options, "-o", output, "--overwrite"]


def show(label, text):
    print(f"| {label} | {text} |", flush=True)

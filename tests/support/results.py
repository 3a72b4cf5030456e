"""Small finished results of C18O, for the tests of totals, tables and ratios."""

import json

import numpy as np
from scipy.ndimage import gaussian_filter

from coldens.pipeline import run

from .sky import axis_of, line_of, observe, write

C18O = line_of("C18O")
AXIS = axis_of(-6, 6, 0.15)
FWHM_PER_SIGMA = 2.355


def noise_of(shape, rms, seed, beam=0.0):
    """Return noise (channel, y, x) that is shared across a beam of this FWHM in pixels."""
    white = np.random.default_rng(seed).standard_normal(shape)
    sigma = beam / FWHM_PER_SIGMA
    noise = gaussian_filter(white, (0, sigma, sigma), mode="wrap")
    return rms * noise / noise.std()


def cube_file(path, cloud, shape, rms, seed=0, beam=3.0, line=C18O, axis=AXIS, **cards):
    """Write a noisy cube, and return its path. Its header has a beam of 3 pixels unless `cards` give another."""
    data = observe(line, cloud, axis, shape) + noise_of((axis.size, *shape), rms, seed, beam)
    return write(path, data, axis, line.reference, **cards)


def result_of(path, output=None, **settings):
    """Map a cube without a report, by default into a directory that is named like it."""
    config = {"species": "C18O", "lines": [{"file": path}], "output": {"report": False}}
    return run(config, output=output or path.with_suffix(""), settings=settings, overwrite=True)


def squares(size, side):
    """Return the labels, from 1, of the squares that tile a map."""
    y, x = np.indices((size, size)) // side
    return y * (size // side) + x + 1


def assert_calibrated(pulls, bias=0.15):
    """Assert that about 68% of the deviations, each over its error, are within 1, and that their median is small."""
    pulls = np.asarray(pulls)[np.isfinite(pulls)]
    assert 0.64 <= np.mean(np.abs(pulls) < 1) <= 0.72
    assert abs(np.median(pulls)) < bias


def as_release_0_2(result):
    """Take out of a result all that release 0.2 did not write, and return the result."""
    path = result.directory / "provenance.json"
    tables = json.loads(path.read_text())
    parts = [name for name, key in tables["map_keys"].items() if "source" in key]
    for name in parts:
        (result.directory / f"{name}.fits").unlink()
        tables["maps"].remove(name)
        tables["files"].remove(f"{name}.fits")
    for key in ("map_keys", "method_facts", "error_sources"):
        del tables[key]
    for line in tables["lines"]:
        del line["counts_doublets"]
    path.write_text(json.dumps(tables))
    return result

"""Method lte on skies that vary from pixel to pixel. `make validate` prints the table."""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np

from coldens.pipeline import map_cubes
from support.bands import Emitter, band, smooth_field, unknown_lines, write_band

LADDER = np.arange(220.35e9, 220.8e9, 0.49e6)
WIDE = np.arange(241.3e9, 242.0e9, 0.49e6)


def varied(random, size, species, ntot, tex, velocity=3.0, sigma=2.0, spread=0.2):
    def field():
        return smooth_field(random, size)

    rough = np.exp(0.15 * field() + 0.03 * random.standard_normal((size, size)))
    return Emitter(
        species,
        ntot * 10 ** (spread * field()),
        tex * rough,
        velocity + 0.7 * sigma * field(),
        sigma * np.exp(0.15 * field()),
    )


def bright(random, size):
    return [varied(random, size, "CH3CN", 1e15, 150)], [LADDER], 0.15, {}


def faint(random, size):
    return [varied(random, size, "CH3CN", 3e13, 90, spread=0.25)], [LADDER], 0.15, {}


def thick(random, size):
    return [varied(random, size, "CH3CN", 4e16, 150)], [LADDER], 1.0, {}


def smoothed(random, size):
    return [varied(random, size, "CH3CN", 5e14, 120, sigma=0.8)], [LADDER], 0.2, {"hanning": True}


def crowded(random, size):
    gas = [
        varied(random, size, "CH3CN", 1e15, 150),
        varied(random, size, "SO2", 1e16, 100),
        varied(random, size, "HNCO", 2e15, 130),
    ]
    return gas, [LADDER, WIDE], 0.15, {"unknown": 25}


def with_a_continuum(random, size):
    return [varied(random, size, "CH3CN", 1e15, 150)], [LADDER], 0.15, {"continuum": 30.0, "unknown": 6}


def in_absorption(random, size):
    return [varied(random, size, "CH3CN", 4e14, 35)], [LADDER], 0.3, {"continuum": 120.0}


def two_components(random, size):
    first = varied(random, size, "CH3CN", 6e14, 150, sigma=1.2)
    return [first, first._replace(ntot=first.ntot * 0.3, tex=70.0, velocity=first.velocity + 4.5)], [LADDER], 0.15, {}


def isotopologues(random, size):
    rare = varied(random, size, "C18O", 3e15, 18, sigma=0.5)
    gas = [rare, rare._replace(species="13CO", ntot=7 * rare.ntot), rare._replace(species="CO", ntot=500 * rare.ntot)]
    return (
        gas,
        [rest * (1 + np.arange(-200, 200) * 3.3e-7) for rest in (109.782173e9, 110.201354e9, 115.271202e9)],
        0.15,
        {},
    )


def blended(random, size):
    gas = varied(random, size, "CH3CCH", 5e15, 40, velocity=200, sigma=40)._replace(tex=40.0)
    return [gas], [np.arange(102.1e9, 102.9e9, 2e6)], 0.03, {"settings": {"tex": 40}}


SKIES = {
    sky.__name__: sky
    for sky in (
        bright,
        faint,
        thick,
        smoothed,
        crowded,
        with_a_continuum,
        in_absorption,
        two_components,
        isotopologues,
        blended,
    )
}


def measure(name, size, seed=0):
    """Of the first species: the share of pixels with N, that of those with no flag, and their coverage and outliers."""
    random = np.random.default_rng([seed, *name.encode()])
    emitters, frequencies, noise, extras = SKIES[name](random, size)
    with tempfile.TemporaryDirectory() as folder:
        paths = []
        for index, frequency in enumerate(frequencies):
            signal = band(emitters, frequency, (size, size), extras.get("continuum", 0.0))
            others = unknown_lines(frequency, random, extras.get("unknown", 0), 1.0, 2.2)
            signal = signal + others * np.abs(signal).max(axis=0) + extras.get("continuum", 0.0)
            paths.append(
                write_band(Path(folder, f"{index}.fits"), signal, frequency, noise, random, "hanning" in extras)
            )
        species = list(dict.fromkeys(gas.species for gas in emitters))
        maps = map_cubes(*paths, species=species, method="lte", **extras.get("settings", {})).compute()
    truth = sum(gas.ntot for gas in emitters if gas.species == species[0])
    value, error, bits, limit = (maps[key].values for key in ("ntot", "ntot_error", "flags", "ntot_limit"))
    found = np.isfinite(value)
    pulls = ((value - truth) / error)[found]
    return {
        "with N": found.mean(),
        "unflagged": np.mean(bits[found] & ~4096 == 0),
        "coverage": np.mean(np.abs(pulls) < 1),
        "bias": np.median(pulls),
        "wrong": np.mean((np.abs(value - truth) > np.maximum(3 * error, 0.05 * truth)) | (limit < truth / 2)),
        "dex": np.sqrt(np.mean(np.log10(value / truth)[found] ** 2)),
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in sys.argv[1:] or SKIES:
        for seed in range(3):
            print(
                f"{name:18}",
                "  ".join(f"{key} {value:.3f}" for key, value in measure(name, 24, seed).items()),
                flush=True,
            )

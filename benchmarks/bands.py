"""Method lte against pyspeckit's LTE model under scipy: four species in two bands, with 16 parameters."""

import itertools
import sys
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from common import COLDENS, best_time, run_process, show, workplace
from scipy.optimize import least_squares

from coldens.pipeline import get_species, run

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.bands import CMB, Emitter, band, planck, write_band
from support.data import DATA
from support.peer_lte import peer_model

# Each species' list, and its typical temperature and column.
GAS = {
    "HNCO": ("more_spcat/c043002.cat", 130, 3e15),
    "CH3OH": ("more_spcat/c032504.cat", 150, 5e16),
    "CH3CN": ("spcat/c041001.cat", 180, 1e15),
    "SO2": ("spcat/c064002.cat", 100, 1.6e16),
}
BANDS = [start + 0.5e6 * np.arange(2200) for start in (219.7e9, 240.9e9)]
MODELS, SIDE, NOISE, COMPARED = 16, 96, 0.3, 6


def peer_fit(models, data, start):
    """Opacities add, as in coldens. Returns log N of each species."""
    frequency = np.concatenate(BANDS)

    def residual(trial):
        each = trial.reshape(-1, 4)
        taus = [
            np.concatenate([own(values, get_tau=True) for own in parts])
            for parts, values in zip(models, each, strict=True)
        ]
        whole = sum(taus) + 1e-30
        source = sum(tau * planck(frequency, values[2]) for tau, values in zip(taus, each, strict=True)) / whole
        return (source - planck(frequency, CMB)) * -np.expm1(-whole) - data

    return least_squares(residual, start.ravel(), x_scale=np.tile([1, 1, 30, 0.1], len(models)), ftol=1e-4).x[3::4]


def config_for(paths):
    tables = {name: {"catalogue": DATA / "catalogues" / path} for name, (path, *_) in GAS.items()}
    lines = [{"file": path} for path in paths]
    return {
        "species": list(GAS),
        "lines": lines,
        "lte": {"species": tables},
        "output": {"report": False},
        "compute": {"workers": 1},
    }


def main():
    random, shape = np.random.default_rng(5), (MODELS, MODELS)
    gas = [
        Emitter(
            get_species(name, catalogue=DATA / "catalogues" / path),
            ntot * 10 ** random.uniform(-0.3, 0.3, shape),
            tex * random.uniform(0.7, 1.3, shape),
            random.uniform(-2, 2, shape),
            random.uniform(1.3, 2.5, shape),
        )
        for name, (path, tex, ntot) in GAS.items()
    ]
    with workplace() as folder:
        tiled = [np.tile(band(gas, own, shape), (1, SIDE // MODELS, SIDE // MODELS)) for own in BANDS]
        paths = [write_band(folder / f"{i}.fits", tiled[i], BANDS[i], NOISE, random) for i in range(2)]
        names, config = (folder / f"out-{number}" for number in itertools.count()), config_for(paths)
        seconds, directory = best_time(lambda: run(config, output=next(names)).directory, 1)

        models = [[peer_model(one.species, own) for own in BANDS] for one in gas]
        data, start = np.concatenate([fits.getdata(path) for path in paths]), time.perf_counter()
        expected = [
            peer_fit(
                models,
                data[:, 0, x],
                np.array(
                    [
                        [g.velocity[0, x] + 0.3, 1.1 * g.sigma[0, x], 1.1 * g.tex[0, x], np.log10(g.ntot[0, x]) + 0.1]
                        for g in gas
                    ]
                ),
            )
            for x in range(COMPARED)
        ]
        peer, own = (time.perf_counter() - start) / COMPARED, seconds / SIDE**2
        for place, values in zip(("", *list(GAS)[1:]), 10.0 ** np.transpose(expected), strict=True):
            found, error = (fits.getdata(directory / place / f"ntot{end}.fits")[0, :COMPARED] for end in ("", "_error"))
            assert np.all(np.abs(found - values) < 0.01 * values + 0.5 * error), (place, found / values)
        show(
            "Four species in two bands",
            f"{own * 1e3:.2f} ms a pixel against {peer:.2f} s, **{peer / own:.0f} times faster** on one core",
        )

        long = 200e9 + 0.5e6 * np.arange(100_000)
        few = [Emitter(one.species, *(value[0, 0] for value in one[1:5])) for one in gas]
        path = write_band(folder / "long.fits", np.tile(band(few, long), (1, 16, 16)), long, NOISE, random)
        options = [
            part
            for name, (own, *_) in GAS.items()
            for part in ("--species", name, "--set", f"lte.species.{name}.catalogue={DATA / 'catalogues' / own}")
        ]
        seconds, gigabytes = run_process([*COLDENS, "map", path, *options, "-o", folder / "long"])
        show(
            "The same over 100,000 channels and 256 pixels",
            f"whole command {seconds:.0f} s and {gigabytes:.2f} GB, on two cores",
        )


if __name__ == "__main__":
    main()

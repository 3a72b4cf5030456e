"""Profile fits against pyspeckit: NH3 (1,1) + (2,2) on 2 x 800 channels, and N2H+ 1-0 on 500.

The spectra come from pyspeckit's own models. It starts at the true values; coldens gets no guess, and its time
is that of the whole run, from the FITS cubes to the written maps. A real NH3 pair is timed too, if it is at hand.
"""

import argparse
import contextlib
import functools
import io
import itertools
import time
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pyspeckit
from astropy.io import fits
from common import best_time, show, workplace
from pyspeckit.spectrum.models import ammonia, ammonia_constants, n2hp
from pyspeckit.spectrum.units import SpectroscopicAxis

from coldens.pipeline import run
from coldens.pipeline.simulate import sky_cards, velocity_cards

SIDE, NOISE = 256, 0.1
# Both use pyspeckit's hyperfine tables, but only coldens averages its model over each channel.
SAME_CHI2 = 1.0
BEST_FIT = {"estimate": "best-fit", "components": 1}
REAL_PAIR = [Path(__file__).parents[2] / f"shared/data/cubes/evla_nh3_{j}{j}.fits" for j in (1, 2)]


def frequency_axis(velocity, rest):
    return SpectroscopicAxis(
        rest * (1 - velocity / 299792.458) / 1e9 * u.GHz, refX=rest * u.Hz, velocity_convention="radio"
    )


class Ammonia:
    label, species, parameters = "NH3 (1,1) + (2,2)", "NH3", 5
    velocity = (np.arange(800) - 399.5) * 0.075
    rests = (ammonia_constants.freq_dict["oneone"], ammonia_constants.freq_dict["twotwo"])

    def draw(self, random):
        return random.uniform([11, 4.5, 14.3, 0.2, -2, 0], [20, 8, 14.9, 0.5, 2, 0])

    def model(self, axis, truth):
        return ammonia.ammonia(
            axis, **dict(zip(("trot", "tex", "ntot", "width", "xoff_v", "fortho"), truth, strict=True))
        )

    def fit(self, spectra, truth):
        joined = pyspeckit.Spectra(spectra)
        joined.specfit(fittype="ammonia", guesses=list(truth), fixed=[False] * 5 + [True], quiet=True)
        return joined.specfit.parinfo.values

    def hyperfine(self, index):
        name = ("oneone", "twotwo")[index]
        return zip(ammonia_constants.voff_lines_dict[name], ammonia_constants.tau_wts_dict[name], strict=True)


class Diazenylium:
    label, species, parameters = "N2H+ 1-0", "N2H+", 4
    velocity = (np.arange(500) - 249.5) * 0.063
    rests = (n2hp.freq_dict_cen["J1-0"],)

    def draw(self, random):
        return random.uniform([4.5, 3, -2, 0.18], [8, 12, 2, 0.45])

    def model(self, axis, truth):
        return n2hp.n2hp_vtau.hyperfine(axis, **dict(zip(("Tex", "tau", "xoff_v", "width"), truth, strict=True)))

    def fit(self, spectra, truth):
        spectra[0].Registry.add_fitter("n2hp_vtau", n2hp.n2hp_vtau.fitter, 4)
        spectra[0].specfit(fittype="n2hp_vtau", guesses=list(truth), quiet=True)
        return spectra[0].specfit.parinfo.values

    def hyperfine(self, index):
        return [
            (offset, n2hp.line_strength_dict[name])
            for name, offset in n2hp.voff_lines_dict.items()
            if name.startswith("J1-0")
        ]


def compare(case, folder, compared):
    random = np.random.default_rng(2)
    names = (folder / f"{case.species}-{number}" for number in itertools.count())
    truths = [case.draw(random) for _ in range(compared)]
    axes = [frequency_axis(case.velocity, rest) for rest in case.rests]
    cubes, lines = [], []
    for axis, rest in zip(axes, case.rests, strict=True):
        models = np.resize([np.asarray(case.model(axis, truth)) for truth in truths], (SIDE * SIDE, axis.size))
        cubes.append((models + NOISE * random.standard_normal(models.shape)).astype(np.float32))
        cards = [
            ("BUNIT", "K"),
            *sky_cards((SIDE, SIDE)),
            *velocity_cards(case.velocity[0], np.diff(case.velocity).mean()),
            ("RESTFRQ", rest),
        ]
        fits.writeto(path := folder / f"{rest:.0f}.fits", cubes[-1].T.reshape(-1, SIDE, SIDE), fits.Header(cards))
        (table := path.with_suffix(".hfs")).write_text(
            "".join(f"{offset} {strength}\n" for offset, strength in case.hyperfine(len(lines)))
        )
        lines.append(
            {"file": path, "noise": NOISE, "window": 1.01 * case.velocity[[0, -1]], "group": "all", "hyperfine": table}
        )

    def ours(method, workers, count=None, fit=BEST_FIT):
        config = {
            "species": case.species,
            "method": method,
            "lines": lines[:count],
            "fit": fit,
            "output": {"report": False},
            "compute": {"workers": workers},
        }
        start = time.perf_counter()
        directory = run(config, output=next(names)).directory
        return (time.perf_counter() - start) / SIDE**2, directory

    peer_fits, start = [], time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        for pixel, truth in enumerate(truths):
            spectra = [
                pyspeckit.Spectrum(
                    data=cube[pixel].astype(float), xarr=axis, error=np.full(axis.size, NOISE), header={}
                )
                for cube, axis in zip(cubes, axes, strict=True)
            ]
            peer_fits.append(case.fit(spectra, truth))
    peer = (time.perf_counter() - start) / compared
    method = "ammonia" if case.species == "NH3" else "hyperfine-fit"
    directory = ours(method, 2)[1]
    ours("hyperfine-ratio", 2, 1)
    # In turn, since a shared machine's speed drifts.
    one, two = np.median([[ours(method, workers)[0] for workers in (1, 2)] for _ in range(3)], axis=0)
    default, posterior = min(ours(method, 1, fit={}) for _ in range(3))
    best, medians, errors = (
        fits.getdata(path) for path in (directory / "ntot.fits", posterior / "ntot.fits", directory / "ntot_error.fits")
    )
    assert np.nanmedian(np.abs(medians - best) / errors) < 0.3
    show(
        f"{case.label}, all defaults",
        f"{default * 1e6:.0f} us a pixel against {peer * 1e3:.0f} ms, **{peer / default:.0f} times faster**",
    )
    # pyspeckit's own figure leaves out the last channel.
    peer_chi2 = [
        sum(
            np.sum((cube[pixel] - np.asarray(case.model(axis, best))) ** 2)
            for cube, axis in zip(cubes, axes, strict=True)
        )
        / NOISE**2
        for pixel, best in enumerate(peer_fits)
    ]
    excess = (
        fits.getdata(directory / "chi2.fits").ravel()[:compared] * (len(axes) * case.velocity.size - case.parameters)
        - peer_chi2
    )
    share = np.mean(excess <= SAME_CHI2)
    show(
        "Its best fit with one component",
        f"{one * 1e6:.0f} us a pixel, **{peer / one:.0f} times faster**; two cores give {one / two:.2f} times one",
    )
    show(
        "Its chi-square less pyspeckit's",
        f"median {np.median(excess):+.3f}, at most {SAME_CHI2:g} in {share:.1%} of {compared} pixels",
    )
    show("`hyperfine-ratio` on its first line", f"{ours('hyperfine-ratio', 1, 1)[0] * 1e6:.0f} us a pixel")
    assert share >= 0.995


def real_pair(folder, repeats=5):
    """The EVLA pair, mirrored and tiled. Most of its pixels have two components, and it shares its noise widely."""
    for path in REAL_PAIR:
        data, header = fits.getdata(path, header=True)
        margins = [(0, 0)] * (data.ndim - 2) + [(0, (repeats - 1) * size) for size in data.shape[-2:]]
        fits.writeto(folder / path.name, tiled := np.pad(data, margins, "symmetric"), header)
    config = {
        "species": "NH3",
        "lines": [{"file": folder / path.name} for path in REAL_PAIR],
        "output": {"report": False},
        "compute": {"workers": 1},
    }
    for label, fit in (("all defaults", {}), ("best fit with one component", BEST_FIT)):
        seconds, _ = best_time(functools.partial(run, config | {"fit": fit}, output=folder / "real", overwrite=True), 2)
        show(f"The EVLA NH3 pair, tiled, {label}", f"{seconds / np.prod(tiled.shape[-2:]) * 1e6:.0f} us a pixel")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, default=400, help="how many pyspeckit fits")
    pixels = parser.parse_args().pixels
    warnings.simplefilter("ignore")
    pyspeckit.spectrum.fitters.log.setLevel("ERROR")
    with workplace() as folder:
        for case in (Ammonia(), Diazenylium()):
            compare(case, folder, pixels)
        if REAL_PAIR[0].exists():
            real_pair(folder)


if __name__ == "__main__":
    main()

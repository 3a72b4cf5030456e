"""Do the errors hold? Simulates each method's lines with noise, and prints the tables behind docs/validation.md.

Run it with `make validate`. The non-LTE cases need LAMDA files in ../shared/data.
"""

import argparse
import functools
import logging
import zlib
from typing import NamedTuple

import numpy as np

from coldens.pipeline import get_species
from coldens.pipeline.simulate import brightness, draw_noise, hanning_smoothed, true_maps
from support import radex
from support.data import DATA
from support.sky import as_array, axis_of, cloud_with_tau, line_of, mapped

SIGNAL_TO_NOISE = (5, 10, 50)


class Case(NamedTuple):
    settings: dict
    spectra: list  # for each line: (axis, reference frequency, noise-free spectrum)
    truth: dict


def _from_cloud(settings, lines, cloud, axis, names, scales=None):
    clouds = [cloud._replace(ntot=cloud.ntot * scale) for scale in scales or [1] * len(lines)]
    spectra = [(axis, line.reference, brightness(line, own, axis)) for line, own in zip(lines, clouds, strict=True)]
    truth = true_maps(lines[0], cloud) | {"trot": cloud.tex if np.isnan(cloud.trot) else cloud.trot}
    return Case(settings, spectra, {name: float(truth[name]) for name in names})


def assumed_tex(method, tau, tex, continuum=0.0, peak="auto"):
    line = line_of("C18O")
    cloud = cloud_with_tau(line, tau, tex=tex, sigma=0.6, velocity=0.03, continuum=continuum)
    settings = {"species": "C18O", "method": method, "tex": tex, "continuum": continuum, "peak": peak}
    return _from_cloud(settings, [line], cloud, axis_of(-12, 12, 0.1), ("ntot", "tau")[peak == "channel" :])


def hyperfine(method, species, transition, tau, reach, **settings):
    line = line_of(species, transition, has_trot="trot" in settings)
    cloud = cloud_with_tau(line, tau, tex=6.0, sigma=0.25, velocity=0.03, trot=settings.get("trot", np.nan))
    names = ("ntot", "tau", "tex", "velocity", "sigma")
    return _from_cloud(
        {"species": species, "method": method, **settings}, [line], cloud, axis_of(-reach, reach, 0.08), names
    )


def ammonia():
    lines = [line_of("NH3", name, has_trot=True) for name in ("(1,1)", "(2,2)")]
    cloud = cloud_with_tau(lines[0], 6.0, tex=7.0, sigma=0.3, velocity=0.03, trot=16.0)
    return _from_cloud(
        {"species": "NH3"}, lines, cloud, axis_of(-32, 32, 0.08), ("ntot", "tau", "tex", "trot", "velocity", "sigma")
    )


def isotopologue(ratio, **settings):
    lines = [line_of("C18O"), line_of("13CO")] if "abundance_ratio" in settings else [line_of("13CO"), line_of("CO")]
    cloud = cloud_with_tau(lines[0], 0.4, tex=15.0, sigma=0.6, velocity=0.03)
    names = ("tex",) if settings.get("peak") == "channel" else ("ntot", "tau", "tex")
    return _from_cloud(
        {"species": lines[0].species, **settings}, lines, cloud, axis_of(-12, 12, 0.1), names, [1, ratio]
    )


def rotation_diagram():
    lines = [line_of("C18O", name) for name in ("1-0", "2-1", "3-2")]
    cloud = cloud_with_tau(lines[0], 0.3, tex=15.0, sigma=0.6, velocity=0.03)
    return _from_cloud(
        {"species": "C18O", "method": "rotation-diagram"}, lines, cloud, axis_of(-12, 12, 0.1), ("ntot", "tau", "trot")
    )


def non_lte(name, file, ntot, density, tkin, upper_levels, fixed):
    path, axis = DATA / "catalogues/lamda" / file, axis_of(-12, 12, 0.1)
    source, species = radex.solve(path, ntot, density, tkin, 1.4), get_species(name, catalogue=path)
    spectra = [
        (
            axis,
            species.transitions[j - 1].frequency,
            radex.channel_means(functools.partial(radex.spectrum, source, j - 1, fwhm=1.4), axis),
        )
        for j in upper_levels
    ]
    truth = {"ntot": ntot, "density": density} | ({} if "tkin" in fixed else {"tkin": tkin})
    return Case({"species": name, "catalogue": path, "method": "non-lte", "non_lte": fixed}, spectra, truth)


CASES = {
    "thin": functools.partial(assumed_tex, "thin", 0.002, 15.0, peak="fitted"),
    "thin, peak channel": functools.partial(assumed_tex, "thin", 0.002, 15.0, peak="channel"),
    "thick": functools.partial(assumed_tex, "thick", 1.0, 15.0),
    "absorption": functools.partial(assumed_tex, "absorption", 0.5, 5.0, 40.0),
    "hyperfine-ratio": functools.partial(hyperfine, "hyperfine-ratio", "NH3", "(1,1)", 6.0, 32, trot=15.0),
    "hyperfine-fit": functools.partial(hyperfine, "hyperfine-fit", "N2H+", "1-0", 10.0, 20),
    "ammonia": ammonia,
    "isotopologue, peak": functools.partial(isotopologue, 60.0),
    "isotopologue, peak channel": functools.partial(isotopologue, 60.0, peak="channel"),
    "isotopologue, ratio": functools.partial(isotopologue, 8.0, abundance_ratio=8.0),
    "rotation-diagram": rotation_diagram,
    "non-lte, T_kin fixed": functools.partial(
        non_lte, "HCO+", "hco+@xpol.dat", 1.3e13, 2.3e5, 20.0, (1, 3, 4), {"tkin": 20.0}
    ),
    "non-lte": functools.partial(
        non_lte,
        "CO",
        "co.dat",
        3.3e16,
        1.3e4,
        33.0,
        (1, 2, 4, 6),
        {"density_range": (1e3, 1e6), "column_range": (1e15, 1e18)},
    ),
}


def observe(case, snr, hanning, pixels, seed, signal=1.0, **settings):
    """All lines get the first one's noise. With `hanning`, both the lines and the noise are smoothed."""
    smooth = hanning_smoothed if hanning else np.array
    random, noise = np.random.default_rng(seed), np.abs(case.spectra[0][2]).max() / snr
    cubes = [
        as_array(
            signal * smooth(spectrum)[:, None, None]
            + noise * draw_noise(random, (axis.size, pixels // 100, 100), hanning),
            axis,
            frequency,
        )
        for axis, frequency, spectrum in case.spectra
    ]
    return mapped(*cubes, **(case.settings | settings))


class Cell(NamedTuple):
    unflagged: float
    coverage: dict
    bias: dict  # the median, in units of the error


def measure(name, snr, hanning, pixels, **settings):
    case = CASES[name]()
    maps = observe(case, snr, hanning, pixels, zlib.crc32(f"{name} {snr} {hanning}".encode()), **settings)
    good, coverage, bias = maps["flags"] == 0, {}, {}
    for quantity, true in case.truth.items() if good.sum() >= 20 else ():
        found, error = maps[quantity][good].astype(float), maps[f"{quantity}_error"][good]
        low, high = (
            (maps[f"{quantity}_{end}"][good] for end in ("low", "high"))
            if f"{quantity}_low" in maps
            else (found - error, found + error)
        )
        coverage[quantity] = np.mean((low <= true) & (true <= high))
        bias[quantity] = np.median(found - true) / np.median(error)
    return Cell(good.mean(), coverage, bias)


def false_alarms(name, hanning, given, pixels, **settings):
    """The fraction of pure-noise pixels that are detected at the default 3 sigma."""
    case = CASES[name]()
    window = (
        {"window": tuple(case.spectra[0][0][[0, -1]] * (0.85 if "tex" not in case.settings else 0.25))} if given else {}
    )
    maps = observe(case, 5, hanning, pixels, zlib.crc32(name.encode()), signal=0.0, **window, **settings)
    return np.mean(maps["flags"] & 2 == 0)


def limits_that_fail(sigmas, hanning, pixels):
    """For a thin line whose W is this many sigma: the fraction of pixels with an upper limit under the truth."""
    case = CASES["thin"]()
    settings = {"window": (-2.5, 2.5), "detection": 30}
    scale = np.median(observe(case, 5, hanning, 200, 0, **settings)["moment0_error"]) / (case.spectra[0][2].sum() * 0.1)
    return np.mean(
        observe(case, 5, hanning, pixels, 1, signal=sigmas * scale, **settings)["ntot_limit"]
        < sigmas * scale * case.truth["ntot"]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--pixels", type=int, default=10_000)
    arguments = parser.parse_args()
    logging.getLogger("coldens").setLevel(logging.ERROR)
    print("| Case | S/N | Noise | Unflagged | Coverage in % (median bias in sigma) |\n|---|---|---|---|---|")
    for name in arguments.cases:
        # Faint lines borrow from their neighbours, which varying_skies.py puts to a fair test.
        for snr in SIGNAL_TO_NOISE[2 if name in ("hyperfine-fit", "hyperfine-ratio", "ammonia") else 0 :]:
            for hanning in (False, True):
                cell = measure(name, snr, hanning, arguments.pixels)
                texts = []
                for quantity, coverage in cell.coverage.items():
                    text = f"{quantity} {100 * coverage:.0f} ({cell.bias[quantity]:+.2f})"
                    texts.append(
                        text if 0.64 <= coverage <= 0.72 and abs(cell.bias[quantity]) < 0.25 else f"**{text}**"
                    )
                print(
                    f"| {name} | {snr} | {'Hanning' if hanning else 'white'} | {cell.unflagged:.1%} | "
                    f"{', '.join(texts)} |",
                    flush=True,
                )
    print("\n| Case | White, window given | White, found | Hanning, given | Hanning, found |\n|---|---|---|---|---|")
    for name in (name for name in arguments.cases if "channel" not in name):
        rates = [
            false_alarms(name, hanning, given, arguments.pixels) for hanning in (False, True) for given in (True, False)
        ]
        print(f"| {name} | {' | '.join(f'{rate:.2%}' for rate in rates)} |", flush=True)
    print("\n| True W in sigma | Limits below the truth, white | Hanning |\n|---|---|---|")
    for sigmas in (1, 3, 5):
        rates = [limits_that_fail(sigmas, hanning, 4 * arguments.pixels) for hanning in (False, True)]
        print(f"| {sigmas} | {rates[0]:.2%} | {rates[1]:.2%} |")


if __name__ == "__main__":
    main()

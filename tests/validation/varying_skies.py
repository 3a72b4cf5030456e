"""Do the posteriors hold on skies whose parameters vary, over all detected pixels? `make validate` prints it."""

import logging
import zlib
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from coldens.pipeline.simulate import Cloud, brightness, hanning_smoothed, true_maps
from support.skies import noisy
from support.sky import as_array, axis_of, cloud_with_tau, line_of, mapped


class Case(NamedTuple):
    lines: list  # species, transition, and its abundance over the first's
    reach: float
    tau: float  # a typical tau_total
    excess: float  # a typical T_ex - T_bg
    settings: dict


CASES = {
    "hyperfine-fit": Case([("N2H+", "1-0", 1)], 14, 4.0, 2.5, {}),
    "ammonia": Case([("NH3", "(1,1)", 1), ("NH3", "(2,2)", 1)], 30, 4.0, 3.0, {}),
    "hyperfine-ratio": Case([("N2H+", "1-0", 1)], 14, 4.0, 2.5, {"method": "hyperfine-ratio"}),
    "isotopologue": Case([("C18O", "1-0", 1), ("13CO", "1-0", 8)], 8, 0.25, 10.0, {"abundance_ratio": 8.0}),
}
NOISES = {"white": {}, "Hanning": {"hanning": True}, "beam": {"beam": 3.0}}
TEMPERATURES = ("smooth", "jumps", "random")


def measure(name, temperatures, noise, size=64, snr=6.0):
    """The share of detected pixels with no flag but 4096; and each quantity's coverage and median bias in errors."""
    case, seed = CASES[name], zlib.crc32(f"{name} {temperatures} {noise}".encode())
    random = np.random.default_rng(seed)

    def field(scale):
        values = gaussian_filter(random.standard_normal((size, size)), scale, mode="wrap")
        return (values - values.mean()) / values.std()

    dense, warm = field(5), {"smooth": field(5), "jumps": np.sign(field(6)), "random": field(0)}[temperatures]
    lines = [line_of(species, transition, has_trot=name == "ammonia") for species, transition, _ in case.lines]
    trot = 14.0 * np.exp(0.12 * field(5) - 0.08 * dense) if name == "ammonia" else np.nan
    typical = cloud_with_tau(lines[0], case.tau, tex=2.7255 + case.excess, sigma=0.3, trot=np.mean(trot))
    tex = 2.7255 + case.excess * np.exp(0.15 * dense + 0.2 * warm)
    cloud = Cloud(
        typical.ntot * np.exp(0.6 * dense), np.fmin(tex, trot), 0.3 * np.exp(0.15 * field(4)), 0.4 * field(7), trot
    )
    axis, cubes = axis_of(-case.reach, case.reach, 0.12), []
    for index, (line, (*_, abundance)) in enumerate(zip(lines, case.lines, strict=True)):
        signal = brightness(line, cloud._replace(ntot=abundance * cloud.ntot), axis)
        signal = hanning_smoothed(signal) if noise == "Hanning" else signal
        data = noisy(signal, brightness(lines[0], typical, axis).max() / snr, seed=seed + index, **NOISES[noise])
        cubes.append(as_array(data, axis, line.reference))
    maps, truth = mapped(*cubes, species=case.lines[0][0], **case.settings), true_maps(lines[0], cloud)
    detected, figures = maps["flags"] & 3 == 0, {}
    for quantity in (quantity for quantity in ("ntot", "tau", "tex", "trot") if quantity in truth):
        low, median, high, true = (
            part[detected] for part in (*(maps[quantity + end] for end in ("_p16", "", "_p84")), truth[quantity])
        )
        pulls = (median - true) / maps[f"{quantity}_error"][detected]
        figures[quantity] = np.mean((low <= true) & (true <= high)), np.nanmedian(pulls)
    return np.mean(maps["flags"][detected] & ~4096 == 0), figures


def main():
    logging.getLogger("coldens").setLevel(logging.ERROR)
    print("| Method | T_ex | Noise | Sound | Coverage in % (median bias in sigma) |\n|---|---|---|---|---|")
    for name in CASES:
        for temperatures, noise in [
            *(("smooth", noise) for noise in NOISES),
            *((one, "white") for one in TEMPERATURES[1:]),
        ]:
            sound, figures = measure(name, temperatures, noise, 128)
            texts = [
                (text if 0.615 <= share < 0.745 else f"**{text}**")
                for quantity, (share, bias) in figures.items()
                for text in [f"{quantity} {100 * share:.0f} ({bias:+.1f})"]
            ]
            print(f"| {name} | {temperatures} | {noise} | {sound:.1%} | {', '.join(texts)} |", flush=True)


if __name__ == "__main__":
    main()

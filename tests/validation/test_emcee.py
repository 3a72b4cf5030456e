"""Posteriors against a long run of emcee on the same priors, with a model and a column density written out here."""

import emcee
import numba
import numpy as np
import pytest

from coldens.pipeline import get_species
from support.skies import H_OVER_K, C
from support.sky import as_array, mapped

BACKGROUND, GAP, STEP = 2.7255, 41.18, 0.1
# tau_total, T_ex, and the signal-to-noise ratio of the peak.
PIXELS = [
    *((0.3, 9, 5), (0.3, 9, 30), (2, 5, 4), (2, 7, 10), (5, 4, 6)),
    *((5, 8, 40), (12, 5, 5), (12, 7, 15), (30, 4, 8), (30, 6, 40)),
]


@numba.njit
def planck(t0, t):
    return t0 / np.expm1(t0 / t)


@numba.njit
def spectrum(axis, offsets, strengths, t0, tau, tex, velocity, sigma):
    """Averaged over each channel by Gauss's two-point rule."""
    depth = np.zeros((2, axis.size))
    for offset, strength in zip(offsets, strengths):  # noqa: B905
        centre = (velocity + offset - axis[0]) / STEP
        for c in range(max(int(centre - 5 * sigma / STEP), 0), min(int(centre + 5 * sigma / STEP) + 2, axis.size)):
            for node in range(2):
                x = (c + (node - 0.5) / np.sqrt(3) - centre) * STEP / sigma
                depth[node, c] += tau * strength * np.exp(-x * x / 2)
    return (planck(t0, tex) - planck(t0, BACKGROUND)) * (1 - (np.exp(-depth[0]) + np.exp(-depth[1])) / 2)


def student(logs, low, high):
    z = (logs - np.log(low * high) / 2) / (np.log(high / low) / 2 / 1.1416)
    return -2.5 * np.log1p(z * z / 4)


class Gas:
    """Parameters are ln tau, ln (T_ex - T_bg), velocity, ln sigma and, for NH3, ln T_rot."""

    def __init__(self, name, transitions, reaches):
        self.name, self.species = name, get_species(name)
        self.lines = [self.species.transition(one) for one in transitions]
        self.axes = [np.arange(-reach, reach, STEP) for reach in reaches]
        self.patterns = [
            (line.hyperfine.offsets, line.hyperfine.strengths, H_OVER_K * line.frequency) for line in self.lines
        ]
        offsets, strengths, _ = self.patterns[0]
        self.usual_tau = 6 / (np.exp(-0.5 * ((self.axes[0][:, None] - offsets) / (3 * STEP)) ** 2) @ strengths).max()

    def spectra(self, p):
        # tau(2,2)/tau(1,1) = g S nu exp(-dE/T_rot), with S = K^2/(J (J + 1)).
        taus = (
            np.exp(p[0]),
            np.exp(p[0] - GAP / np.exp(p[-1])) * 20 / 9 * self.lines[-1].frequency / self.lines[0].frequency,
        )
        parts = zip(self.axes, self.patterns, taus, strict=False)
        return [
            spectrum(axis, *pattern, tau, BACKGROUND + np.exp(p[1]), p[2], np.exp(p[3])) for axis, pattern, tau in parts
        ]

    def log_posterior(self, walkers, data, noise):
        prior = student(walkers[:, 1], 2, 15) - np.log1p((np.exp(walkers[:, 0]) / self.usual_tau) ** 2)
        inside = (np.abs(walkers[:, :4] - [0, 1, 0, -1.2]) < [8, 5.6, 2, 2]).all(axis=1)
        if self.name == "NH3":
            tkin, trot = np.geomspace(3, 2000, 200), np.exp(walkers[:, 4])
            kinetic = np.interp(trot, tkin / (1 + tkin / GAP * np.log1p(0.6 * np.exp(-15.7 / tkin))), tkin)
            allowed = BACKGROUND + np.exp(walkers[:, 1]) < 1.03 * kinetic
            prior, inside = prior + student(walkers[:, 4], 10, 30) + np.log(allowed + 1e-3), inside & (trot > 3)
        chi2 = [
            sum((miss := one - model) @ miss for one, model in zip(data, self.spectra(p), strict=True))
            if ok
            else np.inf
            for p, ok in zip(walkers, inside, strict=True)
        ]
        return prior - 0.5 * np.array(chi2) / noise**2

    def quantities(self, samples):
        line, (tau, excess, _, sigma, *trot) = self.lines[0], np.exp(samples.T)
        tex = BACKGROUND + excess
        x = H_OVER_K * line.frequency / tex
        upper = (
            8
            * np.pi
            * (line.frequency / C / 1e5) ** 3
            / line.einstein_a
            / np.expm1(x)
            * 1e5
            * tau
            * np.sqrt(2 * np.pi)
            * sigma
        )
        if not trot:
            levels = (
                np.vectorize(self.species.partition_function)(tex) / line.upper_weight * np.exp(line.upper_energy / tex)
            )
            return {"ntot": upper * levels, "tau_total": tau, "tex": tex}
        doublets = [(2 * j + 1) * np.exp(-H_OVER_K * (298117e6 * j + 186726e6 * j * j) / trot[0]) for j in (1, 2, 4, 5)]
        return {
            "ntot": upper * (1 + np.exp(x)) * sum(doublets) / doublets[0],
            "tau_total": tau,
            "tex": tex,
            "trot": trot[0],
        }


def misses(gas, tau, tex, snr, steps):
    """For each quantity: our three percentiles less the sampler's, over half its interval, in logarithms."""
    random, truth = (
        np.random.default_rng([int(10 * tau), snr]),
        [np.log(tau), np.log(tex - BACKGROUND), 0.03, np.log(0.3)],
    )
    truth += [np.log(14.0)] * (gas.name == "NH3")
    clean = gas.spectra(np.array(truth))
    noise = clean[0].max() / snr
    data = [one + noise * random.standard_normal(one.size) for one in clean]
    cubes = [
        as_array(one[:, None, None], axis, line.frequency)
        for one, axis, line in zip(data, gas.axes, gas.lines, strict=True)
    ]
    maps = mapped(*cubes, species=gas.name, components=1, noise=noise, correlation=False, window=(-99, 99), group="all")
    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.StretchMove(), 0.3)]
    sampler = emcee.EnsembleSampler(24, len(truth), gas.log_posterior, moves=moves, args=(data, noise), vectorize=True)
    start = emcee.State(
        truth + 0.02 * random.standard_normal((24, len(truth))), random_state=np.random.RandomState(1).get_state()
    )
    sampler.run_mcmc(start, steps)
    found = {}
    for name, samples in gas.quantities(sampler.get_chain(discard=steps // 4, thin=5, flat=True)).items():
        theirs = np.log(np.percentile(samples, [15.87, 50, 84.13]))
        ours = np.log([maps[name + ending].item() for ending in ("_p16", "", "_p84")])
        found[name] = (ours - theirs) / (theirs[2] - theirs[0]) * 2
    return found


GASES = {"N2H+": ("N2H+", ["1-0"], [11]), "NH3": ("NH3", ["(1,1)", "(2,2)"], [23, 19])}


@pytest.mark.slow
@pytest.mark.parametrize("name", GASES)
def test_percentiles_agree_with_a_sampler(name):
    gas = Gas(*GASES[name])
    found = np.array([list(misses(gas, *pixel, 1500).values()) for pixel in PIXELS])
    assert np.abs(found[..., 1]).max() < 0.3
    assert np.abs(found).max() < 0.5
    assert np.sqrt(np.mean(found**2)) < 0.12


if __name__ == "__main__":
    everything = np.concatenate(
        [list(misses(Gas(*own), *pixel, 12000).values()) for own in GASES.values() for pixel in PIXELS]
    )
    print("| Against emcee, in units of the error | 16th | 50th | 84th |\n|---|---|---|---|")
    for label, row in (("rms", np.sqrt(np.mean(everything**2, axis=0))), ("largest", np.abs(everything).max(axis=0))):
        print(f"| {label} | {' | '.join(f'{value:.2f}' for value in row)} |")

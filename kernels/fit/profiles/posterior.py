"""Posteriors from ridges and priors, by quadrature. Plain NumPy, over the components of many pixels.

    p(tau, T_ex, T_rot) = L(tau, a = f dJ tau, Boltzmann factor) p(tau) p(T_ex) p(T_rot) [T_ex <= T_kin]

ln tau gets the outer grid. At each of its nodes T_ex and T_rot are summed on grids of their own, and ln sigma is
Gaussian, so each quantity's posterior is a mixture of Gaussians in its logarithm.
"""

from typing import NamedTuple

import numpy as np

from ...jit import Array
from ...numerics.interpolation import hermite
from ...numerics.quadrature import (
    even_grid,
    mean_and_variance,
    mixture_quantiles,
    normal_share,
    normalised,
    stretched_grid,
    sum_along,
)
from ...physics.column import Conditions, column_per_opacity
from ...physics.constants import ROOT_TWO_PI
from ...physics.profiles import blend_peak
from ...physics.radiative import escape_probability
from .evidence import evidence_of
from .priors import FALL_WIDTH, SEEN_SHARE, THICKEST_USUAL, Evidence, Excitation, Prior, Rotation, likely_range, updated
from .profile_likelihood import COVARIANCE, CURVATURE, DEPTH, SLOPES, VALUES, VARIANCES
from .quantities import MappedLine, Quantities

_TAU_NODES, _TEX_NODES, _TROT_NODES = 32, 12, 24
_BATCH = 256
# In the logarithms: with a larger error, a temperature rests on its prior however wide that is.
LOOSE_TEX, _LOOSE_TROT = 0.35, 0.2
_AMPLITUDE_SIGMAS = 3.6
# The relative error of a, at a given tau, from which a component is taken to be so.
_ENTANGLED = 0.35
# T_ex may pass T_kin by about this share; and the prior leaves this much room for gas that breaks the rule.
_LENIENCY, _UNRULY = 0.03, 1e-3


class PosteriorInputs(NamedTuple):
    """All that bears on each component. Arrays are (component, ...)."""

    nodes: Array
    scale: Array
    blend: Array
    alone: Array  # it is its pixel's only one
    least: Array  # from `least_contrast`
    typical_tau: Array  # of `Ranges`
    tau: Array  # of the settled fit
    tau_error: Array
    at: Conditions
    tex: Prior
    tex_slope: Array  # of its centre with the logarithm of the line's brightness
    brightness: Array  # at which that centre holds
    trot: Prior
    measures_trot: Array  # else the conditions give it, or T_ex stands in

    @property
    def has_ridge(self) -> Array:
        """Else the posterior is taken as Gaussian."""
        return np.isfinite(self.nodes[..., DEPTH]).sum(axis=1) > 1

    def part(self, rows: slice | Array) -> "PosteriorInputs":
        def cut(field: Array | Conditions | Prior) -> object:
            return field[rows] if isinstance(field, np.ndarray) else type(field)(*(row[rows] for row in field))

        return PosteriorInputs(*map(cut, self))  # type: ignore[arg-type]


class _Ridge(NamedTuple):
    """On the outer grid, (component, node)."""

    log_tau: Array
    weight: Array  # the likelihood with velocity and width summed out, times the size of the cell
    amplitude: Array  # |a|
    relative: Array  # its relative error
    log_sigma: Array
    sigma_slope: Array  # of ln sigma with the relative change of a
    sigma_variance: Array  # of ln sigma, at a given a
    factor: Evidence


def _on_grid(known: PosteriorInputs, excitation: Excitation) -> _Ridge:
    nodes, scale, rows = known.nodes, known.scale[:, None], np.arange(len(known.nodes))[:, None]
    filled = ~np.isnan(nodes[..., DEPTH])
    first, last = filled.argmax(axis=1)[:, None], filled.shape[1] - 1 - filled[:, ::-1].argmax(axis=1)[:, None]
    thinnest, thickest = nodes[rows, first][:, 0], nodes[rows, last][:, 0]
    hottest = known.at.filling * excitation.contrast(excitation.of_contrast(np.full(len(nodes), 1e6)))
    low = np.log(np.minimum(np.maximum(thinnest[:, DEPTH], 0.5 * np.abs(thinnest[:, VALUES + 1]) / hottest), known.tau))
    high, width = np.log(thickest[:, DEPTH]), np.clip(known.tau_error / known.tau, 1e-7, 0.5)
    log_tau, cells = stretched_grid(np.log(known.tau), width, low - 1e-9, high, _TAU_NODES)

    along, places = np.log(np.exp(log_tau) + scale), np.log(nodes[..., DEPTH] + scale)
    index = np.maximum(np.minimum(first + (places[:, None] < along[..., None]).sum(axis=2) - 1, last - 1), first)
    after = np.minimum(index + 1, last)
    # In ln(tau + scale), ln a and ln sigma run almost straight.
    table = np.moveaxis(nodes, 2, 0).copy()
    table[SLOPES : SLOPES + 4] *= nodes[..., DEPTH] + scale
    table[COVARIANCE] /= table[VALUES + 1] * table[VALUES + 2]
    for kind in (1, 2):
        table[SLOPES + kind] /= table[VALUES + kind]
        table[VARIANCES + kind - 1] /= np.square(table[VALUES + kind])
        table[VALUES + kind] = np.log(np.abs(table[VALUES + kind]))
    flat, offset = table.reshape(len(table), -1), rows * nodes.shape[1]
    left, right = flat.take(offset + index, axis=1), flat.take(offset + after, axis=1)
    length = places[rows, after] - places[rows, index]
    t = np.clip((along - places[rows, index]) / np.maximum(length, 1e-12), 0, 1)
    chi2, log_amplitude, log_sigma, factor = hermite(
        t, left[VALUES:SLOPES], right[VALUES:SLOPES], length * left[SLOPES:VARIANCES], length * right[SLOPES:VARIANCES]
    )
    of_a, of_sigma, of_factor, shared, occam = left[VARIANCES:CURVATURE] + t * (right - left)[VARIANCES:CURVATURE]
    chi2 = chi2 + occam + np.square(np.minimum(log_amplitude - log_tau - known.least[:, None], 0) / FALL_WIDTH)
    # The shape can speak against a thick line, but not for one.
    thinner = known.blend[:, None] & (np.arange(_TAU_NODES) < chi2.argmin(axis=1)[:, None])
    weight = cells * np.exp(np.where(thinner, 0, chi2.min(axis=1, keepdims=True) - chi2) / 2)
    weight /= 1 + np.square(np.exp(log_tau) / (THICKEST_USUAL * known.typical_tau[:, None]))
    of_a = np.clip(of_a, 1e-12, 1.0)
    slope = np.clip(shared / of_a, -(steepest := 2 + 0.3 / np.sqrt(of_a)), steepest)
    left_over = np.clip(of_sigma - slope * slope * of_a, 0, 1)
    return _Ridge(
        log_tau, weight, np.exp(log_amplitude), np.sqrt(of_a), log_sigma, slope, left_over, Evidence(factor, of_factor)
    )


class _Conditional(NamedTuple):
    """At each node of the outer grid."""

    weight: Array
    mean: Array
    variance: Array


def _sum_tex(ridge: _Ridge, known: PosteriorInputs, excitation: Excitation) -> tuple[_Conditional, _Conditional]:
    """Of ln |T_ex - T_bg|, and of the relative change of a that goes with it."""
    best = ridge.amplitude / (np.exp(ridge.log_tau) * known.at.filling[:, None])
    ends = [best * np.maximum(1 + side * _AMPLITUDE_SIGMAS * ridge.relative, 0.1) for side in (-1, 1)]
    first, last = map(excitation.of_contrast, ends)
    logs = even_grid(first, last, _TEX_NODES)
    # Between the nodes of a parabola, dJ is smooth enough, and single precision is enough for the rest.
    sizes = [excitation.contrast(place) for place in (first, (first + last) / 2, last)]
    start, middle, end = (np.log(np.maximum(size, 1e-3 * best) / best).astype(np.float32)[..., None] for size in sizes)
    t = even_grid(-np.ones(1, np.float32), np.ones(1, np.float32), _TEX_NODES)[0]
    change = np.expm1(middle + t * ((end - start) / 2 + t * ((start + end) / 2 - middle)))
    if (curved := (excitation.sign < 0) | (excitation.continuum != 0)).any():
        change[curved] = (excitation.contrast(logs) / best[..., None] - 1)[curved]
    # A fainter line leaves its velocity and width more room, by a factor 1/a.
    likelihood = np.exp(-0.5 * np.square(change / ridge.relative.astype(np.float32)[..., None]) - np.minimum(change, 9))
    seen = ridge.amplitude * escape_probability(SEEN_SHARE * np.exp(ridge.log_tau) / known.typical_tau[:, None])
    brighter = (np.log(seen) - known.brightness[:, None]).astype(np.float32)[..., None] + np.minimum(change, 1)
    shifted = logs.astype(np.float32) - known.tex_slope.astype(np.float32)[:, None, None] * brighter
    shares, total = normalised(likelihood * known.tex.density(shifted))
    place, spread = mean_and_variance(shares, t)
    half = (last - first) / 2
    weight = total * np.abs(half)
    return (
        _Conditional(weight, first + half * (1 + place), half * half * spread),
        _Conditional(weight, *mean_and_variance(shares, change)),
    )


class _Rotational(NamedTuple):
    joint: Array  # (component, tau node, T_rot node)
    unruly: Array  # (component, tau node): the part of it with T_ex above T_kin
    logs: Array  # (component, T_rot node)
    roughly: Prior  # from the middle node alone


def _sum_trot(line: MappedLine, ridge: _Ridge, known: PosteriorInputs, tex: Array, tex_spread: Array) -> _Rotational:
    """tex: (component, node) K, and its relative variance."""
    assert line.thermometer
    rotation = Rotation(line.thermometer.gap)
    own = evidence_of(known.nodes[:, known.nodes.shape[1] // 2], known.at.filling)[1]
    guess = updated(rotation, known.trot, own)
    logs, cells = stretched_grid(guess.centre, guess.width, *likely_range(rotation, own, 6.0), _TROT_NODES)
    error = np.sqrt(np.maximum(ridge.factor.variance, 1e-20))[..., None]
    sigmas = ((rotation.linear(logs)[:, None] - ridge.factor.value[..., None]) / error).astype(np.float32)
    chi2 = np.square(np.where(own.variance[:, None, None] < np.inf, sigmas, np.float32(0)))
    joint = np.exp((chi2.min(axis=(1, 2), keepdims=True) - chi2) / 2)
    joint *= normalised(cells * known.trot.density(logs))[0].astype(np.float32)[:, None]
    log_tkin = np.log(np.nan_to_num(line.thermometer.tkin(np.exp(logs)), nan=1e4)).astype(np.float32)[:, None]
    doubt = np.sqrt(tex_spread + _LENIENCY**2).astype(np.float32)[..., None]
    allowed = normal_share((log_tkin - np.log(tex).astype(np.float32)[..., None]) / doubt + np.float32(1))
    unruly = _UNRULY * sum_along(joint * (1 - allowed))
    return _Rotational(joint * (allowed + np.float32(_UNRULY) * (1 - allowed)), unruly, logs, guess)


class Posterior(NamedTuple):
    percentiles: Quantities  # (3, component): the 16th, 50th and 84th
    borrowed: Array  # (component,) a temperature rests mostly on its prior
    too_hot: Array  # T_ex is above T_kin
    entangled: Array  # other components could take its place, so that its own ridge says little


def _rests_on_prior(logs: Array, prior: Prior, widest: float) -> Array:
    half = (logs[2] - logs[0]) / 2
    return (half > 0.8 * prior.width) | (half > widest)


def _integrate(line: MappedLine, known: PosteriorInputs) -> Posterior:
    at, constants, middle = known.at, line.constants, known.nodes[:, known.nodes.shape[1] // 2]
    excitation = Excitation(constants.frequency, at.background, at.continuum, sign := np.sign(middle[:, VALUES + 1]))
    ridge, entangled = (
        _on_grid(known, excitation),
        ~known.alone & ~(middle[:, VARIANCES] < np.square(_ENTANGLED * middle[:, VALUES + 1])),
    )
    log_tex, change = _sum_tex(ridge, known, excitation)
    tex, warmer = excitation.tex(log_tex.mean), excitation.tex(log_tex.mean + 1e-4)
    weight, trot = ridge.weight * log_tex.weight, np.where(known.measures_trot, 10.0, at.trot)[:, None]
    log_factor, nudged = (np.log(column_per_opacity(constants, own, trot)) for own in (tex, warmer))
    found: Quantities = {}
    level_variance, borrowed, too_hot = np.zeros(1), np.zeros(sign.size, bool), np.zeros(sign.size, bool)
    if line.thermometer:
        rotational = _sum_trot(line, ridge, known, tex, log_tex.variance * np.square(1e4 * (warmer / tex - 1)))
        shares, total = normalised(rotational.joint)
        too_hot = known.measures_trot & (sum_along(weight * rotational.unruly) > 0.5 * sum_along(weight * total))
        weight = np.where(known.measures_trot[:, None], weight * total, weight)
        # F is a factor in T_ex times one in T_rot.
        levels = column_per_opacity(constants, 10.0, np.exp(rotational.logs)) / column_per_opacity(
            constants, 10.0, 10.0
        )
        levels = np.where(known.measures_trot[:, None], np.log(levels), 0).astype(np.float32)
        level, level_variance = mean_and_variance(shares, levels[:, None])
        log_factor, nudged = log_factor + level, nudged + level
        marginal = sum_along(np.swapaxes(shares * normalised(weight)[0].astype(np.float32)[..., None], 1, 2))
        logs = mixture_quantiles(normalised(marginal.astype(float))[0], rotational.logs, 0.0)
        roughly = rotational.roughly.centre + np.outer([-1, 0, 1], rotational.roughly.width)
        logs = np.where(entangled | ~(sum_along(weight) > 0), roughly, logs)
        found["trot"] = np.where(known.measures_trot, np.exp(logs), np.nan)
        found["tkin"] = line.thermometer.tkin(found["trot"])
        borrowed = known.measures_trot & _rests_on_prior(logs, known.trot, _LOOSE_TROT)
    weight = normalised(weight)[0]
    log_sigma = ridge.log_sigma + ridge.sigma_slope * change.mean
    sigma_variance = ridge.sigma_variance + np.square(ridge.sigma_slope) * change.variance
    rising = np.where((sign < 0) & (at.continuum != 0), -1, 1)[:, None]
    with_tex = 1e4 * (nudged - log_factor) * np.sqrt(log_tex.variance) + rising * ridge.sigma_slope * np.sqrt(
        change.variance
    )
    peak, wider = (np.log(blend_peak(line.peak_table, np.exp(log_sigma + shift))) for shift in (0, 1e-2))
    mixtures = {
        "ntot": (ridge.log_tau + log_sigma + log_factor, ridge.sigma_variance + with_tex * with_tex + level_variance),
        "tau": (ridge.log_tau + peak, np.square(100 * (wider - peak)) * sigma_variance),
        "tau_total": (ridge.log_tau, 0.0),
        "sigma": (log_sigma, sigma_variance),
    }
    found |= {name: np.exp(mixture_quantiles(weight, *mixture)) for name, mixture in mixtures.items()}
    logs = mixture_quantiles(weight, log_tex.mean, log_tex.variance)
    found["tex"] = np.sort(excitation.tex(logs.T).T, axis=0)
    found["ntot"], found["tau_main"] = ROOT_TWO_PI * found["ntot"], line.main_share * found["tau_total"]
    return Posterior(
        found, borrowed | _rests_on_prior(logs, known.tex, LOOSE_TEX) | entangled, too_hot & ~entangled, entangled
    )


def batches(count: int) -> list[slice]:
    """Of components, few enough that their grids stay in the processor's cache; one at least."""
    return [slice(start, start + _BATCH) for start in range(0, max(count, 1), _BATCH)]


def integrate(line: MappedLine, known: PosteriorInputs) -> Posterior:
    """The percentiles are NaN for a component without a ridge."""
    rows, size = np.flatnonzero(known.has_ridge), len(known.nodes)
    found = Posterior({}, *np.zeros((3, size), bool))
    for batch in batches(rows.size):
        percentiles, *marks = _integrate(line, known.part(rows[batch]))
        for name, values in percentiles.items():
            found.percentiles.setdefault(name, np.full((3, size), np.nan))[:, rows[batch]] = values
        for whole, own in zip(found[1:], marks, strict=True):
            whole[rows[batch]] = own
    return found

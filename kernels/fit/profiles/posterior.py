"""Posteriors from profile likelihoods and priors, by quadrature. Plain NumPy, over the components of many pixels.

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
from .priors import (
    BOUNDLESS_CONTRAST,
    FALL_WIDTH,
    SEEN_SHARE,
    THICKEST_USUAL,
    Evidence,
    Excitation,
    Prior,
    Rotation,
    likely_range,
    updated,
)
from .profile_likelihood import (
    AMPLITUDE_SLOPE,
    AMPLITUDE_VARIANCE,
    BEST_AMPLITUDE,
    BEST_FACTOR,
    BEST_SIGMA,
    CHI2,
    CHI2_SLOPE,
    COVARIANCE,
    FACTOR_SLOPE,
    NODE_TAU,
    OCCAM,
    SIGMA_SLOPE,
    SIGMA_VARIANCE,
)
from .quantities import MappedLine, Quantities

_TAU_NODES = 32
_TEX_NODES = 12
_TROT_NODES = 24
# Components whose grids fit in the processor's cache together.
_BATCH = 256
# In the logarithms: with a larger error, a temperature is determined by its prior, however wide that is.
LOOSE_TEX = 0.35
_LOOSE_TROT = 0.2
# So it is if its posterior is this fraction as wide as the prior.
_BARELY_NARROWED = 0.8
# The grids of T_ex and of T_rot cover this many errors of a, and of the Boltzmann factor, on each side.
_AMPLITUDE_SIGMAS = 3.6
_FACTOR_SIGMAS = 6.0
# The relative error of a, at a given tau, from which a component is entangled with the others of its pixel.
_ENTANGLED = 0.35
# T_ex may exceed T_kin by about this fraction.
_LENIENCY = 0.03
# The prior of gas that breaks that rule, over that of gas that obeys it.
_SUPRATHERMAL_PRIOR = 1e-3
# K: N per opacity is a factor in T_ex times one in T_rot, and the second is taken relative to this temperature.
_REFERENCE_TROT = 10.0
# Derivatives by ln |T_ex - T_bg| and by ln sigma are finite differences with these steps.
_TEX_STEP = 1e-4
_SIGMA_STEP = 1e-2

# The columns of a node that are interpolated with their slopes, those slopes, and the columns that are interpolated
# linearly.
_VALUES = slice(CHI2, BEST_FACTOR + 1)
_SLOPES = slice(CHI2_SLOPE, FACTOR_SLOPE + 1)
_LINEAR = slice(AMPLITUDE_VARIANCE, OCCAM + 1)


class PosteriorInputs(NamedTuple):
    """All that bears on each component's posterior. Arrays are (component, ...)."""

    nodes: Array  # these three are those of `ProfileLikelihoods`
    scale: Array
    blend: Array
    alone: Array  # it is its pixel's only one
    least: Array  # from `least_contrast`
    typical_tau: Array  # of `Ranges`
    tau: Array  # of the MAP estimate
    tau_error: Array
    conditions: Conditions
    tex: Prior
    tex_slope: Array  # of its centre with the logarithm of the line's brightness
    brightness: Array  # the logarithm at which that centre applies
    trot: Prior
    measures_trot: Array  # otherwise the conditions give it, or T_ex stands in

    @property
    def has_profile(self) -> Array:
        """Whether each component has more nodes than the middle one. If not, its posterior is taken as Gaussian."""
        return np.isfinite(self.nodes[..., NODE_TAU]).sum(axis=1) > 1

    @property
    def middle_node(self) -> Array:
        """The node (component, COLUMNS) of the MAP estimate."""
        return self.nodes[:, self.nodes.shape[1] // 2]

    def part(self, rows: slice | Array) -> "PosteriorInputs":
        """Return the inputs of some of the components."""

        def cut(field: Array | Conditions | Prior) -> object:
            if isinstance(field, np.ndarray):
                return field[rows]
            return type(field)(*(values[rows] for values in field))

        return PosteriorInputs(*map(cut, self))  # type: ignore[arg-type]


class _Profile(NamedTuple):
    """The profile likelihood on the outer grid. Arrays are (component, tau node)."""

    log_tau: Array
    weight: Array  # the likelihood with velocity and width integrated out, times the priors on tau and the cell's size
    amplitude: Array  # |a| in K
    amplitude_error: Array  # relative
    log_sigma: Array
    sigma_slope: Array  # of ln sigma with the relative change of a
    sigma_variance: Array  # of ln sigma, at a given a
    factor: Evidence  # on NH3's Boltzmann factor


def _tau_grid(inputs: PosteriorInputs, excitation: Excitation, thinnest: Array, thickest: Array) -> tuple[Array, Array]:
    """Return the nodes in ln tau and the sizes of their cells, between the end nodes (component, COLUMNS) of a profile.

    At the thin end, the grid stops where the line would need more than the highest possible T_ex.
    """
    hottest = excitation.of_contrast(np.full(len(thinnest), BOUNDLESS_CONTRAST))
    highest_contrast = inputs.conditions.filling * excitation.contrast(hottest)
    least_tau = np.maximum(thinnest[:, NODE_TAU], 0.5 * np.abs(thinnest[:, BEST_AMPLITUDE]) / highest_contrast)
    low = np.log(np.minimum(least_tau, inputs.tau))
    high = np.log(thickest[:, NODE_TAU])
    width = np.clip(inputs.tau_error / inputs.tau, 1e-7, 0.5)
    return stretched_grid(np.log(inputs.tau), width, low - 1e-9, high, _TAU_NODES)


def _in_logarithms(nodes: Array, scale: Array) -> Array:
    """Return the nodes as (COLUMNS, component, node), for ln |a| and ln sigma as functions of ln(tau + scale).

    Those run almost straight.
    """
    table = np.moveaxis(nodes, 2, 0).copy()
    table[_SLOPES] *= nodes[..., NODE_TAU] + scale
    table[COVARIANCE] /= table[BEST_AMPLITUDE] * table[BEST_SIGMA]
    for value, slope, variance in (
        (BEST_AMPLITUDE, AMPLITUDE_SLOPE, AMPLITUDE_VARIANCE),
        (BEST_SIGMA, SIGMA_SLOPE, SIGMA_VARIANCE),
    ):
        table[slope] /= table[value]
        table[variance] /= np.square(table[value])
        table[value] = np.log(np.abs(table[value]))
    return table


def _interpolate(inputs: PosteriorInputs, first: Array, last: Array, log_tau: Array) -> tuple[Array, Array]:
    """Return the columns _VALUES, by cubic Hermite interpolation, and _LINEAR of `_in_logarithms` on the outer grid.

    first, last: (component, 1) the end nodes of each profile.
    """
    nodes = inputs.nodes
    scale = inputs.scale[:, None]
    rows = np.arange(len(nodes))[:, None]
    wanted = np.log(np.exp(log_tau) + scale)
    places = np.log(nodes[..., NODE_TAU] + scale)
    nodes_below = (places[:, None] < wanted[..., None]).sum(axis=2)
    before = np.maximum(np.minimum(first + nodes_below - 1, last - 1), first)
    after = np.minimum(before + 1, last)
    length = places[rows, after] - places[rows, before]
    t = np.clip((wanted - places[rows, before]) / np.maximum(length, 1e-12), 0, 1)

    table = _in_logarithms(nodes, scale)
    flat = table.reshape(len(table), -1)
    left = flat.take(rows * nodes.shape[1] + before, axis=1)
    right = flat.take(rows * nodes.shape[1] + after, axis=1)
    cubic = hermite(t, left[_VALUES], right[_VALUES], length * left[_SLOPES], length * right[_SLOPES])
    return cubic, left[_LINEAR] + t * (right[_LINEAR] - left[_LINEAR])


def _on_grid(inputs: PosteriorInputs, excitation: Excitation) -> _Profile:
    """Return each component's profile likelihood on its grid of ln tau."""
    nodes = inputs.nodes
    rows = np.arange(len(nodes))
    filled = ~np.isnan(nodes[..., NODE_TAU])
    first = filled.argmax(axis=1)
    last = filled.shape[1] - 1 - filled[:, ::-1].argmax(axis=1)
    log_tau, cells = _tau_grid(inputs, excitation, nodes[rows, first], nodes[rows, last])
    cubic, linear = _interpolate(inputs, first[:, None], last[:, None], log_tau)
    chi2, log_amplitude, log_sigma, factor = cubic
    amplitude_variance, sigma_variance, factor_variance, covariance, occam = linear

    shortfall = np.minimum(log_amplitude - log_tau - inputs.least[:, None], 0)
    chi2 = chi2 + occam + np.square(shortfall / FALL_WIDTH)
    # The shape of a line that may be a blend can speak against a large tau, but not for one.
    is_flat = inputs.blend[:, None] & (np.arange(_TAU_NODES) < chi2.argmin(axis=1)[:, None])
    weight = cells * np.exp(np.where(is_flat, 0, chi2.min(axis=1, keepdims=True) - chi2) / 2)
    weight /= 1 + np.square(np.exp(log_tau) / (THICKEST_USUAL * inputs.typical_tau[:, None]))

    amplitude_variance = np.clip(amplitude_variance, 1e-12, 1.0)
    amplitude_error = np.sqrt(amplitude_variance)
    steepest = 2 + 0.3 / amplitude_error
    sigma_slope = np.clip(covariance / amplitude_variance, -steepest, steepest)
    return _Profile(
        log_tau=log_tau,
        weight=weight,
        amplitude=np.exp(log_amplitude),
        amplitude_error=amplitude_error,
        log_sigma=log_sigma,
        sigma_slope=sigma_slope,
        sigma_variance=np.clip(sigma_variance - sigma_slope * sigma_slope * amplitude_variance, 0, 1),
        factor=Evidence(factor, factor_variance),
    )


class _GivenTau(NamedTuple):
    """The integral over T_ex at each node of the outer grid. Arrays are (component, tau node)."""

    weight: Array
    log_tex: Array  # the mean of ln |T_ex - T_bg|
    log_tex_variance: Array
    change: Array  # the mean relative change of a that goes with it
    change_variance: Array


def _amplitude_changes(excitation: Excitation, best: Array, first: Array, last: Array, t: Array) -> Array:
    """Return |dJ| over the best-fitting one, less 1, on grids (component, tau node, T_ex node) from first to last.

    t: (T_ex node,) the places on those grids, between -1 and 1.
    """

    def log_ratio(logs: Array) -> Array:
        return np.log(np.maximum(excitation.contrast(logs), 1e-3 * best) / best).astype(np.float32)[..., None]

    # For emission without a continuum, a parabola through three values is close enough, as is single precision.
    start = log_ratio(first)
    middle = log_ratio((first + last) / 2)
    end = log_ratio(last)
    change = np.expm1(middle + t * ((end - start) / 2 + t * ((start + end) / 2 - middle)))
    is_curved = (excitation.sign < 0) | (excitation.continuum != 0)
    if is_curved.any():
        exact = excitation.contrast(even_grid(first, last, _TEX_NODES)) / best[..., None] - 1
        change[is_curved] = exact[is_curved]
    return change


def _sum_tex(profile: _Profile, inputs: PosteriorInputs, excitation: Excitation) -> _GivenTau:
    """Integrate the likelihood of a times the prior over T_ex, at each tau."""
    tau = np.exp(profile.log_tau)
    best_contrast = profile.amplitude / (tau * inputs.conditions.filling[:, None])
    reach = _AMPLITUDE_SIGMAS * profile.amplitude_error
    first = excitation.of_contrast(best_contrast * np.maximum(1 - reach, 0.1))
    last = excitation.of_contrast(best_contrast * np.maximum(1 + reach, 0.1))
    logs = even_grid(first, last, _TEX_NODES).astype(np.float32)
    t = even_grid(-np.ones(1, np.float32), np.ones(1, np.float32), _TEX_NODES)[0]
    change = _amplitude_changes(excitation, best_contrast, first, last, t)

    # A fainter line leaves its velocity and width more room, by a factor 1/a.
    sigmas = change / profile.amplitude_error.astype(np.float32)[..., None]
    likelihood = np.exp(-0.5 * np.square(sigmas) - np.minimum(change, 9))
    # The prior's centre moves with the line's brightness.
    brightness = profile.amplitude * escape_probability(SEEN_SHARE * tau / inputs.typical_tau[:, None])
    brighter = (np.log(brightness) - inputs.brightness[:, None]).astype(np.float32)[..., None] + np.minimum(change, 1)
    prior = inputs.tex.density(logs - inputs.tex_slope.astype(np.float32)[:, None, None] * brighter)

    shares, total = normalised(likelihood * prior)
    mean_t, t_variance = mean_and_variance(shares, t)
    mean_change, change_variance = mean_and_variance(shares, change)
    half = (last - first) / 2
    return _GivenTau(
        weight=total * np.abs(half),
        log_tex=first + half * (1 + mean_t),
        log_tex_variance=half * half * t_variance,
        change=mean_change,
        change_variance=change_variance,
    )


class _Rotational(NamedTuple):
    """The likelihood of NH3's T_rot times its prior."""

    joint: Array  # (component, tau node, T_rot node)
    suprathermal: Array  # (component, tau node): the part of its sum with T_ex above T_kin
    logs: Array  # (component, T_rot node) ln T_rot
    roughly: Prior  # the posterior from the middle node alone


def _sum_trot(
    line: MappedLine, profile: _Profile, inputs: PosteriorInputs, tex: Array, tex_variance: Array
) -> _Rotational:
    """Return the joint density on a grid of T_rot. tex: (component, tau node) K, and its relative variance."""
    assert line.thermometer
    rotation = Rotation(line.thermometer.gap)
    evidence = evidence_of(inputs.middle_node, inputs.conditions.filling)[1]
    roughly = updated(rotation, inputs.trot, evidence)
    low, high = likely_range(rotation, evidence, _FACTOR_SIGMAS)
    logs, cells = stretched_grid(roughly.centre, roughly.width, low, high, _TROT_NODES)

    error = np.sqrt(np.maximum(profile.factor.variance, 1e-20))[..., None]
    sigmas = ((rotation.linear(logs)[:, None] - profile.factor.value[..., None]) / error).astype(np.float32)
    chi2 = np.square(np.where(evidence.variance[:, None, None] < np.inf, sigmas, np.float32(0)))
    joint = np.exp((chi2.min(axis=(1, 2), keepdims=True) - chi2) / 2)
    joint *= normalised(cells * inputs.trot.density(logs))[0].astype(np.float32)[:, None]

    # A T_rot beyond the relation has no T_kin, and sets no limit on T_ex.
    log_tkin = np.log(np.nan_to_num(line.thermometer.tkin(np.exp(logs)), nan=1e4)).astype(np.float32)[:, None]
    log_tex = np.log(tex).astype(np.float32)[..., None]
    softness = np.sqrt(tex_variance + _LENIENCY**2).astype(np.float32)[..., None]
    allowed = normal_share((log_tkin - log_tex) / softness + np.float32(1))
    return _Rotational(
        joint=joint * (allowed + np.float32(_SUPRATHERMAL_PRIOR) * (1 - allowed)),
        suprathermal=_SUPRATHERMAL_PRIOR * sum_along(joint * (1 - allowed)),
        logs=logs,
        roughly=roughly,
    )


class _WithTrot(NamedTuple):
    """What NH3's T_rot does to the rest of the posterior."""

    weight: Array  # (component, tau node), with T_rot integrated out
    log_level_factor: Array  # (component, tau node): the mean of ln N per opacity, over that at _REFERENCE_TROT
    level_variance: Array
    log_trot: Array  # (3, component) percentiles
    too_hot: Array  # (component,)


def _integrate_trot(
    line: MappedLine, rotational: _Rotational, weight: Array, measures_trot: Array, entangled: Array
) -> _WithTrot:
    """Integrate over T_rot, for these weights (component, tau node) of the outer grid."""
    shares, total = normalised(rotational.joint)
    too_hot = measures_trot & (sum_along(weight * rotational.suprathermal) > 0.5 * sum_along(weight * total))
    weight = np.where(measures_trot[:, None], weight * total, weight)

    reference = column_per_opacity(line.constants, _REFERENCE_TROT, _REFERENCE_TROT)
    level_factors = column_per_opacity(line.constants, _REFERENCE_TROT, np.exp(rotational.logs)) / reference
    log_factors = np.where(measures_trot[:, None], np.log(level_factors), 0).astype(np.float32)
    log_level_factor, level_variance = mean_and_variance(shares, log_factors[:, None])

    tau_shares = normalised(weight)[0].astype(np.float32)
    marginal = sum_along(np.swapaxes(shares * tau_shares[..., None], 1, 2))
    log_trot = mixture_quantiles(normalised(marginal.astype(float))[0], rotational.logs, 0.0)
    gaussian = rotational.roughly.centre + np.outer([-1, 0, 1], rotational.roughly.width)
    log_trot = np.where(entangled | ~(sum_along(weight) > 0), gaussian, log_trot)
    return _WithTrot(weight, log_level_factor, level_variance, log_trot, too_hot)


class Posterior(NamedTuple):
    """The summary of each component's posterior. The marks are (component,) bool."""

    percentiles: Quantities  # (3, component): the 16th, 50th and 84th
    prior_dominated: Array  # a temperature is determined mostly by its prior
    too_hot: Array  # T_ex is above T_kin
    entangled: Array  # other components could take its place, so that its own profile says little


def _is_prior_dominated(logs: Array, prior: Prior, widest: float) -> Array:
    """Return whether percentiles (3, component) of a logarithm are nearly as wide as the prior, or too wide anyway."""
    half_width = (logs[2] - logs[0]) / 2
    return (half_width > _BARELY_NARROWED * prior.width) | (half_width > widest)


def _opacity_percentiles(line: MappedLine, profile: _Profile, given: _GivenTau, weight: Array) -> Quantities:
    """Return the percentiles of the optical depths and of sigma, for normalised weights of the outer grid."""
    log_sigma = profile.log_sigma + profile.sigma_slope * given.change
    sigma_variance = profile.sigma_variance + np.square(profile.sigma_slope) * given.change_variance
    log_peak = np.log(blend_peak(line.peak_table, np.exp(log_sigma)))
    log_wider_peak = np.log(blend_peak(line.peak_table, np.exp(log_sigma + _SIGMA_STEP)))
    peak_variance = np.square((1 / _SIGMA_STEP) * (log_wider_peak - log_peak)) * sigma_variance
    tau_total = np.exp(mixture_quantiles(weight, profile.log_tau, 0.0))
    return {
        "tau": np.exp(mixture_quantiles(weight, profile.log_tau + log_peak, peak_variance)),
        "tau_total": tau_total,
        "tau_main": line.main_share * tau_total,
        "sigma": np.exp(mixture_quantiles(weight, log_sigma, sigma_variance)),
    }


def _integrate(line: MappedLine, inputs: PosteriorInputs) -> Posterior:
    """Return the posterior of components that all have a profile."""
    conditions = inputs.conditions
    middle = inputs.middle_node
    sign = np.sign(middle[:, BEST_AMPLITUDE])
    excitation = Excitation(line.constants.frequency, conditions.background, conditions.continuum, sign)
    entangled = ~inputs.alone & ~(middle[:, AMPLITUDE_VARIANCE] < np.square(_ENTANGLED * middle[:, BEST_AMPLITUDE]))
    profile = _on_grid(inputs, excitation)
    given = _sum_tex(profile, inputs, excitation)
    weight = profile.weight * given.weight

    # The logarithm of N per opacity, at each T_ex and one step from it.
    tex = excitation.tex(given.log_tex)
    stepped_tex = excitation.tex(given.log_tex + _TEX_STEP)
    trot = np.where(inputs.measures_trot, _REFERENCE_TROT, conditions.trot)[:, None]
    log_factor = np.log(column_per_opacity(line.constants, tex, trot))
    stepped_log_factor = np.log(column_per_opacity(line.constants, stepped_tex, trot))

    percentiles: Quantities = {}
    level_variance = np.zeros(1)
    prior_dominated = entangled
    too_hot = np.zeros(sign.size, bool)
    if line.thermometer:
        tex_variance = given.log_tex_variance * np.square((1 / _TEX_STEP) * (stepped_tex / tex - 1))
        rotational = _sum_trot(line, profile, inputs, tex, tex_variance)
        with_trot = _integrate_trot(line, rotational, weight, inputs.measures_trot, entangled)
        weight = with_trot.weight
        level_variance = with_trot.level_variance
        too_hot = with_trot.too_hot & ~entangled
        log_factor = log_factor + with_trot.log_level_factor
        stepped_log_factor = stepped_log_factor + with_trot.log_level_factor
        percentiles["trot"] = np.where(inputs.measures_trot, np.exp(with_trot.log_trot), np.nan)
        percentiles["tkin"] = line.thermometer.tkin(percentiles["trot"])
        trot_is_loose = _is_prior_dominated(with_trot.log_trot, inputs.trot, _LOOSE_TROT)
        prior_dominated = prior_dominated | (inputs.measures_trot & trot_is_loose)
    weight = normalised(weight)[0]

    # N = sqrt(2 pi) tau sigma times the factor. At a given tau, T_ex moves both the factor and, through a, sigma.
    log_column = profile.log_tau + (profile.log_sigma + profile.sigma_slope * given.change) + log_factor
    through_factor = (1 / _TEX_STEP) * (stepped_log_factor - log_factor) * np.sqrt(given.log_tex_variance)
    amplitude_rises = np.where((sign < 0) & (conditions.continuum != 0), -1, 1)[:, None]
    with_tex = through_factor + amplitude_rises * profile.sigma_slope * np.sqrt(given.change_variance)
    column_variance = profile.sigma_variance + with_tex * with_tex + level_variance
    percentiles["ntot"] = ROOT_TWO_PI * np.exp(mixture_quantiles(weight, log_column, column_variance))
    percentiles |= _opacity_percentiles(line, profile, given, weight)

    log_tex = mixture_quantiles(weight, given.log_tex, given.log_tex_variance)
    percentiles["tex"] = np.sort(excitation.tex(log_tex.T).T, axis=0)
    prior_dominated = prior_dominated | _is_prior_dominated(log_tex, inputs.tex, LOOSE_TEX)
    return Posterior(percentiles, prior_dominated, too_hot, entangled)


def batches(count: int) -> list[slice]:
    """Return one or more slices of `count` components, each so short that its grids stay in the processor's cache."""
    return [slice(start, start + _BATCH) for start in range(0, max(count, 1), _BATCH)]


def integrate(line: MappedLine, inputs: PosteriorInputs) -> Posterior:
    """Return the posterior of each component. The percentiles are NaN for one without a profile."""
    components = len(inputs.nodes)
    with_profile = np.flatnonzero(inputs.has_profile)
    whole = Posterior(
        percentiles={},
        prior_dominated=np.zeros(components, bool),
        too_hot=np.zeros(components, bool),
        entangled=np.zeros(components, bool),
    )
    for batch in batches(with_profile.size):
        rows = with_profile[batch]
        part = _integrate(line, inputs.part(rows))
        for name, values in part.percentiles.items():
            whole.percentiles.setdefault(name, np.full((3, components), np.nan))[:, rows] = values
        whole.prior_dominated[rows] = part.prior_dominated
        whole.too_hot[rows] = part.too_hot
        whole.entangled[rows] = part.entangled
    return whole

"""Priors on temperatures, and what a spectrum says of them. Plain NumPy, over the components of many pixels.

A prior is Student's t in a logarithm: ln |T_ex - T_bg|, or ln T_rot. A spectrum's evidence is a Gaussian in a quantity
that the model is nearly linear in: 1/dJ, or the Boltzmann factor. That is so even where the data give only a limit.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ...jit import Array
from ...model.emitters import AMPLITUDE, TAU
from ...numerics.quadrature import even_grid, mean_and_variance, normalised
from ...physics.ammonia import boltzmann_factor, rotational_temperature
from ...physics.column import HOTTEST_TEX
from ...physics.radiative import contrast, escape_probability, excitation_temperature

# The degrees of freedom of Student's t. `Prior.density` is written out for this number.
STUDENT_FREEDOM = 4
# That distribution contains 68% within this many widths.
WIDTHS_PER_SIGMA = 1.1416
# The prior on tau is uniform in its logarithm up to about this peak optical depth, and falls as 1/tau^2 beyond.
THICKEST_USUAL = 6.0
# K: the range of T_rot.
COLDEST_TROT = 3.0
HOTTEST_TROT = 500.0
# The prior of a pixel's fainter components falls fast below this fraction of the brightest one's contrast.
_LEAST_CONTRAST = 0.25
# The width of that fall, in the logarithm.
FALL_WIDTH = 0.25
# Of the peak optical depth: the mean over a line, as a fit weights it.
SEEN_SHARE = 0.7
# K: the least |T_ex - T_bg|.
_FAINTEST_TEX = 0.01
# Of the background: the most that T_ex may lie below it.
_DEEPEST_TEX = 0.95
# K: the least contrast on which a descent's prior is centred.
_FAINTEST_CONTRAST = 0.05
# K: a contrast beyond that of any possible T_ex.
BOUNDLESS_CONTRAST = 1e6
# The quadrature of `updated` covers this many sigma on each side, with this many nodes.
_REACH = 4.5
_NODES = 24


def _along(values: Any, like: Array) -> Array:
    """Return values (component,), or one value, with the type of `like` and a shape that broadcasts against it."""
    trailing_axes = (1,) * (like.ndim - 1)
    return np.asarray(values, like.dtype).reshape(-1, *trailing_axes)


class Prior(NamedTuple):
    """A distribution of a temperature's logarithm. Each field is (component,), or one number."""

    centre: Any
    width: Any

    def density(self, logs: Array) -> Array:
        """Return the density of Student's t, up to a factor, at logarithms (component, ...)."""
        z = (logs - _along(self.centre, logs)) / _along(self.width, logs)
        base = 1 + np.square(z) / STUDENT_FREEDOM
        return 1 / (base * base * np.sqrt(base))


def weak_prior(ends: Any, components: int) -> Prior:
    """Return the prior that has 68% between two ends, which are in K from the background or from 0."""
    low, high = (np.log(np.maximum(np.abs(np.broadcast_to(end, components)), _FAINTEST_TEX)) for end in ends)
    width = np.maximum(np.abs(high - low), 1e-3) / (2 * WIDTHS_PER_SIGMA)
    return Prior((low + high) / 2, width)


class Evidence(NamedTuple):
    """A Gaussian likelihood in the linear quantity of a `Scale`."""

    value: Array
    variance: Array  # infinite where there is no evidence


class Scale(Protocol):
    """The conversion between a temperature's logarithm and its linear quantity, for arrays (component, ...)."""

    def linear(self, logs: Array) -> Array:
        """Return the linear quantity at these logarithms."""

    def logarithm(self, values: Array) -> Array:
        """Return the logarithms of these values of the linear quantity, clipped to the range that is possible."""


class Excitation(NamedTuple):
    """The scale of T_ex: its logarithm is ln |T_ex - T_bg|, and its linear quantity 1/|dJ|. Arrays are (component,)."""

    frequency: float  # Hz
    background: Array  # K
    continuum: Array  # K
    sign: Array  # of the line

    def _side(self, like: Array) -> Array:
        """Return the sign of T_ex - T_bg. Absorption of the background alone needs a T_ex below it."""
        return _along(np.where((self.sign < 0) & (self.continuum == 0), -1, 1), like)

    def tex(self, logs: Array) -> Array:
        """Return T_ex in K."""
        return _along(self.background, logs) + self._side(logs) * np.exp(logs)

    def contrast(self, logs: Array) -> Array:
        """Return |dJ| in K, without the filling factor."""
        signed = contrast(self.frequency, self.tex(logs), _along(self.background, logs), _along(self.continuum, logs))
        return _along(self.sign, logs) * signed

    def of_contrast(self, size: Array) -> Array:
        """Return the logarithms at which |dJ| has this size in K, clipped to the range that is possible."""
        background = _along(self.background, size)
        side = self._side(size)
        signed = _along(self.sign, size) * size
        tex = excitation_temperature(self.frequency, signed, background, _along(self.continuum, size))
        distance = side * (np.where(tex > 0, tex, 0) - background)
        furthest = np.where(side < 0, _DEEPEST_TEX * background, HOTTEST_TEX)
        return np.log(np.clip(distance, _FAINTEST_TEX, furthest))

    def linear(self, logs: Array) -> Array:
        return 1 / self.contrast(logs)

    def logarithm(self, values: Array) -> Array:
        return self.of_contrast(1 / np.maximum(values, 1 / HOTTEST_TEX))


class Rotation(NamedTuple):
    """The scale of NH3's T_rot: its linear quantity is the Boltzmann factor."""

    gap: float  # E_22 - E_11, K

    def linear(self, logs: Array) -> Array:
        return boltzmann_factor(np.exp(logs), self.gap)

    def logarithm(self, values: Array) -> Array:
        least, greatest = boltzmann_factor(np.array([COLDEST_TROT, HOTTEST_TROT]), self.gap)
        return np.log(rotational_temperature(np.clip(values, least, greatest), self.gap))


class InverseTemperature(NamedTuple):
    """The scale of an LTE temperature: its linear quantity is 1/T, the slope of a rotation diagram."""

    def linear(self, logs: Array) -> Array:
        return np.exp(-logs)

    def logarithm(self, values: Array) -> Array:
        return -np.log(np.clip(values, 1 / HOTTEST_TEX, 1 / COLDEST_TROT))


def _possible(scale: Scale, evidence: Evidence) -> Evidence:
    """Return the evidence, moved to within two sigma of what is possible. A negative opacity, say, is not."""
    error = np.sqrt(np.minimum(evidence.variance, 1e12))
    nearest = scale.linear(scale.logarithm(evidence.value))
    return Evidence(np.clip(evidence.value, nearest - 2 * error, nearest + 2 * error), error * error)


def likely_range(scale: Scale, evidence: Evidence, reach: float = _REACH) -> tuple[Array, Array]:
    """Return the least and the greatest logarithm within `reach` sigma of the evidence."""
    value, variance = _possible(scale, evidence)
    distance = reach * np.sqrt(variance)
    one_end = scale.logarithm(value - distance)
    other_end = scale.logarithm(value + distance)
    return np.minimum(one_end, other_end), np.maximum(one_end, other_end)


def _grid_for(scale: Scale, prior: Prior, evidence: Evidence) -> Array:
    """Return nodes (component, node) over what both allow; or, if they conflict, over what the evidence allows."""
    low, high = likely_range(scale, evidence)
    common_low = np.maximum(low, prior.centre - _REACH * prior.width)
    common_high = np.minimum(high, prior.centre + _REACH * prior.width)
    agree = common_high - common_low > np.minimum(2 * prior.width, (high - low) / 2)
    return even_grid(np.where(agree, common_low, low), np.where(agree, common_high, high), _NODES)


def updated(scale: Scale, prior: Prior, evidence: Evidence) -> Prior:
    """Return the mean and the standard deviation of the posterior from a Gaussian prior, by quadrature."""
    value, variance = _possible(scale, evidence)
    logs = _grid_for(scale, prior, evidence)
    chi2 = np.square(scale.linear(logs) - value[:, None]) / variance[:, None]
    chi2 += np.square((logs - _along(prior.centre, logs)) / _along(prior.width, logs))
    weights = normalised(np.exp((chi2.min(axis=1, keepdims=True) - chi2) / 2))[0]
    mean, posterior_variance = mean_and_variance(weights, logs)
    has_evidence = evidence.variance < np.inf
    return Prior(
        np.where(has_evidence, mean, prior.centre),
        np.where(has_evidence, np.sqrt(posterior_variance) + 1e-9, prior.width),
    )


def contrast_prior(scale: Excitation, prior: Prior, filling: Array) -> Array:
    """Return the centre and the width (component, 2) of about the same prior in ln |a/tau|, which a descent can use."""
    faintest = scale.of_contrast(np.full(filling.size, _FAINTEST_CONTRAST))
    brightest = scale.of_contrast(np.full(filling.size, BOUNDLESS_CONTRAST))
    low = np.minimum(faintest, brightest)
    high = np.maximum(faintest, brightest)
    width = np.minimum(prior.width, (high - low) / 4)
    centre = np.clip(prior.centre, low + 1.5 * width, high - 1.5 * width)
    one_end = np.log(filling * scale.contrast(centre - width))
    other_end = np.log(filling * scale.contrast(centre + width))
    return np.column_stack([(one_end + other_end) / 2, np.maximum(np.abs(other_end - one_end) / 2, 1e-4)])


def log_brightness(parameters: Array, typical_tau: float) -> Array:
    """Return the logarithm of the observed brightness of components (..., parameter).

    It hardly depends on the tau that a fit gives them.
    """
    beta = escape_probability(SEEN_SHARE * parameters[..., TAU] / typical_tau + 1e-9)
    return np.log(np.abs(parameters[..., AMPLITUDE]) * beta + 1e-30)


def least_contrast(parameters: Array, pixel: Array, likely: Array, typical_tau: float) -> Array:
    """Return the ln |a/tau| below which a component's prior falls fast; minus infinity for the brightest of a pixel.

    A faint, opaque component can stand in for noise or for any flaw in the hyperfine pattern, and its N would
    outweigh all others.

    parameters: (component, parameter).
    pixel: (component,) ascending.
    likely: (component,) the centres of the priors on ln |a/tau|.
    """
    order = np.lexsort((-log_brightness(parameters, typical_tau), pixel))
    brightest = order[np.searchsorted(pixel, pixel)]
    log_contrast = np.fmin(np.log(np.abs(parameters[:, AMPLITUDE] / parameters[:, TAU])), likely)
    is_brightest = brightest == np.arange(pixel.size)
    return np.where(is_brightest, -np.inf, log_contrast[brightest] + np.log(_LEAST_CONTRAST))

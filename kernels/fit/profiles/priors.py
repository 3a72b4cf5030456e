"""Priors on temperatures, and what a spectrum says of them. Plain NumPy, over the components of many pixels.

A prior is Student's t in a logarithm: ln |T_ex - T_bg|, or ln T_rot. A spectrum's evidence is a Gaussian in a quantity
that the model is nearly linear in: 1/dJ, or the Boltzmann factor. That holds even where the data give only a limit.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ...jit import Array
from ...model.emitters import AMPLITUDE, TAU
from ...numerics.quadrature import even_grid, mean_and_variance, normalised
from ...physics.ammonia import boltzmann_factor, rotational_temperature
from ...physics.column import HOTTEST_TEX
from ...physics.radiative import contrast, escape_probability, excitation_temperature

STUDENT_FREEDOM = 4
# That distribution holds 68% within this many widths.
WIDTHS_PER_SIGMA = 1.1416
# The prior on tau is even in its logarithm up to about this peak optical depth, and falls as 1/tau^2 beyond.
THICKEST_USUAL = 6.0
COLDEST_TROT, HOTTEST_TROT = 3.0, 500.0
# Of the contrast of a pixel's brightest component; and the width, in the logarithm, of the prior's fall below that.
_LEAST_CONTRAST, FALL_WIDTH = 0.25, 0.25
# Of the peak optical depth: the mean over a line, as a fit weighs it.
SEEN_SHARE = 0.7
# K from the background.
_FAINTEST_TEX = 0.01
_REACH, _NODES = 4.5, 24


class Prior(NamedTuple):
    centre: Any
    width: Any

    def density(self, logs: Array) -> Array:
        """Up to a factor. logs: (component, ...)."""
        centre, width = (np.asarray(part, logs.dtype).reshape(-1, *[1] * (logs.ndim - 1)) for part in self)
        base = 1 + np.square((logs - centre) / width) / STUDENT_FREEDOM
        return 1 / (base * base * np.sqrt(base))


def weak_prior(ends: Any, components: int) -> Prior:
    """With 68% between two values, in K from the background or from 0."""
    low, high = (np.log(np.maximum(np.abs(np.broadcast_to(end, components)), _FAINTEST_TEX)) for end in ends)
    return Prior((low + high) / 2, np.maximum(np.abs(high - low), 1e-3) / (2 * WIDTHS_PER_SIGMA))


class Evidence(NamedTuple):
    value: Array
    variance: Array  # infinite for none


class Scale(Protocol):
    """Between a temperature's logarithm and the linear quantity, for arrays (component, ...)."""

    def linear(self, logs: Array) -> Array: ...

    def logarithm(self, values: Array) -> Array:
        """Held within the range that is possible."""


def _along(values: Any, like: Array) -> Array:
    return np.asarray(values, like.dtype).reshape(-1, *[1] * (like.ndim - 1))


class Excitation(NamedTuple):
    """T_ex as ln |T_ex - T_bg|. Arrays are (component,)."""

    frequency: float
    background: Array
    continuum: Array
    sign: Array  # of the line

    def _side(self, like: Array) -> Array:
        """Absorption of the background alone needs a T_ex below it."""
        return _along(np.where((self.sign < 0) & (self.continuum == 0), -1, 1), like)

    def tex(self, logs: Array) -> Array:
        return _along(self.background, logs) + self._side(logs) * np.exp(logs)

    def contrast(self, logs: Array) -> Array:
        """|dJ|, without the filling factor."""
        found = contrast(self.frequency, self.tex(logs), _along(self.background, logs), _along(self.continuum, logs))
        return _along(self.sign, logs) * found

    def of_contrast(self, size: Array) -> Array:
        """The inverse, held within the range that is possible."""
        background, continuum, side = _along(self.background, size), _along(self.continuum, size), self._side(size)
        tex = excitation_temperature(self.frequency, _along(self.sign, size) * size, background, continuum)
        distance = side * (np.where(tex > 0, tex, 0) - background)
        return np.log(np.clip(distance, _FAINTEST_TEX, np.where(side < 0, 0.95 * background, HOTTEST_TEX)))

    def linear(self, logs: Array) -> Array:
        return 1 / self.contrast(logs)

    def logarithm(self, values: Array) -> Array:
        return self.of_contrast(1 / np.maximum(values, 1 / HOTTEST_TEX))


class Rotation(NamedTuple):
    """T_rot as its logarithm."""

    gap: float  # E_22 - E_11, K

    def linear(self, logs: Array) -> Array:
        return boltzmann_factor(np.exp(logs), self.gap)

    def logarithm(self, values: Array) -> Array:
        ends = boltzmann_factor(np.array([COLDEST_TROT, HOTTEST_TROT]), self.gap)
        return np.log(rotational_temperature(np.clip(values, *ends), self.gap))


class InverseTemperature(NamedTuple):
    """An LTE temperature as its logarithm. A ladder's slope is linear in 1/T."""

    def linear(self, logs: Array) -> Array:
        return np.exp(-logs)

    def logarithm(self, values: Array) -> Array:
        return -np.log(np.clip(values, 1 / HOTTEST_TEX, 1 / COLDEST_TROT))


def _possible(scale: Scale, evidence: Evidence) -> Evidence:
    """Evidence for the impossible, such as a negative opacity, counts as evidence for the nearest limit."""
    error = np.sqrt(np.minimum(evidence.variance, 1e12))
    nearest = scale.linear(scale.logarithm(evidence.value))
    return Evidence(np.clip(evidence.value, nearest - 2 * error, nearest + 2 * error), error * error)


def likely_range(scale: Scale, evidence: Evidence, reach: float = _REACH) -> tuple[Array, Array]:
    """The logarithms that the evidence allows."""
    value, variance = _possible(scale, evidence)
    ends = [scale.logarithm(value + side * reach * np.sqrt(variance)) for side in (-1, 1)]
    return np.minimum(*ends), np.maximum(*ends)


def updated(scale: Scale, prior: Prior, evidence: Evidence) -> Prior:
    """The mean and the standard deviation of a Gaussian prior times the evidence."""
    (low, high), (value, variance) = likely_range(scale, evidence), _possible(scale, evidence)
    near = np.maximum(low, prior.centre - _REACH * prior.width), np.minimum(high, prior.centre + _REACH * prior.width)
    low, high = np.where(near[1] - near[0] > np.minimum(2 * prior.width, (high - low) / 2), near, (low, high))
    logs = even_grid(low, high, _NODES)
    chi2 = np.square(scale.linear(logs) - value[:, None]) / variance[:, None]
    chi2 += np.square((logs - _along(prior.centre, logs)) / _along(prior.width, logs))
    mean, spread = mean_and_variance(normalised(np.exp((chi2.min(axis=1, keepdims=True) - chi2) / 2))[0], logs)
    known = evidence.variance < np.inf
    return Prior(np.where(known, mean, prior.centre), np.where(known, np.sqrt(spread) + 1e-9, prior.width))


def contrast_prior(scale: Excitation, prior: Prior, filling: Array) -> Array:
    """(component, 2): about the same prior in ln |a/tau|, which the descent can use."""
    ends = [scale.of_contrast(np.full(filling.size, size)) for size in (0.05, 1e6)]
    low, high = np.minimum(*ends), np.maximum(*ends)
    width = np.minimum(prior.width, (high - low) / 4)
    centre = np.clip(prior.centre, low + 1.5 * width, high - 1.5 * width)
    first, second = (np.log(filling * scale.contrast(centre + side * width)) for side in (-1, 1))
    return np.column_stack([(first + second) / 2, np.maximum(np.abs(second - first) / 2, 1e-4)])


def log_brightness(parameters: Array, typical_tau: float) -> Array:
    """Of the line as it is seen, which hardly depends on the tau that a fit gives it."""
    return np.log(
        np.abs(parameters[..., AMPLITUDE]) * escape_probability(SEEN_SHARE * parameters[..., TAU] / typical_tau + 1e-9)
        + 1e-30
    )


def least_contrast(parameters: Array, pixel: Array, likely: Array, typical_tau: float) -> Array:
    """The ln |a/tau| below which a component's prior falls fast; minus infinity for the brightest of a pixel.

    A faint, opaque component can stand in for noise or for any flaw in the hyperfine pattern, and its N would
    outweigh all others. parameters: (component, parameter), sorted by pixel. likely: the centres of the priors.
    """
    order = np.lexsort((-log_brightness(parameters, typical_tau), pixel))
    brightest = order[np.searchsorted(pixel, pixel)]
    fitted = np.fmin(np.log(np.abs(parameters[:, AMPLITUDE] / parameters[:, TAU])), likely)
    return np.where(brightest == np.arange(pixel.size), -np.inf, fitted[brightest] + np.log(_LEAST_CONTRAST))

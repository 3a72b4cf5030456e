"""Gaussian line profiles and blends of them. Velocities are in km/s."""

import math
from typing import Any

import numpy as np

from ..jit import Array, formula, inner, kernel
from ..numerics.interpolation import interpolate
from .constants import ATOMIC_MASS, BOLTZMANN, FWHM_PER_SIGMA, KILOMETRE, ROOT_TWO_PI
from .radiative import escape_probability

_NARROWEST, _WIDEST, _NODES = 1e-3, 300.0, 256
_NODES_PER_E_FOLD = (_NODES - 1) / math.log(_WIDEST / _NARROWEST)


@formula
def gaussian(offset: Any, sigma: Any) -> Any:
    """exp(-offset^2 / (2 sigma^2)): a profile of unit peak."""
    return np.exp(-0.5 * np.square(offset / sigma))


def gaussian_area(peak: Any, fwhm: Any) -> Any:
    """sqrt(pi / (4 ln 2)) peak FWHM = 1.0645 peak FWHM."""
    return ROOT_TWO_PI / FWHM_PER_SIGMA * peak * fwhm


def thermal_fwhm(tkin: Any, mass: Any, turbulence: Any = 0.0) -> Any:
    """FWHM = 2 sqrt(ln 2 (2kT/M + b^2)), for a mass in u and a non-thermal Doppler parameter b in km/s."""
    return FWHM_PER_SIGMA * np.sqrt(BOLTZMANN * tkin / (mass * ATOMIC_MASS) / KILOMETRE**2 + turbulence**2 / 2)


@formula
def blend(velocity: Any, offsets: Array, strengths: Array, sigma: Any) -> Any:
    """sum_i R_i exp(-(v - v_i)^2 / (2 sigma^2)): tau(v) over tau_total."""
    total = strengths[0] * gaussian(velocity - offsets[0], sigma)
    for i in range(1, offsets.size):
        total = total + strengths[i] * gaussian(velocity - offsets[i], sigma)
    return total


def blend_peak_table(offsets: Array, strengths: Array) -> Array:
    """The largest value of `blend` over a range of widths, for `blend_peak`."""
    sigma = np.geomspace(_NARROWEST, _WIDEST, _NODES)[:, None, None]
    # Mean shift climbs to the nearest maximum from each of the strongest components.
    summit = np.tile(offsets[np.argsort(strengths)[-8:]], (_NODES, 1))
    for _ in range(12 if offsets.size > 1 else 1):
        terms = strengths * gaussian(summit[..., None] - offsets, sigma)
        summit = (terms * offsets).sum(axis=-1) / terms.sum(axis=-1)
    return terms.sum(axis=-1).max(axis=-1)


@formula
def blend_peak(table: Array, sigma: Any) -> Any:
    """The peak optical depth over tau_total, at this width."""
    return interpolate(table, np.log(sigma / _NARROWEST) * _NODES_PER_E_FOLD)


@formula
def core_weights(offset: float, width: float) -> tuple[float, float, float]:
    """Weights g, g x and g (x^2 - 1/2), with x = offset/width and g = exp(-x^2/2).

    A profile's sums with the last two vanish at the centre and width of its least-squares Gaussian.
    """
    x = offset / width
    weight = gaussian(x, 1.0)
    return weight, weight * x, weight * (x * x - 0.5)


@inner
def emergent_sums(
    offsets: Array, depths: Array, sigma: float, centre: float, width: float
) -> tuple[float, float, float, float]:
    """int (1 - exp(-tau(v))) dv over a whole blend, and how far its core lies from a centre and a width.

    offsets: (component,) ascending, km/s. depths: (component,) peak optical depths.
    The two distances are in km/s and to first order. The last result is the core's share of the integral, which
    grows as the top flattens. All three mean nothing if `width` is 0.
    """
    step, reach = 0.4 * sigma, 6.0 * sigma
    area, core, odd, even, first, index = 0.0, 0.0, 0.0, 0.0, 0, -15
    while True:
        velocity = offsets[0] + index * step
        while first < offsets.size and offsets[first] < velocity - reach:
            first += 1
        if first == offsets.size or not 0 < step < np.inf:
            return area * step, 2 * width * odd / core, 2 * width * even / core, core / area
        last = first
        while last < offsets.size and offsets[last] <= velocity + reach:
            last += 1
        if last == first:
            index = max(index + 1, int((offsets[first] - reach - offsets[0]) / step))
            continue
        tau = blend(velocity, offsets[first:last], depths[first:last], sigma)
        absorbed = tau * escape_probability(tau)
        area += absorbed
        if width > 0:
            weights = core_weights(velocity - centre, width)
            core += absorbed * weights[0]
            odd += absorbed * weights[1]
            even += absorbed * weights[2]
        index += 1


@kernel
def gaussian_shapes(depths: Array) -> Array:
    """For lines of unit sigma and these peak optical depths: (G, least-squares Gaussian width) by (line,)."""
    shapes, origin = np.ones((2, depths.size)), np.zeros(1)
    for i in range(depths.size):
        for _ in range(30 if depths[i] != 0 else 0):
            area, _, excess, _ = emergent_sums(origin, depths[i : i + 1], 1.0, 0.0, shapes[1, i])
            shapes[0, i] = ROOT_TWO_PI * depths[i] / area
            shapes[1, i] += 0.8 * excess
            if not abs(excess) > 1e-6:
                break
    return shapes


def gaussian_opacity_correction(tau: Any) -> Any:
    """G = int tau dv / int (1 - exp(-tau)) dv for one Gaussian of peak optical depth `tau`."""
    return gaussian_shapes(np.array(tau, dtype=float).ravel())[0].reshape(np.shape(tau))[()]


def flat_opacity_correction(tau: Any) -> Any:
    """tau / (1 - exp(-tau)): exact for one channel or a flat-topped line, too large for a Gaussian."""
    return 1 / escape_probability(tau)

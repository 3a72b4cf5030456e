"""Gaussian line profiles and blends of them. Velocities are in km/s."""

import math
from typing import Any

import numpy as np

from ..jit import Array, formula, inner, kernel
from ..numerics.interpolation import interpolate
from .constants import ATOMIC_MASS, BOLTZMANN, FWHM_PER_SIGMA, KILOMETRE, ROOT_TWO_PI
from .radiative import escape_probability

# A blend's peak is tabulated for sigmas over this range, in km/s.
_NARROWEST = 1e-3
_WIDEST = 300.0
_NODES = 256
_NODES_PER_E_FOLD = (_NODES - 1) / math.log(_WIDEST / _NARROWEST)
# The search for that peak starts from this many of the strongest components, and takes this many steps.
_PEAK_STARTS = 8
_PEAK_STEPS = 12
# In sigmas: the step of the sum over a profile, and how far from a component it goes. The first step is that far out.
_STEP = 0.4
# The reach lies between two steps, so that rounding cannot decide whether one counts.
_REACH = 6.2
_FIRST_INDEX = -15
# The iteration for the width of a saturated line: its most steps, their damping, and its tolerance in sigmas.
_WIDTH_STEPS = 30
_WIDTH_DAMPING = 0.8
_WIDTH_TOLERANCE = 1e-6


@formula
def gaussian(offset: Any, sigma: Any) -> Any:
    """Return exp(-offset^2 / (2 sigma^2)), a profile of unit peak."""
    return np.exp(-0.5 * np.square(offset / sigma))


def gaussian_area(peak: Any, fwhm: Any) -> Any:
    """Return the area under a Gaussian, sqrt(pi / (4 ln 2)) peak FWHM = 1.0645 peak FWHM.

    Parameters
    ----------
    peak : float or ndarray
        Its height: a brightness in K, or an optical depth.
    fwhm : float or ndarray
        Its full width at half maximum, in km/s.

    Returns
    -------
    float or ndarray
        The area, in km/s times the unit of `peak`.
    """
    return ROOT_TWO_PI / FWHM_PER_SIGMA * peak * fwhm


def thermal_fwhm(tkin: Any, mass: Any, turbulence: Any = 0.0) -> Any:
    """Return the width of a line from thermal and turbulent motions, FWHM = 2 sqrt(ln 2 (2kT/M + b^2)).

    Parameters
    ----------
    tkin : float or ndarray
        The kinetic temperature, in K.
    mass : float or ndarray
        The molecule's mass M, in atomic mass units.
    turbulence : float or ndarray, optional
        The non-thermal Doppler parameter b, which is sqrt(2) times the dispersion, in km/s.

    Returns
    -------
    float or ndarray
        The full width at half maximum, in km/s.
    """
    return FWHM_PER_SIGMA * np.sqrt(BOLTZMANN * tkin / (mass * ATOMIC_MASS) / KILOMETRE**2 + turbulence**2 / 2)


@formula
def blend(velocity: Any, offsets: Array, strengths: Array, sigma: Any) -> Any:
    """Return tau(v) / tau_total = sum_i R_i exp(-(v - v_i)^2 / (2 sigma^2)).

    offsets: (component,) the v_i, in km/s. strengths: (component,) the R_i.
    """
    total = strengths[0] * gaussian(velocity - offsets[0], sigma)
    for i in range(1, offsets.size):
        total = total + strengths[i] * gaussian(velocity - offsets[i], sigma)
    return total


def blend_peak_table(offsets: Array, strengths: Array) -> Array:
    """Return the largest value of `blend` at each of a range of widths, for `blend_peak`."""
    sigma = np.geomspace(_NARROWEST, _WIDEST, _NODES)[:, None, None]
    # Mean shift climbs to the nearest maximum from each of the strongest components.
    summit = np.tile(offsets[np.argsort(strengths)[-_PEAK_STARTS:]], (_NODES, 1))
    steps = _PEAK_STEPS if offsets.size > 1 else 1
    for _ in range(steps):
        terms = strengths * gaussian(summit[..., None] - offsets, sigma)
        summit = (terms * offsets).sum(axis=-1) / terms.sum(axis=-1)
    return terms.sum(axis=-1).max(axis=-1)


@formula
def blend_peak(table: Array, sigma: Any) -> Any:
    """Return the peak optical depth over tau_total at a width in km/s, from a `blend_peak_table`."""
    return interpolate(table, np.log(sigma / _NARROWEST) * _NODES_PER_E_FOLD)


@formula
def core_weights(offset: float, width: float) -> tuple[float, float, float]:
    """Return the weights g, g x and g (x^2 - 1/2), with x = offset/width and g = exp(-x^2/2).

    A profile's sums with the last two vanish at the centre and width of its least-squares Gaussian.
    """
    x = offset / width
    weight = gaussian(x, 1.0)
    return weight, weight * x, weight * (x * x - 0.5)


@inner
def emergent_sums(
    offsets: Array, depths: Array, sigma: float, centre: float, width: float
) -> tuple[float, float, float, float]:
    """Return int (1 - exp(-tau(v))) dv over a whole blend, and how its core differs from a given Gaussian.

    offsets: (component,) ascending, km/s. depths: (component,) peak optical depths.
    sigma: the components' dispersion, km/s. centre, width: the Gaussian's mean and dispersion, km/s.

    The four results are the integral in km/s; the distances of the core's centre and width from the Gaussian's, in
    km/s and to first order; and the core's share of the integral, which grows as the top flattens. The last three
    mean nothing if `width` is 0.
    """
    step = _STEP * sigma
    reach = _REACH * sigma
    area = 0.0
    # The sums with the three `core_weights`.
    core = 0.0
    odd = 0.0
    even = 0.0
    # The components from `first` to before `last` are within reach of the velocity.
    first = 0
    index = _FIRST_INDEX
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
            # Jump over the gap to the next component.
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
    """Return how saturation changes Gaussian lines of unit sigma, for peak optical depths (line,).

    The result is (2, line): the `gaussian_opacity_correction`, and the sigma of the least-squares Gaussian.
    """
    shapes = np.ones((2, depths.size))
    origin = np.zeros(1)
    for i in range(depths.size):
        if depths[i] == 0:
            continue
        for _ in range(_WIDTH_STEPS):
            area, _, excess, _ = emergent_sums(origin, depths[i : i + 1], 1.0, 0.0, shapes[1, i])
            shapes[0, i] = ROOT_TWO_PI * depths[i] / area
            shapes[1, i] += _WIDTH_DAMPING * excess
            if not abs(excess) > _WIDTH_TOLERANCE:
                break
    return shapes


def gaussian_opacity_correction(tau: Any) -> Any:
    """Return the factor by which a Gaussian line's column exceeds its optically thin estimate.

    G = int tau(v) dv / int (1 - exp(-tau(v))) dv

    Parameters
    ----------
    tau : float or ndarray
        The optical depth at the line's centre.

    Returns
    -------
    float or ndarray
        G, dimensionless. It is 1 at tau = 0.
    """
    corrections = gaussian_shapes(np.array(tau, dtype=float).ravel())[0]
    return corrections.reshape(np.shape(tau))[()]


def flat_opacity_correction(tau: Any) -> Any:
    """Return the opacity correction tau / (1 - exp(-tau)).

    It is exact for one channel or a flat-topped line, and too large for a Gaussian.

    Parameters
    ----------
    tau : float or ndarray
        The optical depth, which must be above -10.

    Returns
    -------
    float or ndarray
        The factor by which the column exceeds its optically thin estimate. It is 1 at tau = 0.
    """
    return 1 / escape_probability(tau)

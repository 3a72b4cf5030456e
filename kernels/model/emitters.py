"""What turns one velocity component's parameters into each multiplet's brightness and opacity.

The opacity is tau_total. The brightness is a = f dJ tau_total, which stays finite as the line becomes thin.
"""

import numpy as np

from ..jit import Array, Record, inner
from ..numerics.algebra import dot

# The model itself reads the first two. AMPLITUDE and TAU are a and tau_total of the first multiplet.
VELOCITY, SIGMA, AMPLITUDE, TAU, FURTHER = range(5)
HYPERFINE, AMMONIA = range(2)
# NH3's further parameters: exp(-dE/T_rot) of its lowest pair, and the like for the other spin species.
BOLTZMANN, OTHER_SPIN = FURTHER, FURTHER + 1
# A table of terms is (multiplet, BRIGHTNESS or OPACITY, 1 + parameter): the value, and then its slopes.
BRIGHTNESS, OPACITY = range(2)


class Emitter(Record):
    """Arrays are (multiplet,)."""

    kind: int
    size: int  # parameters of one component
    opacity: Array  # tau_total over the first multiplet's, before any further parameter
    contrast: Array  # f dJ over the first multiplet's
    level_power: Array  # NH3: the power of the Boltzmann factor
    other_spin: Array  # NH3: whether it has that further factor
    # (multiplet, anomaly): its strength over LTE's is 1 plus this times the last parameters, which are 0 in LTE.
    anomalies: Array


def hyperfine_emitter(multiplets: int) -> Emitter:
    """Multiplets that start alike."""
    return Emitter(
        kind=HYPERFINE,
        size=FURTHER,
        opacity=np.ones(multiplets),
        contrast=np.ones(multiplets),
        other_spin=np.zeros(multiplets, bool),
        level_power=np.zeros(multiplets),
        anomalies=np.zeros((multiplets, 0)),
    )


@inner
def _hyperfine(emitter: Emitter, own: Array, terms: Array) -> None:
    """tau_m = opacity_m tau, and a_m = contrast_m opacity_m a."""
    for multiplet in range(terms.shape[0]):
        opacity = emitter.opacity[multiplet]
        for kind, parameter, slope in (
            (BRIGHTNESS, AMPLITUDE, opacity * emitter.contrast[multiplet]),
            (OPACITY, TAU, opacity),
        ):
            for i in range(emitter.size):
                terms[multiplet, kind, 1 + i] = slope if i == parameter else 0.0
            terms[multiplet, kind, 0] = slope * own[parameter]


@inner
def _multiply(terms: Array, multiplet: int, parameter: int, factor: float, slope: float) -> None:
    """The product rule, for a factor that depends on one parameter."""
    for kind in range(2):
        before = terms[multiplet, kind, 0]
        for i in range(terms.shape[2]):
            terms[multiplet, kind, i] *= factor
        terms[multiplet, kind, 1 + parameter] += before * slope


@inner
def _ammonia(emitter: Emitter, own: Array, terms: Array) -> None:
    """A higher doublet has the factor exp(-(E - E_lowest)/T_rot), which is a power of that of the lowest pair."""
    for multiplet in range(terms.shape[0]):
        power = emitter.level_power[multiplet]
        if power > 0:
            lower = 1.0 if power == 1 else max(own[BOLTZMANN], 1e-30) ** (power - 1)
            _multiply(terms, multiplet, BOLTZMANN, lower * own[BOLTZMANN], lower * power)
        if emitter.other_spin[multiplet]:
            _multiply(terms, multiplet, OTHER_SPIN, own[OTHER_SPIN], 1.0)


@inner
def _anomalous(emitter: Emitter, own: Array, terms: Array) -> None:
    first = emitter.size - emitter.anomalies.shape[1]
    for multiplet in range(terms.shape[0] if first < emitter.size else 0):
        slopes = emitter.anomalies[multiplet]
        for kind in range(2):
            for i in range(slopes.size):
                terms[multiplet, kind, 1 + first + i] = terms[multiplet, kind, 0] * slopes[i]
            for i in range(1 + first):
                terms[multiplet, kind, i] *= max(1 + dot(slopes, own[first:]), 0.0)


@inner
def excite(emitter: Emitter, own: Array, held_contrast: float, terms: Array) -> None:
    """Fill the terms for parameters (parameter,). With T_ex held, a = held_contrast tau; else that is NaN."""
    _hyperfine(emitter, own, terms)
    if emitter.kind == AMMONIA:
        _ammonia(emitter, own, terms)
    _anomalous(emitter, own, terms)
    if not np.isnan(held_contrast):
        for multiplet in range(terms.shape[0]):
            terms[multiplet, BRIGHTNESS, 1 + TAU] = held_contrast * terms[multiplet, BRIGHTNESS, 1 + AMPLITUDE]
            terms[multiplet, BRIGHTNESS, 1 + AMPLITUDE] = 0.0

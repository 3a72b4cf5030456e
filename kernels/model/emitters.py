"""The brightness and the opacity of each multiplet, from the parameters of one velocity component.

The opacity is tau_total. The brightness is a = f dJ tau_total, in K, which stays finite as the line becomes thin.
"""

import numpy as np

from ..jit import Array, Record, formula, inner
from ..numerics.algebra import dot

# A component's parameters. The spectral model itself reads the first two, in km/s. AMPLITUDE and TAU are a and
# tau_total of the first multiplet. An emitter's further parameters start at FURTHER.
VELOCITY, SIGMA, AMPLITUDE, TAU, FURTHER = range(5)
# Kinds of emitter.
HYPERFINE, AMMONIA = range(2)
# NH3's further parameters: exp(-dE/T_rot) of its lowest pair, and the like for the other spin species.
BOLTZMANN = FURTHER
OTHER_SPIN = FURTHER + 1
# A table of terms is (multiplet, BRIGHTNESS or OPACITY, 1 + parameter): the value, and then its derivatives.
BRIGHTNESS, OPACITY = range(2)


class Emitter(Record):
    """How the multiplets depend on a component's parameters. Arrays are (multiplet,) unless said."""

    kind: int  # HYPERFINE or AMMONIA
    size: int  # parameters of one component
    opacity: Array  # tau_total over the first multiplet's, before any further parameter
    contrast: Array  # f dJ over the first multiplet's
    level_power: Array  # NH3: the power of the Boltzmann factor
    other_spin: Array  # NH3: whether it has that further factor
    # (multiplet, anomaly): its strength over LTE's is 1 plus this times the last parameters, which are 0 in LTE.
    anomalies: Array


def hyperfine_emitter(multiplets: int) -> Emitter:
    """Return an emitter without further parameters, whose multiplets all have the first one's a and tau_total."""
    return Emitter(
        kind=HYPERFINE,
        size=FURTHER,
        opacity=np.ones(multiplets),
        contrast=np.ones(multiplets),
        other_spin=np.zeros(multiplets, bool),
        level_power=np.zeros(multiplets),
        anomalies=np.zeros((multiplets, 0)),
    )


@formula
def _set_proportional(terms: Array, multiplet: int, kind: int, parameters: Array, index: int, factor: float) -> None:
    """Make one term `factor` times one parameter."""
    for i in range(terms.shape[2] - 1):
        terms[multiplet, kind, 1 + i] = factor if i == index else 0.0
    terms[multiplet, kind, 0] = factor * parameters[index]


@inner
def _hyperfine(emitter: Emitter, parameters: Array, terms: Array) -> None:
    """Fill the terms with tau_m = opacity_m tau and a_m = contrast_m opacity_m a."""
    for multiplet in range(terms.shape[0]):
        opacity = emitter.opacity[multiplet]
        _set_proportional(terms, multiplet, BRIGHTNESS, parameters, AMPLITUDE, opacity * emitter.contrast[multiplet])
        _set_proportional(terms, multiplet, OPACITY, parameters, TAU, opacity)


@inner
def _multiply(terms: Array, multiplet: int, parameter: int, factor: float, derivative: float) -> None:
    """Multiply a multiplet's terms by a factor that depends on one parameter, using the product rule."""
    for kind in range(2):
        before = terms[multiplet, kind, 0]
        for i in range(terms.shape[2]):
            terms[multiplet, kind, i] *= factor
        terms[multiplet, kind, 1 + parameter] += before * derivative


@inner
def _ammonia(emitter: Emitter, parameters: Array, terms: Array) -> None:
    """Give each higher doublet its factor exp(-(E - E_lowest)/T_rot), which is a power of that of the lowest pair."""
    for multiplet in range(terms.shape[0]):
        power = emitter.level_power[multiplet]
        if power > 0:
            boltzmann = parameters[BOLTZMANN]
            one_power_less = 1.0 if power == 1 else max(boltzmann, 1e-30) ** (power - 1)
            _multiply(terms, multiplet, BOLTZMANN, one_power_less * boltzmann, one_power_less * power)
        if emitter.other_spin[multiplet]:
            _multiply(terms, multiplet, OTHER_SPIN, parameters[OTHER_SPIN], 1.0)


@inner
def _anomalous(emitter: Emitter, parameters: Array, terms: Array) -> None:
    """Multiply each multiplet's terms by its strength over that in LTE, as `Emitter.anomalies` gives it."""
    first_anomaly = emitter.size - emitter.anomalies.shape[1]
    for multiplet in range(terms.shape[0]):
        slopes = emitter.anomalies[multiplet]
        factor = max(1 + dot(slopes, parameters[first_anomaly:]), 0.0)
        for kind in range(2):
            for i in range(slopes.size):
                terms[multiplet, kind, 1 + first_anomaly + i] = terms[multiplet, kind, 0] * slopes[i]
            for i in range(1 + first_anomaly):
                terms[multiplet, kind, i] *= factor


@inner
def excite(emitter: Emitter, parameters: Array, fixed_contrast: float, terms: Array) -> None:
    """Fill the table of terms for one component's parameters (parameter,).

    fixed_contrast: f dJ in K where T_ex is fixed, so that a = fixed_contrast tau; otherwise NaN.
    """
    _hyperfine(emitter, parameters, terms)
    if emitter.kind == AMMONIA:
        _ammonia(emitter, parameters, terms)
    if emitter.anomalies.shape[1]:
        _anomalous(emitter, parameters, terms)
    if not np.isnan(fixed_contrast):
        for multiplet in range(terms.shape[0]):
            terms[multiplet, BRIGHTNESS, 1 + TAU] = fixed_contrast * terms[multiplet, BRIGHTNESS, 1 + AMPLITUDE]
            terms[multiplet, BRIGHTNESS, 1 + AMPLITUDE] = 0.0

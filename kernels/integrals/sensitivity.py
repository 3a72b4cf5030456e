"""The slope of a column density with T_ex, for results that do not store it. This is plain NumPy."""

import numpy as np

from ..jit import Array
from ..physics.column import Conditions, LineConstants, column_per_opacity, opaque_brightness
from ..physics.radiative import escape_probability

# The mean optical depth of a Gaussian line over its peak one, as a sum over channels weights it.
_MEAN_OVER_PEAK_TAU = 0.75
# Beyond this optical depth a line is saturated, and the slope has no meaning.
_LARGEST_TAU = 10.0
_RELATIVE_STEP = 1e-4


def column_slope_with_tex(line: LineConstants, at: Conditions, tau: Array | float) -> Array:
    """Return d ln N / d T_ex, per K, for a fixed spectrum whose peak optical depth is `tau`.

    A `tau` of 0 gives the slope of the thin formula.
    """
    step = _RELATIVE_STEP * at.tex
    warmer = at.tex + step
    per_opacity_ratio = column_per_opacity(line, warmer, at.trot) / column_per_opacity(line, at.tex, at.trot)
    opaque_ratio = opaque_brightness(line, at, warmer) / opaque_brightness(line, at, at.tex)
    per_opacity_slope = np.log(per_opacity_ratio) / step
    opaque_slope = np.log(opaque_ratio) / step
    mean_tau = _MEAN_OVER_PEAK_TAU * np.clip(tau, 0.0, _LARGEST_TAU)
    return np.asarray(per_opacity_slope - opaque_slope * escape_probability(mean_tau) * np.exp(mean_tau))

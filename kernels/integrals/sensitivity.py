"""How a column moves with the temperature behind it. Plain NumPy."""

from typing import Any

import numpy as np

from ..jit import Array
from ..physics.column import Conditions, LineConstants, column_per_opacity, opaque_brightness
from ..physics.radiative import escape_probability

# Of the peak optical depth: its mean over a Gaussian line, as a sum over channels weighs it.
_MEAN_SHARE = 0.75


def column_slope_with_tex(line: LineConstants, at: Conditions, tau: Any) -> Array:
    """d ln N / d T_ex for a given spectrum, whose peak optical depth is `tau`; 0 for the thin formula."""
    step = 1e-4 * at.tex
    per_opacity, opaque = (
        np.log(function(at.tex + step) / function(at.tex)) / step
        for function in (
            lambda tex: column_per_opacity(line, tex, at.trot),
            lambda tex: opaque_brightness(line, at, tex),
        )
    )
    depth = _MEAN_SHARE * np.clip(tau, 0.0, 10.0)
    return np.asarray(per_opacity - opaque * escape_probability(depth) * np.exp(depth))

"""N from the parameters of a line whose optical depth has a Gaussian profile."""

import numpy as np

from ..jit import Array
from ..physics.column import LineConstants, column_per_opacity
from ..physics.constants import FWHM_PER_SIGMA
from ..physics.profiles import gaussian_area
from ..physics.radiative import doppler_stretch

# K: stands in for an unknown T_ex, which the table of partition functions cannot look up.
_ANY_TEX = 10.0


def gaussian_column(line: LineConstants, tau_total: Array, sigma: Array, tex: Array, velocity: Array) -> Array:
    """Return N = F(T_ex) sqrt(2 pi) sigma tau_total, in cm^-2, with F from `column_per_opacity`.

    `tau_total` is summed over all hyperfine components. `sigma` is in km/s in the frame of the source, `tex` in K,
    and `velocity`, in km/s, corrects for the line's motion. N is NaN where any of them is.
    """
    is_known = np.isfinite(tex)
    per_opacity = column_per_opacity(line, np.where(is_known, tex, _ANY_TEX).astype(float), np.nan)
    opacity = gaussian_area(tau_total * line.fraction, sigma * FWHM_PER_SIGMA)
    return np.where(is_known, per_opacity * opacity * doppler_stretch(velocity), np.nan)

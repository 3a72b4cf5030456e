"""Single results from numbers, with the terms behind them."""

import math
from typing import Any

import numpy as np

from ....kernels.physics import column, radiative
from ....kernels.physics.flux import brightness_from_flux, gaussian_solid_angle
from ....kernels.physics.partition import log_partition
from ....kernels.physics.profiles import gaussian_opacity_correction
from ...config.schema import Physics
from ...errors import InputError
from ...notes import Notes
from ...species.model import Species, Transition
from ...species.selection import SpectralLine
from .assumed_tex import FORMS
from .checks import is_cold_doublet

Terms = dict[str, tuple[Any, str]]


@np.errstate(all="ignore")
def column_terms(
    species: Species,
    transition: Transition,
    line: SpectralLine,
    physics: Physics,
    intensity: float | None,
    flux: float | None,
    size: tuple[float, float] | None,
    opacity: float | None,
    tau: float | None,
) -> Terms:
    constants, form, terms = line.constants, FORMS[physics.approximation], {}
    given: list[Any] = [physics.trot or math.nan, physics.background, physics.continuum, physics.filling_factor]
    at = column.Conditions._make([0.0] * 3 + given + [0.0] * 3)
    if flux is not None and size:
        solid_angle = float(gaussian_solid_angle(*size))
        intensity = brightness_from_flux(flux, constants.frequency, solid_angle)
        terms = {"solid_angle": (solid_angle, "sr")}
    if physics.tex == "minimum" and intensity is not None:
        tex = float(column.minimising_tex(constants, at, math.copysign(1, intensity), form))
    elif isinstance(physics.tex, float):
        tex = physics.tex
    else:
        raise InputError('--tex: give a temperature in K, or "minimum" with an intensity or flux.')
    if physics.trot is None and is_cold_doublet(species, transition) and tex < at.background:
        raise InputError(
            f"--trot: the T_ex of {line.label} in absorption describes its own two levels only. "
            "Give T_rot for the others."
        )
    if physics.trot is None and species.metastable_levels:
        Notes().warn("with no --trot, the T_ex of one NH3 doublet is taken for all levels, which can make N wrong.")
    per_opacity = column.column_per_opacity(constants, tex, at.trot)
    contrast = column.opaque_brightness(constants, at, tex)
    if intensity is None:
        total = per_opacity * (opacity or 0.0)
    else:
        if not contrast * math.copysign(1, intensity) > 0:
            raise InputError(
                f"--tex: at {tex:g} K the line would not be in "
                f"{'absorption' if intensity < 0 else 'emission'}. Change it, or the intensity's sign."
            )
        per_intensity = column.column_per_intensity(constants, at, tex, form)
        correction = float(gaussian_opacity_correction(tau)) if tau else 1.0
        total = per_intensity * intensity * correction
        terms |= {
            "W": (intensity, "K km/s"),
            "f_dJ": (contrast, "K"),
            "N_per_W": (per_intensity, "cm-2 / (K km/s)"),
            "opacity_correction": (correction, ""),
        }
    return {
        "ntot": (total, "cm-2"),
        "frequency": (constants.frequency / 1e6, "MHz"),
        "A_ul": (constants.einstein_a, "1/s"),
        "E_u": (constants.energy, "K"),
        "g_u": (constants.weight, ""),
        "R": (constants.fraction, ""),
        "T_ex": (tex, "K"),
        "Q": (
            math.exp(log_partition(constants.log_q, at.trot if physics.trot else tex)),
            "of the metastable doublets" if constants.paired else "",
        ),
        "spin_species": (line.counts, ""),
        "F": (per_opacity, "cm-2 / (km/s)"),
        **terms,
    }


@np.errstate(all="ignore")
def excitation_terms(frequency: float, peak: float, tau: float | None, background: float, filling: float) -> Terms:
    opaque = peak / (tau * radiative.escape_probability(tau)) if tau else peak
    tex = radiative.excitation_temperature(frequency, opaque, background, 0.0, filling)
    if not tex > 0:
        raise InputError(f"--peak: {peak:g} K is deeper than any absorption against this background.")
    return {
        "tex": (tex, "K"),
        "frequency": (frequency / 1e6, "MHz"),
        "f_dJ": (opaque, "K"),
        "J_background": (radiative.radiation_temperature(frequency, background), "K"),
        "J_tex": (radiative.radiation_temperature(frequency, tex), "K"),
    }

"""Single results from numbers, with the terms behind them."""

import math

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

# The value and the unit of each term, by its name. The result is first.
Terms = dict[str, tuple[float | str, str]]


def _conditions(physics: Physics) -> column.Conditions:
    return column.Conditions(
        tex=0.0,
        tex_error=0.0,
        tex_noise=0.0,
        trot=physics.trot or math.nan,
        background=physics.background,
        continuum=physics.continuum,
        filling=physics.filling_factor,
        calibration=0.0,
        abundance_ratio=0.0,
        sigma=0.0,
    )


def _tex(line: SpectralLine, physics: Physics, intensity: float | None) -> float:
    if isinstance(physics.tex, float):
        return physics.tex
    if physics.tex != "minimum" or intensity is None:
        raise InputError('--tex: give a temperature in K, or "minimum" with an intensity or flux.')
    sign = math.copysign(1, intensity)
    return float(column.minimising_tex(line.constants, _conditions(physics), sign, FORMS[physics.approximation]))


def _check_without_trot(
    species: Species, transition: Transition, line: SpectralLine, is_below_background: bool
) -> None:
    if is_cold_doublet(species, transition) and is_below_background:
        raise InputError(
            f"--trot: the T_ex of {line.label} in absorption describes its own two levels only. "
            "Give T_rot for the others."
        )
    if species.metastable_levels:
        Notes().warn("with no --trot, the T_ex of one NH3 doublet is taken for all levels, which can make N wrong.")


def _from_intensity(
    line: SpectralLine, physics: Physics, tex: float, intensity: float, tau: float | None
) -> tuple[float, Terms]:
    """Return N in cm^-2 from W in K km/s, and its terms. A peak `tau` corrects it as for one Gaussian."""
    at = _conditions(physics)
    contrast = column.opaque_brightness(line.constants, at, tex)
    if not contrast * math.copysign(1, intensity) > 0:
        raise InputError(
            f"--tex: at {tex:g} K the line would not be in "
            f"{'absorption' if intensity < 0 else 'emission'}. Change it, or the intensity's sign."
        )
    per_intensity = column.column_per_intensity(line.constants, at, tex, FORMS[physics.approximation])
    correction = float(gaussian_opacity_correction(tau)) if tau else 1.0
    terms: Terms = {
        "W": (intensity, "K km/s"),
        "f_dJ": (contrast, "K"),
        "N_per_W": (per_intensity, "cm-2 / (K km/s)"),
        "opacity_correction": (correction, ""),
    }
    return per_intensity * intensity * correction, terms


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
    """Return N and its terms, from one of three measurements.

    These are an `intensity` in K km/s, a `flux` in Jy km/s of a Gaussian source of this `size` in arcsec, and an
    `opacity`, the integral of tau in km/s.
    """
    constants = line.constants
    at = _conditions(physics)
    of_flux: Terms = {}
    if flux is not None and size:
        solid_angle = float(gaussian_solid_angle(*size))
        intensity = brightness_from_flux(flux, constants.frequency, solid_angle)
        of_flux = {"solid_angle": (solid_angle, "sr")}
    tex = _tex(line, physics, intensity)
    if physics.trot is None:
        _check_without_trot(species, transition, line, tex < at.background)

    per_opacity = column.column_per_opacity(constants, tex, at.trot)
    of_intensity: Terms = {}
    if intensity is None:
        ntot = per_opacity * (opacity or 0.0)
    else:
        ntot, of_intensity = _from_intensity(line, physics, tex, intensity, tau)
    partition = math.exp(log_partition(constants.log_q, at.trot if physics.trot else tex))
    return {
        "ntot": (ntot, "cm-2"),
        "frequency": (constants.frequency / 1e6, "MHz"),
        "A_ul": (constants.einstein_a, "1/s"),
        "E_u": (constants.energy, "K"),
        "g_u": (constants.weight, ""),
        "R": (constants.fraction, ""),
        "T_ex": (tex, "K"),
        "Q": (partition, "of the metastable doublets" if constants.paired else ""),
        "spin_species": (line.counts, ""),
        "F": (per_opacity, "cm-2 / (km/s)"),
        **of_flux,
        **of_intensity,
    }


@np.errstate(all="ignore")
def excitation_terms(frequency: float, peak: float, tau: float | None, background: float, filling: float) -> Terms:
    """Return T_ex and its terms from a line's peak in K. The line is opaque unless it has a `tau`."""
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

"""Radiative transfer in a uniform layer. Frequencies are in Hz, temperatures in K, velocities in km/s."""

from typing import Any

import numpy as np

from ..jit import formula
from .constants import CMB_TEMPERATURE, DEBYE, KELVIN_PER_HERTZ, LIGHT_SPEED, LIGHT_SPEED_KMS, PLANCK


def einstein_a(frequency: Any, strength: Any, dipole: Any) -> Any:
    """A_ul = 64 pi^4 nu^3 S mu^2 / (3 h c^3) in 1/s, for a dipole moment in debye."""
    return 64 * np.pi**4 * frequency**3.0 * strength * (dipole * DEBYE) ** 2 / (3 * PLANCK * LIGHT_SPEED**3)


def einstein_b(frequency: Any, a_ul: Any, upper_weight: Any, lower_weight: Any) -> tuple[Any, Any]:
    """(B_ul, B_lu) per unit mean intensity, in CGS: A_ul = (2 h nu^3/c^2) B_ul and g_l B_lu = g_u B_ul."""
    downward = a_ul * LIGHT_SPEED**2 / (2 * PLANCK * frequency**3.0)
    return downward, downward * upper_weight / lower_weight


def einstein_a_from_intensity(frequency: Any, intensity: Any, lower_energy: Any, upper_weight: Any, q300: float) -> Any:
    """A_ul from a JPL/CDMS intensity at 300 K (nm^2 MHz), the lower energy (K) and the catalogue's Q(300)."""
    population = upper_weight * np.exp(-lower_energy / 300) / q300
    stimulated = -np.expm1(-frequency * KELVIN_PER_HERTZ / 300)
    return 8 * np.pi * (frequency / LIGHT_SPEED) ** 2 * intensity * 1e-8 / (population * stimulated)


def radio_velocity(frequency: Any, rest_frequency: Any) -> Any:
    """v = c (1 - nu/nu_0)."""
    return LIGHT_SPEED_KMS * (rest_frequency - frequency) / rest_frequency


def radio_frequency(velocity: Any, rest_frequency: float) -> Any:
    """The inverse of `radio_velocity`."""
    return rest_frequency * (1 - velocity / LIGHT_SPEED_KMS)


def doppler_stretch(velocity: Any) -> Any:
    """1 + z = nu_0/nu at a radio velocity.

    I_nu/nu^3 is conserved, so the source's T_R is the observed one times this, and so is its dv.
    """
    return 1 / (1 - velocity / LIGHT_SPEED_KMS)


@formula
def radiation_temperature(frequency: Any, temperature: Any) -> Any:
    """J(T) = T0 / (exp(T0/T) - 1), with T0 = h nu / k."""
    t0 = frequency * KELVIN_PER_HERTZ
    return t0 / np.expm1(np.divide(t0, temperature))


@formula
def radiation_slope(frequency: Any, temperature: Any, radiation: Any) -> Any:
    """d ln J / d ln T = (J + T0)/T, given J."""
    return (radiation + frequency * KELVIN_PER_HERTZ) / temperature


@formula
def contrast(
    frequency: Any, tex: Any, background: Any = CMB_TEMPERATURE, continuum: Any = 0.0, filling: Any = 1.0
) -> Any:
    """f (J(T_ex) - J(T_bg) - T_c): the brightness of an opaque line, negative in absorption."""
    line = radiation_temperature(frequency, tex)
    return filling * (line - radiation_temperature(frequency, background) - continuum)


@formula
def excitation_temperature(
    frequency: Any, brightness: Any, background: Any = CMB_TEMPERATURE, continuum: Any = 0.0, filling: Any = 1.0
) -> Any:
    """The T_ex at which an opaque line has this brightness: the inverse of `contrast`."""
    t0 = frequency * KELVIN_PER_HERTZ
    return t0 / np.log1p(t0 / (brightness / filling + radiation_temperature(frequency, background) + continuum))


@formula
def optical_depth(brightness: Any, opaque_brightness: Any) -> Any:
    """tau = -ln(1 - T_R / (f dJ))."""
    return -np.log1p(-brightness / opaque_brightness)


@formula
def escape_terms(tau: Any) -> tuple[Any, Any]:
    """beta = (1 - exp(-tau))/tau and -d beta/d tau, for tau above -10.

    A series at tau/64 is doubled six times by beta(2y) = beta - y beta^2/2. That has no cancellation at
    tau = 0 and no call of exp, so that loops over it vectorise.
    """
    opaque = 40.0 / np.maximum(tau, 40.0)
    y = tau * opaque * (1 / 64)
    beta = 1 - y * (1 / 2 - y * (1 / 6 - y * (1 / 24 - y * (1 / 120 - y * (1 / 720 - y * (1 / 5040))))))
    slope = 1 / 2 - y * (1 / 3 - y * (1 / 8 - y * (1 / 30 - y * (1 / 144 - y * (1 / 840)))))
    for _ in range(6):
        half_square = 0.5 * beta * beta
        slope = 0.5 * (slope * (1 - y * beta) + half_square)
        beta = beta - y * half_square
        y = y + y
    return beta * opaque, slope * opaque * opaque


@formula
def escape_probability(tau: Any) -> Any:
    """beta = (1 - exp(-tau))/tau for a large velocity gradient; 1 at tau = 0. For tau above -10."""
    return escape_terms(tau)[0]

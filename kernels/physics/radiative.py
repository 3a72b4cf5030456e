"""Radiative transfer in a uniform layer. Frequencies are in Hz, temperatures in K, velocities in km/s."""

from typing import Any

import numpy as np

from ..jit import formula
from .constants import CMB_TEMPERATURE, DEBYE, KELVIN_PER_HERTZ, LIGHT_SPEED, LIGHT_SPEED_KMS, PLANCK

# K: the temperature at which JPL and CDMS list intensities.
_CATALOGUE_TEMPERATURE = 300
# Their unit of intensity, nm^2 MHz, in cm^2 Hz.
_CATALOGUE_UNIT = 1e-8
# Above this optical depth, exp(-tau) is lost in rounding.
_OPAQUE = 40.0
# The series for beta is summed at tau / 2^_DOUBLINGS.
_DOUBLINGS = 6
_SERIES_SCALE = 1 / 2**_DOUBLINGS


def einstein_a(frequency: Any, strength: Any, dipole: Any) -> Any:
    """Return the Einstein coefficient for spontaneous emission, A_ul = 64 pi^4 nu^3 S mu^2 / (3 h c^3).

    Parameters
    ----------
    frequency : float or ndarray
        The line's frequency nu, in Hz.
    strength : float or ndarray
        The line strength S, dimensionless; see `line_strength`.
    dipole : float or ndarray
        The permanent dipole moment mu, in debye.

    Returns
    -------
    float or ndarray
        A_ul, in 1/s.
    """
    return 64 * np.pi**4 * frequency**3.0 * strength * (dipole * DEBYE) ** 2 / (3 * PLANCK * LIGHT_SPEED**3)


def einstein_b(frequency: Any, a_ul: Any, upper_weight: Any, lower_weight: Any) -> tuple[Any, Any]:
    """Return the Einstein coefficients for stimulated emission and for absorption.

    They follow from A_ul = (2 h nu^3/c^2) B_ul and g_l B_lu = g_u B_ul.

    Parameters
    ----------
    frequency : float or ndarray
        The line's frequency nu, in Hz.
    a_ul : float or ndarray
        The Einstein coefficient A_ul, in 1/s.
    upper_weight, lower_weight : float or ndarray
        The statistical weights g_u and g_l.

    Returns
    -------
    b_ul, b_lu : float or ndarray
        The rates per unit mean intensity, in 1/s per erg s^-1 cm^-2 Hz^-1 sr^-1.
    """
    downward = a_ul * LIGHT_SPEED**2 / (2 * PLANCK * frequency**3.0)
    return downward, downward * upper_weight / lower_weight


def einstein_a_from_intensity(frequency: Any, intensity: Any, lower_energy: Any, upper_weight: Any, q300: float) -> Any:
    """Return A_ul in 1/s from a line of the JPL or CDMS catalogue.

    intensity: nm^2 MHz, at 300 K. lower_energy: K. q300: the catalogue's partition function at 300 K.
    """
    population = upper_weight * np.exp(-lower_energy / _CATALOGUE_TEMPERATURE) / q300
    stimulated = -np.expm1(-frequency * KELVIN_PER_HERTZ / _CATALOGUE_TEMPERATURE)
    return 8 * np.pi * (frequency / LIGHT_SPEED) ** 2 * intensity * _CATALOGUE_UNIT / (population * stimulated)


def radio_velocity(frequency: Any, rest_frequency: Any) -> Any:
    """Return the radio velocity v = c (1 - nu/nu_0)."""
    return LIGHT_SPEED_KMS * (rest_frequency - frequency) / rest_frequency


def radio_frequency(velocity: Any, rest_frequency: float) -> Any:
    """Return the frequency nu = nu_0 (1 - v/c) at a radio velocity."""
    return rest_frequency * (1 - velocity / LIGHT_SPEED_KMS)


def doppler_stretch(velocity: Any) -> Any:
    """Return 1 + z = nu_0/nu at a radio velocity.

    I_nu/nu^3 is conserved, so the source's T_R is the observed one times this, and so is its dv.
    """
    return 1 / (1 - velocity / LIGHT_SPEED_KMS)


@formula
def radiation_temperature(frequency: Any, temperature: Any) -> Any:
    """Return the Rayleigh-Jeans brightness of a black body, J(T) = T0 / (exp(T0/T) - 1), with T0 = h nu / k.

    Parameters
    ----------
    frequency : float or ndarray
        The line's frequency nu, in Hz.
    temperature : float or ndarray
        The black body's temperature T, in K.

    Returns
    -------
    float or ndarray
        J(T), in K.
    """
    t0 = frequency * KELVIN_PER_HERTZ
    return t0 / np.expm1(np.divide(t0, temperature))


@formula
def radiation_slope(frequency: Any, temperature: Any, radiation: Any) -> Any:
    """Return d ln J / d ln T = (J + T0)/T, given `radiation` = J(T)."""
    return (radiation + frequency * KELVIN_PER_HERTZ) / temperature


@formula
def contrast(
    frequency: Any, tex: Any, background: Any = CMB_TEMPERATURE, continuum: Any = 0.0, filling: Any = 1.0
) -> Any:
    """Return the brightness of an opaque line above its background, f (J(T_ex) - J(T_bg) - T_c).

    Parameters
    ----------
    frequency : float or ndarray
        The line's frequency nu, in Hz.
    tex : float or ndarray
        The line's excitation temperature, in K.
    background : float or ndarray, optional
        The temperature T_bg of the background's black body, in K. The default is the CMB's.
    continuum : float or ndarray, optional
        The Rayleigh-Jeans brightness T_c of further continuum behind the gas, in K.
    filling : float or ndarray, optional
        The fraction f of the beam that the gas fills.

    Returns
    -------
    float or ndarray
        The Rayleigh-Jeans brightness, in K. It is negative in absorption.
    """
    line = radiation_temperature(frequency, tex)
    return filling * (line - radiation_temperature(frequency, background) - continuum)


@formula
def excitation_temperature(
    frequency: Any, brightness: Any, background: Any = CMB_TEMPERATURE, continuum: Any = 0.0, filling: Any = 1.0
) -> Any:
    """Return the T_ex at which an opaque line has this brightness: the inverse of `contrast`.

    Parameters
    ----------
    frequency : float or ndarray
        The line's frequency nu, in Hz.
    brightness : float or ndarray
        The line's Rayleigh-Jeans brightness above its background, in K.
    background : float or ndarray, optional
        The temperature T_bg of the background's black body, in K. The default is the CMB's.
    continuum : float or ndarray, optional
        The Rayleigh-Jeans brightness T_c of further continuum behind the gas, in K.
    filling : float or ndarray, optional
        The fraction f of the beam that the gas fills.

    Returns
    -------
    float or ndarray
        The excitation temperature, in K.
    """
    t0 = frequency * KELVIN_PER_HERTZ
    return t0 / np.log1p(t0 / (brightness / filling + radiation_temperature(frequency, background) + continuum))


@formula
def optical_depth(brightness: Any, opaque_brightness: Any) -> Any:
    """Return a line's optical depth from its brightness, tau = -ln(1 - T_R / (f dJ)).

    Parameters
    ----------
    brightness : float or ndarray
        The line's Rayleigh-Jeans brightness T_R above its background, in K.
    opaque_brightness : float or ndarray
        The brightness f dJ that it would have if it were opaque, in K; see `contrast`.

    Returns
    -------
    float or ndarray
        The optical depth. It is NaN where the line is brighter than an opaque one.
    """
    return -np.log1p(-brightness / opaque_brightness)


@formula
def escape_terms(tau: Any) -> tuple[Any, Any]:
    """Return beta = (1 - exp(-tau))/tau and -d beta/d tau, for tau above -10.

    A series at tau/64 is doubled six times by beta(2y) = beta - y beta^2/2. That has no cancellation at
    tau = 0 and no call of exp, so that loops over it vectorise.
    """
    # An opaque line has beta = 1/tau, so it is scaled from the value at _OPAQUE.
    scale = _OPAQUE / np.maximum(tau, _OPAQUE)
    y = tau * scale * _SERIES_SCALE
    beta = 1 - y * (1 / 2 - y * (1 / 6 - y * (1 / 24 - y * (1 / 120 - y * (1 / 720 - y * (1 / 5040))))))
    slope = 1 / 2 - y * (1 / 3 - y * (1 / 8 - y * (1 / 30 - y * (1 / 144 - y * (1 / 840)))))
    for _ in range(_DOUBLINGS):
        half_square = 0.5 * beta * beta
        slope = 0.5 * (slope * (1 - y * beta) + half_square)
        beta = beta - y * half_square
        y = y + y
    return beta * scale, slope * scale * scale


@formula
def escape_probability(tau: Any) -> Any:
    """Return the escape probability for a large velocity gradient, beta = (1 - exp(-tau))/tau.

    Parameters
    ----------
    tau : float or ndarray
        The optical depth, which must be above -10.

    Returns
    -------
    float or ndarray
        The probability that a photon escapes. It is 1 at tau = 0.
    """
    return escape_terms(tau)[0]

"""The public formulas, against independent libraries, brute force and identities."""

import itertools

import astropy.units as u
import numpy as np
import pytest
from astropy import constants as astropy_constants
from astropy.modeling.physical_models import BlackBody
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from sympy import Rational
from sympy.physics.wigner import wigner_6j

from coldens import kernels as k
from coldens.kernels.physics import constants
from coldens.kernels.physics.partition import log_partition, partition_table
from coldens.kernels.physics.profiles import blend, blend_peak, blend_peak_table
from coldens.kernels.physics.radiative import escape_terms

frequencies, temperatures = st.floats(1e9, 1e12), st.floats(3.0, 500.0)


def test_constants_are_astropys():
    for ours, name in (
        (constants.PLANCK, "h"),
        (constants.BOLTZMANN, "k_B"),
        (constants.LIGHT_SPEED, "c"),
        (constants.PARSEC, "pc"),
    ):
        assert ours == pytest.approx(getattr(astropy_constants, name).cgs.value, rel=1e-12)
    assert pytest.approx(astropy_constants.M_sun.cgs.value, rel=1e-5) == constants.SOLAR_MASS


@given(frequencies, temperatures)
def test_radiation_temperature_is_the_planck_law(frequency, temperature):
    intensity = BlackBody(temperature * u.K)(frequency * u.Hz)
    expected = intensity.to_value("K", u.brightness_temperature(frequency * u.Hz))
    assert k.radiation_temperature(frequency, temperature) == pytest.approx(expected, rel=1e-9)


@given(frequencies, temperatures, st.floats(0.05, 1.0), st.floats(0.0, 50.0))
def test_excitation_temperature_inverts_contrast(frequency, tex, filling, continuum):
    brightness = k.contrast(frequency, tex, 2.7255, continuum, filling)
    assert k.excitation_temperature(frequency, brightness, 2.7255, continuum, filling) == pytest.approx(tex, rel=1e-6)


@given(frequencies, temperatures)
def test_einstein_coefficients_give_detailed_balance(frequency, temperature):
    down, up = k.einstein_b(frequency, 1e-5, 5, 3)
    intensity = (
        2
        * constants.BOLTZMANN
        * (frequency / constants.LIGHT_SPEED) ** 2
        * k.radiation_temperature(frequency, temperature)
    )
    boltzmann = 5 / 3 * np.exp(-frequency * constants.KELVIN_PER_HERTZ / temperature)
    assert boltzmann * (1e-5 + down * intensity) == pytest.approx(up * intensity, rel=1e-9)


@given(st.floats(-5.0, 1e4).filter(lambda tau: abs(tau) > 1e-3))
def test_escape_probability_and_its_slope(tau):
    beta, slope = escape_terms(tau)
    assert beta == pytest.approx(-np.expm1(-tau) / tau, rel=1e-6)
    assert slope == pytest.approx((-np.expm1(-tau) - tau * np.exp(-tau)) / tau**2, rel=1e-5)


def test_escape_probability_is_one_when_thin():
    assert k.escape_probability(0.0) == 1


@given(st.floats(0.01, 100.0))
def test_opacity_correction_is_the_quadrature(tau):
    emergent = quad(lambda y: -np.expm1(-tau * np.exp(-y * y)), -8, 8, points=[-2, 0, 2])[0]
    assert k.gaussian_opacity_correction(tau) == pytest.approx(np.sqrt(np.pi) * tau / emergent, rel=2e-4)


@given(st.floats(0.01, 20.0), st.floats(0.01, 0.5))
def test_ratio_gives_back_the_optical_depth(tau, share):
    assert k.optical_depth_from_ratio(np.expm1(-tau) / np.expm1(-share * tau), share) == pytest.approx(tau, rel=1e-4)


@pytest.mark.parametrize("ratio", [0.9, 1.0, 4.0, 5.0])
def test_ratio_outside_lte_has_no_root(ratio):
    assert np.isnan(k.optical_depth_from_ratio(ratio, 0.25))


def test_flux_agrees_with_astropy():
    area = k.gaussian_solid_angle(12.0, 7.0)
    expected = (2 * u.Jy / (area * u.sr)).to_value("K", u.brightness_temperature(230 * u.GHz))
    assert k.brightness_from_flux(2.0, 230e9, area) == pytest.approx(expected)
    assert k.disc_solid_angle(1.0, 1000.0) == pytest.approx(2 * np.pi * (1 - np.cos(1e-3)), rel=1e-6)


def test_filling_factor_is_the_overlap_of_source_and_beam():
    y, x = np.mgrid[-80:80:0.25, -80:80:0.25]
    beam = np.exp(-4 * np.log(2) * ((x / 20) ** 2 + (y / 12) ** 2))
    expected = (beam * np.exp(-4 * np.log(2) * (x**2 + y**2) / 15**2)).sum() / beam.sum()
    assert k.gaussian_filling_factor(15.0, 20.0, 12.0) == pytest.approx(expected)


def test_6j_symbols_agree_with_sympy():
    random, nonzero = np.random.default_rng(0), 0
    for doubled in random.integers(0, 8, (3000, 6)):
        try:
            expected = float(wigner_6j(*(Rational(int(value), 2) for value in doubled)))
        except ValueError:
            expected = 0.0
        nonzero += expected != 0
        assert k.wigner_6j(*doubled / 2) == pytest.approx(expected, abs=1e-13)
    assert nonzero > 30


@given(
    st.integers(1, 12), st.sampled_from([-1, 0]), st.lists(st.sampled_from([0.5, 1, 1.5, 2.5]), min_size=1, max_size=3)
)
def test_hyperfine_strengths_obey_the_sum_rule(j, step, spins):
    strengths = k.hyperfine_strengths(j, j + step, spins)
    states = (2 * j + 1) * np.prod([2 * spin + 1 for spin in spins])
    for upper in k.hyperfine_levels(j, spins):
        assert sum(value for (u_, _), value in strengths.items() if u_ == upper) == pytest.approx(
            (2 * upper[-1] + 1) / states
        )


@given(st.integers(1, 40), st.data())
def test_line_strengths_from_a_level_sum_to_one(j, data):
    projection = data.draw(st.integers(0, j))
    assert sum(k.line_strength(j, j + step, projection) for step in (-1, 0, 1)) == pytest.approx(1)


def test_asymmetric_levels_agree_with_the_closed_forms():
    a, b, c = 282e9, 38.8e9, 34e9
    root = 2 * np.sqrt((b - c) ** 2 + (a - c) * (a - b))
    expected = [2 * (a + b + c) - root, a + b + 4 * c, a + 4 * b + c, 4 * a + b + c, 2 * (a + b + c) + root]
    energy, ka, kc = k.asymmetric_top_levels(2, a, b, c)
    np.testing.assert_allclose(energy, np.array(expected) * constants.KELVIN_PER_HERTZ)
    assert (ka.tolist(), kc.tolist()) == ([0, 1, 1, 2, 2], [2, 2, 1, 1, 0])


@pytest.mark.parametrize("spin", [0, 0.5, 1, 1.5])
def test_spin_weights_count_the_states(spin):
    states = range(int(2 * spin + 1))
    symmetric, antisymmetric = (
        len(list(pick(states, 2))) for pick in (itertools.combinations_with_replacement, itertools.combinations)
    )
    even, odd = (antisymmetric, symmetric) if spin % 1 else (symmetric, antisymmetric)
    assert (k.two_nuclei_weight(spin, False), k.two_nuclei_weight(spin, True)) == (even, odd)
    assert sum(k.three_nuclei_weight(spin, projection) for projection in range(3)) == len(states) ** 3


def test_the_symmetry_axis_decides_the_parity():
    assert [bool(k.exchange_is_odd(1, 1, axis)) for axis in "abc"] == [True, False, True]


@given(st.floats(0.5, 1000.0))
def test_partition_table_matches_the_direct_sum(temperature):
    j = np.arange(400)
    energies, weights = k.linear_energy(j, 55e9), 2 * j + 1
    expected = np.sum(weights * np.exp(-energies / temperature))
    assert np.exp(log_partition(partition_table(energies, weights), temperature)) == pytest.approx(expected, rel=1e-6)


def test_partition_table_goes_on_rising_past_its_end():
    j = np.arange(400)
    table = partition_table(k.linear_energy(j, 55e9), 2 * j + 1)
    assert np.exp(log_partition(table, 3000.0)) == pytest.approx(k.linear_partition(3000.0, 55e9), rel=2e-3)


@given(st.floats(0.02, 5.0))
def test_blend_peak_is_the_largest_value(sigma):
    offsets, strengths = np.array([-1.0, 0.0, 0.3, 2.0]), np.array([0.2, 0.3, 0.25, 0.25])
    expected = blend(np.linspace(-2, 3, 20001), offsets, strengths, sigma).max()
    assert blend_peak(blend_peak_table(offsets, strengths), sigma) == pytest.approx(expected, rel=5e-3)


@given(st.floats(5.0, 200.0))
def test_swift_relation_inverts(tkin):
    assert k.swift_kinetic_temperature(k.swift_rotational_temperature(tkin)) == pytest.approx(tkin, rel=1e-6)


def test_thermometers_have_no_value_for_warm_gas():
    assert np.isnan(k.swift_kinetic_temperature(88.0))
    assert np.isnan(k.tafalla_kinetic_temperature(68.0))

"""The source's velocity is found once, and no other molecule's line is mapped as the run's."""

import json
import tomllib

import numpy as np
import pytest
from astropy.io import fits

from coldens.pipeline import InputError, map_cubes, run
from support.bands import Emitter, band, unknown_lines, write_band
from support.data import real
from support.skies import C, Gas, assert_measured, blob, bump, noisy
from support.sky import as_array, assert_same_files, axis_of, mapped, read_all, write

AMBIGUOUS = 8192
BAND = np.arange(218.104e9, 219.202e9, 1.1e6)
SHAPE = (5, 5)
# cm-2: at 100 K, each gives lines of a few K in that band, of which formaldehyde's are the brightest.
COLUMNS = {"H2CO": 2e15, "HC3N": 4e13, "OCS": 2e15, "CH3OH": 4e15, "HNCO": 2e15}
C18O = Gas()
X = np.indices((20, 20))[1]


def hot_core(path, velocity, names=tuple(COLUMNS), unknown=0, seed=0, frequency=BAND):
    random = np.random.default_rng(seed)
    emitters = [Emitter(name, COLUMNS[name], 100.0, velocity, 2.0) for name in names]
    signal = band(emitters, frequency, SHAPE) + unknown_lines(frequency, random, unknown, 4.0, 2.0)
    return write_band(path, signal, frequency, 0.05, random)


def config_of(maps):
    return json.loads(maps.attrs["provenance"])["config"]


@pytest.mark.parametrize("velocity", [-85.0, -5.5, 112.0, 262.0])
@pytest.mark.parametrize("species", ["CH3OH", "OCS"])
def test_a_faint_line_is_found_among_brighter_molecules(species, velocity, tmp_path, notes):
    maps = map_cubes(hot_core(tmp_path / "a.fits", velocity), species=species, tex=100, method="thick")
    assert config_of(maps)["source"]["velocity"] == pytest.approx(velocity, abs=0.5)
    assert np.median(maps["ntot"]) == pytest.approx(COLUMNS[species], rel=0.05)
    assert not maps["flags"].values.any()
    assert "its band also contains" in notes.text
    assert "H2CO 3_" in notes.text


@pytest.mark.parametrize("seed", range(6))
def test_unknown_lines_do_not_move_the_source(seed, tmp_path):
    velocity = np.random.default_rng(seed).uniform(-100, 100)
    maps = map_cubes(hot_core(tmp_path / "a.fits", velocity, unknown=12, seed=seed), species="OCS", tex=100)
    assert config_of(maps)["source"]["velocity"] == pytest.approx(velocity, abs=1.0)


@pytest.mark.parametrize("method", ["thin", "lte"])
def test_an_absent_species_gets_a_limit_at_the_velocity_of_the_others(method, tmp_path):
    path = hot_core(tmp_path / "a.fits", 20.0, names=("H2CO", "HC3N", "OCS"))
    maps = map_cubes(path, species="CH3OH", tex=100, method=method)
    assert config_of(maps)["source"]["velocity"] == pytest.approx(20, abs=0.5)
    assert np.mean(maps["flags"] == 2) > 0.85
    # The noise of a thin line's amplitude, by brute force.
    sigma = 1e10 * 0.05 / np.linalg.norm(band([Emitter("CH3OH", 1e10, 100.0, 20.0, 2.0)], BAND))
    assert 3 * sigma < np.nanmedian(maps["ntot_limit"]) < 6 * sigma


def test_all_species_of_a_fit_of_whole_bands_are_at_one_velocity(tmp_path):
    names = ["HC3N", "OCS", "CH3OH"]
    maps = mapped(hot_core(tmp_path / "a.fits", -49.0), species=names, tex=100)
    for name, folder in zip(names, ["", "OCS/", "CH3OH/"], strict=True):
        np.testing.assert_allclose(maps[f"{folder}velocity"], -49, atol=0.5)
        assert np.median(maps[f"{folder}ntot"]) == pytest.approx(COLUMNS[name], rel=0.05)


@pytest.mark.parametrize("species", ["CH3OH", ["OCS", "HC3N"]])
def test_run_toml_records_the_velocity_and_repeats_the_run(species, tmp_path):
    config = {"species": species, "lines": [{"file": hot_core(tmp_path / "a.fits", 40.0)}]}
    first = run(config, settings={"tex": 100, "report": False}, output=tmp_path / "first").directory
    assert tomllib.loads((first / "run.toml").read_text())["source"]["velocity"] == pytest.approx(40, abs=0.5)
    assert_same_files(first, run(first / "run.toml", output=tmp_path / "again").directory)


def test_the_lines_of_one_file_place_the_faint_line_of_another():
    rare, common = Gas("C18O"), Gas("13CO")
    axis = axis_of(-60, 60, 0.25)
    # The brightest feature of the first file is not at the velocity that both files share.
    first = noisy(rare.spectra(axis, 1e15, 30, 0.5) + 1.5 * bump(axis, -35, 0.5), 0.03, 6)
    second = noisy(common.spectra(axis, 7e15, 30, 0.6), 0.03, 6, seed=1)
    cubes = as_array(first, axis, rare.frequency), as_array(second, axis, common.frequency)
    maps = map_cubes(*cubes, species="C18O", method="thick", tex=25)
    assert np.median(maps["ntot"]) == pytest.approx(1e15, rel=0.05)


@pytest.mark.parametrize("method", ["thick", "lte"])
def test_an_ambiguous_velocity_is_reported_and_flagged_also_in_a_repeat(method, tmp_path, notes):
    axis = axis_of(-150, 150, 0.5)
    data = noisy(C18O.spectra(axis, 2e15, -40, 0.8) + C18O.spectra(axis, 1.5e15, 55, 0.8), 0.05, 6)
    config = {
        "species": "C18O",
        "method": method,
        "lines": [{"file": write(tmp_path / "a.fits", data, axis, C18O.frequency)}],
    }
    first = run(config, settings={"tex": 25, "report": False}, output=tmp_path / "first").directory
    assert "velocity is ambiguous" in notes.text
    assert "about as well at 55.0 km/s" in notes.text
    assert np.all(read_all(first)["flags"] & AMBIGUOUS)
    assert_same_files(first, run(first / "run.toml", output=tmp_path / "again").directory)

    chosen = mapped(tmp_path / "a.fits", species="C18O", method=method, tex=25, source={"velocity": 55})
    assert not np.any(chosen["flags"] & AMBIGUOUS)
    assert np.median(chosen["ntot"]) == pytest.approx(1.5e15, rel=0.05)


@pytest.mark.parametrize(("card", "value"), [("VELO-LSR", 58e3), ("VLSR", 58.0), ("ZSOURCE", 58 / 299792.458)])
def test_the_headers_velocity_decides_between_like_features(card, value, tmp_path):
    axis = axis_of(-150, 150, 0.5)
    data = noisy(C18O.spectra(axis, 2e15, -40, 0.8) + C18O.spectra(axis, 1.5e15, 55, 0.8), 0.05, 6)
    path = write(tmp_path / "a.fits", data, axis, C18O.frequency)
    fits.setval(path, card, value=value)
    assert np.median(mapped(path, species="C18O", tex=25)["moment1"]) == pytest.approx(55, abs=0.2)


def test_without_any_line_the_limit_is_at_the_headers_velocity(tmp_path):
    axis = axis_of(-50, 150, 0.5)
    path = write(tmp_path / "a.fits", noisy(0 * bump(axis, 0, 1), 0.05, 6), axis, C18O.frequency)
    fits.setval(path, "VELO-LSR", value=7e3)
    (window,) = config_of(map_cubes(path, species="C18O", tex=25))["lines"][0]["window"]
    assert np.mean(window) == pytest.approx(7, abs=0.5)


@pytest.mark.parametrize("sigma", [5.0, 8.0])
def test_a_blend_with_another_molecule_is_named_and_flagged(sigma, tmp_path, notes):
    # HNCO 10_1_9-9_1_8 lies 13 km/s from CH3CN 12_6-11_6.
    frequency = np.arange(220.45e9, 220.8e9, 1e6)
    emitters = [Emitter("CH3CN", 3e15, 200.0, 10.0, sigma), Emitter("HNCO", 1e16, 200.0, 10.0, sigma)]
    path = write_band(tmp_path / "a.fits", band(emitters, frequency, SHAPE), frequency, 0.05, np.random.default_rng(0))
    maps = mapped(path, species="HNCO", tex=200, method="thin")
    assert "blended with CH3CN 12_6-11_6" in notes.text
    assert np.all(maps["flags"] & AMBIGUOUS)


@pytest.mark.parametrize("scale", [1, 4, 30])
@pytest.mark.parametrize(("separation", "is_joined"), [(7, True), (20, False)])
def test_components_join_by_their_distance_in_line_widths(scale, separation, is_joined):
    axis = scale * axis_of(-20, 40, 0.2)
    sigma = 0.5 * scale
    second = 0.6 * bump(axis, separation * sigma, sigma)
    maps = Gas("CO", tex=30.0).map(noisy(bump(axis, 0, sigma) + second, 0.02, 6), axis, method="thin")
    area = sigma * np.sqrt(2 * np.pi) * (1.6 if is_joined else 1.0)
    assert np.median(maps["moment0"]) == pytest.approx(area, rel=0.03)
    assert np.all((maps["flags"] & AMBIGUOUS == 0) == is_joined)


@pytest.mark.parametrize("offset", [-60, 0, 40])
def test_a_galaxy_is_whole_although_its_given_velocity_is_off(offset):
    axis = axis_of(-600, 600, 6.0)
    horns = 0.1 * (bump(axis, -170, 25) + bump(axis, 170, 25))
    maps = Gas("CO", tex=20.0).map(noisy(horns, 0.003, 4), axis, source={"velocity": offset})
    assert np.median(maps["moment0"]) == pytest.approx(horns.sum() * 6, rel=0.03)


def test_both_peaks_of_a_self_absorbed_line_are_taken_from_a_velocity_in_the_dip():
    axis = axis_of(-20, 20, 0.1)
    line = 3 * bump(axis, 5, 0.9) * (1 - 0.93 * bump(axis, 5.1, 0.4))
    maps = Gas("HCO+", tex=30.0).map(noisy(line, 0.03, 4), axis, source={"velocity": 5.1}, method="thin")
    assert np.median(maps["moment0"]) == pytest.approx(line.sum() * 0.1, rel=0.02)


@pytest.mark.parametrize("sky", ["gradient", "two clouds"])
def test_a_fit_of_whole_bands_follows_the_gas_across_the_map(sky):
    velocity = 6.0 * (X - 10) if sky == "gradient" else np.where(X < 10, -20.0, 45.0)
    axis = axis_of(-100, 100, 1.0)
    gases = {Gas("C18O"): 3e15, Gas("13CO"): 2e16}
    cubes = [
        as_array(noisy(gas.spectra(axis, column, velocity, 2.5), 0.03, seed=seed), axis, gas.frequency)
        for seed, (gas, column) in enumerate(gases.items())
    ]
    maps = mapped(*cubes, species=["C18O", "13CO"], tex=25)
    np.testing.assert_allclose(maps["velocity"], velocity, atol=0.5)
    assert_measured(maps, 3e15)


def test_a_compact_core_in_a_large_field_gives_the_velocity(tmp_path):
    emitters = [Emitter(name, column, 100.0, 33.0, 2.0) for name, column in COLUMNS.items()]
    signal = band(emitters, BAND) * blob(48, 1.2, 9, 37)
    path = write_band(tmp_path / "a.fits", signal, BAND, 0.15, np.random.default_rng(0))
    assert mapped(path, species="CH3OH", tex=100)["moment1"][9, 37] == pytest.approx(33, abs=0.5)


@pytest.mark.parametrize(
    ("species", "transition", "other", "frequency"),
    [("DCN", "3-2", "SiO", 217.10498e9), ("N2D+", "3-2", "13CS", 231.22069e9)],
)
def test_a_lone_line_of_another_molecule_is_not_claimed_for_an_absent_one(species, transition, other, frequency):
    gas = Gas(species, transition)
    axis = axis_of(-80, 260, 0.4)
    # The header names the absent line, and the other is that of a nearby cloud at 7 km/s.
    data = noisy(2 * bump(axis, C * (1 - frequency * (1 - 7 / C) / gas.frequency), 1.0), 0.1, 6)
    maps = gas.map(data, axis)
    assert not np.any(np.isfinite(maps["ntot"]) & (maps["flags"] == 0) & (maps["moment0"] > 2)), other


@pytest.mark.parametrize("species", ["HNCO", "H2CO"])
def test_a_band_that_lacks_the_line_does_not_offer_its_only_feature_unflagged(species, tmp_path):
    # HNCO lies just above this band and H2CO just below. Its one feature is OCS, at the header's velocity.
    frequency = np.arange(218.81e9, 218.95e9, 1.1e6)
    path = hot_core(tmp_path / "a.fits", -5.5, names=["OCS"], frequency=frequency)
    fits.setval(path, "VELO-LSR", value=-5500.0)
    try:
        is_claimed = mapped(path, species=species, tex=100)["flags"] == 0
    except InputError as error:
        is_claimed = "lies outside its band" not in str(error)
    assert not np.any(is_claimed)


def test_a_galaxy_whose_spectrum_has_several_peaks_is_whole():
    y, x = np.indices((20, 20)) - 9.5
    radius = np.hypot(x, y)
    axis = axis_of(1000, 2000, 5.0)
    signal = 0.5 * bump(axis, 1500 + 200 * np.tanh(radius / 1.5) * x / radius, 12) * np.exp(-0.5 * (radius / 6) ** 2)
    maps = Gas("CO", "2-1", 30.0).map(noisy(signal, 0.03, beam=3), axis, method="thin")
    assert maps["moment0"].sum() == pytest.approx(signal.sum() * 5, rel=0.08)


def test_a_fit_takes_a_second_cloud_that_a_sum_would_leave_out():
    gas = Gas("N2H+", "1-0", 6.0)
    axis = axis_of(-20, 40, 0.08)
    data = noisy(gas.spectra(axis, 1e13, 0, 0.25) + gas.spectra(axis, 6e12, 18, 0.25), 0.03, 3)
    maps = gas.map(data, axis, tex=None)
    assert np.median(maps["ntot"]) == pytest.approx(1.6e13, rel=0.05)


def test_a_chain_of_broad_unknown_lines_does_not_join_the_line():
    axis = axis_of(-230, 230, 1.0)
    others = sum(height * bump(axis, at, 8) for at, height in [(-190, 2), (-125, 1), (-65, 0.6), (70, 0.4), (150, 0.5)])
    maps = C18O.map(noisy(1.5 * bump(axis, 0, 8) + others, 0.02, 5), axis, method="thin")
    assert np.median(maps["moment0"]) == pytest.approx(1.5 * 8 * np.sqrt(2 * np.pi), rel=0.02)


def test_inspect_shows_the_frequencies_and_the_velocity(cli, tmp_path):
    path = hot_core(tmp_path / "a.fits", -20.0)
    facts = json.loads(cli("inspect", path, "--json").out)
    assert facts["frequency_mhz"] == pytest.approx(BAND[[0, -1]] / 1e6, abs=1e-3)
    assert facts["source_velocity_kms"] == pytest.approx(-20, abs=0.5)
    assert facts["lines"][0]["species"] == "H2CO"
    assert "218104.000 to" in cli("inspect", path).out


@pytest.mark.parametrize("species", ["CH3OH", "HNCO", "OCS", "HC3N"])
def test_a_real_hot_core_is_at_its_published_velocity(species):
    """AFGL 2591 is at -5.5 km/s (Gieser et al. 2019). Its header's hint is removed."""
    data, header = fits.getdata(real("cubes/afgl2591_218ghz.fits"), header=True)
    del header["VELO-LSR"]
    maps = mapped(fits.PrimaryHDU(data, header), species=species, tex=150)
    assert maps["moment1"][16, 12] == pytest.approx(-5.5, abs=1.5)


def test_a_real_line_forest_gives_its_published_velocity():
    """The PILS spectrum of IRAS 16293-2422, whose lines are at -0.2 km/s on this axis."""
    maps = map_cubes(real("text/iras16293_band6.txt"), species="HC3N", tex=125, spectral_unit="MHz", unit="K")
    assert config_of(maps)["source"]["velocity"] == pytest.approx(-0.2, abs=0.3)

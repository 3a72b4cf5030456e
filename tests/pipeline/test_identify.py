"""`coldens identify`, on bands from an independent simulator."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from coldens.pipeline import get_species
from support.bands import C, Emitter, band, unknown_lines, write_band
from support.catalogues import JPL, ROWS
from support.sky import read_all

BAND = np.arange(219.5e9, 220.8e9, 0.6e6)
C18O_BAND = 109782.1734e6 + np.arange(-100, 100) * 0.04e6
VELOCITY = 37.0
CORE = (
    Emitter("CH3CN", 4e14, 140.0, VELOCITY, 1.8),
    Emitter("HNCO", 2e15, 120.0, VELOCITY, 1.8),
    Emitter("13CO", 1e17, 60.0, VELOCITY, 1.8),
)
CLOUD = Emitter("C18O", 3e15, 15.0, 2.0, 0.4)


def written(name, gases, frequency=BAND, scale=1.0, extra=0.0, noise=0.1, **cards):
    """Write a cube, which has one pixel unless `scale` is a map of factors on the brightness."""
    lines = band(gases, frequency) if gases else np.zeros((frequency.size, 1, 1))
    write_band(name, (lines + extra) * scale, frequency, noise, np.random.default_rng(list(name.encode())))
    for card, value in cards.items():
        fits.setval(name, card, value=value)
    return name


def identified(cli, *arguments):
    outcome = cli("identify", *arguments, "--json")
    assert outcome.status == 0, outcome.err
    found = json.loads(outcome.out)
    found["rows"] = {row["name"]: row for row in found["species"]}
    found["detected"] = {row["name"] for row in found["species"] if row["detected"]}
    return found


def run_command(cli, command):
    """Run a printed command as a shell would split it, and return its maps."""
    program, *arguments = shlex.split(command)
    outcome = cli(*arguments, "--set", "report=false")
    assert program == "coldens"
    assert outcome.status == 0, outcome.err
    return read_all(Path("out"))


def compact_source(size, x, y):
    rows, columns = np.indices((size, size))
    return np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 4)


def test_the_species_of_a_hot_core_are_found_among_unknown_lines(cli):
    others = unknown_lines(BAND, np.random.default_rng(1), 8, 4.0, 1.8)
    found = identified(cli, written("core.fits", CORE[:2], extra=others))
    assert {"CH3CN", "HNCO"} <= found["detected"]
    # In a few bands of a hundred, an unknown line lies just at some species' only line.
    assert all(found["rows"][name]["matched"] == 1 for name in found["detected"] - {"CH3CN", "HNCO"})
    assert found["velocity"] == pytest.approx(VELOCITY, abs=0.3)
    assert found["rows"]["CH3CN"]["significance"] > 4
    assert found["rows"]["CH3CN"]["missed"] == 0


def test_columns_temperatures_and_limits_agree_with_the_truth(cli):
    faint = Emitter("C18O", 1e15, 130.0, VELOCITY, 1.8)
    found = identified(cli, written("core.fits", [*CORE, faint]))
    assert found["detected"] == {"CH3CN", "HNCO", "13CO"}
    for gas in CORE[:2]:
        row = found["rows"][gas.species]
        assert row["ntot"] == pytest.approx(gas.ntot, abs=4 * row["ntot_error"])
        assert row["ntot_error"] < 0.1 * gas.ntot
        assert row["tex"] == pytest.approx(gas.tex, abs=4 * row["tex_error"])
    # Its line is at one sigma.
    assert faint.ntot < found["rows"]["C18O"]["ntot_limit"] < 10 * faint.ntot


def test_a_species_whose_stronger_lines_are_absent_is_not_claimed_for_an_unknown_line(cli):
    k_3 = get_species("CH3CN").transition("12_3-11_3").frequency * (1 - VELOCITY / C)
    impostor = 5 * np.exp(-0.5 * (C * (1 - BAND / k_3) / 1.8) ** 2)[:, None, None]
    found = identified(cli, written("core.fits", CORE[1:], extra=impostor))
    assert found["detected"] == {"HNCO", "13CO"}
    assert found["rows"]["CH3CN"]["missed"] >= 2


@pytest.mark.slow
def test_the_report_names_the_pixels_and_ends_with_a_command_that_runs(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    scale = compact_source(8, x=5, y=2)
    # No detected species has a line in the first file, and a run would refuse it.
    empty = written("empty.fits", [], BAND - 8e9, scale)
    core = written("it's a core.fits", CORE[:2], scale=scale)
    outcome = cli("identify", empty, core, "--set", "lines.1.efficiency=0.5")
    *report, command = outcome.out.splitlines()
    assert "x = 5, y = 2" in outcome.out
    assert max(map(len, report)) <= 80
    assert "--set lines.0.efficiency=0.5" in command
    assert run_command(cli, command)["velocity"][2, 5] == pytest.approx(VELOCITY, abs=0.3)


def test_one_line_in_a_narrow_band_is_found_at_the_given_temperature(cli):
    path = written("a.fits", [CLOUD], C18O_BAND, RESTFRQ=109782.1734e6)
    found = identified(cli, path, "--tex", 15, "--set", "tex_error=1")
    assert found["detected"] == {"C18O"}
    assert found["velocity"] == pytest.approx(2.0, abs=0.05)
    row = found["rows"]["C18O"]
    assert row["ntot"] == pytest.approx(CLOUD.ntot, abs=4 * row["ntot_error"])
    assert (row["tex"], row["tex_error"]) == (pytest.approx(15), None)
    assert run_command(cli, found["command"])["ntot"] == pytest.approx(row["ntot"], rel=0.01)


def test_a_text_spectrum_without_a_rest_frequency_is_read(cli):
    kelvins = band([CLOUD], C18O_BAND).ravel() + 0.05 * np.random.default_rng(2).standard_normal(C18O_BAND.size)
    np.savetxt("a.txt", np.column_stack([C18O_BAND / 1e6, kelvins]))
    found = identified(cli, "a.txt", "--set", "spectral_unit=MHz", "--set", "unit=K", "--tex", 15)
    assert found["detected"] == {"C18O"}
    assert run_command(cli, found["command"])["ntot"] == pytest.approx(CLOUD.ntot, rel=0.1)


def test_two_clouds_are_ambiguous_until_a_velocity_is_given(cli):
    frequency = 109782.1734e6 + np.arange(-400, 400) * 0.04e6
    clouds = [CLOUD._replace(velocity=-20.0), CLOUD._replace(velocity=25.0)]
    path = written("a.fits", clouds, frequency, RESTFRQ=109782.1734e6)
    found = identified(cli, path)
    velocities = [found["velocity"], *(other["velocity"] for other in found["alternatives"])]
    assert sorted(velocities) == pytest.approx([-20, 25], abs=0.3)
    assert "ambiguous" in cli("identify", path).out
    given = identified(cli, path, "--velocity", 24)
    assert given["velocity"] == pytest.approx(25, abs=0.1)
    assert given["alternatives"] == []


def test_a_galaxy_is_found_far_from_zero_with_no_hint(cli):
    gases = [Emitter(name, ntot, 20.0, 1400.0, 45.0) for name, ntot in (("HCN", 2e14), ("HCO+", 9e13), ("HNC", 7e13))]
    found = identified(cli, written("a.fits", gases, np.arange(87.7e9, 90.7e9, 4e6), noise=0.01))
    assert found["detected"] == {"HCN", "HCO+", "HNC"}
    assert found["velocity"] == pytest.approx(1400, abs=5)


def test_the_velocity_of_a_rotating_disc_is_not_that_of_its_brightest_pixel(cli):
    frequency = 115271.2e6 * (1 - np.arange(2200, 200, -10.0) / C)
    velocity = np.tile(np.linspace(1080, 1320, 12), (12, 1))
    ntot = 1e17 * (1 + compact_source(12, x=10, y=6))
    signal = band([Emitter("CO", ntot, 20.0, velocity, 25.0)], frequency, (12, 12))
    write_band("a.fits", signal, frequency, 0.05, np.random.default_rng(3))
    fits.setval("a.fits", "RESTFRQ", value=115271.2e6)
    found = identified(cli, "a.fits")
    assert found["detected"] == {"CO"}
    assert found["spectrum"]["velocity"] > 1270
    assert found["velocity"] == pytest.approx(np.average(velocity, weights=ntot), abs=10)


def test_ammonia_gets_a_warning_and_its_own_method(cli):
    files = []
    for name, centre in (("11.fits", 23694.4955e6), ("22.fits", 23722.6333e6)):
        gas = Emitter("NH3", 1e15, 20.0, 3.0, 0.4)
        files.append(written(name, [gas], centre + np.arange(-250, 250) * 1e4, RESTFRQ=centre))
    found = identified(cli, *files)
    assert "--method ammonia" in found["command"]
    assert "T_rot" in found["warnings"][0]
    assert cli(*shlex.split(found["command"])[1:], "--dry-run").status == 0


def test_noise_gives_limits_and_no_velocity(cli):
    found = identified(cli, written("a.fits", [], scale=np.ones((10, 10))))
    assert found["velocity"] is None
    assert found["detected"] == set()
    assert found["command"] is None
    assert found["spectrum"]["pixels"] == 100
    assert found["rows"]["C18O"]["ntot_limit"] > 0


def test_unknown_lines_alone_give_no_species(cli):
    others = unknown_lines(BAND, np.random.default_rng(4), 15, 5.0, 1.8)
    assert identified(cli, written("a.fits", [], extra=others))["detected"] == set()


def test_a_band_without_known_lines_says_what_to_give(cli):
    outcome = cli("identify", written("a.fits", [], 5.5e9 + np.arange(200) * 1e3))
    assert outcome.status == 0
    assert "--catalogue" in outcome.out


def test_a_folder_gives_one_row_for_each_species_and_a_bad_list_stops_nothing(cli, tmp_path):
    for folder in (tmp_path / "my lists", tmp_path / "my lists/copy"):
        folder.mkdir()
        (folder / "catdir.cat").write_text(JPL)
        (folder / "c030502.cat").write_text(ROWS)
    (tmp_path / "my lists/broken.dat").write_text("CO\nnot a number\n")
    (tmp_path / "my lists/empty.cat").write_text("")
    path = written("a.fits", [CLOUD], C18O_BAND, RESTFRQ=109782.1734e6)
    found = identified(cli, path, "--catalogue", "my lists", "--tex", 15)
    assert [row["name"] for row in found["species"]] == ["C18O"]
    assert found["rows"]["C18O"]["catalogue"].endswith("c030502.cat")
    assert len(found["warnings"]) == 2
    assert "broken.dat" in " ".join(found["warnings"])
    assert "empty.cat" in " ".join(found["warnings"])
    # A run would refuse to choose between the two copies.
    assert run_command(cli, found["command"])["ntot"] == pytest.approx(CLOUD.ntot, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.fits"], "missing.fits"),
        (["map.fits"], "needs spectra"),
        (["blank.fits"], "blank"),
        (["velocities.txt", "--set", "spectral_unit=km/s", "--set", "unit=K"], "rest_frequency"),
        (["a.fits", "--catalogue", "nowhere"], "nowhere"),
        (["a.fits", "--catalogue", "."], "no readable"),
        (["a.fits", "--tex", "-3"], "tex"),
        (["a.fits", "--set", "tex=map.fits"], "give a number"),
        (["a.fits", "--set", "species=CO"], "tries every species"),
        (["a.fits", "--set", "velocty=3"], "Did you mean"),
    ],
)
def test_bad_input_gets_a_clear_error(cli, arguments, message):
    written("a.fits", [CLOUD], C18O_BAND)
    written("blank.fits", [], C18O_BAND, extra=np.nan)
    fits.writeto("map.fits", np.ones((4, 4), "f4"), fits.Header({"BUNIT": "K km/s"}))
    np.savetxt("velocities.txt", np.column_stack([np.arange(50.0), np.sin(np.arange(50))]))
    outcome = cli("identify", *arguments)
    assert outcome.status == 2
    assert message in outcome.err

"""`coldens identify` with real line lists, and on real sources."""

import json
import shlex

import numpy as np
import pytest

from coldens.pipeline import get_species
from support.bands import Emitter, band, write_band
from support.data import real


def identified(cli, *arguments):
    outcome = cli("identify", *arguments, "--json")
    assert outcome.status == 0, outcome.err
    found = json.loads(outcome.out)
    return found, {row["name"]: row for row in found["species"] if row["detected"]}


@pytest.mark.slow
def test_planted_species_are_found_among_all_lists(cli):
    lists = real("catalogues")
    planted = {"CH3CN": 1e15, "CH313CN": 1e14, "HNCO": 3e15, "SO2": 2e16, "CH3OH": 5e16}
    random = np.random.default_rng(1)
    velocity = random.uniform(-60, 90)
    gases = [Emitter(get_species(name, catalogue=lists), ntot, 140.0, velocity, 1.5) for name, ntot in planted.items()]
    files = []
    for start in (219.9e9, 241.3e9):
        frequency = start + 0.5e6 * np.arange(1800)
        files.append(write_band(f"{start:.0f}.fits", band(gases, frequency), frequency, 0.1, random))

    found, detected = identified(cli, *files, "--catalogue", lists)
    assert set(detected) == set(planted)
    assert found["velocity"] == pytest.approx(velocity, abs=0.1)
    for name, ntot in planted.items():
        assert detected[name]["ntot"] == pytest.approx(ntot, abs=4 * detected[name]["ntot_error"])
    # The lists have CO, HCN and H2CO two or three times, under several names.
    names = [row["name"] for row in found["species"]] + found["without_lines"]
    assert [names.count(name) for name in ("CO", "HCN", "H2CO", "CCH")] == [1, 1, 1, 1]
    assert not {"co_no_frequencies", "p-H2CO", "ph2co-h2", "c2h_h2_e"} & set(names)
    assert cli(*shlex.split(found["command"])[1:], "--dry-run").status == 0


@pytest.mark.slow
def test_iras_16293_shows_the_species_of_the_literature(cli):
    units = ["--set", "spectral_unit=MHz", "--set", "unit=K"]
    found, detected = identified(cli, real("text/iras16293_band6.txt"), "--catalogue", real("catalogues"), *units)
    assert found["velocity"] == pytest.approx(-0.2, abs=0.2)
    assert {"CH3CHO", "SO2", "H2CS"} <= set(detected) <= {"CH3CHO", "SO2", "H2CS", "D2CO", "CH3OH", "HC3N", "CH3OCH3"}
    # A model of the source has 1.2e17 cm^-2 over half of the beam.
    assert 3e16 < detected["CH3CHO"]["ntot"] < 1.2e17


def test_afgl_2591_shows_its_five_known_species(cli):
    found, detected = identified(cli, real("cubes/afgl2591_218ghz.fits"))
    assert found["velocity"] == pytest.approx(-5.5, abs=0.6)
    assert set(detected) == {"H2CO", "HC3N", "CH3OH", "OCS", "HNCO"}


def test_the_isolated_hyperfine_group_that_a_header_names_gives_the_velocity(cli):
    found, detected = identified(cli, real("cubes/iras4c_n2hp_10_isolated.fits"))
    assert found["velocity"] == pytest.approx(7.8, abs=0.3)
    assert set(detected) == {"N2H+"}

"""Built-in species against CDMS, JPL and LAMDA, and the readers against the real files."""

import numpy as np
import pytest

from coldens.kernels.physics import column
from coldens.pipeline import InputError, get_species
from coldens.pipeline.species.selection import select_line
from support.data import real

TEMPERATURES = (5.0, 10.0, 20.0, 50.0, 100.0, 150.0)
# species, file, and where docs/species.md explains more than 0.05 km/s or 1%: those two limits.
PAIRS = [
    ("CO", "c028503.cat"),
    ("CO", "co.dat"),
    ("CO", "co_no_frequencies.dat", 2.1, 0.01),
    ("13CO", "c029501.cat"),
    ("13CO", "13co.dat"),
    ("C18O", "c030502.cat"),
    ("C18O", "c18o.dat"),
    ("C17O", "c029503.cat"),
    ("C17O", "c17o.dat"),
    ("HCO+", "c029507.cat"),
    ("HCO+", "hco+@xpol.dat", 0.06, 0.022),
    ("H13CO+", "c030504.cat"),
    ("H13CO+", "h13co+@xpol.dat"),
    ("DCO+", "c030510.cat"),
    ("HCN", "c027501.cat"),
    ("HCN", "hcn@hfs.dat", 2.0, 0.01),
    ("H13CN", "c028501.cat"),
    ("DCN", "c028509.cat"),
    ("HNC", "c027502.cat", 0.05, 0.024),
    ("N2H+", "c029005.cat", 0.17, 0.01),
    ("N2H+", "n2h+_hfs.dat", 0.05, 0.085),
    ("N2D+", "c030509.cat", 0.05, 0.4),
    ("CS", "cs@lique.dat"),
    ("SiO", "sio.dat", 0.65, 0.01),
    ("OCS", "c060503.cat"),
    ("HC3N", "c051501.cat", 0.15, 0.01),
    ("HC3N", "hc3n.dat", 0.44, 0.013),
    ("CH3CN", "c041001.cat", 0.05, 0.062),
    ("CH3CCH", "c040502.cat", 0.05, 0.09),
    ("NH2D", "c018501.cat", 0.08, 0.013),
    ("H2CO", "c030501.cat"),
    ("o-H2CO", "oh2co-h2.dat"),
    ("p-H2CO", "ph2co-h2.dat", 0.05, 0.023),
    ("o-NH3", "o-nh3.dat", 0.05, 0.04),
    ("p-NH3", "p-nh3.dat", 0.05, 0.19),
]


def path_of(name):
    return real(f"catalogues/{'spcat' if name.endswith('.cat') else 'lamda'}/{name}")


def centroid(line):
    return line.frequency * (1 - line.hyperfine.offsets @ line.hyperfine.strengths / 299792.458)


def thin(species, line):
    at = column.Conditions(0.0, 0.0, 0.0, np.nan, 2.7255, 0.0, 1.0, 0.0, 0.0, 0.0)
    return np.array([column.column_per_intensity(select_line(species, line).constants, at, t, 0) for t in TEMPERATURES])


def differences(name, file):
    """For the lines from 2 to 370 GHz below 100 K (210 K for NH3): km/s (line,), and the fraction of N (line, T)."""
    ours, theirs, rows = get_species(name), get_species(name, catalogue=path_of(file)), []
    for line in ours.transitions:
        if 2e9 < line.frequency < 370e9 and line.upper_energy < (210 if "NH3" in name else 100):
            by_energy = 0 if "-" in name else 1e5
            other = min(
                theirs.transitions,
                key=lambda o: abs(o.frequency - line.frequency) + by_energy * abs(o.upper_energy - line.upper_energy),
            )
            if abs(velocity := (centroid(other) / centroid(line) - 1) * 299792.458) < 20:
                rows.append([velocity, *(thin(ours, line) / thin(theirs, other) - 1)])
    return np.array(rows)[:, 0], np.array(rows)[:, 1:]


@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: pair[1])
def test_built_in_species_agree(pair):
    name, file, kms, fraction = (*pair, 0.05, 0.01)[:4]
    velocity, ratio = differences(name, file)
    assert np.abs(velocity).max() < kms
    assert np.abs(ratio).max() < fraction
    if name in ("HNC", "CH3CN", "CH3CCH"):
        # Only vibrational states set them apart.
        assert np.abs(ratio[:, :4]).max() < 0.01


def test_every_file_loads():
    files = [*real("catalogues/spcat").glob("c0*.cat"), *real("catalogues/lamda").glob("*.dat")]
    assert len(files) > 40
    for path in files:
        species = get_species("any", catalogue=path)
        assert np.all(np.diff(species.partition_function(np.geomspace(3, 2000, 30))) > 0), path
        assert all(line.einstein_a > 0 and line.upper_energy > 0 for line in species.transitions), path


def test_the_two_formats_agree_on_an_asymmetric_top():
    jpl, lamda = (get_species("SO2", catalogue=path_of(file)) for file in ("c064002.cat", "so2@lowT.dat"))
    first, second = (thin(species, species.transition("104.029 GHz"))[:3] for species in (jpl, lamda))
    np.testing.assert_allclose(first, second, rtol=0.03)


def test_a_list_whose_intensities_contradict_each_other_is_doubted():
    assert "not a sound list" in get_species("N2D+", catalogue=path_of("c030509.cat")).warning
    assert [
        path.name for path in real("catalogues/spcat").glob("c0*.cat") if get_species("x", catalogue=path).warning
    ] == ["c030509.cat"]


@pytest.mark.parametrize(("file", "line"), [("c028503.cat", 4), ("co.dat", 20), ("co.dat", 60)])
def test_damage_is_refused_with_its_line_number(file, line, tmp_path):
    lines = path_of(file).read_text().split("\n")
    lines[line - 1] = lines[line - 1][:12] + " x?"
    (tmp_path / file).write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"line {line}:"):
        get_species("CO", catalogue=tmp_path / file, partition=real("catalogues/spcat/cdms_partition_functions.txt"))

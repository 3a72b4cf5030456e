"""The species of large surveys against the lists, line by line and as far as each says that it is checked."""

import numpy as np
import pytest

from coldens.pipeline import get_species
from coldens.pipeline.species.library import built_in_names
from support.data import real
from support.skies import Gas, noisy
from support.sky import axis_of, mapped

TEMPERATURES = np.array([5.0, 9.375, 18.75, 37.5, 75.0, 150.0])
H_OVER_K, C = 4.799243073e-5, 299792.458
# The tag. Where docs/species.md explains an exception: its multiple of 0.1 km/s or the list's error, and of N.
LISTS = {
    "CN": (26504,),
    "CCH": (25501,),
    "SO": (48001,),
    "SO2": (64002,),
    "HNCO": (43002, 6.5, 0.04),
    "c-C3H2": (38508,),
    "H2CS": (46509,),
    "H2S": (34502,),
    "HDCO": (31501,),
    "H2CO": (30501,),
    "C34S": (46501,),
    "13CS": (45501,),
    "HN13C": (28515,),
    "DNC": (28508,),
    "HC15N": (28506,),
    "HC18O+": (31506,),
    "13C18O": (31502,),
    "HC5N": (75503, 1.3),
    "HC7N": (99501, 2.1),
    "H2D+": (4501,),
    "CH3OH": (32504,),
}


def listed(tag):
    """Read here, not by coldens. (row, 4): MHz, its error, log intensity at 300 K, and the lower energy in K."""
    (path,) = real("catalogues").glob(f"*spcat/c{tag:06d}.cat")
    rows = [row for row in path.read_text().splitlines() if len(row) > 55]
    return path, np.array([[row[:13], row[13:21], row[21:29], row[31:41]] for row in rows], float) * [1, 1, 1, 1.438777]


def area_per_column(species, line, kelvin):
    """The integral of tau over frequency for one molecule per cm^2, in the lists' nm^2 MHz."""
    x = H_OVER_K * line.frequency / 1e6 / kelvin
    upper = line.upper_weight * np.exp(-line.upper_energy / kelvin) / species.partition_function(kelvin)
    return (C * 1e12 / line.frequency) ** 2 / (8 * np.pi) * line.einstein_a * upper * np.expm1(x) / 1e6


def centroid(line):
    return line.frequency * (1 - line.hyperfine.offsets @ line.hyperfine.strengths / C)


def counterpart(line, theirs):
    near = [
        other
        for other in theirs
        if abs(other.frequency / line.frequency - 1) < 1e-3 and abs(other.upper_energy - line.upper_energy) < 0.3
    ]
    if len(line.upper_labels) == 3:
        near = [
            other
            for other in near
            if (other.upper_labels[:3], other.lower_labels[:3]) == (line.upper_labels, line.lower_labels)
        ]
    return min(near, key=lambda other: abs(centroid(other) - centroid(line)), default=None)


@pytest.mark.parametrize("name", LISTS)
def test_lines_agree_with_the_list(name):
    tag, times, share = (*LISTS[name], *(1.0, 0.02)[len(LISTS[name]) - 1 :])
    ours, (path, rows) = get_species(name), listed(tag)
    whole, (highest, hottest, warmest) = get_species(name, catalogue=path), ours.checked
    kelvin, compared = TEMPERATURES[warmest >= TEMPERATURES], 0
    theirs = [
        line for line in whole.transitions if line.frequency < 1.01e9 * highest and line.upper_energy < hottest + 1
    ]
    for line in ours.transitions:
        if line.frequency > highest * 1e9 or line.upper_energy > hottest or line.frequency < 1e9:
            continue
        if (other := counterpart(line, theirs)) is None:
            # The lists leave out their weakest lines, and those of HC5N and HC7N stop early.
            assert line.einstein_a < 5e-7 * (line.frequency / 1e11) ** 3 or name in ("HC5N", "HC7N"), line
            continue
        error = rows[np.abs(rows[:, 0] - other.frequency / 1e6).argmin(), 1] * 1e6
        assert abs(centroid(line) - centroid(other)) < times * max(error, 0.1 / C * line.frequency), line
        if line.frequency < 400e9 and line.upper_energy < 200 and line.frequency > 5e9:
            ratio = area_per_column(whole, other, kelvin) / area_per_column(ours, line, kelvin)
            assert np.abs(ratio - 1).max() < share, line
            compared += 1
    assert compared


@pytest.mark.parametrize("name", ["CN", "CCH", "SO", "SO2", "H2CS", "H2S", "HDCO", "H2CO", "c-C3H2", "HNCO"])
def test_each_strong_row_of_the_list_has_its_component(name):
    """With the intensity that the list gives it at 300 K, but for the ratio of the two Q."""
    ours, (_, rows) = get_species(name), listed(LISTS[name][0])
    rows = rows[(rows[:, 0] < 4e5) & (rows[:, 3] + H_OVER_K * rows[:, 0] < 199)]
    megahertz, areas = np.concatenate(
        [
            [line.frequency / 1e6 * (1 - parts.offsets / C), parts.strengths * area_per_column(ours, line, 300.0)]
            for line in ours.transitions
            for parts in [line.hyperfine]
        ],
        axis=1,
    )
    strong = rows[rows[:, 2] > rows[:, 2].max() - 2]
    ratios = [
        areas[np.abs(megahertz - at) < 1.5].sum() / (10 ** rows[np.abs(rows[:, 0] - at) < 1.5, 2]).sum()
        for at in strong[:, 0]
    ]
    assert len(ratios) > 3
    assert np.abs(np.array(ratios) / np.median(ratios) - 1).max() < 0.04


@pytest.mark.parametrize(("name", "file"), [("[CI]", "catom.dat"), ("[CII]", "c+.dat")])
def test_atoms_agree_with_lamda(name, file):
    ours, theirs = get_species(name), get_species(name, catalogue=real(f"catalogues/more_lamda/{file}"))
    for line in ours.transitions:
        other = theirs.transition(f"{line.frequency} Hz")
        assert abs(other.frequency / line.frequency - 1) * C < 0.1
        assert (other.einstein_a, other.upper_energy) == pytest.approx((line.einstein_a, line.upper_energy), rel=0.005)
    weights, energies = {"[CI]": ([1, 3, 5], [0, 23.62, 62.46]), "[CII]": ([2, 4], [0, 91.21])}[name]
    assert ours.partition_function(100) == pytest.approx(np.dot(weights, np.exp(-np.array(energies) / 100)), rel=1e-3)


def test_every_built_in_species_says_how_far_it_is_checked():
    assert all(get_species(name).checked for name in built_in_names())


def test_the_highest_ammonia_lines_agree_with_pyspeckit():
    from pyspeckit.spectrum.models.ammonia_constants import aval_dict, tau_wts_dict

    for name, key in (("(5,5)", "fivefive"), ("(6,6)", "sixsix")):
        line = get_species("NH3").transition(name)
        assert line.einstein_a == pytest.approx(aval_dict[key], rel=0.005)
        assert line.hyperfine.strengths[[0, -1]] == pytest.approx(tau_wts_dict[key][0], rel=0.01)


def test_the_real_cn_spectrum():
    maps = mapped(real("text/wb89_380_cn_10.txt"), species="CN", spectral_unit="MHz", unit="K")
    assert maps["ntot"].item() == pytest.approx(8.4e13, rel=0.1)
    assert not maps["flags"].item()


@pytest.mark.parametrize("band", [(-120, 1040), (-120, 60), (740, 1040), (820, 880)])
@pytest.mark.parametrize("tex", [None, 6.0])
def test_any_part_of_a_wide_pattern_gives_the_whole_column(band, tex):
    gas, axis = Gas("CN", "1-0", 6.0), axis_of(*band, 0.25)
    data = noisy(gas.spectra(axis, 8e13, 4.0, 0.6), 0.01, 3)
    if band == (820, 880):
        # One line, with its own rest frequency.
        own = gas.line.hyperfine.offsets[np.abs(gas.line.hyperfine.offsets - 846).argmin()]
        axis, gas.frequency, tex = (axis - own) / (1 - own / C), gas.frequency * (1 - own / C), 6.0
    maps = gas.map(data, axis, tex=tex, method="thick" if tex else "auto")
    assert np.median(maps["ntot"]) == pytest.approx(8e13, rel=0.04)
    assert not (maps["flags"] & ~4096).any()


def test_a_catalogue_gives_cn_as_one_transition():
    for file in ("more_spcat/c026504.cat", "more_lamda/cn.dat"):
        lines = get_species("CN", catalogue=real(f"catalogues/{file}")).transitions
        assert len([line for line in lines if 113e9 < line.frequency < 114e9 and line.upper_energy < 100]) == 1

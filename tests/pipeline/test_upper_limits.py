"""An upper limit is never below the column that the spectrum plainly shows, in any method."""

import numpy as np
import pytest

from coldens.pipeline import open_cube
from support.bands import C, Emitter, band, write_band
from support.data import real
from support.skies import Gas, bump, noisy
from support.sky import as_array, axis_of, mapped

AXIS = axis_of(-40, 40, 0.2)
WINDOW = (-20, 20)
SHAPE = (12, 12)
TEX = 10.0
CONTINUUM = 20.0
# For each method, its lines and its settings.
METHODS = {
    "thin": ([("C18O", "1-0")], {}),
    "thick": ([("C18O", "1-0")], {}),
    "absorption": ([("C18O", "1-0")], {"continuum": CONTINUUM}),
    "hyperfine-fit": ([("N2H+", "1-0")], {}),
    "hyperfine-ratio": ([("N2H+", "1-0")], {}),
    "isotopologue": ([("C18O", "1-0"), ("13CO", "1-0")], {}),
    "rotation-diagram": ([("C18O", "1-0"), ("C18O", "2-1")], {}),
    "non-lte": ([("CO", "1-0"), ("CO", "2-1")], {"non_lte": {"tkin": TEX, "density": 1e6}}),
}


def random_sky(method, rms, seed):
    """Return the maps of lines of random depth and width in random bowls, their columns, and their significance."""
    random = np.random.default_rng(seed)
    names, settings = METHODS[method]
    lines = [Gas(*name, tex=TEX) for name in names]
    for gas in lines:
        gas.contrast -= settings.get("continuum", 0.0)
    sigma = random.uniform(0.25, 0.8, SHAPE)
    column = 10 ** random.uniform(-1.5, 0.7, SHAPE) * lines[0].per_opacity * np.sqrt(2 * np.pi) * sigma
    spectra = [gas.spectra(AXIS, column * (8 if gas.species == "13CO" else 1), 0, sigma) for gas in lines]
    # The area of a bowl is up to twice that of its line.
    bowl = random.uniform(0, 2, SHAPE) * bump(AXIS, 0, 8) / bump(AXIS, 0, 8).sum()
    bowls = [bowl * signal.sum(axis=0) for signal in spectra]
    cubes = [
        as_array(noisy(signal - bowl, rms, seed=seed + index), AXIS, gas.frequency)
        for index, (signal, bowl, gas) in enumerate(zip(spectra, bowls, lines, strict=True))
    ]
    if method == "non-lte":
        settings = settings | {"catalogue": real("catalogues/lamda") / "co.dat"}
    maps = mapped(*cubes, species=names[0][0], method=method, tex=TEX, window=WINDOW, **settings)
    return maps, column, np.linalg.norm(spectra[0], axis=0) / rms


@pytest.mark.parametrize("rms", [0.1, 0.6])
@pytest.mark.parametrize("method", [*list(METHODS)[:-1], pytest.param("non-lte", marks=pytest.mark.slow)])
def test_no_limit_is_below_a_plain_line(method, rms):
    maps, column, significance = random_sky(method, rms, seed=3)
    is_plain = significance > 12
    assert is_plain.sum() > 10
    # What a bowl takes from under the line cannot be seen.
    assert not np.any(is_plain & (maps["ntot_limit"] < 0.7 * column))
    has_no_number = np.isnan(maps["ntot"]) & np.isnan(maps["ntot_limit"])
    assert np.all(maps["flags"][has_no_number] & ~(2 | 256))


@pytest.mark.parametrize("method", ["thin", "thick"])
def test_a_bowl_without_a_line_keeps_its_limit(method):
    maps = Gas(tex=TEX).map(noisy(-0.3 * bump(AXIS, 0, 8), 0.1, 12), AXIS, method=method, window=WINDOW)
    assert np.mean(np.isfinite(maps["ntot_limit"])) > 0.98


@pytest.mark.parametrize("method", ["thin", "thick"])
def test_a_thick_line_under_a_strict_threshold_is_within_its_limit(method):
    gas = Gas(tex=TEX)
    column = 2.5 * gas.per_opacity * np.sqrt(2 * np.pi) * 0.5
    data = noisy(gas.spectra(AXIS, column, 0, 0.5), 0.12, 4)
    maps = gas.map(data, AXIS, method=method, window=(-30, 30), detection=30)
    assert np.all(maps["flags"] == 2)
    assert np.all((maps["ntot_limit"] > column) & (maps["ntot_limit"] < 2 * column))


def test_noise_that_could_hide_an_opaque_line_gives_no_limit():
    # The continuum is so weak that the line could be no deeper than 1 K.
    continuum = Gas(tex=TEX).contrast + 1
    settings = {"method": "absorption", "continuum": continuum, "window": (-2, 2)}
    silence = np.zeros((AXIS.size, 1, 1))
    deep, shallow = (Gas(tex=TEX).map(noisy(silence, rms, 6), AXIS, **settings) for rms in (0.05, 1.0))
    assert np.mean(np.isfinite(deep["ntot_limit"])) > 0.9
    assert np.isnan(shallow["ntot_limit"]).all()
    assert np.mean(shallow["flags"] == 2 + 4) > 0.9


def test_emission_where_absorption_is_sought_gives_no_limit():
    data = noisy(-3 * bump(AXIS, 0, 0.5), 0.1, 6)
    data[:, 2, 2] *= -1
    maps = Gas(tex=TEX).map(data, AXIS, method="absorption", continuum=CONTINUUM, window=(-2, 2))
    assert np.isnan(maps["ntot_limit"][2, 2])
    assert maps["flags"][2, 2] == 2 + 8192


FREQUENCY = np.arange(218.2e9, 219.0e9, 1e6)


@pytest.mark.parametrize("species", [["OCS"], ["HC3N", "OCS"]])
def test_lte_calls_no_bright_line_of_an_odd_shape_absent(species, tmp_path):
    random = np.random.default_rng(0)
    # The one line of OCS has several narrow horns, which no Gaussian fits.
    horns = [Emitter("OCS", random.uniform(0.2, 1, SHAPE) * 1e16, 150.0, at, 1.0) for at in (-3.5, 0.0, 3.5)]
    signal = band([Emitter("HC3N", 1e15, 150.0, 0.0, 3.0), *horns], FREQUENCY, SHAPE)
    path = write_band(tmp_path / "a.fits", signal, FREQUENCY, 0.1, random)
    maps = mapped(path, species=species, method="lte", tex=150, fit={"components": 1}, window=(-15, 15))
    prefix = "OCS/" if len(species) > 1 else ""
    assert np.isnan(maps[f"{prefix}ntot_limit"]).all()
    assert np.all(maps[f"{prefix}flags"][np.isnan(maps[f"{prefix}ntot"])] == 2 + 8192)


def test_lte_keeps_its_limit_where_an_unknown_line_lies_on_one_line_of_many(tmp_path):
    frequency = np.arange(220.35e9, 220.8e9, 0.49e6)
    core = Emitter("HNCO", 3e15, 150.0, 4.0, 2.0)
    ladder = band([core._replace(species="CH3CN", ntot=1e15)], frequency)
    # K = 3 is the strongest line of the ladder that blends with no other.
    intruder = ladder * (np.abs(frequency - 220.706e9) < 8e6)[:, None, None]
    signal = band([core], frequency, (4, 4)) + intruder
    path = write_band(tmp_path / "a.fits", signal, frequency, 0.1, np.random.default_rng(0))
    maps = mapped(path, species=["HNCO", "CH3CN"], tex=150, **{"source.velocity": 4})
    assert np.all(maps["CH3CN/flags"] == 2)
    assert np.all(maps["CH3CN/ntot_limit"] < 3e14)


@pytest.mark.slow
def test_lte_measures_every_bright_pixel_of_a_real_hot_core():
    path = real("cubes/afgl2591_218ghz.fits")
    settings = {"species": ["HC3N", "OCS", "CH3OH"], "tex": 150, "source.velocity": -5.5}
    maps = mapped(path, **settings)
    cube = open_cube(path)
    frequency = cube.attrs["rest_frequency"] * (1 - cube["velocity"].values / C)
    for prefix, rest_frequency in (("", 218324.72e6), ("OCS/", 218903.356e6), ("CH3OH/", 218440.063e6)):
        at_source = np.abs(C * (1 - frequency / rest_frequency) + 5.5) < 3
        is_bright = cube.values[at_source].max(axis=0) > 10 * maps["noise"]
        assert is_bright.sum() > 400
        assert np.isfinite(maps[f"{prefix}ntot"][is_bright]).all()

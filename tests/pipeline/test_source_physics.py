"""Thick lines at a given T_ex, T_ex from another line, redshift, and a source's totals."""

import json

import numpy as np
import pytest
from astropy.cosmology import Planck18
from astropy.io import fits

from coldens.kernels import gaussian_opacity_correction
from coldens.kernels.integrals.opacity import THICK_TAU
from coldens.pipeline import InputError, map_cubes, run
from support.skies import C, Gas, assert_measured, bump, noisy
from support.sky import as_array, assert_same_files, axis_of, mapped, write

AXIS, RARE = axis_of(-15, 25, 0.1), Gas("13CO", tex=14.0)


def ramp(gas, deepest, sigma=0.5):
    """Columns up to this peak optical depth."""
    return np.geomspace(0.03, 1, 400).reshape(20, 20) * deepest / gas.tau(AXIS, 1.0, 5, sigma).max()


@pytest.mark.parametrize("gas", [RARE, Gas("N2H+", tex=8.0)])
def test_thin_flags_the_pixels_that_are_over_a_tenth_low(gas):
    column = ramp(gas, 2.0)
    signal = gas.spectra(AXIS, column, 5, 0.5)
    # The flag of N2H+ begins at 11.05%, so the noise must not move a pixel by even one step of the ramp.
    maps = gas.map(noisy(signal, 0.001), AXIS, method="thin")
    low = 1 - signal.sum(axis=0) * 0.1 / gas.contrast * gas.per_opacity / column
    assert np.all(maps["flags"][low > 0.11] == 8)
    assert np.all(maps["flags"][low < 0.09] == 0)
    assert gaussian_opacity_correction(THICK_TAU) == pytest.approx(1 / 0.9, abs=5e-4)


@pytest.mark.parametrize("given", [{}, {"window": (2, 8)}, {"baseline": 0}])
def test_auto_picks_thick_only_where_the_line_is(given):
    def method(deepest, **settings):
        cube = as_array(noisy(RARE.spectra(AXIS, ramp(RARE, deepest), 5, 0.5), 0.1), AXIS, RARE.frequency)
        return map_cubes(cube, species="13CO", tex=14, **given, **settings).attrs["method"]

    assert [method(0.27), method(0.45), method(3, version=1)] == ["thin", "thick", "thin"]
    assert method(3, approximation="rayleigh-jeans") == "thin"
    column = ramp(RARE, 2.5)
    assert_measured(RARE.map(noisy(RARE.spectra(AXIS, column, 5, 0.5), 0.05), AXIS, **given), column)


@pytest.mark.parametrize("given", [{}, {"window": (0, 20)}, {"method": "thick", "tex": "peak"}])
def test_tex_is_read_at_the_rare_lines_velocity(given):
    common, velocity = Gas("CO", tex=14.0), 4 + np.indices((20, 20))[1] / 5
    warm = 25 * bump(AXIS, velocity + 5, 0.6)
    cubes = [
        as_array(noisy(RARE.spectra(AXIS, 5e15, velocity, 0.4), 0.05), AXIS, RARE.frequency),
        as_array(noisy(common.spectra(AXIS, 5e17, velocity, 0.4) + warm, 0.1, seed=1), AXIS, common.frequency),
    ]
    maps = mapped(*cubes, species="13CO", **given)
    assert_measured(maps, 5e15)
    assert np.median(maps["tex"]) == pytest.approx(14, abs=0.05)


def distant(path, z, rest, unit="K", column=3e18, cosmological=True):
    """CO 3-2 at tau near 1, with I/nu^3 conserved."""
    gas, axis = Gas("CO", "3-2", 30.0, 2.7255 * (1 + z * cosmological)), axis_of(-500, 500, 10.0)
    observed = gas.frequency * (1 - axis / C) / (1 + z)
    data = gas.spectra(axis, np.full((3, 3), column), 0, 60) / (1 + z)
    if unit == "Jy/beam":
        data = data * (observed[:, None, None] / 1e9) ** 2 * 30**2 / 1.2221e6
    cards = {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": observed[0], "CDELT3": observed[1] - observed[0]}
    return write(path, data, axis, rest and gas.frequency / rest, BUNIT=unit, **cards)


@pytest.mark.parametrize("z", [0.01, 0.2])
def test_a_lines_own_velocity_always_counts(z, tmp_path):
    path = distant(tmp_path / "a.fits", z, 1, cosmological=False)
    for settings in ({"method": "thick", "tex": 30, "version": 1}, {"tex": 30}, {"method": "hyperfine-fit"}):
        maps = mapped(path, species="CO", **settings)
        np.testing.assert_allclose(maps["ntot"], 3e18, rtol=0.003)
    np.testing.assert_allclose([maps["tex"] / 30, maps["sigma"] / 60], 1, rtol=0.003)


@pytest.mark.parametrize(("rest", "unit"), [(1, "K"), (3.5, "Jy/beam"), (1, "Jy/beam"), (None, "K")])
def test_a_redshift_sets_velocities_background_and_distance(rest, unit, tmp_path):
    config = {"species": "CO", "lines": [{"file": distant(tmp_path / "a.fits", 2.5, rest, unit)}]}
    settings = {"tex": 30, "redshift": 2.5, "report": False, "output.mask": True}
    result = run(config, settings=settings, output=tmp_path / "out")
    column, header = fits.getdata(result.directory / "ntot.fits", header=True)
    np.testing.assert_allclose(column, 3e18, rtol=0.002)
    np.testing.assert_allclose(fits.getdata(result.directory / "moment1.fits"), 0, atol=0.1)
    assert (header["TBG"], header["RESTFRQ"]) == pytest.approx((2.7255 * 3.5, 345795.99e6 / 3.5))
    side = Planck18.angular_diameter_distance(2.5).to_value("cm") * np.radians(30 / 3600)
    assert result.summary["totals"]["molecules"] == pytest.approx(3e18 * side**2, rel=0.003)
    assert_same_files(result.directory, run(result.directory / "run.toml", output=tmp_path / "again").directory)
    masked = mapped(
        tmp_path / "a.fits", species="CO", tex=30, redshift=2.5, lines=[{"mask": result.directory / "mask.fits"}]
    )
    np.testing.assert_allclose(masked["ntot"], 3e18, rtol=0.002)


def test_a_given_background_stays_and_a_wrong_redshift_is_refused(tmp_path):
    path = distant(tmp_path / "a.fits", 2.5, 1)
    record = json.loads(map_cubes(path, species="CO", tex=30, redshift=2.5, background=2.7255).attrs["provenance"])
    assert record["config"]["physics"]["background"] == 2.7255
    with pytest.raises(InputError, match=r"source\.redshift.*from the band"):
        map_cubes(path, species="CO", tex=30, redshift=2.2)


@pytest.mark.parametrize("beam", [0, 3])
def test_totals_count_the_undetected_pixels(beam, tmp_path):
    gas, axis, (y, x) = Gas("CO", tex=25.0), axis_of(-400, 400, 6.0), np.indices((60, 60)) - 29.5
    radius = np.hypot(x, 1.5 * y)
    column = 2e16 * np.exp(-radius / 9)
    signal = gas.spectra(axis, column, 160 * np.tanh(radius / 5) * x / radius, 12)
    settings = {"tex": 25, "distance": "5 Mpc", "source.abundance": 1e-4, "report": False}
    molecules = column.sum() * (10 * 5e6 * 1.495979e13) ** 2
    misses = []
    for seed in range(4):
        data = noisy(signal, signal.max() / 15, seed=seed, beam=beam)
        config = {"species": "CO", "lines": [{"file": write(tmp_path / f"{seed}.fits", data, axis, gas.frequency)}]}
        result = run(config, settings=settings, output=tmp_path / f"out{seed}")
        totals = result.summary["totals"]
        assert totals["molecules_error"] < 0.1 * molecules
        assert totals["detected_mass_solar"] < 0.8 * totals["mass_solar"]
        detected_mean = np.nanmean(fits.getdata(result.directory / "ntot.fits"), dtype=float)
        assert totals["mean_ntot"] == pytest.approx(detected_mean)
        molecules_miss = (totals["molecules"] - molecules) / totals["molecules_error"]
        mean_miss = (totals["field_mean_ntot"] - column.mean()) / totals["field_mean_ntot_error"]
        misses.append((molecules_miss, mean_miss))
    # One run in twenty misses by two errors. For the mean of four runs, that is four standard errors.
    assert np.abs(np.mean(misses, axis=0)).max() < 2, misses


def test_medians_name_their_pixels_and_keep_assumed_temperatures_apart(cli, tmp_path):
    gas = Gas("N2H+", tex=6.0)
    column = np.where(np.arange(100).reshape(10, 10) < 30, 2e13, 4e11)
    write(tmp_path / "a.fits", noisy(gas.spectra(AXIS, column, 5, 0.25), 0.015), AXIS, gas.frequency)
    options = "map", "a.fits", "--species", "N2H+", "--tex", 20, "--set", "report=false", "--overwrite"
    fitted = cli(*options, "--method", "hyperfine-fit").out
    (tex,) = (row for row in fitted.splitlines() if row.startswith("median T_ex"))
    assert float(tex.split()[2]) == pytest.approx(6, abs=0.1)
    assert "where it is measured" in tex
    assert "over 100 pixels with N" in fitted
    assert "20 K, over 100 pixels where it is assumed" in cli(*options).out

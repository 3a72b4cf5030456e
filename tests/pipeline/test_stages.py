"""The public stages, chained, give the maps of `map_cubes` in every pixel, and respect a user's edits between them."""

import astropy.units as u
import numpy as np
import pytest
import xarray as xr

from coldens import (
    InputError,
    column_density,
    find_windows,
    fit_spectra,
    get_species,
    hyperfine_optical_depth,
    map_cubes,
    measure_moments,
    measure_noise,
    open_cube,
)
from support.data import real
from support.runs import c18o_cube, n2hp_cube
from support.skies import C, Gas, blob, noisy
from support.sky import as_array

AXIS = np.arange(-30, 30, 0.2)
GAS = Gas(tex=15)


def untidy_cube(seed=0):
    """A cloud with a velocity gradient and empty edges, with a continuum source, correlated noise and blanks."""
    velocity = np.linspace(-4, 4, 24)
    data = GAS.spectra(AXIS, 3e15 * blob(24, 5), velocity, 0.5) + 1.5 * blob(24, 2, 6, 16)
    data = noisy(data, 0.08, seed=seed, beam=2.5, hanning=True)
    data[:, :2, :3] = np.nan
    data[150, 12, 12] = np.nan
    return as_array(data.astype("f4"), AXIS, GAS.frequency)


def assert_all_maps_equal(expected, *stages):
    """Each map of `expected` comes from the last stage that has it."""
    chained = {name: values for stage in stages for name, values in stage.compute().items()}
    for name, values in expected.compute().items():
        np.testing.assert_array_equal(chained[name], values, err_msg=name)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"baseline": 1},
        {"window": (-6, 6), "detection": 4},
        {"lines.mask": "signal"},
        {"noise": 0.08, "calibration_error": 0.1, "tex_error": 2, "h2_column": 1e22},
        {"peak": "fitted"},
        {"bin": 2, "redshift": 0.0001, "filling_factor": 0.7},
    ],
    ids=str,
)
def test_found_windows_continuum_moments_and_columns_are_those_of_a_run(settings):
    cube = untidy_cube().chunk(y=7)
    noise = find_windows(cube, species="C18O", **settings)
    moments = measure_moments(cube, noise)
    column = column_density(moments, species="C18O", tex=15)
    expected = map_cubes(cube, species="C18O", tex=15, method="thin", **settings)
    assert "continuum" in expected or "baseline" in settings
    assert np.isfinite(expected["ntot"]).sum() > 100
    assert np.isfinite(expected["ntot_limit"]).sum() > 20
    assert_all_maps_equal(expected, moments, column)


@pytest.mark.parametrize(
    ("files", "settings"),
    [
        (["ngc2071_c18o_10.fits"], {"species": "C18O", "tex": 20}),
        (["b5_c18o_21_blue_wing.fits"], {"species": "C18O", "tex": 30}),
        (["ngc3256_co_10.fits"], {"species": "CO", "tex": 30}),
        (["oph_n2hp_10.fits"], {"species": "N2H+"}),
        pytest.param(["iras4c_n2hp_10_isolated.fits"], {"species": "N2H+"}, marks=pytest.mark.slow),
        pytest.param(["evla_nh3_22.fits", "evla_nh3_11.fits"], {"species": "NH3"}, marks=pytest.mark.slow),
        pytest.param(["afgl2591_218ghz.fits"], {"species": ["HC3N", "OCS"], "tex": 150}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_default_path_on_real_cubes(files, settings):
    cubes = [open_cube(real(f"cubes/{name}")) for name in files]
    noise = find_windows(*cubes, **settings)
    xr.testing.assert_equal(fit_spectra(*cubes, noise=noise).compute(), map_cubes(*cubes, **settings).compute())


@pytest.mark.parametrize("name", ["ngc2071_c18o_10.fits", "b5_c18o_21_blue_wing.fits"])
def test_thin_columns_of_real_cubes(name):
    cube = open_cube(real(f"cubes/{name}"))
    moments = measure_moments(cube, find_windows(cube, species="C18O"))
    column = column_density(moments, species="C18O", tex=20)
    assert_all_maps_equal(map_cubes(cube, species="C18O", tex=20, method="thin"), moments, column)


@pytest.mark.parametrize("beam", [{"sky.beam": 60}, {"beam": 60}], ids=str)
def test_the_filling_factor_is_that_of_the_maps_beam(beam, tmp_path):
    cube = open_cube(c18o_cube(tmp_path / "cube.fits"))
    settings = {"species": "C18O", "source_size": 30} | beam
    moments = measure_moments(cube, find_windows(cube, **settings))
    column = column_density(moments, species="C18O", tex=30)
    np.testing.assert_allclose(column["filling_factor"], 30**2 / (30**2 + 60**2), rtol=1e-6)
    assert_all_maps_equal(map_cubes(cube, tex=30, method="thin", **settings), moments, column)


def test_a_found_hyperfine_group_reaches_the_column():
    cube = open_cube(real("cubes/iras4c_n2hp_10_isolated.fits"))
    settings = {"species": "N2H+", "tex": 7, "method": "thin"}
    moments = measure_moments(cube, find_windows(cube, **settings))
    assert_all_maps_equal(map_cubes(cube, **settings), moments, column_density(moments, species="N2H+"))


def test_stages_without_a_species_give_the_run_with_that_window():
    cube = untidy_cube()
    moments = measure_moments(cube, measure_noise(cube, window=(-6, 6)), window=(-6, 6))
    tex = np.linspace(10, 20, 24 * 24).reshape(24, 24)
    column = column_density(moments, species=get_species("C18O"), tex=tex, tex_error=3 * u.K)
    expected = map_cubes(cube, species="C18O", tex=tex, tex_error=3, method="thin", window=(-6, 6))
    assert_all_maps_equal(expected, moments, column)
    assert (column["ntot_error_stat"] < column["ntot_error"]).sum() == column["ntot"].count()


def test_errors_of_a_mosaic_with_a_blank_middle_match_the_scatter():
    data = noisy(np.zeros((AXIS.size, 20, 400)), 0.1, hanning=True)
    data[:, :, 130:270] = np.nan
    cube = as_array(data.astype("f4"), AXIS, GAS.frequency)
    moments = measure_moments(cube, measure_noise(cube, window=(-2, 2)), window=(-2, 2)).compute()
    assert moments["moment0_error"].median().item() == pytest.approx(moments["moment0"].std().item(), rel=0.04)
    assert moments["moment1"].count() < 0.01 * moments["moment0"].count()


def test_without_a_window_the_moments_are_sums_over_all_channels(tmp_path):
    cube = open_cube(c18o_cube(tmp_path / "cube.fits"))
    for noise in (measure_noise(cube), measure_noise(cube, window=(-2, 2)), 0.1, 100 * u.mK, np.full((12, 10), 0.1), 0):
        moments = measure_moments(cube, noise)
        np.testing.assert_allclose(moments["moment0"], 0.1 * cube.sum("velocity"), atol=1e-5)
    noise = measure_noise(cube)
    np.testing.assert_allclose(measure_moments(cube, noise.assign(noise=0.2))["noise"], 0.2, rtol=1e-6)
    white = measure_moments(cube, 100 * u.mK)["moment0_error"]
    np.testing.assert_allclose(white, 0.1 * 0.1 * np.sqrt(cube.sizes["velocity"]), rtol=1e-5)


@pytest.mark.parametrize("given", [{}, {"noise": 0.08}], ids=["measured", "given"])
def test_edits_of_the_noise_reach_the_later_stages(given):
    cube = untidy_cube()
    noise = find_windows(cube, species="C18O", tex=15, method="thin", **given)
    before = measure_moments(cube, noise).compute()
    doubled = noise.assign(noise=2 * noise["noise"])
    for maps in (measure_moments(cube, doubled), fit_spectra(cube, noise=doubled)):
        np.testing.assert_allclose(maps["moment0_error"], 2 * before["moment0_error"], rtol=1e-6)
    with_continuum = measure_moments(cube, noise.drop_vars("baseline"), window=(10, 20))
    assert with_continuum["moment0"].values[6, 16] == pytest.approx(1.5 * 10, rel=0.05)


def test_stages_keep_the_coordinates_of_a_cut_cube_and_take_a_cut_noise():
    cube = untidy_cube()
    noise = find_windows(cube, species="C18O")
    cut = {"x": slice(4, 20), "y": slice(1, None, 2)}
    whole = column_density(measure_moments(cube, noise), species="C18O", tex=15)
    part = column_density(measure_moments(cube.isel(cut), noise.isel(cut)), species="C18O", tex=15)
    xr.testing.assert_equal(part, whole.isel(cut))


def test_masked_and_picked_pixels_of_the_moments(tmp_path):
    cube = open_cube(c18o_cube(tmp_path / "cube.fits"))
    moments = measure_moments(cube, measure_noise(cube, window=(-2, 2)), window=(-2, 2))
    whole = column_density(moments, species="C18O", tex=15).compute()
    is_bright = (moments["peak"] > 1).compute()
    masked = column_density(moments.where(is_bright), species="C18O", tex=15).compute()
    xr.testing.assert_equal(masked["ntot"], whole["ntot"].where(is_bright))
    assert (masked["flags"].values[~is_bright] == 1).all()
    xr.testing.assert_equal(column_density(moments.isel(x=[0, 1, 5]), species="C18O", tex=15), whole.isel(x=[0, 1, 5]))


@pytest.mark.parametrize("first_stage", ["find_windows", "measure_noise"])
def test_hyperfine_stages_give_every_pixel_of_a_run(first_stage, tmp_path):
    cube = open_cube(n2hp_cube(tmp_path / "cube.fits"))
    settings = {"species": "N2H+", "method": "hyperfine-ratio", "estimate": "best-fit"}
    if first_stage == "find_windows":
        depth = hyperfine_optical_depth(cube, find_windows(cube, **settings), species="N2H+")
    else:
        settings["window"] = window = (-10, 9)
        depth = hyperfine_optical_depth(cube, measure_noise(cube, window=window), species="N2H+", window=window)
    column = column_density(depth, species="N2H+")
    expected = map_cubes(cube, **settings).compute()
    assert (expected["ntot"].notnull() & expected["tau_total"].isnull()).sum() > 10
    assert_all_maps_equal(expected[[name for name in expected if name in depth or name in column]], depth, column)


def test_an_edited_optical_depth_gives_its_own_column(tmp_path):
    cube = open_cube(n2hp_cube(tmp_path / "cube.fits"))
    depth = hyperfine_optical_depth(cube, 0.05, species=get_species("N2H+"), window=(-10, 9)).compute()
    fitted = column_density(depth, species="N2H+")["ntot"].where(depth["tau_total"].notnull())
    edited = column_density(depth.assign(sigma=2 * depth["sigma"]), species="N2H+")["ntot"]
    assert fitted.count() > 200
    np.testing.assert_allclose(edited, 2 * fitted, rtol=1e-4)


def test_an_edited_uncertainty_gives_its_own_error(tmp_path):
    cube = open_cube(n2hp_cube(tmp_path / "cube.fits", (6, 5)))
    depth = hyperfine_optical_depth(cube, 0.05, species="N2H+", window=(-10, 9)).compute()
    fitted = column_density(depth, species="N2H+")
    edited = column_density(depth.assign(column_uncertainty=3 * depth["column_uncertainty"]), species="N2H+")
    np.testing.assert_array_equal(edited["ntot"], fitted["ntot"])
    np.testing.assert_allclose(edited["ntot_error"], 3 * fitted["ntot_error"], rtol=1e-5)


def test_an_argument_overrides_an_inherited_setting_even_with_its_default_value():
    cube = untidy_cube()
    moments = measure_moments(cube, find_windows(cube, species="C18O", filling_factor=0.5))
    inherited = column_density(moments, species="C18O", tex=15)
    overridden = column_density(moments, species="C18O", tex=15, filling_factor=1.0)
    np.testing.assert_allclose(inherited["ntot"], 2 * overridden["ntot"], rtol=1e-5)


def test_a_continuum_that_the_user_has_subtracted_is_not_subtracted_again():
    cube = untidy_cube()
    noise = measure_noise(cube, window=(-6, 6))
    subtracted = cube.copy(data=(cube.values - 1.5 * blob(24, 2, 6, 16)).astype("f4"))
    line = 0.2 * GAS.spectra(AXIS, 3e15 * blob(24, 5), np.linspace(-4, 4, 24), 0.5).sum(axis=0)
    for each in (cube, subtracted):
        moments = measure_moments(each, noise, window=(-6, 6))
        assert abs(moments["moment0"].values[6, 16] - line[6, 16]) < 4 * moments["moment0_error"].values[6, 16]


@pytest.mark.parametrize(
    "settings",
    [{"baseline": 2}, {"efficiency": 0.5}, {"sky.beam": 60}, {"lines": [{"noise": 0.5}]}, {"method": "lte"}],
    ids=str,
)
def test_a_later_stage_refuses_to_change_what_the_noise_depends_on(settings):
    cube = untidy_cube()
    with pytest.raises(InputError, match="Give it to `find_windows`"):
        fit_spectra(cube, noise=find_windows(cube, species="C18O"), tex=15, **settings)


def test_both_stages_may_be_given_the_same_settings():
    cube = untidy_cube()
    settings = {"species": "C18O", "transition": "J=1-0", "tex": 15, "window": (-6, 6), "pixel_windows": True, "bin": 2}
    chained = fit_spectra(cube, noise=find_windows(cube, **settings), **settings)
    xr.testing.assert_equal(chained.compute(), map_cubes(cube, **settings).compute())


@pytest.mark.parametrize("order", [("velocity", "y", "x"), ("x", "y", "velocity")])
def test_a_costly_cube_is_computed_once_for_all_stages(order):
    sizes = []
    cube = untidy_cube().transpose(*order).chunk(y=7)
    cube = cube.copy(data=cube.data.map_blocks(lambda block: sizes.append(block.size) or block, meta=cube.data._meta))
    noise = find_windows(cube, species="C18O")
    column_density(measure_moments(cube, noise), species="C18O", tex=15).compute()
    fit_spectra(cube, noise=noise, tex=15).compute()
    assert sum(sizes) == cube.size


def test_what_does_not_fit_together_is_refused():
    cube = untidy_cube()
    noise = find_windows(cube, species="C18O")
    moments = measure_moments(cube, noise)
    refusals = {
        "measured on a cube of shape": lambda: measure_moments(cube.isel(x=slice(5)), noise),
        "lacks profile": lambda: measure_moments(cube, noise.drop_vars("profile")),
        "lacks correlation_2": lambda: fit_spectra(cube, cube, noise=noise, tex=15),
        "takes what `find_windows`": lambda: fit_spectra(cube, noise=measure_noise(cube), species="C18O", tex=15),
        "lacks peak": lambda: column_density(moments.drop_vars("peak"), species="C18O", tex=15),
        "needs an excitation temperature": lambda: column_density(moments, species="C18O"),
        "takes a DataArray": lambda: measure_noise(cube.values),
        "keeps its cube's pixels": lambda: find_windows(cube, species="C18O", region=[0, 5, 0, 5]),
        "no separate hyperfine": lambda: hyperfine_optical_depth(cube, 0.1, species="C18O"),
        "holds no channel": lambda: measure_noise(cube, window=(100, 110)),
    }
    for message, call in refusals.items():
        with pytest.raises(InputError, match=message):
            call()


def test_a_rounded_rest_frequency_gives_the_channels_and_velocities_of_a_run():
    cube = untidy_cube().assign_attrs(rest_frequency=109782.17e6)
    moments = measure_moments(cube, measure_noise(cube, window=(-6, 6)), window=(-6, 6))
    column = column_density(moments, species="C18O", tex=15)
    assert_all_maps_equal(map_cubes(cube, species="C18O", tex=15, method="thin", window=(-6, 6)), moments, column)


def test_a_rest_frequency_on_one_hyperfine_group_loses_no_channel(tmp_path):
    cube = open_cube(n2hp_cube(tmp_path / "cube.fits", (6, 5)))
    isolated = cube.rest_frequency * (1 + 8.0064 / C)
    velocity = C * (1 - cube.rest_frequency * (1 - cube["velocity"].values / C) / isolated)
    moved = cube.assign_coords(velocity=("velocity", velocity, {"units": "km/s"})).assign_attrs(rest_frequency=isolated)
    first, second = (hyperfine_optical_depth(each, measure_noise(each), species="N2H+") for each in (cube, moved))
    assert first["tau_total"].count() > 0
    for name in ("tau_total", "tau_total_error", "tex", "velocity"):
        np.testing.assert_allclose(first[name], second[name], rtol=1e-3, atol=1e-5)

"""The signed parts of N's error, against runs in which a gain or a temperature is really changed."""

import functools
import math
from typing import NamedTuple

import numpy as np
import pytest

from coldens.pipeline import get_species, map_cubes, write_maps
from support import bands, radex
from support.data import real
from support.sky import Cloud, as_array, axis_of, cloud_with_tau, line_of, mapped, observe

# Errors are small, so that the first order holds, and yet far above the tolerances of the fits.
GAIN_ERROR = 0.02
TEMPERATURE_ERROR = 0.25  # K
AXIS = axis_of(-12, 12, 0.1)
WIDE_AXIS = axis_of(-30, 30, 0.1)


class Run(NamedTuple):
    """Cubes without noise, and the settings that map them. Their `noise` is given."""

    cubes: list
    settings: dict

    def maps(self, **changes):
        return mapped(*self.cubes, **(self.settings | changes))

    def with_gain(self, file, gain):
        cubes = list(self.cubes)
        cubes[file] = cubes[file].copy(data=cubes[file].values * np.float32(gain))
        return self._replace(cubes=cubes)

    def changed(self, **changes):
        return self._replace(settings=self.settings | changes)


def run_of(lines, clouds, axis, **settings):
    """Return a run of one pixel that contains these clouds, side by side."""
    cubes = [as_array(sum(observe(line, cloud, axis) for cloud in clouds), axis, line.reference) for line in lines]
    return Run(cubes, {"species": lines[0].species, "noise": 0.02, "window": (axis[0], axis[-1])} | settings)


def one_line(method, tau, tex=15.0, continuum=0.0):
    line = line_of("C18O")
    cloud = cloud_with_tau(line, tau, tex=tex, sigma=0.6, continuum=continuum)
    return run_of([line], [cloud], AXIS, method=method, tex=tex, continuum=continuum)


def isotopologues(ratio, **settings):
    rare = line_of("C18O")
    cloud = cloud_with_tau(rare, 0.5, tex=15.0, sigma=0.6)
    common = run_of([line_of("13CO")], [cloud._replace(ntot=ratio * cloud.ntot)], AXIS)
    run = run_of([rare], [cloud], AXIS, **settings)
    return run._replace(cubes=run.cubes + common.cubes)


def hyperfine(method, tau=6.0, velocities=(0.0,), **settings):
    line = line_of("N2H+")
    clouds = [cloud_with_tau(line, tau, tex=6.0, sigma=0.25, velocity=velocity) for velocity in velocities]
    return run_of([line], clouds, WIDE_AXIS, method=method, **settings)


def thin_hyperfine(**settings):
    """The line is too thin to give T_ex, so the config's stands in."""
    return hyperfine("hyperfine-fit", tau=0.2, tex=6.0, **settings)


def ammonia(trot=16.0, tau=6.0, **settings):
    lines = [line_of("NH3", name, has_trot=True) for name in ("(1,1)", "(2,2)")]
    cloud = cloud_with_tau(lines[0], tau, tex=7.0, sigma=0.3, trot=trot)
    return run_of(lines, [cloud], WIDE_AXIS, method="ammonia", **settings)


def cold_ammonia(**settings):
    """The (2,2) line is not detected, so the config's T_rot stands in."""
    return ammonia(trot=7.0, noise=0.05, **settings).changed(trot=9.0)


def diagram(names=("1-0", "2-1", "3-2"), tex=15.0):
    lines = [line_of("C18O", name) for name in names]
    return run_of(lines, [cloud_with_tau(lines[0], 0.3, tex=tex, sigma=0.6)], AXIS, method="rotation-diagram")


def cold_diagram():
    """The second line is not detected, so the config's T_ex stands in."""
    return diagram(("1-0", "5-4"), tex=6.0).changed(tex=6.0)


def non_lte(velocities=(0.0,)):
    path = real("catalogues/lamda/hco+@xpol.dat")
    source = radex.solve(path, 1.3e13, 2.3e5, 20.0, 1.4)
    transitions = get_species("HCO+", catalogue=path).transitions
    cubes = []
    for index in (0, 2):
        profile = functools.partial(radex.spectrum, source, index, fwhm=1.4)
        spectrum = sum(radex.channel_means(profile, AXIS - velocity) for velocity in velocities)
        cubes.append(as_array(spectrum[:, None, None], AXIS, transitions[index].frequency))
    grid = {"tkin": 20.0, "density_range": (1e4, 1e7), "column_range": (1e12, 1e14)}
    settings = {"species": "HCO+", "catalogue": path, "method": "non-lte", "non_lte": grid}
    return Run(cubes, settings | {"noise": 0.02, "window": (-12, 12)})


def whole_bands(**settings):
    gas = [bands.Emitter("CH3CN", 3e14, 60.0, 0.0, 1.5), bands.Emitter("HC3N", 1e14, 60.0, 0.0, 1.5)]
    cubes = []
    for low, high in ((90.95e9, 92.0e9), (109.15e9, 110.4e9)):
        frequency = np.arange(high, low, -2e5)
        axis = bands.C * (1 - frequency / high)
        cubes.append(as_array(bands.band(gas, frequency), axis, high))
    return Run(cubes, {"species": ["CH3CN", "HC3N"], "noise": 0.02, "velocity": 0.0} | settings)


def slow(build, *arguments, name, **settings):
    return pytest.param(functools.partial(build, *arguments, **settings), id=name, marks=pytest.mark.slow)


def quick(build, *arguments, name, **settings):
    return pytest.param(functools.partial(build, *arguments, **settings), id=name)


def folders_of(maps):
    return [name.removesuffix("ntot") for name in maps if name.split("/")[-1] == "ntot"]


def stated_tex_part(maps, folder=""):
    """Where T_ex may come from a peak, that peak's noise is the first source of its kind."""
    return maps.get(f"{folder}ntot_error_tex_2", maps[f"{folder}ntot_error_tex"])


def half_difference(higher, lower, name):
    return (higher[name].astype(float) - lower[name]) / 2


def assert_parts_add_up(maps, folder, systematic):
    ntot = maps[f"{folder}ntot"].item()
    total, statistical = (maps[f"{folder}{name}"].item() / ntot for name in ("ntot_error", "ntot_error_stat"))
    parts = [maps[f"{folder}ntot_error_{source}"].item() / ntot for source in systematic]
    if len(folders_of(maps)) > 1:
        # Method lte gives N sinh(error of ln N).
        total, statistical = np.arcsinh([total, statistical])
    assert total == pytest.approx(math.hypot(statistical, *parts), rel=1e-5)


@pytest.fixture
def earlier_result(tmp_path):
    """Return a function that writes a map of one temperature, with an error, as an earlier run would."""

    def write(kelvin):
        run = one_line("thin", 0.01).changed(tex=kelvin, tex_error=TEMPERATURE_ERROR)
        write_maps(map_cubes(*run.cubes, **run.settings), tmp_path / "earlier")
        return tmp_path / "earlier/tex.fits"

    return write


@pytest.mark.parametrize(
    "build",
    [
        quick(one_line, "thin", 0.05, name="thin"),
        quick(one_line, "thick", 1.5, name="thick"),
        quick(one_line, "absorption", 0.8, 5.0, 40.0, name="absorption"),
        quick(isotopologues, 60.0, method="thick", tex="peak", name="thick at a peak's T_ex"),
        quick(isotopologues, 60.0, name="isotopologue"),
        quick(isotopologues, 60.0, tex="peak", name="isotopologue, told to use the peak"),
        slow(isotopologues, 8.0, abundance_ratio=8.0, name="isotopologue ratio"),
        slow(hyperfine, "hyperfine-ratio", name="hyperfine-ratio"),
        slow(hyperfine, "hyperfine-ratio", textbook=True, name="peak ratios"),
        slow(hyperfine, "hyperfine-fit", name="posterior"),
        slow(hyperfine, "hyperfine-fit", velocities=(0.0, 2.0), estimate="best-fit", name="two components"),
        slow(thin_hyperfine, name="thin profile"),
        slow(ammonia, name="ammonia"),
        slow(diagram, name="rotation-diagram"),
        slow(non_lte, name="non-lte"),
        slow(non_lte, (-3.0, 3.0), name="non-lte profiles"),
        slow(whole_bands, name="lte"),
    ],
)
def test_a_calibration_part_is_the_change_with_that_files_gain(build):
    run = build().changed(calibration_error=GAIN_ERROR)
    maps = run.maps()
    sources = ["calibration", "calibration_2", "calibration_3"][: len(run.cubes)]
    for file, source in enumerate(sources):
        higher = run.with_gain(file, 1 + GAIN_ERROR).maps()
        lower = run.with_gain(file, 1 - GAIN_ERROR).maps()
        for folder in folders_of(maps):
            expected = half_difference(higher, lower, f"{folder}ntot")
            tolerance = 0.03 * maps[f"{folder}ntot_error"].item()
            assert maps[f"{folder}ntot_error_{source}"] == pytest.approx(expected, abs=tolerance), (folder, source)
    for folder in folders_of(maps):
        assert_parts_add_up(maps, folder, sources)


WITH_GIVEN_TEX = [
    quick(one_line, "thin", 0.05, name="thin"),
    quick(one_line, "thick", 1.5, name="thick"),
    quick(one_line, "absorption", 0.8, 5.0, 40.0, name="absorption"),
    quick(lambda: isotopologues(1e-3, tex=15.0), name="isotopologue without its thick line"),
    slow(thin_hyperfine, name="posterior"),
    slow(thin_hyperfine, estimate="best-fit", name="best fit"),
    slow(hyperfine, "hyperfine-ratio", tau=0.2, tex=6.0, name="hyperfine-ratio"),
    slow(ammonia, tau=0.2, trot=25.0, tex=7.0, name="ammonia"),
    slow(cold_diagram, name="rotation-diagram"),
    slow(whole_bands, tex=60.0, name="lte"),
]


@pytest.mark.parametrize("build", WITH_GIVEN_TEX)
def test_the_tex_part_is_the_change_with_tex(build):
    run = build()
    tex = run.settings["tex"]
    maps = run.maps(tex_error=TEMPERATURE_ERROR)
    higher = run.maps(tex=tex + TEMPERATURE_ERROR)
    lower = run.maps(tex=tex - TEMPERATURE_ERROR)
    for folder in folders_of(maps):
        expected = half_difference(higher, lower, f"{folder}ntot")
        assert expected != 0
        assert stated_tex_part(maps, folder) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("build", WITH_GIVEN_TEX)
def test_an_inherited_tex_brings_the_errors_of_a_stated_one_as_noise(build, earlier_result):
    run = build()
    stated = run.maps(tex_error=TEMPERATURE_ERROR)
    inherited = run.maps(tex=earlier_result(run.settings["tex"]))
    assert inherited["tex_error"] == pytest.approx(TEMPERATURE_ERROR, rel=1e-3)
    for name in stated:
        if name.endswith("_error"):
            np.testing.assert_allclose(inherited[name], stated[name], rtol=1e-4, err_msg=name)
    assert inherited["ntot_error_tex"] == pytest.approx(stated_tex_part(stated), rel=1e-4)
    np.testing.assert_array_equal(inherited["ntot_error_stat"], inherited["ntot_error"])


@pytest.mark.slow
def test_the_statistical_error_of_non_lte_profiles_is_their_scatter_beside_a_calibration_error():
    """With free gains, the opacity of the profiles gives N, and noise disturbs that far more than their heights."""
    run = non_lte((-3.0, 3.0)).changed(calibration_error=GAIN_ERROR)
    random = np.random.default_rng(0)
    cubes = [
        as_array(cube.values + random.normal(0, 0.02, (AXIS.size, 1, 200)), AXIS, cube.attrs["rest_frequency"])
        for cube in run.cubes
    ]
    maps = run._replace(cubes=cubes).maps()
    # 200 pixels give a standard deviation to 5%.
    assert np.median(maps["ntot_error_stat"]) == pytest.approx(np.std(maps["ntot"].astype(float)), rel=0.2)


@pytest.mark.slow
def test_an_assumed_tex_enters_the_error_of_a_rotation_diagrams_tau():
    run = cold_diagram()
    from_tex = half_difference(run.maps(tex=6 + TEMPERATURE_ERROR), run.maps(tex=6 - TEMPERATURE_ERROR), "tau")
    expected = np.hypot(run.maps()["tau_error"], from_tex)
    assert run.maps(tex_error=TEMPERATURE_ERROR)["tau_error"] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    "build",
    [
        quick(lambda: one_line("thin", 0.05).changed(trot=20.0), name="thin"),
        quick(lambda: one_line("thick", 1.5).changed(trot=20.0), name="thick"),
        quick(isotopologues, 60.0, trot=20.0, name="isotopologue"),
        slow(hyperfine, "hyperfine-fit", trot=12.0, name="posterior"),
        slow(hyperfine, "hyperfine-fit", velocities=(0.0, 2.0), trot=12.0, name="two components"),
        slow(cold_ammonia, name="ammonia"),
        slow(cold_ammonia, tau=0.4, estimate="best-fit", name="thin ammonia, whose T_ex is T_rot"),
    ],
)
def test_the_error_of_an_inherited_trot_is_the_change_with_trot(build, earlier_result):
    run = build()
    trot = run.settings["trot"]
    plain = run.maps()
    higher = run.maps(trot=trot + TEMPERATURE_ERROR)
    lower = run.maps(trot=trot - TEMPERATURE_ERROR)
    maps = run.maps(trot=earlier_result(trot))
    assert maps["ntot_error_trot"] == pytest.approx(half_difference(higher, lower, "ntot"), rel=0.03)
    for value, error in (("ntot", "ntot_error"), ("ntot", "ntot_error_stat"), ("ntot_c1", "ntot_error_c1")):
        if value in maps:
            added = np.sqrt(maps[error].astype(float) ** 2 - plain[error].astype(float) ** 2)
            assert added == pytest.approx(np.abs(half_difference(higher, lower, value)), rel=0.03), error


@pytest.mark.parametrize(
    "build", [slow(ammonia, name="ammonia"), slow(diagram, name="diagram"), slow(non_lte, name="non-lte")]
)
def test_an_inherited_trot_that_is_not_used_adds_no_error(build, earlier_result):
    run = build()
    np.testing.assert_allclose(run.maps(trot=earlier_result(20.0))["ntot_error"], run.maps()["ntot_error"], rtol=1e-6)


def test_monte_carlo_draws_an_inherited_trot(earlier_result):
    run = one_line("thin", 0.05).changed(noise=1e-4)
    expected = half_difference(run.maps(trot=20 + TEMPERATURE_ERROR), run.maps(trot=20 - TEMPERATURE_ERROR), "ntot")
    maps = run.maps(trot=earlier_result(20.0), samples=1000)
    # Percentiles of 1000 draws give a width to 3%.
    assert (maps["ntot_p84"] - maps["ntot_p16"]) / 2 == pytest.approx(expected, rel=0.12)


def test_a_peaks_noise_and_a_stated_error_of_its_tex_are_two_sources():
    run = isotopologues(60.0, method="thick", tex="peak")
    plain = run.maps()
    maps = run.maps(tex_error=TEMPERATURE_ERROR)
    tex = plain["tex"].item()
    expected = half_difference(run.maps(tex=tex + TEMPERATURE_ERROR), run.maps(tex=tex - TEMPERATURE_ERROR), "ntot")
    assert maps["ntot_error_tex_2"] == pytest.approx(expected, rel=0.03)
    assert maps["ntot_error_tex"] == pytest.approx(expected * plain["tex_error"] / TEMPERATURE_ERROR, rel=0.03)
    assert_parts_add_up(maps, "", ["tex_2"])


@pytest.mark.parametrize("settings", [{}, {"tex": "minimum", "tex_error": 1.0}])
def test_a_run_without_such_errors_has_no_parts(settings):
    maps = one_line("thin", 0.05).maps(**settings)
    assert {name for name in maps if name.startswith("ntot_error")} == {"ntot_error", "ntot_error_stat"}


def test_parts_are_blank_where_there_is_no_column():
    line = line_of("C18O")
    cube = as_array(observe(line, Cloud(np.array([[0.0, 1e15]]), 15.0, 0.6), AXIS, (1, 2)), AXIS, line.reference)
    maps = mapped(cube, species="C18O", tex=15, tex_error=1, calibration_error=0.1, noise=0.02, window=(-3, 3))
    for name in ("ntot", "ntot_error_tex", "ntot_error_calibration"):
        assert np.isnan(maps[name]).tolist() == [[True, False]], name

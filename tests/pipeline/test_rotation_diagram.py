import numpy as np
import pytest

from coldens.kernels import contrast
from coldens.pipeline import InputError, map_cubes, run
from support.sky import (
    Cloud,
    as_array,
    assert_same_files,
    axis_of,
    cloud_with_tau,
    line_of,
    mapped,
    observe,
    simulated,
    write,
)

AXIS, LINES = axis_of(-10, 10, 0.08), [line_of("C18O", name) for name in ("1-0", "2-1", "3-2")]


def ladder(species, j, cloud, noise=0.0, shape=(1, 1), start=-30):
    lines, axis = [line_of(species, f"{j}_{k}-{j - 1}_{k}") for k in range(5)], axis_of(start, start + 160, 0.2)
    # Optical depths add before they absorb.
    axes = [299792.458 * (1 - lines[0].reference / line.reference * (1 - axis / 299792.458)) for line in lines]
    thin = sum(
        observe(line, cloud._replace(ntot=cloud.ntot * 1e-6), own, shape) * 1e6
        for line, own in zip(lines, axes, strict=True)
    )
    opaque = contrast(lines[0].reference, cloud.tex)
    data = opaque * -np.expm1(-thin / opaque) + noise * np.random.default_rng(0).normal(size=thin.shape)
    return as_array(data, axis, lines[0].reference)


def test_recovery_up_to_tau_3():
    tau, tex = np.meshgrid([0.01, 0.5, 1.5, 3.0], [6.0, 15.0, 60.0])
    cloud = cloud_with_tau(LINES[1], tau, tex=tex, sigma=0.4, velocity=0.5)
    maps = mapped(*(simulated(line, cloud, AXIS, tau.shape) for line in LINES), species="C18O")
    np.testing.assert_allclose([maps["ntot"] / cloud.ntot, maps["trot"] / tex, maps["sigma"] / 0.4], 1, rtol=0.005)
    assert np.all(maps["flags"] == 0)


@pytest.mark.parametrize(("species", "j"), [("CH3CN", 12), ("CH3CCH", 6)])
@pytest.mark.parametrize("sigma", [0.8, 2.0])
def test_a_ladder_in_one_cube(species, j, sigma):
    cloud = cloud_with_tau(line_of(species, f"{j}_0-{j - 1}_0"), 2.0, tex=60.0, sigma=sigma, velocity=4.0)
    names = [f"{j}_{k}-{j - 1}_{k}" for k in range(5)]
    for settings in ({}, {"transition": names}):
        maps = mapped(ladder(species, j, cloud), species=species, **settings)
        assert (maps["ntot"].item(), maps["trot"].item()) == pytest.approx((cloud.ntot, 60), rel=0.01)


def test_a_shared_calibration_error_leaves_the_temperature_alone():
    cloud = cloud_with_tau(line_of("CH3CCH", "6_0-5_0"), 0.01, tex=40.0, sigma=0.8)
    plain, shared = (
        mapped(ladder("CH3CCH", 6, cloud, 0.002), species="CH3CCH", calibration_error=error) for error in (0, 0.2)
    )
    assert shared["trot_error"].item() == pytest.approx(plain["trot_error"].item(), rel=0.05)
    assert shared["ntot_error"].item() == pytest.approx(0.2 * cloud.ntot, rel=0.05)
    cubes = [simulated(line, Cloud(1e14, 20.0, 0.5), AXIS) for line in LINES]
    assert mapped(*cubes, species="C18O", calibration_error=0.2)["trot_error"].item() > 2


@pytest.mark.parametrize("tex", [8.0, 20.0, 50.0])
def test_two_thick_lines_are_told_from_their_other_solution_or_flagged(tex):
    cloud = cloud_with_tau(LINES[0], np.array([[0.2, 0.6, 1.0, 2.0, 3.0, 5.0]]), tex=tex, sigma=0.4)
    maps = mapped(*(simulated(line, cloud, AXIS, (1, 6)) for line in LINES[:2]), species="C18O")
    np.testing.assert_allclose(maps["ntot"], cloud.ntot, rtol=0.01)
    cubes = [simulated(line, cloud, AXIS, (30, 6), noise=0.01 * tex, seed=i) for i, line in enumerate(LINES[:2])]
    maps = mapped(*cubes, species="C18O")
    assert np.mean((np.abs(maps["ntot"] - cloud.ntot) > 4 * maps["ntot_error"]) & (maps["flags"] == 0)) < 0.03


def test_moment_maps(tmp_path):
    cloud = cloud_with_tau(LINES[1], 2.0, tex=18.0, sigma=0.5)
    paths = [
        write(
            tmp_path / f"{line.transition}.fits",
            observe(line, cloud, AXIS, (2, 2)).sum(axis=0) * 0.08,
            frequency=line.reference,
        )
        for line in LINES
    ]
    maps = mapped(*paths, species="C18O", line_width=0.5 * 2.35482, noise=0.05)
    np.testing.assert_allclose([maps["ntot"] / cloud.ntot, maps["trot"] / 18], 1, rtol=0.002)
    thin = mapped(*paths, species="C18O")
    assert np.all(thin["ntot"] < 0.8 * cloud.ntot)
    assert np.isnan(thin["ntot_error"]).all()
    assert np.isnan(thin["tau"]).all()


def test_undetected_lines_count_and_residuals_show_an_odd_line():
    cloud, lines = Cloud(2e15, 8.0, 0.4), [*LINES, line_of("C18O", "6-5")]
    cubes = [simulated(line, cloud, AXIS, (10, 10), noise=0.05, seed=index) for index, line in enumerate(lines)]
    maps = mapped(*cubes, species="C18O")
    assert np.median(maps["trot"]) == pytest.approx(8, rel=0.01)
    assert np.std(maps["line_residual_4"]) == pytest.approx(1, abs=0.2)
    cubes[3] = cubes[3].copy(data=cubes[3].values + cubes[2].values)
    maps = mapped(*cubes, species="C18O")
    assert np.all(maps["line_residual_4"] > 5)
    assert np.all(maps["flags"] & 64)


def test_one_detected_line_falls_back_on_tex():
    cloud, lines = Cloud(1e15, 8.0, 0.4), [LINES[0], line_of("C18O", "8-7")]
    cubes = [simulated(line, cloud, AXIS, (4, 4), noise=0.05, seed=index) for index, line in enumerate(lines)]
    maps = mapped(*cubes, species="C18O", tex=8)
    assumed = maps["flags"] == 256
    assert assumed.mean() > 0.6
    assert np.median(maps["ntot"][assumed]) == pytest.approx(1e15, rel=0.03)
    with pytest.raises(InputError, match="two or more"):
        map_cubes(cubes[0], species="C18O", method="rotation-diagram")


def assert_recovered(maps, ntot, trot):
    assert (np.median(maps["ntot"]), np.median(maps["trot"])) == pytest.approx((ntot, trot), rel=0.02)


@pytest.mark.parametrize("velocity", [-200.0, 150.0, 500.0])
def test_the_ladder_of_a_fast_source_is_complete(velocity):
    cube = ladder("CH3CN", 12, Cloud(1e14, 100.0, 1.5, velocity), 0.02, (3, 3), velocity - 30)
    assert_recovered(mapped(cube, species="CH3CN"), 1e14, 100)


@pytest.mark.parametrize("ks", [(2, 3, 4), (0, 2, 3, 4)])
@pytest.mark.parametrize("settings", [{}, {"window": (-2, 12), "baseline": 1}])
def test_lines_that_are_not_listed_do_not_mislead(ks, settings):
    cube = ladder("CH3CN", 12, Cloud(1e14, 100.0, 1.5, 5.0), 0.02, (3, 3))
    assert_recovered(mapped(cube, species="CH3CN", transition=[f"12_{k}-11_{k}" for k in ks], **settings), 1e14, 100)


def test_one_line_of_a_ladder(notes):
    cube = ladder("CH3CCH", 6, Cloud(1e14, 50.0, 0.8, 5.0), 0.001, (3, 3))
    maps = mapped(cube, species="CH3CCH", transition="6_3-5_3", tex=50)
    assert np.median(maps["ntot"]) == pytest.approx(1e14, rel=0.02)
    assert "reaches into" not in notes.text
    map_cubes(cube, species="CH3CCH", transition="6_0-5_0", tex=50, window=(0, 14))
    assert "6_1-5_1 reaches into the window" in notes.text


@pytest.mark.parametrize("settings", [{}, {"correlation": [0.7] * 8}])
def test_a_baseline_ripple_leaves_no_error_at_zero(settings, notes):
    phases = np.random.default_rng(3).uniform(0, 6.3, (3, 12, 12))
    axis, cloud = axis_of(-20, 30, 0.1), Cloud(2e15, 20.0, 0.4, 5.0)
    cubes = [
        simulated(line, cloud, axis, (12, 12), noise=0.1).pipe(
            lambda cube, phase=phase: cube.copy(data=cube.values + 0.2 * np.sin(axis[:, None, None] / 1.9 + phase))
        )
        for line, phase in zip(LINES, phases, strict=True)
    ]
    maps = mapped(*cubes, species="C18O", **settings)
    good = maps["flags"] == 0
    assert good.mean() > 0.5
    assert np.all(maps["ntot_error"][good] > 0)
    assert np.all(maps["chi2"][good] >= 0)
    assert ("baseline ripple" in notes.text) == (not settings)


def test_a_shared_baseline_that_nothing_pins_down_is_refused():
    cube = ladder("CH3CN", 12, Cloud(1e14, 100.0, 1.5, 5.0), 0.02)
    with pytest.raises(InputError, match="poorly pinned down"):
        map_cubes(cube, species="CH3CN", window=(0, 10), baseline=3, noise_window=(112, 130))


def test_a_run_that_gained_lines_repeats(tmp_path):
    cube = ladder("CH3CN", 12, Cloud(1e14, 100.0, 1.5, 150.0), 0.02, (3, 3), 120)
    path = write(tmp_path / "cube.fits", cube.values, cube["velocity"].values, cube.rest_frequency)
    config = {"species": "CH3CN", "lines": [{"file": path, "baseline": 1}], "output": {"report": False}}
    first = run(config, output=tmp_path / "first").directory
    assert_same_files(first, run(first / "run.toml", output=tmp_path / "again").directory)

"""The methods that measure tau and T_ex."""

import numpy as np
import pytest

from coldens.kernels import swift_kinetic_temperature, tafalla_kinetic_temperature
from coldens.pipeline import InputError, map_cubes
from coldens.pipeline.simulate import true_maps
from support.sky import Cloud, as_array, axis_of, cloud_with_tau, line_of, mapped, observe, simulated

N2HP, AXIS, WIDE = line_of("N2H+"), axis_of(-20, 20, 0.06), axis_of(-36, 36, 0.07)
AMMONIA = [line_of("NH3", f"({j},{j})", has_trot=True) for j in (1, 2, 3, 4)]
TAU, SIGMA = np.meshgrid([0.5, 2.0, 8.0, 20.0], [0.08, 0.2, 0.5, 1.0])
METHODS = ["hyperfine-fit", "hyperfine-ratio"]


def ammonia_cubes(cloud, count=2, shape=(1, 1), noise=0.0):
    return [
        simulated(line, cloud, WIDE[index:], shape, noise=noise, seed=index)
        for index, line in enumerate(AMMONIA[:count])
    ]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("species", "transition"),
    [("N2H+", "1-0"), ("HCN", "1-0"), ("NH3", "(1,1)"), ("o-NH2D", "1_11-1_01"), ("N2D+", "2-1")],
)
def test_noise_free_recovery(method, species, transition):
    line = line_of(species, transition)
    cloud = cloud_with_tau(line, TAU, tex=7.0, sigma=SIGMA, velocity=np.linspace(-3, 3, 16).reshape(4, 4))
    maps = mapped(simulated(line, cloud, WIDE, TAU.shape), species=species, method=method)
    truth = true_maps(line, cloud)
    assert np.all(maps["flags"] == 0)
    for name in ("ntot", "tau", "tau_total", "tex", "sigma"):
        np.testing.assert_allclose(maps[name], truth[name], rtol=0.005, err_msg=name)
    np.testing.assert_allclose(maps["velocity"], cloud.velocity, atol=2e-3)


def test_a_line_without_hyperfine_structure_and_one_in_absorption():
    line = line_of("C18O")
    for extra in ({"tex": 12.0}, {"tex": 5.0, "continuum": 30.0}):
        cloud = cloud_with_tau(line, 3.0, sigma=0.4, **extra)
        maps = mapped(simulated(line, cloud, AXIS), species="C18O", method="hyperfine-fit", continuum=cloud.continuum)
        assert (maps["ntot"].item(), maps["tex"].item()) == pytest.approx((cloud.ntot, cloud.tex), rel=0.005)


def test_lines_narrower_than_a_channel():
    cloud = cloud_with_tau(N2HP, 6.0, tex=6.0, sigma=0.09, velocity=0.07)
    maps = mapped(simulated(N2HP, cloud, axis_of(-20, 20, 0.25)), species="N2H+")
    assert (maps["ntot"].item(), maps["sigma"].item()) == pytest.approx((cloud.ntot, 0.09), rel=0.005)


def test_no_fit_locks_onto_a_satellite():
    velocity = np.random.default_rng(0).uniform(-10, 10, (15, 20))
    cloud = cloud_with_tau(AMMONIA[0], 25.0, tex=5.0, sigma=0.2, velocity=velocity, trot=10.0)
    maps = mapped(
        simulated(AMMONIA[0], cloud, WIDE, velocity.shape, noise=0.4),
        species="NH3",
        trot=10,
        window=(-36, 36),
        group="all",
    )
    np.testing.assert_allclose(maps["velocity"], velocity, atol=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_insignificant_tau_falls_back_to_the_thin_limit(method):
    cloud = cloud_with_tau(N2HP, 0.05, tex=25.0, sigma=0.3)
    cube = simulated(N2HP, cloud, AXIS, (6, 6), noise=0.01)
    assumed, least = (
        mapped(cube, species="N2H+", method=method, estimate="best-fit", **tex) for tex in ({"tex": 25}, {})
    )
    assert np.all(assumed["flags"] == 4 + 256)
    assert np.all(least["flags"] == 4 + 256 + 8)
    assert np.median(assumed["ntot"]) == pytest.approx(cloud.ntot, rel=0.015)
    assert np.all(assumed["tex"] == 25)
    expected = mapped(cube, species="N2H+", method="thin", tex="minimum")
    assert np.median(least["ntot"] / expected["ntot"]) == pytest.approx(1, abs=0.02)
    assert np.isnan(least["tau"]).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "hyperfine-fit"},
        {"method": "hyperfine-ratio"},
        {"textbook": True},
        {"method": "ammonia"},
        {"species": "C18O", "method": "hyperfine-fit"},
    ],
)
def test_spectra_that_hold_no_line_give_flags(settings):
    settings = {"species": "NH3", "trot": 12, "group": "all", "window": (-36, 36), "noise": 0.1} | settings
    lines = [line_of("C18O")] if settings["species"] == "C18O" else AMMONIA[: 1 + (settings.get("method") == "ammonia")]
    cubes = []
    for seed, line in enumerate(lines):
        data = 0.1 * np.random.default_rng(seed).normal(size=(WIDE.size, 1, 7))
        data[:, 0, 1], data[:, 0, 2], data[500, 0, 3], data[100, 0, 4] = 1.5, np.nan, 50.0, 1.0
        data[:, 0, 5] += 1.0
        data[:, 0, 6] += observe(
            line, cloud_with_tau(line, 2.0, tex=8.0, sigma=0.3, velocity=WIDE[-1], trot=12.0), WIDE
        )[:, 0, 0]
        cubes.append(as_array(data, WIDE, line.reference))
    maps = mapped(*cubes, **settings)
    assert np.all(maps["flags"] & (1 | 2 | 16))
    assert np.isnan(maps["ntot"]).all()


def test_a_spike_beside_a_line_is_left_out():
    cloud = cloud_with_tau(N2HP, 8.0, tex=6.0, sigma=0.2)
    cube = simulated(N2HP, cloud, AXIS, noise=0.02)
    cube[30] = 100.0
    maps = mapped(cube, species="N2H+", window=(-20, 12), group="all")
    assert maps["flags"].item() == 128
    assert maps["ntot"].item() == pytest.approx(cloud.ntot, rel=0.03)


@pytest.mark.parametrize("textbook", [False, True])
def test_a_ratio_that_lte_cannot_give_is_flagged(textbook):
    line = line_of("HCN")
    data = observe(line, cloud_with_tau(line, 0.3, tex=20.0, sigma=0.3), AXIS, (1, 2))
    data[np.abs(AXIS) > 2.5] *= [0.5, 4.0]
    maps = mapped(
        as_array(data + 0.01 * np.random.default_rng(0).normal(size=data.shape), AXIS, line.reference),
        species="HCN",
        method="hyperfine-ratio",
        textbook=textbook,
        group="all",
        window=(-12, 12),
    )
    assert np.all(maps["flags"] & 16)
    assert np.isnan(maps["ntot"]).all()


def test_textbook_ratios_have_the_known_bias():
    cloud = cloud_with_tau(AMMONIA[0], 2.0, tex=7.0, sigma=0.3, trot=15.0)
    cubes = [simulated(line, cloud, axis_of(-30, 30, 0.02)) for line in AMMONIA[:2]]
    maps = mapped(*cubes, species="NH3", textbook=True)
    # The table in docs/physics.md, for a main-group tau of 1.
    assert (maps["tau_main"].item(), maps["trot"].item()) == pytest.approx((0.552, 16.26), rel=0.01)


def test_fixed_and_bounded_parameters():
    cloud = cloud_with_tau(N2HP, 6.0, tex=6.0, sigma=0.25)
    cube = simulated(N2HP, cloud, AXIS, noise=0.03)
    free = mapped(cube, species="N2H+")
    for name, true, map_name in (
        ("tex", 6.0, "tex"),
        ("tau_total", 6.0, "tau_total"),
        ("sigma", 0.25, "sigma"),
        ("velocity", 0.0, "velocity"),
    ):
        fixed = mapped(cube, species="N2H+", fit={"fixed": {name: true}})
        assert (fixed[map_name].item(), fixed[f"{map_name}_error"].item(), fixed["flags"].item()) == pytest.approx(
            (true, 0, 0), abs=1e-4
        )
        assert fixed["ntot"].item() == pytest.approx(cloud.ntot, abs=3 * free["ntot_error"].item())
        bounded = mapped(cube, species="N2H+", fit={"bounds": {name: [true * 1.05 + 0.02, true + 3]}})
        assert bounded[map_name].item() == pytest.approx(true * 1.05 + 0.02, rel=1e-4)
        assert bounded["flags"].item() & 32


def test_two_components():
    first, second = (
        cloud_with_tau(N2HP, tau, tex=6.0, sigma=0.2, velocity=v)
        for tau, v in ((8.0, 0.0), (5.0, np.array([[0.5, 1.8, -4.0, 0]])))
    )
    data = observe(N2HP, first, AXIS, (1, 4), 0.02) + observe(N2HP, second, AXIS, (1, 4)) * [1, 1, 1, 0]
    cube = as_array(data, AXIS, N2HP.reference)
    assert mapped(cube, species="N2H+", components=1)["flags"][0].tolist() == [64 + 512] * 3 + [0]
    maps = mapped(cube, species="N2H+", components=2)
    assert maps["components"][0].tolist() == [2, 2, 2, 1]
    assert np.all(maps["flags"] == 0)
    np.testing.assert_allclose(maps["velocity_c2"][0], [0.5, 1.8, -4, np.nan], atol=0.01)
    assert np.all(
        np.abs(maps["ntot"][0] - first.ntot - second.ntot * np.array([1, 1, 1, 0])) < 3 * maps["ntot_error"][0]
    )
    np.testing.assert_allclose(maps["ntot"], maps["ntot_c1"] + np.nan_to_num(maps["ntot_c2"]), rtol=1e-6)


def test_calibration_error_is_the_change_that_it_causes():
    cubes = ammonia_cubes(cloud_with_tau(AMMONIA[0], 5.0, tex=7.0, sigma=0.3, trot=15.0))
    plain, full = (mapped(*cubes, species="NH3", calibration_error=error) for error in (0, 0.1))
    scaled = [
        mapped(*(cube.copy(data=cube.values * (1 + 0.01 * (cube is one))) for cube in cubes), species="NH3")
        for one in cubes
    ]
    for name in ("ntot", "tex", "trot"):
        expected = np.linalg.norm(
            [plain[f"{name}_error"].item(), *(10 * (maps[name].item() - plain[name].item()) for maps in scaled)]
        )
        assert full[f"{name}_error"].item() == pytest.approx(expected, rel=0.03)


def test_ammonia_with_four_lines():
    cloud = cloud_with_tau(AMMONIA[0], TAU, tex=9.0, sigma=SIGMA, trot=30.0)
    cubes = ammonia_cubes(cloud, 4, TAU.shape)
    cubes[2] = simulated(AMMONIA[2], cloud._replace(ntot=1.5 * cloud.ntot), WIDE, TAU.shape)
    maps = mapped(*cubes[::-1], species="NH3")
    for name, true in (
        ("ntot", cloud.ntot),
        ("trot", 30),
        ("tex", 9),
        ("ortho_para", 1.5),
        ("tkin", swift_kinetic_temperature(30.0)),
        ("tau_main", TAU / 2),
    ):
        np.testing.assert_allclose(maps[name], true, rtol=0.005, err_msg=name)
    np.testing.assert_allclose(
        mapped(*cubes[:2], species="NH3", tkin_relation="tafalla")["tkin"],
        tafalla_kinetic_temperature(30.0),
        rtol=0.005,
    )


def test_ammonia_lines_in_one_wide_cube():
    cloud = cloud_with_tau(AMMONIA[0], 5.0, tex=7.0, sigma=0.3, trot=15.0, velocity=8.0)
    axis = axis_of(-420, 60, 0.1)
    shifted = 299792.458 * (1 - AMMONIA[0].reference / AMMONIA[1].reference * (1 - axis / 299792.458))
    data = observe(AMMONIA[0], cloud, axis, (2, 2), 0.02) + observe(AMMONIA[1], cloud, shifted, (2, 2))
    np.testing.assert_allclose(mapped(as_array(data, axis, AMMONIA[0].reference), species="NH3")["trot"], 15, rtol=0.02)


def test_undetected_22_gives_a_limit_and_needs_trot_for_a_column():
    cloud = cloud_with_tau(AMMONIA[0], 8.0, tex=5.0, sigma=0.2, trot=6.0)
    cubes = ammonia_cubes(cloud, shape=(3, 3), noise=0.08)
    bare, assumed = mapped(*cubes, species="NH3", estimate="best-fit"), mapped(*cubes, species="NH3", trot=6)
    assert np.all(bare["trot_limit"] > 6)
    assert np.isnan(bare["trot"]).all()
    assert np.all(bare["flags"] == 16)
    assert np.isfinite(bare["tau"]).all()
    assert np.all(assumed["flags"] == 256)
    assert np.median(assumed["ntot"]) == pytest.approx(cloud.ntot, rel=0.03)


def isotopologues(rare, common, ratio, tau, **options):
    lines = line_of(rare), line_of(common)
    cloud = cloud_with_tau(lines[0], tau, tex=14.0, sigma=0.5, velocity=1.0)
    axes = AXIS, axis_of(-10, 12, 0.083)
    return cloud, [
        simulated(line, cloud._replace(ntot=cloud.ntot * scale), axis, **options)
        for line, scale, axis in zip(lines, (1, ratio), axes, strict=True)
    ]


def test_everyday_co_recipe():
    cloud, cubes = isotopologues("13CO", "CO", 70, 1.5)
    for settings in ({}, {"method": "thick", "tex": "peak"}):
        maps = mapped(*cubes[::-1], species="13CO", **settings)
        assert [maps[name].item() for name in ("ntot", "tex", "tau")] == pytest.approx([cloud.ntot, 14, 1.5], rel=0.003)
    with pytest.raises(InputError, match="thicker line"):
        map_cubes(*cubes, species="CO")
    with pytest.raises(InputError, match="another, thick line"):
        map_cubes(cubes[0], species="13CO", tex="peak")


def test_recipe_falls_back_where_the_thick_line_is_missing():
    cloud, (rare, common) = isotopologues("13CO", "CO", 70, 0.02, shape=(1, 2))
    common[:, 0, 1] = np.nan
    maps = mapped(rare, common, species="13CO", tex=14)
    assert maps["flags"][0, 1] == 4 + 256
    assert maps["ntot"][0, 1] == pytest.approx(cloud.ntot, rel=0.01)
    assert mapped(rare, common, species="13CO")["flags"][0, 1] == 4 + 256 + 8


@pytest.mark.parametrize("tau", [0.05, 0.5, 3.0])
def test_isotopologue_ratio(tau):
    cloud, cubes = isotopologues("C18O", "13CO", 8, tau)
    for species, scale in (("C18O", 1), ("13CO", 8)):
        maps = mapped(*cubes, species=species, abundance_ratio=8)
        assert [maps[name].item() for name in ("ntot", "tex", "flags")] == pytest.approx(
            [scale * cloud.ntot, 14, 0], rel=0.005
        )
    assert mapped(*cubes, species="C18O", abundance_ratio=1.02)["flags"].item() & 16


@pytest.mark.parametrize(("apart", "flag"), [(1.2, 64), (2.8, 0)])
def test_absorbers_that_shadow_each_other_are_flagged(apart, flag):
    line, axis = line_of("HCO+"), axis_of(-10, 12, 0.1)
    left = [1 + observe(line, Cloud(1e12, 3.0, 0.4, v, continuum=10.0), axis) / 10 for v in (0.0, apart)]
    data = 10 * (left[0] * left[1] - 1) + np.random.default_rng(0).normal(0, 0.2, (axis.size, 4, 4))
    fit = {"components": 2, "fixed": {"tex": 3.0}}
    maps = mapped(as_array(data, axis, line.reference), species="HCO+", continuum=10, fit=fit)
    assert np.median(maps["components"]) == 2
    assert np.median(maps["flags"]) == flag

"""Methods thin, thick and absorption, against formulas written out here."""

import numpy as np
import pytest

from coldens.pipeline import InputError, get_species, map_cubes
from support.sky import Cloud, as_array, axis_of, cloud_with_tau, line_of, mapped, observe, simulated, write

AXIS, LINE = axis_of(-8, 8, 0.05), line_of("C18O")
T0, BASE = 5.26868, {"species": "C18O", "window": (-3, 3)}


def planck(temperature):
    return T0 / np.expm1(T0 / temperature)


def partition(tex):
    j = np.arange(100)
    return np.sum((2 * j + 1) * np.exp(-T0 / 2 * j * (j + 1) / tex))


def per_opacity(tex):
    """Section 3 of the physics page, from the dipole moment."""
    return (
        3 * 6.62607e-27 / (8 * np.pi**3 * 0.11079e-18**2) * 1e5 * partition(tex) * np.exp(T0 / tex) / np.expm1(T0 / tex)
    )


def gaussian_cube(peak=1.0, shape=(1, 1), noise=0.0):
    data = peak * np.exp(-0.5 * (AXIS / 0.5) ** 2)[:, None, None] + noise * np.random.default_rng(0).normal(
        size=(AXIS.size, *shape)
    )
    return as_array(data, AXIS, LINE.reference), peak * 0.5 * np.sqrt(2 * np.pi)


@pytest.mark.parametrize(
    ("approximation", "contrast"),
    [
        ("none", planck(12) - planck(2.7255)),
        ("rayleigh-jeans", planck(12) * (12 - 2.7255) / 12),
        ("no-background", planck(12)),
    ],
)
def test_thin_forms(approximation, contrast):
    cube, area = gaussian_cube()
    maps = mapped(cube, **BASE, tex=12, approximation=approximation, filling_factor=0.5)
    assert maps["ntot"].item() == pytest.approx(per_opacity(12) * area / (0.5 * contrast), rel=2e-4)
    assert maps["tau"].item() == pytest.approx(-np.log(1 - 2 / (planck(12) - planck(2.7255))), rel=1e-4)
    assert (maps["moment1"].item(), maps["moment2"].item(), maps["flags"].item()) == pytest.approx(
        (0, 0.5, 0), abs=1e-5
    )


def test_source_size_gives_the_filling_factor():
    cube, _ = gaussian_cube()
    beam, source = (
        mapped(cube, **BASE, method="thin", tex=12, beam=30, **size)["ntot"].item()
        for size in ({}, {"source_size": "0.25 arcmin"})
    )
    assert source / beam == pytest.approx(5)


@pytest.mark.parametrize("tau", [0.1, 1, 3, 5])
def test_thick_recovers_the_column(tau):
    data = (planck(15) - planck(2.7255)) * -np.expm1(-tau * np.exp(-0.5 * (AXIS / 0.5) ** 2))
    maps = mapped(as_array(data[:, None, None], AXIS, LINE.reference), **BASE, method="thick", tex=15)
    assert maps["ntot"].item() == pytest.approx(per_opacity(15) * tau * 0.5 * np.sqrt(2 * np.pi), rel=3e-4)
    assert (maps["tau"].item(), maps["flags"].item()) == pytest.approx((tau, 0), rel=1e-3)


def test_a_saturated_line_gives_a_flagged_lower_limit():
    cloud = cloud_with_tau(LINE, 30.0, tex=10.0, sigma=0.5)
    maps = mapped(simulated(LINE, cloud, AXIS, (4, 4), noise=0.1), **BASE, method="thick", tex=10)
    assert np.all(maps["flags"] == 8)
    assert np.all((maps["ntot"] > 0.15 * cloud.ntot) & (maps["ntot"] < cloud.ntot))


@pytest.mark.parametrize("method", ["thin", "thick"])
def test_errors_are_the_changes_that_they_cause(method):
    cube, _ = gaussian_cube(3.0)

    def column(scale=1.0, tex=12.0, **settings):
        return mapped(cube.copy(data=cube.values * scale), **BASE, method=method, tex=tex, noise=0.1, **settings)

    plain, full = column(), column(tex_error=2.0, calibration_error=0.1)
    for name in ("ntot", "tau"):
        slopes = [(other[name].item() - plain[name].item()) / 1e-2 for other in (column(tex=12.02), column(1.001))]
        assert full[f"{name}_error"].item() == pytest.approx(
            np.linalg.norm([plain[f"{name}_error"].item(), *slopes]), rel=5e-3
        )
    assert full["ntot_error_stat"] == plain["ntot_error"]
    assert plain["moment0_error"].item() == pytest.approx(0.1 * 0.05 * np.sqrt(121))


def test_minimum_tex_is_below_every_other_choice():
    cube, area = gaussian_cube()
    maps = mapped(cube, **BASE, tex="minimum")
    least = min(per_opacity(tex) * area / (planck(tex) - planck(2.7255)) for tex in np.linspace(4, 30, 500))
    assert (maps["ntot"].item(), maps["flags"].item()) == pytest.approx((least, 8), rel=3e-4)


def test_undetected_pixels_get_a_limit_and_no_column():
    cube, _ = gaussian_cube(0.0, (5, 5), 0.1)
    maps = mapped(cube, **BASE, tex=12)
    expected = (
        (np.maximum(maps["moment0"], 0) + 3 * maps["moment0_error"]) * per_opacity(12) / (planck(12) - planck(2.7255))
    )
    np.testing.assert_allclose(maps["ntot_limit"], expected, rtol=3e-4)
    assert np.all(maps["flags"] == 2)
    assert all(np.isnan(maps[name]).all() for name in ("ntot", "tau", "moment1"))
    assert (mapped(cube, **BASE, tex=12, detection=0)["ntot"] < 0).any()


def test_bad_pixels_get_flags():
    data = gaussian_cube(2.0, (1, 6), 0.05)[0].values
    data[:, 0, 0] = np.nan
    data[:, 0, 1] = 0
    data[:, 0, 2] = 3
    data[160, 0, 3] = np.nan
    data[161, 0, 4] = np.inf
    maps = mapped(as_array(data, AXIS, LINE.reference), **BASE, tex=12)
    assert maps["flags"][0].tolist() == [1, 1, 1, 128, 128, 0]
    assert np.isnan(maps["moment0"][0, :3]).all()
    assert np.isfinite(maps["ntot"][0, 3:]).all()


def test_tex_map_with_unusable_pixels(tmp_path):
    cube = write(tmp_path / "cube.fits", gaussian_cube(1.0, (1, 4))[0].values, AXIS, LINE.reference)
    maps = mapped(cube, **BASE, tex=write(tmp_path / "tex.fits", [[12, 20, np.nan, 2]], BUNIT="K"))
    assert maps["flags"][0].tolist() == [0, 0, 16, 16]
    assert [maps["ntot"][0, x] for x in (0, 1)] == [mapped(cube, **BASE, tex=tex)["ntot"][0, 0] for tex in (12, 20)]


def test_absorption_against_a_continuum_map(tmp_path):
    continuum = np.array([[30.0, 80.0]])
    data = (planck(5) - planck(2.7255) - continuum) * -np.expm1(-2 * np.exp(-0.5 * (AXIS / 0.5) ** 2))[:, None, None]
    cube = write(tmp_path / "cube.fits", data + continuum, AXIS, LINE.reference)
    maps = mapped(
        cube,
        species="C18O",
        tex=5,
        baseline=0,
        continuum=write(tmp_path / "c.fits", continuum, BUNIT="K"),
        method="absorption",
        window=(-3, 3),
    )
    np.testing.assert_allclose(maps["ntot"], per_opacity(5) * 2 * 0.5 * np.sqrt(2 * np.pi), rtol=3e-4)
    np.testing.assert_allclose(maps["tau"], 2, rtol=1e-3)


def test_formaldehyde_takes_its_partition_function_from_trot():
    line = line_of("H2CO", "1_10-1_11")
    cube = simulated(line, Cloud(1e13, 1.7, 0.4, trot=15.0), AXIS)
    opacity = (
        -np.log1p(
            -cube.values.astype(float) / (0.23179 / np.expm1(0.23179 / 1.7) - 0.23179 / np.expm1(0.23179 / 2.7255))
        ).sum()
        * 0.05
    )
    # The paper's prefactor, with its fractional spin weights.
    expected = (
        1.9665e12
        * 2
        / 3
        * get_species("H2CO").partition_function(15)
        / 4
        * np.exp(15.40 / 15)
        / np.expm1(0.23179 / 1.7)
        * opacity
    )
    assert mapped(cube, species="H2CO", tex=1.7, trot=15)["ntot"].item() == pytest.approx(expected, rel=2e-3)
    with pytest.raises(InputError, match="trot"):
        map_cubes(cube, species="H2CO", tex=1.7)
    with pytest.raises(InputError, match="in emission"):
        map_cubes(cube.copy(data=-cube.values), species="H2CO", tex=1.7, trot=15)


def test_moment_map_with_a_line_width(tmp_path):
    cloud = cloud_with_tau(LINE, 2.0, tex=10.0, sigma=0.4)
    path = write(tmp_path / "map.fits", observe(LINE, cloud, AXIS, (2, 2)).sum(axis=0) * 0.05, frequency=LINE.reference)
    maps = mapped(path, species="C18O", method="thick", tex=10, line_width=0.4 * 2.35482, noise=0.1)
    np.testing.assert_allclose([maps["ntot"] / cloud.ntot, maps["tau"] / 2], 1, rtol=1e-3)
    bare = mapped(path, species="C18O", tex=10)
    assert np.isnan(bare["ntot_error"]).all()
    assert np.all(bare["flags"] == 0)
    assert np.all(bare["ntot"] < 0.6 * cloud.ntot)
    assert np.all(mapped(path, species="C18O", tex=10, noise=50.0)["flags"] == 2)


def test_ortho_para_ratio_gives_the_total():
    line = line_of("NH3", "(1,1)", has_trot=True)
    cube = simulated(line, Cloud(1e12, 6.0, 0.3, trot=12.0), axis_of(-30, 30, 0.1))
    para, total = (
        mapped(cube, species="NH3", tex=6, trot=12, **extra)["ntot"].item() for extra in ({}, {"ortho_para_ratio": 1.5})
    )
    assert (para, total) == pytest.approx((1e12, 2.5e12), rel=3e-3)

"""Method non-lte on spectra that pythonradex computes directly, between the grid's nodes."""

import functools

import numpy as np
import pytest

from coldens.pipeline import InputError, get_species, map_cubes
from support import radex
from support.data import real
from support.sky import as_array, axis_of, mapped, write

AXIS = axis_of(-6, 6, 0.08)


def cubes_of(path, indices, models, geometry="lvg-sphere", spectrum=radex.spectrum):
    spectra = [
        [radex.channel_means(functools.partial(spectrum, source, index), AXIS) for index in indices]
        for source in (radex.solve(path, *model, geometry=geometry) for model in models)
    ]
    species = get_species("", catalogue=path)
    listed = radex.source_of(path, geometry, 1.0).emitting_molecule.nu0
    frequencies = [species.transition(f"{listed[index]} Hz").frequency for index in indices]
    return [
        as_array(data.T[:, None], AXIS, frequency)
        for data, frequency in zip(np.swapaxes(spectra, 0, 1), frequencies, strict=True)
    ]


def fitted(cubes, path, **non_lte):
    return mapped(*cubes, species="X", catalogue=path, method="non-lte", non_lte=non_lte)


@pytest.mark.parametrize(
    ("file", "indices", "columns", "densities"),
    [
        ("co.dat", (0, 1, 2), (1.3e15, 2.9e16, 2.3e17), (1.3e3, 7.7e3)),
        ("hco+@xpol.dat", (0, 2, 3), (1.3e12, 1.9e13, 1.3e14), (3.3e4, 4.9e5)),
    ],
)
def test_recovery_with_tkin_fixed(file, indices, columns, densities):
    path = real(f"catalogues/lamda/{file}")
    models = [(n, density, 20.0) for n in columns for density in densities]
    maps = fitted(cubes_of(path, indices, models), path, tkin=20)
    np.testing.assert_allclose([maps["ntot"][0], maps["density"][0]], np.transpose(models)[:2], rtol=0.02)
    for pixel, model in enumerate(models):
        source = radex.solve(path, *model)
        found = [maps[name][0, pixel] for name in ("tau_2", "tex_2")]
        assert found == pytest.approx(
            [source.tau_nu0_individual_transitions[indices[1]], source.Tex[indices[1]]], rel=0.03
        )


def test_pythonradex_own_spectra_of_a_slab():
    def spectrum(source, index, velocity):
        rest = source.emitting_molecule.nu0[index]
        frequency = rest * (1 - velocity / 299792.458)
        return source.spectrum(frequency, "Rayleigh-Jeans") + radex.planck(rest, 2.7255) * np.expm1(
            -source.tau(frequency)
        )

    path = real("catalogues/lamda/hco+@xpol.dat")
    maps = fitted(
        cubes_of(path, (0, 2), [(1.9e13, 1.3e5, 20.0)], "static-slab", spectrum), path, tkin=20, geometry="static-slab"
    )
    assert (maps["ntot"].item(), maps["density"].item()) == pytest.approx((1.9e13, 1.3e5), rel=0.02)


def test_lte_is_met_at_high_density_and_missed_at_low():
    path = real("catalogues/lamda/hco+@xpol.dat")
    cubes = cubes_of(path, (0, 2, 3), [(5e12, 5e9, 20.0), (5e12, 1.3e5, 20.0)])
    maps = fitted(cubes, path, tkin=20, density_range=(1e4, 1e10))
    lte = mapped(cubes[0], species="X", catalogue=path, method="thick", tex=20)["ntot"]
    np.testing.assert_allclose(maps["lte_ratio"], maps["ntot"] / lte, rtol=0.01)
    assert maps["lte_ratio"][0, 0] == pytest.approx(1, abs=0.01)
    assert abs(maps["lte_ratio"][0, 1] - 1) > 0.1
    assert maps["flags"][0, 0] & 2048
    assert np.isnan(maps["density"][0, 0])
    assert 1e7 < maps["density_low"][0, 0] < 5e9


def test_formaldehyde_absorbs_at_low_density():
    path = real("catalogues/lamda/oh2co-h2.dat")
    frequencies = radex.source_of(path, "lvg-sphere", 1.0).emitting_molecule.nu0
    indices = [int(np.argmin(np.abs(frequencies - wanted))) for wanted in (4.83e9, 14.49e9)]
    cubes = cubes_of(path, indices, [(1.3e13, 2.3e4, 20.0)])
    maps = fitted(cubes, path, tkin=20, density_range=(1e3, 1e6), column_range=(1e12, 1e14))
    assert cubes[0].min() < -0.1
    assert 0 < maps["tex"].item() < 2.7
    assert maps["tau"].item() > 0
    assert (maps["ntot"].item(), maps["density"].item()) == pytest.approx((1.3e13, 2.3e4), rel=0.05)


@pytest.mark.slow
def test_tkin_from_a_map_and_free(tmp_path):
    path = real("catalogues/lamda/hco+@xpol.dat")
    models = [(1.9e13, 3.3e5, tkin) for tkin in (17.0, 33.0, 33.0)]
    cubes = cubes_of(path, (0, 1, 2, 4), models)
    ranges = {"density_range": (1e5, 1e6), "column_range": (3e12, 1e14), "tkin_range": (12, 50)}
    maps = fitted(cubes, path, tkin=write(tmp_path / "t.fits", [[17, 33, 90]], BUNIT="K"), **ranges)
    np.testing.assert_allclose(maps["density"][0], [3.3e5, 3.3e5, np.nan], rtol=0.02)
    assert maps["flags"][0].tolist() == [0, 0, 16]
    np.testing.assert_allclose(fitted(cubes, path, **ranges)["tkin"][0], [17, 33, 33], rtol=0.05)
    assert np.all(fitted(cubes, path, tkin=33, **ranges | {"density_range": (1e4, 1e5)})["flags"][0, 1:] & 32)


def test_a_maser_is_flagged():
    path = real("catalogues/lamda/co.dat")
    assert radex.solve(path, 1e16, 1e4, 100.0).tau_nu0_individual_transitions[0] < 0
    maps = fitted(
        cubes_of(path, (0, 1, 2), [(1e16, 1e4, 100.0)]),
        path,
        tkin=100,
        density_range=(3e3, 3e4),
        column_range=(3e15, 3e16),
    )
    assert maps["flags"].item() == 1024
    assert maps["ntot"].item() == pytest.approx(1e16, rel=0.02)


def test_refusals():
    path = real("catalogues/lamda/hco+@xpol.dat")
    cubes = cubes_of(path, (0, 2), [(1e13, 1e5, 20.0)])
    for settings, message in (
        ({"tkin": 5, "rates": path}, "has rates from"),
        ({}, "needs collision rates"),
        ({"rates": path.with_name("co.dat")}, "no line at"),
    ):
        with pytest.raises(InputError, match=message):
            map_cubes(*cubes, species="HCO+", method="non-lte", non_lte=settings)

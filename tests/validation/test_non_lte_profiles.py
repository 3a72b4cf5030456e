"""Hyperfine lines, components, filling factors and further partners, on spectra that pythonradex computes."""

import functools

import numpy as np
import pytest

from coldens.pipeline import InputError, get_species, map_cubes
from support import radex
from support.data import real
from support.sky import as_array, axis_of, mapped

C = 299792.458


def profile(source, frequency, velocity, fwhm=1.0):
    """All of the file's lines that lie near, with their opacities added."""
    rest, tau = source.emitting_molecule.nu0, source.tau_nu0_individual_transitions
    near = np.flatnonzero(np.abs(rest / frequency - 1) < 2e-4)
    depths = tau[near, None] * np.exp(
        -4 * np.log(2) * ((velocity - C * (1 - rest[near, None] / frequency)) / fwhm) ** 2
    )
    total, contrast = depths.sum(axis=0), radex.planck(frequency, source.Tex[near]) - radex.planck(frequency, 2.7255)
    return contrast @ depths * -np.expm1(-total - 1e-30) / (total + 1e-30)


def cubes_of(path, lines, pixels, axis, rms=0.0, fwhm=1.0, filling=1.0, repeats=1):
    """pixels: for each, its components as (N, density, T_kin, velocity)."""
    rng, cubes = np.random.default_rng(1), []
    for line in lines:

        def spectrum(gas, line=line):
            function = functools.partial(profile, radex.solve(path, *gas[:3], fwhm), line.frequency, fwhm=fwhm)
            return filling * radex.channel_means(function, axis - gas[3])

        data = np.transpose([sum(map(spectrum, pixel)) for pixel in pixels])[:, None].repeat(repeats, axis=1)
        cubes.append(as_array(data + rms * rng.standard_normal(data.shape), axis, line.frequency))
    return cubes


def lines_of(species, *names):
    return [get_species(species).transition(name) for name in names]


@pytest.mark.parametrize(
    ("species", "file", "names", "columns"),
    [("N2H+", "n2h+_hfs.dat", ("1-0", "3-2"), (4e12, 3e13)), ("HCN", "hcn@hfs.dat", ("1-0",), (2e13, 7e13))],
)
def test_hyperfine_lines(species, file, names, columns):
    path = real(f"catalogues/lamda/{file}")
    models = [(n, density, 15.0, 3.0) for n in columns for density in (7e4, 6e5)]
    cubes = cubes_of(path, lines_of(species, *names), [[m] for m in models], axis_of(-15, 20, 0.07), 0.003, 0.5)
    ranges = {"density_range": (1e4, 3e6), "column_range": (1e12, 1e15)}
    maps = mapped(*cubes, species=species, non_lte={"rates": path, "tkin": 15, **ranges})
    np.testing.assert_allclose([maps["ntot"][0], maps["density"][0]], np.transpose(models)[:2], rtol=0.05)
    assert not maps["flags"].any()
    assert np.abs(maps["velocity"] - 3).max() < 0.05


def test_cn_with_rates_that_have_no_hyperfine_levels():
    """Thin, so that the splitting cannot change the excitation."""
    source, cubes = radex.solve(path := real("catalogues/more_lamda/cn.dat"), 2e12, 3e5, 20.0), []
    for line in lines_of("CN", "1-0", "2-1"):
        parts, axis = line.hyperfine, axis_of(line.hyperfine.offsets[0] - 20, line.hyperfine.offsets[-1] + 20, 0.3)
        rows = np.abs(source.emitting_molecule.nu0 - line.frequency * (1 - parts.offsets[:, None] / C)).argmin(axis=1)
        shares = parts.strengths / np.bincount(rows, parts.strengths)[rows]
        data = sum(
            share * radex.channel_means(functools.partial(radex.spectrum, source, row), axis - offset)
            for row, share, offset in zip(rows, shares, parts.offsets, strict=True)
        )
        cubes.append(
            as_array((data + np.random.default_rng(0).normal(0, 2e-4, axis.size))[:, None, None], axis, line.frequency)
        )
    ranges = {"density_range": (3e4, 3e6), "column_range": (3e11, 3e13)}
    maps = mapped(*cubes, species="CN", non_lte={"rates": path, "tkin": 20, **ranges})
    assert (maps["ntot"].item(), maps["density"].item()) == pytest.approx((2e12, 3e5), rel=0.05)


def test_splitting_traps_as_hyperfine_levels_do(tmp_path):
    """Thick HCN from its hyperfine levels, and from the same rates summed over them."""
    from coldens.pipeline.methods.fitting.non_lte.excitation import GridProblem, _solve_row, _tidy
    from coldens.pipeline.species.lamda import Level, Partner, Radiative, parse_lamda

    data = parse_lamda(path := real("catalogues/lamda/hcn@hfs.dat"), path.read_text())
    j, weight = np.array([(int(level.labels[0]), level.weight) for level in data.levels]).T
    j, summed = j.astype(int), np.bincount(j.astype(int), weight)
    energy = np.bincount(j, weight * [level.energy for level in data.levels]) / summed
    decay, rates = np.zeros(summed.size), {}
    for line in data.lines:
        decay[j[line.upper]] += line.einstein_a * weight[line.upper] / summed[j[line.upper]]
    for upper, lower, *values in data.partners[0].rates:
        if (pair := (j[int(upper) - 1], j[int(lower) - 1]))[0] > pair[1]:
            rates[pair] = rates.get(pair, 0) + np.array(values) * weight[int(upper) - 1] / summed[pair[0]]
    plain = data._replace(
        levels=[Level(float(e), float(g), ()) for e, g in zip(energy, summed, strict=True)],
        lines=[
            Radiative(u, u - 1, float(decay[u]), float((energy[u] - energy[u - 1]) / radex.H_OVER_K))
            for u in range(1, summed.size)
            if decay[u]
        ],
        partners=[
            Partner(1, data.partners[0].temperatures, [[u + 1, low + 1, *v.tolist()] for (u, low), v in rates.items()])
        ],
    )
    (tmp_path / "plain.dat").write_text(_tidy(plain))
    splittings = np.eye(1, 3).repeat(len(plain.lines), axis=0)
    splittings[:2] = 1 / 9, 3 / 9, 5 / 9
    exact = radex.solve(path, 1e14, 2e5, 15.0)
    wanted = np.average(exact.Tex[:3], weights=exact.tau_nu0_individual_transitions[:3])
    split, whole = (
        _solve_row(GridProblem(tmp_path / "plain.dat", "lvg-sphere", 2.7255, own), {1: 2e5}, 15.0, np.array([1e14]))[
            1, 0, 0
        ]
        for own in (splittings, None)
    )
    assert abs(split - wanted) < 0.3 * abs(whole - wanted)


@pytest.mark.parametrize("calibration", [0.0, 0.05])
def test_components_and_their_errors(calibration):
    path, first = real("catalogues/lamda/hco+@xpol.dat"), (2e13, 5e4, 20.0, 0.0)
    pixels = [[first], [first, (8e12, 3e5, 20.0, 1.6)], [first, (1e13, 1e5, 20.0, 4.0)]]
    cubes = cubes_of(path, lines_of("HCO+", "1-0", "3-2"), pixels, axis_of(-10, 15, 0.1), 0.08, repeats=60)
    maps = mapped(*cubes, species="HCO+", non_lte={"rates": path, "tkin": 20}, calibration_error=calibration)
    misses = np.abs(maps["ntot"] - [2e13, 2.8e13, 3e13])
    assert np.all(np.median(maps["components"], axis=0) == [1, 2, 2])
    assert np.median(misses / maps["ntot"]) < 0.05
    assert np.nanmedian(maps["density_c2"][:, 1]) == pytest.approx(3e5, rel=0.1)
    assert 0.58 < np.mean(misses[:, 1:] < maps["ntot_error_stat"][:, 1:]) < 0.8 + 2 * calibration
    assert np.all((np.nanmedian(maps["ntot_error"] / maps["ntot_error_stat"], axis=0) > 1.1) == bool(calibration))


def test_a_fitted_filling_factor():
    path, lines = real("catalogues/lamda/hco+@xpol.dat"), lines_of("HCO+", "1-0", "3-2", "4-3")
    cubes = cubes_of(path, lines, [[(5e13, 1e5, 20.0, 0.0)]], axis_of(-8, 8, 0.08), 0.001, filling=0.3)
    maps = mapped(*cubes, species="HCO+", non_lte={"rates": path, "tkin": 20}, filling_factor="fit")
    assert (maps["ntot"].item(), maps["filling_factor"].item()) == pytest.approx((5e13, 0.3), rel=0.05)
    with pytest.raises(InputError, match="only method"):
        map_cubes(cubes[0], species="HCO+", tex=10, filling_factor="fit")


def test_helium_and_electrons_collide_too():
    from pythonradex import helpers

    path, axis = real("catalogues/more_lamda/catom.dat"), axis_of(-6, 6, 0.1)
    source, ratio = radex.source_of(path, "lvg-sphere", 1.0), 9 * np.exp(-170.6 / 30)
    shares = {"para-H2": 1 / (1 + ratio), "ortho-H2": ratio / (1 + ratio), "He": 0.2, "e": 0.03}
    gas = {name: 500e6 * share for name, share in shares.items()}
    source.update_parameters(1e21, 30.0, gas, functools.partial(helpers.B_nu, T=2.7255), 0, 0)
    source.solve_radiative_transfer()
    cubes = [
        as_array(
            radex.channel_means(functools.partial(profile, source, line.frequency), axis)[:, None, None],
            axis,
            line.frequency,
        )
        for line in lines_of("[CI]", "1-0", "2-1")
    ]
    given = {"rates": path, "tkin": 30, "density_range": (1e2, 1e4), "electron_fraction": 0.03}
    densities = [
        mapped(*cubes, species="CI", non_lte=given | own)["density"].item() for own in ({}, {"helium_fraction": 0})
    ]
    assert densities[0] == pytest.approx(500, rel=0.015)
    assert densities[1] > 1.02 * densities[0]
    with pytest.raises(InputError, match="no rates for that partner"):
        map_cubes(*cubes, species="CI", non_lte=given | {"rates": real("catalogues/lamda/co.dat")})

"""Components, priors, borrowed temperatures and contradictions, on skies from radiative transfer written out here."""

import json

import numpy as np
import pytest
from astropy.io import fits

from coldens.kernels.physics import flags
from coldens.pipeline import InputError, run
from coldens.pipeline.methods.fitting.profiles import passes
from coldens.pipeline.results.fits_maps import MapFiles
from coldens.pipeline.results.registry import describe
from support.runs import write_config
from support.skies import Gas, blob, bump, noisy, pulls
from support.sky import Cloud, as_array, assert_same_files, axis_of, line_of, mapped, read_all, simulated, write

AXIS = axis_of(-14, 14, 0.08)
N2HP = Gas("N2H+", tex=5.5)


def fitted(data, gas=N2HP, axis=AXIS, **settings):
    return mapped(as_array(data, axis, gas.frequency), species=gas.species, **settings)


def sound(maps):
    return maps["flags"] & ~flags.BORROWED == 0


def scatter(maps, truth):
    return np.sqrt(np.nanmean(np.log(maps["ntot"] / truth) ** 2))


def ammonia(cloud, snr, size=12, **settings):
    lines, axis = [line_of("NH3", name, has_trot=True) for name in ("(1,1)", "(2,2)")], axis_of(-30, 30, 0.1)
    noise = float(simulated(lines[0], cloud, axis).max()) / snr
    cubes = [simulated(line, cloud, axis, (size, size), noise=noise, seed=seed) for seed, line in enumerate(lines)]
    return mapped(*cubes, species="NH3", **settings)


def test_a_bright_line_gets_its_best_fit():
    data = noisy(N2HP.spectra(AXIS, np.geomspace(8e12, 3e13, 36).reshape(6, 6), 0.3, 0.25), 0.01)
    posterior, best = fitted(data, neighbours=False), fitted(data, estimate="best-fit")
    assert not posterior["flags"].any()
    assert "ntot_p16" not in best
    for name in ("ntot", "tau", "tex", "sigma", "velocity"):
        assert np.abs((posterior[name] - best[name]) / best[f"{name}_error"]).max() < 0.2
        assert posterior[f"{name}_error"] == pytest.approx(best[f"{name}_error"], rel=0.1)
    assert (posterior["ntot_p84"] - posterior["ntot_p16"]) / 2 == pytest.approx(posterior["ntot_error"], rel=1e-3)


def test_faint_pixels_borrow_tex_and_keep_their_own_column():
    column = np.exp(np.random.default_rng(1).uniform(np.log(1.5e12), np.log(1e13), (30, 30)))
    data = noisy(N2HP.spectra(AXIS, column, 0.0, 0.25), 0.08)
    maps, alone = fitted(data), fitted(data, neighbours=False)
    assert sound(maps).mean() > 0.98
    assert sound(alone).mean() > 0.98
    assert np.all(maps["flags"][column < 3e12] & flags.BORROWED)
    assert scatter(maps, column) < 0.6 * scatter(alone, column)
    assert np.polyfit(np.log(column).ravel(), np.log(maps["ntot"]).ravel(), 1)[0] == pytest.approx(1, abs=0.03)
    assert np.mean(np.abs(pulls(maps, column)) < 1) > 0.62


def test_a_bright_pixel_is_not_talked_out_of_its_tex():
    signal = N2HP.spectra(AXIS, np.full((15, 15), 8e12), 0.0, 0.25)
    signal[:, 7, 7] = Gas("N2H+", tex=12.0).spectra(AXIS, 3e13, 0.0, 0.25)[:, 0, 0]
    maps = fitted(noisy(signal, 0.08))
    assert abs(maps["tex"][7, 7] - 12) < 3 * maps["tex_error"][7, 7] < 2
    assert maps["flags"][7, 7] == 0


def test_n_has_no_seam_where_tau_fades():
    column = np.broadcast_to(np.geomspace(1e12, 2e13, 60), (8, 60))
    maps = fitted(noisy(N2HP.spectra(AXIS, column, 0.0, 0.25), 0.06))
    assert np.abs(np.diff(np.log(maps["ntot"]), axis=1)).max() < 0.4
    assert sound(maps).mean() > 0.98


@pytest.mark.parametrize(("count", "settings"), [(3, {}), (6, {"components": 6})])
def test_the_evidence_finds_each_component(count, settings):
    gas, axis = Gas("HCN", tex=7.0), axis_of(-25, 45, 0.1)
    velocities = np.array([0, 1.3, 2.9, 16, 17.4, 19.1])[:count]
    columns = 3e12 * np.random.default_rng(count).uniform(0.7, 1.4, (count, 8, 8))
    signal = sum(gas.spectra(axis, *own, 0.25) for own in zip(columns, velocities, strict=True))
    maps = fitted(noisy(signal, 0.04), gas, axis, **settings)
    assert np.mean(maps["components"] == count) > 0.95
    assert f"ntot_c{count + 1}" not in maps
    found = np.array([maps[f"velocity_c{n + 1}"] for n in range(count)])
    assert np.sort(np.nanmedian(found, axis=(1, 2))) == pytest.approx(velocities, abs=0.02)
    assert np.nansum([maps[f"ntot_c{n + 1}"] for n in range(count)], axis=0) == pytest.approx(maps["ntot"], rel=1e-5)
    assert np.abs(pulls(maps, columns.sum(axis=0))).max() < 4


def crossing():
    """Two filaments, each of which is the brighter one somewhere."""
    y, x = np.indices((24, 24)) - 11.5
    parts = (9e12 * np.exp(-0.5 * (y / 5) ** 2), 0.03 * x), (9e12 * np.exp(-0.5 * (x / 5) ** 2), 1.1 + 0.03 * y)
    return parts, noisy(sum(N2HP.spectra(AXIS, *part, 0.2) for part in parts), 0.06)


def test_components_follow_structures_and_do_not_swap():
    parts, data = crossing()
    maps = fitted(data)
    order = sorted((1, 2), key=lambda number: np.nanmedian(maps[f"velocity_c{number}"]))
    for number, (column, velocity) in zip(order, parts, strict=True):
        assert np.abs(maps[f"velocity_c{number}"] - velocity)[column > 2e12].max() < 0.15
    assert all(describe(name) for name in maps)


def test_a_cold_core_without_its_22_line_gets_a_column():
    # The (2,2) line is then detected in about 13% of the 144 pixels, which is over four standard errors below 30%.
    trot = 8.5
    cloud = Cloud(3e14, 5.5, 0.15, trot=trot)
    maps = ammonia(cloud, 10)
    best = ammonia(cloud, 10, estimate="best-fit")
    assert np.isnan(best["ntot"]).mean() > 0.7
    assert sound(maps).mean() > 0.97
    assert np.median(maps["ntot"]) == pytest.approx(3e14, rel=0.08)
    assert np.median(maps["trot"]) == pytest.approx(trot, abs=0.7)
    given = ammonia(cloud, 10, trot=trot)
    assumed = given["flags"] & flags.TEMPERATURE_ASSUMED != 0
    assert assumed.mean() > 0.7
    assert np.isnan(given["trot"][assumed]).all()
    assert np.isfinite(given["ntot"]).all()


def test_a_given_tex_stands_in_where_tau_is_not_measured():
    column = np.repeat([[1e12], [3e13]], 8, axis=1)
    # Noise at the stated level would pass the three-sigma test for opacity in about 1% of the faint pixels.
    data = noisy(N2HP.spectra(AXIS, column, 0.0, 0.25), 0.025)
    settings = {"tex": 9.0, "method": "hyperfine-fit", "noise": 0.04}
    maps, best = (fitted(data, **settings, estimate=way) for way in ("posterior", "best-fit"))
    assert np.all(maps["flags"][0] == flags.TAU_UNCONSTRAINED | flags.TEMPERATURE_ASSUMED)
    assert np.all(maps["tex"][0] == 9)
    assert maps["ntot"][0] == pytest.approx(best["ntot"][0], rel=1e-3)
    assert sound(maps)[1].all()
    assert maps["tex"][1] == pytest.approx(5.5, rel=0.03)


def test_priors_can_be_set_and_are_reported(tmp_path):
    write(tmp_path / "cube.fits", noisy(N2HP.spectra(AXIS, 6e11, 0.0, 0.25), 0.03, 4), AXIS, N2HP.frequency)
    config = write_config(tmp_path, species="N2H+", physics={}, fit={"priors": {"tex": [20, 22]}}, output={})
    directory = run(config).directory
    assert read_all(directory)["tex"] == pytest.approx(21, abs=1)
    assert "had 68% at 20 to 22 K" in (directory / "report.html").read_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fit": {"priors": {"tex": [2, 9]}}}, "one side of the background"),
        ({"fit": {"priors": {"tex": [4, 9]}, "estimate": "best-fit"}}, "belong to"),
        ({"fit": {"fixed": {"tex": 5}, "estimate": "posterior"}}, "fit.fixed.tex"),
        ({"components": 7}, "less than or equal to 6"),
        ({"anomalies": True, "method": "hyperfine-ratio"}, "no anomalies"),
    ],
)
def test_settings_that_cannot_be_honoured(settings, message):
    with pytest.raises(InputError, match=message):
        fitted(noisy(N2HP.spectra(AXIS, 6e12, 0.0, 0.25), 0.05, 2), **settings)


def test_a_flat_top_alone_does_not_measure_tau():
    gas, axis = Gas("HCO+", tex=9.0), axis_of(-6, 6, 0.1)
    data = noisy(gas.emission(gas.tau(axis, 4e11, np.array([[-0.3]]), 0.3) + gas.tau(axis, 4e11, 0.3, 0.3)), 0.03, 10)
    settings = {"method": "hyperfine-fit", "components": 1}
    maps, best = fitted(data, gas, axis, **settings), fitted(data, gas, axis, estimate="best-fit", **settings)
    assert np.median(best["ntot"]) > 3 * 8e11
    assert np.all(best["flags"][np.isfinite(best["tau"])] & flags.PARAMETER_FREE)
    assert np.all(maps["flags"] & flags.BORROWED)
    assert np.median(maps["ntot"]) < 1.6 * 8e11
    assert np.abs(pulls(maps, 8e11)).max() < 2


def anomalous_hcn(snr):
    gas, axis, strengths = Gas("HCN", tex=6.0), axis_of(-20, 20, 0.1), np.array([1.7, 1.0, 0.7])
    pattern = gas.line.hyperfine
    strengths /= strengths @ pattern.strengths
    tau = sum(
        own * bump(axis, offset, 0.4)
        for own, offset in zip(strengths * pattern.strengths, pattern.offsets, strict=True)
    )
    return noisy(gas.emission(tau), gas.emission(tau).max() / snr, 12), gas, axis, strengths


def test_neighbours_show_an_anomaly_that_a_pixel_cannot():
    *given, _ = anomalous_hcn(4)
    assert np.mean(fitted(*given)["flags"] & flags.CONTRADICTED != 0) > 0.9
    assert np.mean(fitted(*given, neighbours=False)["flags"] & flags.CONTRADICTED != 0) < 0.3


def test_anomalies_are_fitted_and_mapped():
    *given, strengths = anomalous_hcn(60)
    maps = fitted(*given, anomalies=True)
    assert sound(maps).mean() > 0.95
    assert all(describe(name) for name in maps)
    for name, true in zip(("blue", "main", "red"), strengths, strict=True):
        assert np.median(maps[f"anomaly_{name}"]) == pytest.approx(true, rel=0.08)


@pytest.mark.parametrize("estimate", ["posterior", "best-fit"])
@pytest.mark.parametrize(
    ("cloud", "contradicted"),
    [
        (Cloud(1e15, 9.0, 0.4, trot=22.0), False),
        (Cloud(3e15, 12.0, 0.6, trot=60.0), True),
        (Cloud(3e15, 25.0, 0.3, trot=13.0), True),
    ],
)
def test_ammonia_beyond_its_thermometer(cloud, contradicted, estimate):
    maps = ammonia(cloud, 100, 3, estimate=estimate)
    assert np.all((maps["flags"] & flags.CONTRADICTED != 0) == contradicted)


@pytest.mark.parametrize("settings", [{}, {"abundance_ratio": 50}])
@pytest.mark.parametrize("front", [0.0, 2.5])
def test_a_self_absorbed_main_line(front, settings):
    rare, common, axis = Gas("H13CO+", tex=10.0), Gas("HCO+", tex=10.0), axis_of(-8, 8, 0.06)
    absorbed = common.spectra(axis, 4e13, 0.0, 0.3) * np.exp(-front * bump(axis, 0.1, 0.25))
    signals = (rare.spectra(axis, 8e11, 0.0, 0.3), rare), (absorbed, common)
    cubes = [as_array(noisy(signal, 0.06, 6, seed), axis, gas.frequency) for seed, (signal, gas) in enumerate(signals)]
    assert np.all((mapped(*cubes, species="H13CO+", **settings)["flags"] & flags.CONTRADICTED != 0) == bool(front))


def test_either_isotopologue_may_be_the_runs_own():
    rare, common, axis = Gas("C18O", tex=14.0), Gas("13CO", tex=14.0), axis_of(-8, 8, 0.1)
    signals = (rare.spectra(axis, 2e15, 0.0, 0.5), rare), (common.spectra(axis, 16e15, 0.0, 0.5), common)
    cubes = [as_array(noisy(signal, 0.1, 5, seed), axis, gas.frequency) for seed, (signal, gas) in enumerate(signals)]
    first, second = (mapped(*cubes, species=name, abundance_ratio=8) for name in ("C18O", "13CO"))
    assert second["ntot"] == pytest.approx(8 * first["ntot"], rel=0.01)
    assert np.abs(pulls(first, 2e15)).max() < 3.5
    assert second["ntot_p84"] == pytest.approx(8 * first["ntot_p84"], rel=0.01)


@pytest.fixture
def cloud_on_disk(tmp_path):
    write(
        tmp_path / "cube.fits",
        noisy(N2HP.spectra(AXIS, 2e13 * blob(16, 3) + 1e12, 0.0, 0.25), 0.05),
        AXIS,
        N2HP.frequency,
    )
    return write_config(tmp_path, species="N2H+", physics={})


@pytest.mark.parametrize("estimate", ["posterior", "best-fit"])
def test_a_result_passes_on_the_errors_and_flags_of_its_tex(estimate, cloud_on_disk, tmp_path, cli):
    first = read_all(run(cloud_on_disk, settings={"estimate": estimate}).directory)
    gas = Gas("N2D+", "2-1", tex=5.5)
    write(tmp_path / "d.fits", noisy(gas.spectra(AXIS, 2e11, 0.0, 0.25), 0.003, 16), AXIS, gas.frequency)
    fits.writeto(tmp_path / "plain.fits", first["tex"])
    for name, tex in (("folder", "out"), ("map", "out/tex.fits"), ("plain", "plain.fits")):
        assert cli("map", "d.fits", "--species", "N2D+", "--tex", tex, "-o", name, "--set", "report=false").status == 0
    folder, of_map, plain = (read_all(tmp_path / name) for name in ("folder", "map", "plain"))
    assert all(np.array_equal(folder[name], of_map[name], equal_nan=True) for name in folder)
    assert np.array_equal(folder["ntot"], plain["ntot"])
    doubts, measured = flags.BORROWED | flags.TEMPERATURE_ASSUMED, first["tex_error"] > 0
    assert np.array_equal(folder["flags"] & doubts, first["flags"] & doubts)
    assert (folder["flags"] & doubts).any()
    assert np.array_equal(np.isnan(first["tex_error"]), first["flags"] & flags.TEMPERATURE_ASSUMED != 0)
    assert folder["tex_error"][measured] == pytest.approx(first["tex_error"][measured])
    assert np.all(folder["ntot_error"][measured] > plain["ntot_error"][measured])
    inputs = json.loads((tmp_path / "folder/provenance.json").read_text())["inputs"]
    assert [found["path"].rpartition("/")[2] for found in inputs] == [
        "d.fits",
        "tex.fits",
        "tex_error.fits",
        "flags.fits",
    ]
    assert "has no trot.fits" in cli("map", "d.fits", "--species", "N2D+", "--tex", "5", "--set", "trot=out").err


def test_a_result_passes_on_the_error_of_its_trot(tmp_path):
    lines, axis = [line_of("NH3", name, has_trot=True) for name in ("(1,1)", "(2,2)")], axis_of(-30, 30, 0.1)
    for seed, line in enumerate(lines):
        cube = simulated(line, Cloud(5e14, 6.0, 0.3, trot=11.0), axis, (2, 2), noise=0.15, seed=seed)
        write(tmp_path / f"{seed}.fits", cube.values, axis, line.reference)
    config = {
        "species": "NH3",
        "lines": [{"file": tmp_path / f"{n}.fits"} for n in (0, 1)],
        "output": {"report": False},
    }
    first = read_all(run(config, output=tmp_path / "both", settings={"neighbours": False}).directory)
    fits.writeto(tmp_path / "plain.fits", first["trot"])
    fits.writeto(tmp_path / "warmer.fits", first["trot"] + 0.01 * first["trot_error"])
    passed, plain, warmer = (
        mapped(tmp_path / "0.fits", species="NH3", trot=tmp_path / name)
        for name in ("both", "plain.fits", "warmer.fits")
    )
    assert passed["ntot_error"] == pytest.approx(
        np.hypot(plain["ntot_error"], 100 * (warmer["ntot"] - plain["ntot"])), rel=0.02
    )


@pytest.fixture
def filaments(tmp_path):
    write(tmp_path / "cube.fits", crossing()[1], AXIS, N2HP.frequency)
    return write_config(tmp_path, species="N2H+", physics={}, compute={"workers": 1, "checkpoint": 0})


def test_tiles_do_not_change_a_bit(filaments, tmp_path):
    small = run(filaments, output=tmp_path / "small", settings={"workers": 3, "memory": "4 MB"})
    assert_same_files(run(filaments).directory, small.directory)


@pytest.mark.parametrize(("owner", "method"), [(passes._TileFit, "__call__"), (MapFiles, "write")])
@pytest.mark.slow
def test_a_stopped_run_does_not_repeat_its_passes(owner, method, filaments, tmp_path, monkeypatch):
    settings, done = {"memory": "8 MB"}, []
    pass_once, stop_in = passes._TileFit.__call__, getattr(owner, method)
    monkeypatch.setattr(passes._TileFit, "__call__", lambda *given: done.append(1) or pass_once(*given))
    whole, needed = run(filaments, output=tmp_path / "whole", settings=settings).directory, len(done)
    done.clear()

    def stop(*given):
        if len(done) >= needed // 2:
            raise KeyboardInterrupt
        done.append(1)
        return stop_in(*given)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(owner, method, stop)
        run(filaments, settings=settings)
    assert_same_files(whole, run(filaments, settings=settings).directory)
    assert needed > 8
    assert len(done) == needed

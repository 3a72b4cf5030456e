"""Method lte: its options, its choice by `auto`, and its files."""

import json
import shlex

import numpy as np
import pytest
from astropy.io import fits

from coldens.pipeline import InputError, map_cubes, read_maps, run, write_maps
from support.bands import Emitter, band, unknown_lines, write_band
from support.data import real
from support.sky import assert_same_files, mapped, read_all

LADDER, SHAPE = np.arange(220.35e9, 220.8e9, 0.49e6), (6, 6)
RAMP = np.linspace(0.5, 1.5, 36).reshape(SHAPE)
CORE = Emitter("CH3CN", 1e15 * RAMP, 150.0, 4.0, 2.0)
HNCO = CORE._replace(species="HNCO", ntot=3e15 * RAMP)


def written(tmp_path, *gases, extra=0.0, noise=0.1, name="band.fits", frequency=LADDER, **options):
    signal = band(gases or [CORE], frequency, SHAPE) + extra
    return write_band(tmp_path / name, signal, frequency, noise, np.random.default_rng(list(name.encode())), **options)


def assert_holds(maps, truth, name="ntot"):
    pulls = (maps[name] - truth) / maps[f"{name}_error"]
    assert np.abs(pulls).max() < 4.5
    assert abs(pulls.mean()) < 0.8
    assert 0.55 < pulls.std() < 1.5


def test_auto_picks_it_only_where_lines_are_crowded_or_blend(tmp_path):
    others = unknown_lines(LADDER, np.random.default_rng(1), 6, 25.0, 2.0)
    broad = CORE._replace(sigma=25.0, ntot=1e16 * RAMP)
    for path, settings, method in (
        (written(tmp_path, name="clean.fits"), {}, "rotation-diagram"),
        (written(tmp_path, name="crowded.fits", extra=others), {}, "lte"),
        (written(tmp_path, broad, name="broad.fits"), {"tex": 150}, "lte"),
        (tmp_path / "crowded.fits", {"version": 1}, "rotation-diagram"),
    ):
        assert map_cubes(path, species="CH3CN", **settings).attrs["method"] == method, path.name


def test_a_tie_gives_one_line_a_temperature_and_a_ratio_gives_it_a_column(tmp_path):
    path, species = written(tmp_path, CORE, HNCO), ["CH3CN", "HNCO"]
    free, tied = (
        mapped(path, species=species, **key) for key in ({"neighbours": False}, {"lte.species.HNCO.like": "ch3cn"})
    )
    assert np.mean(free["HNCO/flags"] == 4096) > 0.8
    assert np.all(tied["HNCO/flags"] == 0)
    assert np.all(tied["HNCO/ntot_error"] < 0.2 * free["HNCO/ntot_error"])
    assert_holds(tied, HNCO.ntot, "HNCO/ntot")
    for name in ("tex", "velocity", "sigma"):
        np.testing.assert_array_equal(tied[name], tied[f"HNCO/{name}"])
    held = mapped(path, species=species, lte={"species": {"HNCO": {"like": "CH3CN", "ratio": 3}}})
    np.testing.assert_allclose(held["HNCO/ntot"], 3 * held["ntot"], rtol=1e-5)
    assert_holds(held, CORE.ntot)


def test_parameters_are_fixed_and_bounded(tmp_path):
    path = written(tmp_path)
    fixed = mapped(path, species="CH3CN", lte={"species": {"CH3CN": {"tex": 150, "sigma": "2000 m/s"}}})
    assert fixed["tex"] == pytest.approx(150)
    assert not fixed["tex_error"].any()
    assert not fixed["flags"].any()
    assert_holds(fixed, CORE.ntot)
    bounded = mapped(path, species="CH3CN", method="lte", fit={"bounds": {"tex": [20, 140]}}, components=1)
    assert bounded["tex"] == pytest.approx(140)
    assert np.all(bounded["flags"] & 32)


def test_errors_of_a_given_temperature_and_of_the_calibration(tmp_path):
    path = written(tmp_path, noise=0.02)
    low, plain, high = (mapped(path, species="CH3CN", method="lte", tex=tex, components=1) for tex in (149, 150, 151))
    for settings, expected in (
        ({"tex_error": 5}, 2.5 * abs(high["ntot"] - low["ntot"])),
        ({"calibration_error": 0.1}, 0.108 * plain["ntot"]),
    ):
        found = mapped(path, species="CH3CN", method="lte", tex=150, **settings)
        np.testing.assert_allclose(
            np.sqrt(found["ntot_error"] ** 2.0 - found["ntot_error_stat"] ** 2.0), expected, rtol=0.08
        )


def test_an_absent_species_gets_a_limit_from_all_its_lines_even_among_unknown_ones(tmp_path):
    others = unknown_lines(LADDER, np.random.default_rng(2), 10, 10.0, 2.0)
    maps = mapped(written(tmp_path, HNCO, extra=others), species=["HNCO", "CH3CN"], tex=150, **{"source.velocity": 4})
    assert np.mean(maps["CH3CN/flags"] == 2) > 0.9
    # The noise of a thin model's amplitude, by brute force.
    unit = band([CORE._replace(ntot=1e10)], LADDER)
    sigma = 1e10 * 0.1 / np.sqrt(np.sum(unit**2))
    assert 3 * sigma < np.nanmedian(maps["CH3CN/ntot_limit"]) < 6 * sigma


def test_noise_is_seldom_detected(tmp_path):
    path = write_band(tmp_path / "a.fits", np.zeros((LADDER.size, 40, 40)), LADDER, 0.1, np.random.default_rng(3))
    maps = mapped(path, species=["CH3CN", "HNCO"])
    assert max(np.isfinite(maps[name]).mean() for name in ("ntot", "HNCO/ntot")) < 0.01
    assert np.isfinite(np.fmax(maps["ntot"], maps["ntot_limit"])).all()


def test_a_source_size_is_fitted_from_thick_lines_in_two_beams(tmp_path):
    upper, paths = np.arange(257.2e9, 257.6e9, 0.49e6), []
    for frequency, beam in ((LADDER, 1.0), (upper, 2.0)):
        gas = Emitter("CH3CN", 3e16, 150.0, 4.0, 2.0, 0.25 / (0.25 + beam**2))
        paths.append(
            write_band(
                tmp_path / f"{beam}.fits", band([gas], frequency), frequency, 0.1, np.random.default_rng(4), beam=beam
            )
        )
    maps = mapped(*paths, species="CH3CN", source_size="fit")
    for name, true in (("ntot", 3e16), ("tex", 150), ("source_size", 0.5)):
        assert abs(maps[name].item() - true) < 3.5 * maps[f"{name}_error"].item() < 0.2 * true
    assert maps["filling_factor"].item() == pytest.approx(0.2, rel=0.05)
    assert mapped(*paths, species="CH3CN", method="lte", source_size=0.5)["ntot"].item() == pytest.approx(
        3e16, rel=0.02
    )


def test_cuts_and_bad_pixels(tmp_path):
    extra = np.zeros((LADDER.size, *SHAPE))
    extra[:, 0, 0], extra[700:720, 0, 1], extra[800, 0, 2], extra[805, 0, 3] = np.nan, np.nan, np.inf, 1e4
    path = written(tmp_path, extra=extra)
    whole, cut = (
        mapped(path, species="CH3CN", method="lte", neighbours=False, lte=keys)
        for keys in ({}, {"frequencies": ["220.72 GHz", 220800], "max_energy": 110})
    )
    assert whole["flags"].ravel().tolist() == [1] + [0] * 35
    assert np.nanmax(np.abs(whole["ntot"] / CORE.ntot - 1)) < 0.05
    assert np.nanmin(cut["tex_error"] / whole["tex_error"]) > 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"species": ["CH3CN", "HNCO"], "method": "thin"}, 'needs "lte"'),
        ({"species": ["CH3CN", "ch3cn"]}, "named twice"),
        ({"species": ["CH3CN", "HCN"]}, "no line of HCN"),
        ({"lte.species.HNCO.tex": 50}, "not one of the run's species"),
        ({"lte.species.CH3CN.ratio": 50}, "needs `like`"),
        ({"lte.species.CH3CN.tx": 50}, "unknown key"),
        ({"species": ["CH3CN", "HNCO"], "lte.species.HNCO.like": "CH3CN", "lte.species.CH3CN.like": "HNCO"}, "circle"),
        ({"lte.frequencies": [220, 221]}, "in MHz"),
        ({"method": "lte", "tex": "minimum"}, "cannot use it"),
        ({"method": "lte", "mask": "signal"}, "cannot use it"),
    ],
)
def test_refusals(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        map_cubes(written(tmp_path), **{"species": "CH3CN"} | settings)


@pytest.mark.slow
def test_files_of_several_species(cli, tmp_path):
    unknown = 20 * np.exp(-0.5 * ((LADDER / 220.398684e9 - 1) * 3e5 + 4) ** 2 / 4)[:, None, None]
    data = fits.getdata(written(tmp_path, CORE, HNCO, extra=unknown))
    command = shlex.split("map band.fits --species CH3CN --species HNCO --set model=true --set dataset=netcdf")
    assert cli(*command).status == 0
    out = tmp_path / "out"
    own, other, record = read_all(out), read_all(out / "HNCO"), json.loads((out / "provenance.json").read_text())
    np.testing.assert_allclose(own["model"] + other["model"], own["total_model"], atol=1e-4)
    np.testing.assert_allclose(other["model"], band([HNCO], LADDER, SHAPE), atol=0.25)
    for maps, prefix in ((own, ""), (own, "total_"), (other, "")):
        np.testing.assert_allclose(maps[f"{prefix}model"] + maps[f"{prefix}residual"], data, atol=0.05)
    assert [fits.getval(path / "ntot.fits", "SPECIES") for path in (out, out / "HNCO")] == ["CH3CN", "HNCO"]
    np.testing.assert_array_equal(read_maps(out / "HNCO")["ntot"], read_maps(out)["HNCO/ntot"])
    (line,) = record["unknown_lines"]
    assert line["candidates"][0].startswith("13CO 2-1")
    assert "13CO 2-1" in (out / "report.html").read_text()
    assert cli("plot", "out").status == 0

    run(out / "run.toml", output="again", settings={"workers": 1, "memory": "1 MB"})
    write_maps(read_maps(out), "copy")
    for folder in ("", "HNCO"):
        assert_same_files(out / folder, tmp_path / "again" / folder)
        np.testing.assert_array_equal(read_maps(tmp_path / "copy" / folder)["ntot"], read_maps(out / folder)["ntot"])

    (out / "HNCO/notes.txt").write_text("mine")
    assert cli(*command, "--overwrite").status == 0
    assert (out / "HNCO/notes.txt").exists()
    assert cli(*command[:4], "--overwrite").status == 0
    assert [path.name for path in (out / "HNCO").iterdir()] == ["notes.txt"]


def test_a_folder_of_lists_is_resolved_into_the_config(tmp_path):
    config = {
        "species": ["CH3CN", "43002"],
        "catalogue": real("catalogues"),
        "lines": [{"file": written(tmp_path, CORE, HNCO)}],
    }
    result = run(config, output=tmp_path / "out", settings={"report": False, "tex": 150})
    assert "c043002.cat" in (result.directory / "run.toml").read_text()
    np.testing.assert_allclose(read_maps(result.directory / "43002")["ntot"], HNCO.ntot, rtol=0.08)
    assert_same_files(result.directory, run(result.directory / "run.toml", output=tmp_path / "again").directory)


def test_monte_carlo_draws_agree_with_the_errors(tmp_path):
    maps = mapped(written(tmp_path), species="CH3CN", method="lte", samples=40, region=[0, 5, 0, 1])
    assert np.median((maps["ntot_p84"] - maps["ntot_p16"]) / 2 / maps["ntot_error"]) == pytest.approx(1, abs=0.2)

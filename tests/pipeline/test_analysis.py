"""Ratios, tables, channel cubes, stacks and non-thermal widths."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter
from spectral_cube import SpectralCube
from spectral_cube.analysis_utilities import stack_spectra

from coldens.pipeline import InputError, column_ratio, read_maps, region_table, run
from support.bands import CMB, planck, smooth_field
from support.results import AXIS, C18O, assert_calibrated, cube_file, noise_of, result_of, squares
from support.sky import Cloud, assert_same_files, axis_of, header_of, line_of, mapped, observe, read_all, write

# Solar masses in a 10 arcsec pixel at 400 pc, for 1 cm^-2 of a species with an abundance of 2e-7.
PER_COLUMN = (4000 * 1.495979e13) ** 2 / 2e-7 * 2.8 * 1.6735e-24 / 1.98841e33


@pytest.mark.parametrize(("beam", "side"), [(3.0, 6), (0.0, 4)])
def test_region_masses_hold_with_undetected_pixels(beam, side, tmp_path):
    size = 40 * side
    column = 3e14 * 10 ** (0.3 * smooth_field(np.random.default_rng(1), size))
    result = result_of(
        cube_file(tmp_path / "a.fits", Cloud(column, 15.0, 0.4), (size, size), 0.15, beam=beam),
        tex=15,
        window=[-1.5, 1.5],
        method="thick",
    )
    table = region_table(result, regions=squares(size, side), distance=0.4 * u.kpc, abundance=2e-7)
    assert 0.3 < table["detected_pixels"].sum() / size**2 < 0.9
    assert table["mass"].unit == u.solMass
    assert_calibrated(
        (table["mass"] - PER_COLUMN * np.bincount(squares(size, side).ravel(), column.ravel())[1:])
        / table["mass_error"],
        0.2,
    )


def test_shapes_keep_their_names_and_systematic_errors_stay_apart(cli, tmp_path):
    result = result_of(
        cube_file(tmp_path / "a.fits", Cloud(1e15, 15.0, 0.4), (20, 30), 0.05),
        tex=15,
        calibration_error=0.1,
        method="thin",
    )
    names = ["#1", "007", "a, b 'c'", "<b>=1+1"]
    shapes = [f"box({8 + 3 * i},10,5,3,0) # text={{{name}}}" for i, name in enumerate(names)]
    (tmp_path / "a.reg").write_text("\n".join(["image", *shapes, "circle(90,90,2)", "-box(6,10,1,9,0)"]))
    assert cli("table", "a", "--regions", "a.reg").status == 0
    table, column = Table.read(tmp_path / "a/table.ecsv"), fits.getdata(result.directory / "ntot.fits")
    assert table["name"].tolist() == [*names, "5"]
    assert table["pixels"].tolist() == [12, 15, 15, 15, 0]
    assert table["mean_ntot"].quantity[1].to_value("cm-2") == pytest.approx(column[8:11, 8:13].mean(), rel=1e-5)
    np.testing.assert_allclose(table["mean_ntot_error_sys"][:4], 0.1 * table["mean_ntot"][:4], rtol=1e-3)
    assert "already exists" in cli("table", "a").err
    assert cli("table", "a", "--overwrite", "--json").status == 0
    for options, message in (
        (("--rings", "5,2"), "rising"),
        (("--velocities", "1", "2"), "output.channels"),
        (("--regions", "a.fits"), "whole numbers|channels"),
        (("--abundance", "1e-7"), "distance"),
    ):
        outcome = cli("table", "a", "--overwrite", *options)
        assert outcome.status == 2
        assert any(part in outcome.err for part in message.split("|"))


def test_rings_follow_an_inclined_disc_and_labels_another_grid(tmp_path):
    header = header_of((41, 41))
    centre = (wcs := WCS(header)).pixel_to_world(22, 18)
    places = wcs.pixel_to_world(*np.indices((41, 41))[::-1])
    apart, angle = centre.separation(places).arcsec, centre.position_angle(places).rad - np.radians(30)
    radius = apart * np.hypot(np.cos(angle), np.sin(angle) / np.cos(np.radians(60)))
    column = 2e15 * np.exp(-radius / 100)
    result = result_of(
        cube_file(tmp_path / "a.fits", Cloud(column, 15.0, 0.4), (41, 41), 0.002), tex=15, method="thick"
    )
    edges = [0, 33, 77, 141]
    table = region_table(result, rings=edges, centre=centre, inclination=60, angle=30 * u.deg)
    ring = np.digitize(radius, edges)
    np.testing.assert_allclose(table["mean_ntot"], [column[ring == i].mean() for i in (1, 2, 3)], rtol=0.005)
    assert table["outer_radius"].unit == u.arcsec
    assert region_table(result, rings=50)["pixels"].sum() == 41**2
    flipped = header_of((41, 41), CDELT1=-header["CDELT1"])
    by_label = region_table(
        result, regions=fits.PrimaryHDU(np.where(ring < 4, ring - 1, -1)[:, ::-1].astype("i4"), flipped)
    )
    assert by_label["label"].tolist() == [0, 1, 2]
    np.testing.assert_allclose(by_label["mean_ntot"], table["mean_ntot"], rtol=1e-6)


@pytest.mark.parametrize("method", ["thin", "thick", "hyperfine-fit"])
def test_channels_sum_to_the_column(method, tmp_path):
    line, axis = line_of("N2H+"), axis_of(-14, 14, 0.08)
    cloud = Cloud(np.linspace(4e12, 2e13, 16).reshape(4, 4), 6.0, 0.25, 0.5)
    path = cube_file(tmp_path / "a.fits", cloud, (4, 4), 0.01, beam=0, line=line, axis=axis)
    maps = mapped(path, species="N2H+", tex=6, method=method, **{"output.channels": True})
    np.testing.assert_allclose(maps["ntot_channels"].sum(axis=0), maps["ntot"], rtol=1e-5)
    true = -np.log1p(-observe(line, cloud, axis, (4, 4)) / (planck(line.reference, 6.0) - planck(line.reference, CMB)))
    np.testing.assert_allclose(maps["tau_channels"], true, atol=0.04 * true.max())
    power = 1 if method == "hyperfine-fit" else 2
    np.testing.assert_allclose(
        (maps["ntot_channels_error"].astype(float) ** power).sum(axis=0) ** (1 / power),
        maps["ntot_error_stat"],
        rtol=1e-4,
    )


def test_an_outflow_and_clumps_in_velocity(tmp_path):
    shape, axis = (120, 120), axis_of(-8, 12, 0.2)[::-1]
    data = sum(observe(C18O, cloud, axis, shape) for cloud in (Cloud(6e14, 20.0, 0.4), Cloud(4e14, 20.0, 0.7, 4.0)))
    path = write(tmp_path / "a.fits", data + noise_of(data.shape, 0.03, 2), axis, C18O.reference)
    result = result_of(
        path,
        tex=20,
        method="thick",
        **{"output.channels": True},
        window=[-3, 8],
        distance=400,
        **{"source.abundance": 2e-7},
    )
    lobes = region_table(result, regions=squares(120, 3), velocities=(1.6, 8), source_velocity=0)
    mass = 9 * 4e14 * PER_COLUMN
    for name, true in (("mass", mass), ("momentum", 4 * mass), ("energy", 0.5 * mass * 16.49 * 1.98841e43)):
        assert_calibrated((lobes[name] - true) / lobes[f"{name}_error"], 0.25)
    labels = np.broadcast_to(np.digitize(axis, [-2, 1.6, 7.5])[:, None, None] % 3, data.shape).astype("i2")
    for given in (
        labels,
        fits.PrimaryHDU(labels),
        fits.PrimaryHDU(labels[::-1], header_of(data.shape, axis[::-1], C18O.reference)),
    ):
        np.testing.assert_allclose(region_table(result, regions=given)["mean_ntot"], [6e14, 4e14], rtol=0.004)


def test_a_ratio_in_which_a_passed_on_tex_cancels(tmp_path):
    random, shape, axis = np.random.default_rng(3), (48, 48), axis_of(-14, 14, 0.08)
    cloud = Cloud(1e13 * 10 ** (0.1 * smooth_field(random, 48)), 5 + 0.3 * smooth_field(random, 48), 0.22)
    first = cube_file(tmp_path / "h.fits", cloud, shape, 0.07, beam=0, line=line_of("N2H+"), axis=axis)
    second = cube_file(
        tmp_path / "d.fits", cloud._replace(ntot=0.2 * cloud.ntot), shape, 0.01, 1, 0, line_of("N2D+", "2-1"), axis
    )
    hydrogen = result_of(first, species="N2H+", neighbours=False)
    deuterium = result_of(second, species="N2D+", tex=hydrogen, method="thick")
    maps = read_all(column_ratio(deuterium, hydrogen, tmp_path / "ratio").directory)
    assert_calibrated((maps["ratio"] - 0.2) / maps["ratio_error"], 0.25)
    apart = np.hypot(
        *(own["ntot_error"] / own["ntot"] for own in map(read_all, (hydrogen.directory, deuterium.directory)))
    )
    assert np.median(maps["ratio_error"] / maps["ratio"] / apart) < 0.75


def test_a_ratio_of_two_beams_and_grids(cli, tmp_path):
    size = 160
    column = 1.5e15 * 10 ** (0.15 * smooth_field(np.random.default_rng(4), size, 3))
    seen = [gaussian_filter(column, beam / 2.355, mode="wrap") for beam in (2, 4)]
    thin = {"tex": 30, "method": "thick", "window": [-1.6, 1.6]}
    sharp = result_of(
        cube_file(
            tmp_path / "a.fits", Cloud(seen[0], 30.0, 0.4), (size, size), 0.15, 1, 2, BMAJ=20 / 3600, BMIN=20 / 3600
        ),
        **thin,
    )
    wide = cube_file(
        tmp_path / "b.fits",
        Cloud(2 * seen[1][:, ::-1], 30.0, 0.4),
        (size, size),
        0.1,
        2,
        4,
        BMAJ=40 / 3600,
        BMIN=40 / 3600,
        CDELT1=1 / 360,
    )
    assert cli("ratio", sharp.directory, result_of(wide, **thin).directory, "-o", "r", "--scale", 4).status == 0
    maps = read_maps(tmp_path / "r").isel(x=slice(6, -6), y=slice(6, -6)).compute()
    assert_calibrated(((maps["ratio"] - 2) / maps["ratio_error"]).values)
    assert fits.getval(tmp_path / "r/ratio.fits", "BMAJ") == pytest.approx(40 / 3600, rel=0.01)
    assert cli("ratio", "a", "b", "-o", "a", "--overwrite").status == cli("ratio", "a", "r", "-o", "x").status == 2


def test_a_ratio_has_limits_and_a_common_assumed_tex_cancels(tmp_path):
    top, bottom = np.array([[1, 0, 1, 0]]) * 1e15 + 1, np.array([[1, 1, 0, 0]]) * 2e15 + 1
    results = [
        result_of(
            cube_file(tmp_path / f"{seed}.fits", Cloud(own, 20.0, 0.4), (1, 4), 0.005, seed, 0),
            tex=20,
            tex_error=4,
            window=[-2, 2],
            method="thin",
        )
        for seed, own in enumerate((top, bottom))
    ]
    maps, own = read_all(column_ratio(*results, tmp_path / "r").directory), [read_all(one.directory) for one in results]
    assert (maps["flags"] & 2).tolist() == [[0, 2, 2, 2]]
    np.testing.assert_allclose(
        maps["ratio_upper_limit"][0],
        [np.nan, own[0]["ntot_limit"][0, 1] / own[1]["ntot"][0, 1], np.nan, np.nan],
        rtol=1e-5,
    )
    np.testing.assert_allclose(
        maps["ratio_lower_limit"][0],
        [np.nan, np.nan, own[0]["ntot"][0, 2] / own[1]["ntot_limit"][0, 2], np.nan],
        rtol=1e-5,
    )
    assert maps["ratio_error"][0, 0] / maps["ratio"][0, 0] < 0.2 * own[0]["ntot_error"][0, 0] / own[0]["ntot"][0, 0]


@pytest.mark.slow
def test_stacks_recover_columns_at_a_peak_signal_to_noise_of_one(tmp_path):
    size, random = 240, np.random.default_rng(5)
    cloud = Cloud(
        3e14 * 10 ** (0.1 * smooth_field(random, size)), 15.0, 0.4, np.clip(smooth_field(random, size, 9), -2, 2)
    )
    rms = float(np.median(observe(C18O, cloud, AXIS, (size, size)).max(axis=0)))
    axis, labels = axis_of(-12, 12, 0.15), squares(size, 8)
    path = cube_file(tmp_path / "a.fits", cloud, (size, size), rms, beam=1.5, axis=axis)
    result = result_of(
        path,
        tex=np.full((size, size), 15.0) * u.K,
        method="thick",
        window=[-1.5, 1.5],
        detection=0,
        stack={"regions": labels, "velocity": cloud.velocity},
    )
    table = Table.read(result.directory / "regions.ecsv")
    assert table["ntot"].unit == u.cm**-2
    assert set(table["pixels"]) == {64}
    assert np.isfinite(table["ntot"]).mean() > 0.97
    assert_calibrated(
        (table["ntot"] - np.bincount(labels.ravel(), cloud.ntot.ravel())[1:] / 64) / table["ntot_error"], 0.2
    )
    assert_same_files(
        result.directory,
        run(result.directory / "run.toml", output=tmp_path / "again", settings={"memory": "20 MB"}).directory,
    )


def test_a_stack_agrees_with_spectral_cube(tmp_path):
    """The noise is low, since a spline cannot interpolate it between the two stacks' channels."""
    velocity = np.random.default_rng(6).uniform(-1.5, 1.5, (8, 8))
    axis = axis_of(-9, 9, 0.15)
    path = cube_file(tmp_path / "a.fits", Cloud(1e15, 15.0, 0.3, velocity), (8, 8), 0.02, beam=0, axis=axis)
    stack = {"regions": np.ones((8, 8), "i2"), "velocity": velocity}
    maps = read_maps(result_of(path, method="hyperfine-fit", model=True, stack=stack)).compute()
    cube = SpectralCube.read(path).with_spectral_unit(u.km / u.s)
    peer = stack_spectra(cube, velocity * u.km / u.s, v0=0 * u.km / u.s, pad_edges=False)
    is_near = np.abs(maps["channel"].values) < 4
    stacked = (maps["model"] + maps["residual"]).values[is_near, 0, 0]
    expected = CubicSpline(peer.spectral_axis.value, peer.value)(maps["channel"].values[is_near])
    np.testing.assert_allclose(stacked, expected, atol=0.012)


def test_a_stack_is_fitted_and_reported(tmp_path):
    velocity = np.random.default_rng(6).uniform(-1.5, 1.5, (8, 8))
    axis = axis_of(-9, 9, 0.15)
    path = cube_file(tmp_path / "a.fits", Cloud(1e15, 15.0, 0.3, velocity), (8, 8), 0.1, beam=0, axis=axis)
    (tmp_path / "a.reg").write_text("image\nbox(4.5,4.5,8,8,0) # text={<i>all</i>}")
    result = result_of(
        path,
        method="hyperfine-fit",
        model=True,
        report=True,
        stack={"regions": tmp_path / "a.reg", "velocity": velocity},
    )
    maps = read_maps(result.directory).compute()
    assert maps["sigma"].item() == pytest.approx(0.3, rel=0.05)
    assert abs(maps["velocity"].item()) < 0.01
    assert maps["noise"].item() == pytest.approx(0.1 / 8, rel=0.2)
    assert "&lt;i&gt;all" in (result.directory / "report.html").read_text()
    with pytest.raises(InputError, match="cannot use it"):
        result_of(path, tex=15, rings=20, **{"lines.mask": "signal"})


def test_nonthermal_widths(tmp_path):
    paths, shape, axis = [], (30, 30), axis_of(-30, 30, 0.08)
    for seed, name in enumerate(("(1,1)", "(2,2)")):
        cloud = Cloud(8e14, 7.0, 0.16, 0.0, 12.0)
        paths.append(
            cube_file(tmp_path / f"{seed}.fits", cloud, shape, 0.05, seed, 0, line_of("NH3", name, has_trot=True), axis)
        )
    maps = mapped(*paths, species="NH3", neighbours=False)
    tkin = np.median(maps["tkin"])
    turbulent = np.sqrt(0.16**2 - 8.314463e-3 * tkin / 17.03)
    assert_calibrated((maps["sigma_nonthermal"] - turbulent) / maps["sigma_nonthermal_error"])
    assert np.median(maps["mach"]) == pytest.approx(turbulent / np.sqrt(8.314463e-3 * tkin / 2.37), rel=0.01)
    path = cube_file(tmp_path / "a.fits", Cloud(3e14, 15.0, 0.4), (2, 2), 0.002, beam=0)
    given = mapped(path, species="C18O", tex=15, **{"source.tkin": 100})
    np.testing.assert_allclose(given["sigma_nonthermal"], np.sqrt(given["moment2"] ** 2 - 0.8314463 / 30.0), rtol=1e-3)
    assert "mach" not in mapped(path, species="C18O", tex=15)

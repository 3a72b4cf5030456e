import json

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from coldens.pipeline import map_cubes, run
from support.sky import Cloud, as_array, axis_of, cloud_with_tau, line_of, mapped, observe, simulated, write

AXIS, LINE, SHAPE = axis_of(-15, 15, 0.1), line_of("C18O"), (40, 40)
CLOUD, BASE = Cloud(1e15, 12.0, 0.4), {"species": "C18O", "tex": 12, "window": (-2, 2)}


def pulls(maps):
    return np.std((maps["moment0"] - np.median(maps["moment0"])) / maps["moment0_error"])


def test_correlation_is_measured_recorded_and_can_be_overridden():
    cube = simulated(LINE, CLOUD, AXIS, SHAPE, noise=0.1, hanning=True)
    record = json.loads(map_cubes(cube, **BASE).attrs["provenance"])
    assert record["lines"][0]["noise_correlation"] == pytest.approx([2 / 3, 1 / 6], abs=0.015)
    assert [
        pulls(mapped(cube, **BASE, **extra)) for extra in ({}, {"correlation": [0.667, 0.167]}, {"correlation": False})
    ] == pytest.approx([1, 1, 1.62], rel=0.05)


@pytest.mark.parametrize("hanning", [False, True])
def test_noise_without_line_free_channels(hanning):
    axis = axis_of(-3, 3, 0.1)
    maps = mapped(
        simulated(LINE, CLOUD._replace(sigma=1.5, ntot=1e16), axis, SHAPE, noise=0.1, hanning=hanning),
        **BASE | {"window": (-3, 3)},
    )
    assert np.median(maps["moment0_error"]) == pytest.approx(np.std(maps["moment0"]), rel=0.15)


def test_noise_that_changes_along_the_band_and_over_the_map():
    level = np.linspace(0.05, 0.5, 40) * (1 + 3 * (AXIS[:, None, None] / 15) ** 2)
    cube = as_array(
        observe(LINE, CLOUD, AXIS, SHAPE) + level * np.random.default_rng(0).normal(size=(AXIS.size, *SHAPE)),
        AXIS,
        LINE.reference,
    )
    assert pulls(mapped(cube, **BASE)) == pytest.approx(1, abs=0.08)
    assert pulls(mapped(cube, **BASE, noise_profile=False)) < 0.7


def test_a_spike_does_not_raise_the_noise():
    cube = simulated(LINE, CLOUD, AXIS, (10, 10), noise=0.1)
    cube[20] = 30.0
    assert np.median(mapped(cube, **BASE)["noise"]) == pytest.approx(0.1, rel=0.02)


def test_primary_beam(tmp_path):
    response = np.exp(-0.5 * np.hypot(*np.mgrid[-20:20, -20:20]) ** 2 / 15**2)
    raw = observe(LINE, CLOUD, AXIS, SHAPE) * response + 0.05 * np.random.default_rng(0).normal(
        size=(AXIS.size, *SHAPE)
    )
    beam = write(tmp_path / "pb.fits", response, BUNIT=None)
    for data, corrected in ((raw / response, True), (raw, False)):
        maps = mapped(
            write(tmp_path / "cube.fits", data, AXIS, LINE.reference),
            **BASE,
            primary_beam=beam,
            primary_beam_corrected=corrected,
        )
        np.testing.assert_allclose(maps["noise"], 0.05 / response, rtol=0.01)
        assert pulls(maps) == pytest.approx(1, abs=0.06)


def test_noise_as_a_number_a_quantity_and_a_map(tmp_path):
    cube = write(tmp_path / "cube.fits", 1000 * observe(LINE, CLOUD, AXIS, (2, 2)), AXIS, LINE.reference, BUNIT="mK")
    for noise in (
        200.0,
        "0.2 K",
        write(tmp_path / "a.fits", np.full((2, 2), 200), BUNIT=None),
        write(tmp_path / "b.fits", np.full((2, 2), 0.2), BUNIT="K"),
    ):
        np.testing.assert_allclose(mapped(cube, **BASE, noise=noise, efficiency=0.5)["noise"], 0.4)


def wandering(tmp_path, column=1e15, seed=0):
    """A line whose velocity runs across the map, in a patch of it."""
    velocity = np.broadcast_to(np.linspace(-8, 8, 40), SHAPE)
    inside = np.hypot(*np.mgrid[-20:20, -20:20]) < 14
    data = observe(LINE, Cloud(column * inside, 12.0, 0.4, velocity), AXIS, SHAPE, 0.1, seed)
    return write(tmp_path / f"cube{seed}.fits", data, AXIS, LINE.reference), inside, velocity


def test_signal_mask_is_that_of_labelling_the_whole_cube_and_lowers_the_errors(tmp_path):
    path, inside, _ = wandering(tmp_path)
    settings = BASE | {"window": (-10, 10), "noise": 0.1, "noise_profile": False}
    masked = [
        mapped(path, **settings, lines=[{"mask": "signal"}], output={"mask": True}, memory=memory, workers=workers)
        for memory, workers in (("1 GB", 1), ("1 MB", 2), ("9 MB", 3))
    ]
    scores = np.where(np.abs(AXIS)[:, None, None] <= 10.001, fits.getdata(path) / np.float32(0.1), 0)
    edge, core = (ndimage.binary_opening(scores > level, np.ones((2, 1, 1))) for level in (2, 4))
    labels = ndimage.label(edge)[0]
    kept = [label for label in np.unique(labels[core]) if (labels == label).sum(axis=(1, 2)).max() >= 1.1331 * 9]
    expected = ndimage.binary_dilation(np.isin(labels, kept), np.ones((5, 1, 1)))
    for maps in masked:
        np.testing.assert_array_equal(maps["mask"] > 0, expected)
        np.testing.assert_array_equal(maps["ntot"], masked[0]["ntot"])
    plain, maps = mapped(path, **settings), masked[0]
    assert np.median(maps["moment0_error"][inside]) < 0.4 * np.median(plain["moment0_error"])
    assert np.nanmean(maps["ntot"][inside]) == pytest.approx(np.nanmean(plain["ntot"][inside]), rel=0.04)
    assert np.mean(maps["flags"][~inside] == 2) > 0.98
    assert np.isfinite(maps["ntot_limit"][maps["flags"] == 2]).all()


def test_a_borrowed_mask_a_saved_mask_and_a_moving_window_find_faint_emission(tmp_path):
    (faint, inside, velocity), bright = wandering(tmp_path, 2e14), wandering(tmp_path, 5e15, 1)[0]
    config = {
        "species": "C18O",
        "physics": {"tex": 12},
        "lines": [{"file": bright, "mask": "signal"}],
        "output": {"mask": True, "report": False},
    }
    saved = run(config, output=tmp_path / "bright").directory / "mask.fits"
    moving = {"window_center": write(tmp_path / "v.fits", velocity * 1e3, BUNIT="m/s"), "window": (-1.2, 1.2)}
    assert np.mean(mapped(faint, **BASE | {"window": (-10, 10)})["flags"][inside] == 0) < 0.15
    for line in ({"mask_source": bright}, {"mask": saved}, moving):
        maps = mapped(faint, **BASE | {"window": (-10, 10)}, lines=[line])
        assert np.mean(maps["flags"][inside] == 0) > 0.6
        assert maps["moment0"][inside].mean() == pytest.approx(
            observe(LINE, CLOUD._replace(ntot=2e14), AXIS).sum() * 0.1, rel=0.04
        )


def test_a_mask_map_leaves_pixels_unobserved(tmp_path):
    path, inside, _ = wandering(tmp_path)
    np.testing.assert_array_equal(
        mapped(path, species="C18O", tex=12, lines=[{"mask": write(tmp_path / "m.fits", inside)}])["flags"] == 1,
        ~inside,
    )


@pytest.mark.parametrize("method", ["thick", "hyperfine-fit"])
def test_percentiles_match_linear_errors_where_those_hold_for_any_chunks(method):
    line = line_of("N2H+")
    cube = simulated(line, cloud_with_tau(line, 5.0, tex=7.0, sigma=0.3), AXIS, (9, 8), noise=0.05, hanning=True)
    settings = {"species": "N2H+", "method": method, "tex": 7, "calibration_error": 0.005}
    first, second = (mapped(cube, **settings, monte_carlo={"samples": 60}, workers=workers) for workers in (1, 2))
    np.testing.assert_array_equal(first["ntot_p84"], second["ntot_p84"])
    assert np.median((first["ntot_p84"] - first["ntot_p16"]) / first["ntot_error"]) == pytest.approx(2, rel=0.1)
    assert not np.array_equal(
        first["ntot_p84"], mapped(cube, **settings, monte_carlo={"samples": 60, "seed": 1})["ntot_p84"]
    )


def test_percentiles_bound_a_tau_near_zero():
    line = line_of("N2H+")
    maps = mapped(
        simulated(line, cloud_with_tau(line, 0.3, tex=12.0, sigma=0.3), AXIS, (8, 8), noise=0.05),
        species="N2H+",
        samples=60,
    )
    assert np.all(maps["tau_total_p16"] >= 0)
    assert np.mean(maps["tau_total_p84"] > 0.3) == pytest.approx(0.84, abs=0.15)


@pytest.mark.slow
def test_totals_and_abundance(tmp_path):
    random, summaries = np.random.default_rng(0), []
    source = {
        "distance": "0.4 kpc",
        "abundance": 2e-7,
        "h2_column": write(tmp_path / "h2.fits", np.full(SHAPE, 5e21), BUNIT="cm-2"),
        "h2_column_error": 5e20,
    }
    for index in range(25):
        # White noise seen through the 30 arcsec beam.
        noise = ndimage.gaussian_filter(random.normal(size=(AXIS.size, *SHAPE)), (0, 1.274, 1.274), mode="wrap")
        path = write(tmp_path / "cube.fits", observe(LINE, CLOUD, AXIS, SHAPE) + 0.3 * noise, AXIS, LINE.reference)
        config = {
            "species": "C18O",
            "method": "thick",
            "lines": [{"file": path, "window": (-2, 2)}],
            "source": source,
            "output": {"report": False},
        }
        summaries.append(
            run(config | {"physics": {"tex": 12, "calibration_error": 0.1}}, output=tmp_path / str(index)).summary[
                "totals"
            ]
        )
    totals = summaries[0]
    assert totals["mean_ntot_error_stat"] == pytest.approx(np.std([each["mean_ntot"] for each in summaries]), rel=0.35)
    assert totals["mean_ntot_error"] == pytest.approx(1.04e14, rel=0.03)
    molecules = 1e15 * 1600 * (10 * 400 * 1.495979e13) ** 2
    assert (totals["molecules"], totals["mass_solar"]) == pytest.approx(
        (molecules, molecules / 2e-7 * 2.8 * 1.6735e-24 / 1.9884e33), rel=0.01
    )
    abundance, error = (
        np.median(fits.getdata(tmp_path / "0" / f"{name}.fits")) for name in ("abundance", "abundance_error")
    )
    assert (abundance, error) == pytest.approx((2e-7, 2e-7 * 0.15), rel=0.04)


def test_zeros_count_as_noise_in_coarse_integers_but_not_as_padding():
    cube = simulated(LINE, CLOUD, AXIS, (10, 10), noise=0.1)
    coarse = cube.copy(data=(cube.values / 0.05).round() * 0.05)
    cube[:60], cube[200::7], cube[-100:, 0] = 0, 0, 0
    assert [np.median(mapped(data, **BASE)["noise"]) for data in (coarse, cube)] == pytest.approx(
        [0.101, 0.1], rel=0.02
    )
    assert np.median(mapped(cube, **BASE)["noise"][0]) == pytest.approx(0.1, rel=0.1)


def test_structure_that_outweighs_the_noise_gets_a_warning(tmp_path, notes):
    data = observe(LINE, CLOUD, AXIS, SHAPE) * np.sin(np.arange(40)) + observe(
        LINE, CLOUD._replace(ntot=0.0), AXIS, SHAPE, 0.1
    )
    lines = [{"file": write(tmp_path / "cube.fits", data, AXIS, LINE.reference), "window": (-2, 2)}]
    run({"species": "C18O", "lines": lines}, settings={"tex": 12, "report": False}, output=tmp_path / "out")
    assert "errors are too small" in notes.text


def test_masks_keep_the_hyperfine_satellites(tmp_path):
    line, isolated = line_of("N2H+"), 93176.265e6
    cloud = cloud_with_tau(line, 0.02, tex=8.0, sigma=0.3)
    data = observe(line, cloud, AXIS, (8, 8), 1e-4)
    own_axis = 299792.458 * (1 - line.reference / isolated * (1 - AXIS / 299792.458))
    cube = write(tmp_path / "cube.fits", data, own_axis, isolated)
    bright = observe(LINE, CLOUD._replace(ntot=3e15), AXIS, (8, 8), 0.002)
    masks = [
        {"mask_source": write(tmp_path / "bright.fits", bright, AXIS, LINE.reference)},
        {"mask": write(tmp_path / "other.fits", bright > 0.01, AXIS, LINE.reference)},
        {"mask": write(tmp_path / "bare.fits", data > 3e-4, own_axis)},
        {"mask": write(tmp_path / "own.fits", data > 3e-4, own_axis, isolated), "rest_frequency": 93176.565},
    ]
    for mask in masks:
        assert np.median(mapped(cube, species="N2H+", tex=8, lines=[mask])["ntot"]) == pytest.approx(
            cloud.ntot, rel=0.02
        )


def test_percentiles_include_the_baseline():
    cube = simulated(LINE, CLOUD, axis_of(-4, 4, 0.1), (12, 12), noise=0.1)
    maps = mapped(cube, **BASE, baseline=2, samples=60, detection=0)
    assert np.median(maps["ntot_p84"] - maps["ntot_p16"]) / 2 == pytest.approx(np.std(maps["ntot"]), rel=0.2)

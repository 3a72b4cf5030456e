"""Flux is conserved, and errors stay calibrated, among sidelobes, bowls, absorption and bad samples."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from coldens import column_density, find_windows, map_cubes, measure_moments, run
from support.data import real
from support.skies import Gas, blob, bump, noisy
from support.sky import as_array, axis_of, read_all, write

GAS = Gas()
STEP = 0.25
AXIS = axis_of(-12, 12, STEP)
SIZE = 96
Y, X = np.indices((SIZE, SIZE))
RMS = 0.01
MARGINAL = 16384
# A compact source with a velocity gradient, in K.
SOURCE = 5 * blob(SIZE, 3) * bump(AXIS, 0.25 * (X - SIZE / 2), 0.8)


def with_sidelobes(share=0.02, envelope=1.0):
    """The source, noise, and sidelobes of zero mean whose rms is a share of each channel's peak."""
    white = np.random.default_rng(1).normal(size=SOURCE.shape)
    lobes = gaussian_filter(white, (2.5, 1.3, 1.3), mode="wrap")
    lobes = lobes / lobes.std() * envelope
    lobes -= envelope * lobes.mean(axis=(1, 2), keepdims=True) / np.mean(envelope)
    return noisy(SOURCE + share * lobes * SOURCE.max(axis=(1, 2), keepdims=True), RMS, beam=3)


def area_of(data):
    return data.sum(axis=0) * STEP


def run_on(path, directory, **settings):
    """Return the maps and the totals of a run."""
    config = {"species": "C18O", "lines": [{"file": path}]}
    result = run(config, settings={"tex": 25, "method": "thin", "report": False} | settings, output=directory / "out")
    return read_all(result.directory), result.summary["totals"]


def run_sky(data, directory, **settings):
    return run_on(write(directory / "cube.fits", data, AXIS, GAS.frequency), directory, **settings)


@pytest.mark.parametrize("envelope", [1.0, blob(SIZE, 14)], ids=["everywhere", "about the source"])
def test_sidelobes_add_no_flux(envelope, tmp_path, notes):
    data = with_sidelobes(envelope=envelope)
    maps, totals = run_sky(data, tmp_path)
    truth = area_of(SOURCE).sum()
    # Thermal noise alone scatters the sum by 1.5%.
    assert maps["moment0"].sum() == pytest.approx(truth, rel=0.06)
    per_area = GAS.per_opacity / GAS.contrast
    assert totals["field_mean_ntot"] == pytest.approx(per_area * maps["moment0"].mean(), rel=0.005)
    assert "missing flux" in notes.text


@pytest.mark.parametrize("settings", [{}, {"window": (-6, 6)}], ids=str)
def test_errors_and_detections_allow_for_sidelobes(settings):
    maps = GAS.map(with_sidelobes(), AXIS, method="thin", **settings)
    residuals = (maps["moment0"] - area_of(SOURCE)) / maps["moment0_error"]
    assert 0.6 < np.mean(np.abs(residuals) < 1) < 0.78
    empty = blob(SIZE, 3) < 1e-4
    assert np.mean(maps["flags"][empty] == 0) < 0.01
    assert np.all(maps["flags"][blob(SIZE, 3) > 0.2] == 0)
    marginal = maps["flags"] == MARGINAL
    assert marginal.any()
    assert np.all(maps["ntot"][marginal] < 3.5 * maps["ntot_error"][marginal])


def test_the_error_of_a_total_includes_the_sidelobes(tmp_path):
    data = with_sidelobes()
    _, totals = run_sky(data, tmp_path)
    # Blocks that are much wider than the beam are nearly independent, so their scatter gives the error of a sum.
    blocks = area_of(data - SOURCE).reshape(8, 12, 8, 12).sum(axis=(1, 3))
    expected = blocks.std() * np.sqrt(blocks.size) / area_of(SOURCE).sum()
    assert totals["field_mean_ntot_error_stat"] / totals["field_mean_ntot"] == pytest.approx(expected, rel=0.4)


def test_the_stages_allow_for_sidelobes_as_a_run_does():
    cube = as_array(with_sidelobes(), AXIS, GAS.frequency)
    moments = measure_moments(cube, find_windows(cube, species="C18O"))
    chained = dict(moments.compute().items()) | dict(column_density(moments, species="C18O", tex=25).compute().items())
    for name, values in map_cubes(cube, species="C18O", tex=25, method="thin").compute().items():
        np.testing.assert_array_equal(chained[name], values, err_msg=name)


def test_a_real_galaxy_keeps_the_flux_of_a_plain_sum():
    path = real("cubes/ngc3256_co_10.fits")
    found, plain = (
        map_cubes(path, species="CO", tex=30, **settings)["moment0"].values
        for settings in ({}, {"window": (2430, 3160)})
    )
    assert found.sum() == pytest.approx(plain.sum(), rel=0.05)


@pytest.mark.parametrize(
    "negative",
    [0.03 * blob(SIZE, 14, 40, 40), 0.007 * blob(SIZE, 18, 40, 40), 2 * blob(SIZE, 3, 20, 40)],
    ids=["bowl", "shallow bowl", "absorption"],
)
def test_a_bowl_gets_a_warning_and_hides_no_source_elsewhere(negative, tmp_path, notes):
    faint = 4 * RMS * (blob(SIZE, 4, 85, 85) > 0.5)
    maps, _ = run_sky(noisy((3 * blob(SIZE, 3, 40, 40) + faint - negative) * bump(AXIS, 0, 0.8), RMS), tmp_path)
    assert "missing flux" in notes.text
    assert np.all(maps["flags"][faint > 0] == 0)
    assert np.median(maps["moment0_error"][faint > 0]) < RMS * STEP * np.sqrt(AXIS.size / 2)


@pytest.mark.parametrize(
    ("signal", "options", "settings"),
    [
        (0 * SOURCE, {"beam": 4}, {}),
        (SOURCE, {"beam": 4, "hanning": True}, {}),
        (SOURCE, {"beam": 2}, {"baseline": 3}),
        (0.05 * bump(AXIS, 0.1 * X - 5, 0.5), {}, {}),
    ],
    ids=["noise", "a source", "a baseline", "a cloud"],
)
def test_ordinary_data_show_no_artefacts(signal, options, settings, tmp_path, notes):
    run_sky(noisy(signal, RMS, **options), tmp_path, **settings)
    assert "missing flux" not in notes.text
    assert "sidelobes" not in notes.text


def test_the_error_spans_absorption_beside_the_line():
    emission = bump(AXIS, 0.1 * X - 5, 0.5) + 0 * Y
    absorbing = blob(SIZE, 3, 30, 20) > 0.3
    depth = np.where(Y < 30, 0.2, 1.5) * absorbing
    maps = GAS.map(noisy(emission - depth * bump(AXIS, 2, 0.5), 0.05), AXIS, method="thin")
    truth = area_of(emission)
    assert np.all((np.abs(maps["moment0"] - truth) < 2 * maps["moment0_error"])[absorbing])
    outweighed = depth > 1
    assert np.all(maps["ntot_limit"][outweighed] > (truth * GAS.per_opacity / GAS.contrast)[outweighed])


@pytest.mark.parametrize("place", [(10, 8), (10, 30)], ids=["in the cloud", "beside it"])
def test_a_bad_sample_changes_only_its_own_pixels_window(place):
    data = noisy(0.5 * (np.arange(40) < 16) * bump(AXIS, np.zeros((20, 40)), 0.5), 0.05)
    # One channel is in the window and one is watched. They start from the values that best hide them.
    channels = np.searchsorted(AXIS, [4, 8])
    data[channels, *place] = (data[channels - 1, *place] + data[channels + 1, *place]) / 2
    ranges = {"window": (-6, 6), "flag_window": (6, 9), "noise_window": (-12, -6)}
    settings = {"method": "thin", "pixel_windows": True, "output": {"mask": True}} | ranges
    before = GAS.map(data, AXIS, **settings)
    others = np.ones(data.shape[1:], bool)
    others[place] = False
    for values in ((1, 1), (-1, 1e3), (1e30, -1e30), (-1e30, 1e30)):
        data[channels, *place] = values
        after = GAS.map(data, AXIS, **settings)
        np.testing.assert_array_equal(after["mask"][:, others], before["mask"][:, others])
        np.testing.assert_array_equal(after["flags"][others], before["flags"][others])


def test_a_compact_source_keeps_its_faint_wings():
    # Each of nine sources has 37% of its flux in wings that are 2 sigma high at most.
    sources = sum(blob(SIZE, 4, y, x) for y in (16, 48, 80) for x in (16, 48, 80))
    signal = sources * (bump(AXIS, 0, 0.5) + 0.1 * bump(AXIS, 0, 3))
    maps = GAS.map(noisy(signal, 0.05, beam=3), AXIS, window=(-10, 10), pixel_windows=True, output={"mask": True})
    bright = sources > 0.3
    # A loss of 5% is what earns a flag elsewhere.
    assert (signal * maps["mask"])[:, bright].sum() > 0.95 * signal[:, bright].sum()


@pytest.mark.parametrize("kind", ["off position", "ghosts"])
def test_a_dip_beside_the_line_in_all_pixels_is_not_subtracted(kind):
    axis = axis_of(-30, 30, 0.25)
    source = blob(24, 5)
    line = 3 * bump(axis, 3, 0.8) * source
    ghosts = 1.5 * (bump(axis, -2, 0.8) + bump(axis, 8, 0.8)) * source
    dips = ghosts if kind == "ghosts" else 0.8 * bump(axis, -2, 0.6)
    maps = Gas("13CO").map(noisy(line - dips, 0.1, beam=3), axis, method="thin")
    is_bright = source > 0.2
    assert maps["moment0"][is_bright].sum() == pytest.approx(line.sum(axis=0)[is_bright].sum() * 0.25, rel=0.03)

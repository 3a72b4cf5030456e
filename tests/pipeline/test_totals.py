"""Sums over a map: the summary and the table, their errors, and what they cost."""

import json
import tracemalloc

import numpy as np
import pytest
from scipy.signal import fftconvolve

from coldens.kernels.physics.sky_noise import NoiseCovariance
from coldens.pipeline import map_cubes, region_table, write_maps
from coldens.pipeline.results import totals
from support.bands import smooth_field
from support.results import AXIS, C18O, as_release_0_2, assert_calibrated, cube_file, result_of, squares
from support.sky import Cloud, axis_of, line_of, observe, read_all, write

THIN = {"tex": 15, "method": "thin", "window": [-1.5, 1.5]}
SOURCE = {"distance": 400, "source.abundance": 2e-7}
FEW_CHANNELS = axis_of(-4, 4, 0.3)


def patchy_cloud(size):
    """Return a cloud of which about half is detected in noise of 0.15 K."""
    return Cloud(3e14 * 10 ** (0.3 * smooth_field(np.random.default_rng(1), size)), 15.0, 0.4)


@pytest.mark.parametrize("beam", [0.0, 3.0])
@pytest.mark.parametrize(
    "settings", [{}, {"calibration_error": 0.1, "tex_error": 2}, {"filling_factor": 0.5, "calibration_error": 0.1}]
)
def test_the_summary_is_the_table_of_one_region(beam, settings, tmp_path):
    path = cube_file(tmp_path / "a.fits", patchy_cloud(40), (40, 40), 0.15, beam=beam)
    result = result_of(path, **THIN, **SOURCE, **settings)
    (row,) = region_table(result)
    (mapped,) = region_table(result, regions=np.isfinite(read_all(result.directory)["ntot"]).astype("i2"))
    assert 400 < mapped["pixels"] < 1400
    same = {
        "field_mean_ntot": (row, "mean_ntot"),
        "molecules": (row, "molecules"),
        "mass_solar": (row, "mass"),
        "mean_ntot": (mapped, "mean_ntot"),
        "detected_mass_solar": (mapped, "mass"),
    }
    for name, (region, column) in same.items():
        for ending in ("", "_error", "_error_stat"):
            assert result.summary["totals"][name + ending] == pytest.approx(region[column + ending], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("beam", [0.0, 3.0])
def test_the_error_of_a_total_is_the_scatter_of_many_draws(beam, tmp_path):
    """The header has a beam in both cases. The scatter of 150 draws is itself known to 6%."""
    draws = []
    for seed in range(150):
        path = cube_file(tmp_path / "a.fits", patchy_cloud(24), (24, 24), 0.15, seed, beam, axis=FEW_CHANNELS)
        draws.append(result_of(path, **THIN, **SOURCE).summary["totals"])
    for name in ("field_mean_ntot", "mass_solar"):
        scatter = np.std([draw[name] for draw in draws], ddof=1)
        assert np.median([draw[f"{name}_error_stat"] for draw in draws]) == pytest.approx(scatter, rel=0.18)


@pytest.mark.parametrize("direction", [1, -1])
def test_thin_regions_along_and_across_a_tilted_beam(direction, tmp_path):
    """Lines of 10 pixels along the major axis share more noise than those across it."""
    size = 300
    offset_y, offset_x = np.mgrid[-10:11, -10:11]
    # East is to the left, so a position angle of 45 degrees points to falling x and rising y.
    along = (offset_y - offset_x) / np.sqrt(2)
    across = (offset_y + offset_x) / np.sqrt(2)
    beam = np.exp(-4 * np.log(2) * ((along / 5) ** 2 + (across / 2.5) ** 2))
    white = np.random.default_rng(2).standard_normal((FEW_CHANNELS.size, size + 20, size + 20))
    noise = fftconvolve(white, beam[None], "valid", axes=(1, 2))
    data = observe(C18O, Cloud(1e15, 15.0, 0.4), FEW_CHANNELS, (size, size)) + 0.1 * noise / noise.std()
    path = write(tmp_path / "a.fits", data, FEW_CHANNELS, C18O.reference, BMAJ=50 / 3600, BMIN=25 / 3600, BPA=45.0)
    y, x = np.indices((size, size)) % 10
    is_on_diagonal = x == (y if direction == 1 else 9 - y)
    table = region_table(result_of(path, **THIN), regions=np.where(is_on_diagonal, squares(size, 10), 0))
    assert np.mean(table["mean_ntot_error_stat"]) == pytest.approx(np.std(table["mean_ntot"]), rel=0.1)


def test_sums_do_not_depend_on_the_strips(tmp_path, monkeypatch):
    result = result_of(cube_file(tmp_path / "a.fits", patchy_cloud(120), (120, 120), 0.15), **THIN, tex_error=2)
    cases = [{"rings": 20}, {"regions": squares(120, 30)}, {}]
    in_one_strip = [region_table(result, **case) for case in cases]
    monkeypatch.setattr(totals, "_STRIP_PIXELS", 1)
    monkeypatch.setattr(totals, "_STRIP_REACHES", 0)
    for case, expected in zip(cases, in_one_strip, strict=True):
        table = region_table(result, **case)
        for name in ("pixels", "mean_ntot", "mean_ntot_error_stat", "mean_ntot_error_sys"):
            np.testing.assert_allclose(table[name], expected[name], rtol=1e-9)


def shifted_mass(path, tmp_path, **settings):
    return result_of(path, tmp_path / "shifted", **SOURCE, **settings).summary["totals"]["mass_solar"]


def test_parts_of_opposite_sign_cancel_in_a_total(tmp_path):
    """N of C18O 3-2 falls with T_ex in cold gas and rises in warm gas. The truth comes from shifting T_ex itself."""
    line = line_of("C18O", "3-2")
    tex = np.where(np.arange(16) < 4, 18.0, 70.0) * np.ones((16, 1))
    path = cube_file(tmp_path / "a.fits", Cloud(3e14, tex, 0.4), (16, 16), 0.001, beam=0, line=line)
    maps = {shift: write(tmp_path / f"tex{shift}.fits", tex + shift, BUNIT="K") for shift in (-0.5, 0, 0.5)}
    result = result_of(path, **THIN | {"tex": maps[0]}, **SOURCE, tex_error=1)
    colder, warmer = (shifted_mass(path, tmp_path, **THIN | {"tex": maps[shift]}) for shift in (-0.5, 0.5))
    (row,) = region_table(result)
    assert row["mass_error_sys"] == pytest.approx(abs(warmer - colder), rel=0.03)
    (cautious,) = region_table(as_release_0_2(result))
    assert cautious["mass_error_sys"] > 2 * row["mass_error_sys"]


def test_undetected_pixels_share_the_systematic_errors(tmp_path):
    path = cube_file(tmp_path / "a.fits", patchy_cloud(60), (60, 60), 0.15, beam=0)
    result = result_of(path, **THIN, **SOURCE, tex_error=1, calibration_error=0.05)
    colder, warmer = (shifted_mass(path, tmp_path, **THIN | {"tex": tex}) for tex in (14.5, 15.5))
    (whole,) = region_table(result)
    fraction = np.hypot((warmer - colder) / whole["mass"], 0.05)
    is_detected = np.isfinite(read_all(result.directory)["ntot"])
    table = region_table(result, regions=1 + is_detected.astype("i2"))
    assert table["detected_pixels"][0] == 0
    np.testing.assert_allclose(table["mass_error_sys"] / table["mass"], fraction, rtol=0.01)


def test_a_table_by_channel_does_not_depend_on_the_memory(tmp_path):
    path = cube_file(tmp_path / "a.fits", Cloud(2e15, 15.0, 0.4), (12, 150), 0.05)
    tables = []
    for memory in ("1 GB", "1 MB"):
        result = result_of(path, **THIN, **SOURCE, calibration_error=0.1, memory=memory, **{"output.channels": True})
        tables.append(region_table(result, rings=200, velocities=(0, 2), source_velocity=0))
    for name in ("mass", "momentum_error_stat", "energy_error_sys"):
        np.testing.assert_allclose(tables[0][name], tables[1][name], rtol=1e-12)
    np.testing.assert_allclose(tables[0]["energy_error_sys"], 0.1 * tables[0]["energy"], rtol=1e-3)


def test_totals_of_masked_maps_are_those_of_the_pixels_that_remain(tmp_path):
    path = cube_file(tmp_path / "a.fits", patchy_cloud(30), (30, 30), 0.15, beam=0)
    maps = map_cubes(path, species="C18O", **THIN, report=False).compute()
    is_kept = maps["ntot"] > 5e14
    summary = write_maps(maps.where(is_kept), tmp_path / "out").summary
    count = int(is_kept.sum())
    assert summary["mapped"] == summary["detected"] == count
    assert summary["flags"]["1"] == 900 - count
    noise = maps["ntot_error_stat"].values[is_kept].astype(float)
    assert summary["totals"]["field_mean_ntot_error"] == pytest.approx(np.linalg.norm(noise) / count, rel=1e-6)


@pytest.fixture(scope="module")
def two_sizes(tmp_path_factory):
    """Return two results with shared noise, of which the second has nine times the pixels."""
    folder = tmp_path_factory.mktemp("sizes")
    cloud = Cloud(1e15, 15.0, 0.4)
    paths = [cube_file(folder / f"{size}.fits", cloud, (size, size), 0.1, axis=FEW_CHANNELS) for size in (256, 768)]
    return [result_of(path, **THIN) for path in paths]


@pytest.mark.slow
@pytest.mark.parametrize("regions", [{"rings": 30}, {}])
def test_the_work_and_the_memory_of_a_table(regions, two_sizes, monkeypatch):
    """The work is counted as the pixels whose variance is summed, plus those that are transformed."""
    work = []
    variance_of_sum = NoiseCovariance.variance_of_sum
    transform = np.fft.rfft2

    def counted_sum(self, noise, *places):
        work[-1] += noise.size
        return variance_of_sum(self, noise, *places)

    def counted_transform(image, *shape):
        work[-1] += image.size
        return transform(image, *shape)

    region_table(two_sizes[0], **regions)
    monkeypatch.setattr(NoiseCovariance, "variance_of_sum", counted_sum)
    monkeypatch.setattr(np.fft, "rfft2", counted_transform)
    peaks = []
    for result in two_sizes:
        work.append(0)
        tracemalloc.start()
        table = region_table(result, **regions)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert table["pixels"].sum() == result.summary["pixels"]
    assert work[1] < 14 * work[0]
    assert peaks[1] < 1.5 * peaks[0]


def test_release_0_1_took_noise_to_be_shared_by_a_beam(tmp_path):
    """Its results have no measured `noise_area`."""
    path = cube_file(tmp_path / "a.fits", Cloud(1e15, 15.0, 0.4), (200, 200), 0.1, axis=AXIS[::2])
    result = as_release_0_2(result_of(path, **THIN))
    tables = json.loads((result.directory / "provenance.json").read_text())
    del tables["noise_area"]
    (result.directory / "provenance.json").write_text(json.dumps(tables))
    table = region_table(result, regions=squares(200, 5))
    assert_calibrated((table["mean_ntot"] - np.mean(table["mean_ntot"])) / table["mean_ntot_error"])

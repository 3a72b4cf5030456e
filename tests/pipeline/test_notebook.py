"""Objects in memory as inputs, sky coordinates in results, and the stages."""

import inspect

import astropy.units as u
import dask
import matplotlib
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from distributed import Client
from spectral_cube import SpectralCube

from coldens import pipeline
from coldens.pipeline import (
    InputError,
    column_density,
    hyperfine_optical_depth,
    map_cubes,
    measure_moments,
    measure_noise,
    open_cube,
    plot_map,
    run,
    wcs_of,
    write_maps,
)
from support.runs import c18o_cube, n2hp_cube, write_config
from support.sky import assert_same_files, header_of, mapped, read_all

FREE = [(-8, -3), (3, 8)]


def test_a_map_in_any_form_is_the_same_map(tmp_path):
    path, tex = c18o_cube(tmp_path / "cube.fits"), np.linspace(10, 20, 120, dtype="f4").reshape(12, 10)
    hdu = fits.PrimaryHDU(tex, header_of(tex.shape, BUNIT="K"))
    hdu.writeto(tmp_path / "tex.fits")
    earlier, settings = map_cubes(path, species="C18O", tex=tmp_path / "tex.fits"), {"species": "C18O"}
    projection = SpectralCube.read(path).max(axis=0) * 0 + tex * u.K
    for given in (tex, tex * 1e3 * u.mK, hdu, fits.HDUList([hdu]), earlier["tex"], earlier["tex"].T, projection):
        np.testing.assert_allclose(mapped(path, tex=given, **settings)["ntot"], earlier["ntot"], rtol=1e-5)
    inside = np.abs(fits.getdata(path)) > 0.05
    fits.writeto(tmp_path / "mask.fits", inside.astype("u1"), fits.getheader(path))
    first, second = (
        mapped(path, tex=12, **settings, **{"lines.mask": mask}) for mask in (inside, tmp_path / "mask.fits")
    )
    np.testing.assert_array_equal(first["ntot"], second["ntot"])


def test_cubes_spectra_and_moment_maps_in_any_form(tmp_path):
    path, settings = c18o_cube(tmp_path / "cube.fits"), {"species": "C18O", "tex": 12, "method": "thin"}
    whole, cube = mapped(path, **settings, window=(-2, 2)), SpectralCube.read(path)
    with fits.open(path) as hdus:
        np.testing.assert_array_equal(mapped(hdus[0], **settings, window=(-2, 2))["ntot"], whole["ntot"])
    assert mapped(cube[:, 11, 9], **settings, window=(-2, 2))["ntot"].item() == pytest.approx(
        whole["ntot"][11, 9], rel=1e-4
    )
    known = np.isfinite(whole["ntot"])
    for area in (cube.spectral_slab(-2 * u.km / u.s, 2 * u.km / u.s).moment0(), whole["moment0"] * u.K * u.km / u.s):
        np.testing.assert_allclose(
            mapped(area, **settings, transition="1-0")["ntot"][known], whole["ntot"][known], rtol=0.01, atol=3e13
        )


@pytest.mark.slow
def test_a_dataset_brings_its_errors_and_a_run_keeps_its_arrays(tmp_path):
    path = n2hp_cube(tmp_path / "n2hp.fits", (12, 10))
    fitted, cube = map_cubes(path, species="N2H+"), c18o_cube(tmp_path / "cube.fits")
    written = write_maps(fitted, tmp_path / "fitted")
    first, second = (mapped(cube, species="C18O", tex=tex) for tex in (fitted, written))
    for name in ("ntot", "ntot_error", "flags"):
        np.testing.assert_array_equal(first[name], second[name])
    assert not (
        write_maps(map_cubes(cube, species="C18O", tex=fitted), tmp_path / "lazy").directory / "run.toml"
    ).exists()
    result = run(write_config(tmp_path), settings={"tex": fitted, "file": open_cube(cube)})
    np.testing.assert_allclose(read_all(result.directory)["ntot_error"], first["ntot_error"], rtol=1e-4)
    assert_same_files(result.directory, run(result.directory / "run.toml", output=tmp_path / "again").directory)


@pytest.mark.slow
@pytest.mark.parametrize("turn", [0.0, 25.0])
def test_steps_and_coarsening_keep_the_place_on_the_sky(turn, tmp_path):
    path = c18o_cube(tmp_path / "cube.fits")
    fits.setval(path, "CROTA2", value=turn)
    true, cube, settings = WCS(fits.getheader(path)).celestial, open_cube(path), {"species": "C18O", "tex": 12}
    cut = {"x": slice(None, 0, -3), "y": slice(1, None, 2)}
    for index, (maps, x, y) in enumerate(
        (
            (map_cubes(cube.isel(cut), **settings), 6, 5),
            (map_cubes(cube, **settings).isel(cut), 6, 5),
            (map_cubes(cube.coarsen(x=2, y=3, velocity=2, boundary="trim").mean(keep_attrs=True), **settings), 2.5, 7),
        )
    ):
        expected, header = (
            true.pixel_to_world(x, y),
            fits.getheader(write_maps(maps, tmp_path / str(index)).directory / "ntot.fits"),
        )
        assert all(
            wcs.pixel_to_world(1, 2).separation(expected).arcsec < 1e-5 for wcs in (WCS(header), wcs_of(maps["ntot"]))
        )
        assert (maps["ra"].values[2, 1], maps["dec"].values[2, 1]) == pytest.approx(
            (expected.ra.deg, expected.dec.deg), abs=1e-8
        )
    mean = map_cubes(cube.mean(["x", "y"], keep_attrs=True), **settings)
    assert np.isfinite(mean["ntot"].values).all()
    assert "ra" not in mean.coords
    with pytest.raises(InputError, match="evenly"):
        map_cubes(cube.isel(x=[0, 1, 5]), **settings)


def test_a_map_plots_on_sky_axes(tmp_path):
    matplotlib.use("agg")
    maps = map_cubes(c18o_cube(tmp_path / "cube.fits"), species="C18O", tex=12)
    axes = plot_map(maps["ntot"].isel(x=slice(2, None)), cmap="magma")
    axes.figure.savefig(tmp_path / "map.png")
    assert axes.wcs.wcs.ctype[0] == "RA---SIN"
    assert axes.wcs.pixel_to_world(0, 0).separation(wcs_of(maps).pixel_to_world(2, 0)).arcsec < 1e-6
    np.testing.assert_array_equal(axes.images[0].get_array().filled(np.nan), maps["ntot"].values[:, 2:])
    assert axes.patches


def test_the_stages_are_lazy_and_give_the_maps_of_a_run(tmp_path):
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    path = c18o_cube(tmp_path / "cube.fits", (90, 70), descending=True)
    with dask.config.set(scheduler=refuse):
        cube = open_cube(path, memory="1 MB")
        moments = measure_moments(cube, measure_noise(cube, window=(-2, 2), noise_window=FREE), window=(-2, 2))
        column = column_density(moments, species="C18O", tex=12 * u.K)
    expected = mapped(path, species="C18O", tex=12, method="thin", window=(-2, 2), noise_window=FREE)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, protocol="tcp", n_workers=1, silence_logs=40, **loopback) as client:
        found = moments.drop_vars("flags").merge(column).compute()
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] > 10
    assert len(column["ntot"].chunks[0]) > 1
    assert wcs_of(column).wcs.compare(wcs_of(cube).wcs)
    for name in ("noise", "moment0", "moment0_error", "peak", "ntot", "ntot_error", "ntot_limit", "tau", "flags"):
        np.testing.assert_allclose(found[name], expected[name], rtol=2e-4, err_msg=name)
    doubled = column_density(
        moments.assign(moment0=2 * moments["moment0"]), species="C18O", tex=np.full((90, 70), 12.0)
    )
    assert np.nanmedian(doubled["ntot"] / found["ntot"]) == pytest.approx(2)


def test_the_hyperfine_stage_gives_the_maps_of_a_run(tmp_path):
    path, window = n2hp_cube(tmp_path / "cube.fits"), (-10, 9)
    depth = hyperfine_optical_depth(open_cube(path, memory="1 MB"), 0.05, species="N2H+", window=window)
    found = depth.drop_vars("flags").merge(column_density(depth, species="N2H+")).compute()
    expected = mapped(
        path,
        species="N2H+",
        method="hyperfine-ratio",
        estimate="best-fit",
        window=window,
        noise=0.05,
        correlation=False,
    )
    measured = expected["flags"] == 0
    assert measured.mean() > 0.5
    assert np.array_equal(found["flags"], expected["flags"])
    for name in ("tau_total", "tex", "tex_error", "ntot", "ntot_error"):
        np.testing.assert_allclose(found[name].values[measured], expected[name][measured], rtol=1e-3, err_msg=name)


def test_public_functions_have_real_types():
    for function in (getattr(pipeline, name) for name in pipeline.__all__ if name.islower()):
        signature = inspect.signature(function)
        named = [one.annotation for one in signature.parameters.values() if one.kind != one.VAR_KEYWORD]
        assert not {"typing.Any", str(signature.empty)} & set(map(str, [*named, signature.return_annotation])), function

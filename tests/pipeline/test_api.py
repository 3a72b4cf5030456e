import astropy.units as u
import dask
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS
from radio_beam import Beam

from coldens.pipeline import InputError, get_species, map_cubes, open_cube, read_maps, run, write_maps
from coldens.pipeline.engine import sources
from support.runs import c18o_cube, n2hp_cube, write_config
from support.sky import assert_same_files, mapped, read_all


def test_opening_and_mapping_are_lazy(tmp_path):
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    path = c18o_cube(tmp_path / "cube.fits", (90, 70))
    with dask.config.set(scheduler=refuse):
        cube = open_cube(path, memory="1 MB")
        maps = map_cubes(path, species="C18O", tex=12 * u.K, window=[-2, 2] * u.km / u.s, memory="2 MB")
    assert cube.dims == ("velocity", "y", "x")
    assert len(cube.chunks[1]) > 1
    assert len(maps["ntot"].chunks[0]) > 1
    assert maps["ntot"].attrs["units"] == "cm-2"
    assert maps["flags"].dtype == np.int16
    np.testing.assert_array_equal(cube, fits.getdata(path))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["thin", "thick", "hyperfine-fit", "hyperfine-ratio"])
def test_results_do_not_depend_on_chunks_or_threads(method, tmp_path):
    path = n2hp_cube(tmp_path / "cube.fits", (7, 130))
    settings = {"species": "N2H+", "method": method, "tex": 6, "baseline": 1 if method == "thick" else None}
    first, *others = (
        mapped(path, **settings, memory=memory, workers=workers)
        for memory, workers in (("1 GB", 1), ("1 MB", 2), ("3 MB", 7))
    )
    for maps in others:
        for name, values in first.items():
            np.testing.assert_array_equal(maps[name], values, err_msg=name)


def test_results_do_not_depend_on_the_direction_of_the_axis(tmp_path):
    up, down = (
        mapped(c18o_cube(tmp_path / f"{way}.fits", descending=way), species="C18O", tex=12, method="thick")
        for way in (False, True)
    )
    for name, values in up.items():
        np.testing.assert_allclose(down[name], values, rtol=1e-6, atol=1e-7, err_msg=name)


def test_write_maps_gives_the_files_of_a_run(tmp_path):
    path = c18o_cube(tmp_path / "cube.fits")
    result, maps = run(write_config(tmp_path)), map_cubes(path, species="C18O", tex=12)
    assert write_maps(maps, tmp_path / "again").summary == result.summary
    assert_same_files(result.directory, tmp_path / "again")
    xr.testing.assert_equal(read_maps(result.directory), maps)
    with pytest.raises(InputError, match="already holds a result"):
        write_maps(maps, tmp_path / "again")


def test_a_cut_dataset_keeps_its_place_on_the_sky(tmp_path):
    path = c18o_cube(tmp_path / "cube.fits")
    expected = WCS(fits.getheader(path)).celestial.pixel_to_world(3, 2)
    cut = {"x": slice(3, 8), "y": slice(2, 6)}
    for index, maps in enumerate(
        (
            map_cubes(path, species="C18O", tex=12).isel(cut),
            map_cubes(open_cube(path).isel(cut), species="C18O", tex=12),
        )
    ):
        directory = write_maps(
            maps.assign(double=2 * maps["ntot"])[["ntot", "double"]], tmp_path / str(index)
        ).directory
        assert WCS(fits.getheader(directory / "double.fits")).pixel_to_world(0, 0).separation(expected).arcsec < 1e-6
        assert not (directory / "run.toml").exists()


@pytest.mark.parametrize(("kind", "name"), [("netcdf", "maps.nc"), ("zarr", "maps.zarr")])
def test_saved_datasets(kind, name, tmp_path):
    path = c18o_cube(tmp_path / "cube.fits", descending=True)
    directory = run(write_config(tmp_path, method="hyperfine-fit"), settings={"dataset": kind, "model": True}).directory
    saved = xr.open_dataset(directory / name, engine="zarr" if kind == "zarr" else None)
    maps = read_all(directory)
    np.testing.assert_array_equal(saved["ntot"], maps["ntot"])
    np.testing.assert_array_equal(saved["model"], maps["model"][::-1])
    solved = np.isfinite(maps["ntot"])
    np.testing.assert_allclose((maps["model"] + maps["residual"])[:, solved], fits.getdata(path)[:, solved], atol=1e-6)


def test_headers_say_what_was_assumed(tmp_path):
    c18o_cube(tmp_path / "cube.fits")
    header = fits.getheader(
        run(write_config(tmp_path, method="thin"), settings={"source_size": 20}).directory / "ntot.fits"
    )
    assert [header[key] for key in ("BUNIT", "SPECIES", "METHOD", "TEX", "AVERAGE", "SPIN")] == [
        "cm-2",
        "C18O",
        "thin",
        12,
        "source",
        "all",
    ]
    assert (header["RESTFRQ"], header["BMAJ"]) == pytest.approx((109782.174e6, 30 / 3600), rel=1e-8)


def test_mapped_and_copied_reads_agree(tmp_path, monkeypatch):
    data = np.arange(6 * 9 * 3000, dtype=np.float32).reshape(6, 9, 3000)
    data.tofile(tmp_path / "raw")
    source = sources.FileSource.native(tmp_path / "raw", data.shape)
    for most in (0, 1 << 40):
        monkeypatch.setattr(sources, "_MOST_MAPPED", most)
        for view in (np.s_[:, :, :], np.s_[1:5, 1::3, :], np.s_[::2, 2:7, 10:20], np.s_[:, 4:5, 7::50]):
            np.testing.assert_array_equal(source.read(*view), data[view])


def test_astropy_objects_as_values_and_attributes(tmp_path):
    path, settings = c18o_cube(tmp_path / "cube.fits"), {"species": "C18O", "tex": 12, "source_size": 20}
    cube, beam = open_cube(path).compute(), Beam(30 * u.arcsec)
    attributes = {"beam": beam, "wcs": WCS(fits.getheader(path)), "rest_frequency": cube.rest_frequency / 1e9 * u.GHz}
    dressed = cube.copy(data=cube.values * 1000 * u.mK).assign_attrs(attributes)
    expected = mapped(path, beam=beam, unit=u.K, **settings)["ntot"]
    np.testing.assert_allclose(mapped(dressed, **settings)["ntot"], expected, rtol=1e-4)
    assert get_species("C18O").transition(109.782 * u.GHz).name == "1-0"
    assert run(write_config(tmp_path), settings={"physics": {"tex": 20}}).summary["median"]["tex"] == 20


def test_objects_that_could_be_misread_are_refused(tmp_path):
    cube = open_cube(c18o_cube(tmp_path / "cube.fits"))
    for source, settings, message in (
        (cube.assign_coords(velocity=cube["velocity"].values * 1000), {}, "unit of its velocities"),
        (cube, {"rest_frequency": 109780}, "already refer to"),
        (cube.to_dataset(), {}, "not a Dataset"),
        (cube.values, {}, "needs its velocities"),
        (cube, {"lines": {"noise": 0.1}}, "one dict for each"),
        *((cube, {key: np.ones((10, 12))}, "cannot be lined up") for key in ("tex", "lines.mask", "noise")),
    ):
        with pytest.raises(InputError, match=message):
            map_cubes(source, species="C18O", **{"tex": 12} | settings)

"""The provenance and its migration, reading a result, and writing an edited Dataset as one."""

import json
import shutil
import tarfile

import dask
import numpy as np
import pytest
from astropy.io import fits

from coldens.pipeline import InputError, map_cubes, read_maps, region_table, write_maps
from coldens.pipeline.results.provenance import Provenance
from coldens.pipeline.results.registry import MapKey
from coldens.pipeline.views.explore.answers import Answers
from support.data import ROOT
from support.results import as_release_0_2, cube_file, result_of
from support.sky import Cloud, read_all

SHAPE = (6, 8)


@pytest.fixture
def cube(tmp_path):
    column = np.geomspace(1e13, 3e15, 48).reshape(SHAPE)
    return cube_file(tmp_path / "a.fits", Cloud(column, 15.0, 0.4), SHAPE, 0.05, beam=0)


@pytest.fixture
def maps(cube):
    return map_cubes(cube, species="C18O", tex=15, window=(-2, 2), report=False, output={"mask": True})


def assert_contains(new, old):
    """Assert that JSON tables have all that older ones have, with the same values."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_contains(new[key], value)
    elif isinstance(old, list):
        for new_item, old_item in zip(new, old, strict=True):
            assert_contains(new_item, old_item)
    else:
        assert new == old


@pytest.mark.parametrize("release", ["version_1", "version_2"])
def test_the_provenance_of_an_earlier_release_is_read_whole(release):
    with tarfile.open(ROOT / "tests/project" / release / "files.tar.xz") as archive:
        stored = [json.load(archive.extractfile(file)) for file in archive if file.name.endswith("/provenance.json")]
    assert len(stored) >= 2
    for tables in stored:
        provenance = Provenance.from_json(tables)
        written = json.loads(provenance.to_json())
        assert_contains(written, tables)
        assert Provenance.from_json(written) == provenance
        assert [key.name for key in provenance.keys.values()] == [*tables["maps"], *tables["cubes"]]
        assert not any(key.is_custom for key in provenance.keys.values())


@pytest.mark.parametrize("method", ["thin", "thick"])
def test_the_migration_infers_what_a_run_now_records(method, cube):
    result = result_of(cube, tex=15, tex_error=2, calibration_error=0.1, method=method)
    recorded = Provenance.read(result.directory)
    inferred = Provenance.read(as_release_0_2(result).directory)
    assert inferred.method_facts == recorded.method_facts
    assert inferred.lines == recorded.lines
    assert {source.name: source for source in inferred.error_sources} == {
        source.name: source for source in recorded.error_sources
    }
    assert inferred.maps == {name: key for name, key in recorded.maps.items() if not key.source}
    assert recorded.maps["ntot_error_stat"] == MapKey("ntot", "error_stat")


@pytest.mark.parametrize("key", ["lines", "shape", "maps", "config"])
def test_a_damaged_provenance_is_refused_clearly(key, cube):
    path = result_of(cube, tex=15).directory / "provenance.json"
    tables = json.loads(path.read_text())
    del tables[key]
    path.write_text(json.dumps(tables))
    with pytest.raises(InputError, match="no complete result"):
        read_maps(path.parent)


def test_maps_that_another_program_rewrote(cube):
    directory = result_of(cube, tex=15).directory
    expected = region_table(directory)["mean_ntot"][0]
    column, header = fits.getdata(directory / "ntot.fits", header=True, memmap=False)
    fits.writeto(directory / "ntot.fits", column.astype(float) / 4, header, overwrite=True)
    fits.setval(directory / "ntot.fits", "BSCALE", value=4.0)
    assert region_table(directory)["mean_ntot"][0] == pytest.approx(expected, rel=1e-6)
    fits.writeto(directory / "ntot.fits", column[:3], header, overwrite=True)
    with pytest.raises(InputError, match="8 x 3 pixels, but its result has 8 x 6"):
        region_table(directory)


@pytest.mark.parametrize("name", ["masked_ntot", "mask_2", "flags_2", "my_flags", "flags_error", "ntot_c1", "model"])
def test_an_added_map_keeps_its_values_whatever_its_name(name, maps, tmp_path):
    expected = maps["ntot"].values
    first = write_maps(maps.assign({name: maps["ntot"]}), tmp_path / "first")
    second = write_maps(read_maps(first), tmp_path / "second")
    for result in (first, second):
        np.testing.assert_array_equal(fits.getdata(result.directory / f"{name}.fits"), expected)
        np.testing.assert_array_equal(read_maps(result)[name], expected)


@pytest.mark.parametrize("name", ["mask", "flags"])
def test_a_map_that_takes_the_name_of_an_integer_one(name, maps, tmp_path):
    """The run's `mask` is a cube. Values that cannot be flags are refused."""
    replaced = maps.assign({name: maps["ntot"]})
    if name == "flags":
        with pytest.raises(InputError, match="sums of flag bits"):
            write_maps(replaced, tmp_path / "out")
    else:
        np.testing.assert_array_equal(read_maps(write_maps(replaced, tmp_path / "out"))[name], maps["ntot"])


def test_what_cannot_be_written_is_refused_or_announced(maps, tmp_path, notes):
    with pytest.raises(InputError, match="'molecules' has values over 3e38"):
        write_maps(maps.assign(molecules=maps["ntot"].astype(float) * 1e35), tmp_path / "out")
    assert not (tmp_path / "out").exists()
    write_maps(maps.assign(profile=maps["ntot"].mean("x")), tmp_path / "out")
    assert "leaves out profile" in notes.text


def test_masked_flags_and_masks_are_written_as_unobserved(maps, tmp_path):
    is_kept = (maps["flags"] == 0).values
    assert 10 < is_kept.sum() < 40
    written = read_all(write_maps(maps.where(maps["flags"] == 0), tmp_path / "out").directory)
    np.testing.assert_array_equal(written["flags"], np.where(is_kept, 0, 1))
    np.testing.assert_array_equal(written["mask"], maps["mask"].values * is_kept)


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("name", ["flags", "ra", "ntot", "mask"])
def test_a_variable_that_depends_on_another_can_be_computed_with_it(is_stored, name, maps, tmp_path):
    if is_stored:
        maps = read_maps(write_maps(maps, tmp_path / "out"))
    (computed,) = dask.compute(maps.assign(derived=maps[name] + 1), scheduler="synchronous")
    np.testing.assert_array_equal(computed["derived"], maps[name].values + 1)
    assert computed["flags"].dtype == np.int16


@pytest.mark.slow
def test_a_further_species_has_the_spectra_of_its_run(cli, tmp_path):
    species = ("--species", "CH3CN", "--species", "HNCO")
    band = ("--band", 220.4, 220.8, "--tex", 150, "--sigma", 2, "--channel-width", 0.7, "--size", 3)
    assert cli("simulate", "b.fits", *species, *band).status == 0
    assert cli("map", "b.fits", *species, "--set", "report=false", "-o", "out").status == 0
    plotted = json.loads(cli("plot", "out/HNCO", "--pixel", 1, 1, "--json").out)
    assert plotted["values"]["ntot"] == fits.getdata(tmp_path / "out/HNCO/ntot.fits")[1, 1]
    assert (tmp_path / "out/HNCO/pixel_1_1.png").read_bytes().startswith(b"\x89PNG")
    (panel,) = Answers(tmp_path / "out/HNCO").pixel(1, 1)["panels"]
    assert [name for name, _ in panel["parts"]] == ["CH3CN", "HNCO"]

    alone = write_maps(read_maps("out/HNCO"), "alone")
    assert not (alone.directory / "run.toml").exists()
    shutil.copytree("out/HNCO", "elsewhere/HNCO")
    assert "Put this folder back" in cli("plot", "elsewhere/HNCO").err
    said = cli("map", "b.fits", *species, "--set", "report=false", "-o", "out", "--overwrite").err
    assert "HNCO/pixel_1_1.png" in said

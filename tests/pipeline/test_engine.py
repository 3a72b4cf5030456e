"""Passes over tiles: the two executors agree, a Dask input is computed once, and every pass carries on after a stop."""

import collections
import dataclasses
import functools
import pickle
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter
from spectral_cube import SpectralCube

from coldens.pipeline import InputError, map_cubes, open_cube, run
from coldens.pipeline.engine.lazy import DaskWorkspace, lazy_array, samples_of
from coldens.pipeline.engine.passes import Pass
from coldens.pipeline.engine.sources import FileSource
from coldens.pipeline.engine.tiles import not_covered, tile_grid
from coldens.pipeline.engine.workspace import Workspace
from support.runs import c18o_cube, n2hp_cube, write_config
from support.sky import assert_same_files

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
COMPUTED_SIZES = []


def local_maxima(samples, margin, tile):
    outer = tile.grown(margin, samples.shape[1:])
    highest = maximum_filter(samples.tile(outer).array(), (1, 2 * margin + 1, 2 * margin + 1), mode="nearest")
    return highest[tile.within(outer).slices]


def maximum_pass(samples, margin):
    return Pass(
        label="Maxima",
        function=functools.partial(local_maxima, samples, margin),
        shape=samples.shape[1:],
        inputs=[samples],
        margin=margin,
        planes=samples.shape[0],
    )


@pytest.mark.slow
@given(
    chunks=st.tuples(st.integers(1, 5), st.integers(4, 23), st.integers(4, 31)),
    margin=st.integers(0, 3),
    pixels=st.integers(20, 400),
    step=st.sampled_from([1, -1]),
)
def test_both_executors_give_the_whole_maps_answer_for_any_chunks_and_tiles(chunks, margin, pixels, step):
    data = np.random.default_rng(0).normal(size=(5, 23, 31)).astype("f4")
    cut = np.s_[::step, 2:, :-3]
    expected = maximum_filter(data[cut], (1, 2 * margin + 1, 2 * margin + 1), mode="nearest")
    stored = Workspace(2, task_bytes=pixels)
    np.testing.assert_array_equal(
        stored.run(maximum_pass(samples_of(data, stored).cut(*cut), margin)).samples.array(), expected
    )
    session = DaskWorkspace(2, 10**6, dask.get, most_pixels=pixels)
    from_dask = maximum_pass(samples_of(da.from_array(data, chunks), session).cut(*cut), margin)
    np.testing.assert_array_equal(lazy_array(from_dask, session).compute(scheduler="synchronous"), expected)
    np.testing.assert_array_equal(session.run(from_dask).samples.array(), expected)


@pytest.mark.parametrize("forgotten", [{"margin": 0}, {"inputs": []}])
def test_a_pass_cannot_read_what_it_did_not_declare(forgotten):
    session = DaskWorkspace(1, 10**6, dask.get, most_pixels=64)
    step = maximum_pass(samples_of(da.ones((2, 16, 16), chunks=8), session), 1)
    with pytest.raises(RuntimeError, match="not declared"):
        session.run(dataclasses.replace(step, **forgotten))


@given(sides=st.lists(st.integers(1, 12), min_size=4, max_size=4), seed=st.integers(0, 99))
def test_a_tile_is_done_only_if_all_of_its_pixels_are(sides, seed):
    random = np.random.default_rng(seed)
    tiles = tile_grid((11, 12), *sides[:2])
    done = [tile for tile in tile_grid((11, 12), *sides[2:]) + tiles if random.random() < 0.5]
    painted = np.zeros((1, 11, 12), bool)
    for tile in done:
        painted[tile.slices] = True
    assert not_covered(tiles, done) == [tile for tile in tiles if not painted[tile.slices].all()]


def count_samples(block):
    COMPUTED_SIZES.append(block.size)
    return block


def costly(cube, **chunks):
    """Return the cube with a Dask step that records how many samples it computes."""
    COMPUTED_SIZES.clear()
    cube = cube.compute().chunk(chunks)
    return cube.copy(data=cube.data.map_blocks(count_samples, meta=np.empty((0, 0, 0), "f4")))


@pytest.mark.parametrize("memory", ["1 GB", "1 MB"], ids=["kept in memory", "kept in a file"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"baseline": 1, "bin": 2, "lines.mask": "signal", "sky.beam": 50},
        {"stack.rings": [0, 100, 200]},
    ],
    ids=["defaults", "smoothed and masked", "stacked"],
)
def test_a_dask_input_is_computed_once_and_gives_the_maps_of_its_file(settings, memory, tmp_path):
    path = c18o_cube(tmp_path / "cube.fits", (40, 30), descending=True)
    settings = {"species": "C18O", "tex": 12, "memory": memory} | settings
    cube = costly(open_cube(path), velocity=50, y=13, x=17)
    maps = map_cubes(cube, **settings).compute()
    assert sum(COMPUTED_SIZES) == cube.size
    xr.testing.assert_equal(maps, map_cubes(path, **settings).compute())


def test_a_fit_runs_on_the_users_scheduler_with_the_users_array_in_its_graph(tmp_path):
    path = n2hp_cube(tmp_path / "cube.fits", (12, 10))
    cube = costly(open_cube(path), y=5)
    tasks = []

    def scheduler(graph, keys, **options):
        tasks.extend(map(str, dask.core.flatten(keys)))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=scheduler):
        maps = map_cubes(cube, species="N2H+")
    assert len({task.split(",")[0] for task in tasks if "coldens" in task}) >= 4
    assert cube.data.name in maps["ntot"].data.dask.layers
    xr.testing.assert_equal(pickle.loads(pickle.dumps(maps)).compute(), map_cubes(path, species="N2H+").compute())
    assert sum(COMPUTED_SIZES) == cube.size


def test_a_client_does_the_eager_steps_too(tmp_path):
    path = c18o_cube(tmp_path / "cube.fits", (40, 30))
    expected = map_cubes(path, species="C18O", tex=12).compute()
    cube = open_cube(path).compute().chunk(y=13) * 1
    with Client(processes=False, protocol="tcp", n_workers=1, silence_logs=40, **LOOPBACK) as client:
        for source in (cube.assign_attrs(open_cube(path).attrs), path):
            before = client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1]
            maps = map_cubes(source, species="C18O", tex=12)
            assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] > before + 4
            xr.testing.assert_equal(maps.compute(), expected)
        stacks = map_cubes(path, species="C18O", tex=12, stack={"rings": 100}).compute()
    xr.testing.assert_equal(stacks, map_cubes(path, species="C18O", tex=12, stack={"rings": 100}).compute())


def test_an_edited_array_is_not_taken_for_the_one_that_was_kept(tmp_path):
    cube = open_cube(c18o_cube(tmp_path / "cube.fits"))
    settings = {"species": "C18O", "tex": 12, "method": "thin", "window": (-2, 2)}
    for _ in range(2):
        before = map_cubes(cube, **settings)["moment0"].compute()
        cube.data[...] = 2 * cube.data
        np.testing.assert_array_equal(map_cubes(cube, **settings)["moment0"], 2 * before)


def test_the_array_of_open_cube_keeps_the_fused_read_and_one_of_a_dask_array_stays_lazy(tmp_path):
    cube = open_cube(c18o_cube(tmp_path / "cube.fits"))
    assert isinstance(samples_of(cube.data, Workspace()).source, FileSource)
    again = open_cube(costly(cube, y=5))
    assert not COMPUTED_SIZES
    np.testing.assert_array_equal(again, cube)


def test_a_masked_spectral_cube_is_the_same_with_and_without_dask(tmp_path):
    path = c18o_cube(tmp_path / "cube.fits")
    maps = []
    for use_dask in (False, True):
        cube = SpectralCube.read(path, use_dask=use_dask)
        maps.append(map_cubes(cube.with_mask(np.arange(10) > 2), species="C18O", tex=12).compute())
    assert maps[1]["moment0"][:, :3].isnull().all()
    xr.testing.assert_equal(*maps)


class Tally:
    """Counts the pieces that each pass computes, and stops the run after a given number in all."""

    def __init__(self, monkeypatch):
        self.counts = collections.Counter()
        self.stop_after = None

        def execute(workspace, step, pieces, consume):
            for piece in pieces:
                if self.counts.total() == self.stop_after:
                    raise KeyboardInterrupt
                consume(piece, step.function(piece))
                self.counts[step.label] += 1

        monkeypatch.setattr(Workspace, "execute", execute)

    def stop(self, config, after, **options):
        self.counts.clear()
        self.stop_after = after
        with pytest.raises(KeyboardInterrupt):
            run(config, **options)
        self.stop_after = None


RESUMED = {
    "defaults": ({}, {"Finding", "Looking", "Measuring", "Following", "Mapping"}),
    "smoothed and masked": ({"sky.beam": 50, "lines.mask": "signal"}, {"Aligning", "Growing"}),
    "stacked": ({"stack.rings": [0, 100, 200, 300]}, {"Stacking"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", RESUMED)
def test_every_pass_carries_on_where_it_was_stopped(case, tmp_path, monkeypatch):
    c18o_cube(tmp_path / "cube.fits", (60, 50))
    config = write_config(tmp_path, compute={"memory": "1 MB", "workers": 1})
    settings, verbs = RESUMED[case]
    tally = Tally(monkeypatch)
    whole = run(config, output=tmp_path / "whole", settings=settings).directory
    needed = tally.counts.copy()
    assert verbs <= {label.split()[0] for label, count in needed.items() if count > 1}
    counts = np.array(list(needed.values()))
    for middle_of_pass in np.cumsum(counts) - (counts + 1) // 2:
        output = tmp_path / str(middle_of_pass)
        tally.stop(config, middle_of_pass, output=output, settings=settings)
        assert_same_files(whole, run(config, output=output, settings=settings).directory)
        assert tally.counts == needed


def test_damage_to_a_saved_cube_is_noticed(tmp_path, monkeypatch, notes):
    c18o_cube(tmp_path / "cube.fits", (48, 40))
    config = write_config(tmp_path, sky={"beam": 50}, compute={"memory": "1 MB", "workers": 1})
    tally = Tally(monkeypatch)
    whole = run(config, output=tmp_path / "whole").directory
    tally.stop(config, tally.counts.total() - 1)
    (saved,) = (tmp_path / "out").rglob("cube")
    with saved.open("r+b") as file:
        file.seek(saved.stat().st_size // 2)
        file.write(np.float32(50).tobytes())
    assert_same_files(whole, run(config).directory)
    assert "Aligning cube.fits: 1 saved chunk(s) are damaged" in notes.text


def test_the_passes_of_another_run_are_not_used(tmp_path, monkeypatch, notes):
    c18o_cube(tmp_path / "cube.fits", (48, 40))
    config = write_config(tmp_path, sky={"beam": 50}, compute={"memory": "1 MB", "workers": 1})
    tally = Tally(monkeypatch)
    run(config, output=tmp_path / "whole")
    tally.stop(config, tally.counts.total() - 1)
    wider = {"sky.beam": 60}
    assert_same_files(
        run(config, settings=wider).directory, run(config, settings=wider, output=tmp_path / "b").directory
    )
    assert notes.text.count("Starting over") == 1


def test_a_refused_run_leaves_no_checkpoints(tmp_path):
    c18o_cube(tmp_path / "cube.fits")
    config = write_config(tmp_path, compute={"checkpoint": 0})
    with pytest.raises(InputError, match="too few for order"):
        run(config, settings={"baseline": 3, "noise_window": [7.5, 8]})
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_worker_processes_do_not_run_the_users_script_again(tmp_path):
    c18o_cube(tmp_path / "cube.fits")
    config = write_config(tmp_path)
    script = tmp_path / "script.py"
    script.write_text(
        "from coldens import run\n"
        "print('started', flush=True)\n"
        "run('config.toml', output='processes', settings={'scheduler': 'processes', 'workers': 1})\n"
    )
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout == "started\n"
    assert_same_files(run(config).directory, tmp_path / "processes")

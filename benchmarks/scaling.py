"""Time and memory at 1 and 10 GB, and what each scheduler costs for a chunk. Needs 11 GB of temporary disk."""

import functools
import itertools
import time

import numpy as np
from astropy.io import fits
from common import THREADS, best_process, best_time, show, thin_command, thin_config, workplace, write_line_cube

from coldens.pipeline import run
from coldens.pipeline.config.loading import load_config
from coldens.pipeline.engine.schedulers import open_workspace
from coldens.pipeline.engine.tiles import Tile
from coldens.pipeline.methods.planning.checking import check_run
from coldens.pipeline.methods.planning.plan import plan_maps, plan_run_data
from coldens.pipeline.notes import Notes

CHUNKS = 500


def overhead(cube, folder, scheduler):
    """Real tasks of one pixel each, less the time that they take in a plain loop."""
    config, start = load_config(thin_config(cube, scheduler=scheduler), {}), time.perf_counter()
    with open_workspace(config.compute, folder / "scratch") as workspace:
        startup = time.perf_counter() - start
        checked = check_run(config, None, workspace, Notes())
        step = plan_maps(checked, plan_run_data(checked, workspace, Notes()), Notes()).step
        tiles = [Tile(0, 1, x, x + 1) for x in range(CHUNKS)]
        results = {}
        plain, expected = best_time(lambda: [step.function(tile) for tile in tiles], 2)
        scheduled = best_time(functools.partial(workspace.execute, step, tiles, results.__setitem__), 2)[0]
    np.testing.assert_array_equal([results[tile] for tile in tiles], expected)
    show(
        f"Scheduler `{scheduler}`",
        f"{scheduled / CHUNKS * 1e3:.1f} ms a chunk, against {plain / CHUNKS * 1e3:.1f} ms in a plain loop; "
        f"starts in {startup:.1f} s",
    )


def main():
    with workplace() as folder:
        names, means = (folder / f"out-{number}" for number in itertools.count()), []
        for rows in (512, 5120):
            cube = write_line_cube(folder / "cube.fits", rows)
            size = cube.stat().st_size / 1e9
            seconds, directory = best_time(lambda cube=cube: run(thin_config(cube), output=next(names)).directory, 3)
            whole, memory = best_process(thin_command(cube, folder / "out"))
            reported, more_memory = best_process(thin_command(cube, folder / "out", report=True), 2)
            means.append(fits.getdata(directory / "ntot.fits").mean(dtype=float))
            show(
                f"{size:.1f} GB on {THREADS} threads",
                f"{seconds:.2f} s after imports ({size / seconds:.1f} GB/s); whole command {whole:.1f} s and "
                f"{memory:.2f} GB, with the report {reported:.1f} s and {more_memory:.2f} GB",
            )
            whole, memory = best_process(thin_command(cube, folder / "out", window=False), 2)
            show(f"{size:.1f} GB with no window", f"whole command {whole:.1f} s and {memory:.2f} GB")
        assert abs(means[1] / means[0] - 1) < 1e-3
        for scheduler in ("threads", "processes"):
            overhead(cube, folder, scheduler)


if __name__ == "__main__":
    main()

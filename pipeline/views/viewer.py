"""Going back to the pixels of a finished run."""

import logging
from pathlib import Path

from ..config.loading import input_paths, validate, with_paths
from ..config.schema import Compute, LineSettings
from ..engine.samples import Samples
from ..engine.schedulers import local_workspace
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.opening import open_stored
from ..methods.planning.checking import check_run
from ..methods.planning.plan import plan_run_data
from ..notes import SilentNotes
from ..results.fingerprint import changes, fingerprint
from ..results.moving import moved_paths
from ..results.ownership import RUN_CONFIG
from ..results.provenance import Record, read_record
from ..results.subfolders import is_own_name
from .pixels import PixelView, PixelViewer


def stored_maps(directory: Path, record: Record) -> dict[str, Samples]:
    paths = {name: directory / f"{name}.fits" for name in record["maps"] if is_own_name(name)}
    return {name: open_stored(path, LineSettings(file=path), Workspace()).samples for name, path in paths.items()}


def open_viewer(directory: Path, record: Record) -> PixelViewer:
    """It repeats the passes for noise and windows, but no fit."""
    if RUN_CONFIG not in record["files"]:
        raise InputError(
            f"{directory}: its maps did not come straight from files, so there are no spectra to go back to."
        )
    record, workspace = with_paths(record, moved_paths(record, directory)), local_workspace(Compute(), None)
    config = validate(record["config"], directory, str(directory))
    for warning in changes(record["inputs"], [fingerprint(path) for path in input_paths(config)]):
        logging.getLogger("coldens").warning("%s", warning)
    notes = SilentNotes()
    return PixelViewer(
        plan_run_data(check_run(config, None, workspace, notes), workspace, notes), stored_maps(directory, record)
    )


def first_pixel(record: Record) -> tuple[int, int]:
    x, y = record["summary"].get("brightest_pixel", (record["shape"][1] // 2, record["shape"][0] // 2))
    return x, y


def view_pixel(directory: Path, pixel: tuple[int, int] | None) -> tuple[PixelView, tuple[int, int]]:
    record = read_record(directory)
    (height, width), (x, y) = record["shape"], pixel or first_pixel(record)
    if not (0 <= x < width and 0 <= y < height):
        raise InputError(f"--pixel {x} {y}: the maps have x from 0 to {width - 1} and y from 0 to {height - 1}.")
    return open_viewer(directory, record).view(x, y, "Pixel"), (x, y)

"""Going back to one pixel of a finished run."""

import logging
from pathlib import Path

from ..config.loading import input_paths, validate, with_paths
from ..config.schema import Compute, LineSettings
from ..cubes.opening import open_stored
from ..errors import InputError
from ..mapping.checking import check_run
from ..mapping.planning import plan_maps
from ..notes import Notes
from ..products.fingerprint import changes, fingerprint
from ..products.moving import moved_paths
from ..products.ownership import RUN_CONFIG
from ..products.pixels import PixelView, pixel_view
from ..products.record import read_record
from .schedulers import local_workspace


def view_pixel(directory: Path, pixel: tuple[int, int] | None) -> tuple[PixelView, tuple[int, int]]:
    """Values come from the maps; spectra and models come from the inputs, prepared as the run did."""
    record, workspace = read_record(directory), local_workspace(Compute(), None)
    height, width = record["shape"]
    x, y = pixel or record["summary"].get("brightest_pixel", (width // 2, height // 2))
    if not (0 <= x < width and 0 <= y < height):
        raise InputError(f"--pixel {x} {y}: the maps have x from 0 to {width - 1} and y from 0 to {height - 1}.")
    if RUN_CONFIG not in record["files"]:
        raise InputError(
            f"{directory}: its maps did not come straight from files, so there are no spectra to go back to."
        )
    record = with_paths(record, moved_paths(record, directory))
    config = validate(record["config"], directory, str(directory))
    for warning in changes(record["inputs"], [fingerprint(path) for path in input_paths(config)]):
        logging.getLogger("coldens").warning("%s", warning)
    notes = Notes(record["assumptions"], record["choices"], record["warnings"])
    maps = plan_maps(check_run(config, None, workspace, notes), workspace, notes)
    values = {}
    for name in record["maps"]:
        stored = open_stored(directory / f"{name}.fits", LineSettings(file=directory), workspace)
        values[name] = stored.samples.cut(rows=slice(y, y + 1), columns=slice(x, x + 1)).planes().item()
    return pixel_view(maps, x, y, "Pixel", values), (x, y)

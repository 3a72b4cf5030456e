"""Reopen the inputs of a finished run, in order to show its spectra."""

from pathlib import Path

from ..config.input_files import input_paths
from ..config.loading import validate, with_paths
from ..config.schema import Compute
from ..engine.schedulers import local_workspace
from ..errors import InputError
from ..methods.planning.checking import check_run
from ..methods.planning.plan import plan_run_data
from ..notes import SilentNotes, log
from ..results.fingerprint import changes, fingerprint
from ..results.moving import moved_paths
from ..results.ownership import RUN_CONFIG
from ..results.provenance import Provenance
from ..results.result import StoredResult
from .pixels import PixelView, PixelViewer


def open_viewer(result: StoredResult) -> PixelViewer:
    """Return the viewer of a result's run. This repeats the passes for noise and windows, but no fit."""
    run = result.whole_run()
    if RUN_CONFIG not in run.provenance.files:
        raise InputError(
            f"{result.directory}: its maps did not come straight from files, so there are no spectra to go back to."
        )
    moved = moved_paths(run.provenance, run.directory)
    config = validate(with_paths(run.provenance.config, moved), run.directory, str(run.directory))
    inputs_now = [fingerprint(path) for path in input_paths(config)]
    for warning in changes(with_paths(run.provenance.inputs, moved), inputs_now):
        log.warning("%s", warning)
    workspace = local_workspace(Compute(), None)
    notes = SilentNotes()
    run_data = plan_run_data(check_run(config, None, workspace, notes), workspace, notes)
    return PixelViewer(run_data, run.maps)


def view_of(result: StoredResult, viewer: PixelViewer, x: int, y: int, title: str) -> PixelView:
    """Return the view of a pixel. That of a further species has the whole run's spectra, and its own values."""
    view = viewer.view(x, y, title)
    if result.provenance.species_folder:
        return view._replace(values=result.values_at(x, y))
    return view


def first_pixel(provenance: Provenance) -> tuple[int, int]:
    """Return (x, y) of the brightest pixel, or else of the middle one."""
    height, width = provenance.shape
    x, y = provenance.summary.get("brightest_pixel", (width // 2, height // 2))
    return x, y


def view_pixel(directory: Path, pixel: tuple[int, int] | None) -> tuple[PixelView, tuple[int, int]]:
    """Return the view of a pixel (x, y), by default the brightest, and that pixel."""
    result = StoredResult.open(directory)
    height, width = result.provenance.shape
    x, y = pixel or first_pixel(result.provenance)
    if not (0 <= x < width and 0 <= y < height):
        raise InputError(f"--pixel {x} {y}: the maps have x from 0 to {width - 1} and y from 0 to {height - 1}.")
    return view_of(result, open_viewer(result), x, y, "Pixel"), (x, y)

"""Writing the ratio of two results, on a common beam and grid."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...kernels.jit import Array
from ..config.schema import Compute, SkySettings
from ..config.values import PROVENANCE
from ..engine.passes import Pass
from ..engine.schedulers import local_workspace
from ..engine.tiles import Tile, tile_grid
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.auxiliary import Grid
from ..io.cube import Cube
from ..io.tile_regridding import TileRegridder
from ..notes import Notes
from ..results.columns import require_columns
from ..results.directory import OutputDirectory
from ..results.fingerprint import Fingerprint, Watch, fingerprint
from ..results.fits_maps import MapFiles
from ..results.provenance import RATIO_METHOD, Card, Provenance, Summary, by_name, software_versions
from ..results.ratios import RATIO_MAPS, Ratio, TermReader
from ..results.result import StoredResult
from ..results.shared_errors import SharedSource, shared_sources
from ..stages.align import Alignment
from .finishing import write_provenance

# The working memory for one pixel of both results.
_PIXEL_BYTES = 400
_MOST_PIXELS = 1 << 16
# A tile that is regridded covers about this many of the finer result's pixels a side, or this many times its margin.
_REGRIDDED_SIDE = 256
_SIDE_PER_MARGIN = 4
_CANCELLATIONS = {
    "tex": "both columns rest on one T_ex, whose error cancels as far as they move together.",
    "trot": "both columns rest on one T_rot, whose error cancels as far as they move together.",
    "calibration": "both columns are from the same files, whose calibration error cancels.",
}


def write_ratio(first: StoredResult, second: StoredResult, output: Path, scale: float, overwrite: bool) -> Provenance:
    """Write the first result's N over the second's, times `scale`, and return the provenance of that result.

    It uses the smaller of the two runs' `compute.memory`.
    """
    if not 0 < scale < math.inf:
        raise InputError(f"scale: {scale} is not a positive number.")
    results = (first, second)
    for result in results:
        require_columns(result)
        if output.exists() and output.samefile(result.directory):
            raise InputError(f"{output}: this input would be replaced by the ratio. Choose another directory with -o.")
    compute = min((result.provenance.compute for result in results), key=lambda compute: compute.budget)
    inputs = [fingerprint(result.path("ntot")) for result in results]
    watch = Watch(inputs)

    with OutputDirectory(output, overwrite) as directory:
        directory.refuse_if_taken()
        notes = Notes()
        workspace = local_workspace(compute, directory.scratch)
        grid, regridders = _common_grid(first, second, workspace, notes)
        if first.has("filling_factor") != second.has("filling_factor"):
            notes.warn(
                "one N is a source average and the other a beam average. Give both runs the same filling factor."
            )
        shared = shared_sources(first, second)
        for source in shared:
            notes.assume(_CANCELLATIONS[source.kind])

        provenance = _provenance(first, second, inputs, grid, scale)
        directory.begin(provenance.files, [Path(file["path"]) for file in inputs])
        files = MapFiles(directory.staging, provenance)
        top, bottom = (_term_reader(results[side], side, shared, regridders[side], workspace) for side in range(2))
        _fill(files, Ratio(top, bottom, shared, scale), compute, workspace)

        ratio = files.as_result()
        provenance = replace(provenance, summary=_summarise(ratio, _tiles_of(ratio, workspace)))
        write_provenance(replace(ratio, provenance=provenance))
        watch.check()
        directory.publish()
    return provenance


def _tiles_of(result: StoredResult, workspace: Workspace) -> list[Tile]:
    return workspace.tiles(result.provenance.shape, _PIXEL_BYTES, _MOST_PIXELS)


def _as_cube(result: StoredResult) -> Cube:
    provenance = result.provenance
    return Cube(str(result.directory), result.samples("ntot"), provenance.sky, None, None, None, provenance.beam)


def _common_grid(
    first: StoredResult, second: StoredResult, workspace: Workspace, notes: Notes
) -> tuple[Grid, list[TileRegridder]]:
    """Return the first result's grid with the smallest common beam, and each result's way to it."""
    cubes = [_as_cube(first), _as_cube(second).facing(first.provenance.sky)]
    alignment = Alignment.of(SkySettings(), cubes, workspace, notes)
    grid = alignment.grid
    regridders = []
    for cube in cubes:
        # This refuses a result that is elsewhere on the sky, or whose beam is absurd.
        alignment.cut(cube)
        beam = grid.beam if alignment.beam_for(cube) else None
        grid.note_alignment(cube, beam)
        regridders.append(TileRegridder.of(cube, grid.sky, beam, workspace))
    return grid, regridders


def _term_reader(
    result: StoredResult, side: int, shared: list[SharedSource], regridder: TileRegridder, workspace: Workspace
) -> TermReader:
    # Headers are parsed here, and not by several threads at once.
    result.open_all()
    sources = [source.in_each[side] for source in shared]
    return TermReader.of(result, sources, regridder, _tiles_of(result, workspace))


def _fill(files: MapFiles, ratio: Ratio, compute: Compute, workspace: Workspace) -> None:
    """Compute the ratio into its files."""
    shape = files.provenance.shape
    step = Pass(
        label="Dividing",
        function=ratio,
        shape=shape,
        pixel_bytes=_PIXEL_BYTES,
        planes=len(RATIO_MAPS),
        most_pixels=_MOST_PIXELS,
    )
    regridders = [term.regridder for term in (ratio.top, ratio.bottom) if not term.regridder.only_cuts]
    if regridders:
        # Smoothing rounds differently on other tiles, so these are fixed, and the memory limits the threads instead.
        zoom = max(1.0, *(regridder.zoom for regridder in regridders))
        margin = max(regridder.margin / regridder.zoom for regridder in regridders)
        side = math.ceil(max(_REGRIDDED_SIDE / zoom, _SIDE_PER_MARGIN * margin))
        tile_bytes = _PIXEL_BYTES * math.ceil(zoom * (side + 2 * margin)) ** 2
        threads = min(workspace.workers, max(compute.budget // tile_bytes, 1))
        step = replace(step, pieces=tile_grid(shape, side, side))
        workspace = Workspace(threads, workspace.task_bytes, workspace.scratch)
    workspace.run_into(step, files)


def _provenance(
    first: StoredResult, second: StoredResult, inputs: list[Fingerprint], grid: Grid, scale: float
) -> Provenance:
    results = (first, second)
    species = " / ".join(result.provenance.subject()[0] for result in results)
    cards = [card for card in first.provenance.cards if card.keyword in ("OBJECT", "SPECSYS")]
    return Provenance(
        versions=software_versions(),
        config={"output": {"report": False}, "results": [str(result.directory) for result in results], "scale": scale},
        inputs=inputs,
        method=RATIO_METHOD,
        lines=[replace(first.provenance.lines[0], species=species, transition="", window_kms=None)],
        assumptions=grid.notes.assumptions,
        warnings=grid.notes.warnings,
        shape=grid.sky.shape,
        wcs=grid.sky.cards,
        beam_arcsec=list(grid.beam) if grid.beam else None,
        cards=[*cards, Card("METHOD", RATIO_METHOD), Card("SCALE", scale, "by which the ratio is multiplied")],
        maps=by_name(RATIO_MAPS),
        files=[*(key.file_name for key in RATIO_MAPS), PROVENANCE],
    )


def _summarise(ratio: StoredResult, tiles: list[Tile]) -> Summary:
    def known_values(name: str) -> Iterator[Array]:
        for tile in tiles:
            values = ratio.image(name, tile.rows, tile.columns)
            yield values[~np.isnan(values)]

    def count(name: str) -> int:
        return sum(values.size for values in known_values(name))

    mapped = count("ratio")
    return {
        "pixels": math.prod(ratio.provenance.shape),
        "mapped": mapped,
        "unflagged": sum(int(np.count_nonzero(ratio.flags(tile) == 0)) for tile in tiles),
        "upper_limits": count("ratio_upper_limit"),
        "lower_limits": count("ratio_lower_limit"),
        "median": {"ratio": _median(lambda: known_values("ratio")) if mapped else None},
    }


def _median(read: Callable[[], Iterator[Array]]) -> float:
    """Return the exact median of positive float32 values that `read` gives in pieces, by radix selection.

    Such values sort as their bit patterns do. One histogram finds the upper 16 bits, and another the lower 16.
    """
    bins = 1 << 16

    def histogram(digits_of: Callable[[Array], Array]) -> Array:
        counts = np.zeros(bins, np.int64)
        for values in read():
            np.add.at(counts, digits_of(values.view(np.uint32)), 1)
        return np.cumsum(counts)

    up_to_upper = histogram(lambda patterns: patterns >> 16)

    def value_of_rank(rank: int) -> float:
        upper = int(np.searchsorted(up_to_upper, rank, "right"))
        below = int(up_to_upper[upper - 1]) if upper else 0
        up_to_lower = histogram(lambda patterns: patterns[patterns >> 16 == upper] % bins)
        lower = int(np.searchsorted(up_to_lower, rank - below, "right"))
        return float(np.uint32(upper * bins + lower).view(np.float32))

    count = int(up_to_upper[-1])
    return (value_of_rank((count - 1) // 2) + value_of_rank(count // 2)) / 2

"""All that goes beside the maps: summary, pictures, report, run.toml and provenance.json."""

import math
from pathlib import Path

from ..config.loading import to_toml
from ..methods.planning.plan import LazyMaps
from ..notes import Notes
from ..results.dataset import EXPORTS, export
from ..results.fits_maps import MapFiles
from ..results.ownership import EDITS_HEADING, PICTURE, REPORT, RUN_CONFIG, RUN_CONFIG_HEADING
from ..results.provenance import PROVENANCE, Record, title_of, to_json
from ..results.subfolders import further_species, within
from ..results.tables import REGIONS_TABLE, write_stacks
from ..results.totals import result_warnings, summarise

_SHOWN_STACKS = 8


def file_names(record: Record, repeatable: bool = True) -> list[str]:
    """All that a result consists of."""
    output = record["config"]["output"]
    names = [f"{name}.fits" for name in (*record["maps"], *record["cubes"])] + [PICTURE, REPORT] * output["report"]
    return [
        *names,
        *([EXPORTS[output["dataset"]][0]] if "dataset" in output else []),
        *(f"{folder}/{PROVENANCE}" for folder in further_species(record) if within(folder, names)),
        *[REGIONS_TABLE] * ("regions" in record),
        *[RUN_CONFIG] * repeatable,
        PROVENANCE,
    ]


def _write_pictures(folder: Path, files: MapFiles, maps: LazyMaps | None) -> None:
    from ..views import figures, pixels
    from ..views.band_figure import pixel_picture
    from ..views.report import render_report, stack_rows

    record, views = files.record, []
    single = math.prod(record["shape"]) == 1
    if maps:
        notable = {"": (0, 0)} if single else pixels.notable_pixels(files, record["summary"])
        if "regions" in record:
            notable = {name: (x, 0) for x, name in enumerate(record["regions"]["name"][:_SHOWN_STACKS])}
        viewer = pixels.PixelViewer(maps.run_data, files.maps)
        views = [viewer.view(x, y, title) for title, (x, y) in list(notable.items())[: 1 if viewer.problem else None]]
    spectra = pixel_picture(views, every_line=single)
    bands = next((view.bands for view in views if view.bands), None)
    if bands:
        record["unknown_lines"] = [line._asdict() for line in bands.unknown]
    overview = (
        None
        if (single or "regions" in record) and spectra
        else figures.summary_figure(files, pixels.mean_view(maps.run_data) if maps and not bands else None)
    )
    (folder / PICTURE).write_bytes(overview or spectra or b"")
    (folder / REPORT).write_text(
        render_report(record, title_of(record), overview, spectra, stack_rows(files)), "utf-8", "replace"
    )


def finish(folder: Path, files: MapFiles, maps: LazyMaps | None) -> None:
    """Complete a folder whose maps are written. The record gains its summary."""
    record = files.record
    record["summary"], output = summarise(files), record["config"]["output"]
    for warning in result_warnings(files, record["summary"]):
        Notes(warnings=record["warnings"]).warn(warning)
    for name, species in further_species(record).items():
        if f"{name}/{PROVENANCE}" in record["files"]:
            part = files.of_species(name)
            summary = summarise(part)
            (folder / name / PROVENANCE).write_text(to_json(part.record | {"summary": summary}) + "\n")
            species["summary"] = summary
    if output["report"]:
        _write_pictures(folder, files, maps)
    if "regions" in record:
        write_stacks(folder, files)
    if "dataset" in output:
        export(folder, record, output["dataset"])
    if RUN_CONFIG in record["files"]:
        heading = RUN_CONFIG_HEADING + EDITS_HEADING * (not maps)
        (folder / RUN_CONFIG).write_text(heading + to_toml(record["config"]), "utf-8", "replace")
    (folder / PROVENANCE).write_text(to_json(record) + "\n")

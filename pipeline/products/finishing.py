"""All that goes beside the maps: summary, pictures, report, run.toml and provenance.json."""

import math
from pathlib import Path

import tomli_w

from ..mapping.planning import LazyMaps
from ..notes import Notes
from .dataset import EXPORTS, export
from .fitsmaps import MapFiles
from .ownership import EDITS_HEADING, PICTURE, REPORT, RUN_CONFIG, RUN_CONFIG_HEADING
from .record import PROVENANCE, Record, to_json
from .totals import afterthoughts, summarise


def file_names(record: Record, repeatable: bool = True) -> list[str]:
    """All that a result consists of."""
    output = record["config"]["output"]
    names = [f"{name}.fits" for name in (*record["maps"], *record["cubes"])] + [PICTURE, REPORT] * output["report"]
    return [
        *names,
        *([EXPORTS[output["dataset"]][0]] if "dataset" in output else []),
        *[RUN_CONFIG] * repeatable,
        PROVENANCE,
    ]


def _write_pictures(folder: Path, files: MapFiles, maps: LazyMaps | None) -> None:
    from . import figures, pixels
    from .report import render_report

    record, views = files.record, []
    single = math.prod(record["shape"]) == 1
    if maps:
        for title, (x, y) in ({"": (0, 0)} if single else pixels.notable_pixels(files, record["summary"])).items():
            values = {name: files.image(name, slice(y, y + 1), slice(x, x + 1)).item() for name in record["maps"]}
            views.append(pixels.pixel_view(maps, x, y, title, values))
    spectra = (
        figures.pixel_figure(views, every_line=single) if any(view.spectra or view.diagram for view in views) else None
    )
    overview = None if single and spectra else figures.summary_figure(files, pixels.mean_view(maps) if maps else None)
    (folder / PICTURE).write_bytes(overview or spectra or b"")
    (folder / REPORT).write_text(render_report(record, figures.title_of(record), overview, spectra), "utf-8", "replace")


def finish(folder: Path, files: MapFiles, maps: LazyMaps | None) -> None:
    """Complete a folder whose maps are written. The record gains its summary."""
    record = files.record
    record["summary"], output = summarise(files), record["config"]["output"]
    for warning in afterthoughts(files, record["summary"]):
        Notes(warnings=record["warnings"]).warn(warning)
    if output["report"]:
        _write_pictures(folder, files, maps)
    if "dataset" in output:
        export(folder, record, output["dataset"])
    if RUN_CONFIG in record["files"]:
        heading = RUN_CONFIG_HEADING + EDITS_HEADING * (not maps)
        (folder / RUN_CONFIG).write_text(heading + tomli_w.dumps(record["config"]), "utf-8", "replace")
    (folder / PROVENANCE).write_text(to_json(record) + "\n")

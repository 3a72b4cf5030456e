"""Writing all that goes beside the maps: the summary, pictures, report, run.toml and provenance.json.

The files are written into the staging folder, which `OutputDirectory` commits as a whole.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from ..atomic import write_bytes, write_text
from ..config.values import PROVENANCE
from ..config.writing import to_toml
from ..notes import Notes
from ..results.dataset import EXPORTS, export
from ..results.fits_maps import MapFiles
from ..results.ownership import EDITS_HEADING, PICTURE, REPORT, RUN_CONFIG, RUN_CONFIG_HEADING
from ..results.provenance import Provenance
from ..results.result import StoredResult
from ..results.summary import result_warnings, summarise
from ..results.tables import REGIONS_TABLE, write_stack_table
from ..stages.run_data import RunData

if TYPE_CHECKING:
    from ..views.pixels import PixelView

_MOST_STACKS_SHOWN = 8


def with_file_names(provenance: Provenance, *, is_repeatable: bool = True) -> Provenance:
    """Return the provenance with the list of all files that its result consists of.

    A result has a run.toml only if it is repeatable, that is, if running its config gives its maps.
    """
    output = provenance.config["output"]
    names = [key.file_name for key in provenance.keys.values()]
    if output["report"]:
        names += [PICTURE, REPORT]
    if "dataset" in output:
        names.append(EXPORTS[output["dataset"]].file_name)
    names += [f"{folder}/{PROVENANCE}" for folder in _species_folders(provenance)]
    if provenance.regions:
        names.append(REGIONS_TABLE)
    if is_repeatable:
        names.append(RUN_CONFIG)
    return replace(provenance, files=[*names, PROVENANCE])


def finish(files: MapFiles, run_data: RunData | None) -> Provenance:
    """Complete a folder whose maps are written, and return its provenance with the summary.

    `run_data` gives the spectra for the report. It is None for maps that come from a user's Dataset.
    """
    result = _with_summaries(files.as_result())
    output = result.provenance.config["output"]
    for folder in _species_folders(result.provenance):
        write_provenance(result.of_species(folder))
    if output["report"]:
        result = _write_report(result, run_data)
    if result.provenance.regions:
        write_stack_table(result)
    if "dataset" in output:
        export(result, output["dataset"])
    if RUN_CONFIG in result.provenance.files:
        heading = RUN_CONFIG_HEADING if run_data else RUN_CONFIG_HEADING + EDITS_HEADING
        write_text(result.directory / RUN_CONFIG, heading + to_toml(result.provenance.config))
    write_provenance(result)
    return result.provenance


def write_provenance(result: StoredResult) -> None:
    """Write a result's provenance.json."""
    write_text(result.directory / PROVENANCE, result.provenance.to_json() + "\n")


def _species_folders(provenance: Provenance) -> list[str]:
    """Return the folders of the further species that have any map or cube."""
    return list(dict.fromkeys(key.folder for key in provenance.keys.values() if key.folder))


def _with_summaries(result: StoredResult) -> StoredResult:
    """Return the result with its summary, those of its further species, and the warnings that they give."""
    provenance = result.provenance
    summary = summarise(result)
    notes = Notes(warnings=list(provenance.warnings))
    for warning in result_warnings(result, summary):
        notes.warn(warning)
    summaries = {folder: summarise(result.of_species(folder)) for folder in _species_folders(provenance)}
    species = [replace(species, summary=summaries.get(species.folder)) for species in provenance.species]
    return replace(result, provenance=replace(provenance, summary=summary, warnings=notes.warnings, species=species))


def _pixel_views(result: StoredResult, run_data: RunData) -> list["PixelView"]:
    """Return the pixels whose spectra the report shows."""
    from ..views.pixels import PixelViewer, notable_pixels

    provenance = result.provenance
    if provenance.regions:
        places = {name: (x, 0) for x, name in enumerate(provenance.regions["name"][:_MOST_STACKS_SHOWN])}
    elif math.prod(provenance.shape) == 1:
        places = {"": (0, 0)}
    else:
        places = notable_pixels(result)
    shown = list(places.items())
    if provenance.method_facts.fits_bands:
        # One pixel's bands fill the picture.
        shown = shown[:1]
    viewer = PixelViewer(run_data, result.maps)
    return [viewer.view(x, y, title) for title, (x, y) in shown]


def _write_report(result: StoredResult, run_data: RunData | None) -> StoredResult:
    """Write the picture and the report, and return the result with the unknown lines that they list."""
    from ..views.pixel_figure import pixel_figure
    from ..views.pixels import mean_view
    from ..views.report import render_report
    from ..views.summary_figure import summary_figure
    from ..views.summary_tables import stack_rows

    provenance = result.provenance
    is_one_spectrum = math.prod(provenance.shape) == 1
    views = _pixel_views(result, run_data) if run_data else []
    spectra = pixel_figure(views, every_line=is_one_spectrum)
    bands = next((view.bands for view in views if view.bands), None)
    if bands:
        provenance = replace(provenance, unknown_lines=[line._asdict() for line in bands.unknown])

    overview = None
    has_sky = not is_one_spectrum and not provenance.regions
    if has_sky or not spectra:
        mean = mean_view(run_data) if run_data and not bands else None
        overview = summary_figure(result, mean)

    write_bytes(result.directory / PICTURE, overview or spectra or b"")
    write_text(result.directory / REPORT, render_report(provenance, overview, spectra, stack_rows(result)))
    return replace(result, provenance=provenance)

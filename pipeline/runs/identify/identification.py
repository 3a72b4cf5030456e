"""The whole of `coldens identify`: the source's velocity, and a row for each species that has lines in its bands."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....kernels.numerics.statistics import search_sigmas
from ...config.schema import Config
from ...config.versions import DEFAULTS
from ...engine.samples import runs
from ...engine.workspace import Workspace
from ...io.cube import Cube
from ...notes import Notes
from ...species.collection import load_all
from ...species.library import Loaded, built_in_name
from ...stages.identify.features import SurveyedBand
from ...stages.identify.systemic import DECISIVE
from ...stages.windows.searching import surveyed_band
from ...stages.windows.survey import survey_cube
from .opening import Source, check_settings, open_source
from .rows import Gas, Row, species_rows
from .selection import Selection
from .velocities import Reader, Reading


class Alternative(NamedTuple):
    """Another velocity that explains the spectrum about as well, and the species that it would show."""

    velocity: float  # km/s
    species: list[str]


class Identification(NamedTuple):
    """What is in a source's bands."""

    source: Source
    features: int  # in its spectrum
    without_lines: list[str]  # the species that have none in the bands
    rows: Sequence[Row] = ()  # of the others, the detected ones first
    gas: Gas | None = None  # in the spectrum; None if there are no rows
    velocity: float | None = None  # km/s, of the whole source; None if no known line is seen
    is_certain: bool = False  # the lines rule out chance, and other species at other velocities
    alternatives: Sequence[Alternative] = ()
    identified: int = 0  # of the features
    files: Sequence[int] = ()  # the indices of those with a line of a detected species


def _surveyed(cubes: Sequence[Cube], config: Config, workspace: Workspace) -> list[SurveyedBand]:
    sigmas = search_sigmas(config.physics.detection)
    bands = []
    for cube, settings in zip(cubes, config.lines, strict=True):
        if settings.remove_continuum is None:
            is_removed = DEFAULTS[config.version].remove_continuum and settings.baseline is None
            settings = settings.model_copy(update={"remove_continuum": is_removed})
        bands.append(surveyed_band(cube, survey_cube(cube, settings, 0.0, sigmas, workspace)))
    return bands


def _typical_fwhm(bands: Sequence[SurveyedBand]) -> float:
    """Return the median FWHM of the features in km/s, or 0 if there are none."""
    return float(np.median([feature.fwhm for band in bands for feature in band.features] or [0.0]))


def _systemic_offset(selection: Selection, of_map: Sequence[SurveyedBand]) -> float:
    """Return the median km/s by which the identified lines' centroids are higher in the map than in the spectrum.

    The brightest pixel of a galaxy or a disc may lie anywhere on its rotation curve.
    """
    matcher = selection.test.matcher
    identified = [matcher.features[number] for number in selection.test.taken]
    offsets = []
    for band, whole in zip(matcher.bands, of_map, strict=True):
        is_identified = band.channels_of(identified)
        for start, stop in runs(band.lines | whole.lines):
            part = slice(start, stop)
            weights = [np.maximum(each.heights[part], 0) * each.lines[part] for each in (whole, band)]
            if (is_identified[part] == band.lines[part]).all() and np.any(weights, axis=1).all():
                of_whole, of_spectrum = (np.average(band.cube.axis[part], weights=each) for each in weights)
                offsets.append(of_whole - of_spectrum)
    return float(np.median(offsets or [0.0]))


def _is_certain(readings: Sequence[Reading], is_given: bool) -> bool:
    """Return whether the best reading is no chance coincidence, and no rival velocity gives other species instead."""
    best = readings[0]
    has_rival = any(not other.names & best.names for other in readings[1:])
    return not has_rival and (best.is_evident or best.log_posterior > (0.0 if is_given else DECISIVE))


def _with_lists(rows: Sequence[Row], loaded: Sequence[Loaded], has_catalogue: bool, notes: Notes) -> list[Row]:
    """Return the rows with their line lists. Built-in species that a catalogue lacks are kept only if they are seen."""
    by_name = {each.species.name: each for each in loaded}
    kept = []
    for row in rows:
        species, path, _ = by_name[row.name]
        if row.ntot and species.warning:
            notes.warn(species.warning)
        if row.ntot and built_in_name(row.name) == "NH3":
            notes.warn(
                f"this N of {row.name} is for one temperature, but its inversion lines have a T_ex and a T_rot, so it "
                "may be far off. Method ammonia fits both."
            )
        if path or row.detected or row.tentative or not has_catalogue:
            kept.append(row._replace(catalogue=path))
    return kept


def identify(config: Config, workspace: Workspace, notes: Notes) -> Identification:
    """Return what the config's files contain, of the built-in species and those of its `catalogue`."""
    check_settings(config)
    source = open_source(config, workspace, notes)
    config = source.config
    loaded = load_all(config.catalogue, config.partition, notes, config.compute.budget)
    bands = _surveyed(source.spectrum.cubes, config, workspace)
    of_map = bands if source.sky.shape == (1, 1) else _surveyed(source.cubes, config, workspace)
    reader = Reader(config, bands, [each.species for each in loaded], max(_typical_fwhm(bands), _typical_fwhm(of_map)))

    search = reader.search()
    readings = reader.readings(search)
    selection = readings[0].selection if readings else reader.assumed(search)
    with_lines = {table.species for table in selection.tables} if selection else set()
    listed = [each.species for each in loaded if each.catalogue or not config.catalogue]
    without_lines = sorted(species.name for species in listed if species not in with_lines)
    found = Identification(source, sum(len(band.features) for band in bands), without_lines)
    if selection is None:
        return found

    is_certain = bool(readings) and _is_certain(readings, config.source.velocity is not None)
    rows, gas = species_rows(selection, is_certain)
    return found._replace(
        rows=_with_lists(rows, loaded, bool(config.catalogue), notes),
        gas=gas,
        velocity=gas.velocity + _systemic_offset(selection, of_map) if readings else None,
        is_certain=is_certain,
        alternatives=[Alternative(other.velocity, sorted(other.names)) for other in readings[1:]],
        identified=len(selection.test.taken),
        files=sorted({int(band) for table in selection.detected for band in table.band}),
    )

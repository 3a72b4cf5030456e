"""What can be said of a file before a species is chosen, for `coldens inspect`."""

from typing import Any, NamedTuple

import numpy as np
import tomli_w

from ...kernels.measure.line_free import FEWEST_CHANNELS
from ...kernels.numerics.statistics import LEAST_SEARCH_SIGMAS
from ...kernels.physics.radiative import radio_frequency
from ..config.schema import LineSettings
from ..config.values import Ranges
from ..config.versions import CONFIG_VERSION
from ..config.writing import changed_keys
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.cube import Cube
from ..io.opening import in_kelvins, lacks_efficiency, normalise, open_stored, require_line_unit
from ..io.sky import Sky
from ..notes import Notes, SilentNotes
from ..species.model import Species, Transition
from .identify.groups import named_group, needs_group
from .identify.lines import OpenedLine
from .identify.matching import known_lines, named_known_line
from .identify.pattern import pattern_of
from .identify.siblings import siblings_of
from .identify.systemic import VelocitySearch
from .identify.velocity_prior import prior_from_headers
from .noise.characterising import characterise
from .windows.placing import place_lines
from .windows.searching import Search, surveyed_band
from .windows.source import rounded
from .windows.survey import Survey, survey_cube

_MOST_LISTED_LINES = 12


class _Measurements(NamedTuple):
    noise: float | None  # K, or in the file's unit if that does not convert
    correlation: list[float]
    signal: Ranges  # km/s
    velocities: tuple[float, ...] = ()  # km/s: the source's, and then any that fit about as well
    seen: tuple[Transition, ...] = ()  # the known lines at that velocity, the brightest first, if the header names none


def _velocities_of_named_line(line: OpenedLine, survey: Survey) -> tuple[float, ...]:
    """Return the velocities that a run on the line which the header names would find."""
    pattern = pattern_of(line.transitions, named_group(line.cube, line.transitions[0]))
    search = Search(line, pattern, siblings_of(line), drift=(0.0, 0.0), survey=survey)
    placement = place_lines([search], None, False, SilentNotes())
    if placement.found is None:
        return ()
    return placement.found.velocity, *placement.found.others, *(rounded(rival.velocity) for rival in placement.rivals)


def _with_source(measured: _Measurements, cube: Cube, settings: LineSettings, survey: Survey) -> _Measurements:
    """Return the measurements with the source's velocity, if any known line shows it."""
    if named := named_known_line(cube):
        species, transition = named
        line = OpenedLine(settings, cube.referred_to(transition.frequency), species, (transition,), True)
        return measured._replace(velocities=_velocities_of_named_line(line, survey))
    bands = [surveyed_band(cube, survey)]
    source = VelocitySearch(bands, prior_from_headers([cube], ())).run() if cube.rest_frequency else None
    if source is None:
        return measured
    others = [other.velocity for other in source.alternatives if not source.is_component(bands, other)]
    heights = {match.transition: match.feature.height for match in source.best.matches if match.feature}
    return measured._replace(
        velocities=tuple(map(rounded, [source.velocity(bands), *others])),
        seen=tuple(sorted(heights, key=lambda transition: -heights[transition])),
    )


def _frequency_range(cube: Cube) -> list[float] | None:
    """Return the lowest and highest frequency of the channels in MHz, if the file gives them."""
    if cube.is_map or not cube.rest_frequency:
        return None
    return [float(radio_frequency(velocity, cube.rest_frequency)) / 1e6 for velocity in cube.axis[[-1, 0]]]


def _measure(cube: Cube, settings: LineSettings, workspace: Workspace, notes: Notes) -> _Measurements:
    if cube.axis.size < FEWEST_CHANNELS:
        return _Measurements(None, [], ())
    survey = survey_cube(cube, settings, 0.0, LEAST_SEARCH_SIGMAS, workspace, thorough=True)
    occupied = survey.occupied
    window = occupied if occupied.any() else ~occupied
    noise = characterise(cube, settings, window, ~occupied, None, 1.0, notes)
    levels = noise.rms[noise.rms > 0]
    median_level = float(np.median(levels)) if levels.size else 0.0
    measured = _Measurements(median_level, noise.model.correlation.tolist(), cube.ranges_of(occupied))
    return _with_source(measured, cube, settings, survey)


def _describe_sky(sky: Sky) -> str | None:
    if not sky.cards:
        return None
    pixel_size = float(np.sqrt(abs(np.linalg.det(sky.scale_matrix))))
    return f"{sky.cards['CTYPE1']}, {sky.cards['CTYPE2']}, {pixel_size:.4g} arcsec each"


def _starting_config(cube: Cube, settings: LineSettings, lines: list[tuple[Species, Transition]]) -> str:
    """Return the text of a config for the likeliest line, with a comment at each guess."""
    if lines:
        species, transition = lines[0]
        species_entry = f'species = "{species.name}"'
        transition_name = transition.name
        has_groups = needs_group(transition)
    else:
        species_entry = 'species = "CO"  # no line was recognised: change this and the transition'
        transition_name = "1-0"
        has_groups = False
    text = f"version = {CONFIG_VERSION}\n{species_entry}\n\n[[lines]]\n"
    text += tomli_w.dumps(changed_keys(settings) | {"transition": transition_name})
    if cube.kelvin_per_unit is None:
        unit = "K km/s" if cube.is_map else "K"
        text += f'unit = "{unit}"  # a guess: the header does not say\n'
    if has_groups and cube.is_map:
        text += '# group = "all"  # the hyperfine group that the map holds\n'
    if has_groups and not cube.is_map:
        return text + "\n[physics]\n# tex = 5.0  # K; without it, T_ex is fitted\n"
    return text + "\n[physics]\ntex = 10.0  # K; a guess, on which N depends\n"


def describe_file(settings: LineSettings, workspace: Workspace) -> dict[str, Any]:
    """Return what `coldens inspect --json` prints: a file's axes, noise and likely lines, and a first config."""
    cube = normalise(open_stored(settings.file, settings, workspace), settings)
    notes = SilentNotes()
    try:
        require_line_unit(cube)
        cube = in_kelvins(cube, settings)
    except InputError as error:
        notes.warn(str(error))
    if warning := lacks_efficiency(cube, settings):
        notes.warn(warning)
    measured = _measure(cube, settings, workspace, notes)
    rank = {transition: place for place, transition in enumerate(measured.seen)}
    lines = sorted(known_lines(cube), key=lambda pair: rank.get(pair[1], len(rank)))

    def without_name(texts: list[str]) -> list[str]:
        return [text.removeprefix(f"{cube.name}: ") for text in texts]

    return {
        "shape": list(cube.samples.shape),
        "sky": _describe_sky(cube.sky),
        "velocity_kms": None if cube.is_map else cube.axis[[0, -1]].tolist(),
        "frequency_mhz": _frequency_range(cube),
        "channel_width_kms": None if cube.is_map else float(cube.widths.mean()),
        "rest_frequency_mhz": cube.named_frequency and cube.named_frequency / 1e6,
        "frame": cube.frame,
        "unit": cube.unit,
        "kelvin_per_unit": None if cube.kelvin_per_unit is None else float(np.nanmedian(cube.kelvin_per_unit)),
        "beam_arcsec": cube.beam and list(cube.beam),
        "noise": measured.noise,
        "correlation": measured.correlation,
        "signal_kms": measured.signal,
        "source_velocity_kms": measured.velocities[0] if measured.velocities else None,
        "other_velocities_kms": list(measured.velocities[1:]),
        "lines": [
            {"species": species.name, "transition": line.name, "frequency_mhz": line.frequency / 1e6}
            for species, line in lines[:_MOST_LISTED_LINES]
        ],
        "assumptions": [*cube.assumptions, *without_name(notes.assumptions)],
        "problems": without_name(notes.warnings),
        "config": _starting_config(cube, settings, lines),
    }

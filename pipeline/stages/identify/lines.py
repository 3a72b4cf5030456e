"""Opening a run's files, each with the species and the transitions that it contains."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from ....kernels.physics.radiative import radio_frequency
from ...config.schema import Config, LineSettings
from ...engine.workspace import Workspace
from ...errors import InputError
from ...io.cube import Cube
from ...io.opening import Stored, in_kelvins, lacks_efficiency, normalise, open_stored, require_line_unit
from ...notes import Notes
from ...species.library import built_in_name, get_species
from ...species.model import Species, Transition
from ...species.names import list_lines
from ...species.selection import group_offset, with_hyperfine_table
from ...species.spelling import species_key
from .matching import band_distance, line_distance, named_known_line
from .transitions import (
    FURTHEST_UNCONFIRMED,
    CrowdedBand,
    far_band_warning,
    found_transitions,
    given_transitions,
    no_line,
    other_rest_frequency_warning,
)

MOST_LINES = 64


class OpenedLine(NamedTuple):
    """One entry of [[lines]]. The cube is in K, and its velocities refer to the first transition."""

    settings: LineSettings
    cube: Cube
    species: Species
    transitions: tuple[Transition, ...]
    is_run_species: bool  # and not one that only gives T_ex or an opacity


class _Identified(NamedTuple):
    settings: LineSettings  # with the species, if only the header showed that
    species: Species
    transitions: list[Transition]


def _species_of(settings: LineSettings, config: Config, run_species: Species) -> Species:
    """Return the species that a file's settings name: the very object `run_species`, in any spelling of that."""
    name = settings.species
    run_name = config.all_species[0]
    if name is None or species_key(name) == species_key(run_name):
        return run_species
    if built_in_name(name) is not None and built_in_name(name) == built_in_name(run_name):
        return run_species
    return get_species(name)


def _identify_from_header(
    cube: Cube, settings: LineSettings, species: Species, several: bool, may_be_other_species: bool
) -> _Identified:
    if transitions := found_transitions(cube, species, several):
        return _Identified(settings, species, transitions)
    known = named_known_line(cube) if may_be_other_species else None
    if known is None:
        raise no_line(cube, species)
    other_species, transition = known
    return _Identified(settings.model_copy(update={"species": other_species.name}), other_species, [transition])


def _identify(
    cube: Cube, settings: LineSettings, config: Config, species: Species, several: bool, notes: Notes
) -> _Identified:
    """Return a file's species and its transitions, in order of rising energy."""
    if settings.transition:
        transitions = given_transitions(cube, species, settings, several)
    else:
        may_be_other_species = len(config.lines) > 1 and not settings.species
        settings, species, transitions = _identify_from_header(cube, settings, species, several, may_be_other_species)
        notes.choose(f"{cube.name}: holds {species.name} {list_lines(transitions)}.")
    if warning := other_rest_frequency_warning(cube, species, transitions, given=bool(settings.transition)):
        notes.warn(warning)
    if len(transitions) > MOST_LINES:
        raise CrowdedBand(
            f"{cube.name}: {len(transitions)} lines lie in its band; list at most {MOST_LINES} in `transition`, or set "
            'method = "lte".'
        )
    transitions.sort(key=lambda line: line.upper_energy)
    if settings.hyperfine:
        transitions[0] = with_hyperfine_table(transitions[0], settings.hyperfine)
    return _Identified(settings, species, transitions)


def _with_line_frequency(stored: Stored, settings: LineSettings, line: Transition, redshift: float) -> Cube:
    """Return the cube of a file that has no rest frequency, with that of the line or of its given hyperfine group."""
    group = settings.group if settings.group in line.hyperfine.groups else "all"
    frequency = float(radio_frequency(group_offset(line, group or "all"), line.frequency))
    # The axis then lies either about zero or about the redshift's velocity.
    readings = [normalise(stored, settings, frequency / (1 + z)).seen_from(redshift) for z in (redshift, 0)]
    return min(readings, key=lambda cube: band_distance(cube, frequency))


def _at_redshift(cube: Cube, line: Transition, settings: LineSettings) -> Cube:
    """Return the cube of a redshifted source, or raise InputError if the line is then far from its band."""
    if cube.is_map:
        # Flux becomes kelvins at the observed frequency, whichever the header gives.
        return dataclasses.replace(cube, rest_frequency=line.frequency)
    distance = line_distance(cube, line)
    if distance > FURTHEST_UNCONFIRMED and not settings.window:
        raise InputError(
            f"source.redshift: at {cube.redshift:g}, {line.name} lies {distance:.0f} km/s from the band of "
            f"{cube.name}. If its velocities are already relative to the source, set `rest_frequency` to "
            f"{line.frequency / (1 + cube.redshift) / 1e6:.3f} MHz."
        )
    return cube


def ready_cube(cube: Cube, settings: LineSettings, notes: Notes) -> Cube:
    """Return the cube in K, and tell the user what its file needed assumed."""
    require_line_unit(cube)
    cube = in_kelvins(cube, settings)
    for assumption in cube.assumptions:
        notes.assume(f"{cube.name}: {assumption}.")
    if warning := lacks_efficiency(cube, settings):
        notes.warn(warning)
    return cube


def note_species(species: Species, notes: Notes) -> None:
    """Pass on any caveat or warning that comes with a species' data."""
    if species.caveat:
        notes.assume(species.caveat)
    if species.warning:
        notes.warn(species.warning)


def open_line(
    source: Any,
    settings: LineSettings,
    config: Config,
    run_species: Species,
    several: bool,
    workspace: Workspace,
    notes: Notes,
) -> OpenedLine:
    """Open a path or an object in memory, and identify its line; with `several`, all the lines in its band."""
    stored = open_stored(source, settings, workspace)
    species = _species_of(settings, config, run_species)
    redshift = config.source.redshift or 0.0
    cube = normalise(stored, settings).seen_from(redshift)
    settings, species, transitions = _identify(cube, settings, config, species, several, notes)
    first = transitions[0]
    if not cube.rest_frequency:
        cube = _with_line_frequency(stored, settings, first, redshift)
    if redshift:
        cube = _at_redshift(cube, first, settings)
    elif config.source.velocity is None and (warning := far_band_warning(cube, first)):
        notes.warn(warning)
    note_species(species, notes)
    cube = ready_cube(cube, settings, notes).referred_to(first.frequency)
    return OpenedLine(settings, cube, species, tuple(transitions), is_run_species=species is run_species)


def _binned(cube: Cube, factor: int, notes: Notes) -> Cube:
    if factor == 1:
        return cube
    if cube.axis.size < 2 * factor:
        raise InputError(f"bin: {cube.name} has {cube.axis.size} channel(s), too few to average {factor} at a time.")
    notes.assume(f"{cube.name}: each {factor} channels are averaged.")
    return cube.binned(factor)


def cubes_together(cubes: Sequence[Cube], settings: Sequence[LineSettings], notes: Notes) -> list[Cube]:
    """Return the cubes binned, in the first one's sky frame, and in the first velocity frame that any states."""
    first = cubes[0]
    with_frame = next((cube for cube in cubes if cube.frame and not cube.is_map), first)
    return [
        _binned(cube, own.bin, notes).facing(first.sky).in_frame_of(with_frame, notes)
        for cube, own in zip(cubes, settings, strict=True)
    ]


def brought_together(opened: Sequence[OpenedLine], notes: Notes) -> list[OpenedLine]:
    """Return the lines with their `cubes_together`."""
    cubes = cubes_together([line.cube for line in opened], [line.settings for line in opened], notes)
    return [line._replace(cube=cube) for line, cube in zip(opened, cubes, strict=True)]


def open_lines(
    config: Config, species: Species, sources: Sequence[Any], several: bool, workspace: Workspace, notes: Notes
) -> list[OpenedLine]:
    """Open all of a run's files, those of its species first. With `several`, a file gives all the lines in its band."""
    opened = [
        open_line(source, settings, config, species, several, workspace, notes)
        for source, settings in zip(sources, config.lines, strict=True)
    ]
    if species.metastable_levels:
        opened.sort(key=lambda line: line.transitions[0].upper_energy)
    opened.sort(key=lambda line: not line.is_run_species)
    if not opened[0].is_run_species:
        raise InputError(f"lines: none holds the run's species, {species.name}. Check `species`.")
    return brought_together(opened, notes)

"""Opening a run's files, and finding which line each one holds."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from ....kernels.physics.radiative import radio_frequency, radio_velocity
from ...config.schema import Config, LineSettings
from ...engine.workspace import Workspace
from ...errors import InputError
from ...io.cube import Cube
from ...io.opening import in_kelvins, lacks_efficiency, normalise, open_stored, require_line_unit
from ...notes import Notes
from ...species.library import built_in_name, built_in_names, get_species
from ...species.model import Species, Transition
from ...species.names import find_transitions, list_lines, pick_one
from ...species.selection import group_offset, with_hyperfine_table
from ...species.spelling import species_key

MOST_LINES = 64
# All in km/s. A line is in the band if a source this fast would put it there.
_SOURCE_SPEED = 100.0
# A header's rest frequency names a line if it is this near to one of its components; headers are often
# rounded.
_NAMING = 10.0
# A line this many K higher is as unlikely to be meant as one that is 1 km/s further off.
_KELVIN_PER_KMS = 10.0
_FURTHEST_UNNAMED = 600.0
_FASTEST_PLAUSIBLE = 1000.0


class CrowdedBand(InputError):
    """More lines than a method for single lines can take."""


class OpenedLine(NamedTuple):
    """One entry of [[lines]]. The cube is in K, and its velocities refer to the first transition."""

    settings: LineSettings
    cube: Cube
    species: Species
    transitions: tuple[Transition, ...]
    own: bool  # of the run's species


def band_distance(cube: Cube, frequency: float) -> float:
    """The least speed, km/s, at which a line of this frequency falls in the band."""
    low, high = radio_velocity(radio_frequency(cube.axis[[0, -1]], cube.rest_frequency or frequency), frequency)
    return float(max(low, -high, 0.0))


def _line_distance(cube: Cube, line: Transition) -> float:
    return min(band_distance(cube, frequency) for frequency in line.part_frequencies)


def _naming_offset(cube: Cube, line: Transition) -> float:
    """km/s from the header's rest frequency to the line, or to its nearest part."""
    named = cube.named_near(line.frequency)
    return abs(float(radio_velocity(named, line.nearest_frequency(named))))


def named_line(cube: Cube, lines: Sequence[Transition]) -> Transition | None:
    """The line that the header's rest frequency belongs to."""
    if not cube.named_frequency:
        return None
    tile_lines = cube.named_frequency, cube.named_frequency * (1 + cube.redshift)
    # A list may have a million lines.
    near = [line for line in lines if line.parts or min(abs(line.frequency / one - 1) for one in tile_lines) < 0.002]
    if not near:
        return None
    nearest = min(near, key=lambda line: _naming_offset(cube, line))
    offset = radio_velocity(cube.named_near(nearest.frequency), nearest.frequency)
    is_near = _naming_offset(cube, nearest) < 300 and abs(nearest.hyperfine.offsets - offset).min() < _NAMING
    return nearest if is_near else None


def lines_in_band(cube: Cube, lines: Sequence[Transition]) -> list[Transition]:
    if cube.is_map or not cube.rest_frequency:
        return []
    low, high = radio_frequency(cube.axis[[-1, 0]] + [_SOURCE_SPEED, -_SOURCE_SPEED], cube.rest_frequency)
    return [line for line in lines if any(low <= frequency <= high for frequency in line.part_frequencies)]


def known_lines(cube: Cube) -> list[tuple[Species, Transition]]:
    """The built-in lines that the header names, then those in the band; of each kind, the likeliest first."""
    named, others = [], []
    for species in map(get_species, built_in_names()):
        line = named_line(cube, species.transitions)
        named += [(species, line)] if line else []
        others += [(species, other) for other in lines_in_band(cube, species.transitions) if other is not line]
    named.sort(key=lambda pair: _naming_offset(cube, pair[1]) + pair[1].upper_energy / _KELVIN_PER_KMS)
    return named + sorted(others, key=lambda pair: pair[1].upper_energy)


def _found_transitions(cube: Cube, species: Species, several: bool) -> list[Transition]:
    named, inside = named_line(cube, species.transitions), lines_in_band(cube, species.transitions)
    # A header may carry the frequency of a line that another window of the same observation holds.
    if named and not (inside and _line_distance(cube, named) > 2.5 * _SOURCE_SPEED):
        return [named, *(line for line in inside if several and line is not named)]
    if len(inside) > 1 and not several:
        raise CrowdedBand(
            f"{cube.name}: its band holds several lines of {species.name}: {list_lines(inside)}. Set `transition`."
        )
    return inside


def no_line(cube: Cube, species: Species) -> InputError:
    if not cube.rest_frequency:
        return InputError(
            f'{cube.name}: it has no rest frequency to tell which line it holds. Set `transition`, such as "1-0" '
            "(--transition 1-0)."
        )
    centre = radio_frequency(cube.axis.mean(), cube.rest_frequency)
    nearest = min(species.transitions, key=lambda line: abs(line.frequency - centre))
    hint = "".join(f" It may hold {other.name} {line.name}." for other, line in known_lines(cube)[:1])
    return InputError(
        f"{cube.name}: no line of {species.name} lies in its band at {centre / 1e6:.3f} MHz; the nearest is "
        f"{list_lines([nearest])}.{hint} Check `species`, or set `rest_frequency` or `transition`."
    )


def _given_transitions(cube: Cube, species: Species, settings: LineSettings, several: bool) -> list[Transition]:
    names = [settings.transition] if isinstance(settings.transition, str) else settings.transition or ()
    chosen: list[Transition] = []
    for name in names:
        found = find_transitions(species.name, species.transitions, name)
        named = None if several and not cube.is_map else named_line(cube, found)
        found = found if len(found) == 1 else [named] if named else lines_in_band(cube, found) or found
        chosen += found if several and not cube.is_map else [pick_one(species.name, name, found)]
    if len(chosen) > 1 and (cube.is_map or not cube.rest_frequency):
        raise InputError(f"{cube.name}: several transitions in one file need channels and a rest frequency. Name one.")
    for line in chosen:
        far = not cube.is_map and _line_distance(cube, line) > _FURTHEST_UNNAMED
        if far and not settings.window and not named_line(cube, chosen):
            raise InputError(
                f"{cube.name}: {species.name} {line.name} lies {_line_distance(cube, line):.0f} "
                "km/s from its "
                "band. Check `species`, `transition` and `rest_frequency`; "
                "for a source that fast, give `window`."
            )
    return list(dict.fromkeys(chosen))


def _unexpected(cube: Cube, species: Species, lines: Sequence[Transition], given: bool) -> str | None:
    """A warning if the header's rest frequency is another line's, unless the user named one that is in the band."""
    if not cube.named_frequency or named_line(cube, lines) or (given and lines_in_band(cube, lines)):
        return None
    known = "".join(
        f", that of {other.name} {line.name}" for other, line in known_lines(cube)[:1] if named_line(cube, [line])
    )
    return (
        f"{cube.name}: it is mapped as {species.name} {list_lines(lines)}, but its rest frequency is "
        f"{cube.named_frequency / 1e6:.3f} MHz{known}. Check `species` and `transition`."
    )


def _far_off(cube: Cube, line: Transition) -> str | None:
    """A header may keep the rest frequency of another band. Only a galaxy is as far from it as that."""
    if cube.is_map or _line_distance(cube, line) < _FASTEST_PLAUSIBLE:
        return None
    return (
        f"{cube.name}: as {line.name}, its band lies at {cube.referred_to(line.frequency).describe_band()}. If the "
        "source is "
        "not that fast, the header's rest frequency is of another band: set `rest_frequency`. "
        "If it is, `source.velocity` or `source.redshift` says so."
    )


def _species_of(settings: LineSettings, config: Config, own: Species) -> Species:
    name, own_name = settings.species, config.all_species[0]
    if name is None or species_key(name) == species_key(own_name):
        return own
    same = built_in_name(name) is not None and built_in_name(name) == built_in_name(own_name)
    return own if same else get_species(name)


def _at_redshift(cube: Cube, line: Transition, settings: LineSettings) -> Cube:
    if cube.is_map:
        # Flux becomes kelvins at the observed frequency, whichever the header gives.
        return dataclasses.replace(cube, rest_frequency=line.frequency)
    if (distance := _line_distance(cube, line)) > _FURTHEST_UNNAMED and not settings.window:
        raise InputError(
            f"source.redshift: at {cube.redshift:g}, {line.name} lies {distance:.0f} km/s from the band of "
            f"{cube.name}. If its velocities are already relative to the source, set `rest_frequency` to "
            f"{line.frequency / (1 + cube.redshift) / 1e6:.3f} MHz."
        )
    return cube


def open_line(
    source: Any, settings: LineSettings, config: Config, own: Species, several: bool, workspace: Workspace, notes: Notes
) -> OpenedLine:
    stored, species = open_stored(source, settings, workspace), _species_of(settings, config, own)
    redshift = config.source.redshift or 0.0
    cube = normalise(stored, settings).seen_from(redshift)
    if settings.transition:
        transitions = _given_transitions(cube, species, settings, several)
    else:
        transitions = _found_transitions(cube, species, several)
        if not transitions and len(config.lines) > 1 and not settings.species:
            for species, line in [pair for pair in known_lines(cube) if named_line(cube, pair[1:])][:1]:
                transitions, settings = [line], settings.model_copy(update={"species": species.name})
        if not transitions:
            raise no_line(cube, species)
        notes.choose(f"{cube.name}: holds {species.name} {list_lines(transitions)}.")
    if doubt := _unexpected(cube, species, transitions, bool(settings.transition)):
        notes.warn(doubt)
    if len(transitions) > MOST_LINES:
        raise CrowdedBand(
            f"{cube.name}: {len(transitions)} lines lie in its band; list at most {MOST_LINES} in `transition`, or set "
            'method = "lte".'
        )
    transitions.sort(key=lambda line: line.upper_energy)
    if settings.hyperfine:
        transitions[0] = with_hyperfine_table(transitions[0], settings.hyperfine)
    first = transitions[0]
    if not cube.rest_frequency:
        group = settings.group if settings.group in first.hyperfine.groups else "all"
        own_frequency = float(radio_frequency(group_offset(first, group or "all"), first.frequency))
        # The axis then lies either about zero or about the redshift's velocity.
        tile_lines = [normalise(stored, settings, own_frequency / (1 + z)).seen_from(redshift) for z in (redshift, 0)]
        cube = min(tile_lines, key=lambda tile_line: band_distance(tile_line, own_frequency))
    if redshift:
        cube = _at_redshift(cube, first, settings)
    elif config.source.velocity is None and (doubt := _far_off(cube, first)):
        notes.warn(doubt)
    note_species(species, notes)
    cube = ready_cube(cube, settings, notes).referred_to(first.frequency)
    return OpenedLine(settings, cube, species, tuple(transitions), species is own)


def ready_cube(cube: Cube, settings: LineSettings, notes: Notes) -> Cube:
    """In K."""
    require_line_unit(cube)
    cube = in_kelvins(cube, settings)
    for assumption in cube.assumptions:
        notes.assume(f"{cube.name}: {assumption}.")
    if warning := lacks_efficiency(cube, settings):
        notes.warn(warning)
    return cube


def note_species(species: Species, notes: Notes) -> None:
    if species.caveat:
        notes.assume(species.caveat)
    if species.warning:
        notes.warn(species.warning)


def open_lines(
    config: Config, species: Species, sources: Sequence[Any], several: bool, workspace: Workspace, notes: Notes
) -> list[OpenedLine]:
    """The run's own species comes first. With `several`, a file gives all the lines in its band."""
    opened = [
        open_line(
            source,
            settings,
            config,
            species,
            several,
            workspace,
            notes,
        )
        for source, settings in zip(sources, config.lines, strict=True)
    ]
    opened.sort(key=lambda line: (not line.own, line.transitions[0].upper_energy if species.metastable_levels else 0))
    if not opened[0].own:
        raise InputError(f"lines: none holds the run's species, {species.name}. Check `species`.")
    return brought_together(opened, notes)


def brought_together(opened: Sequence[OpenedLine], notes: Notes) -> list[OpenedLine]:
    """Binned, and in one frame of the sky and of velocity."""
    leader = next((line.cube for line in opened if line.cube.frame and not line.cube.is_map), opened[0].cube)
    cubes = (_binned(line, notes).facing(opened[0].cube.sky).in_frame_of(leader, notes) for line in opened)
    return [line._replace(cube=cube) for line, cube in zip(opened, cubes, strict=True)]


def _binned(line: OpenedLine, notes: Notes) -> Cube:
    cube, factor = line.cube, line.settings.bin
    if factor == 1:
        return cube
    if cube.axis.size < 2 * factor:
        raise InputError(f"bin: {cube.name} has {cube.axis.size} channel(s), too few to average {factor} at a time.")
    notes.assume(f"{cube.name}: each {factor} channels are averaged.")
    return cube.binned(factor)

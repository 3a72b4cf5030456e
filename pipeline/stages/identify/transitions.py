"""Choosing the transitions of a file, from its settings or its header, and questioning unlikely ones."""

from collections.abc import Sequence

from ....kernels.physics.radiative import radio_frequency
from ...config.schema import LineSettings
from ...errors import InputError
from ...io.cube import Cube
from ...species.model import Species, Transition
from ...species.names import find_transitions, list_lines, pick_one
from .matching import SOURCE_SPEED, known_lines, line_distance, lines_in_band, named_known_line, named_line

# All in km/s from the band.
# A line that the header names is that of another spectral window if it lies further than this, and one lies nearer.
_OTHER_WINDOW = 2.5 * SOURCE_SPEED
# A line that neither the header nor a window confirms is refused beyond this.
FURTHEST_UNCONFIRMED = 600.0
# Only a galaxy is faster than this.
_FASTEST_PLAUSIBLE = 1000.0


class CrowdedBand(InputError):
    """More lines than a method for single lines can take."""


def found_transitions(cube: Cube, species: Species, several: bool) -> list[Transition]:
    """Return the line that the header names, or else the one in the band; with `several`, all those in the band too."""
    named = named_line(cube, species.transitions)
    in_band = lines_in_band(cube, species.transitions)
    if named and not (in_band and line_distance(cube, named) > _OTHER_WINDOW):
        return [named, *(line for line in in_band if line is not named)] if several else [named]
    if len(in_band) > 1 and not several:
        raise CrowdedBand(
            f"{cube.name}: its band holds several lines of {species.name}: {list_lines(in_band)}. Set `transition`."
        )
    return in_band


def no_line(cube: Cube, species: Species) -> InputError:
    """Return the error for a file in which no line of the species is found."""
    if not cube.rest_frequency:
        return InputError(
            f'{cube.name}: it has no rest frequency to tell which line it holds. Set `transition`, such as "1-0" '
            "(--transition 1-0)."
        )
    centre = radio_frequency(cube.axis.mean(), cube.rest_frequency)
    nearest = min(species.transitions, key=lambda line: abs(line.frequency - centre))
    hint = ""
    if known := known_lines(cube):
        likeliest_species, likeliest_line = known[0]
        hint = f" It may hold {likeliest_species.name} {likeliest_line.name}."
    return InputError(
        f"{cube.name}: no line of {species.name} lies in its band at {centre / 1e6:.3f} MHz; the nearest is "
        f"{list_lines([nearest])}.{hint} Check `species`, or set `rest_frequency` or `transition`."
    )


def _transitions_called(name: str, cube: Cube, species: Species, several: bool) -> list[Transition]:
    """Return the transitions that a name stands for. Where it fits several, the header or the band narrows them."""
    matches = find_transitions(species.name, species.transitions, name)
    takes_all = several and not cube.is_map
    if len(matches) != 1:
        named = None if takes_all else named_line(cube, matches)
        matches = [named] if named else lines_in_band(cube, matches) or matches
    return matches if takes_all else [pick_one(species.name, name, matches)]


def _refuse_far_lines(cube: Cube, species: Species, lines: Sequence[Transition]) -> None:
    for line in lines:
        distance = line_distance(cube, line)
        if distance > FURTHEST_UNCONFIRMED and not named_line(cube, lines):
            raise InputError(
                f"{cube.name}: {species.name} {line.name} lies {distance:.0f} km/s from its band. Check `species`, "
                "`transition` and `rest_frequency`; for a source that fast, give `window`."
            )


def given_transitions(cube: Cube, species: Species, settings: LineSettings, several: bool) -> list[Transition]:
    """Return the transitions that the settings name, or raise InputError if the file cannot contain them."""
    names = [settings.transition] if isinstance(settings.transition, str) else settings.transition or ()
    lines = [line for name in names for line in _transitions_called(name, cube, species, several)]
    if len(lines) > 1 and (cube.is_map or not cube.rest_frequency):
        raise InputError(f"{cube.name}: several transitions in one file need channels and a rest frequency. Name one.")
    if not cube.is_map and not settings.window:
        _refuse_far_lines(cube, species, lines)
    return list(dict.fromkeys(lines))


def other_rest_frequency_warning(cube: Cube, species: Species, lines: Sequence[Transition], given: bool) -> str | None:
    """Return a warning if the header's rest frequency is another line's, unless a line in the band was `given`."""
    if not cube.named_frequency or named_line(cube, lines) or (given and lines_in_band(cube, lines)):
        return None
    known = named_known_line(cube)
    whose = f", that of {known[0].name} {known[1].name}" if known else ""
    return (
        f"{cube.name}: it is mapped as {species.name} {list_lines(lines)}, but its rest frequency is "
        f"{cube.named_frequency / 1e6:.3f} MHz{whose}. Check `species` and `transition`."
    )


def far_band_warning(cube: Cube, line: Transition) -> str | None:
    """Return a warning if the band is implausibly far from the line, as when a header has another band's frequency."""
    if cube.is_map or line_distance(cube, line) < _FASTEST_PLAUSIBLE:
        return None
    return (
        f"{cube.name}: as {line.name}, its band lies at {cube.referred_to(line.frequency).describe_band()}. If the "
        "source is not that fast, the header's rest frequency is of another band: set `rest_frequency`. "
        "If it is, `source.velocity` or `source.redshift` says so."
    )

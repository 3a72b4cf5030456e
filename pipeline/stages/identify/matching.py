"""Matching a species' transitions to a file: to its header's rest frequency, and to its band."""

from collections.abc import Sequence

from ....kernels.physics.radiative import radio_frequency, radio_velocity
from ...io.cube import Cube
from ...species.library import built_in_names, get_species
from ...species.model import Species, Transition

# km/s. A line is in the band if a source this fast would put it there.
SOURCE_SPEED = 100.0
# km/s. A header's rest frequency names a line if it is this near to one of its components, since headers are often
# rounded, and this near to the line or to one of its parts.
_NAMING_TOLERANCE = 10.0
_FURTHEST_COMPONENT = 300.0
# As a fraction of the frequency: a quick first cut, which is wider than those.
_ROUGH_TOLERANCE = 0.002
# A line this many K higher is as unlikely to be meant as one that is 1 km/s further off.
_KELVIN_PER_KMS = 10.0


def band_distance(cube: Cube, frequency: float) -> float:
    """Return the least speed, km/s, at which a line of this frequency (Hz) falls in the band."""
    band_ends = radio_frequency(cube.axis[[0, -1]], cube.rest_frequency or frequency)
    low, high = radio_velocity(band_ends, frequency)
    return float(max(low, -high, 0.0))


def line_distance(cube: Cube, line: Transition) -> float:
    """Return the least speed, km/s, at which any part of a line falls in the band."""
    return min(band_distance(cube, frequency) for frequency in line.part_frequencies)


def _naming_offset(cube: Cube, line: Transition) -> float:
    """Return the km/s from the header's rest frequency to the line, or to its nearest part."""
    named = cube.named_near(line.frequency)
    return abs(float(radio_velocity(named, line.nearest_frequency(named))))


def named_line(cube: Cube, lines: Sequence[Transition]) -> Transition | None:
    """Return the line to which the header's rest frequency belongs, if it is one of these."""
    if not cube.named_frequency:
        return None
    readings = (cube.named_frequency, cube.named_frequency * (1 + cube.redshift))
    # A list may have a million lines.
    near = [
        line
        for line in lines
        if line.parts or min(abs(line.frequency / reading - 1) for reading in readings) < _ROUGH_TOLERANCE
    ]
    if not near:
        return None
    nearest = min(near, key=lambda line: _naming_offset(cube, line))
    if not _naming_offset(cube, nearest) < _FURTHEST_COMPONENT:
        return None
    offset = radio_velocity(cube.named_near(nearest.frequency), nearest.frequency)
    return nearest if abs(nearest.hyperfine.offsets - offset).min() < _NAMING_TOLERANCE else None


def lines_in_band(cube: Cube, lines: Sequence[Transition]) -> list[Transition]:
    """Return the lines that a Galactic source could put in the band."""
    if cube.is_map or not cube.rest_frequency:
        return []
    low, high = radio_frequency(cube.axis[[-1, 0]] + [SOURCE_SPEED, -SOURCE_SPEED], cube.rest_frequency)
    return [line for line in lines if any(low <= frequency <= high for frequency in line.part_frequencies)]


def known_lines(cube: Cube) -> list[tuple[Species, Transition]]:
    """Return the built-in lines that the header names, then those in the band; of each kind, the likeliest first."""
    named = []
    in_band = []
    for species in map(get_species, built_in_names()):
        line = named_line(cube, species.transitions)
        if line:
            named.append((species, line))
        in_band += [(species, other) for other in lines_in_band(cube, species.transitions) if other is not line]
    named.sort(key=lambda pair: _naming_offset(cube, pair[1]) + pair[1].upper_energy / _KELVIN_PER_KMS)
    in_band.sort(key=lambda pair: pair[1].upper_energy)
    return named + in_band


def named_known_line(cube: Cube) -> tuple[Species, Transition] | None:
    """Return the likeliest built-in line that the header's rest frequency names, if there is one."""
    return next((pair for pair in known_lines(cube) if named_line(cube, [pair[1]])), None)

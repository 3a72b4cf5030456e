"""Opening files as whole bands, and finding which lines of a species may fall in them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....kernels.physics.radiative import radio_frequency
from ...config.schema import Config, LineSettings
from ...engine.workspace import Workspace
from ...errors import InputError
from ...io.cube import Cube
from ...io.opening import normalise, open_stored
from ...notes import Notes
from ...species.mixtures import Ingredient
from ...species.model import Species, Transition
from .lines import OpenedLine, brought_together, note_species, open_line, ready_cube
from .matching import named_line
from .transitions import no_line

# km/s: how far from zero a source is sought.
UNKNOWN_REACH = 300.0
# A source is sought this many km/s, and this many channels more, from a given velocity.
KNOWN_REACH = 30.0
_KNOWN_REACH_IN_CHANNELS = 10
# km/s: a line this far outside the band may still reach into it.
_WIDEST_LINE = 50.0
# km/s: a range that covers any source without a redshift, and so any map of velocities.
_ANY_VELOCITY = (-5000.0, 5000.0)
# K. A line this high that lies at the header's rest frequency does so by chance.
_HIGHEST_NAMED_LINE = 1000
# K: the temperature at which the strongest line is chosen.
_TYPICAL_TEMPERATURE = 100


def lines_within(cube: Cube, species: Species, velocities: tuple[float, float], config: Config) -> list[Transition]:
    """Return the lines that pass the config's cuts, and that a source between these velocities puts in the band."""
    assert cube.rest_frequency
    margin = min(_WIDEST_LINE, float(np.ptp(cube.axis)))
    band_ends = radio_frequency(cube.axis[[-1, 0]] + [margin, -margin], cube.rest_frequency)
    low, high = band_ends / radio_frequency(np.array(velocities), 1.0)
    highest_energy = config.lte.max_energy or np.inf
    least_einstein_a = config.lte.min_einstein_a or 0.0

    def is_in_band(line: Transition) -> bool:
        if line.parts:
            return any(low <= frequency <= high for frequency in line.part_frequencies)
        return low <= line.frequency <= high

    return [
        line
        for line in species.transitions
        if is_in_band(line) and line.upper_energy <= highest_energy and line.einstein_a >= least_einstein_a
    ]


def likely_velocities(cube: Cube, is_named: bool, settings: LineSettings, config: Config) -> tuple[float, float]:
    """Return the range, km/s, in which the source is sought.

    Without a window or a velocity, that is about zero, and also about the middle of a band whose header names a line.
    """
    if settings.window:
        return settings.window[0][0], settings.window[-1][1]
    given = config.source.velocity
    if isinstance(given, float):
        reach = KNOWN_REACH + _KNOWN_REACH_IN_CHANNELS * float(np.median(cube.widths))
        return given - reach, given + reach
    if given is not None:
        return _ANY_VELOCITY
    if not is_named:
        return -UNKNOWN_REACH, UNKNOWN_REACH
    middle = float(cube.axis.mean())
    low, high = np.clip([middle - UNKNOWN_REACH, middle + UNKNOWN_REACH], cube.axis[0], cube.axis[-1])
    return min(-UNKNOWN_REACH, float(low)), max(UNKNOWN_REACH, float(high))


def _log_strength(line: Transition) -> float:
    return np.log(line.einstein_a * line.upper_weight) - line.upper_energy / _TYPICAL_TEMPERATURE


def _reference_line(
    cube: Cube, settings: LineSettings, config: Config, mixture: Sequence[Ingredient]
) -> tuple[Species, Transition]:
    """Return the line to which the band's velocities refer: the one that its header names, or else a strong one."""
    all_species = [ingredient.species for ingredient in mixture]
    if settings.reference_line:
        frequency = settings.reference_line * 1e6
        lines = ((species, line) for species in all_species for line in species.transitions)
        return min(lines, key=lambda pair: abs(pair[1].frequency - frequency))
    for species in all_species:
        named = named_line(cube, species.transitions)
        if named is None or named.upper_energy >= _HIGHEST_NAMED_LINE:
            continue
        if named in lines_within(cube, species, _ANY_VELOCITY, config):
            return species, named
    velocities = likely_velocities(cube, False, settings, config)
    for species in all_species:
        if in_band := lines_within(cube, species, velocities, config):
            return species, max(in_band, key=_log_strength)
    raise no_line(cube, all_species[0])


def _open_band(
    source: Any,
    settings: LineSettings,
    config: Config,
    mixture: Sequence[Ingredient],
    workspace: Workspace,
    notes: Notes,
) -> OpenedLine:
    cube = normalise(open_stored(source, settings, workspace), settings).seen_from(config.source.redshift or 0.0)
    if cube.is_map:
        raise InputError(
            f"{cube.name}: method lte needs spectra, and this is a moment-0 map. Give its cube, or set "
            'method = "rotation-diagram".'
        )
    if not cube.rest_frequency:
        return open_line(source, settings, config, mixture[0].species, False, workspace, notes)
    if settings.transition:
        notes.warn("method lte fits every line in the band, whatever `transition` says. [lte] has the cuts.")
    species, line = _reference_line(cube, settings, config, mixture)
    cube = ready_cube(cube, settings, notes).referred_to(line.frequency)
    return OpenedLine(settings, cube, species, (line,), is_run_species=species is mixture[0].species)


def open_bands(
    config: Config, mixture: Sequence[Ingredient], sources: Sequence[Any], workspace: Workspace, notes: Notes
) -> list[OpenedLine]:
    """Open each file with the one line to which its velocities refer."""
    for ingredient in mixture:
        note_species(ingredient.species, notes)
    bands = [
        _open_band(source, settings, config, mixture, workspace, notes)
        for source, settings in zip(sources, config.lines, strict=True)
    ]
    return brought_together(bands, notes)


def as_whole_band(line: OpenedLine) -> OpenedLine:
    """Return the line with all channels in its window, and by default all open to the search for line-free ones."""
    whole_band = line.cube.ranges_of(np.ones(line.cube.axis.size, bool))
    noise_window = whole_band if line.settings.noise_window is None else line.settings.noise_window
    changes = {"window": whole_band, "noise_window": noise_window, "pixel_windows": False}
    return line._replace(settings=line.settings.model_copy(update=changes))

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
from .lines import OpenedLine, brought_together, named_line, no_line, note_species, open_line, ready_cube

# km/s: how far from zero a source is sought, and at least how far from a given velocity.
UNKNOWN_REACH, KNOWN_REACH = 300.0, 30.0
_WIDEST_LINE, _ANY_MAP = 50.0, 5000.0


def lines_within(cube: Cube, species: Species, velocities: tuple[float, float], config: Config) -> list[Transition]:
    """Those that pass the config's cuts, and that a source between these velocities puts in the band."""
    assert cube.rest_frequency
    margin, cuts = min(_WIDEST_LINE, float(np.ptp(cube.axis))), config.lte
    edges = radio_frequency(cube.axis[[-1, 0]] + [margin, -margin], cube.rest_frequency)
    low, high = edges / radio_frequency(np.array(velocities), 1.0)
    return [
        line
        for line in species.transitions
        if (any(low <= own <= high for own in line.part_frequencies) if line.parts else low <= line.frequency <= high)
        and line.upper_energy <= (cuts.max_energy or np.inf)
        and line.einstein_a >= (cuts.min_einstein_a or 0.0)
    ]


def likely_velocities(cube: Cube, is_named: bool, settings: LineSettings, config: Config) -> tuple[float, float]:
    """Without a velocity or a window: about zero, and about the middle of a band whose header names a line."""
    if settings.window:
        return settings.window[0][0], settings.window[-1][1]
    if (given := config.source.velocity) is not None:
        reach = KNOWN_REACH + 10 * float(np.median(cube.widths))
        return (given - reach, given + reach) if isinstance(given, float) else (-_ANY_MAP, _ANY_MAP)
    middle = float(cube.axis.mean()) if is_named else 0.0
    ends = np.clip([middle - UNKNOWN_REACH, middle + UNKNOWN_REACH], *cube.axis[[0, -1]]) * is_named
    return min(-UNKNOWN_REACH, float(ends[0])), max(UNKNOWN_REACH, float(ends[1]))


def _reference(
    cube: Cube, settings: LineSettings, config: Config, mixture: Sequence[Ingredient]
) -> tuple[Species, Transition]:
    """The line to which the band's velocities refer: the one that its header names, or else a strong one."""
    for one in mixture:
        named = named_line(cube, one.species.transitions)
        if (
            named
            and named in lines_within(cube, one.species, (-_ANY_MAP, _ANY_MAP), config)
            and named.upper_energy < 1000
        ):
            return one.species, named
    for one in mixture:
        if lines := lines_within(cube, one.species, likely_velocities(cube, False, settings, config), config):
            return one.species, max(
                lines, key=lambda line: np.log(line.einstein_a * line.upper_weight) - line.upper_energy / 100
            )
    raise no_line(cube, mixture[0].species)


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
    species, line = _reference(cube, settings, config, mixture)
    cube = ready_cube(cube, settings, notes).referred_to(line.frequency)
    return OpenedLine(settings, cube, species, (line,), species is mixture[0].species)


def open_bands(
    config: Config, mixture: Sequence[Ingredient], sources: Sequence[Any], workspace: Workspace, notes: Notes
) -> list[OpenedLine]:
    """Each file with the one line that its velocities refer to."""
    for one in mixture:
        note_species(one.species, notes)
    pairs = zip(sources, config.lines, strict=True)
    return brought_together([_open_band(*pair, config, mixture, workspace, notes) for pair in pairs], notes)


def as_whole_band(line: OpenedLine) -> OpenedLine:
    """With all channels in its window, and all open to the search for line-free ones."""
    whole = line.cube.ranges_of(np.ones(line.cube.axis.size, bool))
    free = whole if line.settings.noise_window is None else line.settings.noise_window
    return line._replace(
        settings=line.settings.model_copy(update={"window": whole, "noise_window": free, "pixel_windows": False})
    )

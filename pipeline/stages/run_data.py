"""All that a method starts from: the lines on one grid and beam, with their windows and noise."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..config.schema import Config, LineSettings
from ..config.versions import DEFAULTS, Defaults
from ..engine.passes import Output, Pass
from ..engine.samples import Samples
from ..engine.tiles import Tile
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.auxiliary import Field, Grid
from ..notes import Notes
from ..species.mixtures import Ingredient
from ..species.model import Species, Transition
from ..species.selection import SpectralLine, select_line
from .align import Alignment
from .conditions import AssumedConditions
from .identify.bands import as_whole_band
from .identify.lines import OpenedLine
from .line_data import LineData
from .measured_noise import MeasuredNoise
from .prepare import LinePreparer
from .stack import OF_THE_INPUT, StackedGrid, stacked
from .windows.resolving import VelocityHints, WindowNeeds, resolve_windows
from .windows.searching import Velocities
from .windows.source import FoundVelocity
from .windows.whole_bands import with_velocity_range

# km/s: from here on, the correction for the line's own motion is 1% or more.
_FAST = 1500.0


@dataclass(frozen=True, eq=False)
class RunData:
    """A run's lines, ready for a method. A file with several transitions gives one observation for each."""

    config: Config  # with every choice resolved
    observations: tuple[LineData, ...]  # those of the run's own species first
    settings: tuple[LineSettings, ...]  # of each observation, as are the next two
    species: tuple[Species, ...]
    transitions: tuple[Transition, ...]
    assumed: AssumedConditions
    grid: Grid
    velocity: Field = np.nan  # km/s: `source.velocity`
    aim: Velocities | None = None  # the range of that velocity
    mixture: tuple[Ingredient, ...] = ()  # the species of a fit of whole bands

    @property
    def cubes(self) -> list[Samples]:
        """The samples of every observation, which a pass that solves pixels declares as its inputs."""
        return [observation.cube.samples for observation in self.observations]

    @property
    def main_lines(self) -> int:
        """How many of the observations are of the run's species."""
        return sum(species is self.species[0] for species in self.species)


def _extremes(samples: Samples, tile: Tile) -> Output:
    """Summarise a tile of a map by its lowest and highest finite value, or by none."""
    values = samples.tile(tile).planes()
    known = values[np.isfinite(values)]
    return Output(summary=(np.array([known.min(), known.max()]) if known.size else known,))


def _range_of(key: str, velocity: Field, workspace: Workspace) -> Velocities:
    """Return the lowest and highest value of the number or map that this config key gives."""
    if not isinstance(velocity, Samples):
        return velocity, velocity
    step = Pass(
        label=f"Reading {key}",
        function=functools.partial(_extremes, velocity),
        shape=velocity.shape[1:],
        pixel_bytes=16,
    )
    ends = np.concatenate([extremes for (extremes,) in workspace.summaries(step)])
    if not ends.size:
        raise InputError(f"{key}: the map is blank wherever the cube has pixels.")
    return float(np.min(ends)), float(np.max(ends))


def _masks_channels(settings: LineSettings, grid: Grid) -> bool:
    """Return whether the line has a mask that selects channels, and not only pixels."""
    if settings.mask_source or settings.mask == "signal":
        return True
    return isinstance(settings.mask, Path) and not grid.open(settings.mask, None).is_map


def _with_defaults(line: OpenedLine, defaults: Defaults, grid: Grid) -> OpenedLine:
    """Return the line with the defaults that depend on its other settings and on the config's version."""
    if line.cube.is_map:
        return line
    settings = line.settings
    has_given_channels = _masks_channels(settings, grid) or settings.window
    implied = {
        "pixel_windows": defaults.pixel_windows and not has_given_channels,
        "remove_continuum": defaults.remove_continuum and settings.baseline is None,
    }
    changes = {key: value for key, value in implied.items() if getattr(settings, key) is None}
    return line._replace(settings=settings.model_copy(update=changes))


def _spectral_lines(line: OpenedLine, config: Config, measures_trot: bool) -> list[SpectralLine]:
    """Return the constants of each of the file's transitions, for the hyperfine group in its window."""
    has_trot = config.physics.trot is not None or measures_trot
    ratio = config.physics.ortho_para_ratio if line.is_run_species else None
    group = line.settings.group or "all"
    return [
        select_line(line.species, transition, group, has_trot=has_trot, ortho_para_ratio=ratio)
        for transition in line.transitions
    ]


def _assumed_conditions(config: Config, line: OpenedLine, grid: Grid) -> AssumedConditions:
    redshift = config.source.redshift or 0.0
    observed_frequency = line.transitions[0].frequency / (1 + redshift)
    return replace(AssumedConditions.of(config.physics, line.settings, observed_frequency, grid), redshift=redshift)


def _line_velocity(first: LineData, aim: Velocities | None, needs: WindowNeeds) -> float:
    """Return the line's velocity in km/s. A map or a whole band does not show it, and relies on `source.velocity`."""
    if not (needs.whole_band or first.cube.is_map):
        return first.middle
    return sum(aim) / 2 if aim else 0.0


def _window_centre(line: OpenedLine, grid: Grid) -> Field | None:
    path = line.settings.window_center
    return grid.field("window_center", path, "km/s", smooth=False) if path else None


def _velocity_hints(line: OpenedLine, centre: Field | None, defaults: Defaults, alignment: Alignment) -> VelocityHints:
    wants_pixel_windows = line.settings.pixel_windows
    return VelocityHints(
        drift=_range_of("window_center", centre or 0.0, alignment.grid.workspace),
        thorough=defaults.pixel_windows if wants_pixel_windows is None else wants_pixel_windows,
        costly=alignment.is_costly(alignment.cut(line.cube)),
    )


def _with_found_velocity(config: Config, found: FoundVelocity) -> Config:
    """Return the config with the source's velocity, unless `stack.velocity` has moved the line to 0 km/s."""
    changes = {"velocity": None if config.stack.velocity else found.velocity, "other_velocities": found.others or None}
    return config.model_copy(update={"source": config.source.model_copy(update=changes)})


def _recorded_settings(
    resolved: LineSettings, with_defaults: LineSettings, given: LineSettings, needs: WindowNeeds, grid: Grid
) -> LineSettings:
    """Return the settings with which a repeat of the run prepares this line alike, with nothing left to find."""
    if needs.whole_band:
        # The window that stands for the whole band is not the user's, and is set again in a repeat.
        resolved = with_defaults.model_copy(update={"correlation": resolved.correlation, "pixel_windows": None})
    if isinstance(grid, StackedGrid):
        resolved = resolved.model_copy(update={key: getattr(given, key) for key in OF_THE_INPUT})
    return resolved


def prepare_run_data(
    config: Config,
    opened: Sequence[OpenedLine],
    needs: WindowNeeds,
    workspace: Workspace,
    notes: Notes,
    measured: Sequence[MeasuredNoise] = (),
    *,
    mixture: Sequence[Ingredient] = (),
    measures_trot: bool = False,
) -> RunData:
    """Stack and align the files, find their windows, and measure their noise.

    `measured` gives the noise of each file, where an earlier stage has found it. `mixture` has the species of a fit
    of whole bands.
    """
    defaults = DEFAULTS[config.version]
    if config.stack.is_wanted:
        lines, alignment = stacked(config, opened, workspace, notes)
    else:
        lines = list(opened)
        alignment = Alignment.of(config.sky, [line.cube for line in lines], workspace, notes)
    grid = alignment.grid
    assumed = _assumed_conditions(config, lines[0], grid)

    velocity: Field = np.nan
    aim = None
    if config.source.velocity is not None:
        velocity = grid.field("source.velocity", config.source.velocity, "km/s", smooth=False)
        aim = _range_of("source.velocity", velocity, workspace)
    centres = [_window_centre(line, grid) for line in lines]
    hints = [_velocity_hints(*pair, defaults, alignment) for pair in zip(lines, centres, strict=True)]
    cut_lines = [_with_defaults(line._replace(cube=alignment.cut(line.cube)), defaults, grid) for line in lines]
    if needs.whole_band:
        cut_lines, found = with_velocity_range(cut_lines, mixture, config, needs.false_alarm, workspace, notes)
        lines = [as_whole_band(line) for line in cut_lines]
    else:
        lines, found = resolve_windows(cut_lines, hints, aim, needs, workspace, notes)
    if found:
        config = _with_found_velocity(config, found)
        if isinstance(config.source.velocity, float):
            velocity = config.source.velocity
            aim = (velocity, velocity)

    # A number says which line of the band is meant; only a map speaks of single pixels.
    preparer = LinePreparer(alignment, config.mask, needs, velocity if isinstance(velocity, Samples) else np.nan)
    files = [line.settings.file for line in lines]
    recorded = []
    observations: list[LineData] = []
    for index, line in enumerate(lines):
        settings, prepared = preparer.prepare(
            line,
            _spectral_lines(line, config, measures_trot),
            file=files.index(line.settings.file),
            centre=centres[index],
            drift=hints[index].drift,
            guide=observations[0].pixel_windows if observations and line.is_run_species else None,
            measured=measured[index] if measured else None,
        )
        recorded.append(_recorded_settings(settings, cut_lines[index].settings, opened[index].settings, needs, grid))
        observations += prepared
        if line.is_run_species and line.settings.line_width and assumed.fields["sigma"] is np.nan:
            assumed = replace(assumed, fields=assumed.fields | {"sigma": prepared[0].line_width})

    shift = grid.velocity if isinstance(grid, StackedGrid) else 0.0
    assumed = replace(assumed, shift=shift, velocity=_line_velocity(observations[0], aim, needs) + shift)
    if abs(assumed.velocity) > _FAST:
        notes.assume(
            f"N allows for the dimming and the narrowing of a line at {assumed.velocity:.0f} km/s; "
            "moments are as observed."
        )
    return RunData(
        config=config.model_copy(update={"lines": tuple(recorded)}),
        observations=tuple(observations),
        settings=tuple(settings for settings, line in zip(recorded, lines, strict=True) for _ in line.transitions),
        species=tuple(line.species for line in lines for _ in line.transitions),
        transitions=tuple(transition for line in lines for transition in line.transitions),
        assumed=assumed,
        grid=grid,
        velocity=velocity,
        aim=aim,
        mixture=tuple(mixture),
    )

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
from .prepare import LinePreparer
from .stack import OF_THE_INPUT, StackedGrid, stacked
from .windows.resolving import VelocityHints, WindowNeeds, resolve_windows
from .windows.searching import Velocities

# km/s: from here on, the correction for the line's own motion is 1% or more.
_FAST = 1500.0


@dataclass(frozen=True, eq=False)
class RunData:
    config: Config  # with every choice resolved
    observations: tuple[LineData, ...]  # the run's own species first
    settings: tuple[LineSettings, ...]  # of each observation
    species: tuple[Species, ...]
    transitions: tuple[Transition, ...]
    assumed: AssumedConditions
    grid: Grid
    velocity: Field = np.nan  # `source.velocity`
    aim: Velocities | None = None  # its range
    mixture: tuple[Ingredient, ...] = ()  # of a fit of whole bands

    @property
    def cubes(self) -> list[Samples]:
        """The samples of every observation, which a pass that solves pixels declares as its inputs."""
        return [observation.cube.samples for observation in self.observations]

    @property
    def own(self) -> int:
        """How many of the observations are of the run's species."""
        return sum(species is self.species[0] for species in self.species)


def _extremes(samples: Samples, tile: Tile) -> Output:
    """Summarise a tile of a map by its lowest and highest finite value, or by none."""
    values = samples.tile(tile).planes()
    known = values[np.isfinite(values)]
    return Output(summary=(np.array([known.min(), known.max()]) if known.size else known,))


def _range_of(key: str, velocity: Field, workspace: Workspace) -> Velocities:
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


def _with_defaults(line: OpenedLine, defaults: Defaults, grid: Grid) -> OpenedLine:
    settings = line.settings
    if line.cube.is_map:
        return line
    masks_channels = settings.mask_source or settings.mask == "signal"
    masks_channels = masks_channels or (isinstance(settings.mask, Path) and not grid.open(settings.mask, None).is_map)
    found = {
        "pixel_windows": defaults.pixel_windows and not (settings.window or masks_channels),
        "remove_continuum": defaults.remove_continuum and settings.baseline is None,
    }
    changes = {key: value for key, value in found.items() if getattr(settings, key) is None}
    return line._replace(settings=settings.model_copy(update=changes))


def _selected(line: OpenedLine, config: Config) -> list[SpectralLine]:
    has_trot = config.physics.trot is not None or config.method in ("ammonia", "rotation-diagram")
    ratio, group = config.physics.ortho_para_ratio if line.own else None, line.settings.group or "all"
    return [
        select_line(line.species, one, group, has_trot=has_trot, ortho_para_ratio=ratio) for one in line.transitions
    ]


def _assumed(config: Config, line: OpenedLine, grid: Grid) -> AssumedConditions:
    redshift = config.source.redshift or 0.0
    observed = line.transitions[0].frequency / (1 + redshift)
    return replace(AssumedConditions.of(config.physics, line.settings, observed, grid), redshift=redshift)


def _moving(
    assumed: AssumedConditions, first: LineData, aim: Velocities | None, notes: Notes, *, has_window: bool
) -> AssumedConditions:
    """With the line's own velocity, which a map without channels, or a whole band, does not show."""
    velocity = first.middle if has_window and not first.cube.is_map else sum(aim) / 2 if aim else 0.0
    velocity += assumed.shift
    if abs(velocity) > _FAST:
        notes.assume(
            f"N allows for the dimming and the narrowing of a line at {velocity:.0f} km/s; moments are as observed."
        )
    return replace(assumed, velocity=velocity)


def prepare_run_data(
    config: Config, lines: Sequence[OpenedLine], needs: WindowNeeds, workspace: Workspace, notes: Notes
) -> RunData:
    inputs, defaults = lines, DEFAULTS[config.version]
    if config.stack.is_wanted:
        lines, alignment = stacked(config, lines, workspace, notes)
    else:
        alignment = Alignment.of(config.sky, [line.cube for line in lines], workspace, notes)
    grid, given = alignment.grid, config.source.velocity
    assumed = _assumed(config, lines[0], grid)
    velocity = np.nan if given is None else grid.field("source.velocity", given, "km/s", smooth=False)
    aim = None if given is None else _range_of("source.velocity", velocity, workspace)
    paths = [line.settings.window_center for line in lines]
    centres = [grid.field("window_center", path, "km/s", smooth=False) if path else None for path in paths]
    hints = [
        VelocityHints(
            drift=_range_of("window_center", centre or 0.0, workspace),
            aim=aim,
            thorough=defaults.pixel_windows if line.settings.pixel_windows is None else line.settings.pixel_windows,
            costly=alignment.is_costly(alignment.cut(line.cube)),
        )
        for line, centre in zip(lines, centres, strict=True)
    ]
    lines = [_with_defaults(line._replace(cube=alignment.cut(line.cube)), defaults, grid) for line in lines]
    given_lines = lines
    lines = (
        list(map(as_whole_band, lines)) if needs.whole_band else resolve_windows(lines, hints, needs, workspace, notes)
    )
    # A number says which line of the band is meant; only a map speaks of single pixels.
    preparer = LinePreparer(alignment, config.mask, needs, velocity if isinstance(velocity, Samples) else np.nan)
    files, resolved, observations = [line.settings.file for line in lines], [], list[LineData]()
    for line, centre, known in zip(lines, centres, hints, strict=True):
        settings, found = preparer.observe(
            line,
            _selected(line, config),
            file=files.index(line.settings.file),
            centre=centre,
            drift=known.drift,
            guide=observations[0].pixel_windows if observations and line.own else None,
        )
        resolved.append(settings)
        observations += found
        if line.own and line.settings.line_width and assumed.fields["sigma"] is np.nan:
            assumed.fields["sigma"] = found[0].line_width
    if needs.whole_band:
        resolved = [
            line.settings.model_copy(update={"correlation": own.correlation, "pixel_windows": None})
            for line, own in zip(given_lines, resolved, strict=True)
        ]
    if isinstance(grid, StackedGrid):
        kept = [{key: getattr(line.settings, key) for key in OF_THE_INPUT} for line in inputs]
        resolved = [own.model_copy(update=keys) for own, keys in zip(resolved, kept, strict=True)]
        assumed = replace(assumed, shift=grid.velocity)
    return RunData(
        config=config.model_copy(update={"lines": tuple(resolved)}),
        observations=tuple(observations),
        settings=tuple(own for own, line in zip(resolved, lines, strict=True) for _ in line.transitions),
        species=tuple(line.species for line in lines for _ in line.transitions),
        transitions=tuple(transition for line in lines for transition in line.transitions),
        assumed=_moving(assumed, observations[0], aim, notes, has_window=not needs.whole_band),
        grid=grid,
        velocity=velocity,
        aim=aim,
    )

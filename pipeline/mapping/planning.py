"""From a config to lazy maps, with one task a tile."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...kernels.compiling import ahead
from ...kernels.measuring import moments
from ...kernels.numerics.statistics import student_threshold, threshold_of_best
from ...kernels.physics.column import Conditions, opaque_brightness
from ...kernels.physics.radiative import optical_depth
from ..config.schema import Config
from ..config.versions import DEFAULTS
from ..cubes.samples import Samples
from ..errors import InputError
from ..notes import Notes
from ..solvers.assumed import thick_tau, too_thick
from ..solvers.base import line_suffix
from ..solvers.peak import thick_line
from ..solvers.profiles.settings import resolved_fit
from ..species.library import species_of
from ..spectra.line.groups import needs_group
from ..spectra.line.identify import OpenedLine, open_lines
from ..spectra.line.redshift import with_redshift_resolved
from ..spectra.scene import Scene, set_scene
from ..spectra.signal.windows import check_window
from ..workspace import Task, Tile, Workspace
from .choosing import AT_ASSUMED_TEX, METHODS, OF_SEVERAL_LINES, pick_method
from .job import Job
from .percentiles import PERCENTILES, drawn_names


class CheckedRun(NamedTuple):
    config: Config
    lines: list[OpenedLine]
    reason: str | None  # why `auto` picked the method


@dataclass(frozen=True, eq=False)
class LazyMaps:
    scene: Scene
    job: Job
    tiles: list[Tile]

    def task(self, tile: Tile) -> Task:
        return functools.partial(self.job, tile)

    @property
    def planes(self) -> dict[str, int | slice]:
        """Where each map and cube lies in a task's stack."""
        places: dict[str, int | slice] = {name: index for index, name in enumerate(self.job.names)}
        start = len(places)
        for name, index in self.job.cubes.items():
            stop = start + self.job.observations[index].window.size
            places[name], start = slice(start, stop), stop
        return places

    @property
    def depth(self) -> int:
        return len(self.job.names) + sum(self.job.observations[index].window.size for index in self.job.cubes.values())


def check_run(config: Config, sources: Sequence[Any] | None, workspace: Workspace, notes: Notes) -> CheckedRun:
    """Open the inputs, settle the method and refuse what cannot work, all without a pass over the data."""
    species, catalogue, partition = species_of(config)
    several = config.method in OF_SEVERAL_LINES or (config.method == "auto" and config.physics.tex is None)
    lines = open_lines(config, species, sources or [line.file for line in config.lines], several, workspace, notes)
    method, reason = pick_method(config, lines) if config.method == "auto" else (config.method, None)
    ahead.expect(method, workspace.workers)
    config = config.model_copy(update={"method": method, "catalogue": catalogue, "partition": partition})
    config = config.model_copy(update={"fit": resolved_fit(config, any(line.cube.is_map for line in lines), notes)})
    if config.physics.filling_factor == "fit" and method != "non-lte":
        raise InputError(f'physics.filling_factor: only method "non-lte" can fit it, and this run uses {method}.')
    if config.physics.tex == "peak" or (
        method == "isotopologue" and len(lines) > 1 and config.physics.abundance_ratio is None
    ):
        thick_line(lines, method in OF_SEVERAL_LINES)
    for line in lines:
        check_window(line)
    METHODS[method].check(config, lines, notes)
    if config.physics.approximation != "none" and method != "thin":
        raise InputError(
            f'physics.approximation: it applies to method "thin" only, and this run uses {method}. Remove it.'
        )
    if config.physics.tex not in (None, "peak") and method not in AT_ASSUMED_TEX:
        notes.assume(f"method {method} measures T_ex; `tex` is used only where it cannot.")
    return CheckedRun(with_redshift_resolved(config, notes), lines, reason)


def _lazy_maps(scene: Scene, lines: Sequence[OpenedLine], workspace: Workspace) -> LazyMaps:
    config = scene.config
    method, physics, source = METHODS[config.method], config.physics, config.source
    recipe, observations, count = method.recipe(scene), scene.observations, len(scene.observations)
    names = [
        *recipe.names,
        *(name + line_suffix(index) for index in range(count) for name in moments.MOMENT_MAPS),
        "flags",
    ]
    if config.monte_carlo.samples:
        names += [name + ending for name in drawn_names(recipe.names) for ending in PERCENTILES]
    if physics.source_size is not None or physics.filling_factor not in (None, 1.0):
        names.append("filling_factor")
    names += [
        "continuum" + line_suffix(index)
        for index, (observation, settings) in enumerate(zip(observations, scene.settings, strict=True))
        if settings.baseline is None and observation.noise.levels and observation.noise.levels.terms
    ]
    h2_column = None
    if source.h2_column is not None:
        h2_column = (
            scene.grid.field("source.h2_column", source.h2_column, "cm-2"),
            scene.grid.field("source.h2_column_error", source.h2_column_error, "cm-2"),
        )
        names += ["abundance", "abundance_error"]
    cubes = {
        kind + line_suffix(index): index
        for index in range(recipe.modelled * config.output.model)
        for kind in ("model", "residual")
    }
    cubes |= {
        f"mask{line_suffix(index)}": index
        for index in range(count * config.output.mask)
        if not observations[index].cube.is_map
    }
    thick = thick_line(lines, config.method in OF_SEVERAL_LINES) if physics.tex == "peak" else None
    job = Job(
        observations=observations,
        used=scene.own if config.method in OF_SEVERAL_LINES else 1,
        assumes_tex=config.method in AT_ASSUMED_TEX,
        assumed=scene.assumed,
        recipe=recipe,
        detection=physics.detection,
        thick=thick,
        fit_peak=physics.peak != "channel",
        monte_carlo=config.monte_carlo,
        h2_column=h2_column,
        names=tuple(dict.fromkeys(names)),
        cubes=cubes,
    )
    return LazyMaps(scene, job, workspace.tiles(scene.grid.sky.shape, *job.appetite()))


def _tile_is_thick(job: Job, sigmas: float, tile: Tile) -> bool:
    with np.errstate(all="ignore"):
        patch, maps = job.evaluate(tile, False)
        return bool(too_thick(patch.readings[0], maps["tau"], sigmas).any())


def _needs_thick(maps: LazyMaps, workspace: Workspace) -> bool:
    """Whether the thin column of any pixel is, beyond doubt, over 10% low."""
    job, physics, first = maps.job, maps.scene.config.physics, maps.job.observations[0]
    unknown_width = first.cube.is_map and maps.scene.settings[0].line_width is None
    if physics.approximation != "none" or physics.tex == "minimum" or unknown_width:
        return False
    fields = [*job.assumed.fields.values(), job.assumed.source_size]
    if (levels := first.noise.levels) and not levels.terms and not any(isinstance(field, Samples) for field in fields):
        at = Conditions(*job.assumed.table(maps.tiles[0])[:, 0])
        with np.errstate(all="ignore"):
            if optical_depth(levels.highest, opaque_brightness(first.line.constants, at, at.tex)) < thick_tau(
                first.line
            ):
                return False
    sigmas, found = threshold_of_best(3.0, first.cube.samples.pixels), list[bool]()
    tasks = [functools.partial(_tile_is_thick, job, sigmas, tile) for tile in maps.tiles]
    workspace.run(tasks, "Checking the optical depth", lambda _, thick: found.append(thick))
    return any(found)


def plan_maps(
    config: Config, lines: Sequence[OpenedLine], reason: str | None, workspace: Workspace, notes: Notes
) -> LazyMaps:
    """Find windows, align the files and set up the method, for what `check_run` returned."""
    method, physics = METHODS[config.method], config.physics
    wants = dataclasses.replace(method.wants, gap=20.0) if (config.fit.components or 1) > 1 else method.wants
    if wants.fitted_if_split and any(needs_group(one) for line in lines for one in line.transitions):
        wants = dataclasses.replace(wants, fitted=True)
    # A line that joins may be of the other spin species, which a given ratio does not allow.
    wants = dataclasses.replace(wants, every_line=False) if physics.ortho_para_ratio else wants
    scene = set_scene(config, lines, wants, workspace, notes)
    maps = _lazy_maps(method.adjust(scene) if method.adjust else scene, lines, workspace)
    if (
        reason
        and config.method == "thin"
        and DEFAULTS[config.version].auto_picks_thick
        and _needs_thick(maps, workspace)
    ):
        scene = dataclasses.replace(scene, config=scene.config.model_copy(update={"method": "thick"}))
        maps, reason = _lazy_maps(scene, lines, workspace), f"{reason}, and in places the thin column is over 10% low"
    if reason:
        notes.choose(f"The method is {maps.scene.config.method}, since {reason}.")
    if (level := student_threshold(physics.detection, scene.observations[0].noise.freedom)) > 1.2 * physics.detection:
        notes.assume(
            f"the noise rests on few channels, so a false-alarm level of {physics.detection:g} sigma takes a signal of "
            f"{level:.1f} times it."
        )
    return maps

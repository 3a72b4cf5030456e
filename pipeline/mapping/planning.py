"""From a config to lazy maps, with one task a tile."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels.measuring import moments
from ...kernels.numerics.statistics import student_threshold, threshold_of_best
from ...kernels.physics.column import Conditions, opaque_brightness
from ...kernels.physics.radiative import optical_depth
from ..config.versions import DEFAULTS
from ..cubes.samples import Samples
from ..notes import Notes
from ..solvers.assumed import thick_tau, too_thick
from ..solvers.base import line_suffix
from ..solvers.peak import thick_line
from ..spectra.line.groups import needs_group
from ..spectra.line.identify import OpenedLine
from ..spectra.scene import Scene, set_scene
from ..workspace import Task, Tile, Workspace
from .checking import CheckedRun
from .choosing import AT_ASSUMED_TEX, METHODS, OF_SEVERAL_LINES
from .derived import CHANNEL_CUBES, Turbulence
from .job import Job
from .percentiles import PERCENTILES, drawn_names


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


def _lazy_maps(scene: Scene, lines: Sequence[OpenedLine], workspace: Workspace) -> LazyMaps:
    config = scene.config
    method, physics, source = METHODS[config.method], config.physics, config.source
    recipe, observations, count = method.recipe(scene), scene.observations, len(scene.observations)
    measured = ["noise"] if scene.mixture else moments.MOMENT_MAPS
    names = [
        *recipe.names,
        *(name + line_suffix(index) for index in range(count) for name in measured),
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
        prefix + kind + line_suffix(index): index
        for prefix in (*recipe.prefixes, *["total_"] * (len(recipe.prefixes) > 1))
        for index in range(recipe.modelled * config.output.model)
        for kind in ("model", "residual")
    }
    cubes |= {
        f"mask{line_suffix(index)}": index
        for index in range(count * config.output.mask)
        if not observations[index].cube.is_map
    }
    cubes |= dict.fromkeys(CHANNEL_CUBES * config.output.channels, 0)
    turbulence = Turbulence.of(scene, recipe)
    names += Turbulence.NAMES * bool(turbulence)
    thick = thick_line(lines, config.method in OF_SEVERAL_LINES) if physics.tex == "peak" else None
    job = Job(
        observations=observations,
        used=scene.own if config.method in OF_SEVERAL_LINES else 1,
        assumes_tex=config.method in (*AT_ASSUMED_TEX, "lte"),
        assumed=scene.assumed,
        recipe=recipe,
        detection=physics.detection,
        thick=thick,
        fit_peak=physics.peak != "channel",
        monte_carlo=config.monte_carlo,
        h2_column=h2_column,
        names=tuple(dict.fromkeys(names)),
        cubes=cubes,
        is_thin=config.method == "thin" or physics.tex == "minimum",
        turbulence=turbulence,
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


def plan_scene(run: CheckedRun, workspace: Workspace, notes: Notes) -> Scene:
    """Align the files, and find windows and noise."""
    config, lines, _, mixture = run
    method = METHODS[config.method]
    wants = dataclasses.replace(method.wants, gap=20.0) if (config.fit.components or 1) > 1 else method.wants
    if wants.fitted_if_split and any(needs_group(one) for line in lines for one in line.transitions):
        wants = dataclasses.replace(wants, fitted=True)
    # A line that joins may be of the other spin species, which a given ratio does not allow.
    wants = dataclasses.replace(wants, every_line=False) if config.physics.ortho_para_ratio else wants
    scene = dataclasses.replace(set_scene(config, lines, wants, workspace, notes), mixture=mixture)
    return method.adjust(scene) if method.adjust else scene


def plan_maps(run: CheckedRun, workspace: Workspace, notes: Notes) -> LazyMaps:
    """Set up the method on that scene."""
    (config, lines, reason, _), physics, scene = run, run.config.physics, plan_scene(run, workspace, notes)
    maps = _lazy_maps(scene, lines, workspace)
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

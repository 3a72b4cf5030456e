"""From a config to lazy maps: one task a tile, each returning all of its maps as one stack."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels import flags, moments
from ...kernels.column import Conditions
from ...kernels.jit import Array
from ...kernels.noise import student_threshold
from ...kernels.totals import quotient
from ..config.schema import Config, MonteCarlo
from ..cubes.auxiliary import Field, values_in
from ..errors import InputError
from ..notes import Notes
from ..species.library import species_of
from ..spectra.conditions import Assumed
from ..spectra.line.identify import OpenedLine, open_lines
from ..spectra.observation import Observation
from ..spectra.scene import Scene, set_scene
from ..spectra.signal.windows import check_window
from ..workspace import Task, Tile, Workspace
from .base import Maps, Patch, Recipe, line_suffix
from .peak import thick_line, with_peak_tex
from .percentiles import PERCENTILES, drawn_names, percentile_maps
from .table import METHODS, OF_SEVERAL_LINES, pick_method

# A pixel's share of the noise blocks, the moment sums and the conditions, for each line.
_BYTES_PER_LINE = 320


@dataclass(frozen=True, eq=False)
class Job:
    """All that a tile's task needs; it holds paths and small arrays only."""

    observations: tuple[Observation, ...]
    assumed: Assumed
    recipe: Recipe
    detection: float
    thick: int | None  # the observation whose peak gives T_ex
    fit_peak: bool
    monte_carlo: MonteCarlo
    h2_column: tuple[Field, Field] | None
    names: tuple[str, ...]
    cubes: dict[str, int]  # each output cube's name, and its observation

    def _solve(self, patch: Patch) -> Maps:
        if self.thick is not None:
            patch = patch._replace(conditions=with_peak_tex(patch, self.thick, self.fit_peak))
        return self.recipe.solve(patch)

    def evaluate(self, tile: Tile, wants_models: bool) -> tuple[Patch, Maps]:
        hold = bool(self.monte_carlo.samples or wants_models)
        signs = [1.0 if index == self.thick else self.recipe.sign for index in range(len(self.observations))]
        readings = [
            observation.read(tile, sign, hold) for observation, sign in zip(self.observations, signs, strict=True)
        ]
        patch = Patch(
            tile, readings, self.assumed.table(tile), readings[0].flags(), self.detection, wants_models=wants_models
        )
        maps = self._solve(patch)
        maps["flags"] = patch.bits
        for index, reading in enumerate(readings):
            weak = ~reading.detected(self.detection) if index else patch.marked(flags.UNDETECTED)
            for row, name in enumerate(moments.MOMENT_MAPS):
                shape = row in (moments.MOMENT1, moments.MOMENT2)
                maps[name + line_suffix(index)] = (
                    np.where(weak, np.float32(np.nan), reading.moments[row]) if shape else reading.moments[row]
                )
        return patch, maps

    def _cube(self, name: str, patch: Patch, maps: Maps) -> Array:
        reading = patch.readings[self.cubes[name]]
        observation, model = reading.observation, maps.get(f"model{line_suffix(self.cubes[name])}")
        if name.startswith("mask"):
            planes = np.zeros((observation.window.size, patch.bits.size), bool)
            planes[observation.span] = (
                observation.window[observation.span, None] if reading.chosen is None else reading.chosen
            )
            return planes & reading.observed & ~reading.empty
        return reading.samples.planes() - model if name.startswith("residual") else np.asarray(model)

    def __call__(self, tile: Tile) -> Array:
        """(plane, y, x) float32: the maps, then the channels of each cube."""
        with np.errstate(all="ignore"):
            patch, maps = self.evaluate(tile, "model" in self.cubes)
            if self.monte_carlo.samples:
                maps |= percentile_maps(self._solve, patch, drawn_names(self.recipe.names), self.monte_carlo)
            filling = Conditions(*patch.conditions).filling
            maps["filling_factor"] = np.broadcast_to(filling, tile.size)
            if self.h2_column:
                h2 = (values_in(field, tile) for field in self.h2_column)
                maps["abundance"], maps["abundance_error"] = quotient(
                    filling * maps["ntot"], filling * maps["ntot_error"], *h2
                )
            planes = [
                *(maps[name][None] for name in self.names),
                *(self._cube(name, patch, maps) for name in self.cubes),
            ]
            stack = np.concatenate(planes, dtype=np.float32)
        np.copyto(stack, np.float32(np.nan), where=np.isinf(stack))
        return stack.reshape(-1, *tile.shape)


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


def check_run(
    config: Config, sources: Sequence[Any] | None, workspace: Workspace, notes: Notes
) -> tuple[Config, list[OpenedLine]]:
    """Open the inputs, settle the method and refuse what cannot work, all without a pass over the data."""
    species, partition = species_of(config)
    several = config.method in OF_SEVERAL_LINES or (config.method == "auto" and config.physics.tex is None)
    lines = open_lines(config, species, sources or [line.file for line in config.lines], several, workspace, notes)
    method, reason = pick_method(config, lines) if config.method == "auto" else (config.method, None)
    config = config.model_copy(update={"method": method, "partition": partition})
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
    if config.physics.tex not in (None, "peak") and method not in ("thin", "thick", "absorption"):
        notes.assume(f"method {method} measures T_ex; `tex` is used only where it cannot.")
    if reason:
        notes.choose(f"The method is {method}, since {reason}.")
    return config, lines


def plan_maps(config: Config, lines: Sequence[OpenedLine], workspace: Workspace, notes: Notes) -> LazyMaps:
    """Find windows, align the files and set up the method, for a config that `check_run` returned."""
    method, physics, source = METHODS[config.method], config.physics, config.source
    wants = dataclasses.replace(method.wants, gap=20.0) if config.fit.components == 2 else method.wants
    # A line that joins may be of the other spin species, which a given ratio does not allow.
    wants = dataclasses.replace(wants, every_line=False) if physics.ortho_para_ratio else wants
    scene = set_scene(config, lines, wants, workspace, notes)
    scene = method.adjust(scene) if method.adjust else scene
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
        observations,
        scene.assumed,
        recipe,
        physics.detection,
        thick,
        physics.peak != "channel",
        config.monte_carlo,
        h2_column,
        tuple(names),
        cubes,
    )
    if (level := student_threshold(physics.detection, observations[0].noise.freedom)) > 1.2 * physics.detection:
        notes.assume(
            f"the noise rests on few channels, so a false-alarm level of {physics.detection:g} sigma takes a signal of "
            f"{level:.1f} times it."
        )
    pixel_bytes, most_pixels = _appetite(job)
    return LazyMaps(scene, job, workspace.tiles(scene.grid.sky.shape, pixel_bytes, most_pixels))


def _appetite(job: Job) -> tuple[int, int]:
    """The bytes that a pixel takes in a task, and the most pixels that a task should have."""
    total = job.recipe.pixel_bytes + 12 * len(job.names)
    most = job.recipe.most_pixels
    draws = job.monte_carlo.samples
    for index, observation in enumerate(job.observations):
        channels, span = observation.window.size, observation.span.stop - observation.span.start
        held = not observation.cube.samples.source.streams or observation.noise.from_differences
        total += (
            _BYTES_PER_LINE + channels * (48 if draws else 12 if held else 0) + 24 * span * bool(observation.selectors)
        )
        total += 20 * channels * list(job.cubes.values()).count(index) + (12 * span if index == job.thick else 0)
    return total + 64 * draws, min(most, max(64, 50_000 // draws)) if draws else most

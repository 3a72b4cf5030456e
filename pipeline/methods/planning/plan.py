"""From a config to lazy maps, with one task a tile."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....kernels.measure import moments
from ....kernels.numerics.statistics import student_threshold, threshold_of_best
from ....kernels.physics.column import Conditions, opaque_brightness
from ....kernels.physics.radiative import optical_depth
from ...config.versions import DEFAULTS
from ...engine.lazy import lazy_array
from ...engine.passes import Output, Pass
from ...engine.samples import Samples
from ...engine.tiles import Tile
from ...engine.workspace import Workspace
from ...notes import Notes
from ...stages.identify.groups import needs_group
from ...stages.identify.lines import OpenedLine
from ...stages.run_data import RunData, prepare_run_data
from ..common.assumed_tex import thick_tau, too_thick
from ..common.base import line_suffix
from ..common.peak_tex import thick_line
from .auto import AT_ASSUMED_TEX, METHODS, OF_SEVERAL_LINES
from .checking import CheckedRun
from .derived_maps import CHANNEL_CUBES, Turbulence
from .mapping import Job
from .monte_carlo import PERCENTILES, drawn_names


@dataclass(frozen=True, eq=False)
class LazyMaps:
    run_data: RunData
    job: Job

    @property
    def step(self) -> Pass:
        """The run's last pass, whose planes are its maps, followed by the channels of its cubes."""
        pixel_bytes, most_pixels = self.job.memory_per_pixel()
        return Pass(
            label="Mapping",
            function=self.job,
            shape=self.run_data.grid.sky.shape,
            pixel_bytes=pixel_bytes,
            inputs=self.run_data.cubes,
            planes=self.depth,
            most_pixels=most_pixels,
        )

    def arrays(self) -> dict[str, Any]:
        """Return each map and cube as a Dask array. All arrays share one task for each tile."""
        stack = lazy_array(self.step, self.run_data.grid.workspace)
        return {name: stack[place] for name, place in self.planes.items()}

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


def _lazy_maps(run_data: RunData, lines: Sequence[OpenedLine]) -> LazyMaps:
    config = run_data.config
    method, physics, source = METHODS[config.method], config.physics, config.source
    solver, observations, count = method.set_up(run_data), run_data.observations, len(run_data.observations)
    measured = ["noise"] if run_data.mixture else moments.MOMENT_MAPS
    names = [
        *solver.names,
        *(name + line_suffix(index) for index in range(count) for name in measured),
        "flags",
    ]
    if config.monte_carlo.samples:
        names += [name + ending for name in drawn_names(solver.names) for ending in PERCENTILES]
    if physics.source_size is not None or physics.filling_factor not in (None, 1.0):
        names.append("filling_factor")
    names += [
        "continuum" + line_suffix(index)
        for index, (observation, settings) in enumerate(zip(observations, run_data.settings, strict=True))
        if settings.baseline is None and observation.noise.levels and observation.noise.levels.terms
    ]
    h2_column = None
    if source.h2_column is not None:
        column = run_data.grid.field("source.h2_column", source.h2_column, "cm-2")
        h2_column = column, run_data.grid.error_field("source.h2_column_error", source.h2_column_error, "cm-2", column)
        names += ["abundance", "abundance_error"]
    cubes = {
        prefix + kind + line_suffix(index): index
        for prefix in (*solver.prefixes, *["total_"] * (len(solver.prefixes) > 1))
        for index in range(solver.modelled * config.output.model)
        for kind in ("model", "residual")
    }
    cubes |= {
        f"mask{line_suffix(index)}": index
        for index in range(count * config.output.mask)
        if not observations[index].cube.is_map
    }
    cubes |= dict.fromkeys(CHANNEL_CUBES * config.output.channels, 0)
    turbulence = Turbulence.of(run_data, solver)
    names += Turbulence.NAMES * bool(turbulence)
    thick = thick_line(lines, config.method in OF_SEVERAL_LINES) if physics.tex == "peak" else None
    job = Job(
        observations=observations,
        used=run_data.own if config.method in OF_SEVERAL_LINES else 1,
        assumes_tex=config.method in (*AT_ASSUMED_TEX, "lte"),
        assumed=run_data.assumed,
        solver=solver,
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
    return LazyMaps(run_data, job)


def _tile_is_thick(job: Job, sigmas: float, tile: Tile) -> Output:
    with np.errstate(all="ignore"):
        tile_data, maps = job.evaluate(tile, False)
        return Output(summary=(np.array(too_thick(tile_data.lines[0], maps["tau"], sigmas).any()),))


def _needs_thick(maps: LazyMaps) -> bool:
    """Whether the thin column of any pixel is, beyond doubt, over 10% low."""
    job, physics, first = maps.job, maps.run_data.config.physics, maps.job.observations[0]
    unknown_width = first.cube.is_map and maps.run_data.settings[0].line_width is None
    if physics.approximation != "none" or physics.tex == "minimum" or unknown_width:
        return False
    fields = [*job.assumed.fields.values(), job.assumed.source_size]
    if (levels := first.noise.levels) and not levels.terms and not any(isinstance(field, Samples) for field in fields):
        at = Conditions(*job.assumed.table(Tile(0, 1, 0, 1))[:, 0])
        with np.errstate(all="ignore"):
            if optical_depth(levels.highest, opaque_brightness(first.line.constants, at, at.tex)) < thick_tau(
                first.line
            ):
                return False
    sigmas = threshold_of_best(3.0, first.cube.samples.pixels)
    check = dataclasses.replace(
        maps.step, label="Checking the optical depth", function=functools.partial(_tile_is_thick, job, sigmas), planes=0
    )
    return any(is_thick for (is_thick,) in maps.run_data.grid.workspace.summaries(check))


def plan_run_data(run: CheckedRun, workspace: Workspace, notes: Notes) -> RunData:
    """Align the files, and find windows and noise."""
    config, lines, _, mixture = run
    method = METHODS[config.method]
    needs = dataclasses.replace(method.needs, gap=20.0) if (config.fit.components or 1) > 1 else method.needs
    if needs.fitted_if_split and any(needs_group(one) for line in lines for one in line.transitions):
        needs = dataclasses.replace(needs, fitted=True)
    # A line that joins may be of the other spin species, which a given ratio does not allow.
    needs = dataclasses.replace(needs, every_line=False) if config.physics.ortho_para_ratio else needs
    run_data = dataclasses.replace(prepare_run_data(config, lines, needs, workspace, notes), mixture=mixture)
    return method.adjust(run_data) if method.adjust else run_data


def plan_maps(run: CheckedRun, run_data: RunData, notes: Notes) -> LazyMaps:
    """Set up the method on the prepared lines. A fit makes its passes over the neighbours here."""
    config, lines, reason, _ = run
    physics = config.physics
    maps = _lazy_maps(run_data, lines)
    if reason and config.method == "thin" and DEFAULTS[config.version].auto_picks_thick and _needs_thick(maps):
        run_data = dataclasses.replace(run_data, config=run_data.config.model_copy(update={"method": "thick"}))
        maps, reason = (
            _lazy_maps(run_data, lines),
            f"{reason}, and in places the thin column is over 10% low",
        )
    if reason:
        notes.choose(f"The method is {maps.run_data.config.method}, since {reason}.")
    if (
        level := student_threshold(physics.detection, run_data.observations[0].noise.freedom)
    ) > 1.2 * physics.detection:
        notes.assume(
            f"the noise rests on few channels, so a false-alarm level of {physics.detection:g} sigma takes a signal of "
            f"{level:.1f} times it."
        )
    return maps

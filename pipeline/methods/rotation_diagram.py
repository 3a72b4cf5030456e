"""T_rot and N from two or more lines."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels.integrals import population
from ...kernels.integrals.intensities import new_system
from ...kernels.numerics.descent import new_descent
from ...kernels.physics.radiative import radio_velocity
from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from ..stages.windows.resolving import WindowNeeds
from .common import checks, several_lines
from .common.assumed_tex import upper_limits
from .common.base import Maps, Method, TileData, TileSolver, line_suffix


@dataclass(frozen=True, eq=False)
class Diagram:
    ladder: population.Ladder
    blends: list[list[int]]  # the observations in each

    def __call__(self, tile_data: TileData) -> Maps:
        tile_lines = [tile_data.lines[members[0]] for members in self.blends]
        data, ladder = several_lines.gather(tile_data, tile_lines, 1.0), self.ladder
        ladder = ladder.changed(depths=ladder.depths.copy(), opacities=ladder.opacities.copy())
        found, expected = tile_data.blank(len(population.DIAGRAM_MAPS)), tile_data.blank(len(tile_lines))
        scratch = new_system(len(tile_lines), 4), new_descent(4)
        population.fit_populations(
            ladder, tile_data.conditions, data, tile_data.significance, *scratch, found, expected, tile_data.bits
        )
        maps = dict(zip(population.DIAGRAM_MAPS, found, strict=True))
        maps |= {"trot": maps["tex"], "trot_error": maps["tex_error"], "ntot_limit": upper_limits(tile_data, 1.0)}
        for members, area, error, model in zip(self.blends, data.area, data.error, expected, strict=True):
            for index in members:
                maps[f"line_model{line_suffix(index)}"] = model
                maps[f"line_residual{line_suffix(index)}"] = (area - model) / np.where(error > 0, error, np.nan)
        return several_lines.without_unknown_errors(maps, tile_lines)


def _blends(run_data: RunData) -> list[list[int]]:
    """Lines of one file whose windows share channels, and so one measurement."""
    blends: list[list[int]] = []
    for index, observation in enumerate(run_data.observations[: run_data.own]):
        others = run_data.observations
        touching = [
            members
            for members in blends
            if any(
                others[i].noise is observation.noise and (others[i].window & observation.window).any() for i in members
            )
        ]
        blends = sorted(
            [
                *(members for members in blends if members not in touching),
                sorted([index, *(i for members in touching for i in members)]),
            ]
        )
    return blends


def merge_blends(run_data: RunData) -> RunData:
    """The scene in which each member of a blend has the whole blend's window."""
    observations = list(run_data.observations)
    for members in _blends(run_data):
        window = np.any([observations[index].window for index in members], axis=0)
        if len(members) > 1:
            names = ", ".join(observations[index].line.transition for index in members)
            if observations[members[0]].selectors:
                raise InputError(
                    f"window: {names} are blended, which a mask or a moving window would split. Use a fixed window."
                )
            run_data.grid.notes.assume(f"{names} are blended, and are fitted by their summed intensity.")
        for index in members:
            observations[index] = dataclasses.replace(observations[index], window=window)
    return dataclasses.replace(run_data, observations=tuple(observations))


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    several_lines.require_several(config, lines)
    checks.require_emission(config.physics, lines)
    spins = {transition.spin for _, transition in checks.own_lines(lines)}
    if len(spins) > 1 and (lines[0].species.metastable_levels or config.physics.ortho_para_ratio):
        raise InputError("lines: no one temperature relates ortho and para lines here. Keep the lines of one kind.")
    if all(line.cube.is_map and line.settings.line_width is None for line in lines if line.own):
        notes.assume("no `line_width` is given for the maps, so the lines are taken to be thin.")


def set_up(run_data: RunData) -> TileSolver:
    lines = [observation.line for observation in run_data.observations[: run_data.own]]
    blends = _blends(run_data)
    if len(blends) < 2:
        raise InputError(
            "window: all lines blend into one measurement, which gives no temperature. "
            "Narrow it, or set `window_center`."
        )
    parts = []
    for members in blends:
        shifts = {i: radio_velocity(lines[i].reference, lines[members[0]].reference) for i in members}
        rows = np.concatenate(
            [[lines[i].offsets + shifts[i], lines[i].strengths, np.full(lines[i].offsets.size, i)] for i in members],
            axis=1,
        )
        parts.append(rows[:, np.argsort(rows[0])])
    offsets, strengths, member = np.concatenate(parts, axis=1).copy()
    table = np.array([line.constants[:5] for line in lines])
    first = np.cumsum([0, *(part.shape[1] for part in parts)])
    ladder = population.Ladder(
        shared=lines[0].constants,
        lines=table,
        first=first,
        offsets=offsets,
        strengths=strengths,
        member=member.astype(int),
        peak_table=lines[0].peak_table,
        depths=np.zeros(offsets.size),
        opacities=np.zeros(len(lines)),
    )
    each = tuple(
        f"{name}{line_suffix(index)}" for name in ("line_model", "line_residual") for index in range(len(lines))
    )
    spectra_bytes = 16 * max(observation.span.stop - observation.span.start for observation in run_data.observations)
    return TileSolver(
        (*population.DIAGRAM_MAPS, "trot", "trot_error", *each), Diagram(ladder, blends), 1.0, spectra_bytes, 2048
    )


METHOD = Method(
    "One column density and one rotational temperature were fitted to the integrated intensities of all "
    "lines, with the background and the opacity of each line included.",
    check,
    set_up,
    WindowNeeds(every_line=True),
    adjust=merge_blends,
)

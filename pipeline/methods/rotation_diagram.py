"""T_rot and N from two or more lines."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels.numerics.descent import new_descent
from ...kernels.physics.radiative import radio_velocity
from ...kernels.solving.integrals import population
from ...kernels.solving.integrals.intensities import new_system
from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..solvers import checks, several
from ..solvers.assumed import upper_limits
from ..solvers.base import Maps, Method, Patch, Recipe, line_suffix
from ..spectra.line.identify import OpenedLine
from ..spectra.scene import Scene
from ..spectra.signal.windows import Wants


@dataclass(frozen=True, eq=False)
class Diagram:
    ladder: population.Ladder
    blends: list[list[int]]  # the observations in each

    def __call__(self, patch: Patch) -> Maps:
        readings = [patch.readings[members[0]] for members in self.blends]
        data, ladder = several.gather(patch, readings, 1.0), self.ladder
        ladder = ladder.changed(depths=ladder.depths.copy(), opacities=ladder.opacities.copy())
        found, expected = patch.blank(len(population.DIAGRAM_MAPS)), patch.blank(len(readings))
        scratch = new_system(len(readings), 4), new_descent(4)
        population.fit_populations(
            ladder, patch.conditions, data, patch.significance, *scratch, found, expected, patch.bits
        )
        maps = dict(zip(population.DIAGRAM_MAPS, found, strict=True))
        maps |= {"trot": maps["tex"], "trot_error": maps["tex_error"], "ntot_limit": upper_limits(patch, 1.0)}
        for members, area, error, model in zip(self.blends, data.area, data.error, expected, strict=True):
            for index in members:
                maps[f"line_model{line_suffix(index)}"] = model
                maps[f"line_residual{line_suffix(index)}"] = (area - model) / np.where(error > 0, error, np.nan)
        return several.without_unknown_errors(maps, readings)


def _blends(scene: Scene) -> list[list[int]]:
    """Lines of one file whose windows share channels, and so one measurement."""
    blends: list[list[int]] = []
    for index, observation in enumerate(scene.observations[: scene.own]):
        others = scene.observations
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


def merge_blends(scene: Scene) -> Scene:
    """The scene in which each member of a blend has the whole blend's window."""
    observations = list(scene.observations)
    for members in _blends(scene):
        window = np.any([observations[index].window for index in members], axis=0)
        if len(members) > 1:
            names = ", ".join(observations[index].line.transition for index in members)
            if observations[members[0]].selectors:
                raise InputError(
                    f"window: {names} are blended, which a mask or a moving window would split. Use a fixed window."
                )
            scene.grid.notes.assume(f"{names} are blended, and are fitted by their summed intensity.")
        for index in members:
            observations[index] = dataclasses.replace(observations[index], window=window)
    return dataclasses.replace(scene, observations=tuple(observations))


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    several.require_several(config, lines)
    checks.require_emission(config.physics, lines)
    spins = {transition.spin for _, transition in checks.own_lines(lines)}
    if len(spins) > 1 and (lines[0].species._metastable or config.physics.ortho_para_ratio):
        raise InputError("lines: no one temperature relates ortho and para lines here. Keep the lines of one kind.")
    if all(line.cube.is_map and line.settings.line_width is None for line in lines if line.own):
        notes.assume("no `line_width` is given for the maps, so the lines are taken to be thin.")


def recipe(scene: Scene) -> Recipe:
    lines = [observation.line for observation in scene.observations[: scene.own]]
    blends = _blends(scene)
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
    spectra_bytes = 16 * max(observation.span.stop - observation.span.start for observation in scene.observations)
    return Recipe(
        (*population.DIAGRAM_MAPS, "trot", "trot_error", *each), Diagram(ladder, blends), 1.0, spectra_bytes, 2048
    )


METHOD = Method(
    "One column density and one rotational temperature were fitted to the integrated intensities of all "
    "lines, with the background and the opacity of each line included.",
    check,
    recipe,
    Wants(every_line=True),
    adjust=merge_blends,
)

"""T_rot and N from two or more lines."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...kernels.integrals import population
from ...kernels.integrals.intensities import Intensities, new_system
from ...kernels.jit import Array
from ...kernels.numerics.descent import new_descent
from ...kernels.physics.radiative import radio_velocity
from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..results.registry import MapKey
from ..species.selection import SpectralLine
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from ..stages.windows.resolving import WindowNeeds
from .common import checks, several_lines
from .common.assumed_tex import COLUMN_KEYS, upper_limits
from .common.base import Maps, TileData
from .common.input_errors import distinct_files
from .common.maps import CHI2, NTOT_LIMIT, SIGMA, TAU, TEX, TROT, estimate_maps, total_column_maps, with_errors
from .common.method import Method, TileSolver

_MOST_PIXELS = 2048
_QUANTITIES = {TAU: population.TAU, TEX: population.TEMPERATURE, TROT: population.TEMPERATURE, SIGMA: population.SIGMA}


@dataclass(frozen=True, eq=False)
class Diagram:
    """The solver of a rotation diagram."""

    ladder: population.Ladder
    blends: list[list[int]]  # the observations in each

    def _fit(self, tile_data: TileData, data: Intensities, files: int) -> population.DiagramFits:
        # Each thread needs its own scratch memory.
        ladder = self.ladder.changed(depths=self.ladder.depths.copy(), opacities=self.ladder.opacities.copy())
        system = new_system(len(self.blends), population.PARAMETERS)
        descent = new_descent(population.PARAMETERS)
        fits = population.new_diagram_fits(tile_data.bits.size, len(self.blends), files)
        population.fit_populations(
            ladder, tile_data.conditions, data, tile_data.significance, system, descent, fits, tile_data.bits
        )
        return fits

    def _line_maps(self, data: Intensities, models: Array) -> Maps:
        maps = Maps()
        for members, area, error, model in zip(self.blends, data.area, data.error, models, strict=True):
            residual = (area - model) / np.where(error > 0, error, np.nan)
            for line in members:
                maps[MapKey("line_model", line=line)] = model
                maps[MapKey("line_residual", line=line)] = residual
        return maps

    def __call__(self, tile_data: TileData) -> Maps:
        tile_lines = [tile_data.lines[members[0]] for members in self.blends]
        files = distinct_files(line.observation for line in tile_lines)
        data = several_lines.gather(tile_data, tile_lines, 1.0)
        fits = self._fit(tile_data, data, len(files))

        errors = tile_data.input_errors
        maps = total_column_maps(errors.propagate_terms(fits.terms[population.COLUMN], files))
        for key, quantity in _QUANTITIES.items():
            maps |= estimate_maps(key, errors.propagate_terms(fits.terms[quantity], files))
        maps[CHI2] = fits.chi2
        maps[NTOT_LIMIT] = upper_limits(tile_data, 1.0)
        maps |= self._line_maps(data, fits.model)
        return several_lines.without_unknown_errors(maps, tile_lines)


def _blends(run_data: RunData) -> list[list[int]]:
    """Return the observations in groups whose windows share channels of one file, and so one measurement."""
    observations = run_data.observations
    blends: list[list[int]] = []
    for index in range(run_data.main_lines):
        merged = [index]
        separate = []
        for members in blends:
            if any(several_lines.windows_overlap(observations[member], observations[index]) for member in members):
                merged += members
            else:
                separate.append(members)
        blends = sorted([*separate, sorted(merged)])
    return blends


def merge_blends(run_data: RunData) -> RunData:
    """Return the run in which each member of a blend has the window of the whole blend."""
    observations = list(run_data.observations)
    for members in _blends(run_data):
        if len(members) > 1:
            names = ", ".join(observations[index].line.transition for index in members)
            if observations[members[0]].selectors:
                raise InputError(
                    f"window: {names} are blended, which a mask or a moving window would split. Use a fixed window."
                )
            run_data.grid.notes.assume(f"{names} are blended, and are fitted by their summed intensity.")
        window = np.any([observations[index].window for index in members], axis=0)
        for index in members:
            observations[index] = replace(observations[index], window=window)
    return replace(run_data, observations=tuple(observations))


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    several_lines.require_several(config, lines)
    checks.require_emission(config.physics, lines)
    spins = {transition.spin for _, transition in checks.own_lines(lines)}
    if len(spins) > 1 and (lines[0].species.metastable_levels or config.physics.ortho_para_ratio):
        raise InputError("lines: no one temperature relates ortho and para lines here. Keep the lines of one kind.")
    if all(line.cube.is_map and line.settings.line_width is None for line in lines if line.is_run_species):
        notes.assume("no `line_width` is given for the maps, so the lines are taken to be thin.")


def _blend_components(lines: Sequence[SpectralLine], members: Sequence[int]) -> Array:
    """Return the offset (km/s), strength and line of each hyperfine component of a blend, (3, component), by offset."""
    parts = []
    for index in members:
        line = lines[index]
        shift = radio_velocity(line.reference, lines[members[0]].reference)
        parts.append([line.offsets + shift, line.strengths, np.full(line.offsets.size, index)])
    components = np.concatenate(parts, axis=1)
    return components[:, np.argsort(components[0])]


def _ladder(lines: Sequence[SpectralLine], blends: Sequence[Sequence[int]]) -> population.Ladder:
    components = [_blend_components(lines, members) for members in blends]
    offsets, strengths, member = np.concatenate(components, axis=1).copy()
    return population.Ladder(
        shared=lines[0].constants,
        lines=np.array([line.constants[:5] for line in lines]),
        first=np.cumsum([0, *(blend.shape[1] for blend in components)]),
        offsets=offsets,
        strengths=strengths,
        member=member.astype(int),
        peak_table=lines[0].peak_table,
        depths=np.zeros(offsets.size),
        opacities=np.zeros(len(lines)),
    )


def set_up(run_data: RunData) -> TileSolver:
    lines = [observation.line for observation in run_data.observations[: run_data.main_lines]]
    blends = _blends(run_data)
    if len(blends) < 2:
        raise InputError(
            "window: all lines blend into one measurement, which gives no temperature. "
            "Narrow it, or set `window_center`."
        )
    line_keys = [MapKey(name, line=line) for name in ("line_model", "line_residual") for line in range(len(lines))]
    return TileSolver(
        keys=(*COLUMN_KEYS, *with_errors(SIGMA), CHI2, *with_errors(TROT), *line_keys),
        solve=Diagram(_ladder(lines, blends), blends),
        pixel_bytes=several_lines.spectra_bytes(run_data),
        most_pixels=_MOST_PIXELS,
    )


METHOD = Method(
    summary="One column density and one rotational temperature were fitted to the integrated intensities of all "
    "lines, with the background and the opacity of each line included.",
    check=check,
    set_up=set_up,
    needs=WindowNeeds(every_line=True),
    adjust=merge_blends,
    given_temperatures=("tex",),
    uses_every_line=True,
    measures_trot=True,
    trot_is_tex=True,
)

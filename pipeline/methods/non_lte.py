"""Density, T_kin and N from two or more lines and their collision rates."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...kernels import flags
from ...kernels.jit import Array
from ...kernels.numerics.descent import new_descent
from ...kernels.physics import column
from ...kernels.physics.column import LineConstants
from ...kernels.physics.radiative import radio_velocity
from ...kernels.solving.integrals import grid_fit, opacity
from ...kernels.solving.integrals.intensities import new_system
from ...kernels.solving.integrals.model_grid import ModelGrid, tabulate
from ..config.schema import Config
from ..cubes.auxiliary import Field, values_in
from ..errors import InputError
from ..notes import Notes
from ..solvers import checks, excitation, several
from ..solvers.assumed import upper_limits
from ..solvers.base import Maps, Method, Patch, Recipe, line_suffix
from ..species.lamda import Lamda, parse_lamda, read_lamda
from ..species.library import LARGEST_CATALOGUE_MB
from ..species.model import Transition
from ..species.selection import SpectralLine, select_line
from ..spectra.line.groups import needs_group
from ..spectra.line.identify import OpenedLine
from ..spectra.scene import Scene
from ..spectra.signal.windows import Wants
from ..text import read_text

# km/s within which a line of the rates file is the observed one.
_SAME_LINE = 30.0
_MOST_MODELS = 2_000_000


@dataclass(frozen=True, eq=False)
class GridFit:
    grid: ModelGrid
    held: tuple[Field, Field]  # density and T_kin; infinite where free
    lte: SpectralLine  # the first line, with the levels of the rates file
    sign: float

    def __call__(self, patch: Patch) -> Maps:
        readings = patch.readings[: self.grid.logarithmic.size]
        data = several.gather(patch, readings, self.sign)
        with np.errstate(all="ignore"):
            fixed = np.log([np.broadcast_to(values_in(field, patch.tile), patch.bits.size) for field in self.held])
        found = patch.blank(len(grid_fit.GRID_MAPS))
        each = patch.blank(len(readings), len(grid_fit.LINE_MAPS))
        best = patch.blank(4)
        grid_fit.fit_grid(
            self.grid,
            patch.conditions,
            fixed,
            data,
            new_system(len(readings), 4),
            new_descent(4),
            found,
            each,
            best,
            patch.bits,
        )
        maps = dict(zip(grid_fit.GRID_MAPS, found, strict=True))
        for index, values in enumerate(each):
            maps |= {name + line_suffix(index): row for name, row in zip(grid_fit.LINE_MAPS, values, strict=True)}
        maps["lte_ratio"] = maps["ntot"] / self._lte_column(patch, np.exp(best[2]), np.exp(best[3]))
        maps["ntot_limit"] = upper_limits(patch, 1.0)
        return several.without_unknown_errors(maps, readings)

    def _lte_column(self, patch: Patch, tkin: Array, sigma: Array) -> Array:
        """From the first line with its opacity, at the config's T_ex or else at T_kin; NaN where that is saturated."""
        conditions = patch.conditions_of_each_pixel()
        conditions[column.TEX] = np.where(np.isnan(conditions[column.TEX]), tkin, conditions[column.TEX])
        conditions[column.Conditions._fields.index("sigma")] = sigma
        bits, maps = np.zeros_like(patch.bits), patch.blank(len(opacity.COLUMN_MAPS))
        line, data = self.lte, patch.readings[0].measured(False)
        data = data._replace(peak=np.zeros_like(data.peak))
        opacity.thin_columns(line.constants, conditions, data, 1.0, column.EXACT, maps, bits)
        opacity.correct_by_width(
            line.constants, conditions, data, line.offsets, line.strengths, line.peak_table, False, maps, bits
        )
        return np.where((bits & flags.LOWER_LIMIT == 0) & (maps[opacity.NTOT] > 0), maps[opacity.NTOT], np.nan)


def _rates(config: Config, notes: Notes) -> tuple[Path, str, Lamda]:
    path = config.non_lte.rates or config.catalogue
    if path is None or path.suffix.lower() == ".cat":
        raise InputError(
            "non_lte.rates: method non-lte needs collision rates. Give a LAMDA file here, or as `catalogue`."
        )
    text = read_text(path, LARGEST_CATALOGUE_MB, code_page="cp1252")
    data = parse_lamda(path, text)
    if data.doubt:
        notes.warn(data.doubt)
    return path, text, excitation.hydrogen_rates(data, path)


def _row_of(transition: Transition, data: Lamda, path: Path) -> int:
    near = [
        i for i, line in enumerate(data.lines) if abs(radio_velocity(line.frequency, transition.frequency)) < _SAME_LINE
    ]
    if not near:
        raise InputError(
            f"{path}: it has no line at {transition.frequency / 1e6:.3f} MHz. Is it the file of this species?"
        )
    if needs_group(transition) or len(near) > 1:
        raise InputError(
            f"method: the line at {transition.frequency / 1e6:.3f} MHz has resolved hyperfine structure, "
            "whose effect on "
            'trapping the escape probability leaves out. Use "hyperfine-fit" or "rotation-diagram".'
        )
    return near[0]


def _temperatures(config: Config, data: Lamda, path: Path) -> tuple[float, float]:
    settings, (coldest, hottest) = config.non_lte, excitation.temperature_range(data)
    wanted = (settings.tkin,) * 2 if isinstance(settings.tkin, float) else settings.tkin_range
    low, high = wanted or (max(coldest, min(10.0, hottest)), min(hottest, max(100.0, coldest)))
    if low < coldest or high > hottest:
        raise InputError(
            f"non_lte.tkin: {path.name} has rates from {coldest:g} to {hottest:g} K only. "
            "Keep `tkin` or `tkin_range` within that."
        )
    return low, high


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    several.require_several(config, lines)
    excitation.require_solver()
    physics, settings, own = config.physics, config.non_lte, checks.own_lines(lines)
    path, _, data = _rates(config, notes)
    _temperatures(config, data, path)
    for _, transition in own:
        _row_of(transition, data, path)
    if not isinstance(physics.background, float) or physics.continuum != 0 or physics.ortho_para_ratio:
        raise InputError(
            "physics: method non-lte takes one `background` temperature, and no `continuum` or `ortho_para_ratio`."
        )
    if all(line.cube.is_map and line.settings.line_width is None for line, _ in own):
        raise InputError("line_width: method non-lte needs the lines' FWHM, which maps do not hold. Give it in km/s.")
    if (
        min(settings.density_range + (settings.column_range or ())) <= 0
        or len(set(settings.column_range or (1, 2))) < 2
    ):
        raise InputError("non_lte: density_range and column_range each need two positive values.")
    if len(own) < 1 + (settings.tkin is None) + (settings.density is None):
        notes.warn(
            f"{len(own)} lines cannot fix N, density and T_kin together. Set `non_lte.tkin` or `non_lte.density`."
        )
    notes.assume(f"N counts the spin species that {path.name} lists, whose collision rates with H2 are used.")


def _default_columns(constants: Sequence[LineConstants], low: float, high: float) -> tuple[float, float]:
    """N per FWHM from an optical depth of 0.001 to one of 300, in the line that is thickest in LTE."""
    per_opacity = [min(column.column_per_opacity(line, tkin, np.nan) for line in constants) for tkin in (low, high)]
    return 10.0 ** np.floor(np.log10(1e-3 * min(per_opacity))), 10.0 ** np.ceil(np.log10(300 * max(per_opacity)))


def _tabulated(axes: list[Array], frequencies: Array, background: float, solved: Array) -> ModelGrid:
    """A model that failed takes the values of the nearest that did not, and is marked."""
    from scipy.ndimage import distance_transform_edt

    failed: Array = np.asarray(~np.isfinite(solved).all(axis=(0, -1)))
    if failed.all():
        raise InputError("non_lte: pythonradex solves no model of this grid. Check the rates file and the ranges.")
    nearest = tuple(distance_transform_edt(failed, return_distances=False, return_indices=True))
    return tabulate(
        axes, frequencies, background, solved[0][nearest].astype(float), solved[1][nearest].astype(float), failed
    )


def recipe(scene: Scene) -> Recipe:
    config, settings, transitions = scene.config, scene.config.non_lte, scene.transitions[: scene.own]
    for index, observation in enumerate(scene.observations[: scene.own]):
        if any(
            other.noise is observation.noise and (other.window & observation.window).any()
            for other in scene.observations[:index]
        ):
            raise InputError(
                f"window: that of {observation.line.label} overlaps another line's, and method non-lte "
                "cannot fit blends."
            )
    path, text, data = _rates(config, scene.grid.notes)
    species = read_lamda(config.species, path, text)
    rows = [_row_of(transition, data, path) for transition in transitions]
    lines = [
        select_line(species, min(species.transitions, key=lambda line: abs(line.frequency - t.frequency)))
        for t in transitions
    ]
    temperatures, steps = _temperatures(config, data, path), settings.steps_per_decade
    densities = (settings.density,) * 2 if isinstance(settings.density, float) else settings.density_range
    columns = settings.column_range or _default_columns([line.constants for line in lines], *temperatures)
    axes = [
        excitation.log_axis(*densities, steps),
        excitation.log_axis(*temperatures, 2 * steps),
        excitation.log_axis(*columns, steps),
    ]
    if np.prod([axis.size for axis in axes]) > _MOST_MODELS:
        raise InputError(
            f"non_lte: this grid has over {_MOST_MODELS} models. Narrow its ranges, or lower `steps_per_decade`."
        )
    background = config.physics.background
    assert isinstance(background, float)
    solved = excitation.solve_grid(
        data, settings.geometry, background, settings.h2_ortho_para_ratio, axes, scene.grid.workspace
    )
    grid = _tabulated(axes, np.array([data.lines[row].frequency for row in rows]), background, solved[..., rows])
    held = (
        scene.grid.field("non_lte.density", settings.density or np.inf, "cm-3"),
        scene.grid.field("non_lte.tkin", settings.tkin or np.inf, "K"),
    )
    sign = 1.0 if grid.logarithmic.all() else 0.0
    each = tuple(name + line_suffix(index) for index in range(len(rows)) for name in grid_fit.LINE_MAPS)
    facts = (
        ("GEOMETRY", settings.geometry, "of the escape probability"),
        ("RATES", path.name, "collision rates"),
        ("SPIN", f"those in {path.name}", "spin species that N counts"),
    )
    spectra_bytes = 16 * max(observation.span.stop - observation.span.start for observation in scene.observations)
    return Recipe(
        (*grid_fit.GRID_MAPS, "ntot_limit", *each, "lte_ratio"),
        GridFit(grid, held, lines[0], sign),
        sign,
        spectra_bytes,
        1024,
        facts=facts,
    )


METHOD = Method(
    "The integrated intensities were fitted with a grid of escape-probability models from pythonradex, and "
    "the intervals are those of the profile likelihood.",
    check,
    recipe,
    Wants(sign=0.0),
)

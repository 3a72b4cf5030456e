"""Density, T_kin and N from two or more lines, or one with hyperfine groups, and their collision rates."""

from collections.abc import Sequence

import numpy as np

from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..species.lamda import read_lamda
from ..species.model import Transition
from ..species.selection import SpectralLine, select_line
from ..stages.identify.groups import needs_group
from ..stages.identify.lines import OpenedLine
from ..stages.line_data import LineData
from ..stages.run_data import RunData
from ..stages.windows.resolving import WindowNeeds
from .common import checks, several_lines
from .common.method import Method, TileSolver
from .fitting.non_lte import excitation
from .fitting.non_lte.grids import SolvedGrid, grid_axes, temperature_range
from .fitting.non_lte.maps import GridFit
from .fitting.non_lte.rates import Rates
from .fitting.non_lte.whole_profiles import WholeProfiles
from .fitting.settings import resolve_components

_MOST_PIXELS = 1024
# The working memory for one pixel, without and with whole profiles.
_PIXEL_BYTES = 1000
_PROFILE_BYTES = 21_000


def _is_split(transition: Transition, rates: Rates) -> bool:
    """Return whether a line has hyperfine structure that its integrated intensity would not describe."""
    return len(set(rates.makeup(transition).rows)) > 1 or needs_group(transition)


def _check_settings(config: Config, lines: Sequence[OpenedLine]) -> None:
    physics = config.physics
    settings = config.non_lte
    if not isinstance(physics.background, float) or physics.continuum != 0 or physics.ortho_para_ratio:
        raise InputError(
            "physics: method non-lte takes one `background` temperature, and no `continuum` or `ortho_para_ratio`."
        )
    if all(line.cube.is_map and line.settings.line_width is None for line in lines):
        raise InputError("line_width: method non-lte needs the lines' FWHM, which maps do not hold. Give it in km/s.")
    columns = settings.column_range
    has_bad_columns = columns is not None and (min(columns) <= 0 or columns[0] == columns[1])
    if min(settings.density_range) <= 0 or has_bad_columns:
        raise InputError("non_lte: density_range and column_range each need two positive values.")


def _note_limits(config: Config, line_count: int, split: Sequence[Transition], rates: Rates, notes: Notes) -> None:
    # The ratios of hyperfine groups are one more measurement.
    measurements = line_count + 1 if split else line_count
    unknowns = 1 + [config.non_lte.tkin, config.non_lte.density].count(None)
    if measurements < unknowns:
        notes.warn(
            f"{line_count} {'lines' if line_count > 1 else 'line'} cannot fix N, density and T_kin together. "
            "Set `non_lte.tkin` or `non_lte.density`."
        )
    if split and not any(rates.makeup(transition).is_resolved for transition in split):
        notes.warn(
            f"{rates.path.name} has no hyperfine levels, so the components of each of its lines share one T_ex. Where "
            "they are thick and do not, N can be wrong by a factor of two; prefer a file with such levels."
        )
    notes.assume(f"N counts the spin species that {rates.path.name} lists, whose collision rates with H2 are used.")


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    own_lines = [line for line in lines if line.is_run_species]
    transitions = [transition for _, transition in checks.own_lines(lines)]
    # Of the [fit] table, this method honours only the number of components.
    without_components = config.model_copy(update={"fit": config.fit.model_copy(update={"components": 1})})
    if len(transitions) == 1 and needs_group(transitions[0]):
        checks.refuse_fit_settings(without_components)
    else:
        several_lines.require_several(without_components, lines)
    excitation.require_solver()
    rates = Rates.of(config, notes)
    temperature_range(config, rates)
    split = [transition for transition in transitions if _is_split(transition, rates)]
    if split or (config.fit.components or 1) > 1:
        checks.require_spectra(f"non-lte, for {'hyperfine lines' if split else 'components'},", own_lines)
    _check_settings(config, own_lines)
    _note_limits(config, len(transitions), split, rates, notes)


def _refuse_blends(observations: Sequence[LineData]) -> None:
    for index, observation in enumerate(observations):
        if any(several_lines.windows_overlap(other, observation) for other in observations[:index]):
            raise InputError(
                f"window: that of {observation.line.label} overlaps another line's, and method non-lte "
                "cannot fit blends."
            )


def _lines_of_rates_file(run_data: RunData, rates: Rates) -> list[SpectralLine]:
    """Return the observed lines, with the constants and the levels of the rates file."""
    species = read_lamda(run_data.species[0].name, rates.path, rates.text)
    lines = []
    for observed in run_data.transitions[: run_data.main_lines]:
        distances = [
            abs(line.nearest_frequency(observed.frequency) - observed.frequency) for line in species.transitions
        ]
        lines.append(select_line(species, species.transitions[int(np.argmin(distances))]))
    return lines


def _solve_grid(run_data: RunData, rates: Rates, lines: Sequence[SpectralLine], is_split: bool) -> SolvedGrid:
    config = run_data.config
    background = config.physics.background
    assert isinstance(background, float)
    makeups = [rates.makeup(transition) for transition in run_data.transitions[: run_data.main_lines]]
    axes = grid_axes(config, rates, [line.constants for line in lines])
    splittings = None
    if is_split and not any(makeup.is_resolved for makeup in makeups):
        splittings = rates.splittings(run_data.species[0].transitions)
    geometry = config.non_lte.geometry
    solved = excitation.solve_grid(rates, geometry, background, splittings, axes, run_data.grid.workspace)
    frequencies = np.array([line.frequency for line in rates.data.lines])
    return SolvedGrid(axes, solved, frequencies, background, makeups)


def set_up(run_data: RunData) -> TileSolver:
    config = run_data.config
    settings = config.non_lte
    _refuse_blends(run_data.observations[: run_data.main_lines])
    rates = Rates.of(config, run_data.grid.notes)
    is_split = any(_is_split(transition, rates) for transition in run_data.transitions[: run_data.main_lines])
    lines = _lines_of_rates_file(run_data, rates)
    solved = _solve_grid(run_data, rates, lines, is_split)
    intensity_grid = solved.for_intensities()
    # A table is logarithmic if its line is in emission in every model.
    sign = 1.0 if intensity_grid.logarithmic.all() else 0.0
    whole_profiles = WholeProfiles.if_needed(run_data, solved, sign, is_split)
    solve = GridFit(
        line_count=run_data.main_lines,
        intensity_grid=None if is_split else intensity_grid,
        whole_profiles=whole_profiles,
        density=run_data.grid.field("non_lte.density", settings.density or np.inf, "cm-3"),
        tkin=run_data.grid.field("non_lte.tkin", settings.tkin or np.inf, "K"),
        fits_filling_factor=config.physics.filling_factor == "fit",
        lte_line=run_data.observations[0].line if is_split else lines[0],
        sign=sign,
    )
    return TileSolver(
        keys=solve.keys,
        solve=solve,
        sign=sign,
        pixel_bytes=several_lines.spectra_bytes(run_data) + (_PROFILE_BYTES if whole_profiles else _PIXEL_BYTES),
        most_pixels=_MOST_PIXELS,
        cards=(
            ("GEOMETRY", settings.geometry, "of the escape probability"),
            ("RATES", rates.path.name, "collision rates"),
            ("SPIN", f"those in {rates.path.name}", "spin species that N counts"),
        ),
        fixed=tuple(name for name in ("density", "tkin") if getattr(settings, name) is not None),
    )


METHOD = Method(
    summary="The integrated intensities, or the whole profiles where a line has hyperfine groups or several "
    "components, were fitted with a grid of escape-probability models from pythonradex, and the intervals are those "
    "of the profile likelihood.",
    check=check,
    set_up=set_up,
    needs=WindowNeeds(sign=0.0, fitted_if_split=True),
    resolve_fit=resolve_components,
    given_temperatures=(),
    uses_every_line=True,
    fits_filling_factor=True,
    libraries=("pythonradex",),
)

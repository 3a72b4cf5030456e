"""Density, T_kin and N from two or more lines, or one with hyperfine groups, and their collision rates."""

from collections.abc import Sequence

import numpy as np

from ...kernels.fit.non_lte.grid_fit import LINE_MAPS
from ...kernels.jit import Array
from ...kernels.model.bands import Lines
from ...kernels.model.non_lte_grid import ModelGrid, tabulate, tabulate_profiles
from ...kernels.physics import column
from ...kernels.physics.column import LineConstants
from ...kernels.physics.radiative import radio_velocity
from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..species.lamda import read_lamda
from ..species.model import Transition
from ..species.selection import select_line
from ..stages.identify.groups import needs_group
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from ..stages.windows.resolving import WindowNeeds
from .common import checks, several_lines
from .common.base import Method, TileSolver, line_suffix, with_errors
from .fitting.non_lte import excitation
from .fitting.non_lte.fitting import GridFit, WholeProfiles
from .fitting.non_lte.rates import Makeup, Rates
from .fitting.profiles.neighbours import Neighbours
from .fitting.profiles.passes import fit_neighbourhoods
from .fitting.profiles.problem import FEWEST_CHANNELS, ProfileProblem
from .fitting.profiles.solver import ProfileFit

_MOST_MODELS = 2_000_000


def _is_split(transition: Transition, rates: Rates) -> bool:
    return len(set(rates.makeup(transition).rows)) > 1 or needs_group(transition)


def _temperatures(config: Config, rates: Rates) -> tuple[float, float]:
    settings, (coldest, hottest) = config.non_lte, rates.temperature_range
    wanted = (settings.tkin,) * 2 if isinstance(settings.tkin, float) else settings.tkin_range
    low, high = wanted or (max(coldest, min(10.0, hottest)), min(hottest, max(100.0, coldest)))
    if low < coldest or high > hottest:
        raise InputError(
            f"non_lte.tkin: {rates.path.name} has rates from {coldest:g} to {hottest:g} K only. "
            "Keep `tkin` or `tkin_range` within that."
        )
    return low, high


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    physics, settings, own = config.physics, config.non_lte, checks.own_lines(lines)
    plain = config.model_copy(update={"fit": config.fit.model_copy(update={"components": 1})})
    if len(own) == 1 and needs_group(own[0][1]):
        checks.refuse_fit_settings(plain)
    else:
        several_lines.require_several(plain, lines)
    excitation.require_solver()
    _temperatures(config, rates := Rates.of(config, notes))
    split = [transition for _, transition in own if _is_split(transition, rates)]
    if split or (config.fit.components or 1) > 1:
        checks.require_spectra(
            f"non-lte, for {'hyperfine lines' if split else 'components'},", [line for line, _ in own]
        )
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
    if len(own) + bool(split) < 1 + (settings.tkin is None) + (settings.density is None):
        notes.warn(
            f"{len(own)} line{'s' * (len(own) > 1)} cannot fix N, density and T_kin together. "
            "Set `non_lte.tkin` or `non_lte.density`."
        )
    if split and not any(rates.makeup(transition).is_resolved for transition in split):
        notes.warn(
            f"{rates.path.name} has no hyperfine levels, so the components of each of its lines share one T_ex. Where "
            "they are thick and do not, N can be wrong by a factor of two; prefer a file with such levels."
        )
    notes.assume(f"N counts the spin species that {rates.path.name} lists, whose collision rates with H2 are used.")


def _default_columns(constants: Sequence[LineConstants], low: float, high: float) -> tuple[float, float]:
    """N per FWHM from an optical depth of 0.001 to one of 300, in the line that is thickest in LTE."""
    per_opacity = [min(column.column_per_opacity(line, tkin, np.nan) for line in constants) for tkin in (low, high)]
    return 10.0 ** np.floor(np.log10(1e-3 * min(per_opacity))), 10.0 ** np.ceil(np.log10(300 * max(per_opacity)))


def _axes(config: Config, rates: Rates, constants: Sequence[LineConstants]) -> list[Array]:
    settings, temperatures = config.non_lte, _temperatures(config, rates)
    densities = (settings.density,) * 2 if isinstance(settings.density, float) else settings.density_range
    axes = [
        excitation.log_axis(*densities, settings.steps_per_decade),
        excitation.log_axis(*temperatures, 2 * settings.steps_per_decade),
        excitation.log_axis(
            *settings.column_range or _default_columns(constants, *temperatures), settings.steps_per_decade
        ),
    ]
    if np.prod([axis.size for axis in axes]) > _MOST_MODELS:
        raise InputError(
            f"non_lte: this grid has over {_MOST_MODELS} models. Narrow its ranges, or lower `steps_per_decade`."
        )
    return axes


def _mended(solved: Array) -> tuple[Array, Array, Array]:
    """tau, T_ex, and which models failed. Those take the values of the nearest that did not."""
    from scipy.ndimage import distance_transform_edt

    failed: Array = np.asarray(~np.isfinite(solved).all(axis=(0, -1)))
    if failed.all():
        raise InputError("non_lte: pythonradex solves no model of this grid. Check the rates file and the ranges.")
    nearest = tuple(distance_transform_edt(failed, return_distances=False, return_indices=True))
    return solved[0][nearest].astype(float), solved[1][nearest].astype(float), failed


def _searches(run_data: RunData, sign: float, is_split: bool) -> tuple[tuple[ProfileFit, ...], Neighbours | None]:
    """None at all where integrated intensities serve every pixel."""
    config, observations, most = (
        run_data.config,
        run_data.observations[: run_data.own],
        run_data.config.fit.components or 1,
    )
    if not is_split and (most == 1 or min(one.fitted.sum() for one in observations) < FEWEST_CHANNELS):
        return (), None
    searches = []
    for index in range(len(observations) if is_split else 1):
        problem = ProfileProblem.of(run_data.observations, [index], config.fit, config.physics.detection, sign)
        # Out of LTE, the groups' strengths are what the fit has yet to explain.
        searches.append(
            ProfileFit(problem.with_anomalies() if len(observations[index].line.groups) > 1 else problem, most)
        )
    neighbours = fit_neighbourhoods(run_data, searches[0], None) if config.fit.neighbours and most > 1 else None
    return (() if neighbours and not (neighbours.structures or is_split) else tuple(searches)), neighbours


def _model_lines(run_data: RunData, makeups: Sequence[Makeup], rows: Array) -> Lines:
    references = [one.line.reference for one in run_data.observations]
    shares = np.concatenate([makeup.shares for makeup in makeups])
    return Lines(
        first=np.cumsum([0, *(makeup.rows.size for makeup in makeups)]),
        multiplet=np.searchsorted(rows, np.concatenate([makeup.rows for makeup in makeups])),
        offsets=np.concatenate(
            [radio_velocity(own.frequencies, at) for own, at in zip(makeups, references, strict=False)]
        ),
        strengths=shares,
        log_strengths=np.log(shares),
    )


def _names(config: Config, lines: int, whole: WholeProfiles | None) -> tuple[str, ...]:
    fitted = ["ntot", "density", "tkin", *["filling_factor"] * (config.physics.filling_factor == "fit")]
    names = [name + ending for name in fitted for ending in ("", "_error", "_low", "_high")]
    names += ["ntot_error_stat", "sigma", "sigma_error", "chi2", "ntot_limit"]
    names += [*(name + line_suffix(index) for index in range(lines) for name in LINE_MAPS), "lte_ratio"]
    if whole:
        most, structures = whole.searches[0].components, whole.neighbours and whole.neighbours.structures
        most = structures.count if structures else 1 if whole.neighbours else most
        names += [*with_errors("velocity"), *["components"] * (most > 1)]
        each = with_errors(*fitted, "velocity", "sigma")
        names += [f"{name}_c{number + 1}" for number in range(most if most > 1 else 0) for name in each]
    return tuple(names)


def set_up(run_data: RunData) -> TileSolver:
    config, settings, transitions = run_data.config, run_data.config.non_lte, run_data.transitions[: run_data.own]
    for index, observation in enumerate(run_data.observations[: run_data.own]):
        if any(
            other.noise is observation.noise and (other.window & observation.window).any()
            for other in run_data.observations[:index]
        ):
            raise InputError(
                f"window: that of {observation.line.label} overlaps another line's, and method non-lte "
                "cannot fit blends."
            )
    rates, background = Rates.of(config, run_data.grid.notes), config.physics.background
    assert isinstance(background, float)
    species = read_lamda(run_data.species[0].name, rates.path, rates.text)
    makeups, is_split = list(map(rates.makeup, transitions)), any(_is_split(one, rates) for one in transitions)
    lines = [
        select_line(
            species, min(species.transitions, key=lambda line: abs(line.nearest_frequency(t.frequency) - t.frequency))
        )
        for t in transitions
    ]
    axes = _axes(config, rates, [line.constants for line in lines])
    lacks_levels = is_split and not any(makeup.is_resolved for makeup in makeups)
    splittings = rates.splittings(run_data.species[0].transitions) if lacks_levels else None
    solved = excitation.solve_grid(rates, settings.geometry, background, splittings, axes, run_data.grid.workspace)
    frequencies, rows = np.array([line.frequency for line in rates.data.lines]), [makeup.rows[0] for makeup in makeups]
    grid: ModelGrid | None = tabulate(axes, frequencies[rows], background, *_mended(solved[..., rows]))
    sign, whole = 1.0 if grid and grid.logarithmic.all() else 0.0, None
    searches, neighbours = _searches(run_data, sign, is_split)
    if searches:
        used = np.unique(np.concatenate([makeup.rows for makeup in makeups]))
        members = np.transpose([np.isin(used, makeup.rows) for makeup in makeups])
        whole = WholeProfiles(
            grid=tabulate_profiles(axes, frequencies[used], background, *_mended(solved[..., used]), members),
            problem=ProfileProblem.of(
                run_data.observations, range(run_data.own), config.fit, config.physics.detection, sign
            ),
            lines=_model_lines(run_data, makeups, used),
            searches=searches,
            neighbours=neighbours,
            everywhere=is_split,
        )
    held = (
        run_data.grid.field("non_lte.density", settings.density or np.inf, "cm-3"),
        run_data.grid.field("non_lte.tkin", settings.tkin or np.inf, "K"),
        np.inf if config.physics.filling_factor == "fit" else 1.0,
    )
    facts = (
        ("GEOMETRY", settings.geometry, "of the escape probability"),
        ("RATES", rates.path.name, "collision rates"),
        ("SPIN", f"those in {rates.path.name}", "spin species that N counts"),
    )
    spectra_bytes = 16 * max(observation.span.stop - observation.span.start for observation in run_data.observations)
    return TileSolver(
        _names(config, run_data.own, whole),
        GridFit(
            run_data.own,
            None if is_split else grid,
            whole,
            held,
            run_data.observations[0].line if is_split else lines[0],
            sign,
        ),
        sign,
        spectra_bytes + 1000 + 20_000 * bool(whole),
        1024,
        facts=facts,
    )


METHOD = Method(
    "The integrated intensities, or the whole profiles where a line has hyperfine groups or several components, were "
    "fitted with a grid of escape-probability models from pythonradex, and the intervals are those of the profile "
    "likelihood.",
    check,
    set_up,
    WindowNeeds(sign=0.0, fitted_if_split=True),
)

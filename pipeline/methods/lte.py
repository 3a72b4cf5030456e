"""N, temperature, velocity and width of one or more species, from all of their lines in whole bands."""

from collections.abc import Sequence

import numpy as np

from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from ..stages.windows.resolving import WindowNeeds
from .common.method import Card, Method, TileSolver
from .fitting.lte.maps import BandFit, folders_of
from .fitting.lte.passes import MOST_PIXELS, fit_first
from .fitting.lte.problem import GIVEN_TEMPERATURES, WEAK_PRIOR, BandProblem
from .fitting.settings import resolve_components

# The keys of [[lines]] that describe a single line.
_SINGLE_LINE_KEYS = (
    "group",
    "hyperfine",
    "window_center",
    "flag_window",
    "fit_window",
    "mask",
    "mask_source",
    "line_width",
)


def unusable_keys(config: Config) -> list[str]:
    """Return the keys that are set, and that a fit of whole bands would have to ignore."""
    physics = config.physics
    is_set = {key: any(getattr(line, key) for line in config.lines) for key in _SINGLE_LINE_KEYS}
    is_set |= {
        "physics.trot": bool(physics.trot),
        "physics.abundance_ratio": bool(physics.abundance_ratio),
        "physics.ortho_para_ratio": bool(physics.ortho_para_ratio),
        f'physics.tex = "{physics.tex}"': isinstance(physics.tex, str),
        "output.mask": config.output.mask,
        "fit.textbook": config.fit.textbook,
        "fit.anomalies": config.fit.anomalies,
        "non_lte.rates": bool(config.non_lte.rates),
        "physics.approximation": physics.approximation != "none",
    }
    for table in ("fixed", "bounds"):
        for key in ("tau_total", "trot"):
            is_set[f"fit.{table}.{key}"] = bool(getattr(getattr(config.fit, table), key))
    return [key for key in is_set if is_set[key]]


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    if keys := unusable_keys(config):
        raise InputError(
            f"{keys[0]}: method lte cannot use it. Its one temperature is `tex`, `sky.region` picks pixels, and [lte] "
            "picks lines and ties species. Remove the key, or change `method`."
        )
    if config.physics.filling_factor and any(settings.source_size for settings in config.lte.species.values()):
        raise InputError("physics.filling_factor: give this or a `source_size`, not both.")


def _note_choices(run_data: RunData, problem: BandProblem) -> None:
    notes = run_data.grid.notes
    mixture = run_data.mixture
    low, high = problem.limits.velocities(run_data.aim)[0]
    line_counts = np.diff(problem.line_list.first[:: len(problem.observation_of_band)])
    listed = ", ".join(f"{count} of {ingredient.name}" for ingredient, count in zip(mixture, line_counts, strict=True))
    notes.choose(f"The source is sought from {low:.0f} to {high:.0f} km/s, with these lines: {listed}.")
    for index, ingredient in enumerate(mixture):
        if ingredient.family != index:
            leader = mixture[ingredient.family]
            notes.assume(f"{ingredient.name} shares the temperature, velocity and width of {leader.name}.")
        if ingredient.species.name == "CH3OH" and not ingredient.settings.catalogue:
            notes.warn("the built-in CH3OH has only its common lines. For whole bands, give its list as `catalogue`.")
    has_continuum = any(line.noise.levels and line.noise.levels.terms for line in run_data.observations)
    if problem.measures_continuum and has_continuum:
        notes.assume("that continuum is taken to lie behind the gas. With `baseline`, it is not.")


def _cards(run_data: RunData, problem: BandProblem) -> tuple[Card, ...]:
    priors = run_data.config.fit.priors
    low, high = priors.tex or priors.trot or WEAK_PRIOR
    is_source_average = problem.limits.has_size or run_data.config.physics.filling_factor
    return (
        ("SPIN", run_data.mixture[0].species.spin or "all", "spin species that N counts"),
        ("AVERAGE", "source" if is_source_average else "beam", "what N is averaged over"),
        ("PRITEMP", f"{low:g} to {high:g} K", "holds 68% of the prior on the temperature"),
    )


def set_up(run_data: RunData) -> TileSolver:
    problem = BandProblem.of(run_data)
    _note_choices(run_data, problem)
    solve = BandFit(problem, fit_first(run_data, problem), folders_of(run_data.mixture))
    return TileSolver(
        keys=solve.keys,
        solve=solve,
        sign=0.0,
        pixel_bytes=problem.pixel_bytes,
        most_pixels=MOST_PIXELS,
        modelled=len(run_data.observations),
        cards=_cards(run_data, problem),
        folders=solve.folders,
    )


METHOD = Method(
    summary="All lines of each species were fitted together in LTE, with their opacities added before the exponential. "
    "Lines that no species explains were masked.",
    check=check,
    set_up=set_up,
    needs=WindowNeeds(sign=0.0, whole_band=True),
    resolve_fit=resolve_components,
    assumes_tex=True,
    given_temperatures=GIVEN_TEMPERATURES,
    uses_every_line=True,
    trot_is_tex=True,
)

"""N, temperature, velocity and width of one or more species, from all of their lines in whole bands."""

from collections.abc import Sequence

from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from ..stages.windows.resolving import WindowNeeds
from .common.base import Method, TileSolver
from .fitting.lte.maps import BandFit, prefixes_of
from .fitting.lte.passes import MOST_PIXELS, fit_first
from .fitting.lte.problem import WEAK_PRIOR, BandProblem

_OF_SINGLE_LINES = (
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
    """Those that a fit of whole bands would have to ignore."""
    physics, fit = config.physics, config.fit
    keys = {key: any(getattr(line, key) for line in config.lines) for key in _OF_SINGLE_LINES}
    keys |= {f"physics.{key}": bool(getattr(physics, key)) for key in ("trot", "abundance_ratio", "ortho_para_ratio")}
    keys |= {f'physics.tex = "{physics.tex}"': isinstance(physics.tex, str), "output.mask": config.output.mask}
    keys |= {"fit.textbook": fit.textbook, "fit.anomalies": fit.anomalies, "non_lte.rates": bool(config.non_lte.rates)}
    keys |= {"physics.approximation": physics.approximation != "none"}
    for table, key in ((table, key) for table in ("fixed", "bounds") for key in ("tau_total", "trot")):
        keys[f"fit.{table}.{key}"] = bool(getattr(getattr(fit, table), key))
    return [key for key, is_set in keys.items() if is_set]


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    for key in unusable_keys(config):
        raise InputError(
            f"{key}: method lte cannot use it. Its one temperature is `tex`, `sky.region` picks pixels, and [lte] "
            "picks lines and ties species. Remove the key, or change `method`."
        )
    if config.physics.filling_factor and any(own.source_size for own in config.lte.species.values()):
        raise InputError("physics.filling_factor: give this or a `source_size`, not both.")


def _note(run_data: RunData, problem: BandProblem) -> None:
    notes, mixture, ranges = run_data.grid.notes, run_data.mixture, problem.limits.velocities(run_data.aim)
    counts = problem.line_list.first[:: len(problem.files)]
    listed = ", ".join(
        f"{stop - start} of {one.name}" for one, start, stop in zip(mixture, counts, counts[1:], strict=False)
    )
    notes.choose(
        f"The source is sought from {ranges[0][0]:.0f} to {ranges[0][1]:.0f} km/s, with these lines: {listed}."
    )
    for index, one in enumerate(mixture):
        if one.family != index:
            notes.assume(f"{one.name} shares the temperature, velocity and width of {mixture[one.family].name}.")
        if one.species.name == "CH3OH" and not one.settings.catalogue:
            notes.warn("the built-in CH3OH has only its common lines. For whole bands, give its list as `catalogue`.")
    if problem.measures_continuum and any(one.noise.levels and one.noise.levels.terms for one in run_data.observations):
        notes.assume("that continuum is taken to lie behind the gas. With `baseline`, it is not.")


def set_up(run_data: RunData) -> TileSolver:
    problem = BandProblem.of(run_data)
    _note(run_data, problem)
    prefixes = prefixes_of(run_data.mixture)
    solve, priors = BandFit(problem, fit_first(run_data, problem), prefixes), run_data.config.fit.priors
    low, high = priors.tex or priors.trot or WEAK_PRIOR
    facts = [
        ("SPIN", run_data.mixture[0].species.spin or "all", "spin species that N counts"),
        (
            "AVERAGE",
            "source" if problem.limits.has_size or run_data.config.physics.filling_factor else "beam",
            "what N is averaged over",
        ),
        ("PRITEMP", f"{low:g} to {high:g} K", "holds 68% of the prior on the temperature"),
    ]
    return TileSolver(
        solve.names, solve, 0.0, problem.pixel_bytes, MOST_PIXELS, len(run_data.observations), tuple(facts), prefixes
    )


METHOD = Method(
    "All lines of each species were fitted together in LTE, with their opacities added before the exponential. Lines "
    "that no species explains were masked.",
    check,
    set_up,
    WindowNeeds(sign=0.0, whole_band=True),
)

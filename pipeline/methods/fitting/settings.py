"""The defaults of the config's [fit] table, for each kind of fit. A method names one as its `resolve_fit`."""

from collections.abc import Sequence

from ...config.fit import Fit, Priors
from ...config.schema import Config
from ...config.versions import DEFAULTS
from ...errors import InputError
from ...notes import Notes
from ...stages.identify.lines import OpenedLine
from ..common.method import single_component


def _key_needing_best_fit(config: Config) -> str | None:
    """Return a key that is set, and that only the best fit can honour."""
    for table in ("fixed", "bounds"):
        for key in ("tex", "tau_total", "trot"):
            if getattr(getattr(config.fit, table), key):
                return f"fit.{table}.{key}"
    if config.fit.textbook:
        return "fit.textbook"
    return "monte_carlo.samples" if config.monte_carlo.samples else None


def _estimate(config: Config, notes: Notes) -> str:
    """Return "posterior" or "best-fit", and refuse the keys that belong to the other."""
    default = DEFAULTS[config.version].estimate
    has_priors = config.fit.priors != Priors()
    best_fit_key = _key_needing_best_fit(config)
    estimate: str
    if config.fit.estimate:
        estimate = config.fit.estimate
    elif has_priors:
        estimate = "posterior"
    else:
        estimate = "best-fit" if best_fit_key else default
    if best_fit_key and estimate == "posterior":
        raise InputError(
            f'{best_fit_key}: it belongs to fit.estimate = "best-fit". A posterior takes [fit.priors] instead.'
        )
    if has_priors and estimate != "posterior":
        raise InputError('[fit.priors]: they belong to fit.estimate = "posterior". A best fit takes [fit.bounds].')
    if best_fit_key and not config.fit.estimate and default == "posterior":
        notes.choose(f"The maps hold the best fit and not the posterior, since {best_fit_key} is set.")
    return estimate


def _with_components_and_neighbours(config: Config) -> Fit:
    fit = config.fit
    defaults = DEFAULTS[config.version]
    neighbours = defaults.neighbours if fit.neighbours is None else fit.neighbours
    return fit.model_copy(update={"components": fit.components or defaults.components, "neighbours": neighbours})


def resolve_components(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> Fit:
    """Return the table for a fit that has one estimator, and velocity components if all lines have spectra."""
    if any(line.cube.is_map for line in lines):
        return single_component(config, lines, notes)
    return _with_components_and_neighbours(config)


def resolve_profile_fit(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> Fit:
    """Return the table for a fit of hyperfine profiles. Peak ratios have one component, and use no neighbours."""
    fit = _with_components_and_neighbours(config).model_copy(update={"estimate": _estimate(config, notes)})
    if fit.textbook:
        return fit.model_copy(update={"components": config.fit.components or 1, "neighbours": False})
    return fit


def resolve_ratio_fit(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> Fit:
    """Return the table for a ratio of intensities, which has one component."""
    return resolve_profile_fit(config, lines, notes).model_copy(update={"components": config.fit.components or 1})

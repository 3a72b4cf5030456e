"""What the config's [fit] table leaves open."""

from ....config.fit import Fit, Priors
from ....config.schema import Config
from ....config.versions import DEFAULTS
from ....errors import InputError
from ....notes import Notes

_OF_COMPONENTS = ("hyperfine-fit", "ammonia")


def _against_posterior(config: Config) -> str | None:
    """A key that only the best fit can honour."""
    fit = config.fit
    keys = {
        f"fit.{table}.{key}": getattr(getattr(fit, table), key)
        for table in ("fixed", "bounds")
        for key in ("tex", "tau_total", "trot")
    }
    keys |= {"fit.textbook": fit.textbook, "monte_carlo.samples": config.monte_carlo.samples}
    return next((key for key, value in keys.items() if value), None)


def resolved_fit(config: Config, has_maps: bool, notes: Notes) -> Fit:
    """With the defaults of the config's version and method."""
    fit, defaults = config.fit, DEFAULTS[config.version]
    is_ratio = config.method == "hyperfine-ratio" or (
        config.method == "isotopologue" and config.physics.abundance_ratio
    )
    if config.method in ("non-lte", "lte") and not has_maps:
        neighbours = defaults.neighbours if fit.neighbours is None else fit.neighbours
        return fit.model_copy(update={"components": fit.components or defaults.components, "neighbours": neighbours})
    if config.method not in _OF_COMPONENTS and not is_ratio:
        return fit.model_copy(update={"components": fit.components or 1})
    has_priors, obstacle = fit.priors != Priors(), _against_posterior(config)
    estimate = fit.estimate or ("posterior" if has_priors else "best-fit" if obstacle else defaults.estimate)
    if obstacle and estimate == "posterior":
        raise InputError(
            f'{obstacle}: it belongs to fit.estimate = "best-fit". A posterior takes [fit.priors] instead.'
        )
    if has_priors and estimate != "posterior":
        raise InputError('[fit.priors]: they belong to fit.estimate = "posterior". A best fit takes [fit.bounds].')
    if obstacle and not fit.estimate and defaults.estimate == "posterior":
        notes.choose(f"The maps hold the best fit and not the posterior, since {obstacle} is set.")
    # A common isotopologue gives each pixel its own T_ex.
    may_borrow = not fit.textbook and config.method != "isotopologue"
    resolved = {
        "components": fit.components or (1 if is_ratio or fit.textbook else defaults.components),
        "estimate": estimate,
        "neighbours": may_borrow and (defaults.neighbours if fit.neighbours is None else fit.neighbours),
    }
    return fit.model_copy(update=resolved)

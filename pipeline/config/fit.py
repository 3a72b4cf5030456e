"""The config's [fit] table."""

from typing import Annotated, Literal

from pydantic import Field

from .values import Section, Word, interval, number

MOST_COMPONENTS = 6


class Fixed(Section):
    """The [fit.fixed] table: parameters that are not fitted."""

    tex: Annotated[float | None, number("K", above=0)] = None
    """Excitation temperature, K."""
    tau_total: Annotated[float | None, number(above=0, most=300)] = None
    """Optical depth summed over the hyperfine components."""
    velocity: Annotated[float | None, number("km/s")] = None
    """Velocity, km/s."""
    sigma: Annotated[float | None, number("km/s", above=0)] = None
    """Velocity dispersion, km/s."""
    trot: Annotated[float | None, number("K", above=0)] = None
    """Rotational temperature, K, for method `ammonia`."""


class Bounds(Section):
    """The [fit.bounds] table: the ranges to which fitted parameters are confined."""

    tex: Annotated[tuple[float, float] | None, interval("K")] = None
    """`[low, high]`, K."""
    tau_total: Annotated[tuple[float, float] | None, interval()] = None
    """`[low, high]`. Default: 0 to 300."""
    velocity: Annotated[tuple[float, float] | None, interval("km/s")] = None
    """`[low, high]`, km/s. Default: the fitted channels."""
    sigma: Annotated[tuple[float, float] | None, interval("km/s")] = None
    """`[low, high]`, km/s. Default: a fifth of a channel to half of the fitted range."""
    trot: Annotated[tuple[float, float] | None, interval("K")] = None
    """`[low, high]`, K, for method `ammonia`."""


class Priors(Section):
    """The [fit.priors] table: the priors on the temperatures."""

    tex: Annotated[tuple[float, float] | None, interval("K")] = None
    """`[low, high]`, K, that holds 68% of the prior. Default: 2 to 15 K from the background."""
    trot: Annotated[tuple[float, float] | None, interval("K")] = None
    """The same for T_rot, for method `ammonia`. Default: 10 to 30 K."""


class Fit(Section):
    """The [fit] table: the settings of the methods that fit profiles or take ratios."""

    components: Annotated[int | None, Field(ge=1, le=MOST_COMPONENTS)] = None
    """The most velocity components in a pixel, up to 6. Default: 4, and 1 in version 1 and for ratios."""
    estimate: Annotated[Literal["posterior", "best-fit"] | None, Word] = None
    """The posterior's median, or the best fit with the thin limit where tau is under 3 sigma. Default: the posterior,
    but the best fit in version 1, with `monte_carlo`, and where a temperature or tau is fixed or bounded."""
    neighbours: bool | None = None
    """Whether a pixel may borrow temperatures and starting points from those around it. Default: true, and false in
    version 1."""
    anomalies: bool = False
    """Whether to fit and map each hyperfine group's strength over its LTE value."""
    textbook: bool = False
    """For `hyperfine-ratio` and `ammonia`: use peak ratios and tau/(1 - exp(-tau)), as the literature does."""
    fixed: Fixed = Field(default_factory=Fixed)
    bounds: Bounds = Field(default_factory=Bounds)
    priors: Priors = Field(default_factory=Priors)

    @property
    def constrains_parameters(self) -> bool:
        """Whether any parameter is fixed or bounded."""
        return self.fixed != Fixed() or self.bounds != Bounds()

    @property
    def has_settings(self) -> bool:
        """Whether any key is set that only a fit or a ratio could honour."""
        has_several_components = (self.components or 1) > 1
        has_priors = self.priors != Priors()
        return has_several_components or has_priors or self.anomalies or self.textbook or self.constrains_parameters

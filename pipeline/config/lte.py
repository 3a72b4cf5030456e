"""The config's [lte] table."""

from typing import Annotated

from pydantic import Field

from .values import FilePath, Ranges, Section, number, number_or_interval, ranges

# A number fixes a parameter, (low, high) bounds it, and None leaves it free.
FixedOrBounded = float | tuple[float, float] | None


class LteSpecies(Section):
    """An [lte.species.NAME] table: one species' line list, and the constraints on its parameters."""

    catalogue: FilePath = None
    """Its own line list. Default: one in the folder `catalogue`, or the built-in or downloaded one."""
    partition: FilePath = None
    """That list's partition table."""
    like: str | bool | None = None
    """The species whose temperature, velocity and width it shares, or `false` for none. Default: an isotopologue is
    like the first one named."""
    ratio: Annotated[float | None, number(above=0)] = None
    """Its N over that of `like`."""
    tex: Annotated[FixedOrBounded, number_or_interval("K", above=0)] = None
    """K. Here and below, a number fixes it and `[low, high]` bounds it. Default: `tex`, or as in `[fit]`."""
    velocity: Annotated[FixedOrBounded, number_or_interval("km/s")] = None
    """km/s."""
    sigma: Annotated[FixedOrBounded, number_or_interval("km/s", above=0)] = None
    """Velocity dispersion, km/s."""
    ntot: Annotated[FixedOrBounded, number_or_interval("cm-2", above=0)] = None
    """Of each component, cm^-2."""
    source_size: Annotated[FixedOrBounded, number_or_interval("arcsec", above=0)] = None
    """FWHM, arcsec. Default: `physics.source_size`."""


class Lte(Section):
    """The [lte] table: which lines and channels method `lte` fits."""

    max_energy: Annotated[float | None, number("K", above=0)] = None
    """Lines with a higher E_u are left out, K."""
    min_einstein_a: Annotated[float | None, number(above=0)] = None
    """Lines with a smaller A are left out, 1/s."""
    frequencies: Annotated[Ranges | None, ranges("MHz")] = None
    """`[low, high]` in MHz, or a list of ranges: the channels that are fitted. Default: all."""
    species: dict[str, LteSpecies] = Field(default_factory=dict)

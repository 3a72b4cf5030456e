"""The range of each species' parameters, as the config fixes or bounds them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .....kernels.jit import Array
from .....kernels.model.spectrum import NARROWEST_CHANNELS
from .....kernels.physics.column import HOTTEST_TEX
from ....config.lte import FixedOrBounded
from ....engine.samples import Samples
from ....engine.tiles import Tile
from ....io.auxiliary import Field, values_in
from ....species.mixtures import Ingredient
from ....stages.identify.bands import KNOWN_REACH, likely_velocities
from ....stages.identify.matching import named_line
from ....stages.run_data import RunData

# The names of a component's parameters, in the kernels' order.
KEYS = ("velocity", "sigma", "ntot", "tex", "source_size")
_COLDEST_TEX = 2.0  # K
_WIDEST_SIGMA = 300.0  # km/s
_COLUMN_RANGE = (1e5, 1e25)  # cm^-2
# In beams: the sizes that a fit may try, and that of a source that fills the beam.
_SIZE_RANGE = (0.02, 20.0)
_EXTENDED_SIZE = 1e3
# km/s, relative to a map of the source's velocity.
_ABOUT_MAP = (-KNOWN_REACH, KNOWN_REACH)

# The lowest and the highest value. Equal ones fix a parameter.
Range = tuple[Field, Field]


def _as_range(value: FixedOrBounded) -> Range | None:
    return (value, value) if isinstance(value, float) else value


def _velocity_range(run_data: RunData) -> Range | None:
    """Return the velocities at which the source is sought, or None if they follow a map of its velocity."""
    has_windows = any(settings.window for settings in run_data.settings)
    if isinstance(run_data.velocity, Samples) and not has_windows:
        return None
    ranges = []
    for observation, line, settings in zip(run_data.observations, run_data.transitions, run_data.settings, strict=True):
        if settings.window or not has_windows:
            is_named = named_line(observation.cube, [line]) is not None
            ranges.append(likely_velocities(observation.cube, is_named, settings, run_data.config))
    return float(np.min(ranges)), float(np.max(ranges))


def _size_range(run_data: RunData) -> Range:
    beam = run_data.grid.beam.major if run_data.grid.beam else 1.0
    if run_data.config.physics.source_size == "fit":
        return _SIZE_RANGE[0] * beam, _SIZE_RANGE[1] * beam
    size = run_data.assumed.source_size or _EXTENDED_SIZE * beam
    return size, size


def _default_ranges(run_data: RunData, velocities: Range) -> dict[str, Range]:
    """Return the ranges for a species that has none of its own."""
    config = run_data.config
    cubes = [observation.cube for observation in run_data.observations]
    narrowest_channel = min(float(cube.widths.min()) for cube in cubes)
    widest_band = max(float(np.ptp(cube.axis)) for cube in cubes)
    tex = run_data.assumed.fields["tex"]
    ranges: dict[str, Range] = {
        "velocity": velocities,
        "sigma": (NARROWEST_CHANNELS * narrowest_channel, min(widest_band / 6, _WIDEST_SIGMA)),
        "ntot": _COLUMN_RANGE,
        "tex": (_COLDEST_TEX, HOTTEST_TEX) if config.physics.tex is None else (tex, tex),
        "source_size": _size_range(run_data),
    }
    for key in ("velocity", "sigma", "tex"):
        ranges[key] = _as_range(getattr(config.fit.fixed, key)) or getattr(config.fit.bounds, key) or ranges[key]
    return ranges


def _species_ranges(ingredient: Ingredient, leader: Ingredient, defaults: dict[str, Range]) -> dict[str, Range]:
    """Return one species' ranges. Those of the species that it is tied to apply too, except for N."""
    ranges = {}
    for key in KEYS:
        of_leader = None if key == "ntot" else _as_range(getattr(leader.settings, key))
        ranges[key] = _as_range(getattr(ingredient.settings, key)) or of_leader or defaults[key]
    return ranges


@dataclass(frozen=True, eq=False)
class Limits:
    """The ranges of all parameters."""

    ranges: Sequence[dict[str, Range]]  # of each species, by KEYS
    centre: Field  # the map to which the velocities are relative, or 0
    has_size: bool  # the model has a source size, fixed or free

    @classmethod
    def of(cls, run_data: RunData) -> "Limits":
        """Return the limits that a run's config sets."""
        mixture = run_data.mixture
        velocities = _velocity_range(run_data)
        defaults = _default_ranges(run_data, velocities or _ABOUT_MAP)
        ranges = [_species_ranges(ingredient, mixture[ingredient.family], defaults) for ingredient in mixture]
        centre: Field = 0.0
        if velocities is None:
            following = [species for species in ranges if species["velocity"] == _ABOUT_MAP]
            if len(following) == len(ranges):
                centre = run_data.velocity
            elif run_data.aim:
                # Some species have velocities of their own, so the others get the whole range of the map.
                for species in following:
                    species["velocity"] = run_data.aim[0] - KNOWN_REACH, run_data.aim[1] + KNOWN_REACH
        has_own_size = any(ingredient.settings.source_size for ingredient in mixture)
        return cls(ranges, centre, has_size=run_data.config.physics.source_size is not None or has_own_size)

    def is_free(self, species: int, key: str) -> bool:
        """Return whether a parameter is fitted."""
        low, high = self.ranges[species][key]
        return low is not high and low != high

    @property
    def fits_size(self) -> bool:
        """Whether any species has a free source size."""
        return any(self.is_free(species, "source_size") for species in range(len(self.ranges)))

    def velocities(self, aim: tuple[float, float] | None) -> list[tuple[float, float]]:
        """Return the range in km/s of each species anywhere in the map, given that of the source's velocity."""
        lowest, highest = aim if aim and isinstance(self.centre, Samples) else (0.0, 0.0)
        velocities = []
        for species in self.ranges:
            low, high = species["velocity"]
            assert not isinstance(low, Samples)
            assert not isinstance(high, Samples)
            velocities.append((float(low + lowest), float(high + highest)))
        return velocities

    def table(self, tile: Tile) -> Array:
        """Return the limits (pixel, species, low or high, parameter). All but the velocity are logarithms."""
        table = np.empty((tile.size, len(self.ranges), 2, len(KEYS)))
        for species, side, parameter in np.ndindex(table.shape[1:]):
            key = KEYS[parameter]
            values = values_in(self.ranges[species][key][side], tile)
            if key == "velocity":
                table[:, species, side, parameter] = values + values_in(self.centre, tile)
            else:
                table[:, species, side, parameter] = np.log(values)
        return table

"""Each species' parameters as the config fixes or bounds them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .....kernels.jit import Array
from .....kernels.model.spectrum import NARROWEST_CHANNELS
from .....kernels.physics.column import HOTTEST_TEX
from ....config.lte import Held
from ....engine.samples import Samples
from ....engine.tiles import Tile
from ....io.auxiliary import Field, values_in
from ....stages.identify.bands import KNOWN_REACH, likely_velocities
from ....stages.identify.matching import named_line
from ....stages.run_data import RunData

# In the order of a member's parameters.
KEYS = ("velocity", "sigma", "ntot", "tex", "source_size")
_COLDEST, _WIDEST, _COLUMNS = 2.0, 300.0, (1e5, 1e25)
# In beams: the sizes that a fit may try, and that of a source that fills the beam.
_SIZES, _EXTENDED = (0.02, 20.0), 1e3
Pair = tuple[Field, Field]


def _pair(value: Held) -> Pair | None:
    return (value, value) if isinstance(value, float) else value


@dataclass(frozen=True, eq=False)
class Limits:
    pairs: Sequence[Sequence[Pair]]  # (species, parameter)
    centre: Field  # a map of velocities, to which those are relative; else 0
    has_size: bool

    @classmethod
    def of(cls, run_data: RunData) -> "Limits":
        config, cubes, mixture = run_data.config, [one.cube for one in run_data.observations], run_data.mixture
        ranges = [
            likely_velocities(cube, named_line(cube, [line]) is not None, settings, config)
            for cube, line, settings in zip(cubes, run_data.transitions, run_data.settings, strict=True)
        ]
        given = [own for own, settings in zip(ranges, run_data.settings, strict=True) if settings.window] or ranges
        follows_map = isinstance(run_data.velocity, Samples) and given is ranges
        beam, size = run_data.grid.beam.major if run_data.grid.beam else 1.0, run_data.assumed.source_size
        sizes = (
            (_SIZES[0] * beam, _SIZES[1] * beam)
            if config.physics.source_size == "fit"
            else (size or _EXTENDED * beam,) * 2
        )
        tex = run_data.assumed.fields["tex"]
        defaults: dict[str, Pair] = {
            "velocity": (-KNOWN_REACH, KNOWN_REACH) if follows_map else (float(np.min(given)), float(np.max(given))),
            "sigma": (
                NARROWEST_CHANNELS * min(float(cube.widths.min()) for cube in cubes),
                min(max(float(np.ptp(cube.axis)) for cube in cubes) / 6, _WIDEST),
            ),
            "ntot": _COLUMNS,
            "tex": (_COLDEST, HOTTEST_TEX) if config.physics.tex is None else (tex, tex),
            "source_size": sizes,
        }
        for key in ("velocity", "sigma", "tex"):
            defaults[key] = _pair(getattr(config.fit.fixed, key)) or getattr(config.fit.bounds, key) or defaults[key]
        # What is said of a species holds for those that are like it, except for its N.
        pairs = [
            [
                _pair(getattr(one.settings, key))
                or _pair(None if key == "ntot" else getattr(mixture[one.family].settings, key))
                or defaults[key]
                for key in KEYS
            ]
            for one in mixture
        ]
        is_relative = follows_map and all(own[0] == (-KNOWN_REACH, KNOWN_REACH) for own in pairs)
        if follows_map and not is_relative and run_data.aim:
            whole = run_data.aim[0] - KNOWN_REACH, run_data.aim[1] + KNOWN_REACH
            pairs = [[whole if own[0] == (-KNOWN_REACH, KNOWN_REACH) else own[0], *own[1:]] for own in pairs]
        has_size = config.physics.source_size is not None or any(one.settings.source_size for one in mixture)
        return cls(pairs, run_data.velocity if is_relative else 0.0, has_size)

    def is_free(self, species: int, key: str) -> bool:
        low, high = self.pairs[species][KEYS.index(key)]
        return low is not high and low != high

    @property
    def fits_size(self) -> bool:
        return any(self.is_free(species, "source_size") for species in range(len(self.pairs)))

    def velocities(self, aim: tuple[float, float] | None) -> list[tuple[float, float]]:
        """Of each species, anywhere in the map."""
        shift = aim if aim and isinstance(self.centre, Samples) else (0.0, 0.0)
        return [(float(np.add(own[0][0], shift[0])), float(np.add(own[0][1], shift[1]))) for own in self.pairs]  # type: ignore[arg-type]

    def table(self, tile: Tile) -> Array:
        """(pixel, species, low or high, parameter), all but the velocity as logarithms."""
        table = np.empty((tile.size, len(self.pairs), 2, len(KEYS)))
        for species, side, parameter in np.ndindex(table.shape[1:]):
            values = values_in(self.pairs[species][parameter][side], tile)
            table[:, species, side, parameter] = np.log(values) if parameter else values + values_in(self.centre, tile)
        return table

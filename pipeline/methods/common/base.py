"""What a method gets and returns for one tile."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics import flags
from ....kernels.physics.column import Conditions
from ....kernels.physics.error_budget import InputErrors
from ...engine.tiles import Tile
from ...results.registry import MapKey
from ...stages.conditions import AssumedConditions
from ...stages.line_data import LineData
from ...stages.moments import TileLine

# Maps are (pixel,), and cubes are (channel, pixel).
Maps = dict[MapKey, Array]

# How many times its error a measured optical depth or temperature must be.
_SIGNIFICANCE = 3.0


class TileData(NamedTuple):
    """One tile, as a method sees it."""

    tile: Tile
    lines: Sequence[TileLine]  # one for each observation
    conditions: Array  # (Conditions, pixel or 1)
    bits: Array  # (pixel,) the flags, which the method adds to
    detection: float  # in sigmas
    input_errors: InputErrors = InputErrors()
    is_draw: bool = False  # it is a Monte Carlo draw, in which nothing is dropped for being insignificant
    wants_models: bool = False

    @classmethod
    def of(
        cls,
        tile: Tile,
        observations: Sequence[LineData],
        signs: Sequence[float],
        assumed: AssumedConditions,
        detection: float,
        *,
        hold: bool = False,
    ) -> "TileData":
        """Return a tile without the errors of its inputs, which a search for lines does not need.

        `hold` keeps the samples in memory for further use.
        """
        lines = [TileLine.of(line, tile, sign, hold) for line, sign in zip(observations, signs, strict=True)]
        return cls(tile, lines, assumed.table(tile), lines[0].flags(), detection)

    @property
    def at(self) -> Conditions:
        """The rows of `conditions` by name."""
        return Conditions(*self.conditions)

    @property
    def significance(self) -> float:
        """How many times its error a measured optical depth or temperature must be."""
        return 0.0 if self.is_draw else _SIGNIFICANCE

    def blank(self, *shape: int) -> Array:
        """Return NaN of shape (..., pixel)."""
        return np.full((*shape, self.bits.size), np.nan, np.float32)

    def conditions_of_each_pixel(self) -> Array:
        """Return a copy of the conditions, (Conditions, pixel)."""
        return np.array(np.broadcast_to(self.conditions, (len(self.conditions), self.bits.size)), order="C")

    def with_conditions(self, **changes: Array) -> "TileData":
        """Return the tile with other values, each (pixel,), for these fields of `Conditions`. The flags are shared."""
        conditions = self.conditions_of_each_pixel()
        for name, values in changes.items():
            conditions[Conditions._fields.index(name)] = values
        return self._replace(conditions=conditions)

    def mark(self, where: Array | np.bool_ | bool, flag: int) -> None:
        """Set a flag on these pixels."""
        np.bitwise_or(self.bits, np.int16(flag), out=self.bits, where=where)

    def marked(self, flag: int) -> Array:
        """Return which pixels have any of these flags."""
        return (self.bits & flag) != 0

    def mark_undetected(self) -> None:
        """Flag the pixels in which the integrated intensity of the first line is not significant."""
        first = self.lines[0]
        self.mark(first.observed & ~first.detected(self.detection), flags.UNDETECTED)

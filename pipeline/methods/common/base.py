"""What every method is made of."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...config.schema import Config
from ...engine.tiles import MOST_PIXELS, Tile
from ...notes import Notes
from ...stages.conditions import AssumedConditions
from ...stages.identify.lines import OpenedLine
from ...stages.line_data import LineData
from ...stages.moments import TileLine
from ...stages.run_data import RunData
from ...stages.windows.resolving import WindowNeeds

Maps = dict[str, Array]


class TileData(NamedTuple):
    """One tile, as a method sees it."""

    tile: Tile
    lines: Sequence[TileLine]  # of every observation
    conditions: Array  # (Conditions, pixel or 1)
    bits: Array  # (pixel,) flags, which the method adds to
    detection: float
    is_draw: bool = False  # a Monte Carlo draw, in which nothing is dropped for being insignificant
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
        """`hold` keeps the samples in memory for further use."""
        tile_lines = [TileLine.of(one, tile, sign, hold) for one, sign in zip(observations, signs, strict=True)]
        return cls(tile, tile_lines, assumed.table(tile), tile_lines[0].flags(), detection)

    @property
    def significance(self) -> float:
        """How many times its error a measured tau or temperature must be."""
        return 0.0 if self.is_draw else 3.0

    def blank(self, *shape: int) -> Array:
        """NaN of shape (..., pixel)."""
        return np.full((*shape, self.bits.size), np.nan, np.float32)

    def conditions_of_each_pixel(self) -> Array:
        """A copy, (Conditions, pixel)."""
        return np.array(np.broadcast_to(self.conditions, (len(self.conditions), self.bits.size)), order="C")

    def mark(self, where: Array | np.bool_ | bool, flag: int) -> None:
        np.bitwise_or(self.bits, np.int16(flag), out=self.bits, where=where)

    def marked(self, flag: int) -> Array:
        return (self.bits & flag) != 0


class TileSolver(NamedTuple):
    """A method, set up for one scene. `solve` must pickle, and returns each named map as (pixel,)."""

    names: tuple[str, ...]
    solve: Callable[[TileData], Maps]
    sign: float = 1.0  # of the line; 0 for either
    pixel_bytes: int = 0  # of working memory, beyond the noise and the maps
    most_pixels: int = MOST_PIXELS
    modelled: int = 0  # how many lines it can give a model cube of
    facts: tuple[tuple[str, str, str], ...] = ()  # header cards: keyword, value, comment
    prefixes: tuple[str, ...] = ("",)  # of the maps of each species: nothing, and then "FOLDER/"


class Method(NamedTuple):
    summary: str
    """A sentence for the methods section of a paper."""
    check: Callable[[Config, Sequence[OpenedLine], Notes], None]
    """Raises InputError for what it cannot map, before any heavy work."""
    set_up: Callable[[RunData], TileSolver]
    needs: WindowNeeds = WindowNeeds()
    adjust: Callable[[RunData], RunData] | None = None
    """Changes the scene before the recipe sees it."""


def line_suffix(index: int) -> str:
    return f"_{index + 1}" if index else ""


def with_errors(*names: str) -> tuple[str, ...]:
    return tuple(name + ending for name in names for ending in ("", "_error"))

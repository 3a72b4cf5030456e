"""A temperature that the config gives, with the errors and flags of the earlier result that it may come from."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics import flags
from ..config.temperature_maps import temperature_files
from ..engine.tiles import Tile
from ..io.auxiliary import Field, Grid, Mask, values_in

# The flags that make a temperature less reliable, and so also what is derived from it.
_INHERITED_FLAGS = (
    flags.AT_BOUND,
    flags.POOR_FIT,
    flags.TEMPERATURE_ASSUMED,
    flags.SECOND_COMPONENT,
    flags.PARAMETER_FREE,
    flags.BORROWED,
    flags.CONTRADICTED,
)


@dataclass(frozen=True, eq=False)
class GivenTemperature:
    """A number or a map, in K."""

    value: Field
    error: Field = 0.0
    masks: tuple[tuple[int, Mask], ...] = ()  # each inherited flag, and the pixels that have it

    @classmethod
    def of(cls, key: str, given: float | str | Path | None, frequency: float, grid: Grid) -> "GivenTemperature":
        """Return the config's `tex`, `trot` or `tkin` on the run's grid. It is NaN if that is absent or a word."""
        if not isinstance(given, Path):
            return cls(given if isinstance(given, float) else np.nan)
        name = f"source.{key}" if key == "tkin" else f"physics.{key}"
        files = temperature_files(key, given)
        value = grid.field(name, files.value, "K", frequency)
        error = grid.error_field(name, files.error or 0.0, "K", value, frequency)
        masks: tuple[tuple[int, Mask], ...] = ()
        if files.flags:
            flag_map = grid.open_map(name, files.flags)
            masks = tuple((flag, Mask.of_flag(flag_map, flag, grid)) for flag in _INHERITED_FLAGS)
        if inherited := [path.name for path in (files.error, files.flags) if path]:
            grid.notes.assume(f"`{key}` is from an earlier result, whose {' and '.join(inherited)} are passed on.")
        return cls(value, error, masks)

    def errors(self, tile: Tile) -> Array:
        """Return the error in K, (pixel,) or one number. It is 0 where the earlier run assumed the temperature."""
        return np.nan_to_num(values_in(self.error, tile))

    def bits(self, tile: Tile) -> Array:
        """Return the inherited flags, (pixel,)."""
        bits = np.zeros(tile.size, np.int16)
        for flag, mask in self.masks:
            bits[mask.within(tile, slice(0, 1))[0]] |= flag
        return bits

"""The errors and flags that come with a temperature from an earlier result."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics import flags
from ..config.temperature_maps import temperature_files
from ..engine.tiles import Tile
from ..io.auxiliary import Field, Grid, Mask, values_in

# Those that put a temperature in doubt.
_PASSED_ON = (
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
    value: Field
    error: Field = 0.0
    masks: tuple[tuple[int, Mask], ...] = ()

    @classmethod
    def of(cls, key: str, given: float | str | Path | None, frequency: float, grid: Grid) -> "GivenTemperature":
        """For the config's `tex`, `trot` or `tkin`, whatever it is."""
        if not isinstance(given, Path):
            return cls(given if isinstance(given, float) else np.nan)
        files, name = temperature_files(key, given), f"{'source' if key == 'tkin' else 'physics'}.{key}"
        value = grid.field(name, files.value, "K", frequency)
        error = grid.error_field(name, files.error or 0.0, "K", value, frequency)
        marks = files.flags and grid.open_map(name, files.flags)
        if brought := " and ".join(path.name for path in files[1:] if path):
            grid.notes.assume(f"`{key}` is from an earlier result, whose {brought} are passed on.")
        return cls(value, error, tuple((bit, Mask.of_flag(marks, bit, grid)) for bit in _PASSED_ON) if marks else ())

    def errors(self, tile: Tile) -> Array:
        """A temperature that was assumed has none, and is flagged."""
        return np.nan_to_num(values_in(self.error, tile))

    def bits(self, tile: Tile) -> Array:
        marks = (np.int16(bit) * mask.within(tile, slice(0, 1))[0] for bit, mask in self.masks)
        return sum(marks, np.zeros(tile.size, np.int16))

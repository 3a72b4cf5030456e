"""What the config assumes at each pixel."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.column import Conditions
from ...kernels.physics.constants import FWHM_PER_SIGMA
from ...kernels.physics.flux import gaussian_filling_factor
from ...kernels.physics.radiative import doppler_stretch
from ..config.schema import LineSettings, Physics
from ..engine.samples import Samples
from ..engine.tiles import Tile
from ..errors import InputError
from ..io.auxiliary import Field, Grid, values_in
from ..io.beams import Beam
from ..io.map_values import is_antenna_temperature
from .given_temperature import GivenTemperature


def _continuum_scale(path: Path, line: LineSettings, grid: Grid) -> float:
    """What puts a continuum map on the scale of the corrected cube. Only its unit can show that it needs it."""
    stated = grid.open_map("physics.continuum", path)
    antenna = is_antenna_temperature(stated.unit)
    corrections = {
        "`efficiency`": line.efficiency not in (None, 1.0) and not antenna,
        "the primary beam": line.primary_beam is not None and not line.primary_beam_corrected,
    }
    if doubts := [name for name, applies in corrections.items() if applies]:
        grid.notes.warn(
            f"{stated.name}: the cube is divided by {' and '.join(doubts)}, but this continuum is taken as corrected "
            "already. If it is not, correct it, or tau will be too high."
        )
    if antenna and line.efficiency:
        grid.notes.assume(f"{stated.name}: as an antenna temperature, it is divided by the line's efficiency.")
        return 1 / line.efficiency
    return 1.0


@dataclass(frozen=True, eq=False)
class AssumedConditions:
    fields: dict[str, Field]  # by their names in `Conditions`; sigma is held as a FWHM
    source_size: Field | None
    beam: Beam | None
    tex: GivenTemperature
    trot: GivenTemperature
    redshift: float = 0.0
    velocity: float = 0.0  # km/s from that redshift: the middle of the line
    shift: float = 0.0  # km/s that stacking has taken off the axes

    @classmethod
    def of(cls, physics: Physics, line: LineSettings, frequency: float, grid: Grid) -> "AssumedConditions":
        def field(key: str, unit: str, default: float = np.nan) -> Field:
            value = getattr(physics, key)
            known = value is not None and not isinstance(value, str)
            return grid.field(f"physics.{key}", value, unit, frequency) if known else default

        if physics.source_size is not None and grid.beam is None:
            raise InputError("physics.source_size: the filling factor needs a beam, and the file has none. Set `beam`.")
        tex, trot = (GivenTemperature.of(key, getattr(physics, key), frequency, grid) for key in ("tex", "trot"))
        tex = replace(tex, error=0.0) if physics.tex_error else tex
        fields = {key: field(key, "K") for key in ("background", "continuum")}
        fields["tex_error"] = grid.error_field("physics.tex_error", physics.tex_error, "K", tex.value, frequency)
        if isinstance(physics.continuum, Path) and isinstance(continuum := fields["continuum"], Samples):
            fields["continuum"] = continuum.scaled(_continuum_scale(physics.continuum, line, grid))
        fields |= {"filling": field("filling_factor", "", 1.0), "abundance_ratio": field("abundance_ratio", "")}
        fields |= {"tex": tex.value, "trot": trot.value, "calibration": physics.calibration_error, "sigma": np.nan}
        size = None if physics.source_size in (None, "fit") else field("source_size", "arcsec")
        return cls(fields, size, grid.beam, tex, trot)

    def filling(self, tile: Tile) -> Array:
        """(pixel,) or one number; NaN where a map holds no possible value."""
        filling = values_in(self.fields["filling"], tile)
        if self.source_size is not None and self.beam:
            filling = gaussian_filling_factor(values_in(self.source_size, tile), *self.beam[:2])
        return np.where((filling > 0) & (filling <= 1), filling, np.nan)

    def table(self, tile: Tile) -> Array:
        """(Conditions, pixel), or (Conditions, 1) where all pixels are alike.

        They describe the source, but brightness and width are as observed, which the source's motion changes.
        """
        values = {key: values_in(field, tile) for key, field in self.fields.items()}
        values["tex_noise"] = self.tex.errors(tile)
        stretch = (1 + self.redshift) * doppler_stretch(self.velocity)
        values["sigma"] = values["sigma"] / FWHM_PER_SIGMA / doppler_stretch(self.velocity)
        values["filling"], values["continuum"] = self.filling(tile) / stretch, values["continuum"] * stretch
        columns = tile.size if any(np.ndim(value) for value in values.values()) else 1
        table = np.empty((len(Conditions._fields), columns))
        for row, key in zip(table, Conditions._fields, strict=True):
            row[:] = values[key]
        return table

"""The conditions that the config assumes at each pixel: temperatures, background, filling factor and their errors."""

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
    """Return the factor that puts a continuum map on the scale of the corrected cube, as far as its unit shows it."""
    continuum = grid.open_map("physics.continuum", path)
    is_antenna_scale = is_antenna_temperature(continuum.unit)
    corrections = []
    if line.efficiency not in (None, 1.0) and not is_antenna_scale:
        corrections.append("`efficiency`")
    if line.primary_beam is not None and not line.primary_beam_corrected:
        corrections.append("the primary beam")
    if corrections:
        grid.notes.warn(
            f"{continuum.name}: the cube is divided by {' and '.join(corrections)}, but this continuum is taken as "
            "corrected already. If it is not, correct it, or tau will be too high."
        )
    if is_antenna_scale and line.efficiency:
        grid.notes.assume(f"{continuum.name}: as an antenna temperature, it is divided by the line's efficiency.")
        return 1 / line.efficiency
    return 1.0


@dataclass(frozen=True, eq=False)
class AssumedConditions:
    """The numbers and maps from which a tile's table of `Conditions` is made."""

    fields: dict[str, Field]  # by their names in `Conditions`; "sigma" is a FWHM here
    source_size: Field | None  # arcsec
    beam: Beam | None
    tex: GivenTemperature
    trot: GivenTemperature
    redshift: float = 0.0
    velocity: float = 0.0  # km/s from that redshift: the middle of the line
    shift: float = 0.0  # km/s that stacking has taken off the axes

    @classmethod
    def of(cls, physics: Physics, line: LineSettings, frequency: float, grid: Grid) -> "AssumedConditions":
        """Return the config's conditions on the run's grid. Maps in Jy/beam are converted at this frequency, in Hz."""

        def field(key: str, unit: str, default: float = np.nan) -> Field:
            value = getattr(physics, key)
            if value is None or isinstance(value, str):
                return default
            return grid.field(f"physics.{key}", value, unit, frequency)

        if physics.source_size is not None and grid.beam is None:
            raise InputError("physics.source_size: the filling factor needs a beam, and the file has none. Set `beam`.")
        tex = GivenTemperature.of("tex", physics.tex, frequency, grid)
        trot = GivenTemperature.of("trot", physics.trot, frequency, grid)
        if physics.tex_error:
            # A stated error replaces an inherited one.
            tex = replace(tex, error=0.0)
        fields = {
            "tex": tex.value,
            "trot": trot.value,
            "background": field("background", "K"),
            "continuum": field("continuum", "K"),
            "tex_error": grid.error_field("physics.tex_error", physics.tex_error, "K", tex.value, frequency),
            "filling": field("filling_factor", "", default=1.0),
            "abundance_ratio": field("abundance_ratio", ""),
            "calibration": physics.calibration_error,
            "sigma": np.nan,
        }
        continuum = fields["continuum"]
        if isinstance(physics.continuum, Path) and isinstance(continuum, Samples):
            fields["continuum"] = continuum.scaled(_continuum_scale(physics.continuum, line, grid))
        source_size = None if physics.source_size in (None, "fit") else field("source_size", "arcsec")
        return cls(fields, source_size, grid.beam, tex, trot)

    def filling(self, tile: Tile) -> Array:
        """Return the filling factor, (pixel,) or one number. It is NaN where a map has no possible value."""
        if self.source_size is not None and self.beam:
            filling = gaussian_filling_factor(values_in(self.source_size, tile), *self.beam[:2])
        else:
            filling = values_in(self.fields["filling"], tile)
        return np.where((filling > 0) & (filling <= 1), filling, np.nan)

    def table(self, tile: Tile) -> Array:
        """Return the table (Conditions, pixel), or (Conditions, 1) if all pixels are alike.

        It describes the source, but brightness and width are as observed, which the source's motion changes.
        """
        values = {key: values_in(field, tile) for key, field in self.fields.items()}
        values["tex_noise"] = self.tex.errors(tile)
        values["sigma"] = values["sigma"] / FWHM_PER_SIGMA / doppler_stretch(self.velocity)
        dimming = (1 + self.redshift) * doppler_stretch(self.velocity)
        values["filling"] = self.filling(tile) / dimming
        values["continuum"] = values["continuum"] * dimming
        varies = any(np.ndim(value) for value in values.values())
        table = np.empty((len(Conditions._fields), tile.size if varies else 1))
        for row, key in zip(table, Conditions._fields, strict=True):
            row[:] = values[key]
        return table

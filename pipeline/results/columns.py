"""A result's column densities with their error budget, as totals, tables and ratios need them."""

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.integrals.opacity import column_under_limit
from ...kernels.jit import Array
from ...kernels.physics.sky_noise import NoiseCovariance
from ..engine.tiles import Tile
from ..errors import InputError
from .provenance import ErrorSource, Provenance
from .result import StoredResult

NEEDED_MAPS = ("ntot", "ntot_error", "ntot_error_stat", "flags")


@dataclass(frozen=True)
class Columns:
    """The column densities of some pixels. Each array is (pixel,), in cm^-2 unless it is boolean.

    Attributes
    ----------
    value
        N. An undetected pixel has the column of its W, of either sign, so that sums are unbiased.
    is_mapped
        Whether the pixel has an N in the map.
    noise
        The statistical error, which includes the parts of the statistical sources.
    parts
        By the name of each source whose map was read, the signed change of N for one standard deviation of it.
    unattributed
        The systematic error that is in none of the parts. For results of releases 0.1 and 0.2, that is all of it.
    """

    value: Array
    is_mapped: Array
    noise: Array
    parts: dict[str, Array]
    unattributed: Array

    def take(self, pixels: Array) -> "Columns":
        """Return the columns of the pixels with these indices."""
        parts = {name: part[pixels] for name, part in self.parts.items()}
        return Columns(self.value[pixels], self.is_mapped[pixels], self.noise[pixels], parts, self.unattributed[pixels])

    def only_mapped(self) -> "Columns":
        """Return the columns with no value in the undetected pixels, so that sums leave those out."""
        return replace(self, value=np.where(self.is_mapped, self.value, np.nan))

    def times(self, factor: Array) -> "Columns":
        """Return the columns and their errors times a factor (pixel,) that has no error."""
        parts = {name: part * factor for name, part in self.parts.items()}
        return Columns(self.value * factor, self.is_mapped, self.noise * factor, parts, self.unattributed * factor)

    @classmethod
    def joined(cls, pieces: list["Columns"]) -> "Columns":
        """Return the columns of all the pieces' pixels, in turn."""
        return cls(
            value=np.concatenate([piece.value for piece in pieces]),
            is_mapped=np.concatenate([piece.is_mapped for piece in pieces]),
            noise=np.concatenate([piece.noise for piece in pieces]),
            parts={name: np.concatenate([piece.parts[name] for piece in pieces]) for name in pieces[0].parts},
            unattributed=np.concatenate([piece.unattributed for piece in pieces]),
        )


def require_columns(result: StoredResult) -> None:
    """Raise InputError unless the result has the maps that `read_columns` needs."""
    for name in NEEDED_MAPS:
        if not result.has(name):
            raise InputError(f"{result.directory}: it has no {name}.fits. Give the directory of a run that mapped N.")


def mapped_sources(provenance: Provenance) -> list[ErrorSource]:
    """Return the sources of error whose signed parts the result has maps of."""
    return [source for source in provenance.error_sources if source.key.name in provenance.maps]


@np.errstate(all="ignore")
def read_columns(result: StoredResult, tile: Tile) -> Columns:
    """Return the columns of a tile. Of an undetected pixel's systematic errors, only the calibration is known."""
    provenance = result.provenance
    value = result.pixels("ntot", tile)
    noise = result.pixels("ntot_error_stat", tile)
    is_mapped = np.isfinite(value)
    sources = mapped_sources(provenance)
    parts = {source.name: result.pixels(source.key.name, tile) for source in sources}

    variance = result.pixels("ntot_error", tile) ** 2 - noise**2
    for source in sources:
        if not source.is_statistical:
            variance -= parts[source.name] ** 2
    unattributed = np.sqrt(np.maximum(variance, 0.0))

    blank = np.flatnonzero(~is_mapped)
    if blank.size:
        limit, area, area_error = (
            result.pixels(name, tile)[blank] for name in ("ntot_limit", "moment0", "moment0_error")
        )
        value[blank], noise[blank] = column_under_limit(limit, area, area_error, provenance.line_sign)
        for errors in (unattributed, *parts.values()):
            errors[blank] = 0.0
        # An upper limit is from the first line, in the optically thin limit, where N is proportional to the gain.
        first_file = next((parts[source.name] for source in sources if source.kind == "calibration"), unattributed)
        first_file[blank] = provenance.physics["calibration_error"] * value[blank]
    return Columns(value, is_mapped, noise, parts, unattributed)


def noise_covariance(provenance: Provenance) -> NoiseCovariance:
    """Return the correlation of a result's noise between pixels. It has the recorded area and the beam's shape."""
    shape = np.eye(2)
    if provenance.beam and provenance.wcs and provenance.noise_area > 1:
        pixels_per_arcsec = np.linalg.inv(provenance.sky.scale_matrix)
        shape = pixels_per_arcsec @ provenance.beam.covariance @ pixels_per_arcsec.T
    return NoiseCovariance.of(provenance.noise_area, shape, max(provenance.shape))

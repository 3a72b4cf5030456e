"""Beams: reading them from headers, and comparing them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.constants import ARCSECOND, FWHM_PER_SIGMA
from ...kernels.physics.flux import gaussian_solid_angle
from .header import Header

# Beams whose widths agree within this fraction in every direction are left alone.
NEARLY_EQUAL = 0.02
_AIPS_BEAM = re.compile(r"AIPS\s+CLEAN\s+BMAJ=\s*([\d.E+-]+)\s+BMIN=\s*([\d.E+-]+)(?:\s+BPA=\s*([\d.E+-]+))?")
# By the start of a unit's name.
_ARCSECONDS = {"arcsec": 1.0, "asec": 1.0, "mas": 1e-3, "arcmin": 60.0, "deg": 3600.0, "rad": 1 / ARCSECOND}
BeamTable = dict[str, tuple[Array, str]]
"""Each column's values and unit."""


class Beam(NamedTuple):
    """FWHM in arcsec; the angle in degrees from north through east."""

    major: float
    minor: float
    angle: float = 0.0

    def __str__(self) -> str:
        return f"{self.major:.4g} x {self.minor:.4g} arcsec"

    @property
    def solid_angle(self) -> float:
        return float(gaussian_solid_angle(self.major, self.minor))

    @property
    def covariance(self) -> Array:
        """Of the Gaussian, along (east, north), in arcsec^2."""
        sine, cosine = np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))
        axes = np.array([[sine, cosine], [cosine, -sine]]) * [self.major, self.minor] / FWHM_PER_SIGMA
        return axes @ axes.T

    def turned(self, degrees: float) -> "Beam":
        return self._replace(angle=self.angle + degrees) if self.major != self.minor else self

    def widths_over(self, other: "Beam") -> Array:
        """The least and greatest ratio of widths, over all directions."""
        return np.sqrt(np.sort(np.linalg.eigvals(np.linalg.solve(other.covariance, self.covariance)).real))

    def matches(self, other: "Beam") -> bool:
        return self == other or bool(np.abs(self.widths_over(other) - 1).max() < NEARLY_EQUAL)


def beam_from_header(header: Header) -> tuple[Beam | None, str | None]:
    """The beam, and an assumption if one was needed."""
    if (major := header.number("BMAJ", 0)) > 0:
        minor = header.number("BMIN", 0)
        note = None if minor > 0 else "there is no BMIN, so the beam is taken as round"
        return Beam(major * 3600, (minor if minor > 0 else major) * 3600, header.number("BPA", 0)), note
    if found := [match for card in header.history if (match := _AIPS_BEAM.search(card))]:
        major, minor, angle = (float(value or 0) for value in found[-1].groups())
        if major > 0 and minor > 0:
            return Beam(major * 3600, minor * 3600, angle), "the beam is that of the last HISTORY AIPS CLEAN card"
    return None, None


def _angles(table: BeamTable, name: str, wanted: str) -> Array:
    values, unit = table[name]
    size = next(
        (size for start, size in _ARCSECONDS.items() if (unit or wanted).strip().lower().startswith(start)), None
    )
    if size is None:
        raise ValueError(f"the unit '{unit}' of {name} is not known")
    return np.ravel(values).astype(float) * (size / _ARCSECONDS[wanted])


def beams_from_table(table: BeamTable, channels: int, stokes: int) -> Array:
    """(channel, 3); NaN for a channel that has no beam. Channels and polarisations may be numbered from anywhere."""
    columns = [_angles(table, name, unit) for name, unit in (("BMAJ", "arcsec"), ("BMIN", "arcsec"), ("BPA", "deg"))]
    rows = np.arange(columns[0].size)
    index, planes = (
        np.ravel(table.get(name, (default, ""))[0]) for name, default in (("CHAN", rows), ("POL", 0 * rows))
    )
    rows = rows[planes == np.unique(planes)[: stokes + 1][-1]]
    if rows.size > 1 and not np.array_equal(np.sort(index[rows]) - index[rows].min(), np.arange(channels)):
        raise ValueError(f"its {rows.size} rows do not number the {channels} channels")
    beams = np.array(np.broadcast_to(np.transpose(columns)[rows[np.argsort(index[rows])]], (channels, 3)))
    # CASA marks a flagged channel with a vanishing beam.
    beams[~(beams[:, 1] > 1e-6)] = np.nan
    return beams


def common_beam(beams: Iterable[Beam]) -> Beam:
    """The smallest beam to which all can be smoothed."""
    distinct = sorted(set(beams), key=lambda beam: -beam.solid_angle)
    if all(distinct[0].widths_over(beam)[0] > 1 - NEARLY_EQUAL for beam in distinct):
        return distinct[0]
    import astropy.units as u
    from radio_beam import Beams

    major, minor, angle = np.array(distinct).T
    found = Beams(major * u.arcsec, minor * u.arcsec, angle * u.deg).common_beam()
    return Beam(
        float(found.major.to_value("arcsec")), float(found.minor.to_value("arcsec")), float(found.pa.to_value("deg"))
    )

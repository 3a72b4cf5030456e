"""Beams: reading them from headers and tables, and comparing them."""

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
# Arcsec. CASA marks a flagged channel with a beam smaller than this.
_VANISHING_BEAM = 1e-6
_AIPS_BEAM = re.compile(r"AIPS\s+CLEAN\s+BMAJ=\s*([\d.E+-]+)\s+BMIN=\s*([\d.E+-]+)(?:\s+BPA=\s*([\d.E+-]+))?")
# The size of a unit of angle, by the start of its name.
_ARCSECONDS = {"arcsec": 1.0, "asec": 1.0, "mas": 1e-3, "arcmin": 60.0, "deg": 3600.0, "rad": 1 / ARCSECOND}

BeamTable = dict[str, tuple[Array, str]]
"""Each column's values and unit."""


class Beam(NamedTuple):
    """A Gaussian beam: its FWHM in arcsec, and its position angle in degrees from north through east."""

    major: float
    minor: float
    angle: float = 0.0

    def __str__(self) -> str:
        return f"{self.major:.4g} x {self.minor:.4g} arcsec"

    @property
    def solid_angle(self) -> float:
        """The beam's solid angle in steradians."""
        return float(gaussian_solid_angle(self.major, self.minor))

    @property
    def covariance(self) -> Array:
        """The Gaussian's covariance matrix along (east, north), in arcsec^2."""
        sine = np.sin(np.radians(self.angle))
        cosine = np.cos(np.radians(self.angle))
        axes = np.array([[sine, cosine], [cosine, -sine]]) * [self.major, self.minor] / FWHM_PER_SIGMA
        return axes @ axes.T

    def turned(self, degrees: float) -> "Beam":
        """Return the beam with this added to its position angle, unless it is round."""
        return self._replace(angle=self.angle + degrees) if self.major != self.minor else self

    def widths_over(self, other: "Beam") -> Array:
        """Return the least and the greatest ratio of this beam's width to the other's, over all directions."""
        variance_ratios = np.linalg.eigvals(np.linalg.solve(other.covariance, self.covariance)).real
        return np.sqrt(np.sort(variance_ratios))

    def matches(self, other: "Beam") -> bool:
        """Return whether the two are nearly equal in every direction."""
        return self == other or bool(np.abs(self.widths_over(other) - 1).max() < NEARLY_EQUAL)

    def contains(self, other: "Beam") -> bool:
        """Return whether the other beam can be smoothed to this one, or nearly."""
        return bool(self.widths_over(other)[0] > 1 - NEARLY_EQUAL)


def beam_from_header(header: Header) -> tuple[Beam | None, str | None]:
    """Return the header's beam, and the assumption that it needed, if any."""
    major = header.number("BMAJ", 0)
    if major > 0:
        minor = header.number("BMIN", 0)
        angle = header.number("BPA", 0)
        if minor > 0:
            return Beam(major * 3600, minor * 3600, angle), None
        return Beam(major * 3600, major * 3600, angle), "there is no BMIN, so the beam is taken as round"
    clean_cards = list(filter(None, map(_AIPS_BEAM.search, header.history)))
    if clean_cards:
        major, minor, angle = (float(value or 0) for value in clean_cards[-1].groups())
        if major > 0 and minor > 0:
            return Beam(major * 3600, minor * 3600, angle), "the beam is that of the last HISTORY AIPS CLEAN card"
    return None, None


def _angle_column(table: BeamTable, name: str, wanted_unit: str) -> Array:
    """Return a column in the wanted unit, which is also assumed if it states none."""
    values, unit = table[name]
    spelling = (unit or wanted_unit).strip().lower()
    for start, arcseconds in _ARCSECONDS.items():
        if spelling.startswith(start):
            return np.ravel(values).astype(float) * (arcseconds / _ARCSECONDS[wanted_unit])
    raise ValueError(f"the unit '{unit}' of {name} is not known")


def beams_from_table(table: BeamTable, channels: int, stokes_plane: int) -> Array:
    """Return the beams (channel, 3) of one Stokes plane, with NaN for a channel that has none.

    Channels and polarisations may be numbered from anywhere. A single row applies to all channels.
    """
    major = _angle_column(table, "BMAJ", "arcsec")
    minor = _angle_column(table, "BMIN", "arcsec")
    angle = _angle_column(table, "BPA", "deg")
    rows = np.arange(major.size)
    channel_numbers = np.ravel(table["CHAN"][0]) if "CHAN" in table else rows
    polarisations = np.ravel(table["POL"][0]) if "POL" in table else np.zeros_like(rows)
    # A table may list fewer polarisations than the image has.
    wanted_polarisation = np.unique(polarisations)[: stokes_plane + 1][-1]
    rows = rows[polarisations == wanted_polarisation]
    rows = rows[np.argsort(channel_numbers[rows])]
    if rows.size > 1 and not np.array_equal(channel_numbers[rows] - channel_numbers[rows[0]], np.arange(channels)):
        raise ValueError(f"its {rows.size} rows do not number the {channels} channels")
    beams = np.array(np.broadcast_to(np.transpose([major, minor, angle])[rows], (channels, 3)))
    beams[~(beams[:, 1] > _VANISHING_BEAM)] = np.nan
    return beams


def common_beam(beams: Iterable[Beam]) -> Beam:
    """Return the smallest beam to which all can be smoothed."""
    distinct = sorted(set(beams), key=lambda beam: -beam.solid_angle)
    largest = distinct[0]
    if all(largest.contains(beam) for beam in distinct):
        return largest
    import astropy.units as u
    from radio_beam import Beams

    major, minor, angle = np.array(distinct).T
    common = Beams(major * u.arcsec, minor * u.arcsec, angle * u.deg).common_beam()
    return Beam(
        major=float(common.major.to_value("arcsec")),
        minor=float(common.minor.to_value("arcsec")),
        angle=float(common.pa.to_value("deg")),
    )

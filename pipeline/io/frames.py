"""Converting velocities between frames."""

from typing import Any, NamedTuple

import numpy as np

from ...kernels.jit import Array
from .header import Header
from .sky import Sky

# The FITS standard's motions of the Sun: km/s towards (l, b), on top of that against the frame named first.
_SOLAR_MOTIONS = {
    "GALACTOC": ("LSRD", 220.0, 90.0, 0.0),
    "LOCALGRP": ("BARYCENT", 300.0, 90.0, 0.0),
    "CMBDIPOL": ("BARYCENT", 368.0, 263.85, 48.25),
}


class Occasion(NamedTuple):
    """When and where a file was observed."""

    time: str | float | None = None  # an ISO date or an MJD
    site: tuple[float, ...] | None = None  # geocentric, m

    @classmethod
    def of(cls, header: Header) -> "Occasion":
        stated = (header.values.get(key) for key in ("MJD-AVG", "DATE-AVG", "MJD-OBS", "DATE-OBS"))
        site = tuple(header.values.get(f"OBSGEO-{name}") for name in "XYZ")
        return cls(next(filter(None, stated), None), site if all(isinstance(v, int | float) for v in site) else None)  # type: ignore[arg-type]


def _earth_motion(frame: str, occasion: Occasion) -> Array:
    import astropy.units as u
    from astropy.coordinates import get_body_barycentric_posvel
    from astropy.time import Time
    from astropy.utils import iers

    try:
        # Within a day the Earth's motion changes by 0.5 km/s, so a date must have its time.
        with iers.conf.set_temp("auto_download", False):
            time = Time(occasion.time, format="isot" if "T" in str(occasion.time) else "mjd", scale="tt")
    except (ValueError, TypeError):
        raise ValueError(f"{frame} needs the date and time of the observation") from None
    motion = get_body_barycentric_posvel("earth", time, "builtin")[1].xyz.to_value(u.km / u.s)
    if frame == "GEOCENTR":
        return motion
    if occasion.site is None:
        raise ValueError(f"{frame} needs the telescope's place, OBSGEO-X, -Y and -Z")
    import erfa

    # Precession and the odd second are left out: they are under 3 m/s, and need tables from the network.
    x, y, z = occasion.site
    longitude, spin = np.arctan2(y, x) + erfa.era00(time.jd1, time.jd2), 7.292115e-8 * np.hypot(x, y)
    return motion + spin * np.array([-np.sin(longitude), np.cos(longitude), 0 * z])


def _motion(frame: str, occasion: Occasion) -> Array:
    """Of the frame against the barycentre, km/s along the axes of the ICRS."""
    import astropy.units as u
    from astropy import coordinates

    if frame == "BARYCENT":
        return np.zeros(3)
    if frame in ("TOPOCENT", "GEOCENTR"):
        return _earth_motion(frame, occasion)
    if frame in _SOLAR_MOTIONS:
        base, speed, *apex = _SOLAR_MOTIONS[frame]
        return (
            _motion(base, occasion)
            - speed * coordinates.SkyCoord(*apex, unit="deg", frame="galactic").icrs.cartesian.xyz.value
        )
    if frame not in ("LSRK", "LSRD"):
        raise ValueError(f"the motion of {frame} is not known")
    still = coordinates.CartesianDifferential(np.zeros(3) * u.km / u.s)
    place = coordinates.CartesianRepresentation(np.ones(3) * u.kpc, differentials=still)
    return getattr(coordinates, frame)(place).transform_to(coordinates.ICRS()).velocity.d_xyz.to_value(u.km / u.s)


def _directions(sky: Sky) -> Any:
    """(3, place): unit vectors towards the middle and the corners."""
    height, width = sky.shape
    places = (
        sky.wcs.pixel_to_world(
            [(width - 1) / 2, 0, 0, width - 1, width - 1], [(height - 1) / 2, 0, height - 1, 0, height - 1]
        )
        if sky.cards
        else None
    )
    if not hasattr(places, "icrs"):
        raise ValueError("no sky coordinates say in which direction it lies")
    return places.icrs.cartesian.xyz.value  # type: ignore[union-attr]


def frame_shifts(sky: Sky, old: tuple[str, Occasion], new: tuple[str, Occasion]) -> Array:
    """What a velocity gains, km/s, in the middle of the field and at its corners. Raises ValueError with the cause."""
    return (_motion(*old) - _motion(*new)) @ _directions(sky)

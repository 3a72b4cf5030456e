"""Converting velocities between standards of rest."""

from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from .header import Header
from .sky import Sky

# The FITS standard's motions of the Sun against these frames: on top of that against the frame named first, a speed in
# km/s towards Galactic (l, b) in degrees.
_SOLAR_MOTIONS = {
    "GALACTOC": ("LSRD", 220.0, 90.0, 0.0),
    "LOCALGRP": ("BARYCENT", 300.0, 90.0, 0.0),
    "CMBDIPOL": ("BARYCENT", 368.0, 263.85, 48.25),
}
# The Earth's rotation, in km/s for each metre from its axis.
_ROTATION_SPEED_PER_METRE = 7.292115e-8


class TimeAndSite(NamedTuple):
    """When and where a file was observed."""

    time: str | float | None = None  # an ISO date or an MJD
    site: tuple[float, ...] | None = None  # geocentric (x, y, z), m

    @classmethod
    def of(cls, header: Header) -> "TimeAndSite":
        times = (header.values.get(key) for key in ("MJD-AVG", "DATE-AVG", "MJD-OBS", "DATE-OBS"))
        time = next(filter(None, times), None)
        coordinates = [header.values.get(f"OBSGEO-{name}") for name in "XYZ"]
        site = tuple(value for value in coordinates if isinstance(value, int | float))
        return cls(time, site if len(site) == 3 else None)


def _earth_motion(frame: str, observed: TimeAndSite) -> Array:
    """Return the velocity of the geocentre or the telescope against the barycentre, km/s along the ICRS's axes."""
    import astropy.units as u
    from astropy.coordinates import get_body_barycentric_posvel
    from astropy.time import Time
    from astropy.utils import iers

    try:
        # Within a day the Earth's motion changes by 0.5 km/s, so a date must have its time.
        with iers.conf.set_temp("auto_download", False):
            time = Time(observed.time, format="isot" if "T" in str(observed.time) else "mjd", scale="tt")
    except (ValueError, TypeError):
        raise ValueError(f"{frame} needs the date and time of the observation") from None
    _, velocity = get_body_barycentric_posvel("earth", time, "builtin")
    orbital_motion = velocity.xyz.to_value(u.km / u.s)
    if frame == "GEOCENTR":
        return orbital_motion
    if observed.site is None:
        raise ValueError(f"{frame} needs the telescope's place, OBSGEO-X, -Y and -Z")
    import erfa

    # Precession and the odd second are left out: they are under 3 m/s, and need tables from the network.
    x, y, _ = observed.site
    sidereal_angle = np.arctan2(y, x) + erfa.era00(time.jd1, time.jd2)
    rotation_speed = _ROTATION_SPEED_PER_METRE * np.hypot(x, y)
    return orbital_motion + rotation_speed * np.array([-np.sin(sidereal_angle), np.cos(sidereal_angle), 0.0])


def _frame_motion(frame: str, observed: TimeAndSite) -> Array:
    """Return the velocity of a frame against the barycentre, km/s along the ICRS's axes."""
    import astropy.units as u
    from astropy import coordinates

    if frame == "BARYCENT":
        return np.zeros(3)
    if frame in ("TOPOCENT", "GEOCENTR"):
        return _earth_motion(frame, observed)
    if frame in _SOLAR_MOTIONS:
        base_frame, speed, longitude, latitude = _SOLAR_MOTIONS[frame]
        apex = coordinates.SkyCoord(longitude, latitude, unit="deg", frame="galactic")
        return _frame_motion(base_frame, observed) - speed * apex.icrs.cartesian.xyz.value
    if frame not in ("LSRK", "LSRD"):
        raise ValueError(f"the motion of {frame} is not known")
    at_rest = coordinates.CartesianDifferential(np.zeros(3) * u.km / u.s)
    any_point = coordinates.CartesianRepresentation(np.ones(3) * u.kpc, differentials=at_rest)
    in_icrs = getattr(coordinates, frame)(any_point).transform_to(coordinates.ICRS())
    return in_icrs.velocity.d_xyz.to_value(u.km / u.s)


def _directions(sky: Sky) -> Array:
    """Return the unit vectors (3, 5) in the ICRS towards the middle of the field and its four corners."""
    if sky.cards:
        height, width = sky.shape
        x = [(width - 1) / 2, 0, 0, width - 1, width - 1]
        y = [(height - 1) / 2, 0, height - 1, 0, height - 1]
        positions = sky.wcs.pixel_to_world(x, y)
        if hasattr(positions, "icrs"):
            return positions.icrs.cartesian.xyz.value
    raise ValueError("no sky coordinates say in which direction it lies")


def frame_shifts(sky: Sky, old: tuple[str, TimeAndSite], new: tuple[str, TimeAndSite]) -> Array:
    """Return what a velocity gains from the old frame to the new, km/s, in the field's middle and at its corners.

    Raises ValueError with the cause if either frame's motion is unknown.
    """
    return (_frame_motion(*old) - _frame_motion(*new)) @ _directions(sky)

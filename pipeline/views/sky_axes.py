"""Axes with sky coordinates, and the beam that is drawn beside a map."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..io.beams import Beam
from ..io.sky import Sky

if TYPE_CHECKING:
    from astropy.wcs import WCS
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HOUR_MARKS = ("ʰ", "ᵐ", "ˢ")
_DEGREE_MARKS = ("°", "\N{PRIME}", "\N{DOUBLE PRIME}")
_BEAM_VERTICES = 40
# The gap on each side of the beam, as a fraction of the map's shorter side.
_BEAM_GAP = 0.02


def is_equatorial(sky: Sky) -> bool:
    """Return whether a grid, which must have sky coordinates, is in right ascension and declination."""
    return bool(sky.cards["CTYPE1"].startswith("RA"))


def format_coordinates(sky: Sky, x: ArrayLike, y: ArrayLike) -> tuple[list[str], list[str]]:
    """Return the longitudes and the latitudes of pixels as text, with enough digits to tell neighbours apart."""
    from astropy.coordinates import Angle

    longitudes, latitudes = np.nan_to_num(sky.wcs.all_pix2world(x, y, 0))
    longitudes = longitudes % 360
    pixel_arcsec = np.abs(sky.scale_matrix).max()
    arcsec_decimals = max(math.ceil(-math.log10(pixel_arcsec)), 0)
    if not is_equatorial(sky):
        # A degree has 3600 arcsec.
        form = f".{arcsec_decimals + 4}f"
        return [format(value, form) for value in longitudes], [format(value, form) for value in latitudes]
    # A second of time has 15 arcsec.
    hours = Angle(longitudes, "deg").to_string("hourangle", sep=":", precision=arcsec_decimals + 1, pad=True)
    degrees = Angle(latitudes, "deg").to_string(sep=":", precision=arcsec_decimals, alwayssign=True)
    return hours.tolist(), degrees.tolist()


def axis_names(sky: Sky) -> tuple[str, str]:
    """Return the labels of the two axes of a grid with sky coordinates, such as "RA" and "Dec"."""
    if is_equatorial(sky):
        return "RA", "Dec"
    return sky.cards["CTYPE1"][:4], sky.cards["CTYPE2"][:4]


def add_sky_axes(figure: "Figure", box: tuple[float, float, float, float], sky: Sky, wcs: "WCS | None") -> "Axes":
    """Add axes for a map to a figure. They are labelled in pixels if the grid's `wcs` is None."""
    if wcs is None:
        return figure.add_axes(box, xlabel="x (pixel)", ylabel="y (pixel)")
    from astropy.visualization.wcsaxes import WCSAxes

    axes = WCSAxes(figure, box, wcs=wcs)
    figure.add_axes(axes)
    for coordinate, name, side in zip(axes.coords, axis_names(sky), ("b", "l"), strict=True):
        is_bottom = side == "b"
        coordinate.set_ticks(number=4)
        coordinate.set_axislabel(name, minpad=0.6)
        coordinate.set_ticklabel(size=7.5, exclude_overlapping=True, rotation=0 if is_bottom else 90)
        coordinate.set_ticks_position(side)
        coordinate.set_ticklabel_position(side)
        coordinate.set_axislabel_position(side)
        if is_equatorial(sky):
            coordinate.set_separator(_HOUR_MARKS if is_bottom else _DEGREE_MARKS)
        else:
            coordinate.set_format_unit("deg", decimal=True, show_decimal_unit=False)
    return axes


def draw_beam(axes: "Axes", sky: Sky, beam: Beam) -> None:
    """Draw the beam's half-power ellipse in a margin to the left of the map, unless it is larger than the map."""
    from matplotlib.patches import Polygon

    angles = np.linspace(0, 2 * np.pi, _BEAM_VERTICES)
    circle_to_ellipse = math.sqrt(2 * math.log(2)) * np.linalg.cholesky(beam.covariance)
    outline_on_sky = circle_to_ellipse @ [np.cos(angles), np.sin(angles)]
    outline = np.linalg.solve(sky.scale_matrix, outline_on_sky).T  # (vertex, 2): x and y in pixels

    beam_width, beam_height = np.ptp(outline, axis=0)
    map_height, map_width = sky.shape
    if beam_width < map_width and beam_height < map_height:
        gap = _BEAM_GAP * min(sky.shape)
        # The map's corner is at (-0.5, -0.5).
        left = -0.5 - gap - beam_width
        bottom = gap - 0.5
        vertices = outline - outline.min(axis=0) + [left, bottom]
        axes.add_patch(Polygon(vertices, facecolor="0.55", edgecolor="0.2", linewidth=0.6))
        axes.set_xlim(left=left - gap)

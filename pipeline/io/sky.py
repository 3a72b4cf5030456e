"""The pixel grid on the sky, and the celestial WCS cards that describe it."""

import dataclasses
import functools
import math
import re
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.constants import ARCSECOND
from .header import Header

if TYPE_CHECKING:
    from astropy.wcs import WCS

Cards = dict[str, Any]

# Each card that names the frame, and today's name for it.
_FRAME_KEYS = {"RADESYS": "RADESYS", "RADECSYS": "RADESYS", "EQUINOX": "EQUINOX", "EPOCH": "EQUINOX"}
_CELESTIAL_KEY = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT)[12]|(PC|PV)[12]_\d+|LONPOLE|LATPOLE|RADESYS|EQUINOX")
_SIP_KEY = re.compile(r"[AB]P?_(ORDER|\d+_\d+)")
_OTHER_DISTORTION_KEY = re.compile(r"CPDIS|CQDIS|D2IM")
# Arcsec, at the equator. This near to the reference pixel, no projection changes a pixel's shape noticeably.
_UNDISTORTED_DISTANCE = 360
# A pixel whose shape differs from the stated one by less than this fraction is taken to have that.
_NEGLIGIBLE_DISTORTION = 1e-3
# Pixels. Steps that differ by less than this are even.
_EVEN_STEP_TOLERANCE = 1e-6


def _wcs_from(cards: Cards) -> "WCS":
    from astropy.io import fits
    from astropy.wcs import WCS

    with warnings.catch_warnings():
        # They tell of old spellings that wcslib has brought up to date.
        warnings.simplefilter("ignore")
        return WCS(fits.Header(list(cards.items())), naxis=2)


@dataclass(frozen=True)
class Sky:
    """A grid of pixels, with or without sky coordinates.

    It keeps header cards and not a WCS object: they are cheap to send to a worker, and each thread can build its own.
    """

    shape: tuple[int, int]  # (y, x)
    cards: Cards  # empty if there are no sky coordinates
    origin: tuple[int, int] = (0, 0)  # (y, x) of this cut within the file's grid
    is_subimage: bool = False  # its file's LTV and LTM cards set DS9's physical pixels apart from its own

    @property
    def wcs(self) -> Any:
        """A new astropy WCS, or None if there are no sky coordinates."""
        return _wcs_from(self._recentred_cards()) if self.cards else None

    def _recentred_cards(self) -> Cards:
        """Return the cards, with the reference pixel of a very wide cylindrical grid moved to its middle.

        wcslib ends 180 degrees from CRVAL1. A plain cylindrical grid that goes on is the same from any reference.
        """
        cards = self.cards
        matrix = self._stated_matrix / 3600
        is_cylindrical = cards["CTYPE1"][5:8] in ("CAR", "CEA", "MER") and cards["CRVAL2"] == 0
        if not is_cylindrical or matrix[0, 1] or matrix[1, 0]:
            return cards
        middle = (self.shape[1] + 1) / 2
        offset = (middle - cards["CRPIX1"]) * matrix[0, 0]
        half_width = abs(middle * matrix[0, 0])
        if abs(offset) + half_width < 180:
            return cards
        return cards | {"CRPIX1": middle, "CRVAL1": (cards["CRVAL1"] + offset) % 360}

    @property
    def _stated_matrix(self) -> Array:
        """The arcsec (east, north) per pixel (x, y) at the reference pixel."""
        rotation = np.array([[self.cards.get(f"PC{i}_{j}", float(i == j)) for j in (1, 2)] for i in (1, 2)])
        return 3600 * rotation * [[self.cards["CDELT1"]], [self.cards["CDELT2"]]]

    @property
    def middle(self) -> Array:
        """The pixel coordinates (x, y) of the grid's middle, counted from 0."""
        return (np.array(self.shape[::-1]) - 1) / 2

    @functools.cached_property
    def scale_matrix(self) -> Array:
        """The arcsec (east, north) per pixel (x, y) in the middle of the grid."""
        stated = self._stated_matrix
        reference_pixel = np.array([self.cards["CRPIX1"], self.cards["CRPIX2"]]) - 1
        distance = np.abs(stated @ (self.middle - reference_pixel)).max()
        # Where the cards say it, cuts of one file agree to the last bit.
        if distance < _UNDISTORTED_DISTANCE * math.cos(math.radians(self.cards["CRVAL2"])):
            return stated
        pixel_edges = self.middle + np.array([[0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]])
        longitude, latitude = self.wcs.all_pix2world(pixel_edges, 0).T
        longitude_steps = (longitude[:2] - longitude[2:] + 180) % 360 - 180
        east = longitude_steps * np.cos(np.radians(latitude.mean()))
        north = latitude[:2] - latitude[2:]
        local = 3600 * np.array([east, north])
        is_distorted = np.abs(local - stated).max() > _NEGLIGIBLE_DISTORTION * np.abs(stated).max()
        return local if is_distorted else stated

    def north_in(self, other: "Sky") -> float:
        """Return the position angle of this sky's north in the other's frame, in degrees, at the other's middle."""
        if not (self.cards and other.cards) or _frame_of(self.cards) == _frame_of(other.cards):
            return 0.0
        import astropy.units as u

        other_middle = other.wcs.pixel_to_world(*other.middle)
        middle = self.wcs.pixel_to_world(*self.middle)
        if not (hasattr(other_middle, "frame") and hasattr(middle, "frame")):
            return 0.0
        to_the_north = other_middle.transform_to(middle.frame).directional_offset_by(0 * u.deg, 1 * u.arcsec)
        angle = other_middle.position_angle(to_the_north).wrap_at("180d").deg
        return round(float(np.nan_to_num(angle)), 2)

    @property
    def pixel_solid_angle(self) -> float | None:
        """The solid angle of the middle pixel in steradians, or None if there are no sky coordinates."""
        return float(abs(np.linalg.det(self.scale_matrix))) * ARCSECOND**2 if self.cards else None

    def cut(self, rows: slice, columns: slice) -> "Sky":
        """Return the grid of a rectangle of the pixels."""
        y = range(self.shape[0])[rows]
        x = range(self.shape[1])[columns]
        cards = dict(self.cards)
        if cards:
            cards["CRPIX1"] -= x.start
            cards["CRPIX2"] -= y.start
        origin = (self.origin[0] + y.start, self.origin[1] + x.start)
        return dataclasses.replace(self, shape=(len(y), len(x)), cards=cards, origin=origin)


def _frame_of(cards: Cards) -> tuple[object, ...]:
    return cards["CTYPE1"][:4], cards.get("RADESYS"), cards.get("EQUINOX")


def _even_step(positions: Array, axis_name: str) -> float:
    """Return the step between pixel positions, or raise ValueError if it is not even."""
    step = float(positions[1] - positions[0]) if positions.size > 1 else 1.0
    if not positions.size or not step or np.abs(np.diff(positions) - step).max(initial=0) > _EVEN_STEP_TOLERANCE:
        raise ValueError(f"its pixels are not evenly spaced along {axis_name}")
    return step


def _scale_pixels(cards: Cards, axis: int, factor: float) -> None:
    """Change the cards in place, so that pixels are this many times as long along an axis."""
    if not any(cards.get(key) for key in ("PC1_2", "PC2_1", "CD1_1", "CD1_2")):
        cards[f"CDELT{axis}"] *= factor
        return
    matrix = "CD" if any(key.startswith("CD1_") for key in cards) else "PC"
    for row in (1, 2):
        key = f"{matrix}{row}_{axis}"
        default = 1.0 if row == axis and matrix == "PC" else 0.0
        cards[key] = factor * cards.get(key, default)


def stepped(cards: Cards, x: Array, y: Array) -> Cards:
    """Return the cards of a grid whose pixels lie at these positions in the old one.

    Raises ValueError if the positions are not evenly spaced.
    """
    cards = dict(cards)
    for axis, axis_name, positions in ((1, "x", x), (2, "y", y)):
        step = _even_step(positions, axis_name)
        reference_key = f"CRPIX{axis}"
        if reference_key not in cards:
            continue
        if step == 1:
            cards[reference_key] -= float(positions[0])
            continue
        if "A_ORDER" in cards:
            raise ValueError("its distortion terms do not allow a step")
        cards[reference_key] = (cards[reference_key] - 1 - float(positions[0])) / step + 1
        _scale_pixels(cards, axis, step)
    return cards


def _renumbered_keys(header: Header, old: int, new_numbers: dict[int, int]) -> dict[str, str]:
    """Return the new name of each numeric card of an axis, given each sky axis's new number."""
    new = new_numbers[old]
    names = {f"{key}{old}": f"{key}{new}" for key in ("CRVAL", "CRPIX", "CDELT", "CROTA")}
    for matrix in ("PC", "CD"):
        for old_column, new_column in new_numbers.items():
            names[f"{matrix}{old}_{old_column}"] = f"{matrix}{new}_{new_column}"
    for key in header.values:
        if re.fullmatch(rf"PV{old}_\d+", key):
            names[key] = f"PV{new}{key[3:]}"
    return names | {"LONPOLE": "LONPOLE", "LATPOLE": "LATPOLE"}


def _renumbered_cards(header: Header, first: int, second: int) -> Cards:
    """Return the cards of two of the header's axes, as axes 1 and 2."""
    cards: Cards = {}
    new_numbers = {first: 1, second: 2}
    for old, new in new_numbers.items():
        cards[f"CTYPE{new}"] = header.axis_type(old)
        unit = header.text(f"CUNIT{old}").lower()
        cards[f"CUNIT{new}"] = "deg" if unit.startswith("deg") or not unit else unit
        for old_key, new_key in _renumbered_keys(header, old, new_numbers).items():
            if header.text(old_key):
                cards[new_key] = header.number(old_key)
    for key, name in _FRAME_KEYS.items():
        if value := header.text(key).upper():
            cards.setdefault(name, value if name == "RADESYS" else float(value.lstrip("JB")))
    return cards


def _swapped_key(key: str) -> str:
    """Return the card's name once the two axes change places."""
    swap = str.maketrans("12", "21")
    if key.startswith("PV"):
        # Its second number is that of a parameter, and not of an axis.
        return key[:3].translate(swap) + key[3:]
    return key.translate(swap)


def _has_pixel_size(cards: Cards, axis: int) -> bool:
    sizes = (cards.get(key) for key in (f"CDELT{axis}", f"CD{axis}_1", f"CD{axis}_2"))
    return any(sizes) or f"PC{axis}_{axis}" in cards


def _distortion_cards(header: Header, cards: Cards, can_use_sip: bool) -> Cards:
    """Return the cards that add the header's SIP distortion. Note any distortion that cannot be used."""
    sip_terms = {key: value for key, value in header.values.items() if _SIP_KEY.fullmatch(key)}
    if sip_terms and can_use_sip:
        return sip_terms | {key: cards[key][:8] + "-SIP" for key in ("CTYPE1", "CTYPE2")}
    if sip_terms or any(map(_OTHER_DISTORTION_KEY.match, header.values)):
        header.assumptions.append("the distortion terms of its sky coordinates are not used")
    return {}


def sky_cards(header: Header, longitude: int, latitude: int) -> Cards:
    """Return the celestial WCS of these two axes in today's form, with longitude as the first axis.

    wcslib translates GLS, NCP and CROTA. Raises ValueError if the cards are unusable.
    """
    from astropy.wcs import WCSHDO_P17

    stated = _renumbered_cards(header, *sorted((longitude, latitude)))
    if not (_has_pixel_size(stated, 1) and _has_pixel_size(stated, 2)):
        raise ValueError("they have no pixel size")
    translated = _wcs_from(stated).to_header(relax=WCSHDO_P17)
    cards = {key: value for key, value in translated.items() if _CELESTIAL_KEY.fullmatch(key)}
    if longitude > latitude:
        cards = {_swapped_key(key): value for key, value in cards.items()}
    can_use_sip = stated["CTYPE1"].endswith("-SIP") and (longitude, latitude) == (1, 2)
    return cards | _distortion_cards(header, cards, can_use_sip)

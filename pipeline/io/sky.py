"""The pixel grid on the sky."""

import dataclasses
import functools
import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.constants import ARCSECOND
from .header import Header

_FRAME_KEYS = {"RADESYS": "RADESYS", "RADECSYS": "RADESYS", "EQUINOX": "EQUINOX", "EPOCH": "EQUINOX"}
_KEPT = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT)[12]|(PC|PV)[12]_\d+|LONPOLE|LATPOLE|RADESYS|EQUINOX")
_SIP = re.compile(r"[AB]P?_(ORDER|\d+_\d+)")


def _wcs(cards: dict[str, Any]) -> Any:
    from astropy.io import fits
    from astropy.wcs import WCS

    with warnings.catch_warnings():
        # They tell of old spellings that wcslib has brought up to date.
        warnings.simplefilter("ignore")
        return WCS(fits.Header(list(cards.items())), naxis=2)


@dataclass(frozen=True)
class Sky:
    """Header cards, not a WCS object: they travel light, and each thread can build its own."""

    shape: tuple[int, int]
    cards: dict[str, Any]
    origin: tuple[int, int] = (0, 0)  # of this cut within the file's grid
    # Its file's LTV and LTM cards set DS9's physical pixels apart from its own.
    is_subimage: bool = False

    @property
    def wcs(self) -> Any:
        return _wcs(self._centred()) if self.cards else None

    def _centred(self) -> dict[str, Any]:
        """wcslib ends 180 degrees from CRVAL1. A plain cylindrical grid that goes on is the same from its middle."""
        cards, middle = self.cards, (self.shape[1] + 1) / 2
        matrix = self._stated_matrix / 3600
        plain = cards["CTYPE1"][5:8] in ("CAR", "CEA", "MER") and cards["CRVAL2"] == 0 and not matrix[0, 1]
        offset = (middle - cards["CRPIX1"]) * matrix[0, 0]
        if not plain or matrix[1, 0] or abs(offset) + abs(middle * matrix[0, 0]) < 180:
            return cards
        return cards | {"CRPIX1": middle, "CRVAL1": (cards["CRVAL1"] + offset) % 360}

    @property
    def _stated_matrix(self) -> Array:
        matrix = np.array([[self.cards.get(f"PC{i}_{j}", float(i == j)) for j in (1, 2)] for i in (1, 2)])
        return 3600 * matrix * [[self.cards["CDELT1"]], [self.cards["CDELT2"]]]

    @property
    def _middle(self) -> Array:
        return (np.array(self.shape[::-1]) - 1) / 2

    @functools.cached_property
    def scale_matrix(self) -> Array:
        """(east, north) arcsec per (x, y) pixel, in the middle of the grid."""
        stated, reference = self._stated_matrix, np.array([self.cards["CRPIX1"], self.cards["CRPIX2"]]) - 1
        # Near the reference pixel the cards say it, and cuts of one file then agree to the last bit.
        if np.abs(stated @ (self._middle - reference)).max() < 360 * math.cos(math.radians(self.cards["CRVAL2"])):
            return stated
        longitude, latitude = self.wcs.all_pix2world(
            self._middle + np.array([[0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]]), 0
        ).T
        east = ((longitude[:2] - longitude[2:] + 180) % 360 - 180) * np.cos(np.radians(latitude.mean()))
        local = 3600 * np.array([east, latitude[:2] - latitude[2:]])
        return local if np.abs(local - stated).max() > 1e-3 * np.abs(stated).max() else stated

    def north_in(self, other: "Sky") -> float:
        """The position angle, in degrees, that this sky's north has in the other's frame, in the middle of that."""
        keys = "RADESYS", "EQUINOX"
        if not (self.cards and other.cards) or all(self.cards.get(key) == other.cards.get(key) for key in keys) * (
            self.cards["CTYPE1"][:4] == other.cards["CTYPE1"][:4]
        ):
            return 0.0
        import astropy.units as u

        middle, own = other.wcs.pixel_to_world(*other._middle), self.wcs.pixel_to_world(*self._middle)
        if not (hasattr(middle, "frame") and hasattr(own, "frame")):
            return 0.0
        above = middle.transform_to(own.frame).directional_offset_by(0 * u.deg, 1 * u.arcsec)
        return round(float(np.nan_to_num(middle.position_angle(above).wrap_at("180d").deg)), 2)

    @property
    def pixel_solid_angle(self) -> float | None:
        return float(abs(np.linalg.det(self.scale_matrix))) * ARCSECOND**2 if self.cards else None

    def cut(self, rows: slice, columns: slice) -> "Sky":
        y, x = range(self.shape[0])[rows], range(self.shape[1])[columns]
        cards = dict(self.cards)
        if cards:
            cards.update(CRPIX1=cards["CRPIX1"] - x.start, CRPIX2=cards["CRPIX2"] - y.start)
        origin = self.origin[0] + y.start, self.origin[1] + x.start
        return dataclasses.replace(self, shape=(len(y), len(x)), cards=cards, origin=origin)


def stepped(cards: dict[str, Any], x: Array, y: Array) -> dict[str, Any]:
    """The cards of a grid whose pixels lie at these evenly spaced places of the old one; else ValueError."""
    cards = dict(cards)
    for axis, name, places in ((1, "x", x), (2, "y", y)):
        step = float(places[1] - places[0]) if places.size > 1 else 1.0
        if not places.size or not step or np.abs(np.diff(places) - step).max(initial=0) > 1e-6:
            raise ValueError(f"its pixels are not evenly spaced along {name}")
        if f"CRPIX{axis}" not in cards:
            continue
        if step == 1:
            cards[f"CRPIX{axis}"] -= float(places[0])
            continue
        if "A_ORDER" in cards:
            raise ValueError("its distortion terms do not allow a step")
        cards[f"CRPIX{axis}"] = (cards[f"CRPIX{axis}"] - 1 - float(places[0])) / step + 1
        if any(cards.get(key) for key in ("PC1_2", "PC2_1", "CD1_1", "CD1_2")):
            matrix = "CD" if any(key.startswith("CD1_") for key in cards) else "PC"
            for row in (1, 2):
                key = f"{matrix}{row}_{axis}"
                cards[key] = step * cards.get(key, float(row == axis and matrix == "PC"))
        else:
            cards[f"CDELT{axis}"] *= step
    return cards


def _renumbered(header: Header, first: int, second: int) -> dict[str, Any]:
    cards: dict[str, Any] = {}
    axes = {first: 1, second: 2}
    for old, new in axes.items():
        cards[f"CTYPE{new}"] = header.text(f"CTYPE{old}").upper()
        unit = header.text(f"CUNIT{old}").lower()
        cards[f"CUNIT{new}"] = "deg" if unit.startswith("deg") or not unit else unit
        numeric = {f"{key}{old}": f"{key}{new}" for key in ("CRVAL", "CRPIX", "CDELT", "CROTA")}
        numeric |= {f"{key}{old}_{j}": f"{key}{new}_{k}" for key in ("PC", "CD") for j, k in axes.items()}
        numeric |= {key: f"PV{new}{key[3:]}" for key in header.values if re.fullmatch(rf"PV{old}_\d+", key)}
        numeric |= {"LONPOLE": "LONPOLE", "LATPOLE": "LATPOLE"}
        cards |= {name: header.number(key) for key, name in numeric.items() if header.text(key)}
    for key, name in _FRAME_KEYS.items():
        if value := header.text(key).upper():
            cards.setdefault(name, value if name == "RADESYS" else float(value.lstrip("JB")))
    return cards


def _swapped(key: str) -> str:
    """The card's name once the two axes change places."""
    swap = str.maketrans("12", "21")
    return key[:3].translate(swap) + key[3:] if key.startswith("PV") else key.translate(swap)


def sky_cards(header: Header, longitude: int, latitude: int) -> dict[str, Any]:
    """The celestial WCS in today's form, with longitude as the first axis. wcslib translates GLS, NCP and CROTA."""
    from astropy.wcs import WCSHDO_P17

    stated = _renumbered(header, *sorted((longitude, latitude)))
    if not all(
        stated.get(f"CDELT{i}") or stated.get(f"CD{i}_1") or stated.get(f"CD{i}_2") or f"PC{i}_{i}" in stated
        for i in (1, 2)
    ):
        raise ValueError("they have no pixel size")
    cards = {key: value for key, value in _wcs(stated).to_header(relax=WCSHDO_P17).items() if _KEPT.fullmatch(key)}
    if longitude > latitude:
        cards = {_swapped(key): value for key, value in cards.items()}
    terms = {key: value for key, value in header.values.items() if _SIP.fullmatch(key)}
    if terms and stated["CTYPE1"].endswith("-SIP") and (longitude, latitude) == (1, 2):
        return cards | terms | {key: cards[key][:8] + "-SIP" for key in ("CTYPE1", "CTYPE2")}
    if terms or any(re.match(r"CPDIS|CQDIS|D2IM", key) for key in header.values):
        header.doubts.append("the distortion terms of its sky coordinates are not used")
    return cards

"""The pixel grid on the sky."""

import dataclasses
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


def _wcs(cards: dict[str, Any]) -> Any:
    from astropy.io import fits
    from astropy.wcs import WCS

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return WCS(fits.Header(list(cards.items())), naxis=2)


@dataclass(frozen=True)
class Sky:
    """Header cards, not a WCS object: they travel light, and each thread can build its own."""

    shape: tuple[int, int]
    cards: dict[str, Any]
    origin: tuple[int, int] = (0, 0)  # of this cut within the file's grid

    @property
    def wcs(self) -> Any:
        return _wcs(self.cards) if self.cards else None

    @property
    def scale_matrix(self) -> Array:
        """(east, north) arcsec per (x, y) pixel."""
        matrix = np.array([[self.cards.get(f"PC{i}_{j}", float(i == j)) for j in (1, 2)] for i in (1, 2)])
        return 3600 * matrix * [[self.cards["CDELT1"]], [self.cards["CDELT2"]]]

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

    wcs = _wcs(_renumbered(header, *sorted((longitude, latitude))))
    cards = {key: value for key, value in wcs.to_header(relax=WCSHDO_P17).items() if _KEPT.fullmatch(key)}
    return cards if longitude < latitude else {_swapped(key): value for key, value in cards.items()}

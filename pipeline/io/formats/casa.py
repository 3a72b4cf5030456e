"""CASA images.

casa-formats-io reads the tables. Its WCS would drop listed channels and a projection's terms, so the coordinates are
translated into FITS cards here.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ....kernels.jit import Array
from ...engine.workspace import Workspace
from ..beams import BeamTable
from ..header import Header
from ..sky import Cards
from .image import Image

Keyword = dict[str, Any]
"""A nested table keyword, as casa-formats-io gives it."""

_EQUATORIAL = ("RA", "DEC")
# Each direction system's axes, and its cards.
_SYSTEMS: dict[str, tuple[tuple[str, str], Cards]] = {
    "J2000": (_EQUATORIAL, {"RADESYS": "FK5", "EQUINOX": 2000.0}),
    "B1950": (_EQUATORIAL, {"RADESYS": "FK4", "EQUINOX": 1950.0}),
    "B1950_VLA": (_EQUATORIAL, {"RADESYS": "FK4", "EQUINOX": 1950.0}),
    "ICRS": (_EQUATORIAL, {"RADESYS": "ICRS"}),
    "GALACTIC": (("GLON", "GLAT"), {}),
    "ECLIPTIC": (("ELON", "ELAT"), {}),
    "SUPERGAL": (("SLON", "SLAT"), {}),
}
_DEGREES = {"rad": 180 / math.pi, "deg": 1.0, "arcmin": 1 / 60, "'": 1 / 60, "arcsec": 1 / 3600, '"': 1 / 3600}
# The FITS standard's codes. Any other plane is a cross product, and gets that of RL.
_STOKES_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4, "RR": -1, "LL": -2, "XX": -5, "YY": -6}
_CROSS_PRODUCT = -3
_BEAM_KEYS = ("BMAJ", "BMIN", "BPA")


def is_casa_image(path: Path) -> bool:
    return (path / "table.dat").is_file()


def _direction_cards(direction: Keyword, axes: Array) -> Cards:
    """Return the cards of the two sky axes with these numbers; none for an unknown system."""
    if direction["system"] not in _SYSTEMS:
        return {}
    names, frame_cards = _SYSTEMS[direction["system"]]
    cards = frame_cards | {"LONPOLE": direction["longpole"], "LATPOLE": direction["latpole"]}
    for row, axis in enumerate(axes):
        degrees_per_unit = _DEGREES[direction["units"][row]]
        cards[f"CTYPE{axis}"] = names[row].ljust(5, "-") + direction["projection"]
        cards[f"CRPIX{axis}"] = direction["crpix"][row] + 1
        cards[f"CRVAL{axis}"] = direction["crval"][row] * degrees_per_unit
        cards[f"CDELT{axis}"] = direction["cdelt"][row] * degrees_per_unit
        for column, other_axis in enumerate(axes):
            cards[f"PC{axis}_{other_axis}"] = direction["pc"][row, column]
    first_term = 0 if direction["projection"] == "ZPN" else 1
    for term, value in enumerate(direction["projection_parameters"], first_term):
        if value:
            cards[f"PV{axes[1]}_{term}"] = value
    return cards


def _spectral_cards(spectral: Keyword, axis: int) -> Cards:
    return {
        f"CTYPE{axis}": "FREQ",
        f"CUNIT{axis}": spectral["unit"],
        "RESTFRQ": spectral["restfreq"],
        "SPECSYS": spectral["system"],
    }


def _frequencies(spectral: Keyword, channels: int) -> Array:
    """Return each channel's frequency, in the axis's unit."""
    pixels = np.arange(channels)
    table = spectral.get("tabular")
    if table is None:
        linear = spectral["wcs"]
        return linear["crval"] + linear["cdelt"] * linear.get("pc", 1.0) * (pixels - linear["crpix"])
    if len(table["pixelvalues"]) < 2:
        return table["crval"][0] + table["cdelt"][0] * table["pc"][0, 0] * (pixels - table["crpix"][0])
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(table["pixelvalues"], table["worldvalues"], k=1)(pixels)


def _stokes_cards(names: list[str], axis: int) -> Cards:
    """Return the cards of an axis on which the plane to use has its code. CASA allows any order of planes."""
    plane = names.index("I") if "I" in names else 0
    code = _STOKES_CODES.get(names[plane], _CROSS_PRODUCT)
    return {f"CTYPE{axis}": "STOKES", f"CRPIX{axis}": plane + 1, f"CRVAL{axis}": code, f"CDELT{axis}": np.sign(code)}


def _time_and_site_cards(coordinates: Keyword) -> Cards:
    cards = {}
    if mjd := coordinates["obsdate"]["m0"]["value"]:
        cards["MJD-OBS"] = mjd
    if position := coordinates.get("telescopeposition"):
        longitude, latitude, radius = (position[key]["value"] for key in ("m0", "m1", "m2"))
        cards["OBSGEO-X"] = radius * (np.cos(latitude) * np.cos(longitude))
        cards["OBSGEO-Y"] = radius * (np.cos(latitude) * np.sin(longitude))
        cards["OBSGEO-Z"] = radius * np.sin(latitude)
    return cards


def _read_axes(coordinates: Keyword, shape: tuple[int, ...]) -> tuple[Cards, Array | None]:
    """Return the cards of all axes, and each channel's frequency if there is a spectral one."""
    cards: Cards = {}
    frequencies = None
    for name, coordinate in coordinates.items():
        kind = name.rstrip("0123456789")
        # FITS axis numbers; 0 for an axis that the image has lost, as a moment map may have.
        axes = coordinates.get(f"pixelmap{name[-1]}", np.zeros(0)) + 1
        if kind == "direction" and axes.all():
            cards |= _direction_cards(coordinate, axes)
        elif kind == "spectral":
            cards |= _spectral_cards(coordinate, axes[0])
            frequencies = _frequencies(coordinate, shape[-axes[0]])
        elif kind == "stokes" and axes.all():
            cards |= _stokes_cards(list(coordinate["stokes"]), axes[0])
    return cards, frequencies


def _beam_in_degrees(beam: Keyword) -> list[float]:
    return [beam[key]["value"] * _DEGREES[beam[key]["unit"]] for key in ("major", "minor", "positionangle")]


def _beam_table(beams: Keyword) -> BeamTable:
    rows = np.arange(beams["nChannels"] * beams["nStokes"])
    columns = np.transpose([_beam_in_degrees(beams[f"*{row}"]) for row in rows])
    table = {name: (values, "deg") for name, values in zip(_BEAM_KEYS, columns, strict=True)}
    return table | {"CHAN": (rows % beams["nChannels"], ""), "POL": (rows // beams["nChannels"], "")}


def _copy_image(path: Path, workspace: Workspace) -> Image:
    import dask.array as da
    from casa_formats_io import getdesc, image_to_dask

    keywords = getdesc(str(path))["_keywords_"]
    data = image_to_dask(str(path))
    if mask_name := keywords.get("Image_defaultmask"):
        data = da.where(image_to_dask(str(path), mask=mask_name), data, np.nan)
    info = keywords.get("imageinfo", {})
    cards = {key.upper(): value for key, value in keywords.get("miscinfo", {}).items() if key.upper() == "TEMPSCAL"}
    cards |= {"BUNIT": keywords.get("units", ""), "OBJECT": info.get("objectname", "")}
    cards |= _time_and_site_cards(keywords["coords"])
    axis_cards, frequencies = _read_axes(keywords["coords"], data.shape)
    cards |= axis_cards
    if "restoringbeam" in info:
        cards |= dict(zip(_BEAM_KEYS, _beam_in_degrees(info["restoringbeam"]), strict=True))
    beam_table = _beam_table(info["perplanebeams"]) if "perplanebeams" in info else None
    return Image.copied(path, Header(cards), data, workspace)._replace(beam_table=beam_table, channels=frequencies)


def open_casa(path: Path, workspace: Workspace) -> Image:
    """Return a copy of a CASA image, or raise ValueError with the cause and remedy."""
    try:
        return _copy_image(path, workspace)
    except Exception as error:
        # The reader raises whatever its parsing happens to meet.
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno):
            raise
        raise ValueError(f"it cannot be read as a CASA image ({error!r}). Export it as FITS") from None

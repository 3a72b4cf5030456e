"""CASA images. casa-formats-io reads the tables, but its WCS would drop listed channels and a projection's terms."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ....kernels.jit import Array
from ...engine.workspace import Workspace
from ..beams import BeamTable
from ..header import Header
from .image import Image

# Each direction system's axes, and its cards.
_EQUATORIAL = ("RA", "DEC")
_SYSTEMS: dict[str, tuple[tuple[str, str], dict[str, Any]]] = {
    "J2000": (_EQUATORIAL, {"RADESYS": "FK5", "EQUINOX": 2000.0}),
    "B1950": (_EQUATORIAL, {"RADESYS": "FK4", "EQUINOX": 1950.0}),
    "B1950_VLA": (_EQUATORIAL, {"RADESYS": "FK4", "EQUINOX": 1950.0}),
    "ICRS": (_EQUATORIAL, {"RADESYS": "ICRS"}),
    "GALACTIC": (("GLON", "GLAT"), {}),
    "ECLIPTIC": (("ELON", "ELAT"), {}),
    "SUPERGAL": (("SLON", "SLAT"), {}),
}
_DEGREES = {"rad": 180 / math.pi, "deg": 1.0, "arcmin": 1 / 60, "'": 1 / 60, "arcsec": 1 / 3600, '"': 1 / 3600}
_STOKES = {"I": 1, "Q": 2, "U": 3, "V": 4, "RR": -1, "LL": -2, "XX": -5, "YY": -6}


def is_casa_image(path: Path) -> bool:
    return (path / "table.dat").is_file()


def _direction(own: dict[str, Any], axes: Array) -> dict[str, Any]:
    if own["system"] not in _SYSTEMS:
        return {}
    names, cards = _SYSTEMS[own["system"]]
    cards = cards | {"LONPOLE": own["longpole"], "LATPOLE": own["latpole"]}
    for i, axis in enumerate(axes):
        cards |= {f"CTYPE{axis}": names[i].ljust(5, "-") + own["projection"], f"CRPIX{axis}": own["crpix"][i] + 1}
        cards |= {f"{key.upper()}{axis}": own[key][i] * _DEGREES[own["units"][i]] for key in ("crval", "cdelt")}
        cards |= {f"PC{axis}_{other}": own["pc"][i, j] for j, other in enumerate(axes)}
    terms = enumerate(own["projection_parameters"], own["projection"] != "ZPN")
    return cards | {f"PV{axes[1]}_{number}": value for number, value in terms if value}


def _spectral(own: dict[str, Any], axis: int, length: int) -> tuple[dict[str, Any], Array]:
    """Its cards, and each channel's frequency."""
    pixels, table, line = np.arange(length), own.get("tabular"), own.get("wcs", {})
    cards = {f"CTYPE{axis}": "FREQ", f"CUNIT{axis}": own["unit"], "RESTFRQ": own["restfreq"], "SPECSYS": own["system"]}
    if table is None:
        return cards, line["crval"] + line["cdelt"] * line.get("pc", 1.0) * (pixels - line["crpix"])
    if len(table["pixelvalues"]) < 2:
        return cards, table["crval"][0] + table["cdelt"][0] * table["pc"][0, 0] * (pixels - table["crpix"][0])
    from scipy.interpolate import make_interp_spline

    return cards, make_interp_spline(table["pixelvalues"], table["worldvalues"], k=1)(pixels)


def _stokes(names: list[str], axis: int) -> dict[str, Any]:
    """Any order of planes, as an axis on which the one to use has its code."""
    plane = names.index("I") if "I" in names else 0
    code = _STOKES.get(names[plane], -3)
    return {f"CTYPE{axis}": "STOKES", f"CRPIX{axis}": plane + 1, f"CRVAL{axis}": code, f"CDELT{axis}": np.sign(code)}


def _observation(coordinates: dict[str, Any]) -> dict[str, Any]:
    cards = {"MJD-OBS": day} if (day := coordinates["obsdate"]["m0"]["value"]) else {}
    if place := coordinates.get("telescopeposition"):
        longitude, latitude, radius = (place[key]["value"] for key in ("m0", "m1", "m2"))
        parts = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
        cards |= {f"OBSGEO-{name}": radius * part for name, part in zip("XYZ", parts, strict=True)}
    return cards


def _beam(beam: dict[str, Any]) -> list[float]:
    return [beam[key]["value"] * _DEGREES[beam[key]["unit"]] for key in ("major", "minor", "positionangle")]


def _beam_table(beams: dict[str, Any]) -> BeamTable:
    rows = np.arange(beams["nChannels"] * beams["nStokes"])
    sizes = np.transpose([_beam(beams[f"*{row}"]) for row in rows])
    columns = {name: (values, "deg") for name, values in zip(("BMAJ", "BMIN", "BPA"), sizes, strict=True)}
    return columns | {"CHAN": (rows % beams["nChannels"], ""), "POL": (rows // beams["nChannels"], "")}


def _open(path: Path, workspace: Workspace) -> Image:
    import dask.array as da
    from casa_formats_io import getdesc, image_to_dask

    keywords, data = getdesc(str(path))["_keywords_"], image_to_dask(str(path))
    if mask := keywords.get("Image_defaultmask"):
        data = da.where(image_to_dask(str(path), mask=mask), data, np.nan)
    coordinates, info, frequencies = keywords["coords"], keywords.get("imageinfo", {}), None
    cards = {key.upper(): value for key, value in keywords.get("miscinfo", {}).items() if key.upper() == "TEMPSCAL"}
    cards |= {"BUNIT": keywords.get("units", ""), "OBJECT": info.get("objectname", "")} | _observation(coordinates)
    for name, own in coordinates.items():
        kind, axes = name.rstrip("0123456789"), coordinates.get(f"pixelmap{name[-1]}", np.zeros(0)) + 1
        if kind == "direction" and axes.all():
            cards |= _direction(own, axes)
        elif kind == "spectral":
            # A moment map may have lost the axis.
            spectral, frequencies = _spectral(own, axes[0], data.shape[-axes[0]])
            cards |= spectral
        elif kind == "stokes" and axes.all():
            cards |= _stokes(list(own["stokes"]), axes[0])
    if "restoringbeam" in info:
        cards |= dict(zip(("BMAJ", "BMIN", "BPA"), _beam(info["restoringbeam"]), strict=True))
    table = _beam_table(info["perplanebeams"]) if "perplanebeams" in info else None
    return Image.copied(path, Header(cards), data, workspace)._replace(beam_table=table, channels=frequencies)


def open_casa(path: Path, workspace: Workspace) -> Image:
    """Raises ValueError with the cause and remedy."""
    try:
        return _open(path, workspace)
    except Exception as error:
        # The reader raises whatever its parsing happens to meet.
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno):
            raise
        raise ValueError(f"it cannot be read as a CASA image ({error!r}). Export it as FITS") from None

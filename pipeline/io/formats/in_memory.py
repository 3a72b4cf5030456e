"""Inputs that are objects in memory: SpectralCubes, DataArrays and plain arrays."""

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...config.values import to_beam, to_number
from ...errors import InputError
from ..header import Header
from ..sky import Cards, stepped
from .image import LazyArray

if TYPE_CHECKING:
    import xarray as xr

_DIMENSIONS = ("velocity", "y", "x")
# A cube that was sliced or converted keeps these, though they describe the file that it came from.
_STALE_KEYS = ("BSCALE", "BZERO", "BLANK", "DELTAV", "VELREF")
# A DataArray's channel widths may differ by this fraction, as those of a converted axis do.
_EVEN_STEP_TOLERANCE = 0.05


class InMemory(NamedTuple):
    """An object's data, with its metadata as FITS cards."""

    header: Header
    array: LazyArray  # (channel, y, x)
    beams: Array | None = None  # (channel, 3)
    velocity: Array | None = None  # radio, km/s, where the header does not give the axis


class _Filled:
    """A SpectralCube's data with its mask applied."""

    def __init__(self, cube: Any) -> None:
        self.cube = cube
        self.shape = cube.shape

    def __getitem__(self, view: Any) -> Array:
        return np.asarray(self.cube.unitless_filled_data[view])


def from_spectral_cube(cube: Any) -> InMemory:
    """Return the data of any of spectral-cube's cubes, blank where they are masked."""
    with warnings.catch_warnings():
        # They tell of cards that spectral-cube has already corrected.
        warnings.simplefilter("ignore")
        cube = cube.with_fill_value(np.nan)
        header = Header.from_astropy(cube.header)
        for key in _STALE_KEYS:
            header.values.pop(key, None)
        header.values["BUNIT"] = cube.unit.to_string() or header.text("BUNIT")
        beams = None
        if hasattr(cube, "unmasked_beams"):
            table = cube.unmasked_beams
            beams = np.column_stack(
                [table.major.to_value("arcsec"), table.minor.to_value("arcsec"), table.pa.to_value("deg")]
            )
    if hasattr(cube, "use_dask_scheduler"):
        # A DaskSpectralCube has no public way to give its masked data without computing them.
        return InMemory(header, cube._get_filled_data(fill=np.nan), beams)
    return InMemory(header, _Filled(cube), beams)


def cards_from(attributes: Mapping[str, Any]) -> Cards:
    """Return the FITS cards that the attributes of a DataArray or Dataset stand for."""
    wcs = attributes.get("wcs", {})
    if isinstance(wcs, str):
        from astropy.io import fits

        wcs = fits.Header.fromstring(wcs)
    cards = dict(wcs.celestial.to_header() if hasattr(wcs, "celestial") else wcs)
    cards["BUNIT"] = str(attributes.get("units", ""))
    cards["SPECSYS"] = attributes.get("frame", "")
    if attributes.get("rest_frequency") is not None:
        cards["RESTFRQ"] = to_number(attributes["rest_frequency"], "Hz")
    if attributes.get("beam") is not None:
        major, minor, angle = to_beam(attributes["beam"])
        cards.update(BMAJ=major / 3600, BMIN=minor / 3600, BPA=angle)
    return cards


def _velocities(coordinate: "xr.DataArray") -> Array:
    """Return a velocity coordinate's values in km/s."""
    try:
        # xarray drops the unit of a Quantity here, so none is assumed.
        velocity = coordinate.values * to_number(f"1 {coordinate.attrs['units']}", "km/s")
    except (KeyError, ValueError):
        raise InputError(
            'a DataArray needs the unit of its velocities. Set array["velocity"].attrs["units"], such as "km/s".'
        ) from None
    steps = np.diff(velocity)
    if steps.size == 0 or not np.abs(steps / steps[0] - 1).max() < _EVEN_STEP_TOLERANCE:
        raise InputError("a DataArray needs two or more evenly spaced velocities.")
    return velocity


def placed(cards: Cards, array: "xr.DataArray | xr.Dataset") -> Cards:
    """Return the cards for a DataArray or Dataset that may have been cut, coarsened or averaged since it got them."""
    if {"x", "y"} - {*array.dims, *array.coords}:
        # A mean along an axis lies nowhere in particular.
        return {key: value for key, value in cards.items() if key.rstrip("12") not in ("CTYPE", "CRPIX", "CRVAL")}
    if "CRPIX1" not in cards:
        return cards
    try:
        return stepped(cards, np.atleast_1d(array["x"].values), np.atleast_1d(array["y"].values))
    except ValueError as error:
        raise InputError(f"the {type(array).__name__} has sky coordinates, but {error}. Slice it evenly.") from None


def from_array(array: Any) -> InMemory:
    """Return a plain array, a masked array or a Quantity as a map without coordinates."""
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(
            f"a plain array must be a map of numbers, and this one has {array.ndim} axes. A cube or a spectrum "
            "needs its velocities: give an HDU, a SpectralCube, or a DataArray as `open_cube` returns."
        )
    unit = array.unit.to_string() if hasattr(array, "unit") else ""
    values = np.ma.asarray(getattr(array, "value", array)).astype(np.float32)
    return InMemory(Header({"BUNIT": unit}), np.ma.filled(values, np.nan)[None])


def _refuse_other_rest_frequency(cards: Cards, given_mhz: float | None) -> None:
    stated_mhz = cards.get("RESTFRQ", 0) / 1e6
    if stated_mhz and given_mhz and not math.isclose(stated_mhz, given_mhz, rel_tol=1e-9):
        raise InputError(
            f"rest_frequency: the DataArray's velocities already refer to {stated_mhz:.4f} MHz. "
            "Give it to `open_cube` instead."
        )


def from_data_array(array: "xr.DataArray", rest_frequency: float | None) -> InMemory:
    """Return the data of a DataArray like those of `open_cube`, also after slicing or arithmetic.

    `rest_frequency` is the config's, in MHz.
    """
    array = array.rename({name: "velocity" for name in array.dims if str(name).startswith("channel")})
    has_channels = "velocity" in array.dims
    if not set(array.dims) <= set(_DIMENSIONS) or (has_channels and "velocity" not in array.coords):
        raise InputError(
            "a DataArray needs dimensions among (velocity, y, x) and a velocity coordinate, as `open_cube` gives."
        )
    try:
        cards = cards_from(array.attrs)
    except (TypeError, ValueError) as error:
        raise InputError(f"the DataArray: its `wcs`, `beam` or `rest_frequency` is unusable: {error}.") from None
    if hasattr(array.data, "unit"):
        cards["BUNIT"] = array.data.unit.to_string()
        array = array.copy(data=array.data.value)
    cards = placed(cards, array)
    velocity = None
    if has_channels:
        velocity = _velocities(array["velocity"])
        _refuse_other_rest_frequency(cards, rest_frequency)
    missing = [name for name in _DIMENSIONS if name not in array.dims]
    return InMemory(Header(cards), array.expand_dims(missing).transpose(*_DIMENSIONS).data, velocity=velocity)

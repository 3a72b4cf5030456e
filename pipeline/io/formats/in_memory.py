"""SpectralCubes, DataArrays and plain arrays."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...config.values import to_beam, to_number
from ...errors import InputError
from ..header import Header
from ..sky import stepped


class InMemory(NamedTuple):
    header: Header
    array: Any  # (channel, y, x), sliced lazily
    beams: Array | None = None  # (channel, 3)
    velocity: Array | None = None  # radio, km/s, where the header does not give the axis


class _Filled:
    """A SpectralCube's data with its mask applied."""

    def __init__(self, cube: Any) -> None:
        self.cube, self.shape = cube, cube.shape

    def __getitem__(self, view: Any) -> Array:
        return np.asarray(self.cube.unitless_filled_data[view])


def from_spectral_cube(cube: Any) -> InMemory:
    with warnings.catch_warnings():
        # They tell of cards that spectral-cube has already mended.
        warnings.simplefilter("ignore")
        cube = cube.with_fill_value(np.nan)
        header = Header.from_astropy(cube.header)
        # A cube that was sliced or converted keeps cards that describe the file that it came from.
        for stale in ("BSCALE", "BZERO", "BLANK", "DELTAV", "VELREF"):
            header.values.pop(stale, None)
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


def cards_from(attributes: Mapping[str, Any]) -> dict[str, Any]:
    wcs = attributes.get("wcs", {})
    if isinstance(wcs, str):
        from astropy.io import fits

        wcs = fits.Header.fromstring(wcs)
    values = dict(wcs.celestial.to_header() if hasattr(wcs, "celestial") else wcs)
    values |= {"BUNIT": str(attributes.get("units", "")), "SPECSYS": attributes.get("frame", "")}
    if (rest := attributes.get("rest_frequency")) is not None:
        values["RESTFRQ"] = to_number(rest, "Hz")
    if (beam := attributes.get("beam")) is not None:
        major, minor, angle = to_beam(beam)
        values.update(BMAJ=major / 3600, BMIN=minor / 3600, BPA=angle)
    return values


def _velocities(coordinate: Any) -> Array:
    try:
        # xarray drops the unit of a Quantity here, so none is assumed.
        velocity = coordinate.values * to_number(f"1 {coordinate.attrs['units']}", "km/s")
    except (KeyError, ValueError):
        raise InputError(
            'a DataArray needs the unit of its velocities. Set array["velocity"].attrs["units"], such as "km/s".'
        ) from None
    steps = np.diff(velocity)
    if steps.size == 0 or not np.abs(steps / steps[0] - 1).max() < 0.05:
        raise InputError("a DataArray needs two or more evenly spaced velocities.")
    return velocity


def placed(cards: dict[str, Any], array: Any) -> dict[str, Any]:
    """The cards for a DataArray or Dataset that may have been cut, coarsened or averaged."""
    if {"x", "y"} - {*array.dims, *array.coords}:
        # A mean along an axis lies nowhere in particular.
        return {key: value for key, value in cards.items() if key.rstrip("12") not in ("CTYPE", "CRPIX", "CRVAL")}
    if "CRPIX1" not in cards:
        return cards
    try:
        return stepped(cards, *(np.atleast_1d(array[name].values) for name in "xy"))
    except ValueError as error:
        raise InputError(f"the {type(array).__name__} has sky coordinates, but {error}. Slice it evenly.") from None


def from_array(array: Any) -> InMemory:
    """A map, or a Quantity that is one, with no coordinates."""
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(
            f"a plain array must be a map of numbers, and this one has {array.ndim} axes. A cube or a spectrum "
            "needs its velocities: give an HDU, a SpectralCube, or a DataArray as `open_cube` returns."
        )
    unit = array.unit.to_string() if hasattr(array, "unit") else ""
    plain = np.ma.filled(np.ma.asarray(getattr(array, "value", array)).astype(np.float32), np.nan)
    return InMemory(Header({"BUNIT": unit}), plain[None])


def from_data_array(array: Any, rest_frequency: float | None) -> InMemory:
    """A DataArray like those of `open_cube`, also after slicing or arithmetic. `rest_frequency` is in MHz."""
    array = array.rename({name: "velocity" for name in array.dims if str(name).startswith("channel")})
    if not set(array.dims) <= {"velocity", "y", "x"} or ("velocity" in array.dims and "velocity" not in array.coords):
        raise InputError(
            "a DataArray needs dimensions among (velocity, y, x) and a velocity coordinate, as `open_cube` gives."
        )
    try:
        values = cards_from(array.attrs)
    except (TypeError, ValueError) as error:
        raise InputError(f"the DataArray: its `wcs`, `beam` or `rest_frequency` is unusable: {error}.") from None
    if hasattr(array.data, "unit"):
        values["BUNIT"], array = array.data.unit.to_string(), array.copy(data=array.data.value)
    values = placed(values, array)
    velocity = _velocities(array["velocity"]) if "velocity" in array.dims else None
    own = values.get("RESTFRQ", 0) / 1e6
    if velocity is not None and own and rest_frequency and not math.isclose(own, rest_frequency, rel_tol=1e-9):
        raise InputError(
            f"rest_frequency: the DataArray's velocities already refer to {own:.4f} MHz. "
            "Give it to `open_cube` instead."
        )
    missing = [name for name in ("velocity", "y", "x") if name not in array.dims]
    return InMemory(Header(values), array.expand_dims(missing).transpose("velocity", "y", "x").data, None, velocity)

"""Plot a map that is in memory on sky axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..config.values import to_beam
from ..errors import InputError
from ..io.beams import Beam
from ..io.formats.in_memory import cards_from, placed
from ..io.header import Header
from ..io.sky import Sky, sky_cards
from .sky_axes import axis_names, draw_beam

if TYPE_CHECKING:
    import xarray as xr
    from astropy.wcs import WCS
    from matplotlib.axes import Axes


def _sky_of(maps: "xr.DataArray | xr.Dataset") -> Sky:
    shape = (maps.sizes.get("y", 1), maps.sizes.get("x", 1))
    cards = placed(cards_from(maps.attrs), maps)
    if "CTYPE1" not in cards:
        return Sky(shape, {})
    return Sky(shape, sky_cards(Header(cards), 1, 2))


def wcs_of(maps: "xr.DataArray | xr.Dataset") -> "WCS":
    """Return the celestial world coordinate system of a map, a cube or a Dataset.

    It stays right after the array is cut, taken with a step, or coarsened.

    Parameters
    ----------
    maps : xarray.DataArray or xarray.Dataset
        What `open_cube`, `map_cubes` or `read_maps` returned, or a part of it, with its attributes.

    Returns
    -------
    astropy.wcs.WCS
        A two-dimensional WCS from the array's own pixel indices (x, y) to degrees on the sky.

    Raises
    ------
    InputError
        If the attributes have no sky coordinates. Arithmetic in xarray may drop them.
    """
    sky = _sky_of(maps)
    if not sky.cards:
        raise InputError(
            "wcs_of: it has no sky coordinates. If arithmetic dropped them, use `assign_attrs(other.attrs)`."
        )
    return sky.wcs


def plot_map(image: "xr.DataArray", *, axes: "Axes | None" = None, **options: Any) -> "Axes":
    """Draw a map on sky axes, with its beam and a colour bar.

    Parameters
    ----------
    image : xarray.DataArray
        One map with the dimensions y and x, such as ``maps["ntot"]``. Its name and its attribute ``units`` label the
        colour bar. A lazy map is computed. One with no sky coordinates is drawn on pixel axes.
    axes : matplotlib.axes.Axes, optional
        Where to draw. They must have been made with ``projection=wcs_of(image)``. The default is a new figure.
    **options
        Passed to `matplotlib.axes.Axes.imshow`, such as ``cmap``, or ``vmin`` and ``vmax`` in the map's unit.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the map.

    Raises
    ------
    InputError
        If `image` is a Dataset, or has other dimensions than y and x.
    """
    from matplotlib import pyplot

    is_dataset = hasattr(image, "data_vars")
    if is_dataset or set(image.dims) != {"y", "x"}:
        raise InputError('plot_map: it takes one map with the dimensions y and x, such as maps["ntot"].')
    sky = _sky_of(image)
    if axes is None:
        axes = pyplot.figure(layout="constrained").add_subplot(projection=sky.wcs)
    options = {"origin": "lower", "interpolation": "nearest"} | options
    drawn = axes.imshow(np.asarray(image.transpose("y", "x")), **options)

    label = str(image.name or "")
    if unit := image.attrs.get("units"):
        label += f" ({unit})"
    axes.figure.colorbar(drawn, ax=axes).set_label(label, parse_math=False)
    if sky.cards:
        x_name, y_name = axis_names(sky)
        axes.set(xlabel=x_name, ylabel=y_name)
        if image.attrs.get("beam") is not None:
            draw_beam(axes, sky, Beam(*to_beam(image.attrs["beam"])))
    return axes

"""Maps on sky axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..config.values import to_beam
from ..errors import InputError
from ..io.beams import Beam
from ..io.formats.in_memory import cards_from, placed
from ..io.header import Header
from ..io.sky import Sky, sky_cards
from .figures import draw_beam

if TYPE_CHECKING:
    import xarray as xr
    from astropy.wcs import WCS
    from matplotlib.axes import Axes


def _sky_of(maps: "xr.DataArray | xr.Dataset") -> Sky:
    cards, shape = placed(cards_from(maps.attrs), maps), (maps.sizes.get("y", 1), maps.sizes.get("x", 1))
    return Sky(shape, sky_cards(Header(cards), 1, 2) if "CTYPE1" in cards else {})


def wcs_of(maps: "xr.DataArray | xr.Dataset") -> "WCS":
    """The celestial WCS of a map, a cube or a Dataset, also after it was cut with a step or coarsened."""
    if not (sky := _sky_of(maps)).cards:
        raise InputError(
            "wcs_of: it has no sky coordinates. If arithmetic dropped them, use `assign_attrs(other.attrs)`."
        )
    return sky.wcs


def plot_map(image: "xr.DataArray", *, axes: "Axes | None" = None, **options: Any) -> "Axes":
    """Draw a map on sky axes, with its beam and a colour bar. The options are those of `imshow`.

    Given axes need `projection=wcs_of(image)`.
    """
    from matplotlib import pyplot

    if hasattr(image, "data_vars") or set(image.dims) != {"y", "x"}:
        raise InputError('plot_map: it takes one map with the dimensions y and x, such as maps["ntot"].')
    sky, options = _sky_of(image), {"origin": "lower", "interpolation": "nearest"} | options
    axes = axes or pyplot.figure(layout="constrained").add_subplot(projection=sky.wcs)
    shown = axes.imshow(np.asarray(image.transpose("y", "x")), **options)
    unit = image.attrs.get("units")
    bar = axes.figure.colorbar(shown, ax=axes)
    bar.set_label(f"{image.name or ''} ({unit})" if unit else str(image.name or ""), parse_math=False)
    if sky.cards:
        names = (
            ("RA", "Dec")
            if sky.cards["CTYPE1"].startswith("RA")
            else (sky.cards["CTYPE1"][:4], sky.cards["CTYPE2"][:4])
        )
        axes.set(xlabel=names[0], ylabel=names[1])
        if image.attrs.get("beam") is not None:
            draw_beam(axes, sky, Beam(*to_beam(image.attrs["beam"])))
    return axes

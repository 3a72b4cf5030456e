"""Draw summary.png: a result's main maps, and its mean spectrum. Lengths are in inches."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics import flags
from ..results.provenance import Provenance
from ..results.registry import MOST_SEVERE_FIRST, MapKey
from ..results.result import StoredResult
from ..results.summary import fallback_temperature, overview_slices
from .canvas import PAGE_WIDTH, Canvas, open_canvas, typeset_units
from .pixel_figure import ROW_HEIGHT, draw_spectrum_row
from .pixels import MOST_MEAN_SPECTRA, PixelView
from .sky_axes import add_sky_axes, draw_beam

if TYPE_CHECKING:
    from astropy.wcs import WCS

# The first few of these that vary are drawn, and then the components and the flags.
_MAPS_BY_PRIORITY = (
    "ntot",
    "ntot_error",
    "tau",
    "tex",
    "tkin",
    "density",
    "trot",
    "velocity",
    "moment0",
    "moment1",
    "moment2",
    "noise",
    "ntot_limit",
)
_MOST_MAPS = 6
# A larger map is sampled down to this.
_MOST_PIXELS = 400**2

_HEADING_HEIGHT = 0.5
# The room for a panel's title and labels.
_ROW_GAP = 0.85
# A map whose height over width is outside these limits is stretched to fill its panel.
_TRUE_ASPECT_LIMITS = (0.04, 12)

# The percentiles of a map that its colour scale spans.
COLOUR_PERCENTILES = (1, 99.5)
# Larger values are shown in units of a power of ten.
_LARGEST_PLAIN_VALUE = 1e4
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_UNDETECTED_GREY = 0.82
_HARMLESS_FLAG_COLOURS = {0: "#1f77b4", flags.BORROWED: "#a6cee3"}
_FLAG_COLOURS = ("#d62728", "#ff7f0e", "#9467bd", "#8c564b", "#e377c2", "#bcbd22", "black")
_COMPONENT_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6")


class _Layout(NamedTuple):
    """The size of each map's panel, and how many lie side by side."""

    width: float
    height: float
    columns: int


class _ColouredMap(NamedTuple):
    """A map as it is drawn."""

    image: Array  # (y, x)
    title: str
    options: dict[str, Any]  # for imshow
    class_names: Sequence[str] = ()  # where the image's values are indices of classes


def _layout_for(shape: tuple[int, int]) -> _Layout:
    aspect = shape[0] / shape[1]
    if aspect < 0.3:
        return _Layout(11.6, min(max(11.6 * aspect, 0.9), 2.4), columns=1)
    if aspect < 0.6:
        return _Layout(5.1, 5.1 * aspect, columns=2)
    if aspect > 2.2:
        return _Layout(1.6, min(1.6 * aspect, 6.0), columns=4)
    return _Layout(3.0, 2.65, columns=3)


def _colour_classes(indices: Array, title: str, names: list[str], colours: list[str]) -> _ColouredMap:
    from matplotlib.colors import ListedColormap

    options = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(names) - 0.5}
    return _ColouredMap(indices, title, options, names)


def _colour_flags(bits: Array) -> _ColouredMap:
    """Return the map of each detected pixel's most severe flag."""
    most_severe = np.select([bits & flag > 0 for flag in MOST_SEVERE_FIRST], MOST_SEVERE_FIRST, 0)
    is_detected = bits & (flags.UNOBSERVED | flags.UNDETECTED) == 0
    occurring = np.union1d(most_severe[is_detected], [0])
    indices = np.where(is_detected, np.searchsorted(occurring, most_severe), np.nan)
    names = [str(flag or "none") for flag in occurring]
    spare_colours = itertools.cycle(_FLAG_COLOURS)
    colours = [_HARMLESS_FLAG_COLOURS.get(flag) or next(spare_colours) for flag in occurring]
    return _colour_classes(indices, "gravest flag", names, colours)


def _colour_components(key: MapKey, counts: Array) -> _ColouredMap:
    names = [str(count) for count in range(1, int(np.nanmax(counts)) + 1)]
    colours = list(itertools.islice(itertools.cycle(_COMPONENT_COLOURS), len(names)))
    return _colour_classes(counts - 1, key.label, names, colours)


def _colour_quantity(key: MapKey, image: Array) -> _ColouredMap:
    title = key.label
    unit = typeset_units(key.unit)
    if key.quantity == "density":
        image = np.log10(image)
        title = f"log {title}"
    finite = image[np.isfinite(image)]
    low, high = np.percentile(finite, COLOUR_PERCENTILES) if finite.size else (0.0, 1.0)

    scale = 1.0
    largest = max(abs(low), abs(high))
    if largest > _LARGEST_PLAIN_VALUE:
        power = math.floor(math.log10(largest))
        scale = 10.0**power
        unit = f"10{str(power).translate(_SUPERSCRIPTS)} {unit}"
    colour_map = "RdYlBu_r" if key.quantity in ("velocity", "moment1") else "viridis"
    options = {"cmap": colour_map, "vmin": low / scale, "vmax": high / scale}
    return _ColouredMap(image / scale, f"{title} ({unit})" if unit else title, options)


def _colour_map(key: MapKey, image: Array) -> _ColouredMap:
    if key.quantity == "flags":
        return _colour_flags(image)
    if key.quantity == "components":
        return _colour_components(key, image)
    return _colour_quantity(key, image)


def _varies(image: Array) -> bool:
    return bool(np.fmax.reduce(image, None) > np.fmin.reduce(image, None))


def _read_quantities(result: StoredResult, rows: slice, columns: slice) -> dict[str, Array]:
    """Return these rows and columns of N, and of the most important other maps that vary."""
    images: dict[str, Array] = {}
    for name in filter(result.has, _MAPS_BY_PRIORITY):
        if name == "trot" and result.provenance.method_facts.trot_is_tex:
            continue
        image = result.image(name, rows, columns)
        if name == "tex" and result.has("flags"):
            # A fallback temperature would pass for a measured one.
            bits = result.image("flags", rows, columns)
            image[fallback_temperature(result.provenance, name, bits)] = np.nan
        if name == "ntot" or _varies(image):
            images[name] = image
        if len(images) == _MOST_MAPS:
            break
    return images


def _read_images(result: StoredResult, rows: slice, columns: slice) -> dict[str, Array]:
    """Return these rows and columns of all maps that are drawn, by name and in order."""
    images = _read_quantities(result, rows, columns)
    if result.has("components"):
        counts = result.image("components", rows, columns)
        if (counts > 1).any():
            images["components"] = counts
    if result.has("flags"):
        images["flags"] = result.image("flags", rows, columns)
    return images


class _MapPanels:
    """The grid of a figure's maps. Their images have every `step`-th pixel of the result."""

    def __init__(self, canvas: Canvas, provenance: Provenance, step: int, is_undetected: Array | None) -> None:
        self.canvas = canvas
        self.sky = provenance.sky
        self.wcs: WCS | None = self.sky.wcs
        self.beam = provenance.beam
        self.layout = _layout_for(provenance.shape)
        self.step = step
        self.is_undetected = is_undetected

    def draw(self, index: int, coloured: _ColouredMap) -> None:
        """Draw a map, with its title and its colour bar, in the panel of this index."""
        width, height, columns = self.layout
        row, column = divmod(index, columns)
        left = column * PAGE_WIDTH / columns + 0.6
        top = _HEADING_HEIGHT + row * (height + _ROW_GAP) + 0.3

        axes = add_sky_axes(self.canvas.figure, self.canvas.box(left, top, width, height), self.sky, self.wcs)
        placement = self._placement(coloured.image)
        if self.is_undetected is not None and self.is_undetected.any():
            grey = np.where(self.is_undetected, _UNDETECTED_GREY, np.nan)
            axes.imshow(grey, cmap="gray", vmin=0, vmax=1, **placement)
        drawn = axes.imshow(coloured.image, **coloured.options, **placement)
        if self.wcs is not None and self.beam:
            draw_beam(axes, self.sky, self.beam)
        self.canvas.add_text(left + width / 2, top - 0.08, coloured.title, ha="center", size=10)

        bar: Any = self.canvas.figure.colorbar(drawn, cax=self.canvas.add_axes(left + width + 0.08, top, 0.13, height))
        if coloured.class_names:
            bar.set_ticks(range(len(coloured.class_names)), labels=coloured.class_names)
        else:
            bar.locator.set_params(nbins=5 if height > 1.5 else 3)

    def _placement(self, image: Array) -> dict[str, Any]:
        """Return the options of imshow that put a sampled image on the pixel coordinates of the whole map."""
        step = self.step
        row_count, column_count = image.shape
        extent = (-step / 2, (column_count - 0.5) * step, -step / 2, (row_count - 0.5) * step)
        flattest, tallest = _TRUE_ASPECT_LIMITS
        aspect = "equal" if flattest < self.sky.shape[0] / self.sky.shape[1] < tallest else "auto"
        return {"origin": "lower", "extent": extent, "interpolation": "nearest", "aspect": aspect}


def summary_figure(result: StoredResult, mean: PixelView | None) -> bytes:
    """Return a PNG of the maps that vary, and of the mean spectra with their windows shaded."""
    provenance = result.provenance
    rows, columns = overview_slices(provenance.shape, _MOST_PIXELS)
    images = _read_images(result, rows, columns)
    is_undetected = images["flags"] & flags.UNDETECTED > 0 if "flags" in images else None

    layout = _layout_for(provenance.shape)
    maps_bottom = _HEADING_HEIGHT + (layout.height + _ROW_GAP) * math.ceil(len(images) / layout.columns)
    spectra_height = ROW_HEIGHT if mean and mean.spectra else 0
    with open_canvas(maps_bottom + spectra_height) as canvas:
        canvas.add_text(PAGE_WIDTH / 2, 0.25, provenance.title, ha="center", size=12)
        canvas.add_text(PAGE_WIDTH / 2, 0.45, "Grey is undetected; white is unobserved, or has no value.", ha="center")
        panels = _MapPanels(canvas, provenance, rows.step, is_undetected)
        for index, (name, image) in enumerate(images.items()):
            panels.draw(index, _colour_map(provenance.maps[name], image))
        if mean and mean.spectra:
            titled = mean._replace(title=f"{mean.title}; the window is shaded")
            draw_spectrum_row(canvas, maps_bottom, PAGE_WIDTH, titled, MOST_MEAN_SPECTRA)
        return canvas.to_png()

"""Figures: maps on sky axes, spectra and rotation diagrams.

No label goes through Matplotlib's maths parser, which is slow and would read users' text as formulas.
"""

import contextlib
import io
import itertools
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics import flags
from ..engine.samples import runs
from ..io.beams import Beam
from ..io.sky import Sky
from ..results.provenance import Provenance
from ..results.registry import MAPS, MOST_SEVERE_FIRST, describe
from ..results.result import StoredResult
from ..results.summary import fallback_temperature, overview_slices
from .pixels import Diagram, PixelView, Spectrum, describe_values

_PANELS = (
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
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "font.family": "DejaVu Sans",
}
_MOST_SPECTRA = 4
_COLUMN_INCHES, _SPECTRUM_INCHES = 4.4, 2.4
_SOUND_COLOURS = {"none": "#1f77b4", str(flags.BORROWED): "#a6cee3"}
_DOUBT_COLOURS = ("#d62728", "#ff7f0e", "#9467bd", "#8c564b", "#e377c2", "#bcbd22", "black")
_COUNT_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6")


@contextlib.contextmanager
def drawing(width: float, height: float, image: io.BytesIO) -> Iterator[Any]:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        figure = Figure((width, height), dpi=100)
        yield figure
        figure.savefig(image, format="png", dpi=100, metadata={"Software": None}, pil_kwargs={"compress_level": 3})


def box(figure: Any, left: float, top: float, width: float, height: float) -> tuple[float, float, float, float]:
    """From inches below the top left corner. Fixed places spare a layout engine's extra draws."""
    across, down = figure.get_size_inches()
    return left / across, 1 - (top + height) / down, width / across, height / down


def _pretty(unit: str) -> str:
    return unit.replace(" s-1", "/s").replace("-2", "⁻²").replace("-3", "⁻³")


def _sky_axes(figure: Any, place: tuple[float, ...], sky: Sky, wcs: Any) -> Any:
    if wcs is None:
        return figure.add_axes(place, xlabel="x (pixel)", ylabel="y (pixel)")
    from astropy.visualization.wcsaxes import WCSAxes

    axes = figure.add_axes(WCSAxes(figure, place, wcs=wcs))
    equatorial = sky.cards["CTYPE1"].startswith("RA")
    labels = ("RA", "Dec") if equatorial else (sky.cards["CTYPE1"][:4], sky.cards["CTYPE2"][:4])
    for coordinate, label, side in zip(axes.coords, labels, "bl", strict=True):
        coordinate.set_ticks(number=4)
        coordinate.set_axislabel(label, minpad=0.6)
        coordinate.set_ticklabel(size=7.5, exclude_overlapping=True, rotation=90 * (side == "l"))
        for put in (
            coordinate.set_ticks_position,
            coordinate.set_ticklabel_position,
            coordinate.set_axislabel_position,
        ):
            put(side)
        if equatorial:
            coordinate.set_separator(tuple("ʰᵐˢ" if side == "b" else "°\u2032\u2033"))
        else:
            coordinate.set_format_unit("deg", decimal=True, show_decimal_unit=False)
    return axes


def draw_beam(axes: Any, sky: Sky, beam: Beam) -> None:
    """In a margin of its own, beside the map."""
    from matplotlib.patches import Polygon

    turn = np.linspace(0, 2 * np.pi, 40)
    half_maximum = math.sqrt(2 * math.log(2)) * np.linalg.cholesky(beam.covariance)
    outline = np.linalg.solve(sky.scale_matrix, half_maximum @ [np.cos(turn), np.sin(turn)]).T
    size, gap = np.ptp(outline, axis=0), 0.02 * min(sky.shape)
    if size[0] < sky.shape[1] and size[1] < sky.shape[0]:
        corner = np.array([-0.5 - gap - size[0], gap - 0.5])
        axes.add_patch(
            Polygon(outline - outline.min(axis=0) + corner, facecolor="0.55", edgecolor="0.2", linewidth=0.6)
        )
        axes.set_xlim(left=corner[0] - gap)


class _Panel(NamedTuple):
    """The inches of a map, and how many lie side by side."""

    width: float
    height: float
    columns: int

    @classmethod
    def of(cls, shape: Sequence[int]) -> "_Panel":
        ratio = shape[0] / shape[1]
        if ratio < 0.3:
            return cls(11.6, min(max(11.6 * ratio, 0.9), 2.4), 1)
        if ratio < 0.6:
            return cls(5.1, 5.1 * ratio, 2)
        return cls(1.6, min(1.6 * ratio, 6.0), 4) if ratio > 2.2 else cls(3.0, 2.65, 3)


def _colour_scale(name: str, image: Array) -> tuple[Array, dict[str, Any], str, list[str] | None]:
    """The image to draw, its options, the title, and the names of its classes if it has any."""
    from matplotlib.colors import ListedColormap

    entry = describe(name) or MAPS["flags"]
    if name in ("flags", "components"):
        kinds, names = (
            _classes(image) if name == "flags" else (image - 1, [str(n + 1) for n in range(int(np.nanmax(image)))])
        )
        others = itertools.cycle(_DOUBT_COLOURS if name == "flags" else _COUNT_COLOURS)
        colours = ListedColormap([_SOUND_COLOURS.get(own) or next(others) for own in names])
        return (
            kinds,
            {"cmap": colours, "vmin": -0.5, "vmax": len(names) - 0.5},
            "gravest flag" if name == "flags" else entry.label,
            names,
        )
    title, unit = entry.label, _pretty(entry.unit)
    if name == "density":
        image, title = np.log10(image), f"log {title}"
    known = image[np.isfinite(image)]
    low, high = np.percentile(known, [1, 99.5]) if known.size else (0.0, 1.0)
    if (largest := max(abs(low), abs(high))) > 1e4:
        power = math.floor(math.log10(largest))
        image, low, high = image / 10.0**power, low / 10.0**power, high / 10.0**power
        unit = f"10{str(power).translate(_RAISED)} {unit}"
    options = {"cmap": "RdYlBu_r" if name in ("velocity", "moment1") else "viridis", "vmin": low, "vmax": high}
    return image, options, f"{title} ({unit})" if unit else title, None


def _classes(bits: Array) -> tuple[Array, list[str]]:
    """Each mapped pixel's gravest flag, as an index into those that occur."""
    gravest = np.select([bits & flag > 0 for flag in MOST_SEVERE_FIRST], MOST_SEVERE_FIRST, 0)
    is_mapped = bits & (flags.UNOBSERVED | flags.UNDETECTED) == 0
    found = np.union1d(gravest[is_mapped], [0])
    return np.where(is_mapped, np.searchsorted(found, gravest), np.nan), [str(flag or "none") for flag in found]


def _draw_map(
    figure: Any,
    corner: tuple[float, float],
    name: str,
    image: Array,
    undetected: Array,
    step: int,
    provenance: Provenance,
    wcs: Any,
) -> None:
    sky, panel = provenance.sky, _Panel.of(provenance.shape)
    (image, options, title, classes), (left, top) = _colour_scale(name, image), corner
    axes = _sky_axes(figure, box(figure, left + 0.6, top + 0.3, panel.width, panel.height), sky, wcs)
    extent = (-step / 2, (image.shape[1] - 0.5) * step, -step / 2, (image.shape[0] - 0.5) * step)
    aspect = "equal" if 0.04 < sky.shape[0] / sky.shape[1] < 12 else "auto"
    placing = {"origin": "lower", "extent": extent, "interpolation": "nearest", "aspect": aspect}
    if undetected.any():
        axes.imshow(np.where(undetected, 0.82, np.nan), cmap="gray", vmin=0, vmax=1, **placing)
    shown = axes.imshow(image, **options, **placing)
    if wcs is not None and provenance.beam:
        draw_beam(axes, sky, provenance.beam)
    figure.text(*box(figure, left + 0.6 + panel.width / 2, top + 0.22, 0, 0)[:2], title, ha="center", size=10)
    bar = figure.colorbar(
        shown, cax=figure.add_axes(box(figure, left + panel.width + 0.68, top + 0.3, 0.13, panel.height))
    )
    if classes:
        bar.set_ticks(range(len(classes)), labels=classes)
    else:
        bar.locator.set_params(nbins=5 if panel.height > 1.5 else 3)


def _draw_spectrum(axes: Any, spectrum: Spectrum) -> None:
    half = np.gradient(spectrum.velocity) / 2
    for start, stop in runs(spectrum.window):
        axes.axvspan(
            spectrum.velocity[start] - half[start],
            spectrum.velocity[stop - 1] + half[stop - 1],
            color="#dcebf7",
            linewidth=0,
        )
    axes.axhline(0, color="0.6", linewidth=0.6)
    axes.plot(spectrum.velocity, spectrum.data, drawstyle="steps-mid", color="0.15", linewidth=0.7)
    if spectrum.model is not None:
        axes.plot(spectrum.velocity, spectrum.model, color="#d1342f", linewidth=1.0)
    for component in spectrum.components.values() if len(spectrum.components) > 1 else ():
        axes.plot(spectrum.velocity, component, "--", linewidth=0.8)
    axes.set(xlim=spectrum.velocity[[0, -1]], xlabel="radio velocity (km/s)", ylabel="T (K)")
    axes.locator_params(nbins=5)
    axes.text(0.02, 0.96, spectrum.label, transform=axes.transAxes, va="top")


def _draw_diagram(axes: Any, diagram: Diagram) -> None:
    """Lines under two sigma are drawn at their upper limits."""
    seen = ~(diagram.column < 2 * diagram.error)
    axes.plot(diagram.energy, np.log(diagram.model), color="#d1342f", linewidth=1.0)
    axes.errorbar(
        diagram.energy[seen],
        np.log(diagram.column[seen]),
        np.nan_to_num(diagram.error / diagram.column)[seen],
        fmt="o",
        color="0.15",
        markersize=4,
    )
    axes.plot(diagram.energy[~seen], np.log(np.maximum(diagram.column, 0) + 3 * diagram.error)[~seen], "v", color="0.5")
    axes.set(xlabel="E_u (K)", ylabel="ln(N_u/g_u), corrected")


def _draw_row(figure: Any, top: float, width: float, view: PixelView, most: int) -> None:
    panels: list[Any] = [*view.spectra[: most - bool(view.diagram)], *([view.diagram] if view.diagram else [])]
    figure.text(*box(figure, 0.7, top + 0.22, 0, 0)[:2], view.title, size=10)
    for index, panel in enumerate(panels):
        axes = figure.add_axes(
            box(
                figure, 0.7 + index * width / len(panels), top + 0.3, width / len(panels) - 0.85, _SPECTRUM_INCHES - 0.8
            )
        )
        (_draw_diagram if isinstance(panel, Diagram) else _draw_spectrum)(axes, panel)


def summary_figure(result: StoredResult, mean: PixelView | None) -> bytes:
    """The maps that vary, and the mean spectrum with its window shaded."""
    provenance, image = result.provenance, io.BytesIO()
    rows, columns = overview_slices(provenance.shape, 400**2)
    images: dict[str, Array] = {}
    for name in (
        name
        for name in _PANELS
        if name in provenance.maps and not (name == "trot" and provenance.method_facts.trot_is_tex)
    ):
        values = result.image(name, rows, columns)
        if name == "tex" and "flags" in provenance.maps:
            # A fallback temperature would pass for a measured one.
            values[fallback_temperature(provenance, name, result.image("flags", rows, columns))] = np.nan
        if len(images) < 6 and (name == "ntot" or np.fmax.reduce(values, None) > np.fmin.reduce(values, None)):
            images[name] = values
    bits = result.image("flags", rows, columns) if "flags" in provenance.maps else np.zeros((1, 1), int)
    if "components" in provenance.maps and ((counts := result.image("components", rows, columns)) > 1).any():
        images["components"] = counts
    if "flags" in provenance.maps:
        images["flags"] = bits
    panel, width = _Panel.of(provenance.shape), 3 * _COLUMN_INCHES
    top = 0.5 + (panel.height + 0.85) * math.ceil(len(images) / panel.columns)
    with drawing(width, top + _SPECTRUM_INCHES * bool(mean and mean.spectra), image) as figure:
        figure.text(*box(figure, width / 2, 0.25, 0, 0)[:2], provenance.title, ha="center", size=12)
        figure.text(
            *box(figure, width / 2, 0.45, 0, 0)[:2],
            "Grey is undetected; white is unobserved, or has no value.",
            ha="center",
        )
        wcs = provenance.sky.wcs
        for index, (name, values) in enumerate(images.items()):
            corner = index % panel.columns * width / panel.columns, 0.5 + index // panel.columns * (panel.height + 0.85)
            _draw_map(figure, corner, name, values, bits & flags.UNDETECTED > 0, rows.step, provenance, wcs)
        if mean and mean.spectra:
            _draw_row(figure, top, width, mean._replace(title=f"{mean.title}; the window is shaded"), _MOST_SPECTRA)
    return image.getvalue()


def pixel_figure(views: Sequence[PixelView], every_line: bool = False) -> bytes:
    """A row for each pixel: spectra with the model in red, and its values."""
    image, width = io.BytesIO(), 3 * _COLUMN_INCHES
    if every_line:
        first, *_ = views
        further = first.spectra[3 - bool(first.diagram) :]
        views = [first, *(PixelView("", further[start : start + 3], {}) for start in range(0, len(further), 3))]
    with drawing(width, _SPECTRUM_INCHES * len(views), image) as figure:
        for index, view in enumerate(views):
            _draw_row(figure, index * _SPECTRUM_INCHES, width - 3, view, 3 if every_line else 2)
            lines = [
                part
                for label, text in describe_values(view.values)
                for part in textwrap.wrap(f"{label}: {_pretty(text).replace('+-', '±')}", 44)
            ]
            figure.text(
                *box(figure, width - 3, index * _SPECTRUM_INCHES + 0.3, 0, 0)[:2], "\n".join(lines), va="top", size=8.5
            )
    return image.getvalue()

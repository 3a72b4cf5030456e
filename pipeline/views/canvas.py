"""A Matplotlib figure that is laid out in inches, and saved as PNG.

Fixed positions spare the extra draws of a layout engine. No label goes through Matplotlib's maths parser, which is
slow and would read users' text as formulas.
"""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The width of every figure, in inches.
PAGE_WIDTH = 13.2
_DPI = 100
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "font.family": "DejaVu Sans",
}


class Canvas:
    """A figure on which positions are in inches, to the right of and below its top left corner."""

    def __init__(self, figure: "Figure") -> None:
        self.figure = figure

    def box(self, left: float, top: float, width: float, height: float) -> tuple[float, float, float, float]:
        """Return a rectangle as Matplotlib takes it: (left, bottom, width, height), in fractions of the figure."""
        page_width, page_height = self.figure.get_size_inches()
        return left / page_width, 1 - (top + height) / page_height, width / page_width, height / page_height

    def add_axes(self, left: float, top: float, width: float, height: float) -> "Axes":
        return self.figure.add_axes(self.box(left, top, width, height))

    def add_text(self, left: float, top: float, text: str, **options: Any) -> None:
        x, y, _, _ = self.box(left, top, 0, 0)
        self.figure.text(x, y, text, **options)

    def to_png(self) -> bytes:
        image = io.BytesIO()
        self.figure.savefig(
            image, format="png", dpi=_DPI, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
        )
        return image.getvalue()


@contextlib.contextmanager
def open_canvas(height: float) -> Iterator[Canvas]:
    """Yield an empty canvas of this height in inches. Draw and save it within the block, where the style applies."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield Canvas(Figure((PAGE_WIDTH, height), dpi=_DPI))


def typeset_units(text: str) -> str:
    """Return text with its FITS units as a reader expects them: "km s-1" gives "km/s", and "cm-2" gives "cm⁻²"."""
    return text.replace(" s-1", "/s").replace("-2", "⁻²").replace("-3", "⁻³")

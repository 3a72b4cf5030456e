"""`coldens plot`."""

from pathlib import Path
from typing import Annotated

import typer

from ..atomic import write_bytes
from ..errors import InputError
from .shared import Json, Overwrite, print_json, print_table


def _check_output(output: Path, overwrite: bool) -> None:
    if output.suffix.lower() != ".png" or (output.exists() and not overwrite):
        raise InputError(f"{output}: give the name of a new PNG file, or pass --overwrite.")
    if not output.parent.is_dir():
        raise InputError(f"{output}: there is no folder {output.parent}. Make it, or choose another.")


def plot(
    directory: Annotated[Path, typer.Argument(help="A run's output directory.")],
    pixel: Annotated[
        tuple[int, int] | None, typer.Option(metavar="X Y", help="In the maps, from 0. Default: the brightest.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="A PNG. Default: pixel_X_Y.png in the directory."),
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Plot one pixel's spectra, model and values."""
    from ..results.ownership import DEFAULT_PLOT
    from ..views.pixel_figure import pixel_figure
    from ..views.pixel_values import describe_values
    from ..views.viewer import view_pixel

    if output:
        _check_output(output, overwrite)
    view, (x, y) = view_pixel(directory, pixel)
    picture = pixel_figure([view], every_line=True)
    target = None
    if picture:
        target = output or directory / DEFAULT_PLOT.format(x=x, y=y)
        write_bytes(target, picture)

    if as_json:
        print_json({"pixel": [x, y], "figure": target, "values": view.values})
        return
    print_table(describe_values(view.values))
    print(f"The plot is {target}" if target else "A moment-0 map has no spectra to plot.")

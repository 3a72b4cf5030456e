"""`coldens ratio` and `coldens table`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from .shared import Json, Overwrite, print_json, print_table, refuse_to_replace

if TYPE_CHECKING:
    from astropy.table import Table

Directory = Annotated[Path, typer.Argument(help="A run's output directory.")]
_PRINTED_ROWS = 20
_PRINTED_QUANTITIES = ("mean_ntot", "mass", "momentum", "energy")


def ratio(
    first: Directory,
    second: Directory,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The output directory.")] = Path(
        "ratio"
    ),
    scale: Annotated[float, typer.Option(help="A factor on the ratio, such as one over an isotope ratio.")] = 1.0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Map the first result's N over the second's, on a common beam and grid."""
    from ..api.results import column_ratio

    result = column_ratio(first, second, output, scale=scale, overwrite=overwrite)
    summary = result.summary
    if as_json:
        print_json({"directory": result.directory, "summary": summary})
        return
    counts = f"{summary['mapped']} of {summary['pixels']}, {summary['unflagged']} without flags"
    rows = [("pixels with a ratio", counts)]
    if summary["mapped"]:
        rows.append(("median ratio", f"{summary['median']['ratio']:.4g}"))
    rows.append(("limits", f"{summary['upper_limits']} upper, {summary['lower_limits']} lower"))
    print_table(rows)
    print(f"Maps are in {result.directory}")


def table(
    directory: Directory,
    regions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A map or cube of labels, or a DS9 or CRTF file.")
    ] = None,
    hdu: Annotated[str | None, typer.Option(help="The extension that holds the labels.")] = None,
    rings: Annotated[str | None, typer.Option(help="Their edges in arcsec, such as 0,20,40; or one width.")] = None,
    centre: Annotated[
        str | None, typer.Option(help='"X,Y" in pixels, or "05h35m17s -05d22m30s". Default: the middle.')
    ] = None,
    inclination: Annotated[float, typer.Option(help="Of the rings, degrees.")] = 0.0,
    angle: Annotated[float, typer.Option(help="Of their major axis, degrees from north through east.")] = 0.0,
    velocities: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LO HI", help="Count only these km/s.")
    ] = None,
    source_velocity: Annotated[float | None, typer.Option(help="km/s, for momentum and energy.")] = None,
    distance: Annotated[str | None, typer.Option(help="In pc. Default: the run's.")] = None,
    abundance: Annotated[float | None, typer.Option(help="N over N(H2). Default: the run's.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Default: table.ecsv in the directory.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write mean N, molecules and mass by region, ring or label, as ECSV."""
    from ..api.results import region_table
    from ..results.ownership import DEFAULT_TABLE
    from ..results.tables import write_table

    target = output or directory / DEFAULT_TABLE
    refuse_to_replace(target, overwrite)
    if target.suffix.lower() != ".ecsv" or (output and not output.parent.is_dir()):
        raise InputError(f"{target}: give the name of an .ecsv file, in a folder that exists.")
    regions_table = region_table(
        directory,
        regions=regions,
        hdu=int(hdu) if hdu and hdu.isdecimal() else hdu,
        rings=rings,
        centre=centre,
        inclination=inclination,
        angle=angle,
        velocities=velocities,
        source_velocity=source_velocity,
        distance=distance,
        abundance=abundance,
    )
    write_table(regions_table, target)
    if as_json:
        rows = [dict(zip(regions_table.colnames, row, strict=True)) for row in regions_table.as_array().tolist()]
        print_json({"table": target, "rows": rows})
        return
    _print_first_rows(regions_table)
    print(f"All {len(regions_table)} row(s) are in {target}")


def _print_first_rows(regions: "Table") -> None:
    quantities = [name for name in _PRINTED_QUANTITIES if name in regions.colnames]
    rows = []
    for region in regions[:_PRINTED_ROWS]:
        values = [f"{region[name]:.4g} +- {region[f'{name}_error']:.2g}" for name in quantities]
        rows.append((region["name"], region["pixels"], *values))
    headings = [f"{name} ({regions[name].unit})" for name in quantities]
    print_table(rows, ("region", "pixels", *headings))

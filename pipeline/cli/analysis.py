"""`coldens ratio` and `coldens table`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from .shared import Json, Overwrite, print_json, print_table, refuse_to_replace

Directory = Annotated[Path, typer.Argument(help="A run's output directory.")]
_PRINTED_ROWS = 20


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
        return print_json({"directory": result.directory, "summary": summary})
    rows = [
        ("pixels with a ratio", f"{summary['mapped']} of {summary['pixels']}, {summary['unflagged']} without flags")
    ]
    rows += [("median ratio", f"{summary['median']['ratio']:.4g}")] if summary["mapped"] else []
    print_table([*rows, ("limits", f"{summary['upper_limits']} upper, {summary['lower_limits']} lower")])
    return print(f"Maps are in {result.directory}")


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
    from ..results.tables import write_table

    target = output or directory / "table.ecsv"
    refuse_to_replace(target, overwrite)
    if target.suffix.lower() != ".ecsv" or (output and not output.parent.is_dir()):
        raise InputError(f"{target}: give the name of an .ecsv file, in a folder that exists.")
    found = region_table(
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
    write_table(found, target)
    if as_json:
        return print_json(
            {
                "table": target,
                "rows": [dict(zip(found.colnames, row, strict=True)) for row in found.as_array().tolist()],
            }
        )
    shown = [name for name in ("mean_ntot", "mass", "momentum", "energy") if name in found.colnames]
    rows = [
        (row["name"], row["pixels"], *(f"{row[name]:.4g} +- {row[f'{name}_error']:.2g}" for name in shown))
        for row in found[:_PRINTED_ROWS]
    ]
    print_table(rows, ("region", "pixels", *(f"{name} ({found[name].unit})" for name in shown)))
    return print(f"All {len(found)} row(s) are in {target}")

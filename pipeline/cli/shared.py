"""Options and printing that several commands share."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..notes import log

Output = Annotated[Path | None, typer.Option("--output", "-o", metavar="DIR", help="The output directory.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a config key, such as physics.tex=12 or lines.0.noise=0.2."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def _be_verbose(wanted: bool) -> bool:
    if wanted:
        log.setLevel(logging.DEBUG)
    return wanted


Verbose = Annotated[bool, typer.Option("--verbose", callback=_be_verbose, help="Also print the ranges of channels.")]
SpeciesName = Annotated[str, typer.Option("--species", help="The molecule, such as C18O or N2H+.")]
TransitionName = Annotated[str | None, typer.Option("--transition", help="Such as 1-0, (1,1) or 1_10-1_11.")]
Catalogue = Annotated[
    Path | None,
    typer.Option("--catalogue", metavar="PATH", help="A JPL/CDMS or LAMDA file for the species, or a folder of them."),
]


def parse_settings(settings: Iterable[str] | None) -> dict[str, Any]:
    """Return the values of the `--set KEY=VALUE` options, by key."""
    from ..config.keys import parse_value

    parsed = {}
    for setting in settings or ():
        key, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting}: write it as KEY=VALUE, such as physics.tex=12.")
        parsed[key] = parse_value(key, text)
    return parsed


def print_table(rows: Iterable[Sequence[Any]], heading: Sequence[str] = ()) -> None:
    """Print rows in left-aligned columns."""
    if heading:
        rows = [heading, *rows]
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_json(value: Any) -> None:
    from ..results.provenance import to_json

    print(to_json(value))


def refuse_to_replace(path: Path, overwrite: bool) -> None:
    """Raise InputError if `path` exists, unless `overwrite` allows replacing it."""
    if path.exists() and not overwrite:
        raise InputError(f"{path}: already exists. Pass --overwrite to replace it, or choose another place.")

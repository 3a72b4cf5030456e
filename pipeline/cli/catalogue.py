"""`coldens catalogue`."""

import shlex
import sys
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from ..errors import InputError, RunError
from .shared import Json, print_json, print_table

app = typer.Typer(
    help="Find a species in CDMS, JPL or LAMDA, and download it.", rich_markup_mode=None, no_args_is_help=True
)
Name = Annotated[str, typer.Argument(help="A name such as CH3CHO, a tag such as 44003, or a LAMDA file's name.")]
Which = Annotated[str | None, typer.Option("--database", help="cdms, jpl or lamda. Default: each in that order.")]
Mirror = Annotated[str | None, typer.Option(metavar="URL", help="The address of a copy of that database.")]


def _offers(which: str | None, mirror: str | None) -> Iterator[list[Any]]:
    """Of each database that answers."""
    from ..species.databases.downloads import DATABASES, offers

    if (which or mirror) and (which or "").lower() not in DATABASES:
        raise InputError("--database: give cdms, jpl or lamda." + " --mirror needs it." * bool(mirror))
    chosen, faults = [DATABASES[which.lower()]] if which else list(DATABASES.values()), 0
    for database in chosen:
        try:
            yield offers(database._replace(address=mirror.rstrip("/") + "/") if mirror else database)
        except RunError as fault:
            if (faults := faults + 1) == len(chosen):
                raise
            print(f"warning: {fault}", file=sys.stderr)


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))


@app.command()
def search(name: Name, database: Which = None, mirror: Mirror = None, as_json: Json = False) -> None:
    """List the entries whose names hold this one."""
    from ..species.databases import downloads

    found = downloads.search(name, [offer for own in _offers(database, mirror) for offer in own])
    rows = [(one.database.name, one.label, _printable(one.name), one.lines) for one in found]
    if as_json:
        print_json([dict(zip(("database", "label", "species", "lines"), row, strict=True)) for row in rows])
    elif rows:
        print_table([(*row[:3], row[3] or "") for row in rows], ("database", "tag or file", "species", "lines"))
    else:
        print(f"No entry matches {name}.")


@app.command()
def get(name: Name, database: Which = None, mirror: Mirror = None, as_json: Json = False) -> None:
    """Download a species, with its partition table, into the cache that runs then use offline."""
    from ..species.databases import downloads

    offer = next(filter(None, (downloads.pick(name, own) for own in _offers(database, mirror))), None)
    if offer is None:
        raise InputError(f"no entry is named {name}. See `coldens catalogue search {shlex.quote(name)}`.")
    record = downloads.download(offer)
    if as_json:
        return print_json(record)
    print(f"{_printable(offer.name)} is in {record['path']}")
    print(f"Use it with --species {offer.label}, or by its name unless that is built in.")
    print(f"Please cite {record['cite']}, and the papers behind this entry.")
    return None

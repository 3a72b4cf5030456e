"""`coldens catalogue`: search the spectroscopic databases, and download from them."""

import shlex
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError, RunError
from .shared import Json, print_json, print_table

if TYPE_CHECKING:
    from ..species.databases.downloads import Database, Offer

app = typer.Typer(
    help="Find a species in CDMS, JPL or LAMDA, and download it.", rich_markup_mode=None, no_args_is_help=True
)
Name = Annotated[str, typer.Argument(help="A name such as CH3CHO, a tag such as 44003, or a LAMDA file's name.")]
DatabaseName = Annotated[
    str | None, typer.Option("--database", help="cdms, jpl or lamda. Default: each in that order.")
]
Mirror = Annotated[str | None, typer.Option(metavar="URL", help="The address of a copy of that database.")]


def _chosen_databases(name: str | None, mirror: str | None) -> list["Database"]:
    from ..species.databases.downloads import DATABASES

    if not name and not mirror:
        return list(DATABASES.values())
    database = DATABASES.get((name or "").lower())
    if database is None:
        reason = " --mirror needs it." if mirror else ""
        raise InputError(f"--database: give cdms, jpl or lamda.{reason}")
    if mirror:
        database = database._replace(address=mirror.rstrip("/") + "/")
    return [database]


def _offers_by_database(name: str | None, mirror: str | None) -> Iterator[list["Offer"]]:
    """Yield the entries of each database that answers. It is an error only if none does."""
    from ..species.databases.downloads import offers

    databases = _chosen_databases(name, mirror)
    failures = 0
    for database in databases:
        try:
            yield offers(database)
        except RunError as fault:
            failures += 1
            if failures == len(databases):
                raise
            print(f"warning: {fault}", file=sys.stderr)


def _printable(text: str) -> str:
    """Return a server's text without the control characters that a terminal would obey."""
    return "".join(filter(str.isprintable, text))


@app.command()
def search(name: Name, database: DatabaseName = None, mirror: Mirror = None, as_json: Json = False) -> None:
    """List the entries whose names hold this one."""
    from ..species.databases import downloads

    entries = [offer for offers in _offers_by_database(database, mirror) for offer in offers]
    matches = downloads.search(name, entries)
    rows = [(offer.database.name, offer.label, _printable(offer.name), offer.lines) for offer in matches]
    if as_json:
        print_json([dict(zip(("database", "label", "species", "lines"), row, strict=True)) for row in rows])
    elif rows:
        cells = [(*names, line_count or "") for *names, line_count in rows]
        print_table(cells, ("database", "tag or file", "species", "lines"))
    else:
        print(f"No entry matches {name}.")


@app.command()
def get(name: Name, database: DatabaseName = None, mirror: Mirror = None, as_json: Json = False) -> None:
    """Download a species, with its partition table, into the cache that runs then use offline."""
    from ..species.databases import downloads

    for offers in _offers_by_database(database, mirror):
        if offer := downloads.pick(name, offers):
            break
    else:
        raise InputError(f"no entry is named {name}. See `coldens catalogue search {shlex.quote(name)}`.")
    record = downloads.download(offer)
    if as_json:
        print_json(record)
        return
    print(f"{_printable(offer.name)} is in {record['path']}")
    print(f"Use it with --species {offer.label}, or by its name unless that is built in.")
    print(f"Please cite {record['cite']}, and the papers behind this entry.")

"""Tables with a row for each region, as ECSV."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..atomic import replacing
from .result import StoredResult

if TYPE_CHECKING:
    from astropy.table import Table

REGIONS_TABLE = "regions.ecsv"
# Of the columns with which rings describe themselves.
_REGION_UNITS = {"inner_radius": "arcsec", "outer_radius": "arcsec"}


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def table_of_regions(columns: Mapping[str, Any], units: Mapping[str, str], meta: Mapping[str, Any]) -> "Table":
    """Return a table of these columns, of which one is `name`.

    An index comes first, since a row that starts with a name such as "#1" would be read as a comment.
    """
    from astropy.table import Table

    names = np.array([_printable(name) for name in columns["name"]], str)
    table = Table({"index": np.arange(names.size), **columns, "name": names}, meta=dict(meta))
    for name, unit in {**_REGION_UNITS, **units}.items():
        if unit and name in table.colnames:
            table[name].unit = unit
    return table


def write_table(table: "Table", path: Path) -> None:
    """Write a table as ECSV, atomically."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", errors="replace") as file:
        table.write(file, format="ascii.ecsv")


def write_stack_table(result: StoredResult) -> None:
    """Write regions.ecsv for a result of stacked spectra, whose maps have one pixel for each region."""
    provenance = result.provenance
    assert provenance.regions
    columns = provenance.regions | {name: result.image(name)[0] for name in provenance.maps}
    units = {name: key.unit for name, key in provenance.maps.items()}
    meta = {"species": provenance.subject()[0], "method": provenance.method}
    write_table(table_of_regions(columns, units, meta), result.directory / REGIONS_TABLE)

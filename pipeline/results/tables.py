"""Tables with a row for each region, as ECSV."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .fits_maps import MapFiles
from .provenance import subject_of
from .registry import describe

if TYPE_CHECKING:
    from astropy.table import Table

REGIONS_TABLE = "regions.ecsv"


def region_table(columns: Mapping[str, Any], units: Mapping[str, str], meta: Mapping[str, Any]) -> "Table":
    """A number comes first, since a row that starts with a name such as "#1" would be read as a comment."""
    from astropy.table import Table

    names = np.array(["".join(c if c.isprintable() else " " for c in name) for name in columns["name"]], str)
    table = Table({"index": np.arange(names.size), **columns, "name": names}, meta=dict(meta))
    for name in table.colnames:
        table[name].unit = units.get(name, "arcsec" * name.endswith("_radius")) or None
    return table


def write_table(table: "Table", path: Path) -> None:
    with path.open("w", encoding="utf-8", errors="replace") as file:
        table.write(file, format="ascii.ecsv")


def write_stacks(folder: Path, files: MapFiles) -> None:
    record = files.record
    columns = record["regions"] | {name: files.image(name)[0] for name in record["maps"]}
    units = {name: entry.unit for name in record["maps"] if (entry := describe(name))}
    meta = {"species": subject_of(record)[0], "method": record["method"]}
    write_table(region_table(columns, units, meta), folder / REGIONS_TABLE)

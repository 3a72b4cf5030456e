"""Searching JPL, CDMS and LAMDA, and keeping a species' files. Nothing else in coldens uses the network."""

import datetime
import hashlib
import json
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urljoin

from ...errors import InputError, RunError
from ..lamda import parse_lamda
from ..library import LARGEST_CATALOGUE_MB, read_catalogue, spellings_of
from ..spcat import table_entries
from ..spelling import species_key
from .fetching import Fetched, fetch
from .folders import downloads_folder
from .matching import best_matches, closeness, plain_name

RECORD = "download.json"
_LARGEST_INDEX_MB, _MOST_PAGES = 20, 200


class Database(NamedTuple):
    name: str
    address: str
    table: str  # of partition functions, which is also its index; LAMDA has none
    citation: str


DATABASES = {
    "cdms": Database(
        "cdms",
        "https://cdms.astro.uni-koeln.de/classic/entries/",
        "partition_function.html",
        "Mueller et al. 2005, J. Mol. Struct. 742, 215; Endres et al. 2016, J. Mol. Spectrosc. 327, 95",
    ),
    "jpl": Database(
        "jpl", "https://spec.jpl.nasa.gov/ftp/pub/catalog/", "catdir.cat", "Pickett et al. 1998, JQSRT 60, 883"
    ),
    "lamda": Database(
        "lamda",
        "https://home.strw.leidenuniv.nl/~moldata/",
        "",
        "Schoeier et al. 2005, A&A 432, 369; van der Tak et al. 2020, Atoms 8, 15",
    ),
}


class Offer(NamedTuple):
    database: Database
    label: str  # a tag, or a LAMDA file's name
    name: str
    lines: int | None
    table: Fetched | None


def _links(page: Fetched, ending: str) -> list[str]:
    found = re.findall(
        rf"""href\s*=\s*["']?([^"'\s>]+\.{ending})["'\s>]""", page.content.decode("latin-1"), re.IGNORECASE
    )
    return list(dict.fromkeys(urljoin(page.address, link) for link in found))


def _lamda_files(database: Database) -> list[str]:
    """Its front page links to a page for each molecule, and those to the files."""
    pages = [front := fetch(database.address, _LARGEST_INDEX_MB)]
    for link in [link for link in _links(front, "html?") if link.startswith(front.address)][:_MOST_PAGES]:
        try:
            pages.append(fetch(link, _LARGEST_INDEX_MB))
        except RunError as error:
            if "status 404" not in str(error):
                raise
    names = {unquote(link).rpartition("/")[2] for page in pages for link in _links(page, "dat")}
    return sorted(name for name in names if re.fullmatch(r"\w[\w@+.=-]*", name, re.ASCII))


def offers(database: Database) -> list[Offer]:
    if database.table:
        table = fetch(database.address + database.table, _LARGEST_INDEX_MB)
        entries = table_entries(table.content.decode("latin-1"))
        found = [Offer(database, str(entry.tag), entry.name, entry.lines, table) for entry in entries]
    else:
        found = [Offer(database, name, name.removesuffix(".dat"), None, None) for name in _lamda_files(database)]
    if not found:
        raise RunError(f"{database.address}{database.table} lists no species. It may be an error page.")
    return found


def _closeness(name: str, offer: Offer) -> int:
    return max(closeness(typed, offer.name, offer.label) for typed in spellings_of(name))


def search(name: str, among: list[Offer]) -> list[Offer]:
    """Those that are the species, and then those whose names contain it."""
    key = species_key(name)[0]
    found = [one for one in among if _closeness(name, one) or key in species_key(plain_name(one.name))[0]]
    return sorted(found, key=lambda one: -_closeness(name, one))


def pick(name: str, among: list[Offer]) -> Offer | None:
    found = best_matches(among, lambda one: _closeness(name, one))
    if len(found) > 1:
        choices = ", ".join(f"{one.label} ({one.name})" for one in found)
        raise InputError(
            f"{found[0].database.name} has several entries for {name}: {choices}. Name one by its tag or file."
        )
    return found[0] if found else None


def _require_whole(offer: Offer, fetched: Fetched, path: Path) -> None:
    text = fetched.content.decode("latin-1")
    try:
        read_catalogue(offer.name, path, None)
        if offer.table and {row[44:51].strip(" -").lstrip("0") for row in text.split("\n") if len(row) > 55} != {
            offer.label
        }:
            raise InputError(f"it is not the list of tag {offer.label}")
        has_all = text.count("\n") >= offer.lines if offer.lines else bool(parse_lamda(path, text).partners)
    except InputError as error:
        cause = str(error).replace(f"{path.parent}/", "").removesuffix(" Download the file again.")
        raise RunError(f"{fetched.address} gave no usable file, and nothing was kept: {cause}") from None
    if not (fetched.is_framed or (has_all and text.endswith("\n"))):
        raise RunError(f"{fetched.address} seems to be cut off. Nothing was kept.")


def download(offer: Offer) -> dict[str, Any]:
    """Into a folder of its own, which appears whole. Returns its record."""
    database, name = offer.database, f"c{int(offer.label):06d}.cat" if offer.table else offer.label
    files = {name: fetch(database.address + "datafiles/" * (not offer.table) + quote(name, "@+"), LARGEST_CATALOGUE_MB)}
    files |= {database.table: offer.table} if offer.table else {}
    folder = downloads_folder() / f"{database.name}-{Path(name).stem}"
    for place in (folder.parent.parent, folder.parent):
        place.mkdir(0o755, parents=True, exist_ok=True)
    record = {
        "database": database.name,
        "species": offer.name,
        "label": offer.label,
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "cite": database.citation,
        "files": {
            key: {"address": own.address, "sha256": hashlib.sha256(own.content).hexdigest()}
            for key, own in files.items()
        },
    }
    with tempfile.TemporaryDirectory(prefix=".", dir=folder.parent) as scratch:
        (draft := Path(scratch) / "new").mkdir()
        for key, own in files.items():
            (draft / key).write_bytes(own.content)
        _require_whole(offer, files[name], draft / name)
        (draft / RECORD).write_text(json.dumps(record, indent=1) + "\n")
        if folder.exists():
            shutil.move(folder, Path(scratch) / "old")
        draft.rename(folder)
    return record | {"path": str(folder / name)}

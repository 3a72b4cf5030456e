"""Search JPL, CDMS and LAMDA, and download a species' files. Nothing else in coldens uses the network."""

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
from ..partition_tables import table_entries
from ..spcat import row_tags
from ..spelling import species_key
from .fetching import Fetched, fetch
from .folders import downloads_folder
from .matching import Closeness, best_matches, closeness, plain_name

# The file beside a download that says where and when it came from.
RECORD = "download.json"
_LARGEST_INDEX_MB = 20
_MOST_PAGES = 200
# A name from a server becomes a path here, so it must be a plain one.
_SAFE_FILE_NAME = re.compile(r"\w[\w@+.=-]*", re.ASCII)


class Database(NamedTuple):
    """A spectroscopic database on the web."""

    name: str
    address: str
    table: str  # the file of partition functions, which is also its index; empty for LAMDA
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
    """An entry of a database, which can be downloaded."""

    database: Database
    label: str  # a tag, or a LAMDA file's name
    name: str
    lines: int | None  # the number of rows in its line list; None for LAMDA
    table: Fetched | None  # the partition table that lists it; None for LAMDA


def _links(page: Fetched, ending: str) -> list[str]:
    """Return the distinct addresses that a page links to, and whose extension matches the pattern `ending`."""
    pattern = rf"""href\s*=\s*["']?([^"'\s>]+\.{ending})["'\s>]"""
    links = re.findall(pattern, page.content.decode("latin-1"), re.IGNORECASE)
    return list(dict.fromkeys(urljoin(page.address, link) for link in links))


def _lamda_files(database: Database) -> list[str]:
    """Return the names of LAMDA's files. Its front page links to a page for each molecule, and those to the files."""
    front = fetch(database.address, _LARGEST_INDEX_MB)
    molecule_links = [link for link in _links(front, "html?") if link.startswith(front.address)]
    pages = [front]
    for link in molecule_links[:_MOST_PAGES]:
        try:
            pages.append(fetch(link, _LARGEST_INDEX_MB))
        except RunError as error:
            # One dead link should not hide all other molecules.
            if "status 404" not in str(error):
                raise
    names = {unquote(link).rpartition("/")[2] for page in pages for link in _links(page, "dat")}
    return sorted(name for name in names if _SAFE_FILE_NAME.fullmatch(name))


def offers(database: Database) -> list[Offer]:
    """Fetch a database's index, and return all of its entries."""
    if database.table:
        table = fetch(database.address + database.table, _LARGEST_INDEX_MB)
        entries = table_entries(table.content.decode("latin-1"))
        offered = [Offer(database, str(entry.tag), entry.name, entry.lines, table) for entry in entries]
    else:
        offered = [Offer(database, name, name.removesuffix(".dat"), None, None) for name in _lamda_files(database)]
    if not offered:
        raise RunError(f"{database.address}{database.table} lists no species. It may be an error page.")
    return offered


def _closeness(name: str, offer: Offer) -> Closeness:
    return max(closeness(typed, offer.name, offer.label) for typed in spellings_of(name))


def search(name: str, among: list[Offer]) -> list[Offer]:
    """Return the entries of a species, with the best first, and then those whose formulas contain its formula."""
    formula = species_key(name).formula
    matches = [
        offer for offer in among if _closeness(name, offer) or formula in species_key(plain_name(offer.name)).formula
    ]
    return sorted(matches, key=lambda offer: _closeness(name, offer), reverse=True)


def pick(name: str, among: list[Offer]) -> Offer | None:
    """Return the entry that fits a name best, or None. Raise InputError if several fit equally well."""
    matches = best_matches(among, lambda offer: _closeness(name, offer))
    if len(matches) > 1:
        choices = ", ".join(f"{offer.label} ({offer.name})" for offer in matches)
        raise InputError(
            f"{matches[0].database.name} has several entries for {name}: {choices}. Name one by its tag or file."
        )
    return matches[0] if matches else None


def _check_download(offer: Offer, fetched: Fetched, path: Path) -> None:
    """Raise RunError unless the file at `path`, which is `fetched`, is the whole entry and can be read."""
    text = fetched.content.decode("latin-1")
    try:
        read_catalogue(offer.name, path, None)
        if offer.table:
            tags = {tag.lstrip("0") for tag in row_tags(text.split("\n"))}
            if tags != {offer.label}:
                raise InputError(f"it is not the list of tag {offer.label}")
        # A LAMDA file ends with its collision rates.
        has_all_rows = text.count("\n") >= offer.lines if offer.lines else bool(parse_lamda(path, text).partners)
    except InputError as error:
        cause = str(error).replace(f"{path.parent}/", "").removesuffix(" Download the file again.")
        raise RunError(f"{fetched.address} gave no usable file, and nothing was kept: {cause}") from None
    looks_complete = has_all_rows and text.endswith("\n")
    if not (fetched.is_framed or looks_complete):
        raise RunError(f"{fetched.address} seems to be cut off. Nothing was kept.")


def _download_record(offer: Offer, files: dict[str, Fetched]) -> dict[str, Any]:
    return {
        "database": offer.database.name,
        "species": offer.name,
        "label": offer.label,
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "cite": offer.database.citation,
        "files": {
            name: {"address": file.address, "sha256": hashlib.sha256(file.content).hexdigest()}
            for name, file in files.items()
        },
    }


def download(offer: Offer) -> dict[str, Any]:
    """Download an entry into a folder of its own, and return its record with the `path` of its file.

    The folder appears at once and complete, and replaces any earlier download of the entry.
    """
    database = offer.database
    if offer.table:
        name = f"c{int(offer.label):06d}.cat"
        files = {name: fetch(database.address + name, LARGEST_CATALOGUE_MB), database.table: offer.table}
    else:
        name = offer.label
        files = {name: fetch(f"{database.address}datafiles/{quote(name, '@+')}", LARGEST_CATALOGUE_MB)}
    record = _download_record(offer, files)

    downloads = downloads_folder()
    # mkdir gives its mode only to the last folder, and the cache must not be writable by others.
    downloads.parent.mkdir(0o755, parents=True, exist_ok=True)
    downloads.mkdir(0o755, exist_ok=True)
    folder = downloads / f"{database.name}-{Path(name).stem}"
    with tempfile.TemporaryDirectory(prefix=".", dir=downloads) as scratch:
        draft = Path(scratch) / "new"
        draft.mkdir()
        for file_name, file in files.items():
            (draft / file_name).write_bytes(file.content)
        _check_download(offer, files[name], draft / name)
        (draft / RECORD).write_text(json.dumps(record, indent=1) + "\n")
        if folder.exists():
            shutil.move(folder, Path(scratch) / "old")
        draft.rename(folder)
    return record | {"path": str(folder / name)}

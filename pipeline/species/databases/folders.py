"""Picking a species' file from a folder of lists, such as the cache of downloads."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ....kernels.jit.store import cache_directory
from ...errors import InputError
from ...text import read_text
from ..spcat import TABLE_NAME, table_entries
from .matching import best_matches, closeness


class ListFile(NamedTuple):
    path: Path
    name: str
    label: str  # its tag, or a LAMDA file's name


def downloads_folder() -> Path:
    return cache_directory() / "catalogues"


def _tag(path: Path) -> str:
    with path.open(errors="replace") as file:
        rows = (line[44:51].strip(" -") for line in file.readlines(4000) if len(line) > 55)
        return next((str(int(tag)) for tag in rows if tag.isdigit()), "")


def _files_in(folder: Path) -> Iterator[ListFile]:
    files = [path for path in sorted(folder.iterdir()) if path.is_file() and not path.name.startswith(".")]
    tables = [read_text(path, 20, code_page="cp1252") for path in files if TABLE_NAME.search(path.name)]
    names = {str(entry.tag): entry.name for text in tables for entry in table_entries(text)}
    for path in files:
        if path.suffix.lower() == ".dat":
            yield ListFile(path, path.stem, path.name)
        elif path.suffix.lower() == ".cat" and not TABLE_NAME.search(path.name) and (tag := _tag(path)):
            yield ListFile(path, names.get(tag, path.stem), tag)


def pick_file(folder: Path, spellings: Sequence[str]) -> Path | None:
    """The one of a species in the folder, or in the folders in it. A line list goes before a LAMDA file."""
    inner = [path for path in sorted(folder.iterdir()) if path.is_dir() and not path.name.startswith(".")]

    def score(file: ListFile) -> float:
        near = max(closeness(typed, name, file.label) for typed in spellings for name in (file.name, file.path.stem))
        return near and near + 0.5 * file.label.isdigit()

    found = best_matches([file for own in (folder, *inner) for file in _files_in(own)], score)
    if len(found) > 1:
        choices = ", ".join(f"{file.label} ({file.name})" for file in found)
        raise InputError(
            f"species: {folder} holds several lists of {spellings[0]}: {choices}. Name one by its tag or file."
        )
    return found[0].path if found else None

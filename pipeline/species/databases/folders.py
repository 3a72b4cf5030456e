"""Pick a species' file from a folder of line lists, such as the cache of downloads."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ....kernels.jit.store import cache_directory
from ...errors import InputError
from ...notes import Notes
from ...text import read_text
from ..partition_tables import LARGEST_TABLE_MB, TABLE_NAME, table_entries
from ..spcat import row_tags
from .matching import Closeness, best_matches, closeness

# This much of the start of a line list is searched for its tag.
_TAG_SEARCH_BYTES = 4000
# Less than one step of `Closeness`, so that it only decides a tie with a LAMDA file.
_LINE_LIST_BONUS = 0.5


class ListFile(NamedTuple):
    """A JPL/CDMS line list or a LAMDA file, with the name of its species."""

    path: Path
    name: str
    label: str  # its tag, or a LAMDA file's name

    @property
    def is_line_list(self) -> bool:
        return self.label.isdigit()


def downloads_folder() -> Path:
    """Return the folder in which `coldens catalogue get` stores its files."""
    return cache_directory() / "catalogues"


@contextlib.contextmanager
def _skipping_unreadable(notes: Notes | None) -> Iterator[None]:
    """Pass over a file that cannot be read, so that it does not keep the others from being used."""
    try:
        yield
    except (InputError, OSError) as error:
        if notes:
            notes.warn(f"a file of the catalogue is left out. {error}")


def _read_tag(path: Path) -> str:
    with path.open(errors="replace") as file:
        tags = row_tags(file.readlines(_TAG_SEARCH_BYTES))
    tag = next((tag for tag in tags if tag.isdigit()), None)
    if tag is None:
        raise InputError(f"{path}: it has no JPL/CDMS row. Download the file again.")
    return str(int(tag))


def _visible_entries(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")]


def _files_in(folder: Path, notes: Notes | None) -> Iterator[ListFile]:
    """Yield the catalogue files in a folder. A line list takes its species' name from a partition table beside it."""
    files = [path for path in _visible_entries(folder) if path.is_file()]
    names_by_tag = {}
    for path in files:
        if TABLE_NAME.search(path.name):
            with _skipping_unreadable(notes):
                for entry in table_entries(read_text(path, LARGEST_TABLE_MB, code_page="cp1252")):
                    names_by_tag[str(entry.tag)] = entry.name
    for path in files:
        if path.suffix.lower() == ".dat":
            yield ListFile(path, path.stem, path.name)
        elif path.suffix.lower() == ".cat" and not TABLE_NAME.search(path.name):
            with _skipping_unreadable(notes):
                tag = _read_tag(path)
                yield ListFile(path, names_by_tag.get(tag, path.stem), tag)


def list_files(folder: Path, notes: Notes | None = None) -> list[ListFile]:
    """Return the catalogue files in a folder and its subfolders. `notes` gets a warning for each that is unreadable."""
    files = list(_files_in(folder, notes))
    for path in _visible_entries(folder):
        if path.is_dir():
            with _skipping_unreadable(notes):
                files.extend(_files_in(path, notes))
    return files


def list_file(path: Path) -> ListFile:
    """Return one catalogue file, with the name that it has in its folder."""
    return next(
        (file for file in _files_in(path.parent, None) if file.path == path), ListFile(path, path.stem, path.name)
    )


def _score(file: ListFile, spellings: Sequence[str]) -> float:
    best = max(closeness(typed, name, file.label) for typed in spellings for name in (file.name, file.path.stem))
    if best != Closeness.NONE and file.is_line_list:
        return best + _LINE_LIST_BONUS
    return best


def pick_file(folder: Path, spellings: Sequence[str]) -> Path | None:
    """Return a species' file in a folder or its subfolders, or None. A line list is preferred to a LAMDA file."""
    matches = best_matches(list_files(folder), lambda file: _score(file, spellings))
    if len(matches) > 1:
        choices = ", ".join(f"{file.label} ({file.name})" for file in matches)
        raise InputError(
            f"species: {folder} holds several lists of {spellings[0]}: {choices}. Name one by its tag or file."
        )
    return matches[0].path if matches else None

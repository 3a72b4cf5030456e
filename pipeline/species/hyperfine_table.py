"""A user's table of hyperfine components: as CLASS takes it, or with headings, labels or frequencies."""

import re
from pathlib import Path

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.radiative import radio_velocity
from ..errors import InputError
from ..io.text_table import Columns, read_columns
from ..text import read_text

_MOST_COMPONENTS = 500
# km/s from the line: a component further out is a number in another unit.
_FURTHEST = 2000.0
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_PLACE = re.compile(r"vel|freq|offset|km|hz|^d?v\b|nu\b", re.IGNORECASE)
_STRENGTH = re.compile(r"strength|intens|weight|ratio|rel|^[rs]\b", re.IGNORECASE)
_WANTED = "a velocity offset in km/s and a positive strength"


def _columns(path: Path, table: Columns) -> tuple[int, int]:
    """Those of the place and of the strength."""
    places = [index for index, heading in enumerate(table.headings) if _PLACE.search(heading)]
    strengths = [i for i, heading in enumerate(table.headings) if _STRENGTH.search(heading) and i not in places]
    if places and len(strengths) == 1:
        return places[0], strengths[0]
    if len(table.values) != 2:
        raise InputError(
            f"{path}, line {table.line_numbers[0]}: expected {_WANTED}, or headings that say which is which."
        )
    return 0, 1


def _offsets(path: Path, places: Array, heading: str, frequency: float) -> Array:
    stated = re.search(r"(?<![a-z])[kmg]?hz", heading.lower())
    for hertz in [_HERTZ[stated[0]]] if stated else _HERTZ.values():
        offsets = radio_velocity(places * hertz, frequency)
        # Offsets in km/s are not all so near to the line's frequency in GHz.
        if np.abs(offsets).max() < _FURTHEST and (stated or places.size > 1):
            return offsets
    offsets = radio_velocity(frequency + places * _HERTZ[stated[0]], frequency) if stated else places
    offsets = offsets / 1e3 if re.search(r"(?<![a-z])m ?/?s", heading.lower()) else offsets
    if np.abs(offsets).max() > _FURTHEST or (not stated and abs(offsets.mean()) > 10 * (np.ptp(offsets) + 2)):
        raise InputError(
            f"{path}: {places[0]:g} is neither an offset in km/s nor a frequency near the line's "
            f"{frequency / 1e6:.3f} MHz. "
            "Is it the table of this transition?"
        )
    return offsets


def read_hyperfine_table(path: Path, frequency: float) -> tuple[Array, Array]:
    """(offsets in km/s, strengths that sum to 1) for a line of this frequency. A count may come first."""
    table = read_columns(path, read_text(path, 1, code_page="cp1252"), _WANTED)
    place, strength = _columns(path, table)
    places, strengths = table.values[place], table.values[strength]
    if (faulty := ~(np.isfinite(places) & (strengths > 0))).any():
        raise InputError(f"{path}, line {table.line_numbers[faulty][0]}: expected {_WANTED}.")
    counts = [int(found[1]) for line in table.preamble if (found := re.fullmatch(r"(\d+)[\s,;]*([!#].*)?", line))]
    if places.size > _MOST_COMPONENTS or counts[-1:] not in ([], [places.size]):
        raise InputError(
            f"{path}: holds {places.size} components; it needs 1 to {_MOST_COMPONENTS}, and as many as its first "
            "line says."
        )
    return _offsets(path, places, table.headings[place], frequency), strengths / strengths.sum()

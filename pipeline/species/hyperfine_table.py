"""Read a user's table of hyperfine components: as CLASS takes it, or with headings, labels or frequencies."""

import re
from pathlib import Path

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.radiative import radio_velocity
from ..errors import InputError
from ..io.text_table import Columns, read_columns
from ..text import read_text

_LARGEST_TABLE_MB = 1
_MOST_COMPONENTS = 500
# A component that is further from the line is a number in another unit.
_LARGEST_OFFSET_KMS = 2000.0
_HERTZ_PER_UNIT = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_POSITION_HEADING = re.compile(r"vel|freq|offset|km|hz|^d?v\b|nu\b", re.IGNORECASE)
_STRENGTH_HEADING = re.compile(r"strength|intens|weight|ratio|rel|^[rs]\b", re.IGNORECASE)
_FREQUENCY_UNIT = re.compile(r"(?<![a-z])[kmg]?hz")
_METRES_PER_SECOND = re.compile(r"(?<![a-z])m ?/?s")
# CLASS puts the number of components on a line of its own, where a comment may follow.
_COUNT_LINE = re.compile(r"(\d+)[\s,;]*([!#].*)?")
_WANTED = "a velocity offset in km/s and a positive strength"


def _find_columns(path: Path, table: Columns) -> tuple[int, int]:
    """Return the indices of the column of positions (velocities or frequencies) and of the column of strengths."""
    positions = []
    strengths = []
    for index, heading in enumerate(table.headings):
        if _POSITION_HEADING.search(heading):
            positions.append(index)
        elif _STRENGTH_HEADING.search(heading):
            strengths.append(index)
    if positions and len(strengths) == 1:
        return positions[0], strengths[0]
    if len(table.values) != 2:
        raise InputError(
            f"{path}, line {table.line_numbers[0]}: expected {_WANTED}, or headings that say which is which."
        )
    return 0, 1


def _offsets_of_frequencies(positions: Array, unit: str | None, frequency: float) -> Array | None:
    """Return offsets in km/s if the positions are frequencies near the line's, in `unit` or else in any unit."""
    if unit:
        scales = [_HERTZ_PER_UNIT[unit]]
    elif positions.size > 1:
        # Several offsets in km/s are not all so near to the line's frequency in GHz; a single one may be.
        scales = list(_HERTZ_PER_UNIT.values())
    else:
        return None
    for scale in scales:
        offsets = radio_velocity(positions * scale, frequency)
        if np.abs(offsets).max() < _LARGEST_OFFSET_KMS:
            return offsets
    return None


def _velocity_offsets(path: Path, positions: Array, heading: str, frequency: float) -> Array:
    """Return offsets in km/s, from frequencies, offsets in frequency or offsets in velocity."""
    unit_match = _FREQUENCY_UNIT.search(heading.lower())
    frequency_unit = unit_match[0] if unit_match else None
    offsets = _offsets_of_frequencies(positions, frequency_unit, frequency)
    if offsets is not None:
        return offsets

    offsets = positions
    if frequency_unit:
        offsets = radio_velocity(frequency + positions * _HERTZ_PER_UNIT[frequency_unit], frequency)
    if _METRES_PER_SECOND.search(heading.lower()):
        offsets = offsets / 1e3
    # Bare numbers that cluster far from zero are the frequencies of another line.
    is_off_centre = not frequency_unit and abs(offsets.mean()) > 10 * (np.ptp(offsets) + 2)
    if is_off_centre or np.abs(offsets).max() > _LARGEST_OFFSET_KMS:
        raise InputError(
            f"{path}: {positions[0]:g} is neither an offset in km/s nor a frequency near the line's "
            f"{frequency / 1e6:.3f} MHz. Is it the table of this transition?"
        )
    return offsets


def _stated_count(table: Columns) -> int | None:
    """Return the number of components that the lines before the table state, if they do."""
    for line in reversed(table.preamble):
        if count := _COUNT_LINE.fullmatch(line):
            return int(count[1])
    return None


def read_hyperfine_table(path: Path, frequency: float) -> tuple[Array, Array]:
    """Return the offsets in km/s and the strengths, which sum to 1, for a line of this frequency in Hz."""
    table = read_columns(path, read_text(path, _LARGEST_TABLE_MB, code_page="cp1252"), _WANTED)
    position_column, strength_column = _find_columns(path, table)
    positions = table.values[position_column]
    strengths = table.values[strength_column]

    is_valid = np.isfinite(positions) & (strengths > 0)
    if not is_valid.all():
        raise InputError(f"{path}, line {table.line_numbers[~is_valid][0]}: expected {_WANTED}.")
    if positions.size > _MOST_COMPONENTS or _stated_count(table) not in (None, positions.size):
        raise InputError(
            f"{path}: holds {positions.size} components; it needs 1 to {_MOST_COMPONENTS}, and as many as its first "
            "line says."
        )
    offsets = _velocity_offsets(path, positions, table.headings[position_column], frequency)
    return offsets, strengths / strengths.sum()

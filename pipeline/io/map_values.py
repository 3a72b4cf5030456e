"""The values of an auxiliary map in the unit that its key needs, and checks that they can be what the key names."""

import dataclasses
import math
import re
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.constants import CMB_TEMPERATURE, LIGHT_SPEED_KMS
from ..engine.samples import Samples
from ..errors import InputError
from ..notes import Notes
from .brightness import parse_brightness
from .cube import Cube
from .derived_sources import Exponentiated
from .map_units import (
    MapUnit,
    logarithm_base,
    names_a_unit,
    physical_factor,
    pure_number_factor,
    read_map_unit,
    readings_of,
)
from .opening import kelvin_per_unit


class Range(NamedTuple):
    """The values that a quantity can have, in the unit of its key. The lower end is excluded."""

    low: float
    high: float


_ANY = Range(-math.inf, math.inf)
# K. No molecules survive above this; such values are in mK.
_HOTTEST = 5000.0
# These are far wider than any cloud needs, since they only have to tell values from their logarithms, or from values in
# another unit.
_POSSIBLE_VALUES = {
    "source.h2_column": Range(1e10, 1e30),
    "non_lte.density": Range(10.0, 1e16),
    "physics.tex": Range(0.0, _HOTTEST),
    "physics.trot": Range(CMB_TEMPERATURE, _HOTTEST),
    "source.tkin": Range(CMB_TEMPERATURE, _HOTTEST),
    "non_lte.tkin": Range(CMB_TEMPERATURE, _HOTTEST),
    "physics.filling_factor": Range(0.0, 1.0),
    "physics.abundance_ratio": Range(1.0, 1e10),
    "physics.source_size": Range(0.0, 180 * 3600.0),
    "primary_beam": Range(0.0, 2.0),
    "line_width": Range(0.0, LIGHT_SPEED_KMS),
}
_POSSIBLE_ERRORS = {"source.h2_column_error": _POSSIBLE_VALUES["source.h2_column"]}
# Of a fractional error that comes from a logarithm: 2 dex. Larger values are the logarithms of errors.
_LOGARITHMIC_ERRORS = Range(0.0, 2 * math.log(10))
# For messages: a unit in which each quantity is often given by mistake.
_OTHER_UNITS = {"cm-2": "1e21 cm-2", "cm-3": "1e4 cm-3", "K": "mK", "km/s": "m/s", "arcsec": "mas", "": "%"}
# How many rows of a map give its typical value.
_SAMPLED_ROWS = 32


def _typical_value(samples: Samples, stated: MapUnit) -> float | None:
    """Return the median of a map's positive values in the wanted unit, from a sample of its rows; None if it is blank.

    Zeros and negative values often mark blanks, so negative ones count only if the map has nothing else.
    """
    height = samples.shape[1]
    step = math.ceil(height / _SAMPLED_ROWS)
    typical_negative = None
    # A small source in a large blank field may lie between the first rows that are tried.
    for first_row in range(step):
        rows = [samples.cut(rows=slice(y, y + 1)).planes()[0] for y in range(first_row, height, step)]
        stored = np.concatenate(rows).astype(float)
        values = stated.apply(stored[stored != 0])
        if (values > 0).any():
            return float(np.median(values[values > 0]))
        if (values < 0).any():
            typical_negative = float(np.median(values[values < 0]))
    return typical_negative


def _in_words(value: float, unit: str) -> str:
    return f"{value:.3g} {unit}".strip()


def _refuse_impossible(key: str, cube: Cube, stated: MapUnit, unit: str, possible: Range, remedy: str) -> None:
    """Raise InputError unless the map's typical value, converted to `unit` as `stated`, is possible."""
    if possible == _ANY:
        return
    typical = _typical_value(cube.samples, stated)
    if typical is None or possible.low < typical <= possible.high:
        return
    reading = f"by its unit '{cube.unit}'" if names_a_unit(cube.unit) else "having no BUNIT"
    raise InputError(
        f"{key}: {reading}, {cube.name} is typically {_in_words(typical, unit)}, outside the possible "
        f"{possible.low:.3g} to {_in_words(possible.high, unit)}. {remedy}"
    )


def refuse_impossible_number(key: str, value: float, unit: str) -> None:
    """Raise InputError for a column of H2, or its error, that was given as a logarithm or a fraction."""
    possible = _POSSIBLE_VALUES["source.h2_column"]
    if key.startswith("source.h2_column") and 0 < value <= possible.low:
        raise InputError(
            f"{key}: {_in_words(value, unit)} is too low for a column of H2 or its error. Give it in {unit}, such as "
            "1e21, and not as a logarithm or a fraction."
        )


def _stated_unit(cube: Cube, unit: str) -> MapUnit | None:
    """Return how the map's BUNIT becomes `unit`, which is "" for a pure number; None if it cannot."""

    def to_kelvins(plain: str) -> float | None:
        brightness = parse_brightness(re.sub(r"(?i)^deg(rees?)?[ _]?(?=k)", "", plain))
        if brightness is None or brightness.integrated:
            return None
        return float(kelvin_per_unit(cube, brightness)[0])

    if unit == "K":
        return read_map_unit(cube.unit, to_kelvins)
    if unit:
        return read_map_unit(cube.unit, lambda plain: physical_factor(plain, unit))
    return read_map_unit(cube.unit, pure_number_factor)


def _is_stray_unit(text: str) -> bool:
    """Return whether a BUNIT is likely to say nothing of a map's values: a cube's, left in its header, or a label."""
    import astropy.units as u

    if logarithm_base(text):
        return False
    if parse_brightness(text):
        return True
    if not re.fullmatch(r"[A-Za-z_ ]+", text):
        return False
    units = [u.Unit(spelling, parse_strict="silent") for spelling in (text, text.lower())]
    return all(isinstance(unit, u.UnrecognizedUnit) for unit in units)


def _unit_of_map(key: str, cube: Cube, unit: str, notes: Notes) -> MapUnit:
    """Return how the map's values become `unit`, noting any assumption. Raise InputError if they cannot."""
    if not names_a_unit(cube.unit):
        if unit:
            notes.assume(f"{cube.name}: it has no BUNIT, so its values are taken as {unit}.")
        return MapUnit(1.0)
    if stated := _stated_unit(cube, unit):
        return stated
    if unit and _is_stray_unit(cube.unit):
        notes.warn(
            f"{cube.name}: its unit '{cube.unit}' does not convert, so its values are taken as {unit}. "
            "Correct its BUNIT."
        )
        return MapUnit(1.0)
    if unit:
        raise InputError(
            f"{key}: the unit '{cube.unit}' of {cube.name} does not convert to {unit}. Convert the map, or correct its "
            f"BUNIT to a unit such as '{unit}' or 'log({unit})'."
        )
    # Imagers leave the cube's unit in the header of a primary beam.
    notes.assume(f"{cube.name}: `{key}` is a pure number, so its unit '{cube.unit}' is not used.")
    return MapUnit(1.0, logarithm_base(cube.unit))


def _linear_samples(cube: Cube, stated: MapUnit, possible: Range = _ANY) -> Samples:
    """Return a map's samples in the wanted unit. Those of a logarithmic map are blank outside the possible range."""
    if stated.base is None:
        return cube.samples.scaled(stated.factor)
    return Samples.of(Exponentiated(cube.samples, stated, possible), cube.samples.shape)


def _warn_if_below_cmb(key: str, cube: Cube, stated: MapUnit, notes: Notes, remedy: str) -> None:
    """Warn of a map of T_ex that lies below the CMB. Logarithms do, but so does a line that absorbs the CMB."""
    typical = _typical_value(cube.samples, stated)
    if typical is not None and typical <= CMB_TEMPERATURE:
        notes.warn(f"{key}: {cube.name} is typically {typical:.3g} K, so the line can only absorb the CMB. {remedy}")


def converted_map(key: str, cube: Cube, unit: str, notes: Notes) -> Cube:
    """Return the map of this config key with linear values in `unit`.

    Raises InputError if its BUNIT does not convert, or if its typical value is then impossible.
    """
    stated = _unit_of_map(key, cube, unit, notes)
    possible = _POSSIBLE_VALUES.get(key, _ANY)
    if stated.base is None:
        logarithmic = f"log({unit})" if unit else "log"
        remedy = (
            f"If its values are logarithms, set its BUNIT to '{logarithmic}'; if they are in another unit, such as "
            f"'{_OTHER_UNITS[unit]}', set it to that."
        )
    else:
        remedy = f"If its values are not such logarithms, correct its BUNIT, for example to '{unit or 1}'."
        notes.assume(f"{cube.name}: by its unit '{cube.unit}', its values are logarithms to base {stated.base:.4g}.")
    _refuse_impossible(key, cube, stated, unit, possible, remedy)
    if key == "physics.tex" and stated.base is None:
        _warn_if_below_cmb(key, cube, stated, notes, remedy)
    return dataclasses.replace(cube, samples=_linear_samples(cube, stated, possible))


def noise_samples(
    noise_map: Cube, cube: Cube, window: Array, file_factor: float, efficiency: float, notes: Notes
) -> Samples:
    """Return a map of the noise of `cube` in K, or in K km/s if that is a moment-0 map.

    Flux is converted as that of the cube's channels in `window`. A map without a BUNIT, or with the cube's own where
    that does not convert, is in the cube's unit, which is `file_factor` K. So is one with a stray unit, with a warning.
    """

    def to_kelvins(plain: str) -> float | None:
        brightness = parse_brightness(plain)
        if brightness is None or brightness.integrated != cube.is_map:
            return None
        return float(kelvin_per_unit(cube, brightness)[window].mean()) / efficiency

    stated = read_map_unit(noise_map.unit, to_kelvins)
    if stated and stated.base is None:
        return _linear_samples(noise_map, stated)
    if not names_a_unit(noise_map.unit) or noise_map.header_unit.lower() == cube.header_unit.lower():
        return _linear_samples(noise_map, MapUnit(file_factor))
    if _is_stray_unit(noise_map.unit) and not re.search("(?i)weight|variance", noise_map.unit):
        notes.warn(
            f"{noise_map.name}: its unit '{noise_map.unit}' does not convert, so it is taken as that of {cube.name}."
        )
        return _linear_samples(noise_map, MapUnit(file_factor))
    raise InputError(
        f"noise: the unit '{noise_map.unit}' of {noise_map.name} does not convert to that of {cube.name}, "
        f"'{cube.unit}'. Give the rms in that unit, and not a variance, a weight or a logarithm, or correct its BUNIT."
    )


def is_antenna_temperature(unit: str) -> bool:
    """Return whether a map's unit, which may be scaled or logarithmic, is on an antenna-temperature scale."""
    brightnesses = (parse_brightness(reading.plain) for reading in readings_of(unit))
    return any(brightness and brightness.antenna for brightness in brightnesses)


class ErrorMap(NamedTuple):
    """A map of the errors of another quantity."""

    cube: Cube
    is_fractional: bool  # else it is in that quantity's unit


def converted_error_map(key: str, cube: Cube, unit: str, notes: Notes) -> ErrorMap:
    """Return the map of errors of this config key, either in `unit` or as fractions of the value.

    In a logarithmic unit it is the error of the logarithm, which to first order is the fractional error over ln(base).
    """
    per_unit = pure_number_factor(cube.unit) if names_a_unit(cube.unit) else None
    if per_unit:
        return ErrorMap(dataclasses.replace(cube, samples=cube.samples.scaled(per_unit)), is_fractional=True)
    stated = _unit_of_map(key, cube, unit, notes)
    is_logarithmic = stated.base is not None
    if stated.base:
        stated = MapUnit(math.log(stated.base))
        remedy = f"An error in such a unit must be that of the logarithm. Convert the map to {unit}."
        _refuse_impossible(key, cube, stated, "times the value", _LOGARITHMIC_ERRORS, remedy)
        notes.assume(f"{cube.name}: by its unit '{cube.unit}', it is the error of the logarithm.")
    else:
        remedy = "Set its BUNIT to 'dex' if it is the error of a logarithm, or to a unit such as '%' or '1e21 cm-2'."
        _refuse_impossible(key, cube, stated, unit, _POSSIBLE_ERRORS.get(key, _ANY), remedy)
    return ErrorMap(dataclasses.replace(cube, samples=_linear_samples(cube, stated)), is_fractional=is_logarithmic)

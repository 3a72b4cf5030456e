"""Kinds of config value: numbers with units, paths, maps and ranges."""

import math
import numbers
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, ValidationInfo

Ranges = tuple[tuple[float, float], ...]
_RESPONSES = {"hanning": (0.25, 0.5, 0.25), "none": (1.0,)}
_FILE_ENDING = re.compile(r"\.(fits?|fts|fz|gz|lmv|image)/?$|\\", re.IGNORECASE)
_STARTS_WITH_NUMBER = re.compile(r"\s*[-+]?\.?\d")


PROVENANCE = "provenance.json"
Word = BeforeValidator(lambda value: re.sub(r"[_ ]", "-", value.strip().lower()) if isinstance(value, str) else value)


class Section(BaseModel):
    """A table of the config. Each field's docstring is its entry in the reference page."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True)


def describe_ranges(ranges: Ranges) -> str:
    return ", ".join(f"{low:g} to {high:g}" for low, high in ranges) + " km/s"


def _refuse_array(value: Any) -> None:
    if getattr(value, "ndim", 0):
        raise ValueError("an array is not accepted here; where a map is, give the path of a FITS file")


def to_number(value: Any, unit: str) -> float:
    """A number in `unit`, from a number, a Quantity or text such as "109.78 GHz"."""
    _refuse_array(value)
    if isinstance(value, str):
        value = value.replace("\u2212", "-")
        try:
            value = float(value)
        except ValueError:
            value = _converted(value, unit)
    elif hasattr(value, "unit"):
        value = _converted(value, unit)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a finite number")
    return float(value)


def _converted(value: Any, unit: str) -> float:
    import astropy.units as u

    if isinstance(value, str) and re.match(r"\s*[-+]?[\d.]+[\s'\u2019]+\d", value):
        # astropy would multiply the two parts.
        raise ValueError(f"{value!r} is not one number. Write it without separators")
    try:
        return float(u.Quantity(value).to_value(unit))
    except (TypeError, ValueError):
        wanted = f"a number in {unit}, or one with a unit that converts to it" if unit else "a number"
        raise ValueError(f"{value!r} is not {wanted}") from None


def unit_text(value: Any) -> Any:
    return value.to_string() if hasattr(value, "to_string") else value


def to_path(value: Any, info: ValidationInfo) -> Path:
    """An absolute path; a relative one starts at the config's folder."""
    _refuse_array(value)
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError(f"{value!r} is not a path")
    base = Path((info.context or {}).get("base", "."))
    path = base / os.path.expanduser(value)
    if "\\" in str(value) and not os.path.exists(path):
        path = base / os.path.expanduser(str(value).replace("\\", "/"))
    return Path(os.path.abspath(path))


def _bounded(value: Any, unit: str, above: float | None, least: float | None, most: float | None) -> float:
    result = to_number(value, unit)
    if above is not None and result <= above:
        raise ValueError(f"{result:g} must be above {above:g}")
    if least is not None and result < least:
        raise ValueError(f"{result:g} must be at least {least:g}")
    if most is not None and result > most:
        raise ValueError(f"{result:g} must be at most {most:g}")
    return result


def _optional(validate: Callable[[Any, ValidationInfo], Any]) -> PlainValidator:
    return PlainValidator(lambda value, info: None if value is None else validate(value, info))


def number(
    unit: str = "", *, above: float | None = None, least: float | None = None, most: float | None = None
) -> PlainValidator:
    return _optional(lambda value, _: _bounded(value, unit, above, least, most))


def names_a_file(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_FILE_ENDING.search(value)) or (
            not _STARTS_WITH_NUMBER.match(value) and bool(set(value) & {"/", "."})
        )
    return isinstance(value, os.PathLike)


def number_or_map(
    unit: str = "",
    *,
    words: tuple[str, ...] = (),
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
    results: bool = False,
) -> PlainValidator:
    """`results` admits the directory of a result."""

    def validate(value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, str) and value.strip().lower() in words:
            return value.strip().lower()
        if names_a_file(value):
            return to_path(value, info)
        if isinstance(value, str):
            is_number = bool(_STARTS_WITH_NUMBER.match(value.replace("\u2212", "-")))
            if results and value.strip() and (to_path(value, info) / PROVENANCE).is_file():
                return to_path(value, info)
            if not is_number:
                kinds = ["a number", *map(repr, words), *["a result's directory"] * results]
                raise ValueError(f"{value!r} is not {', '.join(kinds)} or a FITS file")
        return _bounded(value, unit, above, least, most)

    return _optional(validate)


def word_or_path(*words: str) -> PlainValidator:
    return _optional(lambda value, info: value if isinstance(value, str) and value in words else to_path(value, info))


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "isscalar", False):
        return [value]
    return list(value)


def _pair(value: Any, unit: str) -> tuple[float, float]:
    ends = _as_list(value)
    if len(ends) != 2:
        raise ValueError(f"{value!r} is not a range; write it as [low, high]")
    low, high = sorted(to_number(end, unit) for end in ends)
    return low, high


def interval(unit: str = "") -> PlainValidator:
    return _optional(lambda value, _: _pair(value, unit))


def number_or_interval(unit: str, *, above: float | None = None) -> PlainValidator:
    def validate(value: Any, _: ValidationInfo) -> float | tuple[float, ...]:
        if len(_as_list(value)) == 1:
            return _bounded(_as_list(value)[0], unit, above, None, None)
        return tuple(_bounded(end, unit, above, None, None) for end in _pair(value, unit))

    return _optional(validate)


def ranges(unit: str) -> PlainValidator:
    def validate(value: Any, _: ValidationInfo) -> Ranges:
        items = _as_list(value)
        nested = not items or len(_as_list(items[0])) > 1
        return tuple(sorted(_pair(item, unit) for item in (items if nested else [value])))

    return _optional(validate)


def to_beam(value: Any) -> tuple[float, float, float]:
    items = [value.major, value.minor, value.pa] if hasattr(value, "pa") else _as_list(value)
    if not 1 <= len(items) <= 3:
        raise ValueError("a beam is one FWHM, [major, minor] or [major, minor, position angle]")
    first, second = (_bounded(item, "arcsec", 0, None, None) for item in (items * 2)[:2])
    if len(items) == 3 and second > first:
        raise ValueError("the major axis comes first")
    return max(first, second), min(first, second), to_number(items[2], "deg") if len(items) == 3 else 0.0


def _correlation(value: Any, _: ValidationInfo) -> tuple[float, ...]:
    lags = () if value is False else tuple(_bounded(item, "", -1, None, 1) for item in _as_list(value))
    if len(lags) > 32:
        raise ValueError("at most 32 lags are allowed")
    if 1 + 2 * sum(lags) <= 0.05:
        raise ValueError("no noise has this correlation: sums over it would have no variance")
    return lags


def _response(value: Any, _: ValidationInfo) -> tuple[float, ...]:
    if isinstance(value, str) and value.strip().lower() in _RESPONSES:
        return _RESPONSES[value.strip().lower()]
    if isinstance(value, str) or value is True:
        raise ValueError(f'{value!r} is not "hanning", false, or a list of weights such as [1, 2, 1]')
    weights = (1.0,) if value is False else tuple(to_number(item, "") for item in _as_list(value))
    if len(weights) % 2 == 0 or len(weights) > 65 or weights != weights[::-1] or not sum(weights) > 0:
        raise ValueError("a response is an odd number of weights, at most 65, symmetric and with a positive sum")
    return weights


def _region(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str | os.PathLike):
        return to_path(value, info)
    box = _as_list(value)
    if len(box) != 4 or not all(isinstance(edge, numbers.Integral) for edge in box):
        raise ValueError("a region is [x_first, x_last, y_first, y_last] in whole pixels, or a region file")
    return (*sorted(map(int, box[:2])), *sorted(map(int, box[2:])))


def _noise(value: Any, info: ValidationInfo) -> Any:
    _refuse_array(value)
    if names_a_file(value):
        return to_path(value, info)
    try:
        return _bounded(value, "", 0, None, None)
    except ValueError:
        # The unit to convert to is the file's, which is not known yet.
        size, _, unit = str(value).strip().partition(" ")
        if not unit:
            raise
        _bounded(size, "", 0, None, None)
        return str(value)


def _bytes(value: Any, _: ValidationInfo) -> str:
    from dask.utils import parse_bytes

    if not isinstance(value, str) or not re.search(r"[a-zA-Z]", value) or parse_bytes(value) < 10**6:
        raise ValueError(f'{value!r} is not a size of at least 1 MB with its unit, such as "2 GB"')
    return value


FilePath = Annotated[Path | None, _optional(to_path)]
VelocityRanges = Annotated[Ranges | None, ranges("km/s")]
BeamShape = Annotated[tuple[float, float, float] | None, _optional(lambda value, _: to_beam(value))]
Correlation = Annotated[tuple[float, ...] | None, _optional(_correlation)]
Response = Annotated[tuple[float, ...] | None, _optional(_response)]
Region = Annotated[Path | tuple[int, int, int, int] | None, _optional(_region)]
NoiseLevel = Annotated[float | str | Path | None, _optional(_noise)]
ByteSize = Annotated[str, PlainValidator(_bytes)]

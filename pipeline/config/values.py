"""Validators for the kinds of config value: numbers with units, paths, maps and ranges.

They raise ValueError, to which `loading.validate` adds the name of the key.
"""

import math
import numbers
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, ValidationInfo

Ranges = tuple[tuple[float, float], ...]

# The file that marks a directory as a complete result.
PROVENANCE = "provenance.json"

_UNICODE_MINUS = "\u2212"
_NAMED_RESPONSES = {"hanning": (0.25, 0.5, 0.25), "none": (1.0,)}
_MOST_LAGS = 32
_MOST_RESPONSE_WEIGHTS = 2 * _MOST_LAGS + 1
# The variance of a long sum of channels, over that for white noise, must be clearly positive.
_LEAST_VARIANCE_RATIO = 0.05
_LEAST_MEMORY_BYTES = 10**6

_FILE_ENDING_OR_BACKSLASH = re.compile(r"\.(fits?|fts|fz|gz|lmv|image)/?$|\\", re.IGNORECASE)
_STARTS_WITH_NUMBER = re.compile(r"\s*[-+]?\.?\d")
# Such as "1 000" or "1'000".
_GROUPED_DIGITS = re.compile(r"\s*[-+]?[\d.]+[\s'\u2019]+\d")


class Section(BaseModel):
    """A table of the config. Each field's docstring is its entry in the reference page."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True)


def describe_ranges(ranges: Ranges) -> str:
    """Return velocity ranges as text for a message, such as "1 to 3, 7 to 9 km/s"."""
    return ", ".join(f"{low:g} to {high:g}" for low, high in ranges) + " km/s"


def _refuse_array(value: Any) -> None:
    if getattr(value, "ndim", 0):
        raise ValueError("an array is not accepted here; where a map is, give the path of a FITS file")


def to_number(value: Any, unit: str) -> float:
    """Return a finite number in `unit`, from a number, a Quantity or text such as "109.78 GHz"."""
    _refuse_array(value)
    if isinstance(value, str):
        value = value.replace(_UNICODE_MINUS, "-")
        try:
            value = float(value)
        except ValueError:
            value = _convert_quantity(value, unit)
    elif hasattr(value, "unit"):
        value = _convert_quantity(value, unit)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a finite number")
    return float(value)


def _convert_quantity(value: Any, unit: str) -> float:
    import astropy.units as u

    if isinstance(value, str) and _GROUPED_DIGITS.match(value):
        # astropy would multiply the two parts.
        raise ValueError(f"{value!r} is not one number. Write it without separators")
    try:
        return float(u.Quantity(value).to_value(unit))
    except (TypeError, ValueError):
        wanted = f"a number in {unit}, or one with a unit that converts to it" if unit else "a number"
        raise ValueError(f"{value!r} is not {wanted}") from None


def _to_bounded_number(
    value: Any, unit: str, *, above: float | None = None, least: float | None = None, most: float | None = None
) -> float:
    result = to_number(value, unit)
    if above is not None and result <= above:
        raise ValueError(f"{result:g} must be above {above:g}")
    if least is not None and result < least:
        raise ValueError(f"{result:g} must be at least {least:g}")
    if most is not None and result > most:
        raise ValueError(f"{result:g} must be at most {most:g}")
    return result


def unit_text(value: Any) -> Any:
    """Return an astropy unit as text, and any other value unchanged."""
    return value.to_string() if hasattr(value, "to_string") else value


def _to_word(value: Any) -> Any:
    """Return text in the spelling of a config's keywords, so that "Best_Fit" is "best-fit"."""
    if not isinstance(value, str):
        return value
    return re.sub(r"[_ ]", "-", value.strip().lower())


def to_path(value: Any, info: ValidationInfo) -> Path:
    """Return an absolute path. A relative one starts at the config's folder."""
    _refuse_array(value)
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError(f"{value!r} is not a path")
    context = info.context or {}
    base = Path(context.get("base", "."))
    path = base / os.path.expanduser(value)
    if "\\" in str(value) and not os.path.exists(path):
        # The config was written on Windows.
        path = base / os.path.expanduser(str(value).replace("\\", "/"))
    return Path(os.path.abspath(path))


def _looks_like_path(value: Any) -> bool:
    """Return whether a value that may be a number or a map is meant as a path."""
    if not isinstance(value, str):
        return isinstance(value, os.PathLike)
    if _FILE_ENDING_OR_BACKSLASH.search(value):
        return True
    # "2.5 km/s" has both marks of a path.
    if _STARTS_WITH_NUMBER.match(value):
        return False
    return "/" in value or "." in value


def _as_list(value: Any) -> list[Any]:
    """Return the items of a sequence, or a list of one item for text or a scalar."""
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "isscalar", False):
        return [value]
    return list(value)


def _to_interval(value: Any, unit: str) -> tuple[float, float]:
    """Return (low, high) in `unit`, from two numbers in either order."""
    ends = _as_list(value)
    if len(ends) != 2:
        raise ValueError(f"{value!r} is not a range; write it as [low, high]")
    low, high = sorted(to_number(end, unit) for end in ends)
    return low, high


def _optional(validate: Callable[[Any, ValidationInfo], Any]) -> PlainValidator:
    """Return a validator that lets None through, and gives all else to `validate`."""
    return PlainValidator(lambda value, info: None if value is None else validate(value, info))


def number(
    unit: str = "", *, above: float | None = None, least: float | None = None, most: float | None = None
) -> PlainValidator:
    """Return a validator of a number in `unit`. The bound `above` is exclusive; `least` and `most` are inclusive."""
    return _optional(lambda value, _: _to_bounded_number(value, unit, above=above, least=least, most=most))


def number_or_map(
    unit: str = "",
    *,
    words: tuple[str, ...] = (),
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
    results: bool = False,
) -> PlainValidator:
    """Return a validator of a number, the path of a map or one of `words`.

    With `results`, it also accepts the directory of an earlier result. The bounds are those of `number`.
    """
    kinds = ["a number", *map(repr, words)]
    if results:
        kinds.append("a result's directory")

    def validate(value: Any, info: ValidationInfo) -> float | str | Path:
        if isinstance(value, str) and value.strip().lower() in words:
            return value.strip().lower()
        if _looks_like_path(value):
            return to_path(value, info)
        if isinstance(value, str):
            if results and value.strip() and (to_path(value, info) / PROVENANCE).is_file():
                return to_path(value, info)
            if not _STARTS_WITH_NUMBER.match(value.replace(_UNICODE_MINUS, "-")):
                raise ValueError(f"{value!r} is not {', '.join(kinds)} or a FITS file")
        return _to_bounded_number(value, unit, above=above, least=least, most=most)

    return _optional(validate)


def word_or_path(*words: str) -> PlainValidator:
    """Return a validator of one of `words`, or else a path."""

    def validate(value: Any, info: ValidationInfo) -> str | Path:
        if isinstance(value, str) and value in words:
            return value
        return to_path(value, info)

    return _optional(validate)


def interval(unit: str = "") -> PlainValidator:
    """Return a validator of `[low, high]` in `unit`."""
    return _optional(lambda value, _: _to_interval(value, unit))


def number_or_interval(unit: str, *, above: float | None = None) -> PlainValidator:
    """Return a validator of one number or `[low, high]`, in `unit`."""

    def validate(value: Any, _: ValidationInfo) -> float | tuple[float, ...]:
        items = _as_list(value)
        if len(items) == 1:
            return _to_bounded_number(items[0], unit, above=above)
        return tuple(_to_bounded_number(end, unit, above=above) for end in _to_interval(value, unit))

    return _optional(validate)


def number_list(unit: str) -> PlainValidator:
    """Return a validator of a number or a list of them, which gives a tuple in `unit`."""
    return _optional(lambda value, _: tuple(_to_bounded_number(item, unit) for item in _as_list(value)))


def ranges(unit: str) -> PlainValidator:
    """Return a validator of `[low, high]` or a list of such ranges, which gives sorted `Ranges` in `unit`."""

    def validate(value: Any, _: ValidationInfo) -> Ranges:
        items = _as_list(value)
        is_one_range = bool(items) and len(_as_list(items[0])) <= 1
        if is_one_range:
            items = [value]
        return tuple(sorted(_to_interval(item, unit) for item in items))

    return _optional(validate)


def to_beam(value: Any) -> tuple[float, float, float]:
    """Return a beam's major and minor FWHM in arcsec and its position angle in degrees.

    `value` is a `radio_beam.Beam`, one FWHM, [major, minor] or [major, minor, position angle].
    """
    items = [value.major, value.minor, value.pa] if hasattr(value, "pa") else _as_list(value)
    if not 1 <= len(items) <= 3:
        raise ValueError("a beam is one FWHM, [major, minor] or [major, minor, position angle]")
    axes = [_to_bounded_number(item, "arcsec", above=0) for item in items[:2]]
    position_angle = 0.0
    if len(items) == 3:
        # Swapping the axes would turn the beam by 90 degrees.
        if axes[1] > axes[0]:
            raise ValueError("the major axis comes first")
        position_angle = to_number(items[2], "deg")
    return max(axes), min(axes), position_angle


def _to_correlation(value: Any, _: ValidationInfo) -> tuple[float, ...]:
    """Return the noise's correlation coefficients at lags of 1, 2, ... channels."""
    if value is False:
        return ()
    coefficients = tuple(_to_bounded_number(item, "", above=-1, most=1) for item in _as_list(value))
    if len(coefficients) > _MOST_LAGS:
        raise ValueError(f"at most {_MOST_LAGS} lags are allowed")
    if 1 + 2 * sum(coefficients) <= _LEAST_VARIANCE_RATIO:
        raise ValueError("no noise has this correlation: sums over it would have no variance")
    return coefficients


def _to_response(value: Any, _: ValidationInfo) -> tuple[float, ...]:
    """Return the weights with which a spectrometer averages neighbouring channels."""
    if value is False:
        return _NAMED_RESPONSES["none"]
    if isinstance(value, str) and value.strip().lower() in _NAMED_RESPONSES:
        return _NAMED_RESPONSES[value.strip().lower()]
    if isinstance(value, str) or value is True:
        raise ValueError(f'{value!r} is not "hanning", false, or a list of weights such as [1, 2, 1]')
    weights = tuple(to_number(item, "") for item in _as_list(value))
    is_symmetric = len(weights) % 2 == 1 and weights == weights[::-1]
    if not (is_symmetric and len(weights) <= _MOST_RESPONSE_WEIGHTS and sum(weights) > 0):
        raise ValueError(
            f"a response is an odd number of weights, at most {_MOST_RESPONSE_WEIGHTS}, symmetric and with a "
            "positive sum"
        )
    return weights


def _to_region(value: Any, info: ValidationInfo) -> Path | tuple[int, ...]:
    """Return the path of a region file, or (x_first, x_last, y_first, y_last) in pixels."""
    if isinstance(value, str | os.PathLike):
        return to_path(value, info)
    box = _as_list(value)
    if len(box) != 4 or not all(isinstance(edge, numbers.Integral) for edge in box):
        raise ValueError("a region is [x_first, x_last, y_first, y_last] in whole pixels, or a region file")
    x_edges = sorted(map(int, box[:2]))
    y_edges = sorted(map(int, box[2:]))
    return (*x_edges, *y_edges)


def _to_noise_level(value: Any, info: ValidationInfo) -> float | str | Path:
    """Return an rms in the file's unit, text with its own unit such as "3 mK", or the path of a map."""
    _refuse_array(value)
    if _looks_like_path(value):
        return to_path(value, info)
    try:
        return _to_bounded_number(value, "", above=0)
    except ValueError:
        # The unit to convert to is the file's, which is not known yet.
        size, _, unit = str(value).strip().partition(" ")
        if not unit:
            raise
        _to_bounded_number(size, "", above=0)
        return str(value)


def _to_byte_size(value: Any, _: ValidationInfo) -> str:
    from dask.utils import parse_bytes

    has_unit = isinstance(value, str) and re.search(r"[a-zA-Z]", value)
    if not has_unit or parse_bytes(value) < _LEAST_MEMORY_BYTES:
        raise ValueError(f'{value!r} is not a size of at least 1 MB with its unit, such as "2 GB"')
    return value


Word = BeforeValidator(_to_word)
FilePath = Annotated[Path | None, _optional(to_path)]
VelocityRanges = Annotated[Ranges | None, ranges("km/s")]
BeamShape = Annotated[tuple[float, float, float] | None, _optional(lambda value, _: to_beam(value))]
Correlation = Annotated[tuple[float, ...] | None, _optional(_to_correlation)]
Response = Annotated[tuple[float, ...] | None, _optional(_to_response)]
Region = Annotated[Path | tuple[int, int, int, int] | None, _optional(_to_region)]
NoiseLevel = Annotated[float | str | Path | None, _optional(_to_noise_level)]
ByteSize = Annotated[str, PlainValidator(_to_byte_size)]

"""The config's [stack] table, whose keys for regions and rings `coldens table` shares."""

from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from .values import FilePath, Section, number, to_number


def _edges(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    parts = (
        value.split(",")
        if isinstance(value, str)
        else value
        if getattr(value, "ndim", 1) and hasattr(value, "__len__")
        else [value]
    )
    edges = tuple(to_number(part, "arcsec") for part in parts)
    if not edges or min(edges) < 0 or max(edges) == 0 or list(edges) != sorted(set(edges)):
        raise ValueError("give the rings' edges as rising radii, or one width")
    return edges


def _centre(value: Any) -> tuple[float, float] | str | None:
    if hasattr(value, "icrs"):
        return f"{float(value.icrs.ra.deg)!r}d {float(value.icrs.dec.deg)!r}d"
    if value is None or (isinstance(value, str) and any(mark in value for mark in "dh:")):
        return value
    parts = (
        value.replace(",", " ").split() if isinstance(value, str) else list(value) if hasattr(value, "__len__") else []
    )
    if len(parts) != 2:
        raise ValueError('give [x, y] in pixels, or ICRS coordinates such as "05h35m17s -05d22m30s"')
    return to_number(parts[0], ""), to_number(parts[1], "")


class ApertureSettings(Section):
    regions: FilePath = None
    """A FITS map of whole-number labels, or a DS9 or CRTF file, with a region for each shape."""
    hdu: int | str | None = None
    """The extension that holds the labels."""
    rings: Annotated[tuple[float, ...] | None, PlainValidator(_edges)] = None
    """Their edges in arcsec, or one width for rings out to the map's edge."""
    centre: Annotated[tuple[float, float] | str | None, PlainValidator(_centre)] = None
    """Of the rings: `[x, y]` in pixels, or ICRS text such as `"05h35m17s -05d22m30s"`. Default: the middle."""
    inclination: Annotated[float, number("deg", least=0, most=89.9)] = 0.0
    """Of the rings' plane, degrees."""
    angle: Annotated[float, number("deg")] = 0.0
    """Of their major axis, in degrees from north through east."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.regions and self.rings:
            raise ValueError("give regions or rings, not both")
        if not self.rings and (self.centre or self.inclination or self.angle):
            raise ValueError("centre, inclination and angle belong to rings")
        return self


class Stack(ApertureSettings):
    velocity: FilePath = None
    """A velocity map. Each spectrum is shifted by it, so that the line lies at 0 km/s. Alone, it stacks all pixels."""

    @property
    def is_wanted(self) -> bool:
        return bool(self.regions or self.rings or self.velocity)

"""The config's [stack] table, whose keys for regions and rings `coldens table` shares."""

from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from .values import FilePath, Section, number, to_number


def _is_sequence(value: Any) -> bool:
    # A scalar Quantity has __len__ too.
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def _to_ring_edges(value: Any) -> tuple[float, ...] | None:
    """Return radii in arcsec, from a number, a sequence or text such as "0,10,20"."""
    if value is None:
        return None
    if isinstance(value, str):
        parts = value.split(",")
    elif _is_sequence(value):
        parts = list(value)
    else:
        parts = [value]
    edges = tuple(to_number(part, "arcsec") for part in parts)
    is_rising = list(edges) == sorted(set(edges))
    if not edges or min(edges) < 0 or max(edges) == 0 or not is_rising:
        raise ValueError("give the rings' edges as rising radii, or one width")
    return edges


def _to_centre(value: Any) -> tuple[float, float] | str | None:
    """Return (x, y) in pixels or ICRS coordinates as text, from either of these or a SkyCoord."""
    if value is None:
        return None
    if hasattr(value, "icrs"):
        return f"{float(value.icrs.ra.deg)!r}d {float(value.icrs.dec.deg)!r}d"
    if isinstance(value, str):
        is_sky_position = any(mark in value for mark in "dh:")
        if is_sky_position:
            return value
        parts = value.replace(",", " ").split()
    elif _is_sequence(value):
        parts = list(value)
    else:
        parts = [value]
    if len(parts) != 2:
        raise ValueError('give [x, y] in pixels, or ICRS coordinates such as "05h35m17s -05d22m30s"')
    return to_number(parts[0], ""), to_number(parts[1], "")


class ApertureSettings(Section):
    """The apertures into which a map is divided: regions, or concentric rings."""

    regions: FilePath = None
    """A FITS map of whole-number labels, or a DS9 or CRTF file, with a region for each shape."""
    hdu: int | str | None = None
    """The extension that holds the labels."""
    rings: Annotated[tuple[float, ...] | None, PlainValidator(_to_ring_edges)] = None
    """Their edges in arcsec, or one width for rings out to the map's edge."""
    centre: Annotated[tuple[float, float] | str | None, PlainValidator(_to_centre)] = None
    """Of the rings: `[x, y]` in pixels, or ICRS text such as `"05h35m17s -05d22m30s"`. Default: the middle."""
    inclination: Annotated[float, number("deg", least=0, most=89.9)] = 0.0
    """Of the rings' plane, degrees."""
    angle: Annotated[float, number("deg")] = 0.0
    """Of their major axis, in degrees from north through east."""

    @model_validator(mode="after")
    def _check_regions_or_rings(self) -> Self:
        if self.regions and self.rings:
            raise ValueError("give regions or rings, not both")
        if not self.rings and (self.centre or self.inclination or self.angle):
            raise ValueError("centre, inclination and angle belong to rings")
        return self


class Stack(ApertureSettings):
    """The [stack] table: the apertures whose spectra are averaged, and the velocities that align them."""

    velocity: FilePath = None
    """A velocity map. Each spectrum is shifted by it, so that the line lies at 0 km/s. Alone, it stacks all pixels."""

    @property
    def is_wanted(self) -> bool:
        """Whether the run is on stacked spectra."""
        return bool(self.regions or self.rings or self.velocity)

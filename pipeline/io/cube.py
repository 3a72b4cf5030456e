"""The one form that every input takes: samples with a velocity axis, a sky grid and a beam."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.constants import LIGHT_SPEED_KMS
from ...kernels.physics.radiative import radio_frequency, radio_velocity
from ..config.values import Ranges
from ..engine.lazy import lazy_array, reading
from ..engine.samples import EVERYTHING, Samples, runs
from ..engine.sources import Source
from ..engine.workspace import Workspace
from ..errors import InputError
from ..notes import Notes
from .beams import Beam
from .brightness import parse_brightness
from .derived_sources import Binned
from .frames import TimeAndSite, frame_shifts
from .sky import Sky

if TYPE_CHECKING:
    import xarray as xr

# In channels. Whether a centre on the edge of a range is inside must not depend on rounding in the header.
_EDGE_TOLERANCE = 1e-6
# A channel is matched to the nearest one of another axis if it lies within this many of that one's widths.
_MATCHING_WIDTHS = 0.501


@dataclass(frozen=True, eq=False)
class Cube:
    """A cube, spectrum or map whose samples are read on demand, with channels in order of rising velocity.

    They are in the file's `unit` until `opening.in_kelvins` has converted them to K, or K km/s for a moment-0 map.
    """

    name: str
    samples: Samples
    sky: Sky
    velocity: Array | None  # km/s, radio; None for a map
    rest_frequency: float | None  # Hz: the one to which `velocity` refers
    named_frequency: float | None  # Hz: the rest frequency that the config gives, or else the header
    beam: Beam | None = None
    channel_beams: Array | None = None  # (channel, 3): the fields of `Beam`, where it varies
    frame: str | None = None
    kelvin_per_unit: Array | None = None  # (channel,), for a noise given in the file's unit
    unit: str = "K"
    header_unit: str = ""  # BUNIT, even where the config overrides it
    target: str = ""  # the OBJECT card
    stated_velocities: tuple[float, ...] = ()  # km/s: what the header may be saying of the source's velocity
    assumptions: tuple[str, ...] = ()
    header_frequency: float | None = None  # Hz: the header's rest frequency, even where the config overrides it
    descends: bool = False  # the file's channels run from high velocity to low
    redshift: float = 0.0  # `rest_frequency` and `velocity` are in the frame of a source this far away
    time_and_site: TimeAndSite = dataclasses.field(default_factory=TimeAndSite)
    north: float = 0.0  # degrees: the position angle of its sky's north, in the frame of its beams' angles
    error: "Cube | None" = None  # of a moment-0 map whose file has one; uncut and in the file's unit

    @property
    def is_map(self) -> bool:
        return self.velocity is None

    @property
    def axis(self) -> Array:
        """The channels' velocities in km/s; a single 0 for a map."""
        return np.zeros(1) if self.velocity is None else self.velocity

    @functools.cached_property
    def widths(self) -> Array:
        """The channels' widths in km/s; a single 1 for a map."""
        return np.gradient(self.axis) if self.axis.size > 1 else np.ones(1)

    def describe_band(self) -> str:
        return f"{self.axis[0]:.2f} to {self.axis[-1]:.2f} km/s"

    def select(self, ranges: Ranges) -> Array:
        """Return which channels (channel,) have their centres in the ranges, which are in km/s."""
        slack = _EDGE_TOLERANCE * self.widths
        selected = np.zeros(self.axis.size, bool)
        for low, high in ranges:
            selected |= (self.axis >= low - slack) & (self.axis <= high + slack)
        return selected

    def ranges_of(self, selected: Array) -> Ranges:
        """Return ranges that `select` turns back into these channels, rounded to a hundredth of a channel or less."""
        digits = max(2 - math.floor(math.log10(self.widths.min())), 0)
        lower_edges = np.round(self.axis - self.widths / 2, digits).tolist()
        upper_edges = np.round(self.axis + self.widths / 2, digits).tolist()
        return tuple((lower_edges[start], upper_edges[stop - 1]) for start, stop in runs(selected))

    def nearest_channels(self, velocities: Array) -> Array:
        """Return the index of the channel in which each velocity (km/s) lies, or -1 for one outside the band."""
        channels = np.rint(np.interp(velocities, self.axis, np.arange(self.axis.size))).astype(np.int64)
        channels[np.abs(self.axis[channels] - velocities) > _MATCHING_WIDTHS * self.widths[channels]] = -1
        return channels

    def referred_to(self, frequency: float) -> "Cube":
        """Return the cube with velocities relative to another rest frequency, in Hz."""
        velocity = self.velocity
        if velocity is not None and self.rest_frequency and self.rest_frequency != frequency:
            velocity = radio_velocity(radio_frequency(velocity, self.rest_frequency), frequency)
        return dataclasses.replace(self, velocity=velocity, rest_frequency=frequency)

    def seen_from(self, redshift: float) -> "Cube":
        """Return the cube with the frequencies that a source at this redshift emitted."""
        emitted = self.rest_frequency and self.rest_frequency * (1 + redshift) / (1 + self.redshift)
        return dataclasses.replace(self, rest_frequency=emitted, redshift=redshift)

    def facing(self, sky: Sky) -> "Cube":
        """Return the cube with its beams' angles counted from the north of another sky's frame."""
        if self.beam is None:
            return self
        north = self.sky.north_in(sky)
        if not north:
            return self
        channel_beams = None if self.channel_beams is None else self.channel_beams + np.array([0, 0, north])
        return dataclasses.replace(self, beam=self.beam.turned(north), channel_beams=channel_beams, north=north)

    def in_frame_of(self, other: "Cube", notes: Notes) -> "Cube":
        """Return the cube with velocities in the other's standard of rest, if both state one."""
        if self.is_map or not (self.frame and other.frame) or self.frame == other.frame:
            return self
        sky = self.sky if self.sky.cards else other.sky
        try:
            shifts = frame_shifts(sky, (self.frame, self.time_and_site), (other.frame, other.time_and_site))
        except ValueError as error:
            raise InputError(
                f"the velocity frames differ: {other.name} is in {other.frame} and {self.name} is in {self.frame}, and "
                f"{error}. Regrid to one frame, or set `frame` if a header is wrong."
            ) from None
        shift = shifts[0]
        notes.assume(
            f"{self.name}: its velocities are converted from {self.frame} to {other.frame}, by {shift:+.3f} km/s."
        )
        corner_error = np.nanmax(np.abs(shifts - shift))
        if corner_error > self.widths.min() / 2:
            notes.warn(
                f"{self.name}: that conversion is right in the middle of the field, and {corner_error:.2g} km/s off "
                "at a corner."
            )
        velocity = self.axis + shift * (1 - self.axis / LIGHT_SPEED_KMS)
        return dataclasses.replace(self, velocity=velocity, frame=other.frame)

    def named_near(self, frequency: float) -> float:
        """Return `named_frequency` in the source's frame, Hz.

        A header may give a line's own frequency or the redshifted one. The reading nearer to `frequency` is taken.
        """
        named = self.named_frequency or 0.0
        return min(named, named * (1 + self.redshift), key=lambda reading: abs(reading - frequency))

    def cut(self, channels: slice = EVERYTHING, rows: slice = EVERYTHING, columns: slice = EVERYTHING) -> "Cube":
        """Return a part of the cube."""

        def in_channels(values: Array | None) -> Array | None:
            return None if values is None else values[channels]

        return dataclasses.replace(
            self,
            samples=self.samples.cut(channels, rows, columns),
            sky=self.sky.cut(rows, columns),
            velocity=in_channels(self.velocity),
            channel_beams=in_channels(self.channel_beams),
            kelvin_per_unit=in_channels(self.kelvin_per_unit),
        )

    def holding(self, source: Source) -> "Cube":
        """Return a cube with the same axes, and with samples from a source that is already in kelvins."""
        return dataclasses.replace(self, samples=Samples.of(source, (self.axis.size, *self.sky.shape)))

    def binned(self, factor: int) -> "Cube":
        """Return the means of `factor` channels. Any left over at the high-velocity end are dropped."""
        count = self.axis.size // factor
        coarse = self.cut(slice(0, count * factor, factor))
        velocity = self.axis[: count * factor].reshape(count, factor).mean(axis=1)
        return dataclasses.replace(coarse, velocity=velocity).holding(Binned(self.samples, factor))

    def to_xarray(self, workspace: Workspace) -> "xr.DataArray":
        """Return a lazy DataArray (velocity, y, x), or (y, x) for a map, with one chunk for each tile."""
        import xarray as xr

        data = lazy_array(reading(self.samples), workspace)
        unit = parse_brightness(self.unit)
        facts = {
            "units": "K km s-1" if unit and unit.integrated else "K",
            "rest_frequency": self.rest_frequency,
            "beam": self.beam and tuple(self.beam),
            "frame": self.frame,
            "wcs": dict(self.sky.cards),
            "assumptions": list(self.assumptions),
        }
        attributes = {key: value for key, value in facts.items() if value is not None}
        pixels = {"y": np.arange(self.sky.shape[0]), "x": np.arange(self.sky.shape[1])}
        if self.is_map:
            return xr.DataArray(data[0], pixels, ("y", "x"), "brightness", attributes)
        channels = {"velocity": ("velocity", self.axis, {"units": "km s-1"})}
        return xr.DataArray(data, channels | pixels, ("velocity", "y", "x"), "brightness", attributes)

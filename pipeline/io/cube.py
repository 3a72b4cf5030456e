"""The one normal form of every input."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.constants import LIGHT_SPEED_KMS
from ...kernels.physics.radiative import radio_frequency, radio_velocity
from ..config.values import Ranges
from ..engine.lazy import lazy_array, reading
from ..engine.samples import EVERYTHING, Samples, runs
from ..engine.workspace import Workspace
from ..errors import InputError
from ..notes import Notes
from .beams import Beam
from .brightness import parse_brightness
from .derived_sources import Binned
from .frames import TimeAndSite, frame_shifts
from .sky import Sky


@dataclass(frozen=True, eq=False)
class Cube:
    """Lazy samples in K (K km/s for a moment-0 map), with channels in order of rising velocity."""

    name: str
    samples: Samples
    sky: Sky
    velocity: Array | None  # km/s, radio; None for a map
    rest_frequency: float | None  # Hz: the one to which `velocity` refers
    named_frequency: float | None  # Hz: the header's or the config's
    beam: Beam | None = None
    channel_beams: Array | None = None  # (channel, 3), where the beam varies
    frame: str | None = None
    kelvin_per_unit: Array | None = None  # (channel,), for a noise given in the file's unit
    unit: str = "K"
    header_unit: str = ""  # BUNIT, even where the config overrides it
    target: str = ""
    assumptions: tuple[str, ...] = ()
    header_frequency: float | None = None
    descends: bool = False  # the file's channels run from high velocity to low
    redshift: float = 0.0  # `rest_frequency` and `velocity` are in the frame of a source this far away
    occasion: TimeAndSite = dataclasses.field(default_factory=TimeAndSite)
    north: float = 0.0  # the position angle of its own sky's north, in the frame that its beams' angles refer to
    error: "Cube | None" = None  # a map's own, uncut and in the file's unit

    @property
    def is_map(self) -> bool:
        return self.velocity is None

    @property
    def axis(self) -> Array:
        """The channels' velocities."""
        return np.zeros(1) if self.velocity is None else self.velocity

    @functools.cached_property
    def widths(self) -> Array:
        return np.gradient(self.axis) if self.axis.size > 1 else np.ones(1)

    def describe_band(self) -> str:
        return f"{self.axis[0]:.2f} to {self.axis[-1]:.2f} km/s"

    def select(self, ranges: Ranges) -> Array:
        """The channels whose centres lie in the ranges."""
        # A centre that lies on an edge must not depend on rounding in the header.
        slack = 1e-6 * self.widths
        selected = np.zeros(self.axis.size, bool)
        for low, high in ranges:
            selected |= (self.axis >= low - slack) & (self.axis <= high + slack)
        return selected

    def ranges_of(self, selected: Array) -> Ranges:
        """Ranges that `select` turns back into these channels."""
        digits = max(2 - math.floor(math.log10(self.widths.min())), 0)
        low, high = (np.round(self.axis + side * self.widths / 2, digits).tolist() for side in (-1, 1))
        return tuple((low[start], high[stop - 1]) for start, stop in runs(selected))

    def referred_to(self, frequency: float) -> "Cube":
        """The same cube with velocities relative to another rest frequency."""
        velocity = self.velocity
        if velocity is not None and self.rest_frequency and self.rest_frequency != frequency:
            velocity = radio_velocity(radio_frequency(velocity, self.rest_frequency), frequency)
        return dataclasses.replace(self, velocity=velocity, rest_frequency=frequency)

    def seen_from(self, redshift: float) -> "Cube":
        """The same cube with the frequencies that a source at this redshift emitted."""
        emitted = self.rest_frequency and self.rest_frequency * (1 + redshift) / (1 + self.redshift)
        return dataclasses.replace(self, rest_frequency=emitted, redshift=redshift)

    def facing(self, sky: Sky) -> "Cube":
        """The same cube with its beams' angles counted from the north of another sky's frame."""
        beams = self.channel_beams
        if self.beam is None or not (north := self.sky.north_in(sky)):
            return self
        beams = None if beams is None else beams + np.array([0, 0, north])
        return dataclasses.replace(self, beam=self.beam.turned(north), channel_beams=beams, north=north)

    def in_frame_of(self, other: "Cube", notes: Notes) -> "Cube":
        """The same cube with velocities in the other's frame, if both state one."""
        if self.is_map or not (self.frame and other.frame) or self.frame == other.frame:
            return self
        try:
            shifts = frame_shifts(
                self.sky if self.sky.cards else other.sky, (self.frame, self.occasion), (other.frame, other.occasion)
            )
        except ValueError as error:
            raise InputError(
                f"the velocity frames differ: {other.name} is in {other.frame} and {self.name} is in {self.frame}, and "
                f"{error}. Regrid to one frame, or set `frame` if a header is wrong."
            ) from None
        notes.assume(
            f"{self.name}: its velocities are converted from {self.frame} to {other.frame}, by {shifts[0]:+.3f} km/s."
        )
        if (spread := np.nanmax(np.abs(shifts - shifts[0]))) > self.widths.min() / 2:
            notes.warn(
                f"{self.name}: that conversion is right in the middle of the field, and {spread:.2g} km/s off at a "
                "corner."
            )
        velocity = self.axis + shifts[0] * (1 - self.axis / LIGHT_SPEED_KMS)
        return dataclasses.replace(self, velocity=velocity, frame=other.frame)

    def named_near(self, frequency: float) -> float:
        """The header's rest frequency, which may be a line's own or redshifted: the reading nearer to this one."""
        named = self.named_frequency or 0.0
        return min(named, named * (1 + self.redshift), key=lambda reading: abs(reading - frequency))

    def cut(self, channels: slice = EVERYTHING, rows: slice = EVERYTHING, columns: slice = EVERYTHING) -> "Cube":
        def part(values: Array | None) -> Array | None:
            return None if values is None else values[channels]

        return dataclasses.replace(
            self,
            samples=self.samples.cut(channels, rows, columns),
            sky=self.sky.cut(rows, columns),
            velocity=part(self.velocity),
            channel_beams=part(self.channel_beams),
            kelvin_per_unit=part(self.kelvin_per_unit),
        )

    def holding(self, source: Any) -> "Cube":
        """The same axes, with samples from a source that is already in kelvins."""
        return dataclasses.replace(self, samples=Samples.of(source, (self.axis.size, *self.sky.shape)))

    def binned(self, factor: int) -> "Cube":
        """Means of `factor` channels; any left over at the high-velocity end are dropped."""
        count = self.axis.size // factor
        coarse = self.cut(slice(0, count * factor, factor))
        velocity = self.axis[: count * factor].reshape(count, factor).mean(axis=1)
        return dataclasses.replace(coarse, velocity=velocity).holding(Binned(self.samples, factor))

    def to_xarray(self, workspace: Workspace) -> Any:
        """A lazy DataArray (velocity, y, x), or (y, x) for a map, with one chunk a tile."""
        import xarray as xr

        data = lazy_array(reading(self.samples), workspace)
        attributes = {
            "units": "K km s-1" if (unit := parse_brightness(self.unit)) and unit.integrated else "K",
            "rest_frequency": self.rest_frequency,
            "beam": self.beam and tuple(self.beam),
            "frame": self.frame,
            "wcs": dict(self.sky.cards),
            "assumptions": list(self.assumptions),
        }
        coordinates = {"y": np.arange(self.sky.shape[0]), "x": np.arange(self.sky.shape[1])}
        known = {key: value for key, value in attributes.items() if value is not None}
        if self.is_map:
            return xr.DataArray(data[0], coordinates, ("y", "x"), "brightness", known)
        spectral = {"velocity": ("velocity", self.axis, {"units": "km s-1"})}
        return xr.DataArray(data, spectral | coordinates, ("velocity", "y", "x"), "brightness", known)

"""One line on the run's grid: its channels, its noise and its masks."""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...kernels.jit import Array
from ..config.values import Ranges
from ..engine.samples import hull
from ..engine.tiles import Tile
from ..io.auxiliary import Field, Mask, values_in
from ..io.cube import Cube
from ..species.selection import SpectralLine
from .noise.model import NoiseModel
from .resolution import Resolution
from .windows.pixel_windows import PixelWindows


class Selector(Protocol):
    def within(self, tile: Tile, channels: slice) -> Array:
        """Return which samples of these channels count, as booleans (channel, pixel)."""


@dataclass(frozen=True, eq=False)
class MovingWindow:
    """A window about each pixel's own velocity."""

    centre: Field  # km/s
    window: Ranges  # km/s from the centre
    axis: Array  # (channel,) km/s

    def within(self, tile: Tile, channels: slice) -> Array:
        offsets = self.axis[channels, None] - values_in(self.centre, tile)
        return np.any([(offsets >= low) & (offsets <= high) for low, high in self.window], axis=0)


@dataclass(frozen=True, eq=False)
class LineData:
    """One observed line, prepared for a method. It contains paths and small arrays only, so any task can carry it."""

    line: SpectralLine
    cube: Cube  # velocities refer to `line.reference`
    window: Array  # (channel,): those that may contain the line
    fitted: Array  # (channel,) those that a profile fit uses
    noise: NoiseModel
    file: int  # lines with one number share a calibration error
    footprints: tuple[Mask, ...] = ()  # pixels outside are unobserved
    selectors: tuple[Selector, ...] = ()  # samples outside are left out of the window
    line_width: Field = np.nan  # FWHM, km/s
    seen_sign: float = 0.0  # of the line in the mean spectrum; 0 if it does not show
    pixel_windows: PixelWindows | None = None
    given_response: tuple[float, ...] | None = None  # the config's `response`

    @functools.cached_property
    def response(self) -> Array:
        """The weights with which the spectrometer has mixed neighbouring channels."""
        if self.given_response is None:
            return self.noise.filter.response
        return np.array(self.given_response) / sum(self.given_response)

    @functools.cached_property
    def resolution(self) -> Resolution:
        """How the channels average over the line."""
        channel_width = float(self.cube.widths[self.span].mean())
        return Resolution(tuple(self.line.offsets), tuple(self.line.strengths), tuple(self.response), channel_width)

    @functools.cached_property
    def span(self) -> slice:
        """The channels from the first of the window to its last."""
        return hull(self.window)

    @functools.cached_property
    def area_error(self) -> float:
        """The error of W over the whole window, divided by the rms, in km/s. It leaves out that of a baseline."""
        return self.noise.sum_error(self.window * self.cube.widths)

    @property
    def has_baseline(self) -> bool:
        """Whether a baseline or continuum is subtracted from any pixel."""
        return bool(self.noise.levels and self.noise.levels.terms)

    @property
    def may_have_artefacts(self) -> bool:
        """Whether the error of W may include sidelobes, ripples or a pixel's dips."""
        return bool(self.noise.artefacts or self.pixel_windows)

    @property
    def baseline_factor(self) -> float:
        """The factor by which a fitted baseline raises the error of W in a typical pixel."""
        return self.noise.levelled_sum_error(self.window * self.cube.widths) / self.area_error

    @property
    def middle(self) -> float:
        """The velocity of the window's middle, in km/s."""
        return float(self.cube.axis[self.span].mean())

    def chosen(self, tile: Tile) -> tuple[Array | None, Array]:
        """Return each pixel's channels, and the pixels to which a mask leaves none.

        The channels are booleans (channel of the span, pixel), or None if all pixels have the whole window. A pixel
        without any keeps the whole window, which gives it an upper limit.
        """
        whole = self.window[self.span, None]
        chosen = None
        empty = np.zeros(tile.size, bool)
        if self.pixel_windows:
            chosen = self.pixel_windows.within(tile, self.span)
            chosen[~whole[:, 0]] = False
            chosen[:, ~chosen.any(axis=0)] = whole
        if self.selectors:
            masks = (selector.within(tile, self.span) for selector in self.selectors)
            chosen = functools.reduce(np.logical_and, masks, whole if chosen is None else chosen)
            empty[:] = ~chosen.any(axis=0)
            chosen = np.ascontiguousarray(np.where(empty, whole, chosen))
        return chosen, empty

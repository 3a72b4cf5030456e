"""Given a line's window: the channels that give its noise, and those that a profile fit uses."""

from dataclasses import dataclass

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.line_free import FEWEST_CHANNELS
from ...config.schema import LineSettings
from ...config.values import Ranges
from ...engine.samples import padded, runs
from ...io.cube import Cube
from ..noise.line_free import SHORTEST_CONTINUUM, channels_for_continuum
from .survey import Survey

# km/s of baseline that a profile fit takes on each side of a found window.
_FIT_MARGIN = 20.0
# A line is cut off if it has this share of its peak, and this many sigma, at an end of the band.
_NOTABLE_SHARE = 0.1
_CUT_OFF_SIGMAS = 3.0
# Free channels are enough if they are this many, or this share of the band.
_AMPLE_CHANNELS = 64
_AMPLE_SHARE = 0.6
# More than these add little to the precision of the noise.
_MOST_NOISE_CHANNELS = 400
# Channels in which a compact source has this many sigma give no noise, if that leaves this many.
_COMPACT_WING_SIGMAS = 4.0
_FEWEST_CLEAR_CHANNELS = 96


def widened(window: Ranges) -> Ranges:
    """Return one range that covers the window, and a fit's margin on each side."""
    return ((window[0][0] - _FIT_MARGIN, window[-1][1] + _FIT_MARGIN),)


@dataclass(frozen=True)
class WindowChannels:
    """What each channel of a file contains, once its window is known. All arrays are (channel,)."""

    cube: Cube
    window: Ranges
    in_window: Array  # of any of the file's transitions
    in_line: Array  # those, and the channels of the line's other hyperfine groups
    siblings: Array  # the same window about the species' lines that are not mapped
    survey: Survey | None

    @property
    def strays(self) -> Array:
        """The channels of the features that do not touch the line."""
        strays = np.zeros_like(self.in_line)
        if self.survey:
            for start, stop in runs(self.survey.occupied):
                strays[start:stop] = not self.in_line[start:stop].any()
        return strays

    @property
    def _clear(self) -> Array:
        """The channels in which the survey has no line."""
        assert self.survey
        return ~padded(self.survey.lines | self.survey.occupied, share=0)

    def _free_in_map(self) -> Array:
        """Return the channels that are line-free in the map as a whole."""
        free = ~(self.in_line | padded(self.strays))
        if self.survey:
            free &= ~self.survey.occupied
        if (free & ~self.siblings).sum() >= 2 * FEWEST_CHANNELS:
            free &= ~self.siblings
        if self.survey and self.survey.compact is not None:
            # The wings of a compact source's lines would pass for a continuum where they are faint.
            clear = free & ~padded(self.survey.compact >= _COMPACT_WING_SIGMAS)
            if clear.sum() >= _FEWEST_CLEAR_CHANNELS:
                return clear
        return free

    def _are_enough(self, free: Array, order: int | None) -> bool:
        """Return whether these channels suffice for the noise, and for a baseline of this order."""
        needed = min(_AMPLE_CHANNELS, _AMPLE_SHARE * free.size)
        if order is not None:
            # Profile fits allow for a baseline only if it comes from the same channels in all pixels.
            needed = max(needed / 2, 2 * order + 4)
        if order and self.in_window[[0, -1]].any():
            # A slope would be extrapolated from one side.
            return False
        return bool(free.sum() >= needed)

    def _beside_signal(self, order: int | None) -> Array:
        """Return the channels among which each pixel finds its own line-free ones, since the window leaves few.

        If the window's margins make up enough, a line that is too faint to mask cannot pass for a curved continuum.
        """
        if self.survey and self.survey.lines.any():
            clear = self._clear
            if clear[[0, -1]].all() and self._are_enough(clear, order):
                return clear
            if self.survey.is_broad and not order and channels_for_continuum(self.cube, clear):
                return clear
        return np.ones_like(self.in_window)

    def leaves_no_continuum(self) -> bool:
        """Return whether broad lines rise from zero and fill the band, so that any level in a pixel is theirs."""
        if not (self.survey and self.survey.is_broad) or self.survey.has_continuum:
            return False
        return not channels_for_continuum(self.cube, self._clear)

    def _nearest(self, free: Array, remove_continuum: bool) -> Array:
        """Return as many of the free channels as are of use, nearest to the window first."""
        count = max(_MOST_NOISE_CHANNELS, self.in_window.sum())
        if remove_continuum:
            count = max(count, 2 * SHORTEST_CONTINUUM / self.cube.widths.mean())
        channels = np.flatnonzero(free)
        distances = np.abs(channels - np.flatnonzero(self.in_window).mean())
        nearest = np.zeros_like(free)
        nearest[channels[np.argsort(distances, kind="stable")[: int(count)]]] = True
        return nearest

    def noise_window(self, settings: LineSettings, nearest_only: bool) -> Ranges:
        """Return the ranges that give the noise and the baseline.

        The nearest channels are the likeliest to share the window's noise, and the quickest to prepare.
        """
        free = self._free_in_map()
        if settings.pixel_windows and not self._are_enough(free, settings.baseline):
            free = self._beside_signal(settings.baseline)
        elif nearest_only:
            free = self._nearest(free, bool(settings.remove_continuum))
        return self.cube.ranges_of(free)

    def fit_window(self) -> Ranges:
        """Return the window with a margin of baseline, less any other signal in that margin."""
        usable = self.in_window | ~padded(self.strays)
        return self.cube.ranges_of(self.cube.select(widened(self.window)) & usable)

    def is_cut_off(self) -> bool:
        """Return whether the line is strong at an end of the band in the mean spectrum, or at both in some pixels."""
        assert self.survey
        signal = self.survey.signal
        at_ends = (signal * (self.survey.lines & self.in_window))[[0, -1]]
        if at_ends.max() > max(_NOTABLE_SHARE * signal[self.in_window].max(), _CUT_OFF_SIGMAS):
            return True
        compact = self.survey.compact
        return compact is not None and bool(((compact > 0) & self.in_window)[[0, -1]].all())

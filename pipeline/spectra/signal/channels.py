"""Given a line's window: the channels that give its noise, and those that a profile fit uses."""

from dataclasses import dataclass

import numpy as np

from ....kernels.jit import Array
from ...config.values import Ranges
from ...cubes.cube import Cube
from ...cubes.samples import runs
from ..noise.model import FEWEST_FREE_CHANNELS
from .survey import Survey

# km/s of baseline that a profile fit takes on each side of a found window.
_FIT_MARGIN = 20.0
# km/s within which other signal may be the same line in other gas, and so is worth a warning.
_NEARBY = 200.0
_NOISE_CHANNELS = 400


def _padded(selected: Array) -> Array:
    wider = selected.copy()
    for start, stop in runs(selected):
        pad = (stop - start) // 5 + 1
        wider[max(start - pad, 0) : stop + pad] = True
    return wider


def widened(window: Ranges, margin: float = _FIT_MARGIN) -> Ranges:
    return ((window[0][0] - margin, window[-1][1] + margin),)


@dataclass(frozen=True)
class Band:
    cube: Cube
    window: Ranges
    chosen: Array  # (channel,) in the window of any of the file's transitions
    own: Array  # those, and the channels of the line's other hyperfine groups
    siblings: Array  # the same window about the species' lines that are not mapped
    survey: Survey | None

    @property
    def strays(self) -> Array:
        """Signal that does not touch the line's own."""
        strays = np.zeros_like(self.own)
        for start, stop in runs(self.survey.busy) if self.survey else ():
            strays[start:stop] = not self.own[start:stop].any()
        return strays

    def noise_window(self, nearest_only: bool) -> Ranges:
        """The nearest channels are the likeliest to share the window's noise, and the quickest to prepare."""
        free = ~(self.own | _padded(self.strays) | (self.survey.busy if self.survey else False))
        if (free & ~self.siblings).sum() >= 2 * FEWEST_FREE_CHANNELS:
            free &= ~self.siblings
        if nearest_only:
            channels = np.flatnonzero(free)
            by_distance = channels[np.argsort(np.abs(channels - np.flatnonzero(self.chosen).mean()), kind="stable")]
            free[by_distance[max(_NOISE_CHANNELS, int(self.chosen.sum())) :]] = False
        return self.cube.ranges_of(free)

    def fit_window(self) -> Ranges:
        return self.cube.ranges_of(self.cube.select(widened(self.window)) & (self.chosen | ~_padded(self.strays)))

    def other_signal(self) -> Ranges:
        """Where there is notable signal near the window, but not in it."""
        if self.survey is None:
            return ()
        others, signal = (
            self.strays & self.survey.found & ~self.siblings & self.cube.select(widened(self.window, _NEARBY)),
            self.survey.signal,
        )
        return (
            self.cube.ranges_of(others)
            if others.any() and signal[others].max() > 0.1 * signal[self.chosen].max()
            else ()
        )

    def is_cut_off(self) -> bool:
        """Whether the line is still strong at an end of the band."""
        if self.survey is None:
            return False
        ends = (self.survey.signal * (self.survey.found & self.chosen))[[0, -1]]
        return bool(ends.max() > max(0.1 * self.survey.signal[self.chosen].max(), 3.0))

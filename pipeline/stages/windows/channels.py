"""Given a line's window: the channels that give its noise, and those that a profile fit uses."""

from dataclasses import dataclass

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.line_free import FEWEST_CHANNELS
from ...config.schema import LineSettings
from ...config.values import Ranges
from ...engine.samples import padded, runs
from ...io.cube import Cube
from ..noise.line_free import SHORTEST_CONTINUUM
from .survey import Survey

# km/s of baseline that a profile fit takes on each side of a found window.
_FIT_MARGIN = 20.0
# km/s within which other signal may be the same line in other gas, and so is worth a warning.
_NEARBY = 200.0
_WING_SIGMAS = 4.0
_AMPLE_CHANNELS, _NOISE_CHANNELS = 64, 400


def widened(window: Ranges, margin: float = _FIT_MARGIN) -> Ranges:
    return ((window[0][0] - margin, window[-1][1] + margin),)


@dataclass(frozen=True)
class WindowChannels:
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

    def noise_window(self, settings: LineSettings, nearest_only: bool) -> Ranges:
        """The nearest channels are the likeliest to share the window's noise, and the quickest to prepare."""
        free = ~(self.own | padded(self.strays) | (self.survey.busy if self.survey else False))
        if (free & ~self.siblings).sum() >= 2 * FEWEST_CHANNELS:
            free &= ~self.siblings
        if self.survey and self.survey.compact is not None:
            # The wings of a compact source's lines would pass for a continuum where they are faint.
            clear = free & (self.survey.compact < _WING_SIGMAS)
            free = clear if clear.sum() >= 1.5 * _AMPLE_CHANNELS else free
        enough = min(_AMPLE_CHANNELS, 0.6 * free.size)
        if settings.baseline is not None:
            # Profile fits allow for a baseline only if it comes from the same channels in all pixels.
            enough = max(enough / 2, 2 * settings.baseline + 4)
        one_sided = bool(settings.baseline) and self.chosen[[0, -1]].any()
        if settings.pixel_windows and (free.sum() < enough or one_sided):
            # The map as a whole leaves few channels free, but each pixel has its own.
            free[:] = True
        elif nearest_only:
            channels = np.flatnonzero(free)
            by_distance = channels[np.argsort(np.abs(channels - np.flatnonzero(self.chosen).mean()), kind="stable")]
            for_continuum = 2 * SHORTEST_CONTINUUM / self.cube.widths.mean() * bool(settings.remove_continuum)
            free[by_distance[int(max(_NOISE_CHANNELS, self.chosen.sum(), for_continuum)) :]] = False
        return self.cube.ranges_of(free)

    def fit_window(self) -> Ranges:
        return self.cube.ranges_of(self.cube.select(widened(self.window)) & (self.chosen | ~padded(self.strays)))

    def other_signal(self) -> Array:
        """(channel,) where the mean spectrum has notable signal near the window, but not in it."""
        assert self.survey
        others = self.strays & self.survey.found & ~self.siblings & self.cube.select(widened(self.window, _NEARBY))
        return others & (self.survey.signal[others].max(initial=0) > 0.1 * self.survey.signal[self.chosen].max())

    def is_cut_off(self) -> bool:
        """Whether the line is still strong at an end of the band, in the mean spectrum or in some pixels."""
        assert self.survey
        signal, compact = self.survey.signal, self.survey.compact
        ends = (signal * (self.survey.found & self.chosen))[[0, -1]]
        locally = compact is not None and ((compact > 0) & self.chosen)[[0, -1]].all()
        return bool(ends.max() > max(0.1 * signal[self.chosen].max(), 3.0) or locally)

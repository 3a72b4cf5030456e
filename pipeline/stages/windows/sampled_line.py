"""What a sample of the map shows of the line itself: its sign, its artefacts, and wings that no pixel can see."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.intervals import ENDS
from ....kernels.measure.scores import scale_spectra
from ....kernels.numerics.correlation import variance_inflation
from ...engine.samples import Samples, hull
from ..noise.artefacts import ArtefactGauge, Artefacts, measure_artefacts
from ..noise.characterising import Characterised
from ..noise.model import NoiseModel
from ..noise.neighbourhood import WIDE
from .pixel_windows import PixelWindows, channels_in

# A pixel shows the sign of the line if its integrated intensity is this many times its error.
_SIGN_SIGMAS = 6
# The sign is taken as known if the sum over such pixels is this share of the sum of their absolute values.
_SIGN_AGREEMENT = 0.8
# Wings do not matter below this share of the error of a pixel's W, or of W itself.
_NEGLIGIBLE_SHARE_OF_ERROR = 0.1
_NEGLIGIBLE_SHARE_OF_AREA = 0.005


def _noise_of_sum(model: NoiseModel, weights: Array) -> float:
    """Return the noise of a sum of channels over the rms: the larger of that with a baseline and that without."""
    return max(model.sum_error(weights), model.levelled_sum_error(weights))


@dataclass(frozen=True, eq=False)
class SampledLine:
    """The line in the pixels from which the noise was characterised."""

    noise: Characterised
    window: Array  # (channel,)
    false_alarm: float  # sigma

    def _scores(self, planes: Array) -> tuple[Array, Array]:
        """Return the sample's planes (channel of the window's span, pixel) in sigma, and the same without spikes."""
        span = hull(self.window)
        spectra = np.array(planes.T, np.float32, order="C")
        despiked = np.empty_like(spectra)
        units = np.empty(len(spectra), np.float32)
        rms = self.noise.rms.ravel() * self.noise.model.noisy
        weight = self.window[span] / self.noise.model.profile[span]
        scale_spectra(spectra, rms.astype(np.float32), weight.astype(np.float32), despiked, units)
        return spectra.T, despiked.T

    @functools.cached_property
    def _sample_scores(self) -> Array:
        return self._scores(self.noise.sample.planes[hull(self.window), 0])[0]

    def _beams(self, counted: Array) -> int:
        """Return how many independent pixels there are among those counted (pixel,): the cells that they occupy."""
        sample = self.noise.sample
        rows, columns = np.array([sample.y[counted], sample.x[counted]]) / max(self.noise.model.shared_pixels, 1)
        cells = (rows - rows.min()).astype(int) * (sample.x.max() + 1) + (columns - columns.min()).astype(int)
        return np.unique(cells).size

    def sign(self, model: NoiseModel, weights: Array) -> float:
        """Return 1 if the sums with these weights (channel,) clearly show emission, -1 for absorption, or else 0."""
        loads = (weights * model.profile)[hull(self.window)]
        areas = np.einsum("c,cp->p", loads, self._sample_scores)
        if areas.size > 1:
            # The most extreme pixel may have a bad sample.
            areas[np.argmax(np.abs(areas))] = 0
        significant = areas[np.abs(areas) > _SIGN_SIGMAS * _noise_of_sum(model, weights)]
        total = float(significant.sum())
        if abs(total) > _SIGN_AGREEMENT * np.abs(significant).sum():
            return float(np.sign(total))
        return 0.0

    def artefacts(self, model: NoiseModel, widths: Array) -> Artefacts | None:
        """Return the sidelobes or ripples in the window, if there are any. `widths` (channel,) are in km/s."""
        span = hull(self.window)
        observed = self._sample_scores.any(axis=0) & (self.noise.rms.ravel() > 0)
        if not observed.any():
            return None
        rows = self.noise.sample.y[observed]
        lag = model.neighbourhood.radii[WIDE]
        firsts = np.flatnonzero(rows[:-lag] == rows[lag:])
        gauge = ArtefactGauge(self._beams(observed), np.array([firsts, firsts + lag]), self.false_alarm)
        values = np.zeros((self.window.size, rows.size), np.float32)
        values[span] = self._sample_scores[:, observed] * model.profile[span, None]
        found = measure_artefacts(values, self.window, functools.partial(_noise_of_sum, model), gauge)
        if found is None:
            return None
        # A primary-beam correction raises artefacts with the noise. Chance, or a line in the free channels, does not.
        low, high = np.percentile(self.noise.rms[self.noise.rms > 0], [25, 75])
        weights = self.window * widths
        over_noise = found.error(weights[span, None], span)[0] / _noise_of_sum(model, weights)
        return found._replace(noise_range=(float(low), float(high)), over_noise=float(over_noise))

    def with_faint_wings(self, windows: PixelWindows, samples: Samples, either_sign: bool) -> PixelWindows:
        """Return all windows widened by the wings that are too faint for any neighbourhood, but show in the sample.

        `samples` are those of the cube less its baselines, with the line positive. With `either_sign`, what the windows
        leave out must not be negative either, as it is where faint sidelobes were not matched.
        """
        intervals = self.noise.sample.read(windows.table.samples.cut(slice(ENDS)))
        has_line = (self.noise.rms.ravel() > 0) & ~np.isnan(intervals[0])
        if not (self.noise.model.noisy and has_line.any()):
            return windows
        intervals = np.ascontiguousarray(intervals[:, has_line])
        span = hull(self.window)
        in_window = self.window[span, None]
        _, despiked = self._scores(self.noise.sample.read(samples.cut(span)))
        scores = despiked[:, has_line]
        pixels = int(has_line.sum())
        beams = self._beams(has_line)
        inflation = variance_inflation(self.noise.model.correlation, 1)
        channel_width = np.diff(windows.axis).mean()

        added_channels = 0
        while True:
            reach = windows.reach + np.array([-added_channels, added_channels]) * channel_width
            chosen = channels_in(windows.axis[span].copy(), reach, intervals) & in_window
            # These are means over the pixels, in channels times sigma.
            area_inside = (scores * chosen).sum() / pixels
            area_outside = (scores * ~chosen).sum() / pixels
            channels_inside = chosen.sum() / pixels
            error_outside = np.sqrt(max(self.window.sum() - channels_inside, 0) * inflation / beams)
            negligible = max(
                _NEGLIGIBLE_SHARE_OF_ERROR * np.sqrt(channels_inside * inflation),
                _NEGLIGIBLE_SHARE_OF_AREA * abs(area_inside),
            )
            # Wings must be significantly more than negligible. They are then followed until they fade to their error.
            if added_channels:
                threshold = max(negligible, error_outside)
            else:
                threshold = negligible + self.false_alarm * error_outside
            if (abs(area_outside) if either_sign else area_outside) <= threshold:
                return replace(windows, reach=reach)
            added_channels += 1 + added_channels // 4

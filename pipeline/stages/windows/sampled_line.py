"""What a sample of the map shows of the line itself: its sign, its artefacts, and wings that no pixel can see."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.intervals import ENDS
from ....kernels.measure.scores import scale_spectra
from ....kernels.numerics.correlation import variance_inflation
from ....kernels.numerics.statistics import threshold_of_best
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
# A channel is one-sided if it has this many times the power of noise on one side, and less than that on the other.
_ONE_SIDED_POWER = 1.5
# Wings do not matter below this share of the error of a pixel's W, or of W itself.
_NEGLIGIBLE_SHARE_OF_ERROR = 0.1
_NEGLIGIBLE_SHARE_OF_AREA = 0.005


def _noise_of_sum(model: NoiseModel, weights: Array) -> float:
    """Return the noise of a sum of channels over the rms: the larger of that with a baseline and that without."""
    return max(model.sum_error(weights), model.levelled_sum_error(weights))


def _distances(chosen: Array) -> Array:
    """Return how many channels each sample (channel, pixel) lies from the nearest chosen one of its pixel."""
    count = len(chosen)
    channel = np.arange(count, dtype=np.int32)[:, None]
    below = np.maximum.accumulate(np.where(chosen, channel, -count), axis=0)
    above = np.minimum.accumulate(np.where(chosen, channel, 2 * count)[::-1], axis=0)[::-1]
    return np.asarray(np.minimum(channel - below, above - channel))


def _reach_of_wings(areas: Array, variances: Array, beams: int, false_alarm: float, either_sign: bool) -> int:
    """Return the fewest channels by which all windows must be widened, to lose next to none of the significant wings.

    `areas` and `variances` (widening,) are those of one pixel's sum, from a mean over `beams` independent pixels.
    """
    threshold = threshold_of_best(false_alarm, areas.size.bit_length())
    reached = 0
    while reached < areas.size - 1:
        gains = areas[reached + 1 :] - areas[reached]
        errors = np.sqrt(np.maximum(variances[reached + 1 :] - variances[reached], 0) / beams)
        significance = np.divide(np.abs(gains) if either_sign else gains, errors, out=0 * gains, where=errors > 0)
        if significance.max() <= threshold:
            break
        # The most significant part of a wing ends at about two thirds of its length.
        reached = min(reached + math.ceil(1.5 * (significance.argmax() + 1)), areas.size - 1)
    negligible = np.maximum(_NEGLIGIBLE_SHARE_OF_ERROR * np.sqrt(variances), _NEGLIGIBLE_SHARE_OF_AREA * np.abs(areas))
    return int(np.argmax(np.abs(areas[reached] - areas) <= negligible))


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

    def absorbing_channels(self, sign: float) -> Array:
        """Return the channels (channel,) in which the map goes only against the line's sign.

        Sidelobes go both ways. This is emission in the off position, a frequency-switching ghost, or absorption.
        """
        scores = sign * self._sample_scores.clip(-_SIGN_SIGMAS, _SIGN_SIGMAS)
        below = np.square(np.minimum(scores, 0)).sum(axis=1)
        above = np.square(np.maximum(scores, 0)).sum(axis=1)
        # Noise alone gives each side half of its variance.
        of_noise = scores.any(axis=0).sum() / 2
        absorbing = np.zeros(self.window.size, bool)
        absorbing[hull(self.window)] = (above < of_noise) & (below > _ONE_SIDED_POWER * of_noise)
        return absorbing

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
        if not (self.noise.model.noisy and has_line.any() and windows.axis.size > 1):
            return windows
        span = hull(self.window)
        in_window = self.window[span, None] & has_line
        chosen = channels_in(windows.axis[span].copy(), windows.reach, np.ascontiguousarray(intervals)) & in_window
        _, scores = self._scores(self.noise.sample.read(samples.cut(span)))
        # For windows widened by 0, 1, ... channels: the mean pixel's sum in sigma, and its variance.
        distances = _distances(chosen)[in_window]
        pixels = has_line.sum()
        areas = np.cumsum(np.bincount(distances, scores[in_window])) / pixels
        variances = np.cumsum(np.bincount(distances)) / pixels * variance_inflation(self.noise.model.correlation, 1)
        added = _reach_of_wings(areas, variances, self._beams(has_line), self.false_alarm, either_sign)
        return replace(windows, reach=windows.reach + np.array([-added, added]) * np.diff(windows.axis).mean())

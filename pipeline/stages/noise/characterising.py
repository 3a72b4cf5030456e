"""Building a line's noise model from its settings and from a sample of its data."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.line_free import FEWEST_CHANNELS
from ....kernels.numerics.correlation import variance_inflation
from ...config.schema import LineSettings
from ...engine.samples import Samples
from ...errors import InputError
from ...io.auxiliary import Field
from ...io.cube import Cube
from ...notes import Notes
from .band_profile import band_profile
from .cleaning import Cleaned, clean, first_guess
from .correlation import emission_channels, measure_channel_noise, scores_of
from .free_channel_checks import check_free_channels
from .line_free import LineFree, channels_for_continuum
from .model import NoiseModel
from .neighbourhood import Neighbourhood, measure_sky_correlation
from .sampling import NoiseSample, has_data, take_sample

# Noise below this fraction of the peak is rounding, or the far wings of a simulated line.
_NOISE_FREE_SHARE_OF_PEAK = 1e-4
# Nor is it the noise that was given, if it is below this fraction of that.
_NOISE_FREE_SHARE_OF_GIVEN = 0.2
# A correlation over more channels than this is that of a baseline ripple.
_RIPPLE_LAGS = 12
# A channel of zeros is padding if the sample has this many pixels, and the other channels look like noise: they have
# this many negative samples for each positive one.
_FEWEST_PIXELS_FOR_PADDING = 4
_NEGATIVE_PER_POSITIVE = 0.4
# In a sample of this many pixels, a channel that is line-free in less than this share of them is given up in all, if
# that leaves this share and this number of channels.
_FEWEST_PIXELS_FOR_COMMON_LINES = 16
_USUALLY_FREE_SHARE = 0.85
_LEAST_KEPT_SHARE = 0.6
_FEWEST_KEPT_CHANNELS = 12 * FEWEST_CHANNELS


class Characterised(NamedTuple):
    """What a sample shows of a cube's noise."""

    model: NoiseModel
    line_free: LineFree | None  # None where there are too few channels to look among
    sample: NoiseSample  # less any baseline
    rms: Array  # (y, x) K, of the sample


def _without_padding(planes: Array, free: Array) -> Array:
    """Return the free channels less any that are blank or zero, but for one pixel, while the others contain noise."""
    if planes[0].size < _FEWEST_PIXELS_FOR_PADDING:
        return free
    filled = free & (has_data(planes).sum(axis=(1, 2)) > 1)
    if (filled == free).all() or filled.sum() < FEWEST_CHANNELS:
        return free
    noise = planes[filled]
    return filled if (noise < 0).sum() > _NEGATIVE_PER_POSITIVE * (noise > 0).sum() else free


def _first_search(cube: Cube, settings: LineSettings, window: Array, candidates: Array, pixels: int) -> LineFree:
    """Return the search for lines with which a sample of this many pixels is cleaned."""
    if settings.baseline is not None:
        return first_guess(candidates, settings.baseline, 0, pixels)
    free = candidates & ~window if settings.pixel_windows else candidates
    continuum_channels = channels_for_continuum(cube, candidates) if settings.remove_continuum else 0
    return first_guess(free, None, continuum_channels, pixels)


def _clean_sample(planes: Array, search: LineFree) -> tuple[Cleaned, Array]:
    """Return the cleaned sample and its free channels: none, if lines leave a typical pixel too few of them."""
    cleaned = clean(planes, search)
    free = search.candidates
    if cleaned.quiet is not cleaned.levelled:
        observed = np.isfinite(cleaned.levelled[free]).sum(axis=0)
        left = np.isfinite(cleaned.quiet[free]).sum(axis=0)
        if np.median(left[observed > 0]) < FEWEST_CHANNELS:
            return cleaned._replace(quiet=cleaned.levelled), np.zeros_like(free)
    return cleaned, free


def _note_use_of_differences(cube: Cube, notes: Notes) -> None:
    if cube.axis.size < FEWEST_CHANNELS:
        raise InputError(f"{cube.name}: {cube.axis.size} channels are too few to measure the noise. Set `noise`.")
    notes.assume(
        f"{cube.name}: it has almost no line-free channels, so the noise comes from differences between channels."
    )


def _note_correlation(cube: Cube, model: NoiseModel, notes: Notes) -> None:
    correlation = model.correlation
    if correlation.size:
        factor = math.sqrt(variance_inflation(correlation, 1))
        notes.choose(
            f"{cube.name}: neighbouring channels correlate at {correlation[0]:.2f}, so errors are {factor:.2f} "
            f"times those of white noise. The noise looks {model.filter.name}."
        )
    if correlation.size > _RIPPLE_LAGS:
        notes.warn(
            f"{cube.name}: its noise is correlated over {correlation.size} channels or more, as a baseline ripple "
            "makes it. Errors allow for that only roughly; set `baseline`, or `bin` if the spectra are oversampled."
        )


@dataclass(frozen=True, eq=False)
class _CleanedSample:
    """A cube's sample without its baselines and lines, and the measurements that are made on it.

    In its methods, `rms` (y, x) is the sample's noise in K.
    """

    cube: Cube
    window: Array  # (channel,)
    raw: NoiseSample
    levelled: Array  # (channel, y, x) K, less any baseline
    quiet: Array  # the same, with NaN in the lines
    fitted_terms: float  # of the baseline, in the mean pixel
    search: LineFree  # by which it was cleaned
    notes: Notes

    def measure_rms(self, model: NoiseModel) -> Array:
        return model.measure(Samples.in_memory(self.quiet)).reshape(self.quiet.shape[1:])

    def shows_noise(self, rms: Array, given_level: Field | None) -> bool:
        """Return whether the data have noise, which a simulation or a masked cube may not."""
        peaks = np.abs(np.nan_to_num(self.levelled[self.window])).max(axis=0)
        observed = peaks > 0
        if not observed.any():
            return True
        if isinstance(given_level, float) and np.median(rms[observed]) < _NOISE_FREE_SHARE_OF_GIVEN * given_level:
            return False
        return bool(np.median(rms[observed] / peaks[observed]) > _NOISE_FREE_SHARE_OF_PEAK)

    def with_profile(self, model: NoiseModel, rms: Array) -> tuple[NoiseModel, Array]:
        """Return the model with the noise's change along the band, and the rms in the window that follows."""
        profile = band_profile(self.quiet, rms, model.free, self.window)
        model = replace(model, profile=profile)
        if not np.ptp(profile):
            return model, rms
        self.notes.assume(
            f"{self.cube.name}: its noise changes along the band, by a factor of {profile.max() / profile.min():.2f}."
        )
        return model, self.measure_rms(model)

    def with_correlations(self, model: NoiseModel, rms: Array) -> NoiseModel:
        """Return the model with the correlations between pixels and between channels."""
        relative_noise = model.profile.astype(np.float32)[:, None, None]
        levelled = self.levelled / relative_noise
        check_free_channels(self.cube, levelled, rms, self.window, self.search.candidates, self.notes)
        with_lines = scores_of(levelled, rms)
        scores = scores_of(self.quiet / relative_noise, rms)
        quiet = model.free & ~emission_channels(with_lines)
        on_sky = measure_sky_correlation(self.cube.samples, self.raw, quiet)
        measured = measure_channel_noise(
            with_lines, scores, rms, quiet, self.raw.sharing(on_sky), self.fitted_terms / max(model.free.sum(), 1)
        )
        return replace(
            model,
            noisy=True,
            shared_pixels=float(on_sky[len(on_sky) // 2].sum()),
            neighbourhood=Neighbourhood.of(on_sky),
            correlation=measured.correlation,
            measured=measured,
        )

    def _free_in_share(self, share: float) -> Array:
        """Return the channels (channel,) that are line-free in at least this share of the observed pixels."""
        observed = np.isfinite(self.levelled).sum(axis=(1, 2))
        return np.isfinite(self.quiet).sum(axis=(1, 2)) >= share * observed

    def _without_common_lines(self, candidates: Array) -> Array:
        """Return the candidates less those with a line in many pixels, which then need no search, if plenty remain."""
        if self.quiet is self.levelled or self.quiet[0].size < _FEWEST_PIXELS_FOR_COMMON_LINES:
            return candidates
        kept = candidates & self._free_in_share(_USUALLY_FREE_SHARE)
        return kept if kept.sum() >= max(_LEAST_KEPT_SHARE * candidates.sum(), _FEWEST_KEPT_CHANNELS) else candidates

    def search_for_map(self, model: NoiseModel, candidates: Array) -> LineFree:
        """Return the search for lines in the whole map, now that the noise's properties are known."""
        return replace(
            self.search,
            candidates=self._without_common_lines(candidates),
            profile=model.profile,
            correlation=model.correlation,
            smoothness=(model.measured and model.measured.smoothness) or model.smoothness,
            pixels=self.raw.observed,
            noisy=model.noisy,
            lag=1,
        )

    def with_typical_free_channels(self, model: NoiseModel) -> NoiseModel:
        """Return the model with only those free channels that are free in half of the pixels, if there are enough."""
        typical = model.free & self._free_in_share(0.5)
        return replace(model, free=typical) if typical.sum() >= FEWEST_CHANNELS else model

    def with_level_on_axis(self, model: NoiseModel, primary_beam: Samples) -> NoiseModel:
        """Return the model with one level, which is the noise where the primary beam's response is 1."""
        response = self.raw.read(primary_beam)[0]
        levels = self.measure_rms(model).ravel() * response
        if not (levels > 0).any():
            raise InputError(f"primary_beam: it is not positive anywhere that {self.cube.name} has data.")
        median_over_true_rms = 1 - 1 / (3 * model.freedom)
        return replace(model, level=float(np.median(levels[levels > 0])) / median_over_true_rms)


def _measure_model(sample: _CleanedSample, model: NoiseModel, settings: LineSettings) -> tuple[NoiseModel, Array]:
    """Return a model of white noise with the measured profile and correlations, and the sample's rms (y, x).

    A given correlation is set after all is measured, so that a repeat of the run, which is given it, finds the same.
    """
    rms = sample.measure_rms(model)
    if model.from_differences:
        _note_use_of_differences(sample.cube, sample.notes)
    if sample.shows_noise(rms, model.level):
        if settings.noise_profile:
            model, rms = sample.with_profile(model, rms)
        model = sample.with_correlations(model, rms)
    elif model.level is None and np.isfinite(sample.levelled[model.free]).any():
        sample.notes.warn(
            f"{sample.cube.name}: its line-free channels hold no noise, so errors will lack it. "
            "Set `noise` if it was masked out."
        )
    if settings.correlation is None:
        _note_correlation(sample.cube, model, sample.notes)
    else:
        model = replace(model, correlation=np.array(settings.correlation, float))
    return model, sample.measure_rms(model) if model.from_differences else rms


def characterise(
    cube: Cube,
    settings: LineSettings,
    window: Array,
    candidates: Array,
    level: Field | None,
    response: Field,
    notes: Notes,
) -> Characterised:
    """Return the noise model that a sample of the cube gives, and the search for each pixel's line-free channels.

    `window` (channel,) contains the line. `candidates` (channel,) may be line-free; with pixel windows, some lie in the
    window. `level` is a given noise in K, and `response` the primary beam.
    """
    raw = take_sample(cube.samples)
    candidates = _without_padding(raw.planes, candidates)
    search = _first_search(cube, settings, window, candidates, raw.planes[0].size)
    cleaned, free = _clean_sample(raw.planes, search)
    sample = _CleanedSample(cube, window, raw, cleaned.levelled, cleaned.quiet, cleaned.terms, search, notes)
    has_baseline = settings.baseline is not None
    white_noise = NoiseModel(
        free=free,
        correlation=np.zeros(0),
        profile=np.ones(free.size),
        level=level,
        response=response,
        baseline_terms=search.terms if has_baseline and free.any() else 0,
    )
    model, rms = _measure_model(sample, white_noise, settings)
    line_free = None
    if has_baseline or candidates.sum() >= FEWEST_CHANNELS:
        line_free = sample.search_for_map(model, candidates)
    if window.all():
        model = sample.with_typical_free_channels(model)
    if model.noisy and level is None and isinstance(response, Samples):
        model = sample.with_level_on_axis(model, response)
    return Characterised(model, line_free, raw._replace(planes=cleaned.levelled), rms)

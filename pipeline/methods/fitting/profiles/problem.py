"""Setting up the spectral model for a run: its bands, lines and ranges, and the filter that finds the line."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .....kernels.fit.profiles.least_squares import MOST_SPIKES, Fitter, Ranges, Spectra, new_fitter
from .....kernels.fit.profiles.matched_filter import NOISE_FLOOR, MatchedFilter, new_matched_filter
from .....kernels.fit.profiles.quantities import MappedLine
from .....kernels.fit.profiles.solutions import Solutions, new_solutions
from .....kernels.jit import Array
from .....kernels.measure import moments
from .....kernels.model.bands import Bands, Lines, channel_density
from .....kernels.model.emitters import AMPLITUDE, FURTHER, SIGMA, TAU, VELOCITY, Emitter, hyperfine_emitter
from .....kernels.model.spectrum import NARROWEST_CHANNELS, new_model, render_models
from .....kernels.physics import flags
from .....kernels.physics.column import HOTTEST_TEX
from .....kernels.physics.profiles import blend_peak
from .....kernels.physics.radiative import contrast
from ....config.fit import Fit
from ....engine.samples import hull
from ....errors import InputError
from ....results.registry import MapKey
from ....species.selection import SpectralLine
from ....stages.line_data import LineData
from ....stages.run_data import RunData
from ...common import checks
from ...common.base import Maps, TileData
from .bands import BandLayout, model_lines

LARGEST_TAU = 300.0
FEWEST_CHANNELS = 8
# The range of a hyperfine group's strength over its LTE value, less 1.
_ANOMALY_RANGE = (-0.99, 20.0)
# In channels: the least sigma that the config may fix, and the sigma at which the typical tau is that of a peak of 1.
_NARROWEST_FIXED_SIGMA = 0.1
_TYPICAL_SIGMA = 3
# km/s: beyond any hyperfine component.
_FAR_VELOCITY = 1e6
# K: a warmer background than this is more than the CMB, and may be absorbed.
_WARM_BACKGROUND = 2.8


def group_edges(line: SpectralLine) -> Array:
    """Return the middles of the gaps that bound the hyperfine groups, (group + 1,) in km/s."""
    padded = np.concatenate([[-_FAR_VELOCITY], line.offsets, [_FAR_VELOCITY]])
    starts = [*(members.start for members in line.groups.values()), line.offsets.size]
    return np.array([padded[start : start + 2].mean() for start in starts])


def main_gaps(line: SpectralLine) -> tuple[float, float]:
    """Return the edges of the main group, in km/s."""
    main = list(line.groups).index("main")
    low, high = group_edges(line)[main : main + 2]
    return float(low), float(high)


def main_share(line: SpectralLine) -> float:
    """Return the main group's share of the line's strength."""
    return float(line.strengths[line.groups["main"]].sum())


def mapped_line(line: SpectralLine) -> MappedLine:
    """Return what turns the parameters of a fit of this line into quantities."""
    return MappedLine(constants=line.constants, peak_table=line.peak_table, main_share=main_share(line))


def limits_of(fit: Fit, key: str, low: float, high: float) -> tuple[float, float]:
    """Return a parameter's range: its fixed value, or the config's bounds within the possible range."""
    fixed = getattr(fit.fixed, key)
    if fixed is not None:
        return fixed, fixed
    bounds = getattr(fit.bounds, key) or (low, high)
    if bounds[1] <= low or bounds[0] >= high:
        raise InputError(f"fit.bounds.{key}: {list(bounds)} lies outside the possible range, {low:.3g} to {high:.3g}.")
    return max(bounds[0], low), min(bounds[1], high)


def line_sign(run_data: RunData) -> float:
    """Return 0 if the line may be in absorption, and else 1, so that negative bowls are not taken for lines."""
    physics = run_data.config.physics
    first = run_data.observations[0]
    is_cold_doublet = checks.is_cold_doublet(run_data.species[0], run_data.transitions[0])
    if is_cold_doublet and first.seen_sign < 0 and physics.continuum == 0:
        checks.require_trot(physics, first.line.label)
    has_warm_background = not isinstance(physics.background, float) or physics.background > _WARM_BACKGROUND
    has_source_behind = physics.continuum != 0 or has_warm_background
    may_absorb = has_source_behind or first.seen_sign < 0 or (is_cold_doublet and physics.trot)
    return 0.0 if may_absorb else 1.0


def _ranges(fit: Fit, first: LineData, channel_width: float) -> Ranges:
    """Return the ranges of a hyperfine line's parameters. `channel_width` is in km/s."""
    line = first.line
    axis = first.cube.axis[hull(first.fitted)]
    limits = np.zeros((2, FURTHER))
    limits[:, TAU] = limits_of(fit, "tau_total", 0.0, LARGEST_TAU)
    limits[:, VELOCITY] = limits_of(fit, "velocity", axis[0], axis[-1])
    limits[:, SIGMA] = limits_of(fit, "sigma", NARROWEST_CHANNELS * channel_width, (axis[-1] - axis[0]) / 2)
    limits[:, AMPLITUDE] = -np.inf, np.inf
    if limits[0, SIGMA] < _NARROWEST_FIXED_SIGMA * channel_width:
        raise InputError(
            f"fit.fixed.sigma: {limits[0, SIGMA]:g} km/s is under a tenth of a channel of {first.cube.name}."
        )
    group_centres = [line.offsets[members].mean() for members in line.groups.values()]
    return Ranges(
        low=limits[0],
        high=limits[1],
        start=np.zeros(FURTHER),
        longest_step=np.zeros(FURTHER),
        first_velocity=axis[0],
        last_velocity=axis[-1],
        typical_tau=1 / blend_peak(line.peak_table, _TYPICAL_SIGMA * channel_width),
        one_group=len(line.groups) == 1,
        widest_resolved=np.ptp(group_centres) / 4,
        group_edges=group_edges(line),
        noise_freedom=first.noise.freedom,
    )


def _allowed_centres(first: LineData, ranges: Ranges, channel_width: float) -> Array:
    """Return the channels (channel of the cube,) at which the search may put a line."""
    axis = first.cube.axis
    is_in_range = (axis > ranges.low[VELOCITY] - channel_width) & (axis < ranges.high[VELOCITY] + channel_width)
    allowed = first.window & first.fitted & is_in_range
    if not allowed.any():
        raise InputError(
            f"fit: the velocity is held outside the window of {first.cube.name}. Change it, or set `window`."
        )
    return allowed


def _require_channels(observation: LineData) -> None:
    if observation.fitted.sum() < FEWEST_CHANNELS:
        raise InputError(
            f"window: a profile needs {FEWEST_CHANNELS} channels of {observation.cube.name}, and it "
            f"holds {observation.fitted.sum()}. Widen it."
        )


def _anomaly_slopes(line: SpectralLine) -> Array:
    """Return the change (group, parameter) of each group's relative strength with each satellite's parameter.

    The main group makes up the difference, so that the line's total strength stays that of LTE.
    """
    shares = np.array([line.strengths[members].sum() for members in line.groups.values()])
    main = list(line.groups).index("main")
    slopes = np.delete(np.eye(shares.size), main, axis=1)
    slopes[main] = -np.delete(shares, main) / shares[main]
    return slopes


@dataclass(frozen=True, eq=False)
class ProfileProblem:
    """All that the pixels of a run have in common."""

    order: tuple[int, ...]  # the observation behind each band
    layout: BandLayout
    bands: Bands
    lines: Lines
    emitter: Emitter
    ranges: Ranges
    finder: MatchedFilter
    mapped: MappedLine
    tex_limits: tuple[float, float]  # K

    @classmethod
    def of(
        cls, observations: Sequence[LineData], order: Sequence[int], fit: Fit, detection: float, sign: float
    ) -> Self:
        """Return the problem with a band for each observation in `order`. The first of all is mapped."""
        fitted = [observations[index] for index in order]
        for observation in fitted:
            _require_channels(observation)
        first = fitted[0]
        layout = BandLayout(fitted, [observation.fitted for observation in fitted])
        bands = layout.bands()
        lines = model_lines([observation.line for observation in fitted])
        channel_width = 1 / channel_density(bands, 0)
        ranges = _ranges(fit, first, channel_width)
        allowed = layout.spread(0, _allowed_centres(first, ranges, channel_width))
        return cls(
            order=tuple(order),
            layout=layout,
            bands=bands,
            lines=lines,
            emitter=hyperfine_emitter(len(fitted)),
            ranges=ranges,
            finder=new_matched_filter(bands, lines, allowed, detection, first.noise.freedom, sign),
            mapped=mapped_line(observations[0].line),
            tex_limits=limits_of(fit, "tex", 0.0, np.inf),
        )

    def with_parameter(self, *, low: float, high: float, start: float, longest_step: float) -> Self:
        """Return the problem with one more parameter for each component. It is up to the emitter to use it."""
        ranges = self.ranges.changed(
            low=np.append(self.ranges.low, low),
            high=np.append(self.ranges.high, high),
            start=np.append(self.ranges.start, start),
            longest_step=np.append(self.ranges.longest_step, longest_step),
        )
        return replace(self, ranges=ranges, emitter=self.emitter.changed(size=self.emitter.size + 1))

    def with_anomalies(self) -> Self:
        """Return the problem in which each hyperfine group of the first band is a multiplet with a free strength."""
        line = self.layout.observations[0].line
        if len(line.groups) < 2:
            raise InputError(f"fit.anomalies: this run has one hyperfine group of {line.label}. Remove the key.")
        satellites = len(line.groups) - 1
        problem = self
        for _ in range(satellites):
            problem = problem.with_parameter(low=_ANOMALY_RANGE[0], high=_ANOMALY_RANGE[1], start=0.0, longest_step=0.5)

        multiplet = self.lines.multiplet + satellites
        for group, members in enumerate(line.groups.values()):
            multiplet[members] = group
        band_of_multiplet = np.append(np.zeros(satellites, int), np.arange(len(self.order)))
        slopes = _anomaly_slopes(line)
        emitter = problem.emitter.changed(
            opacity=self.emitter.opacity[band_of_multiplet],
            contrast=self.emitter.contrast[band_of_multiplet],
            other_spin=self.emitter.other_spin[band_of_multiplet],
            level_power=self.emitter.level_power[band_of_multiplet],
            anomalies=np.pad(slopes, ((0, len(self.order) - 1), (0, 0))),
        )
        return replace(
            problem,
            lines=self.lines.changed(multiplet=multiplet),
            emitter=emitter,
            ranges=problem.ranges.changed(widest_resolved=0.0),
            mapped=self.mapped._replace(anomalies=tuple(zip(line.groups, slopes, strict=True))),
        )

    def fitter(self, components: int) -> Fitter:
        """Return the working memory of one thread."""
        emitter = self.emitter.changed(opacity=self.emitter.opacity.copy(), contrast=self.emitter.contrast.copy())
        return new_fitter(new_model(self.bands, self.lines, emitter, components), self.ranges)

    def finder_for(self, tile_data: TileData) -> MatchedFilter:
        """Return the matched filter for one thread. At a detection level of 0, it accepts any line."""
        return self.finder.for_one_thread().changed(threshold=self.finder.threshold if tile_data.detection else 0.0)

    def solutions(self, pixels: int, components: int) -> Solutions:
        """Return blank solutions."""
        groups = self.ranges.group_edges.size - 1
        return new_solutions(pixels, components, self.emitter.size, len(self.layout.files), groups)

    def spectra(self, tile_data: TileData) -> Spectra:
        """Return a tile's spectra on the model's channels, and flag the pixels whose conditions allow no solution."""
        pixels = tile_data.bits.size
        at = tile_data.at
        is_possible = (at.filling > 0) & (at.background + at.continuum >= 0)
        tile_data.mark(~is_possible & tile_data.lines[0].observed, flags.NO_SOLUTION)

        lines = [tile_data.lines[index] for index in self.order]
        kelvins = np.zeros((pixels, self.bands.edges[-1]), np.float32)
        noise = np.empty((pixels, len(lines)))
        for band, line in enumerate(lines):
            line.samples.cut(hull(line.observation.fitted)).fill_spectra(kelvins, self.layout.place(band).start)
            peak = np.fmax(np.abs(lines[0].moments[moments.PEAK]), np.abs(line.moments[moments.PEAK]))
            noise[:, band] = np.maximum(line.rms, NOISE_FLOOR * peak)

        frequency = lines[0].observation.line.constants.frequency
        contrasts = np.empty((pixels, 3))
        for column, tex in enumerate((*self.tex_limits, HOTTEST_TEX)):
            contrasts[:, column] = contrast(frequency, tex, at.background, at.continuum, at.filling)
        spikes = np.zeros((pixels, MOST_SPIKES), np.int64)
        return Spectra(kelvins=kelvins, noise=noise, contrast=contrasts, bits=tile_data.bits, spikes=spikes)

    def model_cubes(self, solutions: Solutions) -> Maps:
        """Return the model (channel, pixel) of each fitted line in K, on all of its channels."""
        observations = self.layout.observations
        layout = BandLayout(observations, [np.ones(observation.window.size, bool) for observation in observations])
        spectra = np.zeros((solutions.count.size, layout.edges[-1]))
        model = new_model(layout.bands(), self.lines, self.emitter, solutions.thin.shape[1])
        render_models(model, solutions.parameters, solutions.count, spectra)
        return {MapKey("model", line=line): spectra[:, layout.place(band)].T for band, line in enumerate(self.order)}

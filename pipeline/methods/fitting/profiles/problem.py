"""Setting up the spectral model for a run: its bands, lines and ranges, and the filter that finds the line."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .....kernels.fit.profiles.least_squares import MOST_SPIKES, Fitter, Ranges, Spectra, new_fitter
from .....kernels.fit.profiles.matched_filter import NOISE_FLOOR, MatchedFilter, new_matched_filter
from .....kernels.fit.profiles.quantities import MappedLine
from .....kernels.fit.profiles.solutions import Solutions, new_solutions
from .....kernels.jit import Array
from .....kernels.measure import moments
from .....kernels.model.bands import Bands, Lines
from .....kernels.model.emitters import AMPLITUDE, FURTHER, SIGMA, TAU, VELOCITY, Emitter, hyperfine_emitter
from .....kernels.model.spectrum import NARROWEST_CHANNELS, new_model, render_models
from .....kernels.physics import flags
from .....kernels.physics.column import HOTTEST_TEX, Conditions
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
_LARGEST_ANOMALY = 20.0
FEWEST_CHANNELS = 8


def group_edges(line: SpectralLine) -> Array:
    """(group + 1,) km/s: the middles of the gaps about the groups."""
    padded = np.concatenate([[-1e6], line.offsets, [1e6]])
    starts = [*(members.start for members in line.groups.values()), line.offsets.size]
    return np.array([padded[start : start + 2].mean() for start in starts])


def main_gaps(line: SpectralLine) -> tuple[float, float]:
    main = list(line.groups).index("main")
    low, high = group_edges(line)[main : main + 2]
    return float(low), float(high)


def main_share(line: SpectralLine) -> float:
    return float(line.strengths[line.groups["main"]].sum())


def mapped_line(line: SpectralLine) -> MappedLine:
    return MappedLine(constants=line.constants, peak_table=line.peak_table, main_share=main_share(line))


def limits_of(fit: Fit, key: str, low: float, high: float) -> tuple[float, float]:
    """A parameter's range: fixed, or the config's bounds within those that make sense."""
    if (fixed := getattr(fit.fixed, key)) is not None:
        return fixed, fixed
    wanted = getattr(fit.bounds, key) or (low, high)
    if wanted[1] <= low or wanted[0] >= high:
        raise InputError(f"fit.bounds.{key}: {list(wanted)} lies outside the possible range, {low:.3g} to {high:.3g}.")
    return max(wanted[0], low), min(wanted[1], high)


def line_sign(run_data: RunData) -> float:
    """0 where the line may be in absorption, else 1: negative bowls and ghosts are then not taken for lines."""
    physics, first = run_data.config.physics, run_data.observations[0]
    cold = checks.is_cold_doublet(run_data.species[0], run_data.transitions[0])
    if cold and first.seen_sign < 0 and physics.continuum == 0:
        checks.require_trot(physics, first.line.label)
    warm_background = not isinstance(physics.background, float) or physics.background > 2.8
    return 0.0 if physics.continuum != 0 or warm_background or first.seen_sign < 0 or (cold and physics.trot) else 1.0


def _ranges(fit: Fit, first: LineData, channel: float) -> Ranges:
    """Of a hyperfine line. `channel` is its width, km/s."""
    axis, limits = first.cube.axis[hull(first.fitted)], np.zeros((2, FURTHER))
    limits[:, TAU] = limits_of(fit, "tau_total", 0.0, LARGEST_TAU)
    limits[:, VELOCITY] = limits_of(fit, "velocity", axis[0], axis[-1])
    limits[:, SIGMA] = limits_of(fit, "sigma", NARROWEST_CHANNELS * channel, (axis[-1] - axis[0]) / 2)
    limits[:, AMPLITUDE] = -np.inf, np.inf
    if limits[0, SIGMA] < 0.1 * channel:
        raise InputError(
            f"fit.fixed.sigma: {limits[0, SIGMA]:g} km/s is under a tenth of a channel of {first.cube.name}."
        )
    return Ranges(
        low=limits[0],
        high=limits[1],
        start=np.zeros(FURTHER),
        longest_step=np.zeros(FURTHER),
        first_velocity=axis[0],
        last_velocity=axis[-1],
        typical_tau=1 / blend_peak(first.line.peak_table, 3 * channel),
        one_group=len(first.line.groups) == 1,
        widest_resolved=np.ptp([first.line.offsets[members].mean() for members in first.line.groups.values()]) / 4,
        group_edges=group_edges(first.line),
        noise_freedom=first.noise.freedom,
    )


def _allowed_centres(first: LineData, ranges: Ranges, channel: float) -> Array:
    axis = first.cube.axis
    allowed = (
        first.window & first.fitted & (axis > ranges.low[VELOCITY] - channel) & (axis < ranges.high[VELOCITY] + channel)
    )
    if not allowed.any():
        raise InputError(
            f"fit: the velocity is held outside the window of {first.cube.name}. Change it, or set `window`."
        )
    return allowed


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
    tex_limits: tuple[float, float]

    @classmethod
    def of(cls, everything: Sequence[LineData], order: Sequence[int], fit: Fit, detection: float, sign: float) -> Self:
        """For hyperfine lines that start alike. The first of all observations is the one that is mapped."""
        observations, own = [everything[index] for index in order], everything[0].line
        for observation in observations:
            if observation.fitted.sum() < FEWEST_CHANNELS:
                raise InputError(
                    f"window: a profile needs {FEWEST_CHANNELS} channels of {observation.cube.name}, and it "
                    f"holds {observation.fitted.sum()}. Widen it."
                )
        layout, first = BandLayout(observations, [one.fitted for one in observations]), observations[0]
        bands, lines = layout.bands(), model_lines([one.line for one in observations])
        ranges = _ranges(fit, first, 1 / bands.axis[0, 2])
        allowed = layout.spread(0, _allowed_centres(first, ranges, 1 / bands.axis[0, 2]))
        return cls(
            order=tuple(order),
            layout=layout,
            bands=bands,
            lines=lines,
            emitter=hyperfine_emitter(len(observations)),
            ranges=ranges,
            finder=new_matched_filter(bands, lines, allowed, detection, first.noise.freedom, sign),
            mapped=mapped_line(own),
            tex_limits=limits_of(fit, "tex", 0.0, np.inf),
        )

    def changed(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def with_parameter(self, *, low: float, high: float, start: float, longest_step: float) -> Self:
        """With one more for each component; it is up to the emitter to use it."""
        added = {"low": low, "high": high, "start": start, "longest_step": longest_step}
        ranges = self.ranges.changed(
            **{key: np.append(getattr(self.ranges, key), value) for key, value in added.items()}
        )
        return self.changed(ranges=ranges, emitter=self.emitter.changed(size=self.emitter.size + 1))

    def with_anomalies(self) -> Self:
        """With a free strength for each hyperfine group of the first band. Their weighted mean stays that of LTE."""
        line, problem = self.layout.observations[0].line, self
        if len(line.groups) < 2:
            raise InputError(f"fit.anomalies: this run has one hyperfine group of {line.label}. Remove the key.")
        shares = np.array([line.strengths[members].sum() for members in line.groups.values()])
        main, count = list(line.groups).index("main"), len(line.groups)
        slopes = np.delete(np.eye(count), main, axis=1)
        slopes[main] = -np.delete(shares, main) / shares[main]
        for _ in range(count - 1):
            problem = problem.with_parameter(low=-0.99, high=_LARGEST_ANOMALY, start=0.0, longest_step=0.5)
        bands = np.append(np.zeros(count - 1, int), np.arange(len(self.order)))
        repeated = {
            key: getattr(self.emitter, key)[bands] for key in ("opacity", "contrast", "other_spin", "level_power")
        }
        multiplet = self.lines.multiplet + count - 1
        for index, members in enumerate(line.groups.values()):
            multiplet[members] = index
        return problem.changed(
            lines=self.lines.changed(multiplet=multiplet),
            emitter=problem.emitter.changed(**repeated, anomalies=np.pad(slopes, ((0, len(self.order) - 1), (0, 0)))),
            ranges=problem.ranges.changed(widest_resolved=0.0),
            mapped=self.mapped._replace(anomalies=tuple(zip(line.groups, slopes, strict=True))),
        )

    def fitter(self, components: int) -> Fitter:
        """Scratch space for one thread."""
        emitter = self.emitter.changed(opacity=self.emitter.opacity.copy(), contrast=self.emitter.contrast.copy())
        return new_fitter(new_model(self.bands, self.lines, emitter, components), self.ranges)

    def finder_for(self, tile_data: TileData) -> MatchedFilter:
        return self.finder.for_one_thread().changed(threshold=self.finder.threshold if tile_data.detection else 0.0)

    def solutions(self, pixels: int, components: int) -> Solutions:
        files, groups = int(self.bands.file.max()) + 1, self.ranges.group_edges.size - 1
        return new_solutions(pixels, components, self.emitter.size, files, groups)

    def spectra(self, tile_data: TileData) -> Spectra:
        """Also flags the pixels whose conditions allow no solution."""
        pixels, at, tile_lines = (
            tile_data.bits.size,
            Conditions(*tile_data.conditions),
            [tile_data.lines[i] for i in self.order],
        )
        tile_data.mark(
            ~((at.filling > 0) & (at.background + at.continuum >= 0)) & tile_data.lines[0].observed,
            flags.NO_SOLUTION,
        )
        kelvins, noise = np.zeros((pixels, self.bands.edges[-1]), np.float32), np.empty((pixels, len(tile_lines)))
        for band, tile_line in enumerate(tile_lines):
            tile_line.samples.cut(hull(tile_line.observation.fitted)).fill_spectra(
                kelvins, self.layout.place(band).start
            )
            peak = np.fmax(np.abs(tile_lines[0].moments[moments.PEAK]), np.abs(tile_line.moments[moments.PEAK]))
            noise[:, band] = np.maximum(tile_line.rms, NOISE_FLOOR * peak)
        frequency = tile_lines[0].observation.line.constants.frequency
        limits = [
            contrast(frequency, tex, at.background, at.continuum, at.filling) for tex in (*self.tex_limits, HOTTEST_TEX)
        ]
        limits_of_each = np.array(np.broadcast_to(np.transpose(limits), (pixels, 3)), order="C")
        spikes = np.zeros((pixels, MOST_SPIKES), np.int64)
        return Spectra(kelvins=kelvins, noise=noise, contrast=limits_of_each, bits=tile_data.bits, spikes=spikes)

    def model_cubes(self, found: Solutions) -> Maps:
        """(channel, pixel) K on all channels of each line."""
        observations = self.layout.observations
        whole = BandLayout(observations, [np.ones(one.window.size, bool) for one in observations])
        spectra = np.zeros((found.count.size, whole.edges[-1]))
        model = new_model(whole.bands(), self.lines, self.emitter, found.thin.shape[1])
        render_models(model, found.parameters, found.count, spectra)
        return {MapKey("model", line=index): spectra[:, whole.place(band)].T for band, index in enumerate(self.order)}

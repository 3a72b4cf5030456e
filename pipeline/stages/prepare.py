"""From a line whose windows are settled to its `LineData`: aligned, with its noise, baselines and pixel windows."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.measure.line_free import FEWEST_CHANNELS
from ..config.schema import LineSettings, MaskSettings
from ..config.values import Ranges, describe_ranges
from ..engine.samples import Samples, hull
from ..errors import InputError
from ..io.auxiliary import Field
from ..io.cube import Cube
from ..notes import Notes
from ..species.selection import SpectralLine
from .align import Alignment
from .identify.lines import OpenedLine
from .identify.pattern import typical_strengths
from .line_data import LineData
from .measured_noise import MeasuredNoise
from .noise.characterising import Characterised, characterise
from .noise.given import given_level
from .noise.levels import measure_levels
from .noise.model import NoiseModel
from .windows.masks import with_masks
from .windows.pixel_windows import PixelWindows, find_pixel_windows
from .windows.resolving import WindowNeeds, in_group_frame, swept
from .windows.sampled_line import SampledLine
from .windows.searching import Velocities

# A baseline that raises the error of W by these factors gets a warning, or is refused if several lines share it.
_BASELINE_WARNING_FACTOR = 3
_BASELINE_REFUSAL_FACTOR = 10


class _Channels(NamedTuple):
    """Which channels of a file serve which purpose."""

    windows: Array  # (transition, channel)
    fitted: Array  # (transition, channel): those that a profile fit uses
    free: Array  # (channel,): those that may be line-free
    watched: Array  # (channel,): those in which signal earns a flag

    @property
    def window(self) -> Array:
        """The channels in the window of any transition."""
        return np.asarray(self.windows.any(axis=0))


def _check_window(cube: Cube, settings: LineSettings, covered: Ranges, notes: Notes) -> None:
    window = cube.select(covered)
    if not (window & cube.select(settings.fit_window or covered)).any():
        key, ranges = ("fit_window", settings.fit_window or ()) if window.any() else ("window", covered)
        raise InputError(
            f"{key}: {describe_ranges(ranges)} holds no channel of the line in {cube.name}, whose "
            f"band is {cube.describe_band()}."
        )
    starts_early = covered[0][0] < cube.axis[0] - cube.widths[0]
    ends_late = covered[-1][1] > cube.axis[-1] + cube.widths[-1]
    if starts_early or ends_late:
        notes.warn(
            f"{cube.name}: the window reaches past its band, {cube.describe_band()}; any line out there is "
            "missed. Check `window`."
        )


def _select_channels(line: OpenedLine, drift: Velocities, notes: Notes) -> _Channels:
    """Return the channels that the line's velocity ranges select. `drift` is the range of `window_center`."""
    if line.cube.is_map:
        whole = np.ones((1, 1), bool)
        return _Channels(windows=whole, fitted=whole, free=np.zeros(1, bool), watched=np.zeros(1, bool))
    settings = line.settings
    cubes = [in_group_frame(line, settings.group or "all", index) for index in range(len(line.transitions))]
    covered = swept(settings.window or (), drift)
    for cube in cubes:
        _check_window(cube, settings, covered, notes)
    return _Channels(
        windows=np.array([cube.select(covered) for cube in cubes]),
        fitted=np.array([cube.select(settings.fit_window or covered) for cube in cubes]),
        free=cubes[0].select(settings.noise_window or ()),
        watched=cubes[0].select(settings.flag_window or ()),
    )


def _require_baseline_channels(cube: Cube, order: int, free: Array) -> None:
    if free.sum() < 2 * order + 4:
        raise InputError(
            f"baseline: {cube.name} has {free.sum()} line-free channels, too few for order {order}. Set `noise_window`."
        )


def _check_baseline(observations: Sequence[LineData], notes: Notes) -> None:
    """Warn of a baseline that dominates the errors.

    The lines of one file share its baseline, but their errors count as independent. So several lines are refused if it
    dominates by far.
    """
    factor = max(observation.baseline_factor for observation in observations)
    problem = (
        f"{observations[0].cube.name}: its baseline is poorly pinned down under the line, which makes errors "
        f"{factor:.0f} times larger. Lower `baseline`, or widen `noise_window`."
    )
    if factor > _BASELINE_REFUSAL_FACTOR and len(observations) > 1:
        raise InputError(problem)
    if factor > _BASELINE_WARNING_FACTOR:
        notes.warn(problem)


@dataclass(frozen=True, eq=False)
class LinePreparer:
    """Prepares each file of a run, with what all of them share."""

    alignment: Alignment
    mask_rules: MaskSettings
    needs: WindowNeeds
    velocity: Field  # km/s: where to look in each pixel; NaN for anywhere

    def _given_level(self, cube: Cube, settings: LineSettings, window: Array) -> Field | None:
        """Return the noise that the config gives, if it still applies once the file is aligned."""
        notes = self.alignment.grid.notes
        level = given_level(cube, settings, window, self.alignment.grid)
        if level is None:
            if cube.is_map:
                notes.assume(
                    f"{cube.name}: no `noise` is given for this map, so errors are NaN and no detection cut applies."
                )
            return None
        if not self.alignment.is_costly(cube) and settings.bin == 1:
            return level
        changed = f"{cube.name}: after smoothing, regridding or binning, the given noise"
        if cube.is_map:
            notes.assume(f"{changed} still applies, and overstates that of the smoothed map.")
            return level
        notes.assume(f"{changed} does not apply; it is measured.")
        return None

    def _with_levels(
        self, cube: Cube, noise: Characterised, window: Array, pixel_windows: PixelWindows | None
    ) -> NoiseModel:
        """Return the noise model with each pixel's own rms and baseline, from channels outside its line."""
        if noise.line_free is None:
            return noise.model
        line_channels = functools.partial(pixel_windows.inside, window) if pixel_windows else None
        workspace = self.alignment.grid.workspace
        line_free = replace(noise.line_free, false_alarm=self.needs.false_alarm)
        levels = measure_levels(cube, line_free, noise.model.neighbourhood, window, workspace, line_channels)
        return noise.model.with_levels(levels)

    def _pixel_windows(
        self,
        cube: Cube,
        sampled: SampledLine,
        model: NoiseModel,
        channels: _Channels,
        weighted_lines: Sequence[tuple[SpectralLine, float]],
        guide: PixelWindows | None,
    ) -> PixelWindows:
        """Return each pixel's window, in the cube less the model's baselines."""
        window = channels.window
        sign = self.needs.sign or sampled.sign(model, window * cube.widths) or 1.0
        levelled = model.levelled(cube)
        pixel_windows = find_pixel_windows(
            levelled.referred_to(weighted_lines[0][0].reference),
            weighted_lines,
            model,
            self.alignment.grid.workspace,
            window=window,
            watched=channels.watched,
            absorbing=sampled.absorbing_channels(sign),
            sign=sign,
            guide=guide,
            velocity=self.velocity,
            needs=self.needs,
        )
        # With a map of velocities, what the windows leave out is other lines, and not wings.
        if not isinstance(self.velocity, Samples):
            artefacts = sampled.artefacts(model, cube.widths)
            either_sign = artefacts is not None and artefacts.outweigh_noise
            pixel_windows = sampled.with_faint_wings(pixel_windows, levelled.samples.scaled(sign), either_sign)
        return pixel_windows

    def _measure(
        self,
        cube: Cube,
        sampled: SampledLine,
        settings: LineSettings,
        channels: _Channels,
        weighted_lines: Sequence[tuple[SpectralLine, float]],
        guide: PixelWindows | None,
    ) -> tuple[NoiseModel, PixelWindows | None]:
        """Return each pixel's noise and window. Each needs the other, so they may be measured twice."""
        first = self._with_levels(cube, sampled.noise, channels.window, None)
        if not settings.pixel_windows:
            return first, None
        pixel_windows = self._pixel_windows(cube, sampled, first, channels, weighted_lines, guide)
        if (channels.free & channels.window).sum() < FEWEST_CHANNELS:
            return first, pixel_windows
        model = self._with_levels(cube, sampled.noise, channels.window, pixel_windows)
        if first.levels and model.levels and model.levels.levelled < first.levels.levelled:
            # The neighbours' lines have shown that some of the continuum is line, which the windows must now contain.
            pixel_windows = self._pixel_windows(cube, sampled, model, channels, weighted_lines, guide)
        return model, pixel_windows

    def _with_artefacts(self, cube: Cube, model: NoiseModel, sampled: SampledLine) -> NoiseModel:
        """Return the noise model with the sidelobes or ripples that the sample shows, and warn of them."""
        artefacts = sampled.artefacts(model, cube.widths)
        # The sum over a whole band is too blunt a test of a pixel, unless artefacts are what limits it.
        if artefacts is None or (self.needs.whole_band and not artefacts.outweigh_noise):
            return model
        ratio = artefacts.over_noise
        if artefacts.outweigh_noise:
            self.alignment.grid.notes.warn(
                f"{cube.name}: across the map, its line has structure of both signs, at {ratio:.1f} times the noise "
                "of W. Sidelobes, bowls from missing flux, or baseline ripples do that. The errors of W and of N from "
                "it allow for this, but a profile fit's errors are too small. Clean deeper, add short spacings, or "
                "set `baseline`."
            )
        else:
            self.alignment.grid.notes.assume(
                f"{cube.name}: the errors of W allow for sidelobes or ripples of {ratio:.1f} times its noise."
            )
        return replace(model, artefacts=artefacts)

    def _note_continuum(self, cube: Cube, model: NoiseModel) -> None:
        if not (model.levels and model.levels.terms):
            return
        advice = "" if self.needs.whole_band else "If it lies behind the gas, give it as `physics.continuum`. "
        self.alignment.grid.notes.assume(
            f"{cube.name}: a continuum was taken out of {model.levels.levelled} of its pixels, as a straight line; "
            f"see the `continuum` map. {advice}Set `baseline` to fit every pixel."
        )

    def prepare(
        self,
        line: OpenedLine,
        spectral_lines: Sequence[SpectralLine],
        *,
        file: int,
        centre: Field | None,
        drift: Velocities,
        guide: PixelWindows | None,
        measured: MeasuredNoise | None,
    ) -> tuple[LineSettings, list[LineData]]:
        """Return the file's settings with what was measured, and one observation for each of its spectral lines.

        Parameters
        ----------
        file
            A number that is the same for lines from one file.
        centre, drift
            The velocity about which each pixel's window lies, and its range, in km/s.
        guide
            The pixel windows of another line of the same gas.
        measured
            The noise and pixel windows from an earlier stage, which take the place of the passes that find them.
        """
        grid = self.alignment.grid
        settings = line.settings
        cube = line.cube
        channels = _select_channels(line, drift, grid.notes)
        level = self._given_level(cube, settings, channels.window)
        has_baseline = settings.baseline is not None and not cube.is_map
        if has_baseline:
            _require_baseline_channels(cube, settings.baseline or 0, channels.free)
        if self.alignment.is_costly(cube):
            needed = hull(np.vstack(channels).sum(axis=0) > 0)
            cube = cube.cut(needed)
            channels = _Channels(*(selected[..., needed] for selected in channels))
        cube, response = self.alignment.aligned(cube, settings)

        if cube.is_map:
            model = NoiseModel(channels.free, np.zeros(0), np.ones(1), np.nan if level is None else level, response)
            pixel_windows = None
            signs = [0.0]
        else:
            noise = characterise(cube, settings, channels.window, channels.free, level, response, grid.notes)
            sampled = SampledLine(noise, channels.window, self.needs.false_alarm)
            if measured and measured.has_unknown_baseline:
                measured = measured.with_baseline_of(self._with_levels(cube, noise, channels.window, None))
            if measured:
                model, pixel_windows = measured.applied_to(noise.model, cube.referred_to(spectral_lines[0].reference))
            else:
                weighted_lines = list(zip(spectral_lines, typical_strengths(line.transitions), strict=True))
                model, pixel_windows = self._measure(cube, sampled, settings, channels, weighted_lines, guide)
            signs = [sampled.sign(model, window * cube.widths) for window in channels.windows]
            # A noise that the user gives is taken to be the whole error.
            if model.noisy and level is None:
                model = self._with_artefacts(cube, model, sampled)
            if not has_baseline:
                self._note_continuum(cube, model)
            cube = model.levelled(cube)
            settings = settings.model_copy(update={"correlation": tuple(model.correlation.tolist())})

        line_width = grid.field("line_width", settings.line_width or np.nan, "km/s", smooth=False)
        observations = []
        for index, spectral_line in enumerate(spectral_lines):
            observation = LineData(
                line=spectral_line,
                cube=cube.referred_to(spectral_line.reference),
                window=channels.windows[index],
                fitted=channels.fitted[index],
                noise=model,
                file=file,
                footprints=self.alignment.region,
                line_width=line_width,
                seen_sign=signs[index],
                pixel_windows=pixel_windows,
                given_response=settings.response,
            )
            observations.append(with_masks(observation, settings, centre, self.mask_rules, self.needs.sign, grid))
        if has_baseline:
            _check_baseline(observations, grid.notes)
        return settings, observations

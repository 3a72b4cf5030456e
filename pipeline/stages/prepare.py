"""From a line whose settings are settled to its observations: aligned, levelled, and with each pixel's channels."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.measure.line_free import FEWEST_CHANNELS
from ..config.schema import LineSettings, MaskSettings
from ..config.values import describe_ranges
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
from .noise.characterising import Characterised, characterise, given_level
from .noise.levels import measure_levels
from .noise.model import NoiseModel
from .windows.masks import with_masks
from .windows.pixel_windows import PixelWindows, find_pixel_windows, with_faint_wings
from .windows.resolving import WindowNeeds, in_group_frame, swept
from .windows.searching import Velocities


class _Channels(NamedTuple):
    windows: Array  # (transition, channel)
    fitted: Array  # (transition, channel)
    free: Array  # (channel,) those that may be line-free
    watched: Array  # (channel,) those in which signal earns a flag

    @property
    def window(self) -> Array:
        return np.asarray(self.windows.any(axis=0))


def _channels(line: OpenedLine, drift: Velocities, notes: Notes) -> _Channels:
    settings, group = line.settings, line.settings.group or "all"
    if line.cube.is_map:
        return _Channels(*np.ones((2, 1, 1), bool), *np.zeros((2, 1), bool))
    cubes = [in_group_frame(line, group, index) for index in range(len(line.transitions))]
    covered = swept(settings.window or (), drift)
    windows = [cube.select(covered) for cube in cubes]
    fitted = [cube.select(settings.fit_window or covered) for cube in cubes]
    for cube, window, used in zip(cubes, windows, fitted, strict=True):
        if not (window & used).any():
            key, ranges = ("fit_window", settings.fit_window or ()) if window.any() else ("window", covered)
            raise InputError(
                f"{key}: {describe_ranges(ranges)} holds no channel of the line in {cube.name}, whose "
                f"band is {cube.describe_band()}."
            )
        if settings.window and (
            covered[0][0] < cube.axis[0] - cube.widths[0] or covered[-1][1] > cube.axis[-1] + cube.widths[-1]
        ):
            notes.warn(
                f"{cube.name}: the window reaches past its band, {cube.describe_band()}; any line out there is "
                "missed. Check `window`."
            )
    free, watched = (cubes[0].select(ranges or ()) for ranges in (settings.noise_window, settings.flag_window))
    return _Channels(np.array(windows), np.array(fitted), free, watched)


def _seen_sign(found: Characterised, cube: Cube, window: Array) -> float:
    """The sign of the line's integral over the sample, or 0 unless it is plain."""
    sums = np.einsum("c,cyx->yx", cube.widths[window], np.nan_to_num(found.sample.planes[window]))
    plain = np.abs(sums) > 6 * found.rms * found.model.sum_error(window * cube.widths)
    balance = float(sums[plain].sum())
    return float(np.sign(balance)) if abs(balance) > 0.8 * np.abs(sums[plain]).sum() else 0.0


def _check_baseline(observations: Sequence[LineData], notes: Notes) -> None:
    """Lines of one file share its baseline, but their errors count as independent; that fails if it dominates."""
    factor = max(observation.baseline_factor for observation in observations)
    problem = (
        f"{observations[0].cube.name}: its baseline is poorly pinned down under the line, which makes errors "
        f"{factor:.0f} times larger. Lower `baseline`, or widen `noise_window`."
    )
    if factor > 10 and len(observations) > 1:
        raise InputError(problem)
    if factor > 3:
        notes.warn(problem)


@dataclass(frozen=True, eq=False)
class LinePreparer:
    """What all files of a run share."""

    alignment: Alignment
    mask_rules: MaskSettings
    needs: WindowNeeds
    velocity: Field  # where to look in each pixel; NaN for anywhere

    def _given_level(self, cube: Cube, settings: LineSettings, window: Array) -> Field | None:
        grid = self.alignment.grid
        level = given_level(cube, settings, window, grid)
        if level is not None and (self.alignment.is_costly(cube) or settings.bin > 1):
            kept = (
                "still applies, and overstates that of the smoothed map"
                if cube.is_map
                else "does not apply; it is measured"
            )
            grid.notes.assume(f"{cube.name}: after smoothing, regridding or binning, the given noise {kept}.")
            return level if cube.is_map else None
        if level is None and cube.is_map:
            grid.notes.assume(
                f"{cube.name}: no `noise` is given for this map, so errors are NaN and no detection cut applies."
            )
        return level

    def _with_levels(self, cube: Cube, noise: Characterised, window: Array, own: PixelWindows | None) -> NoiseModel:
        model = noise.model
        if noise.line_free is None:
            return model
        known = functools.partial(own.inside, window) if own else None
        levels = measure_levels(
            cube, noise.line_free, model.neighbourhood, window, self.alignment.grid.workspace, known
        )
        return replace(
            model, levels=levels, baseline_terms=levels.terms if model.free.sum() >= 2 * levels.terms + 2 else 0
        )

    def _measured(
        self,
        cube: Cube,
        noise: Characterised,
        settings: LineSettings,
        channels: _Channels,
        lines: Sequence[tuple[SpectralLine, float]],
        guide: PixelWindows | None,
    ) -> tuple[Cube, NoiseModel, PixelWindows | None]:
        """The cube less its baselines, its noise, and each pixel's channels. Each of the last two needs the other."""
        grid, window, own = self.alignment.grid, channels.window, None
        model = self._with_levels(cube, noise, window, None)
        if settings.pixel_windows:
            sign = self.needs.sign or _seen_sign(noise, cube, window) or 1.0
            own = find_pixel_windows(
                model.levelled(cube).referred_to(lines[0][0].reference),
                lines,
                model,
                grid.workspace,
                window=window,
                watched=channels.watched,
                sign=sign,
                guide=guide,
                velocity=self.velocity,
                fitted=self.needs.fitted,
            )
            if not isinstance(self.velocity, Samples):
                # With a map of velocities, what the windows leave out is other lines.
                own = with_faint_wings(own, model.levelled(cube).samples.scaled(sign), noise, window)
            if (channels.free & window).sum() >= FEWEST_CHANNELS:
                model = self._with_levels(cube, noise, window, own)
        if settings.baseline is None and model.levels and model.levels.terms:
            grid.notes.assume(
                f"{cube.name}: a continuum was taken out of {model.levels.levelled} of its pixels, as a straight line; "
                "see the `continuum` map. "
                + "If it lies behind the gas, give it as `physics.continuum`. " * (not self.needs.whole_band)
                + "Set `baseline` to fit every pixel."
            )
        return model.levelled(cube), model, own

    def observe(
        self,
        line: OpenedLine,
        chosen: Sequence[SpectralLine],
        *,
        file: int,
        centre: Field | None,
        drift: Velocities,
        guide: PixelWindows | None,
    ) -> tuple[LineSettings, list[LineData]]:
        """One observation for each of the `chosen` transitions, and the settings with what was measured."""
        grid, settings, cube = self.alignment.grid, line.settings, line.cube
        channels = _channels(line, drift, grid.notes)
        level = self._given_level(cube, settings, channels.window)
        if not cube.is_map and settings.baseline is not None and channels.free.sum() < 2 * settings.baseline + 4:
            raise InputError(
                f"baseline: {cube.name} has {channels.free.sum()} line-free channels, too few for order "
                f"{settings.baseline}. Set `noise_window`."
            )
        if self.alignment.is_costly(cube):
            needed = hull(np.vstack(channels).sum(axis=0) > 0)
            cube, channels = cube.cut(needed), _Channels(*(part[..., needed] for part in channels))
        cube, response = self.alignment.aligned(cube, settings)
        model = NoiseModel(channels.free, np.zeros(0), np.ones(1), np.nan if level is None else level, response)
        own, signs = None, [0.0]
        if not cube.is_map:
            noise = characterise(cube, settings, channels.window, channels.free, level, response, grid)
            weighed = list(zip(chosen, typical_strengths(line.transitions), strict=True))
            signs = [_seen_sign(noise, cube, window) for window in channels.windows]
            cube, model, own = self._measured(cube, noise, settings, channels, weighed, guide)
            settings = settings.model_copy(update={"correlation": tuple(model.correlation.tolist())})
        width = grid.field("line_width", settings.line_width or np.nan, "km/s", smooth=False)
        observations = []
        for index, spectral in enumerate(chosen):
            observation = LineData(
                line=spectral,
                cube=cube.referred_to(spectral.reference),
                window=channels.windows[index],
                fitted=channels.fitted[index],
                noise=model,
                file=file,
                footprints=self.alignment.region,
                line_width=width,
                seen_sign=signs[index],
                pixel_windows=own,
                given_response=settings.response,
            )
            observations.append(with_masks(observation, settings, centre, self.mask_rules, self.needs.sign, grid))
        if settings.baseline is not None and not cube.is_map:
            _check_baseline(observations, grid.notes)
        return settings, observations

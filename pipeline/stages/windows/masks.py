"""Giving a line the masks that its settings ask for."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...config.schema import LineSettings, MaskSettings
from ...errors import InputError
from ...io.auxiliary import Field, Grid, Mask
from ...io.cube import Cube
from ...io.opening import in_kelvins, normalise, open_stored
from ..line_data import LineData, MovingWindow, Selector
from ..noise.characterising import characterise
from .signal_mask import signal_mask

# The settings that override a spectral axis.
_AXIS_KEYS = ("rest_frequency", "spectral_unit", "velocity_convention")
# Rest frequencies this near, as a fraction, are those of one line.
_SAME_LINE = 1e-4
# km/s: bands whose middles are further apart do not count their velocities from the same redshift.
_SAME_GAS = 1000.0


class _MaskCube(NamedTuple):
    """A mask, or the cube from which one is to be made."""

    cube: Cube
    is_same_line: bool  # as the one that is to be masked

    def matched_to(self, observation: LineData, grid: Grid) -> Mask:
        """Return the mask on the observation's pixels and channels.

        Another line shows where the gas is. This line is then there at each of its hyperfine offsets.
        """
        shifts = np.zeros(1) if self.is_same_line else observation.line.offsets
        return Mask.matching(self.cube, observation.cube, grid, shifts)


def _open_mask_file(path: Path, observation: LineData, settings: LineSettings, grid: Grid) -> _MaskCube:
    """Open a mask or its source.

    One with the cube's rest frequency, or with none, is taken to have the cube's spectral axis, overrides and
    all. That of another line keeps its own velocities.
    """
    cube = observation.cube
    reference = observation.line.reference
    plain_settings = LineSettings(file=path)
    stored = open_stored(path, plain_settings, grid.workspace)
    cube_overrides = plain_settings.model_copy(update={key: getattr(settings, key) for key in _AXIS_KEYS})
    default_frequency = cube.named_frequency or reference / (1 + cube.redshift)
    mask = normalise(stored, cube_overrides, default_frequency).seen_from(cube.redshift)
    if mask.header_frequency in (None, cube.header_frequency):
        return _MaskCube(mask.referred_to(reference), is_same_line=True)
    mask = normalise(stored, plain_settings).seen_from(cube.redshift)
    if abs(mask.named_near(reference) / reference - 1) <= _SAME_LINE:
        return _MaskCube(mask.referred_to(reference), is_same_line=True)
    if cube.redshift and mask.named_frequency and abs(mask.axis.mean() - cube.axis.mean()) > _SAME_GAS:
        # Its header has the line's own frequency, and not the redshifted one.
        mask = mask.referred_to(mask.named_frequency)
    return _MaskCube(mask, is_same_line=False)


def _signal_mask_of(source: Cube, observation: LineData, rules: MaskSettings, grid: Grid) -> Cube:
    """Return the signal mask of a brighter line, over the velocities of the observation's window."""
    # Only ratios to the noise matter, so any unit will do.
    settings = LineSettings(file=Path(source.name), unit="K")
    cube = in_kelvins(dataclasses.replace(source, unit="K"), settings)
    window = cube.select(observation.cube.ranges_of(observation.window))
    if cube.is_map or not window.any():
        raise InputError(f"mask_source: {cube.name} has no channels in the window of {observation.cube.name}.")
    cube = grid.align(cube, smooth=True)
    brighter_line = LineData(
        line=observation.line,
        cube=cube,
        window=window,
        fitted=window,
        noise=characterise(cube, settings, window, ~window, None, 1.0, grid.notes).model,
        file=0,
        footprints=observation.footprints,
    )
    return signal_mask(brighter_line, rules, 1.0, grid.workspace)


def _with_selector(observation: LineData, selector: Selector) -> LineData:
    return dataclasses.replace(observation, selectors=(*observation.selectors, selector))


def _with_given_mask(observation: LineData, mask: _MaskCube, grid: Grid) -> LineData:
    """Return the observation with a map as a footprint, or with a cube as a selector of its samples."""
    if mask.cube.is_map:
        return dataclasses.replace(
            observation, footprints=(*observation.footprints, mask.matched_to(observation, grid))
        )
    if observation.cube.is_map:
        raise InputError(f"mask: {mask.cube.name} is a cube, but {observation.cube.name} is a map. Give a map.")
    return _with_selector(observation, mask.matched_to(observation, grid))


def with_masks(
    observation: LineData, settings: LineSettings, centre: Field | None, rules: MaskSettings, sign: float, grid: Grid
) -> LineData:
    """Return the observation with its moving window, given mask and signal mask, as far as the settings have them.

    `centre` is the map of `window_center` in km/s. `sign` is that of the line which the method needs, or 0.
    """
    cube = observation.cube
    if centre is not None:
        observation = _with_selector(observation, MovingWindow(centre, settings.window or (), cube.axis))
    if isinstance(settings.mask, Path):
        observation = _with_given_mask(observation, _open_mask_file(settings.mask, observation, settings, grid), grid)
    if settings.mask != "signal" and not settings.mask_source:
        return observation
    if cube.is_map:
        raise InputError(f"mask: a signal mask needs channels, and {cube.name} is a map.")
    if settings.mask_source:
        source = _open_mask_file(settings.mask_source, observation, settings, grid)
        mask = _MaskCube(_signal_mask_of(source.cube, observation, rules, grid), source.is_same_line)
    else:
        sign = sign or observation.seen_sign or 1.0
        mask = _MaskCube(signal_mask(observation, rules, sign, grid.workspace), is_same_line=True)
    return _with_selector(observation, mask.matched_to(observation, grid))

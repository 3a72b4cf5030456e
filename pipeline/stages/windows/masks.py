"""Giving an observation the masks that its settings ask for."""

import dataclasses
from pathlib import Path

import numpy as np

from ...config.schema import LineSettings, MaskSettings
from ...errors import InputError
from ...io.auxiliary import Field, Grid, Mask
from ...io.cube import Cube
from ...io.opening import in_kelvins, normalise, open_stored
from ..line_data import LineData, MovingWindow, Selector
from ..noise.characterising import characterise
from .signal_mask import signal_mask

_AXIS_KEYS = ("rest_frequency", "spectral_unit", "velocity_convention")
# Rest frequencies this near, as a fraction, are those of one line.
_SAME_LINE = 1e-4
# km/s: bands whose middles are further apart do not count their velocities from the same redshift.
_SAME_GAS = 1000.0


def _open_beside(path: Path, like: LineData, settings: LineSettings, grid: Grid) -> tuple[Cube, bool]:
    """A mask or its source, and whether it is of the observation's own line.

    One with the cube's rest frequency, or with none, is taken to have the cube's spectral axis, overrides and
    all. That of another line keeps its own velocities.
    """
    own, cube = LineSettings(file=path), like.cube
    stored = open_stored(path, own, grid.workspace)
    shared = own.model_copy(update={key: getattr(settings, key) for key in _AXIS_KEYS})
    reference, redshift = like.line.reference, cube.redshift
    opened = normalise(stored, shared, cube.named_frequency or reference / (1 + redshift)).seen_from(redshift)
    if opened.header_frequency not in (None, cube.header_frequency):
        opened = normalise(stored, own).seen_from(redshift)
        if abs(opened.named_near(reference) / reference - 1) > _SAME_LINE:
            unshifted = opened.named_frequency and abs(opened.axis.mean() - cube.axis.mean()) > _SAME_GAS
            return opened.referred_to(opened.named_frequency or 0.0) if redshift and unshifted else opened, False
    return opened.referred_to(reference), True


def _matching(mask: Cube, same_line: bool, like: LineData, grid: Grid) -> Mask:
    """Another line shows where the gas is; this line is then there at each of its hyperfine offsets."""
    return Mask.matching(mask, like.cube, grid, np.zeros(1) if same_line else like.line.offsets)


def _borrowed(source: Cube, like: LineData, rules: MaskSettings, grid: Grid) -> Cube:
    """The signal mask of a brighter line, over the same velocities."""
    # Only ratios to the noise matter, so any unit will do.
    own = LineSettings(file=Path(source.name), unit="K")
    cube = in_kelvins(dataclasses.replace(source, unit="K"), own)
    window = cube.select(like.cube.ranges_of(like.window))
    if cube.is_map or not window.any():
        raise InputError(f"mask_source: {cube.name} has no channels in the window of {like.cube.name}.")
    cube = grid.align(cube, smooth=True)
    model = characterise(cube, own, window, ~window, None, 1.0, grid).model
    return signal_mask(LineData(like.line, cube, window, window, model, 0, like.footprints), rules, 1.0, grid.workspace)


def with_masks(
    observation: LineData, settings: LineSettings, centre: Field | None, rules: MaskSettings, sign: float, grid: Grid
) -> LineData:
    cube, footprints = observation.cube, observation.footprints
    selectors: list[Selector] = [] if centre is None else [MovingWindow(centre, settings.window or (), cube.axis)]
    if isinstance(settings.mask, Path):
        mask, same_line = _open_beside(settings.mask, observation, settings, grid)
        if mask.is_map:
            footprints += (_matching(mask, True, observation, grid),)
        elif cube.is_map:
            raise InputError(f"mask: {mask.name} is a cube, but {cube.name} is a map. Give a map.")
        else:
            selectors.append(_matching(mask, same_line, observation, grid))
    observation = dataclasses.replace(observation, footprints=footprints, selectors=tuple(selectors))
    if cube.is_map and (settings.mask == "signal" or settings.mask_source):
        raise InputError(f"mask: a signal mask needs channels, and {cube.name} is a map.")
    if settings.mask_source:
        source, same_line = _open_beside(settings.mask_source, observation, settings, grid)
        selectors.append(_matching(_borrowed(source, observation, rules, grid), same_line, observation, grid))
    elif settings.mask == "signal":
        found = signal_mask(observation, rules, sign or observation.seen_sign or 1.0, grid.workspace)
        selectors.append(_matching(found, True, observation, grid))
    return dataclasses.replace(observation, selectors=tuple(selectors))

"""The noise that the config or the file gives, in place of a measured one."""

import dataclasses
from pathlib import Path

from ....kernels.jit import Array
from ...config.schema import LineSettings
from ...errors import InputError
from ...io.auxiliary import Field, Grid
from ...io.brightness import parse_brightness
from ...io.cube import Cube
from ...io.map_values import noise_samples
from ...io.opening import kelvin_per_unit


def _level_from_text(text: str, cube: Cube, window: Array, efficiency: float) -> float:
    """Return a noise such as "3 mJy/beam" in K."""
    size, _, unit_name = text.strip().partition(" ")
    unit = parse_brightness(unit_name)
    if unit is None or unit.integrated != cube.is_map:
        raise InputError(
            f"noise: '{text}' is not in a unit of {cube.name}. Give a plain number in the file's unit, '{cube.unit}'."
        )
    factor = float(kelvin_per_unit(cube, unit)[window].mean()) / efficiency
    return float(size) * factor


def given_level(cube: Cube, settings: LineSettings, window: Array, grid: Grid) -> Field | None:
    """Return the config's noise in K, or in K km/s for a map, which may also bring its own error; else None."""
    noise = settings.noise
    efficiency = settings.efficiency or 1
    file_factor = 1.0 if cube.kelvin_per_unit is None else float(cube.kelvin_per_unit[window].mean())
    if isinstance(noise, float):
        return noise * file_factor
    if isinstance(noise, str):
        return _level_from_text(noise, cube, window, efficiency)
    if isinstance(noise, Path):
        noise_map = grid.open_map("noise", noise)
        samples = noise_samples(noise_map, cube, window, file_factor, efficiency, grid.notes)
    elif cube.error:
        noise_map = cube.error
        samples = noise_map.samples.scaled(file_factor)
    else:
        return None
    return grid.align(dataclasses.replace(noise_map, samples=samples), smooth=False).samples

"""Monte Carlo percentiles: the method again, on the data plus fresh noise.

Each pixel has its own random stream, seeded by its place in the file, so that chunks make no difference.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ....kernels.jit import Array
from ....kernels.numerics.correlation import smoothing_taps
from ....kernels.physics import column, flags
from ...config.schema import MonteCarlo
from ..common.base import Maps, TileData

PERCENTILES = {"_p16": 15.8655, "_p84": 84.1345}
_DRAWN = ("ntot", "tau", "tau_total", "tex", "trot", "tkin", "density")


def drawn_names(names: Sequence[str]) -> list[str]:
    return [name for name in _DRAWN if name in names]


def _draw(tile_data: TileData, streams: Sequence[np.random.Generator]) -> TileData:
    filters = [smoothing_taps(tile_line.observation.noise.correlation) for tile_line in tile_data.lines]
    sizes = [
        tile_line.observation.window.size + taps.size - 1
        for tile_line, taps in zip(tile_data.lines, filters, strict=True)
    ]
    files = 1 + max(tile_line.observation.file for tile_line in tile_data.lines)
    deviates = np.array([stream.standard_normal(1 + files + sum(sizes), np.float32) for stream in streams]).T
    conditions = tile_data.conditions_of_each_pixel()
    conditions[column.TEX] += np.hypot(conditions[column.TEX_ERROR], conditions[column.TEX_NOISE]) * deviates[0]
    gains = 1 + column.Conditions(*conditions).calibration * deviates[1 : 1 + files]
    tile_lines = []
    for tile_line, taps, white in zip(
        tile_data.lines, filters, np.split(deviates[1 + files :], np.cumsum(sizes)[:-1]), strict=True
    ):
        noise = sum(
            np.float32(tap) * white[shift : len(white) - taps.size + 1 + shift] for shift, tap in enumerate(taps)
        )
        tile_lines.append(tile_line.perturbed(np.asarray(noise), gains[tile_line.observation.file]))
    return TileData(tile_data.tile, tile_lines, conditions, tile_lines[0].flags(), 0.0, is_draw=True)


def percentile_maps(
    solve: Callable[[TileData], Maps], tile_data: TileData, names: Sequence[str], settings: MonteCarlo
) -> Maps:
    """For the pixels that `patch.bits` shows to have a result. Draws without a solution are left out, up to a third."""
    tile, (top, left) = tile_data.tile, tile_data.lines[0].observation.cube.sky.origin
    streams = [
        np.random.default_rng([settings.seed, top + y, left + x])
        for y in range(tile.top, tile.bottom)
        for x in range(tile.left, tile.right)
    ]
    wanted = ~tile_data.marked(flags.UNOBSERVED | flags.UNDETECTED | flags.NO_SOLUTION)
    draws: Array = tile_data.blank(settings.samples, len(names))
    for draw in draws if wanted.any() else ():
        trial = _draw(tile_data, streams)
        trial.mark(~wanted, flags.UNOBSERVED)
        found = solve(trial)
        draw[:] = [found[name] for name in names]
    ordered, count = np.sort(draws, axis=0), np.isfinite(draws).sum(axis=0)
    maps: Maps = {}
    for ending, percent in PERCENTILES.items():
        position = np.clip((count + 1) * percent / 100 - 1, 0, np.maximum(count - 1, 0))
        below, above = (
            np.take_along_axis(ordered, rounded(position).astype(int)[None], 0)[0] for rounded in (np.floor, np.ceil)
        )
        values = np.where(
            wanted & (3 * count >= 2 * settings.samples), below + (above - below) * (position % 1), np.nan
        )
        maps |= {name + ending: row for name, row in zip(names, values, strict=True)}
    return maps

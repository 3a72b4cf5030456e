"""Monte Carlo percentiles: the method is run again on the data plus fresh noise, with drawn inputs.

Each pixel has its own random stream, seeded by its place in the file, so that the tiles make no difference.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ....kernels.jit import Array
from ....kernels.numerics.correlation import smoothing_taps
from ....kernels.physics import flags
from ...config.schema import MonteCarlo
from ...results.registry import MapKey, Statistic
from ..common.base import Maps, TileData

_PERCENTILES: dict[Statistic, float] = {"p16": 15.8655, "p84": 84.1345}
_DRAWN_QUANTITIES = ("ntot", "tau", "tau_total", "tex", "trot", "tkin", "density")


def drawn_keys(keys: Sequence[MapKey]) -> list[MapKey]:
    """Return those of a method's maps that get percentiles."""
    return [key for key in map(MapKey, _DRAWN_QUANTITIES) if key in keys]


def percentile_keys(keys: Sequence[MapKey]) -> list[MapKey]:
    """Return the keys of the percentiles of a method's maps."""
    return [key.with_statistic(statistic) for key in drawn_keys(keys) for statistic in _PERCENTILES]


def _deviates(streams: Sequence[np.random.Generator], count: int) -> Array:
    """Return standard normal deviates, (count, pixel)."""
    return np.array([stream.standard_normal(count, np.float32) for stream in streams]).T


def _correlated(white: Array, taps: Array) -> Array:
    """Return white noise (channel + taps - 1, pixel) smoothed along the channels."""
    channels = len(white) - taps.size + 1
    return np.asarray(sum(np.float32(tap) * white[shift : shift + channels] for shift, tap in enumerate(taps)))


def _draw(tile_data: TileData, streams: Sequence[np.random.Generator]) -> TileData:
    """Return the tile with more noise, and with gains and given temperatures drawn from their errors."""
    observations = [line.observation for line in tile_data.lines]
    filters = [smoothing_taps(observation.noise.correlation) for observation in observations]
    sizes = [observation.window.size + taps.size - 1 for observation, taps in zip(observations, filters, strict=True)]
    files = 1 + max(observation.file for observation in observations)
    deviates = _deviates(streams, 1 + files + sum(sizes))
    tex_deviates, gain_deviates, *white_noise = np.split(deviates, np.cumsum([1, files, *sizes[:-1]]))

    at = tile_data.at
    gains = 1 + at.calibration * gain_deviates
    lines = [
        line.perturbed(_correlated(white, taps), gains[line.observation.file])
        for line, taps, white in zip(tile_data.lines, filters, white_noise, strict=True)
    ]
    tex = at.tex + np.hypot(at.tex_error, at.tex_noise) * tex_deviates[0]
    trot = at.trot + sum(part * _deviates(streams, 1)[0] for part in tile_data.input_errors.trot.values())
    conditions = tile_data.with_conditions(tex=tex, trot=trot).conditions
    return TileData(tile_data.tile, lines, conditions, lines[0].flags(), detection=0.0, is_draw=True)


def _percentile(ordered: Array, count: Array, percent: float) -> Array:
    """Return a percentile, by Weibull's plotting position, of the first `count` of sorted draws (draw, ...)."""
    position = np.clip((count + 1) * percent / 100 - 1, 0, np.maximum(count - 1, 0))
    below = np.take_along_axis(ordered, np.floor(position).astype(int)[None], 0)[0]
    above = np.take_along_axis(ordered, np.ceil(position).astype(int)[None], 0)[0]
    return below + (above - below) * (position % 1)


def percentile_maps(
    solve: Callable[[TileData], Maps], tile_data: TileData, keys: Sequence[MapKey], settings: MonteCarlo
) -> Maps:
    """Return the percentiles of these maps, for the pixels whose flags show that they have a result.

    Up to a third of a pixel's draws may have no solution, and are left out.
    """
    tile = tile_data.tile
    top, left = tile_data.lines[0].observation.cube.sky.origin
    streams = [
        np.random.default_rng([settings.seed, top + y, left + x])
        for y in range(tile.top, tile.bottom)
        for x in range(tile.left, tile.right)
    ]
    has_result = ~tile_data.marked(flags.SKIPPED)
    draws = tile_data.blank(settings.samples, len(keys))
    if has_result.any():
        for draw in draws:
            drawn_tile = _draw(tile_data, streams)
            drawn_tile.mark(~has_result, flags.UNOBSERVED)
            solved = solve(drawn_tile)
            draw[:] = [solved[key] for key in keys]

    ordered = np.sort(draws, axis=0)
    count = np.isfinite(draws).sum(axis=0)
    has_percentiles = has_result & (3 * count >= 2 * settings.samples)
    maps = Maps()
    for statistic, percent in _PERCENTILES.items():
        values = np.where(has_percentiles, _percentile(ordered, count, percent), np.nan)
        maps |= {key.with_statistic(statistic): row for key, row in zip(keys, values, strict=True)}
    return maps

"""Monte Carlo percentiles: the method again, on the data plus fresh noise.

Each pixel has its own random stream, seeded by its place in the file, so that chunks make no difference.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...kernels import flags
from ...kernels.jit import Array
from ...kernels.numerics.correlation import smoothing_taps
from ...kernels.physics import column
from ..config.schema import MonteCarlo
from ..solvers.base import Maps, Patch

PERCENTILES = {"_p16": 15.8655, "_p84": 84.1345}
_DRAWN = ("ntot", "tau", "tau_total", "tex", "trot", "tkin", "density")


def drawn_names(names: Sequence[str]) -> list[str]:
    return [name for name in _DRAWN if name in names]


def _draw(patch: Patch, streams: Sequence[np.random.Generator]) -> Patch:
    filters = [smoothing_taps(reading.observation.noise.correlation) for reading in patch.readings]
    sizes = [
        reading.observation.window.size + taps.size - 1 for reading, taps in zip(patch.readings, filters, strict=True)
    ]
    files = 1 + max(reading.observation.file for reading in patch.readings)
    deviates = np.array([stream.standard_normal(1 + files + sum(sizes), np.float32) for stream in streams]).T
    conditions = patch.conditions_of_each_pixel()
    conditions[column.TEX] += np.hypot(conditions[column.TEX_ERROR], conditions[column.TEX_NOISE]) * deviates[0]
    gains = 1 + column.Conditions(*conditions).calibration * deviates[1 : 1 + files]
    readings = []
    for reading, taps, white in zip(
        patch.readings, filters, np.split(deviates[1 + files :], np.cumsum(sizes)[:-1]), strict=True
    ):
        noise = sum(
            np.float32(tap) * white[shift : len(white) - taps.size + 1 + shift] for shift, tap in enumerate(taps)
        )
        readings.append(reading.perturbed(np.asarray(noise), gains[reading.observation.file]))
    return Patch(patch.tile, readings, conditions, readings[0].flags(), 0.0, is_draw=True)


def percentile_maps(solve: Callable[[Patch], Maps], patch: Patch, names: Sequence[str], settings: MonteCarlo) -> Maps:
    """For the pixels that `patch.bits` shows to have a result. Draws without a solution are left out, up to a third."""
    tile, (top, left) = patch.tile, patch.readings[0].observation.cube.sky.origin
    streams = [
        np.random.default_rng([settings.seed, top + y, left + x])
        for y in range(tile.top, tile.bottom)
        for x in range(tile.left, tile.right)
    ]
    wanted = ~patch.marked(flags.UNOBSERVED | flags.UNDETECTED | flags.NO_SOLUTION)
    draws: Array = patch.blank(settings.samples, len(names))
    for draw in draws if wanted.any() else ():
        trial = _draw(patch, streams)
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

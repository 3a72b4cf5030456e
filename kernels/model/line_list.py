"""Building a `LineList`. Plain NumPy, once for a run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..jit import Array
from ..jit.lanes import LANES
from ..physics.partition import log_partition
from ..physics.radiative import radiation_temperature
from .lte import NODES, PROBES, TEMPLATES, LineList, unit_opacity

# Of a species' most opaque line, at every temperature.
_NEGLIGIBLE = 1e-6


class Listed(NamedTuple):
    """The lines of one species, as in `LineList`."""

    band: Array
    offset: Array
    frequency: Array
    einstein_a: Array
    energy: Array
    weight: Array
    doubt: Array
    seen: Array  # how well the band shows it: 1 over the noise, less if only some velocities put it there
    channel: Array  # km/s


def opacities(lines: Listed, log_q: Array, temperatures: Array) -> Array:
    """(temperature, line) from `unit_opacity`."""
    partition = np.exp([log_partition(log_q, kelvin) for kelvin in temperatures])[:, None]
    with np.errstate(over="ignore", divide="ignore"):
        return np.asarray(unit_opacity(*lines[2:6], partition, temperatures[:, None]))


def _probes(lines: Listed, opacity: Array) -> tuple[Array, Array, Array]:
    """The strongest separate lines at each template's temperature, taken in turn."""
    nodes = list(TEMPLATES)
    strength = opacity[nodes] * radiation_temperature(lines.frequency, NODES[nodes, None]) * lines.seen
    strength /= 1 + np.square(lines.doubt / lines.channel)
    strength /= np.maximum(strength.max(axis=1, keepdims=True, initial=0), 1e-300)
    chosen, lonely, weights = np.full(PROBES, -1), np.full(PROBES, np.inf), np.zeros((PROBES, 2 * LANES), "f4")
    apart, count = np.full(lines.band.size, np.inf), 0
    for turn in range(len(nodes) * PROBES * bool(lines.band.size)):
        open_lines = strength[(turn + 1) % len(nodes)] * (apart > 2 * lines.channel)
        if count < PROBES and open_lines[line := open_lines.argmax()] > 0.003:
            distance = np.where(lines.band == lines.band[line], np.abs(lines.offset - lines.offset[line]), np.inf)
            chosen[count], lonely[count] = line, apart[line]
            # Opacity evens out the lines, and an intruder on the strongest must not outweigh all others.
            squares = strength[:, distance <= 2 * lines.channel].sum(axis=1)
            weights[count, : len(nodes)], weights[count, -LANES // 2 :][: len(nodes)] = np.sqrt(squares), squares
            apart, count = np.minimum(apart, distance), count + 1
    return chosen, lonely, weights


def build_line_list(listed: Sequence[Listed], log_q: Array, family: Array, log_ratio: Array, beam: Array) -> LineList:
    """Arrays are as in `LineList`."""
    kept, tables, bounds, probes, sizes = [], [], [], [], [0]
    for lines, table in zip(listed, log_q, strict=True):
        opacity = opacities(lines, table, NODES)
        # A fit may move the temperature this far before its lines are picked again.
        bound = np.max([opacity, *(opacities(lines, table, NODES * factor) for factor in (0.6, 1.7))], axis=0)
        order = np.lexsort((lines.offset, lines.band))
        order = order[(bound > _NEGLIGIBLE * bound.max(axis=1, keepdims=True, initial=0)).any(axis=0)[order]]
        kept.append(Listed(*(part[order] for part in lines)))
        tables.append(opacity[:, order])
        bounds.append(bound[:, order])
        chosen, lonely, weights = _probes(kept[-1], tables[-1])
        probes.append((np.where(chosen < 0, -1, chosen + sum(sizes)), lonely, weights))
        sizes += np.bincount(kept[-1].band, minlength=len(beam)).tolist()
    whole, bound = Listed(*map(np.concatenate, zip(*kept, strict=True))), np.hstack(bounds)
    group = np.repeat(np.arange(len(sizes) - 1), sizes[1:])
    ranked = np.array([np.lexsort((-row, group)) for row in bound])
    chosen, lonely, weights = map(np.array, zip(*probes, strict=True))
    return LineList(
        first=np.cumsum(sizes),
        **{name: getattr(whole, name) for name in Listed._fields[:7]},
        log_q=log_q,
        opacity=np.ascontiguousarray(np.hstack(tables), np.float32),
        ranked=ranked,
        bound=np.ascontiguousarray(np.take_along_axis(bound, ranked, 1), np.float32),
        probes=chosen,
        lonely=lonely,
        templates=weights,
        family=family,
        log_ratio=log_ratio,
        beam=beam,
    )

"""Building a `LineList` from the lines of each species. Plain NumPy, once for a run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..jit import Array
from ..jit.lanes import LANES
from ..physics.partition import log_partition
from ..physics.radiative import radiation_temperature
from .lte import NODE_RATIO, NODES, PROBES, TEMPLATES, LineList, unit_opacity

# A line is dropped if, at every temperature, it is under this fraction of its species' most opaque line.
_NEGLIGIBLE = 1e-6
# A fit may move the temperature by these factors before its lines are picked again.
_TEMPERATURE_DRIFT = (0.6, NODE_RATIO)
# Of the strongest line at one temperature: a weaker one is no probe.
_WEAKEST_PROBE = 0.003
# Lines within this many channels of a probe are blended with it.
_BLENDED_CHANNELS = 2


class Listed(NamedTuple):
    """The lines of one species. Arrays are (line,), and as in `LineList` unless said."""

    band: Array
    offset: Array
    frequency: Array
    einstein_a: Array
    energy: Array
    weight: Array
    frequency_error: Array
    sensitivity: Array  # 1/K: 1 over the band's noise, and less if only some velocities put the line in the band
    channel_width: Array  # km/s


class _Probes(NamedTuple):
    """One species' part of `LineList.probes`, `LineList.isolation` and `LineList.templates`."""

    lines: Array
    isolation: Array
    templates: Array


def opacities(lines: Listed, log_q: Array, temperatures: Array) -> Array:
    """Return `unit_opacity` (temperature, line), for a table of the partition function and temperatures in K."""
    partition = np.exp([log_partition(log_q, kelvin) for kelvin in temperatures])[:, None]
    with np.errstate(over="ignore", divide="ignore"):
        return np.asarray(
            unit_opacity(
                lines.frequency, lines.einstein_a, lines.energy, lines.weight, partition, temperatures[:, None]
            )
        )


def _relative_strengths(lines: Listed, opacity: Array) -> Array:
    """Return each thin line's signal-to-noise ratio (template, line), over the highest at that temperature."""
    nodes = list(TEMPLATES)
    strength = opacity[nodes] * radiation_temperature(lines.frequency, NODES[nodes, None]) * lines.sensitivity
    # A line whose frequency is uncertain is of less use in a search.
    strength /= 1 + np.square(lines.frequency_error / lines.channel_width)
    strength /= np.maximum(strength.max(axis=1, keepdims=True, initial=0), 1e-300)
    return strength


def _choose_probes(lines: Listed, opacity: Array) -> _Probes:
    """Return the strongest separate lines, taken at each template's temperature in turn. opacity: (node, line)."""
    probes = _Probes(
        lines=np.full(PROBES, -1),
        isolation=np.full(PROBES, np.inf),
        templates=np.zeros((PROBES, 2 * LANES), np.float32),
    )
    if not lines.band.size:
        return probes
    strength = _relative_strengths(lines, opacity)
    templates = len(TEMPLATES)
    first_square = 2 * LANES - LANES // 2
    blended_within = _BLENDED_CHANNELS * lines.channel_width
    to_nearest_probe = np.full(lines.band.size, np.inf)
    count = 0
    for turn in range(templates * PROBES):
        candidates = strength[(turn + 1) % templates] * (to_nearest_probe > blended_within)
        line = candidates.argmax()
        if count == PROBES or not candidates[line] > _WEAKEST_PROBE:
            continue
        distance = np.where(lines.band == lines.band[line], np.abs(lines.offset - lines.offset[line]), np.inf)
        probes.lines[count] = line
        probes.isolation[count] = to_nearest_probe[line]
        # The weight is the root of the strength: opacity evens out the lines, and an unknown line on top of the
        # strongest must not outweigh all others.
        squared_weights = strength[:, distance <= blended_within].sum(axis=1)
        probes.templates[count, :templates] = np.sqrt(squared_weights)
        probes.templates[count, first_square : first_square + templates] = squared_weights
        to_nearest_probe = np.minimum(to_nearest_probe, distance)
        count += 1
    return probes


def _significant_lines(lines: Listed, log_q: Array) -> tuple[Listed, Array, Array]:
    """Return the lines that can matter, sorted by band and offset, with their opacities and the bounds on those.

    Both are (node, line). A bound is the highest opacity at the temperatures near a node.
    """
    opacity = opacities(lines, log_q, NODES)
    drifted = [opacities(lines, log_q, NODES * factor) for factor in _TEMPERATURE_DRIFT]
    bound = np.max([opacity, *drifted], axis=0)
    matters = (bound > _NEGLIGIBLE * bound.max(axis=1, keepdims=True, initial=0)).any(axis=0)
    order = np.lexsort((lines.offset, lines.band))
    order = order[matters[order]]
    return Listed(*(column[order] for column in lines)), opacity[:, order], bound[:, order]


def build_line_list(listed: Sequence[Listed], log_q: Array, family: Array, log_ratio: Array, beam: Array) -> LineList:
    """Return the `LineList` of these species' lines. The other arguments are its fields of the same name."""
    all_lines = []
    all_opacities = []
    all_bounds = []
    all_probes = []
    group_sizes: list[int] = []
    for species_lines, partition_table in zip(listed, log_q, strict=True):
        lines, opacity, bound = _significant_lines(species_lines, partition_table)
        probes = _choose_probes(lines, opacity)
        earlier_lines = sum(group_sizes)
        all_lines.append(lines)
        all_opacities.append(opacity)
        all_bounds.append(bound)
        all_probes.append(probes._replace(lines=np.where(probes.lines < 0, -1, probes.lines + earlier_lines)))
        group_sizes += np.bincount(lines.band, minlength=len(beam)).tolist()

    lines = Listed(*(np.concatenate(columns) for columns in zip(*all_lines, strict=True)))
    bound = np.hstack(all_bounds)
    group = np.repeat(np.arange(len(group_sizes)), group_sizes)
    ranked = np.array([np.lexsort((-row, group)) for row in bound])
    return LineList(
        first=np.cumsum([0, *group_sizes]),
        band=lines.band,
        frequency=lines.frequency,
        einstein_a=lines.einstein_a,
        energy=lines.energy,
        weight=lines.weight,
        offset=lines.offset,
        frequency_error=lines.frequency_error,
        log_q=log_q,
        opacity=np.ascontiguousarray(np.hstack(all_opacities), np.float32),
        ranked=ranked,
        bound=np.ascontiguousarray(np.take_along_axis(bound, ranked, 1), np.float32),
        probes=np.array([probes.lines for probes in all_probes]),
        isolation=np.array([probes.isolation for probes in all_probes]),
        templates=np.array([probes.templates for probes in all_probes]),
        family=family,
        log_ratio=log_ratio,
        beam=beam,
    )

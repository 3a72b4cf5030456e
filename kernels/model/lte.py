"""The lines of all species in all bands, and their opacities in LTE."""

import math
from typing import Any

import numpy as np

from ..jit import Array, Record, formula
from ..physics.column import total_column, upper_column
from ..physics.constants import ROOT_TWO_PI
from ..physics.partition import log_partition

# K. Opacities are tabulated here, for a search and for leaving out the weak lines.
NODES = 4.0 * 1.7 ** np.arange(10)
PROBES = 16
# The nodes at which the matched filter weighs the lines.
TEMPLATES = (2, 5, 8)


class LineList(Record):
    """A group is the lines of one species in one band, in order of offset. Each hyperfine component is a line."""

    first: Array  # (species * band + 1,) in lines
    band: Array  # (line,)
    frequency: Array
    einstein_a: Array  # times its share of the hyperfine strength
    energy: Array
    weight: Array
    offset: Array  # km/s from the band's reference
    doubt: Array  # km/s: the error of its frequency. It is left out of narrower lines' models.
    log_q: Array  # (species, table)
    opacity: Array  # (node, line) float32 from `unit_opacity`
    ranked: Array  # (node, line): each group's lines, the most opaque near that temperature first
    bound: Array  # (node, line) float32: those opacities
    probes: Array  # (species, PROBES): the lines that a search looks at, the strongest first; -1 for none
    lonely: Array  # (species, PROBES) km/s to the nearest earlier probe
    # (species, PROBES, 2 * LANES) float32: their weights in the first lanes, and those squared in the last four.
    templates: Array
    family: Array  # (species,) those with one number share velocity, width and temperature
    log_ratio: Array  # (species,) ln N over that of its family's first; NaN if it is free
    beam: Array  # (band, 2) FWHM in arcsec; 0 without a source size


@formula
def unit_opacity(frequency: Any, a_ul: Any, energy: Any, weight: Any, partition: Any, temperature: Any) -> Any:
    """tau at the line's centre, for N/sigma of 1 cm^-2 per km/s."""
    return 1 / total_column(
        upper_column(frequency, a_ul, temperature, ROOT_TWO_PI), weight, energy, partition, temperature
    )


@formula
def opacity_of(line_list: LineList, line: int, partition: float, temperature: float) -> float:
    return unit_opacity(
        line_list.frequency[line],
        line_list.einstein_a[line],
        line_list.energy[line],
        line_list.weight[line],
        partition,
        temperature,
    )


@formula
def partition_of(line_list: LineList, species: int, temperature: float) -> float:
    return math.exp(log_partition(line_list.log_q[species], temperature))


@formula
def nearest_node(temperature: float) -> int:
    return min(max(round(math.log(temperature / NODES[0]) / math.log(1.7)), 0), NODES.size - 1)

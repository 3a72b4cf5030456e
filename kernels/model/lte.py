"""The lines of all species in all bands, and their opacities in LTE."""

import math
from typing import Any

import numpy as np

from ..jit import Array, Record, formula
from ..physics.column import total_column, upper_column
from ..physics.constants import ROOT_TWO_PI
from ..physics.partition import log_partition

# The temperatures, in K, at which opacities are tabulated for a search and for leaving out the weak lines.
NODE_RATIO = 1.7
NODES = 4.0 * NODE_RATIO ** np.arange(10)
# The most lines of one species that a search looks at.
PROBES = 16
# The nodes at which the matched filter weighs those lines.
TEMPLATES = (2, 5, 8)


class LineList(Record):
    """The lines of a fit. Each hyperfine component is a line.

    A group is the lines of one species in one band, in order of offset.
    """

    first: Array  # (species * band + 1,) the first line of each group
    band: Array  # (line,)
    frequency: Array  # (line,) Hz
    einstein_a: Array  # (line,) 1/s, times its share of the hyperfine strength
    energy: Array  # (line,) K, of the upper level
    weight: Array  # (line,) the degeneracy of the upper level
    offset: Array  # (line,) km/s from the band's reference
    frequency_error: Array  # (line,) km/s. The line is left out of models that are narrower than this.
    log_q: Array  # (species, node of its own table), for `log_partition`
    opacity: Array  # (node, line) float32 from `unit_opacity`
    ranked: Array  # (node, line): each group's lines, the most opaque near that temperature first
    bound: Array  # (node, line) float32: the highest opacities of those lines near that temperature
    probes: Array  # (species, PROBES): the lines that a search looks at, the strongest first; -1 for none
    isolation: Array  # (species, PROBES) km/s to the nearest earlier probe
    # (species, PROBES, 2 * LANES) float32: their weights in the first lanes, and those squared in the last four.
    templates: Array
    family: Array  # (species,) those with one number share velocity, width and temperature
    log_ratio: Array  # (species,) ln N over that of its family's first; NaN if it is free
    beam: Array  # (band, 2) FWHM in arcsec; 0 without a source size


@formula
def unit_opacity(frequency: Any, a_ul: Any, energy: Any, weight: Any, partition: Any, temperature: Any) -> Any:
    """Return tau at a line's centre in LTE, for N/sigma of 1 cm^-2 per km/s.

    frequency: Hz. a_ul: 1/s. energy: K, and weight, of the upper level. partition: Q at the temperature, in K.
    """
    upper_per_tau = upper_column(frequency, a_ul, temperature, ROOT_TWO_PI)
    return 1 / total_column(upper_per_tau, weight, energy, partition, temperature)


@formula
def opacity_of(line_list: LineList, line: int, partition: float, temperature: float) -> float:
    """Return `unit_opacity` of one line of the list."""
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
    """Return a species' partition function at a temperature in K."""
    return math.exp(log_partition(line_list.log_q[species], temperature))


@formula
def nearest_node(temperature: float) -> int:
    """Return the index in NODES that is nearest, in the logarithm, to a temperature in K."""
    steps = math.log(temperature / NODES[0]) / math.log(NODE_RATIO)
    return min(max(round(steps), 0), NODES.size - 1)

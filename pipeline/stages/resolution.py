"""How a cube's channels average over one line, with the tables that undo that."""

import functools
from dataclasses import dataclass

import numpy as np

from ...kernels.integrals import unresolved
from ...kernels.jit import Array

# The tables of this many lines stay in memory, since every tile of a run needs the same few.
_CACHED_TABLES = 16


@dataclass(frozen=True)
class Resolution:
    """A line's hyperfine pattern, and the channels and the response with which it was observed."""

    offsets: tuple[float, ...]  # km/s
    strengths: tuple[float, ...]
    response: tuple[float, ...]
    channel_width: float  # km/s

    @property
    def losses(self) -> unresolved.Losses:
        """The table with which a sum of the channels' optical depths is corrected."""
        return _losses(self)

    def dilution(self, equivalent_width: Array | float, tau: float) -> Array:
        """Return the true over the observed peak of lines with this optical depth and these W / T_peak, in km/s.

        It is 1 where the width is NaN.
        """
        widths, excess = _dilutions(self, tau)
        return np.asarray(1 + np.nan_to_num(np.interp(equivalent_width, widths, excess, right=0.0)), np.float32)


def _in_channels(resolution: Resolution) -> tuple[Array, Array, Array]:
    offsets = np.array(resolution.offsets) / resolution.channel_width
    return offsets, np.array(resolution.strengths), np.array(resolution.response)


@functools.lru_cache(_CACHED_TABLES)
def _losses(resolution: Resolution) -> unresolved.Losses:
    return unresolved.loss_table(*_in_channels(resolution))


@functools.lru_cache(_CACHED_TABLES)
def _dilutions(resolution: Resolution, tau: float) -> tuple[Array, Array]:
    """Return equivalent widths in km/s, and the dilution at each less 1."""
    widths, dilutions = unresolved.dilution_table(*_in_channels(resolution), tau)
    excess = dilutions - 1
    return widths * resolution.channel_width, excess * unresolved.applied_share(excess)

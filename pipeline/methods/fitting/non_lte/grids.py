"""The grid of excitation models that a run needs: its axes, and its tables for the observed lines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .....kernels.jit import Array
from .....kernels.model.bands import Lines
from .....kernels.model.non_lte_grid import ModelGrid, tabulate, tabulate_profiles
from .....kernels.physics.column import LineConstants, column_per_opacity
from .....kernels.physics.radiative import radio_velocity
from ....config.schema import Config
from ....errors import InputError
from ....stages.line_data import LineData
from .excitation import log_axis
from .rates import Makeup, Rates

_MOST_MODELS = 2_000_000
# K: the default range of T_kin, as far as the rates cover it.
_USUAL_TKIN = (10.0, 100.0)
# The default range of N, as the optical depths in LTE of the thickest line.
_TAU_RANGE = (1e-3, 300)


def temperature_range(config: Config, rates: Rates) -> tuple[float, float]:
    """Return the grid's range of T_kin in K, and refuse one that the rates do not cover."""
    settings = config.non_lte
    coldest, hottest = rates.temperature_range
    if isinstance(settings.tkin, float):
        low = high = settings.tkin
    elif settings.tkin_range:
        low, high = settings.tkin_range
    else:
        low, high = (min(max(usual, coldest), hottest) for usual in _USUAL_TKIN)
    if low < coldest or high > hottest:
        raise InputError(
            f"non_lte.tkin: {rates.path.name} has rates from {coldest:g} to {hottest:g} K only. "
            "Keep `tkin` or `tkin_range` within that."
        )
    return low, high


def _default_columns(constants: Sequence[LineConstants], temperatures: tuple[float, float]) -> tuple[float, float]:
    """Return the range of N over the FWHM, in whole decades of cm^-2 / (km/s)."""
    per_opacity = [min(column_per_opacity(line, tkin, np.nan) for line in constants) for tkin in temperatures]
    low = 10.0 ** np.floor(np.log10(_TAU_RANGE[0] * min(per_opacity)))
    high = 10.0 ** np.ceil(np.log10(_TAU_RANGE[1] * max(per_opacity)))
    return low, high


def grid_axes(config: Config, rates: Rates, constants: Sequence[LineConstants]) -> list[Array]:
    """Return the nodes in ln density, ln T_kin and ln (N / FWHM)."""
    settings = config.non_lte
    temperatures = temperature_range(config, rates)
    densities = (settings.density, settings.density) if isinstance(settings.density, float) else settings.density_range
    columns = settings.column_range or _default_columns(constants, temperatures)
    axes = [
        log_axis(*densities, settings.steps_per_decade),
        log_axis(*temperatures, 2 * settings.steps_per_decade),
        log_axis(*columns, settings.steps_per_decade),
    ]
    if np.prod([axis.size for axis in axes]) > _MOST_MODELS:
        raise InputError(
            f"non_lte: this grid has over {_MOST_MODELS} models. Narrow its ranges, or lower `steps_per_decade`."
        )
    return axes


@dataclass(frozen=True, eq=False)
class SolvedGrid:
    """The excitation of every line of a rates file, and how those lines make up the observed ones."""

    axes: list[Array]
    solved: Array  # (tau or T_ex, density, temperature, column, line of the file); NaN where the solver failed
    frequencies: Array  # (line of the file,) Hz
    background: float  # K
    makeups: Sequence[Makeup]  # of each observed line

    @property
    def _used_rows(self) -> Array:
        return np.unique(np.concatenate([makeup.rows for makeup in self.makeups]))

    def _without_gaps(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return tau and T_ex of these lines, and which models failed. Those take the values of the nearest other."""
        from scipy.ndimage import distance_transform_edt

        solved = self.solved[..., rows]
        failed = np.asarray(~np.isfinite(solved).all(axis=(0, -1)))
        if failed.all():
            raise InputError("non_lte: pythonradex solves no model of this grid. Check the rates file and the ranges.")
        nearest = tuple(distance_transform_edt(failed, return_distances=False, return_indices=True))
        tau, tex = solved
        return tau[nearest].astype(float), tex[nearest].astype(float), failed

    def for_intensities(self) -> ModelGrid:
        """Return the tables of each observed line's integrated intensity."""
        rows = np.array([makeup.rows[0] for makeup in self.makeups])
        return tabulate(self.axes, self.frequencies[rows], self.background, *self._without_gaps(rows))

    def for_profiles(self) -> ModelGrid:
        """Return the tables of the brightness and opacity of each of the file's lines that is observed."""
        rows = self._used_rows
        members = np.transpose([np.isin(rows, makeup.rows) for makeup in self.makeups])
        return tabulate_profiles(self.axes, self.frequencies[rows], self.background, *self._without_gaps(rows), members)

    def model_lines(self, observations: Sequence[LineData]) -> Lines:
        """Return the Gaussians of each observed line, with a multiplet for each line of `for_profiles`."""
        makeups = self.makeups
        shares = np.concatenate([makeup.shares for makeup in makeups])
        offsets = [
            radio_velocity(makeup.frequencies, observation.line.reference)
            for makeup, observation in zip(makeups, observations, strict=True)
        ]
        return Lines(
            first=np.cumsum([0, *(makeup.rows.size for makeup in makeups)]),
            multiplet=np.searchsorted(self._used_rows, np.concatenate([makeup.rows for makeup in makeups])),
            offsets=np.concatenate(offsets),
            strengths=shares,
            log_strengths=np.log(shares),
        )

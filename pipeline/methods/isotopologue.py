"""N from a rare and a common isotopologue: T_ex from the thick line's peak, or tau from their ratio."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels.fit.profiles.least_squares import Spectra
from ...kernels.fit.profiles.ratios import common_over_rare
from ...kernels.fit.profiles.solutions import Solutions
from ...kernels.integrals import opacity
from ...kernels.jit.lanes import LANES
from ...kernels.model.emitters import AMPLITUDE, TAU
from ...kernels.physics import column, flags
from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from ..stages.windows.resolving import WindowNeeds
from .common import checks
from .common.assumed_tex import AtAssumedTex, set_up_assumed_tex, with_least_tex
from .common.base import Maps, Method, TileData, TileSolver
from .common.peak_tex import self_absorbed, with_peak_tex
from .fitting.profiles.maps import set_up_profile_fit
from .fitting.profiles.problem import ProfileProblem
from .fitting.profiles.ratios import Ratios, check_ratio_settings

# A rare line this thick is as bright as the common one.
_LARGEST_RARE_TAU = 30.0


@dataclass(frozen=True)
class AtPeakTex:
    """The opacity of each channel at the thick line's T_ex; the thin limit where that line is not seen."""

    thick: AtAssumedTex
    line: int

    def __call__(self, tile_data: TileData) -> Maps:
        tile_line = tile_data.lines[0]
        conditions = with_peak_tex(tile_data, self.line, self.thick.fit_peak)
        tile_data.mark(tile_line.observed & ~tile_line.detected(tile_data.detection), flags.UNDETECTED)
        lost, before = np.isnan(conditions[column.TEX]) & tile_line.observed, tile_data.bits.copy()
        maps = self.thick.columns(tile_data, conditions, tile_data.bits)
        if lost.any():
            thin = dataclasses.replace(self.thick, by_channel=False).columns(
                tile_data, with_least_tex(tile_line, tile_data.conditions, 1.0), before
            )
            thin[[opacity.TAU, opacity.TAU_ERROR]] = np.nan
            thin[opacity.TEX_ERROR, np.broadcast_to(np.isnan(tile_data.conditions[column.TEX]), lost.shape)] = np.nan
            maps[:, lost], tile_data.bits[lost] = thin[:, lost], before[lost] | flags.TEMPERATURE_ASSUMED
            seen = lost & ~tile_data.marked(flags.UNDETECTED)
            tile_data.mark(seen, flags.TAU_UNCONSTRAINED)
            tile_data.mark(seen & np.isnan(tile_data.conditions[column.TEX]), flags.LOWER_LIMIT)
        return dict(zip(opacity.COLUMN_MAPS, maps, strict=True))


class IsotopeRatios(Ratios):
    # At a given tau, a faint rare line leaves its height and width on a curve, which a ridge would take for straight.
    has_ridges = False

    def match(self, tile_data: TileData, spectra: Spectra) -> Solutions:
        rare, common = (tile_data.lines[index] for index in self.problem.order)
        tile_data.mark(
            ~(column.Conditions(*tile_data.conditions).abundance_ratio > 1) & tile_data.lines[0].observed,
            flags.NO_SOLUTION,
        )
        tile_data.mark(self_absorbed(rare, common, tile_data.detection), flags.CONTRADICTED)
        return super().match(tile_data, spectra)

    def as_mapped(self, tile_data: TileData, out: Solutions) -> None:
        if self.problem.order[0] == 0:
            return
        at, scale = column.Conditions(*tile_data.conditions), np.ones_like(out.parameters)
        contrast, depth = common_over_rare(self.comparison, at, out.parameters[:, AMPLITUDE], out.parameters[:, TAU])
        scale[:, AMPLITUDE], scale[:, TAU] = contrast * depth, depth
        out.parameters[:] *= scale
        out.per_gain[:] *= scale[:, None, :]
        out.covariance[:] *= scale[:, :, None] * scale[:, None, :]


def _own_is_rare(own_rarity: float | None, other_rarity: float | None) -> bool:
    return (own_rarity or np.inf) >= (other_rarity or 1)


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    if len(lines) != 2 or lines[1].own or len(checks.own_lines(lines)) != 1:
        raise InputError(
            "lines: method isotopologue needs one line of the run's species and one of another. "
            "Give the other its `species`."
        )
    own, other = lines
    if config.physics.abundance_ratio is None:
        if not _own_is_rare(own.species.rarity, other.species.rarity) and not config.molecule:
            raise InputError(
                f"species: T_ex comes from the peak of {own.species.name}, the thicker line, so its own N is "
                "out of reach. "
                f'Set species = "{other.species.name}", or give `abundance_ratio`.'
            )
        checks.require_spectra(config.method, [other])
        checks.refuse_fit_settings(config)
        checks.require_width(config.method, own)
        return
    checks.require_spectra(config.method, lines)
    check_ratio_settings(config.fit)
    if config.fit.textbook or config.output.model:
        raise InputError("fit.textbook and output.model do not apply to method isotopologue. Remove them.")
    if own.transitions[0].name != other.transitions[0].name:
        raise InputError(
            "lines: a ratio of isotopologues needs the same transition of both, not "
            f"{own.transitions[0].name} and {other.transitions[0].name}."
        )


def set_up(run_data: RunData) -> TileSolver:
    if run_data.config.physics.abundance_ratio is None:
        found = set_up_assumed_tex(run_data, 1.0, True)
        solver = AtPeakTex(AtAssumedTex(1.0, True, run_data.config.physics.peak != "channel", False), 1)
        return found._replace(solve=solver, pixel_bytes=found.pixel_bytes + 12 * run_data.observations[1].window.size)
    order = (
        (0, 1)
        if _own_is_rare(run_data.species[0].rarity, run_data.species[1].rarity) or run_data.config.molecule
        else (1, 0)
    )
    problem = ProfileProblem.of(
        run_data.observations, order, run_data.config.fit, run_data.config.physics.detection, 1.0
    )
    rare, ranges = run_data.observations[order[0]], problem.ranges
    window = problem.layout.spread(0, rare.cube.widths * rare.window).astype(float)
    problem.bands.always[:] = window.reshape(-1, LANES).any(axis=1)
    problem = problem.changed(ranges=ranges.changed(widest_resolved=np.inf))
    ranges.high[TAU] = max(min(ranges.high[TAU], _LARGEST_RARE_TAU * ranges.typical_tau), ranges.low[TAU])
    return set_up_profile_fit(run_data, IsotopeRatios(problem, window=window), modelled=False)


METHOD = Method(
    "Two isotopologues were taken to share one excitation temperature, which comes from the peak of the "
    "thick line or, where an abundance ratio is adopted, from the optical depth that their ratio gives.",
    check,
    set_up,
    WindowNeeds(),
)

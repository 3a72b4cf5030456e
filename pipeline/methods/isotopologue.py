"""N from a rare and a common isotopologue: T_ex from the thick line's peak, or tau from their ratio."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...kernels.fit.profiles.least_squares import Spectra
from ...kernels.fit.profiles.ratios import common_over_rare
from ...kernels.fit.profiles.solutions import Solutions
from ...kernels.jit.lanes import LANES
from ...kernels.model import emitters
from ...kernels.physics import flags
from ..config.fit import Fit
from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..species.model import Species
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from .common import checks
from .common.assumed_tex import AtAssumedTex, set_up_assumed_tex, with_least_tex
from .common.base import Maps, TileData
from .common.maps import TAU, TEX, error_of, with_errors
from .common.method import Method, TileSolver, single_component
from .common.peak_tex import self_absorbed, thick_line, with_peak_tex
from .fitting.profiles.maps import set_up_profile_fit
from .fitting.profiles.problem import ProfileProblem
from .fitting.profiles.ratios import Ratios, check_ratio_settings
from .fitting.settings import resolve_ratio_fit

# A rare line with this peak optical depth is as bright as the common one.
_LARGEST_RARE_TAU = 30.0
# The observation of the other isotopologue.
_OTHER = 1
_BYTES_PER_THICK_CHANNEL = 12


@dataclass(frozen=True)
class AtPeakTex:
    """N from the opacity of each channel at the thick line's T_ex, or thin where that line is not detected."""

    fit_peak: bool

    def _without_thick_line(self, tile_data: TileData) -> Maps:
        """Return the thin maps at the config's T_ex, or else at the one that needs the least column."""
        lacks_tex = np.isnan(tile_data.at.tex)
        thin = AtAssumedTex(sign=1.0, corrects_opacity=False, fit_peak=self.fit_peak)
        maps = thin.columns(with_least_tex(tile_data, 1.0))
        maps |= dict.fromkeys(with_errors(TAU), tile_data.blank())
        maps[error_of(TEX)] = np.where(lacks_tex, np.nan, maps[error_of(TEX)])
        is_detected = ~tile_data.marked(flags.UNDETECTED)
        tile_data.mark(True, flags.TEMPERATURE_ASSUMED)
        tile_data.mark(is_detected, flags.TAU_UNCONSTRAINED)
        tile_data.mark(is_detected & lacks_tex, flags.LOWER_LIMIT)
        return maps

    def __call__(self, tile_data: TileData) -> Maps:
        at_peak_tex = with_peak_tex(tile_data, _OTHER, self.fit_peak)
        tile_data.mark_undetected()
        fallback = tile_data._replace(bits=tile_data.bits.copy())
        thick = AtAssumedTex(sign=1.0, corrects_opacity=True, fit_peak=self.fit_peak, corrects_peak=self.fit_peak)
        maps = thick.columns(at_peak_tex)
        lacks_peak = np.isnan(at_peak_tex.at.tex) & tile_data.lines[0].observed
        if not lacks_peak.any():
            return maps
        thin_maps = self._without_thick_line(fallback)
        tile_data.bits[lacks_peak] = fallback.bits[lacks_peak]
        # The thin N has no part from the thick line's calibration.
        return {key: np.where(lacks_peak, thin_maps.get(key, 0.0), values) for key, values in maps.items()}


class IsotopeRatios(Ratios):
    """The solver that takes tau from the ratio of the two lines. Its first band is the rare one."""

    # At a given tau, a faint rare line leaves its height and width on a curve, which the profile likelihood would
    # take for straight.
    traces_profile_likelihood = False

    def match(self, tile_data: TileData, spectra: Spectra) -> Solutions:
        rare, common = (tile_data.lines[index] for index in self.problem.order)
        tile_data.mark(~(tile_data.at.abundance_ratio > 1) & tile_data.lines[0].observed, flags.NO_SOLUTION)
        tile_data.mark(self_absorbed(rare, common, tile_data.detection), flags.CONTRADICTED)
        return super().match(tile_data, spectra)

    def as_mapped(self, tile_data: TileData, out: Solutions) -> None:
        if self.problem.order[0] == 0:
            return
        amplitude = out.parameters[:, emitters.AMPLITUDE]
        tau = out.parameters[:, emitters.TAU]
        contrast_ratio, tau_ratio = common_over_rare(self.comparison, tile_data.at, amplitude, tau)
        scale = np.ones_like(out.parameters)
        scale[:, emitters.AMPLITUDE] = contrast_ratio * tau_ratio
        scale[:, emitters.TAU] = tau_ratio
        out.parameters[:] *= scale
        out.per_gain[:] *= scale[:, None, :]
        out.covariance[:] *= scale[:, :, None] * scale[:, None, :]


def _maps_rare_line(config: Config, mapped: Species, other: Species) -> bool:
    """Return whether the run's species is the rarer one. One that the config defines is taken to be."""
    return bool(config.molecule) or (mapped.rarity or np.inf) >= (other.rarity or 1)


def _check_peak(config: Config, mapped: OpenedLine, other: OpenedLine) -> None:
    if not _maps_rare_line(config, mapped.species, other.species):
        raise InputError(
            f"species: T_ex comes from the peak of {mapped.species.name}, the thicker line, so its own N is "
            f'out of reach. Set species = "{other.species.name}", or give `abundance_ratio`.'
        )
    checks.require_spectra(config.method, [other])
    checks.refuse_fit_settings(config)
    checks.require_width(config.method, mapped)


def _check_ratio(config: Config, mapped: OpenedLine, other: OpenedLine) -> None:
    checks.require_spectra(config.method, [mapped, other])
    check_ratio_settings(config.fit)
    if config.fit.textbook or config.output.model:
        raise InputError("fit.textbook and output.model do not apply to method isotopologue. Remove them.")
    if mapped.transitions[0].name != other.transitions[0].name:
        raise InputError(
            "lines: a ratio of isotopologues needs the same transition of both, not "
            f"{mapped.transitions[0].name} and {other.transitions[0].name}."
        )


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    uses_peak = config.physics.abundance_ratio is None
    if uses_peak and len(lines) > 1:
        thick_line(lines, uses_every_line=False)
    if len(lines) != 2 or lines[_OTHER].is_run_species or len(checks.own_lines(lines)) != 1:
        raise InputError(
            "lines: method isotopologue needs one line of the run's species and one of another. "
            "Give the other its `species`."
        )
    if uses_peak:
        _check_peak(config, lines[0], lines[_OTHER])
    else:
        _check_ratio(config, lines[0], lines[_OTHER])


def resolve_fit(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> Fit:
    if not config.physics.abundance_ratio:
        return single_component(config, lines, notes)
    # The common isotopologue gives each pixel its own T_ex.
    return resolve_ratio_fit(config, lines, notes).model_copy(update={"neighbours": False})


def _set_up_peak(run_data: RunData) -> TileSolver:
    solver = set_up_assumed_tex(run_data, sign=1.0, corrects_opacity=True)
    return replace(
        solver,
        solve=AtPeakTex(fit_peak=run_data.config.physics.peak != "channel"),
        pixel_bytes=solver.pixel_bytes + _BYTES_PER_THICK_CHANNEL * run_data.observations[_OTHER].window.size,
        peak_line=_OTHER,
    )


def _set_up_ratio(run_data: RunData) -> TileSolver:
    config = run_data.config
    order = (0, _OTHER) if _maps_rare_line(config, run_data.species[0], run_data.species[_OTHER]) else (_OTHER, 0)
    problem = ProfileProblem.of(run_data.observations, order, config.fit, config.physics.detection, 1.0)
    rare = run_data.observations[order[0]]
    window = problem.layout.spread(0, rare.cube.widths * rare.window).astype(float)
    problem.bands.always[:] = window.reshape(-1, LANES).any(axis=1)

    ranges = problem.ranges
    high = ranges.high.copy()
    largest_tau = min(high[emitters.TAU], _LARGEST_RARE_TAU * ranges.typical_tau)
    high[emitters.TAU] = max(largest_tau, ranges.low[emitters.TAU])
    problem = replace(problem, ranges=ranges.changed(high=high, widest_resolved=np.inf))
    return replace(set_up_profile_fit(run_data, IsotopeRatios(problem, window=window)), modelled=0)


def set_up(run_data: RunData) -> TileSolver:
    if run_data.config.physics.abundance_ratio is None:
        return _set_up_peak(run_data)
    return _set_up_ratio(run_data)


METHOD = Method(
    summary="Two isotopologues were taken to share one excitation temperature, which comes from the peak of the "
    "thick line or, where an abundance ratio is adopted, from the optical depth that their ratio gives.",
    check=check,
    set_up=set_up,
    resolve_fit=resolve_fit,
)

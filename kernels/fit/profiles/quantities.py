"""From the model's parameters and their covariance to N, tau, temperatures and their errors.

This is plain NumPy on a whole tile, which is quick enough and needs no compiling.
"""

from typing import Any, NamedTuple

import numpy as np

from ...integrals.opacity import LIMIT_SIGMAS
from ...jit import Array
from ...model.emitters import AMPLITUDE, BOLTZMANN, OTHER_SPIN, SIGMA, TAU, VELOCITY
from ...physics import flags
from ...physics.ammonia import (
    ENERGY_GAP,
    beyond_relation,
    rotational_temperature,
    swift_kinetic_temperature,
    tafalla_kinetic_temperature,
)
from ...physics.column import (
    EXACT,
    TEX,
    Conditions,
    LineConstants,
    column_per_opacity,
    fill_minimising_tex,
    opaque_brightness,
)
from ...physics.constants import ROOT_TWO_PI
from ...physics.profiles import blend_peak
from ...physics.radiative import excitation_temperature
from .solutions import Solutions

Quantities = dict[str, Array]


class Thermometer(NamedTuple):
    """What NH3's further parameters stand for."""

    gap: float  # between the lowest pair of doublets, K
    relation: str  # what gives T_kin: "swift", "tafalla", "rates", or nothing
    table: Any = None  # (2, node): T_rot and T_kin, from the rates
    other: LineConstants | None = None  # the lowest line of the other spin species
    other_opacity: float = 0.0  # its tau_total over the first's, per OTHER_SPIN
    first_is_ortho: bool = False

    def tkin(self, trot: Array) -> Array:
        if self.relation == "rates":
            return np.interp(trot, self.table[0], self.table[1], right=np.nan)
        if self.relation == "tafalla":
            return tafalla_kinetic_temperature(trot)
        return swift_kinetic_temperature(trot, self.gap) if self.relation else np.nan * trot

    def is_too_warm(self, trot: Array, least: Array) -> Array:
        """For its relation, given that T_rot is at least `least`."""
        return (
            trot > self.table[0, -1] if self.relation == "rates" else beyond_relation(trot, least) & bool(self.relation)
        )

    @property
    def usual(self) -> tuple[float, float]:
        """K: the T_rot of the gas in which such a pair is seen."""
        scale = self.gap / ENERGY_GAP if self.gap > 1.25 * ENERGY_GAP else 1.0
        return round(10 * scale), round(30 * scale)


class MappedLine(NamedTuple):
    """The line that AMPLITUDE and TAU belong to."""

    constants: LineConstants
    peak_table: Array
    main_share: float  # the main group's part of tau_total
    thermometer: Thermometer | None = None
    thin_tau: float = np.nan  # what to report of an optical depth that is not significant
    anomalies: tuple[tuple[str, Array], ...] = ()  # each group's map, and its row of `Emitter.anomalies`


class GasProperties(NamedTuple):
    """Arrays run over the velocity components of all pixels."""

    at: Conditions
    parameters: Array  # (parameter, component)
    assumed_tex: Array  # NaN where T_ex is measured, and infinite where it is T_rot
    has_trot: Array


def evaluate_quantities(line: MappedLine, gas: GasProperties) -> Quantities:
    at, own, constants, thermometer = gas.at, gas.parameters, line.constants, line.thermometer
    measured = np.isnan(gas.assumed_tex)
    trot = (
        np.where(gas.has_trot, rotational_temperature(own[BOLTZMANN], thermometer.gap), at.trot)
        if thermometer
        else at.trot
    )
    tex = excitation_temperature(
        constants.frequency, own[AMPLITUDE] / own[TAU], at.background, at.continuum, at.filling
    )
    tex = np.where(measured, tex, np.where(gas.assumed_tex == np.inf, trot, gas.assumed_tex))
    tau = np.where(measured, own[TAU], own[AMPLITUDE] / opaque_brightness(constants, at, tex))
    per_opacity, reported = column_per_opacity(constants, tex, trot), np.where(measured, tau, line.thin_tau)
    known = (tex > 0) & (tau > 0) & ~(np.isnan(trot) & bool(thermometer))
    found = {
        "ntot": np.where(known, per_opacity * tau * ROOT_TWO_PI * own[SIGMA], np.nan),
        "tau": reported * blend_peak(line.peak_table, own[SIGMA]),
        "tau_total": reported,
        "tau_main": reported * line.main_share,
        "tex": np.where(tex > 0, tex, np.nan),
        "velocity": own[VELOCITY],
        "sigma": own[SIGMA],
    }
    for name, slopes in line.anomalies:
        found[name] = 1 + sum(slope * values for slope, values in zip(slopes, own[-slopes.size :], strict=True))
    if thermometer:
        found["trot"] = np.where(gas.has_trot, trot, np.nan)
        found["tkin"] = thermometer.tkin(found["trot"])
        if other := thermometer.other:
            ratio = column_per_opacity(other, tex, trot) / other.scale / (per_opacity / constants.scale)
            ratio = np.where(gas.has_trot, thermometer.other_opacity * own[OTHER_SPIN] * ratio, np.nan)
            found["ortho_para"] = 1 / ratio if thermometer.first_is_ortho else ratio
    return found


def variance_of(slopes: Array, covariance: Array) -> Array:
    """g^T C g for slopes (item, parameter), skipping the parameters that it ignores."""
    pairs = np.ascontiguousarray(slopes[:, :, None] * slopes[:, None, :])
    return np.where(pairs != 0, pairs * covariance, 0.0).reshape(len(slopes), pairs.shape[1] ** 2).sum(axis=1)


def _gain_variance(slopes: Array, per_gain: Array) -> Array:
    return np.square(np.ascontiguousarray(slopes[:, None] * per_gain).sum(axis=2)).sum(axis=1)


class Linearised(NamedTuple):
    """Each quantity of each component, and its slopes."""

    values: Quantities
    by_parameter: Quantities  # (component, parameter)
    by_tex: Quantities  # with a T_ex that the config gives


def linearise_quantities(line: MappedLine, gas: GasProperties, errors: Array) -> Linearised:
    """By finite differences. errors: (parameter, component)."""
    values, nudged = evaluate_quantities(line, gas), []
    steps = np.minimum(1e-3 * errors, 1e-6 * np.abs(gas.parameters) + 1e-9)
    for step, direction in zip(steps, np.eye(len(steps)), strict=True):
        nudged.append(
            evaluate_quantities(
                line, gas._replace(parameters=gas.parameters + np.outer(direction, np.nan_to_num(step)))
            )
        )
    by_parameter = {
        name: np.where(steps > 0, ([other[name] for other in nudged] - value) / steps, 0.0).T
        for name, value in values.items()
    }
    given = gas.assumed_tex == gas.at.tex
    warmer = (
        evaluate_quantities(line, gas._replace(assumed_tex=gas.assumed_tex * (1 + 1e-6))) if given.any() else values
    )
    by_tex = {
        name: np.where(given, (warmer[name] - value) / (1e-6 * gas.at.tex), 0.0) for name, value in values.items()
    }
    return Linearised(values, by_parameter, by_tex)


def _fallback_tex(line: MappedLine, at: Conditions, sign: Array, has_trot: Array) -> Array:
    """For thin components: the config's T_ex, or T_rot, or the one that needs the least column; -1 for none."""
    tex = np.where(
        np.isnan(at.tex) & line.constants.paired & (sign > 0) & (has_trot | ~np.isnan(at.trot)), np.inf, at.tex
    )
    for side in (1.0, -1.0):
        if (wanted := np.isnan(tex) & ((sign > 0) == (side > 0))).any():
            table = np.ascontiguousarray(np.array(at)[:, wanted])
            fill_minimising_tex(line.constants, table, side, EXACT)
            tex[wanted] = np.nan_to_num(table[TEX], nan=-1.0)
    return tex


class Derivation:
    """A tile's solutions, with the components of all pixels in one row."""

    def __init__(self, line: MappedLine, conditions: Array, solutions: Solutions, bits: Array) -> None:
        self.line, self.solutions, self.bits = line, solutions, bits
        pixels, most = solutions.thin.shape
        self.pixel, self.component = np.nonzero(np.arange(most) < solutions.count[:, None])
        size, own = solutions.parameters.shape[1] // most, (self.pixel, self.component)
        self.everywhere = Conditions(*np.broadcast_to(conditions, (len(conditions), pixels)))
        self.at = Conditions(*(row[self.pixel] for row in self.everywhere))
        self.parameters = solutions.parameters.reshape(pixels, most, size)[own].T.copy()
        self.covariance = solutions.covariance.reshape(pixels, most, size, most, size)[*own, :, self.component]
        self.per_gain = solutions.per_gain.reshape(pixels, -1, most, size)[self.pixel, :, self.component]
        self.errors = np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2)).T

    def spread(self, values: Array, fill: float = np.nan) -> Array:
        """(pixel, component, ...)."""
        table = np.full((*self.solutions.thin.shape, *values.shape[1:]), fill)
        table[self.pixel, self.component] = values
        return table

    def mark(self, where: Array, flag: int) -> None:
        self.bits[self.pixel[where]] |= flag

    def _thermometry(self, thermometer: Thermometer, sigmas: float) -> tuple[Array, Conditions]:
        """Which components measure T_rot; and the conditions, with another component's where none is given."""
        factor, error = self.parameters[BOLTZMANN], self.errors[BOLTZMANN]
        measured = (sigmas * error < factor) & (factor < 1)
        table = self.spread(np.where(measured, rotational_temperature(factor, thermometer.gap), np.nan))
        borrowed = table[self.pixel, np.isnan(table).argmin(axis=1)[self.pixel]]
        at = self.at._replace(trot=np.where(np.isnan(self.at.trot), borrowed, self.at.trot))
        self.mark(~measured & ~np.isnan(at.trot), flags.TEMPERATURE_ASSUMED)
        return measured, at

    def trot_limit(self, sigmas: float) -> Array:
        """(pixel,) where the first component's second line is not so significant."""
        if not self.line.thermometer:
            return np.full(self.bits.size, np.nan)
        factor, error = self.parameters[BOLTZMANN], self.errors[BOLTZMANN]
        highest = np.maximum(factor, 0) + LIMIT_SIGMAS * error
        limited = ~(sigmas * error < factor) & (highest > 0) & (highest < 1)
        return self.spread(np.where(limited, rotational_temperature(highest, self.line.thermometer.gap), np.nan))[:, 0]

    def gas(self, sigmas: float) -> GasProperties:
        """With assumed temperatures where the fit has none, and their flags."""
        has_trot, at = np.zeros(self.pixel.size, bool), self.at
        if self.line.thermometer:
            has_trot, at = self._thermometry(self.line.thermometer, sigmas)
        thin, tex = self.solutions.thin[self.pixel, self.component], np.full(self.pixel.size, np.nan)
        tex[thin] = _fallback_tex(
            self.line, Conditions(*(row[thin] for row in at)), self.parameters[AMPLITUDE, thin], has_trot[thin]
        )
        self.mark(thin, flags.TAU_UNCONSTRAINED | flags.TEMPERATURE_ASSUMED)
        self.mark(thin & np.isnan(at.tex), flags.LOWER_LIMIT)
        return GasProperties(at=at, parameters=self.parameters, assumed_tex=tex, has_trot=has_trot)

    def variances(self, found: Linearised, name: str) -> tuple[Array, Array]:
        """Of each component's quantity: from noise, and from calibration and an assumed T_ex."""
        return _variances(self.at, found.by_parameter[name], found.by_tex[name], self.covariance, self.per_gain)

    def total_variances(self, found: Linearised) -> tuple[Array, Array]:
        """The same for each pixel's summed column."""
        slopes = self.spread(found.by_parameter["ntot"], 0.0).reshape(self.bits.size, -1)
        by_tex = self.spread(found.by_tex["ntot"], 0.0).sum(axis=1)
        return _variances(self.everywhere, slopes, by_tex, self.solutions.covariance, self.solutions.per_gain)


def _variances(at: Conditions, slopes: Array, by_tex: Array, covariance: Array, per_gain: Array) -> tuple[Array, Array]:
    statistical = np.maximum(variance_of(slopes, covariance), 0) + (by_tex * at.tex_noise) ** 2
    from_gain = at.calibration**2 * _gain_variance(slopes, per_gain) if at.calibration.any() else 0.0
    return statistical, from_gain + np.where(by_tex != 0, by_tex * at.tex_error, 0.0) ** 2


class Estimates(NamedTuple):
    each: Quantities  # (pixel, component)
    whole: Quantities  # (pixel,)

    def matters(self) -> Array:
        """(pixel, component): whether a doubt about it is one about the pixel. The strongest's always is."""
        columns = self.each["ntot"]
        return (columns >= 0.2 * np.nansum(columns, axis=1, keepdims=True)) | (np.arange(columns.shape[1]) == 0)


def with_totals(derivation: Derivation, each: Quantities, totals: Quantities, sigmas: float) -> Estimates:
    """Flags the pixels whose summed column is no result."""
    solved = (totals["ntot"] > 0) & (totals["ntot"] < 1e30)
    derivation.mark(~solved[derivation.pixel], flags.NO_SOLUTION)
    whole = {name: np.where(solved, values, np.nan) for name, values in totals.items()}
    each = {name: derivation.spread(values) for name, values in each.items()}
    return Estimates(each, whole | {"trot_limit": derivation.trot_limit(sigmas)})


def best_estimates(derivation: Derivation, sigmas: float) -> Estimates:
    """The values at the best fit. T_rot must be `sigmas` significant."""
    gas = derivation.gas(sigmas)
    found, each = linearise_quantities(derivation.line, gas, derivation.errors), Quantities()
    for name, values in found.values.items():
        error = np.sqrt(sum(derivation.variances(found, name)))
        each |= {name: values, f"{name}_error": np.where(np.isnan(values), np.nan, error)}
    # A T_ex that was picked to give the least column is no estimate.
    each["tex_error"][np.isfinite(gas.assumed_tex) & np.isnan(gas.at.tex)] = np.nan
    statistical, systematic = derivation.total_variances(found)
    totals = {
        "ntot": derivation.spread(found.values["ntot"], 0.0).sum(axis=1),
        "ntot_error": np.sqrt(statistical + systematic),
        "ntot_error_stat": np.sqrt(statistical),
    }
    return with_totals(derivation, each, totals, sigmas)

"""From the parameters of fitted profiles and their covariance to N, tau and the temperatures, with their errors.

Errors are propagated to first order, with slopes from finite differences. This is plain NumPy on a whole tile, which
is quick enough and needs no compiling.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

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
from ...physics.error_budget import Estimate, InputErrors
from ...physics.profiles import blend_peak
from ...physics.radiative import excitation_temperature
from .solutions import Solutions

Quantities = dict[str, Array]

# K: the range of T_rot in the gas in which NH3 (1,1) and (2,2) are seen.
_USUAL_TROT = (10, 30)
_RELATIVE_STEP = 1e-6
# A component with less than this share of a pixel's column does not flag the pixel.
_MINOR_SHARE = 0.2
# cm^-2: a larger column is an overflow, not a result.
_LARGEST_COLUMN = 1e30


class Thermometer(NamedTuple):
    """The meaning of the parameters that a fit of several NH3 doublets has beyond those of one line."""

    gap: float  # K, between the lowest pair of doublets
    relation: str  # from T_rot to T_kin: "swift", "tafalla", "rates", or "" for none
    table: Array | None = None  # (2, node) K: T_rot and T_kin, for the relation "rates"
    other: LineConstants | None = None  # the lowest line of the other spin species
    other_opacity: float = 0.0  # its tau_total over that of the first line, per unit of OTHER_SPIN
    first_is_ortho: bool = False

    def tkin(self, trot: Array) -> Array:
        """Return T_kin in K, or NaN without a relation."""
        if self.table is not None:
            return np.interp(trot, self.table[0], self.table[1], right=np.nan)
        if self.relation == "tafalla":
            return tafalla_kinetic_temperature(trot)
        if self.relation:
            return swift_kinetic_temperature(trot, self.gap)
        return np.nan * trot

    def is_too_warm(self, trot: Array, least: Array) -> Array:
        """Return whether T_rot, which is surely above `least`, is beyond the range of the relation."""
        if self.table is not None:
            return trot > self.table[0, -1]
        return beyond_relation(trot, least) & bool(self.relation)

    @property
    def usual(self) -> tuple[float, float]:
        """The range of T_rot, in K, of the gas in which such a pair is seen. It grows with the gap of a higher pair."""
        scale = self.gap / ENERGY_GAP if self.gap > 1.25 * ENERGY_GAP else 1.0
        return round(_USUAL_TROT[0] * scale), round(_USUAL_TROT[1] * scale)


class MappedLine(NamedTuple):
    """The line that the parameters AMPLITUDE and TAU belong to."""

    constants: LineConstants
    peak_table: Array
    main_share: float  # the main group's part of tau_total
    thermometer: Thermometer | None = None
    thin_tau: float = np.nan  # what to report for an optical depth that is not significant
    anomalies: tuple[tuple[str, Array], ...] = ()  # each hyperfine group's name, and its row of `Emitter.anomalies`


class GasProperties(NamedTuple):
    """The state of the gas. Arrays run over the velocity components of all pixels."""

    at: Conditions
    parameters: Array  # (parameter, component)
    assumed_tex: Array  # K; NaN where T_ex is measured, and infinite where it is taken to be T_rot
    has_trot: Array  # whether T_rot is measured


def anomaly_name(group: str) -> str:
    """Return the name, among `Quantities`, of a hyperfine group's strength over its LTE value."""
    return f"anomaly of {group}"


def _ammonia_quantities(line: MappedLine, gas: GasProperties, tex: Array, trot: Array) -> Quantities:
    thermometer = line.thermometer
    assert thermometer
    measured_trot = np.where(gas.has_trot, trot, np.nan)
    quantities = {"trot": measured_trot, "tkin": thermometer.tkin(measured_trot)}
    if other := thermometer.other:
        first_per_opacity = column_per_opacity(line.constants, tex, trot) / line.constants.scale
        other_per_opacity = column_per_opacity(other, tex, trot) / other.scale
        opacity_ratio = thermometer.other_opacity * gas.parameters[OTHER_SPIN]
        column_ratio = np.where(gas.has_trot, opacity_ratio * (other_per_opacity / first_per_opacity), np.nan)
        quantities["ortho_para"] = 1 / column_ratio if thermometer.first_is_ortho else column_ratio
    return quantities


def evaluate_quantities(line: MappedLine, gas: GasProperties) -> Quantities:
    """Return each quantity, (component,). The column is N = F sqrt(2 pi) sigma tau_total, in cm^-2."""
    at = gas.at
    parameters = gas.parameters
    constants = line.constants
    trot = at.trot
    if line.thermometer:
        trot = np.where(gas.has_trot, rotational_temperature(parameters[BOLTZMANN], line.thermometer.gap), at.trot)

    measures_tex = np.isnan(gas.assumed_tex)
    opaque = parameters[AMPLITUDE] / parameters[TAU]
    measured_tex = excitation_temperature(constants.frequency, opaque, at.background, at.continuum, at.filling)
    assumed_tex = np.where(gas.assumed_tex == np.inf, trot, gas.assumed_tex)
    tex = np.where(measures_tex, measured_tex, assumed_tex)
    tau = np.where(measures_tex, parameters[TAU], parameters[AMPLITUDE] / opaque_brightness(constants, at, tex))
    reported_tau = np.where(measures_tex, tau, line.thin_tau)

    has_column = (tex > 0) & (tau > 0)
    if line.thermometer:
        has_column &= ~np.isnan(trot)
    column = column_per_opacity(constants, tex, trot) * tau * ROOT_TWO_PI * parameters[SIGMA]
    quantities = {
        "ntot": np.where(has_column, column, np.nan),
        "tau": reported_tau * blend_peak(line.peak_table, parameters[SIGMA]),
        "tau_total": reported_tau,
        "tau_main": reported_tau * line.main_share,
        "tex": np.where(tex > 0, tex, np.nan),
        "velocity": parameters[VELOCITY],
        "sigma": parameters[SIGMA],
    }
    for group, slopes in line.anomalies:
        excesses = zip(slopes, parameters[-slopes.size :], strict=True)
        quantities[anomaly_name(group)] = 1 + sum(slope * excess for slope, excess in excesses)
    if line.thermometer:
        quantities |= _ammonia_quantities(line, gas, tex, trot)
    return quantities


def variance_of(slopes: Array, covariance: Array) -> Array:
    """Return g^T C g for slopes (item, parameter). C may be NaN for the parameters whose slope is 0."""
    # Contiguous rows are summed in the same order whatever the size of the tile.
    pairs = np.ascontiguousarray(slopes[:, :, None] * slopes[:, None, :])
    terms = np.where(pairs != 0, pairs * covariance, 0.0)
    return terms.reshape(len(slopes), pairs.shape[1] ** 2).sum(axis=1)


class Linearised(NamedTuple):
    """Each quantity of each component, and its slopes."""

    values: Quantities  # (component,)
    by_parameter: Quantities  # (component, parameter)
    by_tex: Quantities  # (component,) per K of the given T_ex; empty if that has no error
    by_trot: Quantities  # the same for the given T_rot


def _parameter_slopes(line: MappedLine, gas: GasProperties, values: Quantities, errors: Array) -> Quantities:
    """Return the slopes (component, parameter), which are 0 for fixed parameters. errors: (parameter, component)."""
    steps = np.minimum(1e-3 * errors, _RELATIVE_STEP * np.abs(gas.parameters) + 1e-9)
    stepped = []
    for step, direction in zip(steps, np.eye(len(steps)), strict=True):
        parameters = gas.parameters + np.outer(direction, np.nan_to_num(step))
        stepped.append(evaluate_quantities(line, gas._replace(parameters=parameters)))
    slopes = {}
    for name, value in values.items():
        changes = np.array([quantities[name] for quantities in stepped]) - value
        slopes[name] = np.where(steps > 0, changes / steps, 0.0).T
    return slopes


def _temperature_slopes(values: Quantities, warmer: Quantities, temperature: Array, is_used: Array) -> Quantities:
    step = _RELATIVE_STEP * temperature
    return {name: np.where(is_used, (warmer[name] - value) / step, 0.0) for name, value in values.items()}


def _fallback_tex(line: MappedLine, at: Conditions, sign: Array, has_trot: Array) -> Array:
    """Return `assumed_tex` for thin components, or -1 where there is none.

    It is the config's T_ex, or else for NH3 in emission T_rot, or else the T_ex that needs the least column.
    """
    is_emission = sign > 0
    takes_trot = np.isnan(at.tex) & line.constants.paired & is_emission & (has_trot | ~np.isnan(at.trot))
    tex = np.where(takes_trot, np.inf, at.tex)
    for side, is_on_side in ((1.0, is_emission), (-1.0, ~is_emission)):
        is_missing = np.isnan(tex) & is_on_side
        if is_missing.any():
            table = np.ascontiguousarray(np.array(at)[:, is_missing])
            fill_minimising_tex(line.constants, table, side, EXACT)
            tex[is_missing] = np.nan_to_num(table[TEX], nan=-1.0)
    return tex


class Derivation:
    """A tile's solutions, with the velocity components of all pixels in one row.

    `pixel` and `component` give the place of each. `files` are the numbers of the files along `Solutions.per_gain`.
    """

    def __init__(
        self,
        line: MappedLine,
        conditions: Array,
        solutions: Solutions,
        bits: Array,
        input_errors: InputErrors,
        files: Sequence[int],
    ) -> None:
        self.line = line
        self.solutions = solutions
        self.bits = bits
        self.input_errors = input_errors
        self.files = files
        pixels, most = solutions.thin.shape
        size = solutions.parameters.shape[1] // most
        self.pixel, self.component = np.nonzero(np.arange(most) < solutions.count[:, None])
        self.at = Conditions(*(self._of_each_component(row) for row in conditions))
        self.parameters = solutions.parameters.reshape(pixels, most, size)[self.pixel, self.component].T.copy()
        blocks = solutions.covariance.reshape(pixels, most, size, most, size)
        self.covariance = blocks[self.pixel, self.component, :, self.component]
        self.per_gain = solutions.per_gain.reshape(pixels, -1, most, size)[self.pixel, :, self.component]
        self.errors = np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2)).T

    def _of_each_component(self, values: Array) -> Array:
        return np.broadcast_to(values, self.bits.size)[self.pixel]

    def spread(self, values: Array, fill: float = np.nan) -> Array:
        """Return values (component of the row, ...) as a table (pixel, component, ...)."""
        table = np.full((*self.solutions.thin.shape, *values.shape[1:]), fill)
        table[self.pixel, self.component] = values
        return table

    def summed(self, values: Array) -> Array:
        """Return the sum over each pixel's components."""
        return self.spread(values, 0.0).sum(axis=1)

    def mark(self, where: Array, flag: int) -> None:
        """Flag the pixels of these components."""
        self.bits[self.pixel[where]] |= flag

    def _thermometry(self, thermometer: Thermometer, sigmas: float) -> tuple[Array, Conditions]:
        """Return which components measure T_rot, and the conditions with another component's where none is given."""
        factor = self.parameters[BOLTZMANN]
        is_measured = (sigmas * self.errors[BOLTZMANN] < factor) & (factor < 1)
        table = self.spread(np.where(is_measured, rotational_temperature(factor, thermometer.gap), np.nan))
        first_measured = np.isnan(table).argmin(axis=1)
        from_other_component = table[self.pixel, first_measured[self.pixel]]
        at = self.at._replace(trot=np.where(np.isnan(self.at.trot), from_other_component, self.at.trot))
        self.mark(~is_measured & ~np.isnan(at.trot), flags.TEMPERATURE_ASSUMED)
        return is_measured, at

    def trot_limit(self, sigmas: float) -> Array:
        """Return the upper limit on T_rot (pixel,), where the first component's second line is under `sigmas`."""
        if not self.line.thermometer:
            return np.full(self.bits.size, np.nan)
        factor = self.parameters[BOLTZMANN]
        error = self.errors[BOLTZMANN]
        highest = np.maximum(factor, 0) + LIMIT_SIGMAS * error
        has_limit = ~(sigmas * error < factor) & (highest > 0) & (highest < 1)
        limit = np.where(has_limit, rotational_temperature(highest, self.line.thermometer.gap), np.nan)
        return self.spread(limit)[:, 0]

    def gas(self, sigmas: float) -> GasProperties:
        """Return the gas at the best fit, with assumed temperatures where the fit has none, and flag those."""
        at = self.at
        has_trot = np.zeros(self.pixel.size, bool)
        if self.line.thermometer:
            has_trot, at = self._thermometry(self.line.thermometer, sigmas)
        is_thin = self.solutions.thin[self.pixel, self.component]
        thin_conditions = Conditions(*(row[is_thin] for row in at))
        tex = np.full(self.pixel.size, np.nan)
        tex[is_thin] = _fallback_tex(self.line, thin_conditions, self.parameters[AMPLITUDE, is_thin], has_trot[is_thin])
        self.mark(is_thin, flags.TAU_UNCONSTRAINED | flags.TEMPERATURE_ASSUMED)
        self.mark(is_thin & np.isnan(at.tex), flags.LOWER_LIMIT)
        return GasProperties(at=at, parameters=self.parameters, assumed_tex=tex, has_trot=has_trot)

    def linearise(self, gas: GasProperties) -> Linearised:
        """Return the quantities of this gas and their slopes, by forward differences."""
        values = evaluate_quantities(self.line, gas)
        by_tex = Quantities()
        if self.input_errors.tex:
            warmer = evaluate_quantities(self.line, gas._replace(assumed_tex=gas.assumed_tex * (1 + _RELATIVE_STEP)))
            by_tex = _temperature_slopes(values, warmer, gas.at.tex, gas.assumed_tex == gas.at.tex)
        by_trot = Quantities()
        if self.input_errors.trot:
            at = gas.at._replace(trot=gas.at.trot * (1 + _RELATIVE_STEP))
            warmer = evaluate_quantities(self.line, gas._replace(at=at))
            by_trot = _temperature_slopes(values, warmer, gas.at.trot, ~np.isnan(self.at.trot))
        return Linearised(values, _parameter_slopes(self.line, gas, values, self.errors), by_tex, by_trot)

    def _noise_and_gains(self, slopes: Array, covariance: Array, per_gain: Array) -> tuple[Array, dict[int, Array]]:
        noise = np.sqrt(np.maximum(variance_of(slopes, covariance), 0))
        if not self.input_errors.calibration:
            return noise, {}
        by_file = np.ascontiguousarray(slopes[:, None] * per_gain).sum(axis=2)
        return noise, dict(zip(self.files, by_file.T, strict=True))

    def estimate(self, linearised: Linearised, name: str) -> Estimate:
        """Return the estimate of one quantity, for each component of the row."""
        value = linearised.values[name]
        noise, per_gain = self._noise_and_gains(linearised.by_parameter[name], self.covariance, self.per_gain)
        return self.input_errors.apply(self._of_each_component).propagate(
            value,
            np.where(np.isnan(value), np.nan, noise),
            per_gain=per_gain,
            per_tex=linearised.by_tex.get(name),
            per_trot=linearised.by_trot.get(name),
        )

    def total_column(self, linearised: Linearised) -> Estimate:
        """Return the estimate of each pixel's summed column, with the covariance between its components."""
        slopes = self.spread(linearised.by_parameter["ntot"], 0.0).reshape(self.bits.size, -1)
        noise, per_gain = self._noise_and_gains(slopes, self.solutions.covariance, self.solutions.per_gain)
        return self.input_errors.propagate(
            self.summed(linearised.values["ntot"]),
            noise,
            per_gain=per_gain,
            per_tex=self.summed(linearised.by_tex["ntot"]) if linearised.by_tex else None,
            per_trot=self.summed(linearised.by_trot["ntot"]) if linearised.by_trot else None,
        )


class Estimates(NamedTuple):
    """All that a tile's fitted profiles give."""

    each: dict[str, Estimate]  # (pixel, component), by the name of the quantity
    total_column: Estimate  # (pixel,)
    trot_limit: Array  # (pixel,)

    def matters(self) -> Array:
        """Return whether a flag on each component (pixel, component) applies to its pixel, as the strongest's does."""
        columns = self.each["ntot"].value
        is_major = columns >= _MINOR_SHARE * np.nansum(columns, axis=1, keepdims=True)
        return is_major | (np.arange(columns.shape[1]) == 0)


def collect_estimates(derivation: Derivation, each: dict[str, Estimate], total: Estimate, sigmas: float) -> Estimates:
    """Return the estimates of a row of components by pixel, and flag the pixels whose summed column is no result."""
    is_solved = (total.value > 0) & (total.value < _LARGEST_COLUMN)
    derivation.mark(~is_solved[derivation.pixel], flags.NO_SOLUTION)
    return Estimates(
        each={name: estimate.apply(derivation.spread) for name, estimate in each.items()},
        total_column=total.blank_unless(is_solved),
        trot_limit=derivation.trot_limit(sigmas),
    )


def best_estimates(derivation: Derivation, sigmas: float) -> Estimates:
    """Return the estimates at the best fit. T_rot counts as measured if it is `sigmas` significant."""
    gas = derivation.gas(sigmas)
    linearised = derivation.linearise(gas)
    each = {name: derivation.estimate(linearised, name) for name in linearised.values}
    # A T_ex that was picked to give the least column is no estimate, and has no error.
    is_least_tex = np.isfinite(gas.assumed_tex) & np.isnan(gas.at.tex)
    each["tex"] = replace(each["tex"], noise=np.where(is_least_tex, np.nan, each["tex"].noise))
    return collect_estimates(derivation, each, derivation.total_column(linearised), sigmas)

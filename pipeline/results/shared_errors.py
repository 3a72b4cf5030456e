"""The sources of error that two results have in common, and each result's signed part of them.

Only the provenance says whether a source is shared. How alike two maps look has no part in that.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.integrals.sensitivity import column_slope_with_tex
from ...kernels.jit import Array
from ...kernels.physics.column import Conditions, LineConstants
from ...kernels.physics.constants import CMB_TEMPERATURE
from ...kernels.physics.partition import TABLE_TEMPERATURES
from ..engine.tiles import Tile
from .columns import Columns
from .error_identities import file_identity, map_identity
from .fingerprint import fingerprint
from .provenance import ErrorSource, LineRecord
from .result import StoredResult

# The noise of a T_ex that a result measured itself. No result has a map of its part.
_MEASURED_TEX = ErrorSource("measured_tex", "tex", is_statistical=True, identities=[])
# Where a part is only estimated, no more than this correlation between the two is trusted.
_ESTIMATED_CORRELATION = 0.995


class SharedSource(NamedTuple):
    """One source of error, as each of two results records it."""

    in_each: tuple[ErrorSource, ErrorSource]
    correlation: float  # between the two results' parts

    @property
    def kind(self) -> str:
        """What it is the error of: "tex", "trot" or "calibration"."""
        return self.in_each[0].kind

    @property
    def is_statistical(self) -> bool:
        """Whether it averages down over the sky in both results."""
        return all(source.is_statistical for source in self.in_each)


def shared_sources(first: StoredResult, second: StoredResult) -> list[SharedSource]:
    """Return the sources of error that two results share. Each of a result's sources occurs at most once."""
    pairs = [
        (one, other)
        for one in _usable_sources(first)
        for other in _usable_sources(second)
        if one.kind == other.kind and set(one.identities) & set(other.identities)
    ]
    pairs += _inherited_tex(first, second)
    pairs += [(parent, heir) for heir, parent in _inherited_tex(second, first)]

    shared: list[SharedSource] = []
    for one, other in pairs:
        if any(one == earlier.in_each[0] or other == earlier.in_each[1] for earlier in shared):
            continue
        is_estimate = one.kind == "tex" and not (first.has(one.key.name) and second.has(other.key.name))
        shared.append(SharedSource((one, other), _ESTIMATED_CORRELATION if is_estimate else 1.0))
    return shared


def _sources_of_kind(result: StoredResult, kind: str) -> list[ErrorSource]:
    return [source for source in result.provenance.error_sources if source.kind == kind]


def _usable_sources(result: StoredResult) -> list[ErrorSource]:
    """Return the sources whose part is mapped, or can be estimated because it is the only one of its kind."""
    return [
        source
        for source in result.provenance.error_sources
        if result.has(source.key.name) or (source.kind != "trot" and len(_sources_of_kind(result, source.kind)) == 1)
    ]


def _inherited_tex(heir: StoredResult, parent: StoredResult) -> list[tuple[ErrorSource, ErrorSource]]:
    """Return the heir's source and the parent's, if the heir was given the parent's map of T_ex."""
    given = [source for source in _usable_sources(heir) if source.kind == "tex"]
    was_given_a_map = isinstance(heir.provenance.physics.get("tex"), str)
    if len(given) != 1 or not was_given_a_map or not parent.has("tex"):
        return []
    identities = {map_identity(parent.samples("tex")), file_identity(fingerprint(parent.path("tex")))}
    if not identities & set(given[0].identities):
        return []
    if not parent.provenance.method_facts.assumes_tex or "tex" not in parent.provenance.physics:
        return [(given[0], _MEASURED_TEX)]
    parents = _sources_of_kind(parent, "tex")
    return [(given[0], parents[0])] if len(parents) == 1 else []


def estimated_part(result: StoredResult, source: ErrorSource, columns: Columns, tile: Tile) -> Array:
    """Return the signed part of a source that the result has no map of: (pixel,), in cm^-2.

    That of the calibration is taken as proportional to N. That of T_ex is all of the error that the noise of W or
    the calibration does not explain, with the sign of dN/dT_ex.
    """
    calibration = result.provenance.physics["calibration_error"] * columns.value
    if source.kind == "calibration":
        return np.asarray(np.copysign(np.minimum(np.abs(calibration), np.abs(columns.unattributed)), calibration))
    if source.is_statistical:
        noise_of_area = columns.value * result.pixels("moment0_error", tile) / result.pixels("moment0", tile)
        unexplained = columns.noise**2 - np.nan_to_num(noise_of_area) ** 2
    else:
        unexplained = columns.unattributed**2 - calibration**2
    has_error = columns.is_mapped & (result.pixels("tex_error", tile) > 0)
    part = np.sign(_slope_with_tex(result, tile)) * np.sqrt(np.maximum(unexplained, 0.0))
    return np.where(has_error, np.nan_to_num(part), 0.0)


def _line_constants(line: LineRecord) -> LineConstants:
    """Return a line's constants, with a partition function that is good enough for the sign of a slope."""
    log_kelvins = np.log([float(kelvins) for kelvins in line.partition_function])
    log_values = np.log(list(line.partition_function.values()))
    log_partition = np.polynomial.Polynomial.fit(log_kelvins, log_values, 3)(np.log(TABLE_TEMPERATURES))
    return LineConstants(
        line.reference_frequency_hz,
        line.einstein_a,
        line.hyperfine_fraction,
        line.upper_energy_k,
        line.upper_weight,
        line.counts_doublets,
        1.0,
        log_partition,
    )


def _slope_with_tex(result: StoredResult, tile: Tile) -> Array:
    """Return d ln N / d T_ex, (pixel,) in 1/K, or 0 if the provenance has no line of the result's species."""
    provenance = result.provenance
    facts = provenance.method_facts
    species, _ = provenance.subject()
    # The files of a fit of whole bands may all refer to other species' lines.
    line = next((line for line in provenance.lines if line.species == species), None)
    if line is None:
        return np.zeros(tile.size)
    numbers = {key: value for key, value in provenance.physics.items() if isinstance(value, float)}
    given = {
        "tex": result.pixels("tex", tile),
        "trot": np.nan if facts.trot_is_tex else result.pixels("trot", tile, numbers.get("trot", np.nan)),
        "background": numbers.get("background", CMB_TEMPERATURE),
        "continuum": numbers.get("continuum", 0.0),
        "filling": 1.0,
    }
    conditions = Conditions(*(given.get(name, 0.0) for name in Conditions._fields))
    tau = 0.0 if facts.ignores_opacity else np.nan_to_num(result.pixels("tau", tile))
    return column_slope_with_tex(_line_constants(line), conditions, tau)

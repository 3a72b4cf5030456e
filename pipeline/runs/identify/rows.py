"""The table of `coldens identify`: a column density or an upper limit for each species."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....kernels.integrals.opacity import upper_limit
from ....kernels.physics import flags
from ....kernels.physics.constants import FWHM_PER_SIGMA
from ...config.lte import LteSpecies
from ...methods.fitting.lte.problem import WEAK_PRIOR
from ...stages.identify.line_table import LineTable
from .fitting import SpeciesFit
from .selection import Selection

# The flags of a fit that speak against its N.
_NOTABLE_FLAGS = flags.LOWER_LIMIT | flags.POOR_FIT | flags.PARAMETER_FREE


class Row(NamedTuple):
    """What is known of one species. Columns are in cm^-2 and temperatures in K; None stands for no value."""

    name: str
    matched: int
    missed: int
    significance: float  # in sigma, against random shifts
    detected: bool = False
    tentative: bool = False  # it is likelier present than not, but not detected
    ntot: float | None = None
    ntot_error: float | None = None
    ntot_limit: float | None = None
    tex: float | None = None
    tex_error: float | None = None  # None if the temperature is assumed
    flags: int = 0
    catalogue: Path | None = None  # None for a built-in species


class Gas(NamedTuple):
    """The medians of the detected species, at which the others get their upper limits."""

    tex: float  # K
    velocity: float  # km/s
    fwhm: float  # km/s


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _typical_gas(selection: Selection, fits: Sequence[SpeciesFit]) -> Gas:
    """Return the medians of these fits, or without any what is assumed."""
    if fits:
        return Gas(
            tex=float(np.median([fit.tex for fit in fits if fit.measures_tex] or [fit.tex for fit in fits])),
            velocity=float(np.median([fit.velocity for fit in fits])),
            fwhm=float(np.median([fit.sigma for fit in fits])) * FWHM_PER_SIGMA,
        )
    config = selection.fitter.run_data.config
    given = config.physics.tex
    tex = given if isinstance(given, float) else math.sqrt(math.prod(config.fit.priors.tex or WEAK_PRIOR))
    return Gas(tex, selection.test.velocity, selection.test.fwhm)


def _with_shared_temperature(selection: Selection, fits: dict[LineTable, SpeciesFit]) -> dict[LineTable, SpeciesFit]:
    """Return the fits, with no temperature from the shape of a single line where other species give one.

    That shape allows a thick, cold line and a thin, warm one, and a fit's errors describe only one of these. So N is
    for the others' temperature, and its error includes the difference.
    """
    lines = {table: selection.fitter.count_lines(fit, selection.sigmas)[0] for table, fit in fits.items()}
    measured = [table for table, fit in fits.items() if fit.is_found and fit.measures_tex]
    temperatures = [fits[table].tex for table in measured if lines[table] > 1]
    changed = dict(fits)
    for table in measured:
        if temperatures and lines[table] == 1:
            (fit,) = selection.fitter.fit([(table.species, LteSpecies(tex=float(np.median(temperatures))))])
            if selection.fitter.explained(selection.test.matcher.bands, [fit]):
                error = math.hypot(fits[table].ntot_error, fit.ntot - fits[table].ntot)
                changed[table] = fit._replace(ntot_error=error, measures_tex=False)
    return changed


def _likely_row(selection: Selection, table: LineTable, fit: SpeciesFit, gas: Gas, is_detected: bool) -> Row:
    significance = selection.trials[table].significance
    if not fit.is_found:
        return Row(table.species.name, *selection.test.strong_lines(table, gas.tex), significance, tentative=True)
    if fit.flags & flags.POOR_FIT and table.species.metastable_levels:
        # Inversion lines have a T_ex and a T_rot, and one temperature for both can make N a thousand times too high.
        counts = selection.fitter.count_lines(fit, selection.sigmas)
        return Row(table.species.name, *counts, significance, detected=is_detected, tentative=not is_detected)
    return Row(
        table.species.name,
        *selection.fitter.count_lines(fit, selection.sigmas),
        significance,
        detected=is_detected,
        tentative=not is_detected,
        ntot=fit.ntot,
        ntot_error=_finite(fit.ntot_error),
        tex=fit.tex,
        tex_error=_finite(fit.tex_error) if fit.measures_tex else None,
        flags=fit.flags & _NOTABLE_FLAGS,
    )


def _limit_row(selection: Selection, table: LineTable, gas: Gas) -> Row:
    """Return the row of a species that is not seen. Its limit covers whatever lies at the places of its lines."""
    fixed = LteSpecies(like=False, tex=gas.tex, velocity=gas.velocity, sigma=gas.fwhm / FWHM_PER_SIGMA)
    fit = selection.fit_with(table, fixed)[-1]
    limit = float(upper_limit(fit.ntot, fit.ntot_error, 1.0)) if fit.is_found else fit.limit
    trial = selection.trials.get(table)
    return Row(
        table.species.name,
        *selection.test.strong_lines(table, gas.tex),
        trial.significance if trial else selection.test.significance(table),
        ntot_limit=_finite(limit),
        tex=gas.tex,
    )


def species_rows(selection: Selection, is_certain: bool) -> tuple[list[Row], Gas]:
    """Return a row for each species with lines in the bands. If the velocity is not certain, none is detected."""
    fits = _with_shared_temperature(selection, selection.final_fits())
    gas = _typical_gas(selection, [fits[table] for table in selection.detected])
    detected = selection.detected if is_certain else []
    rows = [_likely_row(selection, table, fit, gas, table in detected) for table, fit in fits.items()]
    rows += [_limit_row(selection, table, gas) for table in selection.tables if table not in fits]
    return sorted(rows, key=lambda row: (not row.detected, not row.tentative, -row.significance, row.name)), gas

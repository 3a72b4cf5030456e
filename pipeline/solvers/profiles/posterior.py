"""The posterior of each component in a tile: its priors, its ridge, and the sums over both."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....kernels import flags
from ....kernels.jit import Array
from ....kernels.physics.column import Conditions
from ....kernels.solving.model.emitters import AMPLITUDE, BOLTZMANN, TAU
from ....kernels.solving.neighbours.fits import Surroundings, disc
from ....kernels.solving.neighbours.temperatures import Lent, borrowed_prior, error_alone, gather, unless_measured
from ....kernels.solving.profiles.components import Components
from ....kernels.solving.profiles.least_squares import Spectra
from ....kernels.solving.profiles.medians import posterior_estimates
from ....kernels.solving.profiles.posterior import Knowledge, evidence_of, integrate
from ....kernels.solving.profiles.priors import (
    THICKEST_USUAL,
    Excitation,
    Prior,
    Rotation,
    Scale,
    contrast_prior,
    least_contrast,
    weak_prior,
)
from ....kernels.solving.profiles.quantities import Derivation, Estimates, Gas, MappedLine, evaluate_quantities
from ....kernels.solving.profiles.ridges import COLUMNS, NODES_A_SIDE, Ridges, trace_ridges
from ....kernels.solving.profiles.solutions import Solutions
from ...config.fit import Priors
from ..base import Patch
from .neighbours import Neighbours
from .problem import mapped_line
from .solver import ProfileSolver

# K: from the background, and absolute.
USUAL_TEX, USUAL_TROT = (2.0, 15.0), (10.0, 30.0)
# Components at a time, so that their grids stay in the processor's cache.
_BATCH = 256
# A component that measures ln tau and ln (T_ex - T_bg) this well borrows no T_ex; the second is for ln T_rot.
_ENOUGH = 1 / 6, 0.06


def _batches(count: int) -> list[slice]:
    return [slice(start, start + _BATCH) for start in range(0, max(count, 1), _BATCH)]


class Sample(NamedTuple):
    """The components of some pixels, in one row."""

    pixel: Array
    component: Array
    parameters: Array  # (component, parameter)
    alone: Array  # it is its pixel's only one
    at: Conditions

    @classmethod
    def of(cls, count: Array, parameters: Array, conditions: Array) -> "Sample":
        """parameters: (pixel, component, parameter)."""
        pixel, component = np.nonzero(np.arange(parameters.shape[1]) < count[:, None])
        at = Conditions(*np.broadcast_to(conditions, (len(conditions), count.size))[:, pixel])
        return cls(pixel, component, parameters[pixel, component], count[pixel] == 1, at)

    def part(self, rows: slice) -> "Sample":
        at = Conditions(*(row[rows] for row in self.at))
        return Sample(self.pixel[rows], self.component[rows], self.parameters[rows], self.alone[rows], at)

    @property
    def shares_tex(self) -> Array:
        """Against a continuum or in absorption, equal temperatures do not give equal contrasts."""
        return (self.parameters[:, AMPLITUDE] > 0) & (self.at.continuum == 0)


class Traced(NamedTuple):
    out: Solutions
    sample: Sample  # of the pixels that have a solution
    known: Knowledge


@dataclass(frozen=True, eq=False)
class Posteriors:
    solver: ProfileSolver
    priors: Priors

    @property
    def line(self) -> MappedLine:
        """The one that the parameters belong to."""
        problem = self.solver.problem
        return mapped_line(problem.layout.observations[0].line) if problem.order[0] else problem.mapped

    def scales(self, sample: Sample) -> list[tuple[Scale, Prior]]:
        """Of T_ex and any T_rot, each with its weak prior."""
        at, size = sample.at, sample.pixel.size
        sign = np.where(sample.parameters[:, AMPLITUDE] < 0, -1.0, 1.0)
        ends = [end - at.background for end in self.priors.tex] if self.priors.tex else USUAL_TEX
        found: list[tuple[Scale, Prior]] = [
            (Excitation(self.line.constants.frequency, at.background, at.continuum, sign), weak_prior(ends, size))
        ]
        if thermometer := self.line.thermometer:
            found.append((Rotation(thermometer.gap), weak_prior(self.priors.trot or USUAL_TROT, size)))
        return found

    def lent(self, sample: Sample, neighbours: Neighbours, around: Surroundings) -> list[Lent]:
        offsets = neighbours.lattice.stride * disc(neighbours.lenders)
        tex, *trot = gather(
            around.about(sample.pixel), offsets, sample.parameters, sample.alone, self.solver.problem.ranges.typical_tau
        )
        return [tex._replace(precision=tex.precision * sample.shares_tex[:, None]), *trot]

    def _priors(
        self, sample: Sample, neighbours: Neighbours | None, around: Surroundings | None, *, final: bool
    ) -> list[Prior]:
        """In the `final` pass, the components are those whose evidence the table holds."""
        if not (neighbours and around and sample.pixel.size):
            return [weak for _, weak in self.scales(sample)]
        own, batches = around.own(), []
        for rows in _batches(sample.pixel.size):
            part, priors = sample.part(rows), []
            for kind, lent in enumerate(self.lent(part, neighbours, around)):
                (scale, weak), place = self.scales(part)[kind], (part.pixel, part.component)
                borrowed = borrowed_prior(scale, weak, lent, neighbours.borrowings[kind], neighbours.lattice.inflation)
                error = error_alone(scale, borrowed, own.evidence[*place, kind, 1])
                error = error if kind else np.maximum(error, own.tau_precision[place] ** -0.5)
                priors.append(unless_measured(weak, borrowed, error / _ENOUGH[kind]) if final else borrowed)
            batches.append(priors)
        return [Prior(*np.hstack(own)) for own in zip(*batches, strict=True)]

    def trace(
        self,
        patch: Patch,
        spectra: Spectra,
        found: Components,
        neighbours: Neighbours | None,
        around: Surroundings | None,
        *,
        whole: bool,
    ) -> Traced:
        """Settle the components under their priors. Unless the `whole` ridges are wanted, they have one node."""
        problem, most, pixels = self.solver.problem, self.solver.components, patch.bits.size
        sample = Sample.of(found.count, found.parameters.reshape(pixels, most, -1), patch.conditions)
        priors, excitation, rows = (
            self._priors(sample, neighbours, around, final=whole),
            self.scales(sample)[0][0],
            sample.pixel.size,
        )
        assert isinstance(excitation, Excitation)
        fitter, out = problem.fitter(max(most, 2)), problem.solutions(pixels, most)
        prior = contrast_prior(excitation, priors[0], sample.at.filling)
        least = least_contrast(sample.parameters, sample.pixel, prior[:, 0], problem.ranges.typical_tau)
        ridges = Ridges(
            prior=np.column_stack([prior, least]),
            nodes=np.full((rows, 1 + 2 * NODES_A_SIDE * whole, COLUMNS), np.nan),
            scale=np.zeros(rows),
            blend=np.zeros(rows, bool),
            table=np.zeros((fitter.spare.shape[1] + 1,) * 2),
            tempering=np.zeros(3),
        )
        trace_ridges(fitter, self.solver.comparison, spectra, patch.conditions, found, ridges, out)
        own = sample.pixel, sample.component
        values, variances = (
            part.reshape(pixels, most, -1)[own] for part in (out.parameters, np.diagonal(out.covariance, 0, 1, 2))
        )
        measures_trot = np.full(rows, bool(self.line.thermometer))
        if self.line.thermometer:
            measures_trot &= np.isnan(sample.at.trot) | (values[:, BOLTZMANN] > 3 * np.sqrt(variances[:, BOLTZMANN]))
        known = Knowledge(
            nodes=ridges.nodes,
            scale=ridges.scale,
            blend=ridges.blend,
            alone=sample.alone,
            least=least,
            usual_tau=np.full(rows, THICKEST_USUAL * problem.ranges.typical_tau),
            tau=values[:, TAU],
            tau_error=np.sqrt(variances[:, TAU]),
            at=sample.at,
            tex=priors[0],
            trot=priors[-1],
            measures_trot=measures_trot,
        )
        solved = Sample.of(out.count, out.parameters.reshape(pixels, most, -1), patch.conditions)
        return Traced(out, solved, known.part(out.count[sample.pixel] > 0))

    def evidence(self, traced: Traced) -> Array:
        """`Fits.evidence`."""
        (out, sample, known), temperatures = traced, 1 + bool(self.line.thermometer)
        found = np.zeros((*out.thin.shape, temperatures, 2))
        for kind, (value, variance) in enumerate(evidence_of(known.nodes[:, 0], known.at.filling)[:temperatures]):
            usable = np.isfinite(value) & (variance > 0) & (kind > 0 or sample.shares_tex & ~known.blend)
            found[sample.pixel[usable], sample.component[usable], kind] = np.transpose([value, 1 / variance])[usable]
        return found

    def _as_mapped(self, patch: Patch, traced: Traced, percentiles: dict[str, Array]) -> Derivation:
        """Where another line than the first band's is mapped, its percentiles are scaled as the settled fit is."""
        problem, rows = self.solver.problem, traced.sample.pixel.size
        self.solver.as_mapped(patch, traced.out)
        derivation = Derivation(problem.mapped, patch.conditions, traced.out, patch.bits)
        if problem.order[0]:
            gas = Gas(traced.sample.at, traced.sample.parameters.T, np.full(rows, np.nan), np.zeros(rows, bool))
            first = evaluate_quantities(self.line, gas)
            own = evaluate_quantities(problem.mapped, gas._replace(parameters=derivation.parameters))
            for name, values in percentiles.items():
                values *= own[name] / first[name]
        return derivation

    def estimates(
        self, patch: Patch, neighbours: Neighbours | None, around: Surroundings | None
    ) -> tuple[Solutions, Estimates]:
        spectra = self.solver.problem.spectra(patch)
        traced = self.trace(patch, spectra, self.solver.found(patch, spectra, around), neighbours, around, whole=True)
        parts = [integrate(self.line, traced.known.part(rows)) for rows in _batches(traced.sample.pixel.size)]
        percentiles = {name: np.hstack([part.percentiles[name] for part in parts]) for name in parts[0].percentiles}
        derivation = self._as_mapped(patch, traced, percentiles)
        borrowed, too_hot, entangled = (np.hstack(own) for own in list(zip(*parts, strict=True))[1:])
        found = posterior_estimates(derivation, percentiles, entangled, patch.significance)
        matters = found.matters()[derivation.pixel, derivation.component]
        derivation.mark(matters & borrowed, flags.BORROWED)
        derivation.mark(matters & too_hot, flags.CONTRADICTED)
        derivation.mark(~traced.known.measures_trot & bool(self.line.thermometer), flags.TEMPERATURE_ASSUMED)
        return traced.out, found

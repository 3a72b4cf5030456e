"""The posterior of each component in a tile: its priors, its ridge, and the sums over both."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .....kernels.fit.profiles.components import Components
from .....kernels.fit.profiles.evidence import evidence_of
from .....kernels.fit.profiles.least_squares import Spectra
from .....kernels.fit.profiles.medians import posterior_estimates
from .....kernels.fit.profiles.posterior import LOOSE_TEX, PosteriorInputs, batches, integrate
from .....kernels.fit.profiles.priors import (
    Excitation,
    Prior,
    Rotation,
    Scale,
    contrast_prior,
    least_contrast,
    log_brightness,
    weak_prior,
)
from .....kernels.fit.profiles.profile_likelihood import new_profile_likelihoods, trace_profile_likelihoods
from .....kernels.fit.profiles.quantities import Estimates, MappedLine
from .....kernels.fit.profiles.solutions import Solutions
from .....kernels.jit import Array
from .....kernels.model.emitters import AMPLITUDE, BOLTZMANN, TAU
from .....kernels.neighbours.fits import Surroundings, disc
from .....kernels.neighbours.temperatures import (
    NeighbourEvidence,
    error_alone,
    gather,
    spatial_prior,
    trend_share,
    unless_measured,
    with_own_noise,
)
from .....kernels.physics import flags
from .....kernels.physics.column import Conditions
from ....config.fit import Priors
from ...common.base import TileData
from .neighbours import Neighbours
from .problem import mapped_line
from .solver import ProfileSolver

# K from the background.
USUAL_TEX = 2.0, 15.0
# A component that measures ln tau and ln (T_ex - T_bg) this well borrows no T_ex; the second is for ln T_rot.
_ENOUGH = 1 / 6, 0.06


class ComponentList(NamedTuple):
    """The components of some pixels, in one row."""

    pixel: Array
    component: Array
    parameters: Array  # (component, parameter)
    alone: Array  # it is its pixel's only one
    at: Conditions

    @classmethod
    def of(cls, count: Array, parameters: Array, conditions: Array) -> "ComponentList":
        """parameters: (pixel, component, parameter)."""
        pixel, component = np.nonzero(np.arange(parameters.shape[1]) < count[:, None])
        at = Conditions(*np.broadcast_to(conditions, (len(conditions), count.size))[:, pixel])
        return cls(pixel, component, parameters[pixel, component], count[pixel] == 1, at)

    def part(self, rows: slice) -> "ComponentList":
        at = Conditions(*(row[rows] for row in self.at))
        return ComponentList(self.pixel[rows], self.component[rows], self.parameters[rows], self.alone[rows], at)

    @property
    def shares_tex(self) -> Array:
        """Against a continuum or in absorption, equal temperatures do not give equal contrasts."""
        return (self.parameters[:, AMPLITUDE] > 0) & (self.at.continuum == 0)


class Traced(NamedTuple):
    out: Solutions
    sample: ComponentList  # of the pixels that have a solution
    known: PosteriorInputs


@dataclass(frozen=True, eq=False)
class Posteriors:
    solver: ProfileSolver
    priors: Priors

    @property
    def line(self) -> MappedLine:
        """The one that the parameters belong to."""
        problem = self.solver.problem
        return mapped_line(problem.layout.observations[0].line) if problem.order[0] else problem.mapped

    def scales(self, sample: ComponentList) -> list[tuple[Scale, Prior]]:
        """Of T_ex and any T_rot, each with its weak prior."""
        at, size = sample.at, sample.pixel.size
        sign = np.where(sample.parameters[:, AMPLITUDE] < 0, -1.0, 1.0)
        ends = [end - at.background for end in self.priors.tex] if self.priors.tex else USUAL_TEX
        found: list[tuple[Scale, Prior]] = [
            (Excitation(self.line.constants.frequency, at.background, at.continuum, sign), weak_prior(ends, size))
        ]
        if thermometer := self.line.thermometer:
            found.append((Rotation(thermometer.gap), weak_prior(self.priors.trot or thermometer.usual, size)))
        return found

    def lent(self, sample: ComponentList, neighbours: Neighbours, around: Surroundings) -> list[NeighbourEvidence]:
        offsets = neighbours.lattice.stride * disc(neighbours.lenders)
        tex, *trot = gather(
            around.about(sample.pixel), offsets, sample.parameters, sample.alone, self.solver.problem.ranges.typical_tau
        )
        return [tex._replace(precision=tex.precision * sample.shares_tex[:, None]), *trot]

    def _priors(
        self, sample: ComponentList, neighbours: Neighbours | None, around: Surroundings | None, *, final: bool
    ) -> list[Prior]:
        """In the `final` pass, the components are those whose evidence the table holds."""
        if not (neighbours and around and sample.pixel.size):
            return [weak for _, weak in self.scales(sample)]
        own, parts = around.central(), []
        for rows in batches(sample.pixel.size):
            part, priors = sample.part(rows), []
            for kind, lent in enumerate(self.lent(part, neighbours, around)):
                (scale, weak), place = self.scales(part)[kind], (part.pixel, part.component)
                borrowed = spatial_prior(scale, weak, lent, neighbours.borrowings[kind], neighbours.lattice.inflation)
                error = error_alone(scale, borrowed, own.evidence[*place, kind, 1])
                error = error if kind else np.maximum(error, own.errors[*place, 0])
                if kind:
                    borrowed = with_own_noise(
                        scale, borrowed, neighbours.borrowings[kind].trend * own.errors[*place, 1]
                    )
                priors.append(unless_measured(weak, borrowed, error / _ENOUGH[kind]) if final else borrowed)
            parts.append(priors)
        return [Prior(*np.hstack(own)) for own in zip(*parts, strict=True)]

    def trace(
        self,
        tile_data: TileData,
        spectra: Spectra,
        found: Components,
        neighbours: Neighbours | None,
        around: Surroundings | None,
        *,
        whole: bool,
    ) -> Traced:
        """Settle the components under their priors. Unless the `whole` ridges are wanted, they have one node."""
        problem, most, pixels = self.solver.problem, self.solver.components, tile_data.bits.size
        sample = ComponentList.of(found.count, found.parameters.reshape(pixels, most, -1), tile_data.conditions)
        priors, rows = self._priors(sample, neighbours, around, final=whole), sample.pixel.size
        (excitation, weak), trend = self.scales(sample)[0], neighbours.borrowings[0].trend if neighbours else 0.0
        assert isinstance(excitation, Excitation)
        fitter, out = problem.fitter(max(most, 2)), problem.solutions(pixels, most)
        prior = contrast_prior(excitation, priors[0], sample.at.filling)
        least = least_contrast(sample.parameters, sample.pixel, prior[:, 0], problem.ranges.typical_tau)
        profiles = new_profile_likelihoods(
            fitter, np.column_stack([prior, least]), whole=whole and self.solver.has_ridges
        )
        trace_profile_likelihoods(fitter, self.solver.comparison, spectra, tile_data.conditions, found, profiles, out)
        own = sample.pixel, sample.component
        values, variances = (
            part.reshape(pixels, most, -1)[own] for part in (out.parameters, np.diagonal(out.covariance, 0, 1, 2))
        )
        measures_trot = np.full(rows, bool(self.line.thermometer))
        if self.line.thermometer:
            measures_trot &= np.isnan(sample.at.trot) | (values[:, BOLTZMANN] > 3 * np.sqrt(variances[:, BOLTZMANN]))
        known = PosteriorInputs(
            nodes=profiles.nodes,
            scale=profiles.scale,
            blend=profiles.blend,
            alone=sample.alone,
            least=least,
            typical_tau=np.full(rows, problem.ranges.typical_tau),
            tau=values[:, TAU],
            tau_error=np.sqrt(variances[:, TAU]),
            at=sample.at,
            tex=priors[0],
            tex_slope=-trend
            * trend_share(sample.parameters, problem.ranges.typical_tau)
            * (1 - np.square(priors[0].width / weak.width)),
            brightness=log_brightness(sample.parameters, problem.ranges.typical_tau),
            trot=priors[-1],
            measures_trot=measures_trot,
        )
        solved = ComponentList.of(out.count, out.parameters.reshape(pixels, most, -1), tile_data.conditions)
        return Traced(out, solved, known.part(out.count[sample.pixel] > 0))

    def evidence(self, traced: Traced) -> Array:
        """`Fits.evidence`."""
        (out, sample, known), temperatures = traced, 1 + bool(self.line.thermometer)
        found = np.zeros((*out.thin.shape, temperatures, 2))
        for kind, (value, variance) in enumerate(evidence_of(known.nodes[:, 0], known.at.filling)[:temperatures]):
            usable = np.isfinite(value) & (variance > 0) & (kind > 0 or sample.shares_tex & ~known.blend)
            found[sample.pixel[usable], sample.component[usable], kind] = np.transpose([value, 1 / variance])[usable]
        return found

    def estimates(
        self, tile_data: TileData, neighbours: Neighbours | None, around: Surroundings | None
    ) -> tuple[Solutions, Estimates]:
        spectra = self.solver.problem.spectra(tile_data)
        traced = self.trace(
            tile_data, spectra, self.solver.components_of(tile_data, spectra, around), neighbours, around, whole=True
        )
        posterior = integrate(self.line, traced.known)
        derivation = self.solver.derivation(tile_data, traced.out)
        found = posterior_estimates(derivation, posterior, traced.known.measures_trot, tile_data.significance)
        matters = found.matters()[derivation.pixel, derivation.component]
        estimate = found.each["tex"].apply(lambda values: values[derivation.pixel, derivation.component])
        tex, error = estimate.value, estimate.error
        loose = ~traced.known.has_profile & (error > LOOSE_TEX * np.abs(tex - derivation.at.background))
        derivation.mark(matters & (posterior.prior_dominated | loose), flags.BORROWED)
        derivation.mark(matters & posterior.too_hot, flags.CONTRADICTED)
        derivation.mark(~traced.known.measures_trot & bool(self.line.thermometer), flags.TEMPERATURE_ASSUMED)
        return traced.out, found

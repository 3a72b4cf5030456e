"""The posterior of each component in a tile: its priors, its profile likelihood, and the integrals over both."""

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
from .....kernels.neighbours.fits import Fits, Surroundings, disc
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

# The temperatures that have priors, in the order of every list of them. Only NH3 has the second.
TEX, TROT = range(2)
# The columns of `Fits.errors`: the fractional errors of a component's tau and of its brightness.
TAU_ERROR, BRIGHTNESS_ERROR = range(2)
# The last axis of `Fits.evidence`: what a component's own data say of a temperature, and the inverse variance of that.
VALUE, PRECISION = range(2)

# K from the background: the range that contains 68% of the weak prior on T_ex.
USUAL_TEX = 2.0, 15.0
# A component takes no spatial prior on T_ex if it measures ln tau and ln (T_ex - T_bg) to the first of these, and
# none on T_rot if it measures ln T_rot to the second.
_PRECISE_ENOUGH = 1 / 6, 0.06
# A given T_rot stands in unless the second NH3 line is this significant.
_TROT_SIGMAS = 3


class ComponentList(NamedTuple):
    """The velocity components of some pixels, in one row."""

    pixel: Array
    component: Array  # its number within the pixel
    parameters: Array  # (component, parameter)
    is_alone: Array  # it is its pixel's only one
    at: Conditions

    @classmethod
    def of(cls, count: Array, parameters: Array, conditions: Array) -> "ComponentList":
        """Return each pixel's first `count` components, from parameters (pixel, component, parameter)."""
        pixel, component = np.nonzero(np.arange(parameters.shape[1]) < count[:, None])
        at = Conditions(*np.broadcast_to(conditions, (len(conditions), count.size))[:, pixel])
        return cls(pixel, component, parameters[pixel, component], count[pixel] == 1, at)

    def part(self, rows: slice) -> "ComponentList":
        """Return some of the components."""
        at = Conditions(*(values[rows] for values in self.at))
        return ComponentList(self.pixel[rows], self.component[rows], self.parameters[rows], self.is_alone[rows], at)

    def pick(self, table: Array) -> Array:
        """Return each component's entry of a table (pixel, component, ...)."""
        return table[self.pixel, self.component]

    @property
    def shares_tex(self) -> Array:
        """Whether T_ex is compared with the neighbours'. In absorption or on a continuum, contrasts do not compare."""
        return (self.parameters[:, AMPLITUDE] > 0) & (self.at.continuum == 0)


class Traced(NamedTuple):
    """The MAP estimates of a tile, and the profile likelihoods of the components that have one."""

    solutions: Solutions
    components: ComponentList
    inputs: PosteriorInputs


def _prior_from_neighbours(
    temperature: int,
    scale: Scale,
    weak: Prior,
    evidence: NeighbourEvidence,
    neighbours: Neighbours,
    components: ComponentList,
    earlier: Fits,
    is_final: bool,
) -> Prior:
    """Return the prior that the neighbours give. In the final pass, precise components keep the weak one."""
    settings = neighbours.poolings[temperature]
    prior = spatial_prior(scale, weak, evidence, settings, neighbours.lattice.inflation)
    errors = components.pick(earlier.errors)
    own_error = error_alone(scale, prior, components.pick(earlier.evidence)[:, temperature, PRECISION])
    if temperature == TEX:
        own_error = np.maximum(own_error, errors[:, TAU_ERROR])
    else:
        prior = with_own_noise(scale, prior, settings.trend * errors[:, BRIGHTNESS_ERROR])
    return unless_measured(weak, prior, own_error / _PRECISE_ENOUGH[temperature]) if is_final else prior


@dataclass(frozen=True, eq=False)
class Posteriors:
    """The steps from a solver's components to their posteriors."""

    solver: ProfileSolver
    priors: Priors

    @property
    def line(self) -> MappedLine:
        """The line that the parameters belong to, which is that of the first band."""
        problem = self.solver.problem
        return problem.mapped if problem.order[0] == 0 else mapped_line(problem.layout.observations[0].line)

    @property
    def _typical_tau(self) -> float:
        return self.solver.problem.ranges.typical_tau

    def scales(self, components: ComponentList) -> list[tuple[Scale, Prior]]:
        """Return the scale and the weak prior of T_ex, and of any T_rot."""
        at = components.at
        size = components.pixel.size
        sign = np.where(components.parameters[:, AMPLITUDE] < 0, -1.0, 1.0)
        tex_range = [end - at.background for end in self.priors.tex] if self.priors.tex else USUAL_TEX
        excitation = Excitation(self.line.constants.frequency, at.background, at.continuum, sign)
        scales: list[tuple[Scale, Prior]] = [(excitation, weak_prior(tex_range, size))]
        if thermometer := self.line.thermometer:
            scales.append((Rotation(thermometer.gap), weak_prior(self.priors.trot or thermometer.usual, size)))
        return scales

    def neighbour_evidence(
        self, components: ComponentList, neighbours: Neighbours, around: Surroundings
    ) -> list[NeighbourEvidence]:
        """Return what the same gas in nearby pixels says of each temperature."""
        offsets = neighbours.lattice.stride * disc(neighbours.squared_reach)
        surroundings = around.about(components.pixel)
        tex, *trot = gather(surroundings, offsets, components.parameters, components.is_alone, self._typical_tau)
        return [tex._replace(precision=tex.precision * components.shares_tex[:, None]), *trot]

    def _priors(
        self, components: ComponentList, neighbours: Neighbours | None, around: Surroundings | None, is_final: bool
    ) -> list[Prior]:
        """Return the prior on each temperature. In the final pass, the components are those of the stored fits."""
        if not (neighbours and around and components.pixel.size):
            return [weak for _, weak in self.scales(components)]
        earlier = around.central()
        by_batch = []
        for rows in batches(components.pixel.size):
            batch = components.part(rows)
            evidence = self.neighbour_evidence(batch, neighbours, around)
            by_batch.append(
                [
                    _prior_from_neighbours(
                        temperature, scale, weak, evidence[temperature], neighbours, batch, earlier, is_final
                    )
                    for temperature, (scale, weak) in enumerate(self.scales(batch))
                ]
            )
        return [Prior(*np.hstack(parts)) for parts in zip(*by_batch, strict=True)]

    def _measures_trot(self, components: ComponentList, values: Array, variances: Array) -> Array:
        """Return where T_rot comes from the data, and not from the config. values: (component, parameter)."""
        if not self.line.thermometer:
            return np.zeros(components.pixel.size, bool)
        is_significant = values[:, BOLTZMANN] > _TROT_SIGMAS * np.sqrt(variances[:, BOLTZMANN])
        return np.isnan(components.at.trot) | is_significant

    def trace(
        self,
        tile_data: TileData,
        spectra: Spectra,
        starts: Components,
        neighbours: Neighbours | None,
        around: Surroundings | None,
        *,
        is_final: bool,
    ) -> Traced:
        """Find the MAP estimates from these components, and in the final pass their profile likelihoods in tau."""
        problem = self.solver.problem
        shape = tile_data.bits.size, self.solver.components, problem.emitter.size
        components = ComponentList.of(starts.count, starts.parameters.reshape(shape), tile_data.conditions)
        priors = self._priors(components, neighbours, around, is_final)
        excitation, weak_tex = self.scales(components)[TEX]
        assert isinstance(excitation, Excitation)
        on_contrast = contrast_prior(excitation, priors[TEX], components.at.filling)
        least = least_contrast(components.parameters, components.pixel, on_contrast[:, 0], self._typical_tau)

        fitter = problem.fitter(max(self.solver.components, 2))
        is_whole = is_final and self.solver.traces_profile_likelihood
        profiles = new_profile_likelihoods(fitter, np.column_stack([on_contrast, least]), whole=is_whole)
        solutions = problem.solutions(tile_data.bits.size, self.solver.components)
        trace_profile_likelihoods(
            fitter, self.solver.comparison, spectra, tile_data.conditions, starts, profiles, solutions
        )

        values = components.pick(solutions.parameters.reshape(shape))
        variances = components.pick(np.diagonal(solutions.covariance, 0, 1, 2).reshape(shape))
        trend = neighbours.poolings[TEX].trend if neighbours else 0.0
        spatial_share = 1 - np.square(priors[TEX].width / weak_tex.width)
        inputs = PosteriorInputs(
            nodes=profiles.nodes,
            scale=profiles.scale,
            blend=profiles.blend,
            alone=components.is_alone,
            least=least,
            typical_tau=np.full(components.pixel.size, self._typical_tau),
            tau=values[:, TAU],
            tau_error=np.sqrt(variances[:, TAU]),
            conditions=components.at,
            tex=priors[TEX],
            tex_slope=-trend * trend_share(components.parameters, self._typical_tau) * spatial_share,
            brightness=log_brightness(components.parameters, self._typical_tau),
            trot=priors[-1],
            measures_trot=self._measures_trot(components, values, variances),
        )
        solved = ComponentList.of(solutions.count, solutions.parameters.reshape(shape), tile_data.conditions)
        return Traced(solutions, solved, inputs.part(solutions.count[components.pixel] > 0))

    def evidence(self, traced: Traced) -> Array:
        """Return `Fits.evidence`: what each component's own data say of each temperature."""
        solutions, components, inputs = traced
        temperatures = 2 if self.line.thermometer else 1
        evidence = np.zeros((*solutions.thin.shape, temperatures, 2))
        measurements = evidence_of(inputs.nodes[:, 0], inputs.conditions.filling)[:temperatures]
        for temperature, (value, variance) in enumerate(measurements):
            is_usable = np.isfinite(value) & (variance > 0)
            if temperature == TEX:
                is_usable &= components.shares_tex & ~inputs.blend
            pixel = components.pixel[is_usable]
            component = components.component[is_usable]
            evidence[pixel, component, temperature, VALUE] = value[is_usable]
            evidence[pixel, component, temperature, PRECISION] = 1 / variance[is_usable]
        return evidence

    def estimates(
        self, tile_data: TileData, neighbours: Neighbours | None, around: Surroundings | None
    ) -> tuple[Solutions, Estimates]:
        """Return a tile's MAP estimates and the medians of its posteriors, and set their flags."""
        spectra = self.solver.problem.spectra(tile_data)
        starts = self.solver.components_of(tile_data, spectra, around)
        solutions, components, inputs = self.trace(tile_data, spectra, starts, neighbours, around, is_final=True)
        posterior = integrate(self.line, inputs)
        derivation = self.solver.derivation(tile_data, solutions)
        estimates = posterior_estimates(derivation, posterior, inputs.measures_trot, tile_data.significance)

        matters = components.pick(estimates.matters())
        tex = estimates.each["tex"].apply(components.pick)
        is_tex_loose = ~inputs.has_profile & (tex.error > LOOSE_TEX * np.abs(tex.value - components.at.background))
        derivation.mark(matters & (posterior.prior_dominated | is_tex_loose), flags.BORROWED)
        derivation.mark(matters & posterior.too_hot, flags.CONTRADICTED)
        if self.line.thermometer:
            derivation.mark(~inputs.measures_trot, flags.TEMPERATURE_ASSUMED)
        return solutions, estimates

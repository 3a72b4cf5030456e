"""Non-LTE fits of whole profiles, for hyperfine lines and for pixels with several velocity components."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .....kernels.fit.non_lte.grid_fit import GridFits, fit_grid, new_grid_fits
from .....kernels.fit.non_lte.likelihood import COLUMN, SIZE, Profiles
from .....kernels.fit.profiles.least_squares import new_fitter
from .....kernels.fit.profiles.priors import log_brightness
from .....kernels.integrals.intensities import Intensities, new_system
from .....kernels.jit import Array
from .....kernels.model.bands import Lines
from .....kernels.model.emitters import SIGMA, VELOCITY, hyperfine_emitter
from .....kernels.model.non_lte_grid import ModelGrid
from .....kernels.model.spectrum import new_model
from .....kernels.numerics.correlation import variance_inflation
from .....kernels.physics import flags
from ....stages.run_data import RunData
from ...common.base import TileData
from ..profiles.neighbours import Neighbours
from ..profiles.passes import fit_neighbourhoods
from ..profiles.problem import FEWEST_CHANNELS, ProfileProblem
from ..profiles.solver import ProfileFit
from .grids import SolvedGrid

# As shares of a pixel's intensity: a component under the first is dropped if the fit cannot give it an N, and the
# pixel is flagged if more than the second is dropped.
_FAINT_SHARE = 0.15
_NEGLIGIBLE_SHARE = 0.03
_AREA = 2


class FoundComponents(NamedTuple):
    """The velocity components that a search with LTE profiles has found, with each pixel's strongest first."""

    counts: Array  # (pixel,)
    shapes: Array  # (pixel, component, 3): velocity and sigma in km/s, and area in K km/s


def _searches(run_data: RunData, sign: float, is_split: bool) -> list[ProfileFit]:
    """Return an LTE fit of the first line, or of each line if they have hyperfine structure."""
    config = run_data.config
    searches = []
    for index in range(run_data.main_lines if is_split else 1):
        problem = ProfileProblem.of(run_data.observations, [index], config.fit, config.physics.detection, sign)
        if len(run_data.observations[index].line.groups) > 1:
            # Out of LTE, the strengths of the groups are what the fit has yet to explain.
            problem = problem.with_anomalies()
        searches.append(ProfileFit(problem, config.fit.components or 1))
    return searches


@dataclass(frozen=True, eq=False)
class WholeProfiles:
    """The search for components, and the fit of the grid to the spectra of all lines."""

    grid: ModelGrid
    problem: ProfileProblem  # with a band for each line
    lines: Lines  # with a multiplet for each line of the grid
    searches: tuple[ProfileFit, ...]  # each serves the pixels in which those before it found nothing
    neighbours: Neighbours | None  # the results of the first search
    serves_every_pixel: bool  # and not only those with several components

    @classmethod
    def if_needed(cls, run_data: RunData, solved: SolvedGrid, sign: float, is_split: bool) -> "WholeProfiles | None":
        """Return the fit for a run, or None if integrated intensities serve every pixel."""
        config = run_data.config
        observations = run_data.observations[: run_data.main_lines]
        allows_components = (config.fit.components or 1) > 1
        has_profiles = min(observation.fitted.sum() for observation in observations) >= FEWEST_CHANNELS
        if not (is_split or (allows_components and has_profiles)):
            return None
        searches = _searches(run_data, sign, is_split)
        neighbours = None
        if config.fit.neighbours and allows_components:
            neighbours = fit_neighbourhoods(run_data, searches[0], None)
            if not (is_split or neighbours.structures):
                return None
        order = range(run_data.main_lines)
        return cls(
            grid=solved.for_profiles(),
            problem=ProfileProblem.of(run_data.observations, order, config.fit, config.physics.detection, sign),
            lines=solved.model_lines(observations),
            searches=tuple(searches),
            neighbours=neighbours,
            serves_every_pixel=is_split,
        )

    @property
    def most_components(self) -> int:
        """The most components that a pixel may have."""
        return self.searches[0].components

    def search(self, tile_data: TileData) -> FoundComponents:
        """Return each pixel's components, and flag the pixels that want more."""
        pixels = tile_data.bits.size
        most = self.most_components
        count = np.zeros(pixels, np.int64)
        shapes = np.zeros((pixels, most, 3))
        for index, solver in enumerate(self.searches):
            remaining = tile_data._replace(bits=np.where(count, np.int16(flags.UNDETECTED), tile_data.bits))
            around = self.neighbours.around(tile_data.tile) if self.neighbours and index == 0 else None
            components = solver.components_of(remaining, solver.problem.spectra(remaining), around)
            is_new = (components.count > 0) & (count == 0)
            count[is_new] = components.count[is_new]
            parameters = components.parameters.reshape(pixels, most, -1)[is_new]
            areas = np.exp(log_brightness(parameters, solver.problem.ranges.typical_tau)) * parameters[..., SIGMA]
            is_present = np.arange(most) < count[is_new, None]
            shapes[is_new] = np.dstack([parameters[..., [VELOCITY, SIGMA]], areas * is_present])
            tile_data.mark(is_new & remaining.marked(flags.SECOND_COMPONENT), flags.SECOND_COMPONENT)
        return FoundComponents(count, shapes)

    def _profiles(self, tile_data: TileData, count: Array, shapes: Array) -> Profiles:
        spectra = self.problem.spectra(tile_data)
        emitter = hyperfine_emitter(self.grid.logarithmic.size).changed(size=SIZE)
        model = new_model(self.problem.bands, self.lines, emitter, self.most_components)
        noise_factors = [
            line.baseline_factor * variance_inflation(line.observation.noise.correlation, 1) ** 0.5
            for line in tile_data.lines[: len(self.problem.order)]
        ]
        return Profiles(
            fitter=new_fitter(model, self.problem.ranges),
            kelvins=spectra.kelvins,
            noise=spectra.noise,
            sum_noise=np.ascontiguousarray(spectra.noise * np.transpose(noise_factors)),
            count=count,
            starts=shapes,
        )

    def fit(self, tile_data: TileData, fixed: Array, data: Intensities, found: FoundComponents, out: GridFits) -> None:
        """Fit as many of the components as the Bayesian information criterion favours, and as can be given an N."""
        count, shapes = found
        first_bits = tile_data.bits.copy()
        lines = len(self.problem.order)
        shares = shapes[..., _AREA] / shapes[..., _AREA].sum(axis=1, keepdims=True)
        channels = np.count_nonzero(self.problem.bands.weight)
        # The price of one more component, in reduced chi-square.
        penalty = SIZE * np.log(channels) * self.problem.bands.sum_inflation / channels
        for components in range(1, count.max() + 1):
            is_tried = count >= components
            trial = new_grid_fits(count.size, self.most_components, lines, out.per_gain.shape[2])
            profiles = self._profiles(tile_data, np.minimum(count, components), shapes)
            bits = np.where(is_tried, first_bits, np.int16(flags.UNDETECTED))
            system = new_system(lines, SIZE)
            fit_grid(
                self.grid, tile_data.conditions, fixed, data, profiles, system, profiles.fitter.descent, trial, bits
            )

            is_better = is_tried & ~(trial.chi2 > out.chi2 - penalty * np.maximum(trial.chi2, 1))
            if components > 1:
                is_better &= ~np.isnan(trial.chi2)
            is_dropped = np.isnan(trial.ends[:, COLUMN::SIZE].sum(axis=2)) & (shares < _FAINT_SHARE)
            dropped_share = (shares * is_dropped)[:, :components].sum(axis=1)
            tile_data.mark(is_better & (dropped_share > _NEGLIGIBLE_SHARE), flags.SIGNAL_LEFT_OUT)
            is_accepted = is_better & (dropped_share == 0)
            tile_data.bits[is_accepted] = bits[is_accepted]
            for field in dataclasses.fields(GridFits):
                getattr(out, field.name)[is_accepted] = getattr(trial, field.name)[is_accepted]

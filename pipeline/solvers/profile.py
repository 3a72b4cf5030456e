"""Setting up the profile model, which the fits and the ratio methods share."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...kernels import flags
from ...kernels.jit import Array
from ...kernels.measuring import moments
from ...kernels.physics.column import HOTTEST_TEX, Conditions
from ...kernels.physics.profiles import blend_peak
from ...kernels.physics.radiative import contrast
from ...kernels.solving.model import bands as model
from ...kernels.solving.model.bands import BLOCK, Bands
from ...kernels.solving.model.normal import Solutions, new_solutions
from ...kernels.solving.profiles import fitting, quantities
from ...kernels.solving.profiles.matched_filter import NOISE_FLOOR, Finder, new_finder
from ...kernels.solving.profiles.quantities import Meaning
from ..config.schema import Fit
from ..cubes.samples import hull
from ..errors import InputError
from ..species.selection import SpectralLine
from ..spectra.noise.model import padded_correlations
from ..spectra.observation import Observation
from ..spectra.scene import Scene
from . import checks
from .assumed import upper_limits
from .base import Maps, Patch, Recipe, line_suffix, with_errors

LARGEST_TAU = 300.0
MEASURED = ("tau", "tau_total", "tau_main", "tex", "velocity", "sigma")
_FEWEST_CHANNELS = 8


def _baseline_rows(observations: Sequence[Observation], used: Sequence[Array], edges: Array) -> Array:
    """`Bands.baseline` and `Bands.coupling`."""
    rows = np.zeros((2, max(observation.noise.baseline_terms for observation in observations), edges[-1]))
    for observation, selected, start in zip(observations, used, edges, strict=False):
        basis, coupling = observation.baseline_doubt[:, selected] / observation.noise.profile[selected, None]
        orthonormal, triangle = np.linalg.qr(basis)
        channels = start + np.flatnonzero(selected[hull(selected)])
        rows[:, : len(triangle), channels] = orthonormal.T, triangle @ coupling.T
    return rows


def build_bands(observations: Sequence[Observation], used: Sequence[Array]) -> Bands:
    """The channels in `used` of each line. Every line starts with the first one's opacity and brightness."""
    velocities, weights, axes = [], [], []
    for observation, selected in zip(observations, used, strict=True):
        span = hull(selected)
        axis, spare = observation.cube.axis[span], -(span.stop - span.start) % BLOCK
        middle = float(axis.mean())
        polynomial = np.polynomial.polynomial.polyfit(axis - middle, np.arange(axis.size), 2)
        bend = polynomial[2] if abs(polynomial[2]) * (axis[-1] - middle) ** 2 > 1e-4 else 0.0
        axes.append([middle, polynomial[0], polynomial[1], bend])
        velocities += [axis, axis[-1] + np.arange(1, spare + 1) / polynomial[1]]
        weights += [selected[span] / observation.noise.profile[span], np.zeros(spare)]
    lines, count = [observation.line for observation in observations], len(observations)
    edges = np.cumsum([0, *(part.size for part in velocities)])[::2].copy()
    files = [observation.file for observation in observations]
    return Bands(
        edges,
        np.concatenate(velocities),
        np.concatenate(weights),
        np.array(axes),
        np.cumsum([0, *(line.offsets.size for line in lines)]),
        np.concatenate([line.offsets for line in lines]),
        strengths := np.concatenate([line.strengths for line in lines]),
        np.log(strengths),
        np.ones(count),
        np.full(count, model.FACTOR),
        np.zeros(count),
        np.ones(count),
        padded_correlations([observation.noise for observation in observations]),
        np.array([files.index(file) for file in files]),
        np.zeros(edges[-1] // BLOCK, bool),
        *_baseline_rows(observations, used, edges),
    )


def main_gaps(line: SpectralLine) -> tuple[float, float]:
    """The middles of the gaps on each side of the main group, km/s."""
    main, padded = line.groups["main"], np.concatenate([[-1e6], line.offsets, [1e6]])
    return float(padded[main.start : main.start + 2].mean()), float(padded[main.stop : main.stop + 2].mean())


def main_share(line: SpectralLine) -> float:
    return float(line.strengths[line.groups["main"]].sum())


def limits_of(fit: Fit, key: str, low: float, high: float) -> tuple[float, float]:
    """A parameter's range: fixed, or the config's bounds within those that make sense."""
    if (fixed := getattr(fit.fixed, key)) is not None:
        return fixed, fixed
    wanted = getattr(fit.bounds, key) or (low, high)
    if wanted[1] <= low or wanted[0] >= high:
        raise InputError(f"fit.bounds.{key}: {list(wanted)} lies outside the possible range, {low:.3g} to {high:.3g}.")
    return max(wanted[0], low), min(wanted[1], high)


def line_sign(scene: Scene) -> float:
    """0 where the line may be in absorption, else 1: negative bowls and ghosts are then not taken for lines."""
    physics, first = scene.config.physics, scene.observations[0]
    cold = checks.is_cold_doublet(scene.species[0], scene.transitions[0])
    if cold and first.seen_sign < 0 and physics.continuum == 0:
        checks.require_trot(scene.config, first.line.label)
    warm_background = not isinstance(physics.background, float) or physics.background > 2.8
    return 0.0 if physics.continuum != 0 or warm_background or first.seen_sign < 0 or (cold and physics.trot) else 1.0


class Problem(NamedTuple):
    """A tile, in the order in which the solver kernels take it."""

    finder: Finder
    rules: fitting.Rules
    spectra: Array
    noise: Array
    opaque_limits: Array


@dataclass(frozen=True, eq=False)
class ProfileSolver:
    """The steps before and after a solver kernel. A subclass supplies `solve`."""

    order: tuple[int, ...]  # the reading behind each band
    bands: Bands
    finders: tuple[Finder, Finder]  # with the config's detection level, and with none
    rules: fitting.Rules
    meaning: Meaning
    tex_limits: tuple[float, float]
    quantities: tuple[str, ...]

    @classmethod
    def of(cls, scene: Scene, order: Sequence[int], sign: float, **extra: object) -> Self:
        observations, fit = [scene.observations[index] for index in order], scene.config.fit
        for observation in observations:
            if observation.fitted.sum() < _FEWEST_CHANNELS:
                raise InputError(
                    f"window: a profile needs {_FEWEST_CHANNELS} channels of {observation.cube.name}, and it "
                    f"holds {observation.fitted.sum()}. Widen it."
                )
        bands = build_bands(observations, [o.fitted for o in observations])
        first = observations[0]
        own = scene.observations[0].line
        axis, channel = first.cube.axis[hull(first.fitted)], 1 / bands.axis[0, 2]
        ranges = {
            model.AMPLITUDE: (-np.inf, np.inf),
            model.TAU: limits_of(fit, "tau_total", 0.0, LARGEST_TAU),
            model.VELOCITY: limits_of(fit, "velocity", axis[0], axis[-1]),
            model.SIGMA: limits_of(fit, "sigma", model.NARROWEST_CHANNELS * channel, (axis[-1] - axis[0]) / 2),
        }
        low, high = np.array([ranges.get(index, (0.0, 0.0)) for index in range(model.PARAMETERS)]).T.copy()
        if low[model.SIGMA] < 0.1 * channel:
            raise InputError(
                f"fit.fixed.sigma: {low[model.SIGMA]:g} km/s is under a tenth of a channel of {first.cube.name}."
            )
        allowed = (
            (first.window & first.fitted)[hull(first.fitted)]
            & (axis > low[model.VELOCITY] - channel)
            & (axis < high[model.VELOCITY] + channel)
        )
        if not allowed.any():
            raise InputError(
                f"fit: the velocity is held outside the window of {first.cube.name}. Change it, or set `window`."
            )
        allowed, freedom = np.pad(allowed, (0, bands.edges[1] - axis.size)), first.noise.freedom
        finder = new_finder(bands, allowed, scene.config.physics.detection, freedom, sign)
        typical = 1 / blend_peak(first.line.peak_table, 3 * channel)
        rules = fitting.Rules(
            low,
            high,
            float(axis[0]),
            float(axis[-1]),
            float(typical),
            len(first.line.groups) == 1,
            3.0,
            freedom,
            fit.components,
        )
        meaning = Meaning(own.constants, own.peak_table, main_share(own), 0.0, False, own.constants, 0.0, 3.0, np.nan)
        tex_limits = limits_of(fit, "tex", 0.0, np.inf)
        return cls(
            tuple(order), bands, (finder, finder._replace(threshold=0.0)), rules, meaning, tex_limits, MEASURED, **extra
        )

    def solve(self, patch: Patch, given: Problem, out: Solutions) -> None:
        raise NotImplementedError

    def _spectra(self, patch: Patch) -> tuple[Array, Array]:
        """(pixel, channel) and (pixel, band), K."""
        spectra = np.zeros((patch.bits.size, self.bands.edges[-1]), np.float32)
        noise = np.empty((patch.bits.size, len(self.order)))
        first_peak = np.abs(patch.readings[self.order[0]].moments[moments.PEAK])
        for band, index in enumerate(self.order):
            reading, start = patch.readings[index], self.bands.edges[band]
            reading.samples.cut(hull(reading.observation.fitted)).fill_spectra(spectra, int(start))
            noise[:, band] = np.maximum(
                reading.rms, NOISE_FLOOR * np.fmax(first_peak, np.abs(reading.moments[moments.PEAK]))
            )
        return spectra, noise

    def _opaque_limits(self, patch: Patch) -> Array:
        at = Conditions(*patch.conditions)
        frequency = patch.readings[self.order[0]].observation.line.constants.frequency
        with np.errstate(all="ignore"):
            limits = [
                contrast(frequency, tex, at.background, at.continuum, at.filling)
                for tex in (*self.tex_limits, HOTTEST_TEX)
            ]
        return np.ascontiguousarray(np.broadcast_to(np.transpose(limits), (patch.bits.size, 3)))

    def __call__(self, patch: Patch) -> Maps:
        components, finder = self.rules.components, self.finders[patch.detection == 0]
        # The filter's buffers are scratch space, and threads share this object.
        finder = finder._replace(padded=finder.padded.copy(), smoothed=finder.smoothed.copy())
        at, found = Conditions(*patch.conditions), new_solutions(patch.bits.size, components)
        patch.mark(
            ~((at.filling > 0) & (at.background + at.continuum >= 0)) & patch.readings[0].observed,
            flags.NO_SOLUTION,
        )
        rules = self.rules._replace(significance=patch.significance)
        self.solve(patch, Problem(finder, rules, *self._spectra(patch), self._opaque_limits(patch)), found)
        values, errors = patch.blank(2, components, len(quantities.QUANTITIES))
        totals = patch.blank(len(quantities.TOTALS))
        meaning = self.meaning._replace(detection=0.0, thin_tau=0.0) if patch.is_draw else self.meaning
        quantities.derive_quantities(meaning, patch.conditions, found, values, errors, totals, patch.bits)
        maps = dict(zip(quantities.TOTALS, totals, strict=True)) | {
            "chi2": found.chi2,
            "components": np.where(found.components, found.components, np.nan),
        }
        for index, name in enumerate(quantities.QUANTITIES):
            # The largest optical depth across the profile is the deeper component's.
            pick = (
                np.nan_to_num(values[:, index], nan=-1).argmax(axis=0)[None]
                if name == "tau"
                else np.zeros((1, patch.bits.size), int)
            )
            for key, table in ((name, values), (f"{name}_error", errors)):
                maps.setdefault(key, np.take_along_axis(table[:, index], pick, 0)[0])
                maps |= {f"{key}_c{component + 1}": table[component, index] for component in range(components)}
        first = patch.readings[0].observation
        maps["ntot_limit"] = upper_limits(patch, -1.0 if not finder.sign and first.seen_sign < 0 else 1.0)
        return maps | (self._models(patch, found) if patch.wants_models else {})

    def _models(self, patch: Patch, found: Solutions) -> Maps:
        observations = [patch.readings[index].observation for index in self.order]
        whole = build_bands(observations, [np.ones(o.window.size, bool) for o in observations])
        whole = whole._replace(opacity=self.bands.opacity, factor=self.bands.factor, power=self.bands.power)
        models = np.zeros((patch.bits.size, whole.edges[-1]))
        fitting.render_models(whole, model.new_rows(whole), found, models)
        return {
            f"model{line_suffix(index)}": models[:, start:][:, : o.window.size].T
            for index, o, start in zip(self.order, observations, whole.edges, strict=False)
        }

    def recipe(self, *further: str, modelled: bool = True) -> Recipe:
        names = ("ntot", "ntot_error", "ntot_error_stat", "ntot_limit", *with_errors(*self.quantities), *further)
        if self.rules.components == 2:
            names += ("components", *(f"{name}_c{n}" for n in (1, 2) for name in with_errors("ntot", *self.quantities)))
        pixel_bytes = 4 * int(self.bands.edges[-1]) + 1000 * self.rules.components**2
        return Recipe(names, self, self.finders[0].sign, pixel_bytes, 4096, len(self.order) * modelled)

    def changed(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]


class LeastSquares(ProfileSolver):
    def solve(self, patch: Patch, given: Problem, out: Solutions) -> None:
        fitting.fit_profiles(self.bands, *given, *fitting.new_work(self.bands), out, patch.bits)

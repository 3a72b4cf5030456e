"""Rebuild one pixel's fitted profiles from the values in its maps, so that no fit need be repeated."""

import itertools
from collections.abc import Mapping

import numpy as np

from ...kernels.fit.lte import results
from ...kernels.fit.lte.pixels import blank_results
from ...kernels.fit.lte.state import PARAMETERS
from ...kernels.jit import Array
from ...kernels.model.drawing import drawn_line
from ...kernels.physics.column import Conditions, column_per_opacity, opaque_brightness
from ...kernels.physics.constants import ROOT_TWO_PI
from ..methods.common.base import Maps, TileData
from ..methods.common.method import load_method
from ..methods.fitting.lte.limits import KEYS
from ..methods.fitting.lte.maps import drawn_maps
from ..methods.fitting.lte.problem import BandProblem
from ..results.registry import MapKey
from ..stages.run_data import RunData

# The value of each map in one pixel, by name.
Values = Mapping[str, float]


class _Component:
    """The values of one velocity component of one species, in one pixel."""

    def __init__(self, values: Values, index: int | None, folder: str = "") -> None:
        self._values = values
        self._folder = folder
        self.index = index  # None where the result has no maps of single components

    def _name(self, quantity: str, group: str = "") -> str:
        return MapKey(quantity, component=self.index, folder=self._folder, group=group).name

    def has(self, quantity: str) -> bool:
        return self._name(quantity) in self._values

    def value(self, quantity: str, default: float = np.nan, group: str = "") -> float:
        return self._values.get(self._name(quantity, group), default)


def _fitted_components(values: Values, folder: str = "") -> list[_Component]:
    """Return the components that a pixel has, of the species whose maps are in `folder`."""
    numbered = (_Component(values, index, folder) for index in itertools.count())
    components = list(itertools.takewhile(lambda component: component.has("ntot"), numbered))
    if not components:
        components = [_Component(values, None, folder)]
    return [component for component in components if np.isfinite(component.value("sigma"))]


def _has_fitted_profile(run_data: RunData, values: Values, line_index: int) -> bool:
    if "tau_total" not in values or "velocity" not in values or run_data.observations[line_index].cube.is_map:
        return False
    return line_index == 0 or (load_method(run_data.config.method).uses_every_line and line_index < run_data.main_lines)


def _total_depth(run_data: RunData, line_index: int, component: _Component, assumed_trot: float) -> float:
    """Return a component's optical depth in one line, summed over the line's hyperfine components."""
    line = run_data.observations[line_index].line
    if line_index == 0 and component.value("tau_total") > 0:
        return component.value("tau_total") * line.constants.fraction

    # Further lines, and fits in the thin limit, have no map of tau, so it follows from N.
    trot = component.value("trot") if component.value("trot") > 0 else assumed_trot
    per_opacity = column_per_opacity(line.constants, component.value("tex"), trot)
    depth = component.value("ntot") / (per_opacity * ROOT_TWO_PI * component.value("sigma"))
    if line.counts != run_data.observations[0].line.counts:
        # N is that of the first line's spin species, and this line is of the other.
        exponent = 1 if line.counts.startswith("ortho") else -1
        depth *= component.value("ortho_para", 1.0) ** exponent
    return depth


def component_profiles(run_data: RunData, tile_data: TileData, values: Values, line_index: int) -> dict[str, Array]:
    """Return the brightness in K, of shape (channel,), of each velocity component in one line, by its label.

    `tile_data` is of one pixel. There are none for a method that fits no profile at one T_ex.
    """
    if not _has_fitted_profile(run_data, values, line_index):
        return {}
    observation = run_data.observations[line_index]
    line = observation.line
    conditions = Conditions(*tile_data.conditions[:, 0])
    profiles = {}
    for component in _fitted_components(values):
        depths = _total_depth(run_data, line_index, component, conditions.trot) * line.strengths
        if line_index == 0:
            for group, members in line.groups.items():
                depths[members] *= component.value("anomaly", 1.0, group)
        opaque = opaque_brightness(line.constants, conditions, component.value("tex"))
        velocity = component.value("velocity")
        sigma = component.value("sigma")
        profile = drawn_line(observation.cube.axis, line.offsets, depths, velocity, sigma, opaque, observation.response)
        if np.isfinite(profile).all():
            profiles[f"component {(component.index or 0) + 1}"] = profile
    return profiles


def _band_parameters(component: _Component, lower_limits: Array) -> list[float]:
    """Return a component's parameters as method `lte` fits them: the velocity, and the logarithms of the others."""
    parameters = [component.value("velocity", 0.0)]
    for quantity, lower_limit in zip(KEYS[1:], lower_limits[1:], strict=False):
        value = component.value(quantity, 0.0)
        # A parameter that has no map was fixed, at its limit.
        parameters.append(np.log(value) if value else lower_limit)
    return parameters


def band_models(problem: BandProblem, folders: tuple[str, ...], tile_data: TileData, values: Values) -> Maps:
    """Return the model and mask cubes of method `lte` for a tile of one pixel, as the fit itself would give them."""
    pixels = problem.pixels(tile_data)
    fits = blank_results(1, problem.species, problem.components)
    for species, folder in enumerate(folders):
        components = _fitted_components(values, folder)
        fits[0, species, results.COUNT] = len(components)
        for number, component in enumerate(components):
            # Each component has its parameters, and then their errors.
            first = results.EACH + 2 * PARAMETERS * number
            fits[0, species, first : first + len(KEYS)] = _band_parameters(component, pixels.limits[0, species, 0])
    return drawn_maps(problem, folders, tile_data, pixels, fits)

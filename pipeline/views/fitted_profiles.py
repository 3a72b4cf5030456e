"""One pixel's fitted components, drawn from the values in its maps, so that no fit need be repeated."""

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
from ..stages.run_data import RunData

Values = Mapping[str, float]


def _suffixes(values: Values, prefix: str = "") -> list[str]:
    """Of the components that the pixel has."""
    numbered = list(
        itertools.takewhile(lambda end: f"{prefix}ntot{end}" in values, (f"_c{n}" for n in itertools.count(1)))
    )
    return [end for end in numbered or [""] if np.isfinite(values.get(f"{prefix}sigma{end}", np.nan))]


def components_of(run_data: RunData, tile_data: TileData, values: Values, index: int) -> dict[str, Array]:
    """Of one observation, by name; none for a method that fits no profile at one T_ex."""
    observation, at, found = run_data.observations[index], Conditions(*tile_data.conditions[:, 0]), dict[str, Array]()
    is_fitted = "tau_total" in values and "velocity" in values and not observation.cube.is_map
    if not (
        is_fitted and (not index or (load_method(run_data.config.method).uses_every_line and index < run_data.own))
    ):
        return found
    line = observation.line
    for end in _suffixes(values):
        own = {key.removesuffix(end): value for key, value in values.items() if key.endswith(end)}
        trot = own["trot"] if own.get("trot", np.nan) > 0 else at.trot
        tau = own["ntot"] / (column_per_opacity(line.constants, own["tex"], trot) * ROOT_TWO_PI * own["sigma"])
        if not index and own["tau_total"] > 0:
            tau = own["tau_total"] * line.constants.fraction
        elif line.counts != run_data.observations[0].line.counts:
            tau *= own.get("ortho_para", 1.0) ** (1 if line.counts.startswith("ortho") else -1)
        depths = tau * line.strengths
        for name, members in line.groups.items():
            depths[members] *= own.get(f"anomaly_{name.replace('-', '_')}", 1.0) if not index else 1.0
        opaque = opaque_brightness(line.constants, at, own["tex"])
        drawn = drawn_line(
            observation.cube.axis, line.offsets, depths, own["velocity"], own["sigma"], opaque, observation.response
        )
        if np.isfinite(drawn).all():
            found[f"component {end[2:] or 1}"] = drawn
    return found


def band_models(problem: BandProblem, folders: tuple[str, ...], tile_data: TileData, values: Values) -> Maps:
    """What method `lte` gives when it is asked for its models."""
    pixels, fits = problem.pixels(tile_data), blank_results(1, problem.species, problem.components)
    for species, folder in enumerate(folders):
        prefix = f"{folder}/" if folder else ""
        ends = _suffixes(values, prefix)
        fits[0, species, results.COUNT] = len(ends)
        for (number, end), (index, key) in itertools.product(enumerate(ends), enumerate(KEYS)):
            value = values.get(f"{prefix}{key}{end}") or np.exp(pixels.limits[0, species, 0, index]) * bool(index)
            fits[0, species, results.EACH + 2 * PARAMETERS * number + index] = np.log(value) if index else value
    return drawn_maps(problem, folders, tile_data, pixels, fits)

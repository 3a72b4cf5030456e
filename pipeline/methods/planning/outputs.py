"""Which maps and cubes a run writes, in the order of their planes."""

from collections.abc import Sequence
from dataclasses import replace

from ....kernels.physics.error_budget import Source
from ...results.registry import FLAG_MAP, MapKey
from ...stages.run_data import RunData
from ..common.maps import FILLING_FACTOR, part_key
from ..common.method import Method, TileSolver
from .derived_maps import CHANNEL_CUBES
from .mapping import MOMENT_ROWS
from .monte_carlo import percentile_keys


def _continuum_keys(run_data: RunData) -> list[MapKey]:
    """Return a key for each line from which a continuum was taken out, other than by the config's `baseline`."""
    keys = []
    for line, (observation, settings) in enumerate(zip(run_data.observations, run_data.settings, strict=True)):
        levels = observation.noise.levels
        if settings.baseline is None and levels and levels.terms:
            keys.append(MapKey("continuum", line=line))
    return keys


def map_keys(
    run_data: RunData, method: Method, solver: TileSolver, sources: Sequence[Source], derived: Sequence[MapKey]
) -> tuple[MapKey, ...]:
    """Return the keys of the method's own maps, of those that every run gets, and of the `derived` ones."""
    config = run_data.config
    keys = list(solver.keys)
    measured = [MapKey("noise")] if method.needs.whole_band else list(MOMENT_ROWS)
    for line in range(len(run_data.observations)):
        keys += [replace(key, line=line) for key in measured]
    keys.append(FLAG_MAP)
    if config.monte_carlo.samples:
        keys += percentile_keys(solver.keys)
    if config.physics.source_size is not None or config.physics.filling_factor not in (None, 1.0):
        keys.append(FILLING_FACTOR)
    keys += _continuum_keys(run_data)
    keys += derived
    keys += [part_key(source, folder) for folder in solver.folders for source in sources]
    return tuple(dict.fromkeys(keys))


def _model_keys(solver: TileSolver) -> list[MapKey]:
    pairs = [(MapKey("model", folder=folder), MapKey("residual", folder=folder)) for folder in solver.folders]
    if len(solver.folders) > 1:
        pairs.append((MapKey("total_model"), MapKey("total_residual")))
    return [replace(key, line=line) for pair in pairs for line in range(solver.modelled) for key in pair]


def cube_keys(run_data: RunData, solver: TileSolver) -> tuple[MapKey, ...]:
    """Return the keys of the cubes that the config asks for."""
    output = run_data.config.output
    keys = []
    if output.model:
        keys += _model_keys(solver)
    if output.mask:
        lines = [line for line, observation in enumerate(run_data.observations) if not observation.cube.is_map]
        keys += [MapKey("mask", line=line) for line in lines]
    if output.channels:
        keys += CHANNEL_CUBES
    return tuple(keys)

"""Whether one species' band needs a fit of whole bands, as a trial fit of its brightest spectra shows."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....kernels.fit.lte import results
from ....kernels.jit import Array
from ....kernels.model.emitters import SIGMA, VELOCITY
from ....kernels.physics.radiative import radio_velocity
from ...config.schema import Config, LineSettings, SourceSettings
from ...engine.tiles import Tile
from ...engine.workspace import Workspace
from ...errors import InputError
from ...notes import SilentNotes
from ...species.mixtures import Ingredient
from ...stages.brightest import brightest_spectrum
from ...stages.identify.lines import OpenedLine
from ...stages.identify.matching import lines_in_band
from ...stages.run_data import prepare_run_data
from .. import lte
from ..common.base import TileData
from ..fitting.lte.problem import BandProblem

_FEWEST_CHANNELS = 32
_DETECTION_SIGMAS = 3.0
# Another line crowds the species if it has this share of the species' peak, and is this many times the noise.
_CROWDING_SHARE = 0.15
_CROWDING_SIGMAS = 5
# The species' own lines count if they have this share of its peak, and are blended if closer than this many sigmas.
_VISIBLE_SHARE = 0.05
_BLENDED_SIGMAS = 4.0


class _TrialFit(NamedTuple):
    """The fit of one species to one spectrum."""

    model: Array  # (channel,) K; NaN where it is not fitted
    outliers: Array  # (channel,) K: the residual where the fit has masked it, and else 0
    noise: float  # K
    centres: Array  # km/s: the species' lines in the band
    sigma: float  # km/s


def _mean_of_brightest(line: OpenedLine, workspace: Workspace) -> OpenedLine:
    """Return the line with a cube of one pixel, and with default settings."""
    (cube,) = brightest_spectrum([line.cube], workspace).cubes
    return line._replace(cube=cube, settings=LineSettings(file=line.settings.file), transitions=line.transitions[:1])


def _trial_fit(line: OpenedLine, config: Config, ingredient: Ingredient) -> _TrialFit | None:
    """Return the fit of a cube of one pixel with default settings, or None if the species is not detected."""
    velocity = config.source.velocity
    source = SourceSettings(velocity=velocity if isinstance(velocity, float) else None)
    defaults = Config(species=ingredient.name, method="lte", lines=(line.settings,), source=source)
    run_data = prepare_run_data(defaults, [line], lte.METHOD.needs, Workspace(), SilentNotes(), mixture=(ingredient,))
    problem = BandProblem.of(run_data)
    tile_data = TileData.of(Tile(0, 1, 0, 1), run_data.observations, [0.0], problem.assumed, _DETECTION_SIGMAS)
    pixels = problem.pixels(tile_data)
    table = problem.fit(tile_data, pixels, np.ones(1, bool)).table
    if not table[0, 0, results.COUNT]:
        return None
    models, is_masked = problem.drawn(tile_data, pixels, table)[0]
    model = models[0, :, 0]
    parameters = table[0, 0, results.EACH :]
    transitions = lines_in_band(line.cube, ingredient.species.transitions)
    frequencies = np.array([transition.frequency for transition in transitions])
    return _TrialFit(
        model=model,
        outliers=np.where(is_masked[:, 0], tile_data.lines[0].samples.planes()[:, 0] - model, 0.0),
        noise=pixels.noise[0, 0],
        centres=parameters[VELOCITY] + radio_velocity(frequencies, run_data.observations[0].line.reference),
        sigma=np.exp(parameters[SIGMA]),
    )


@np.errstate(all="ignore")
def _crowding_of_file(line: OpenedLine, config: Config, ingredient: Ingredient, workspace: Workspace) -> str | None:
    fit = _trial_fit(_mean_of_brightest(line, workspace), config, ingredient)
    if fit is None:
        return None
    brightness = np.abs(fit.model)
    peak = np.nanmax(brightness)
    heights = np.interp(fit.centres, line.cube.axis, np.nan_to_num(brightness), left=0, right=0)
    centres = np.sort(fit.centres[heights > _VISIBLE_SHARE * peak])
    if centres.size < 2:
        return None
    is_high = np.abs(fit.outliers) > max(_CROWDING_SHARE * peak, _CROWDING_SIGMAS * fit.noise)
    # A single high channel is a spike.
    if (is_high[1:] & is_high[:-1]).any():
        return "other lines crowd its own"
    # A rotation diagram can fit blends, as long as there are two; a method at a given T_ex cannot.
    is_blended = np.diff(centres) < _BLENDED_SIGMAS * fit.sigma
    is_too_blended = is_blended.all() if config.physics.tex is None else is_blended.any()
    return "its lines blend" if is_too_blended else None


def crowding(config: Config, lines: Sequence[OpenedLine], ingredient: Ingredient, workspace: Workspace) -> str | None:
    """Return the reason for a fit of whole bands, or None. Only files with several lines of the species are tried."""
    for line in lines:
        has_several = len(lines_in_band(line.cube, ingredient.species.transitions)) > 1
        if not has_several or line.cube.axis.size < _FEWEST_CHANNELS:
            continue
        # What the trial cannot fit is left to the method that was picked.
        with contextlib.suppress(InputError):
            if reason := _crowding_of_file(line, config, ingredient, workspace):
                return reason
    return None

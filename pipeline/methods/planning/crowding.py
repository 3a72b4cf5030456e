"""Whether one species' band needs method `lte`: a trial fit of its brightest spectra shows it."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from ....kernels.fit.lte import results
from ....kernels.model.emitters import SIGMA, VELOCITY
from ....kernels.physics.radiative import radio_velocity
from ...config.schema import Config, LineSettings, SourceSettings
from ...engine.samples import Samples
from ...engine.tiles import Tile
from ...engine.workspace import Workspace
from ...errors import InputError
from ...io.sky import Sky
from ...notes import SilentNotes
from ...species.mixtures import Ingredient
from ...stages.identify.lines import OpenedLine
from ...stages.identify.matching import lines_in_band
from ...stages.noise.sampling import take_sample
from ...stages.run_data import prepare_run_data
from .. import lte
from ..common.base import TileData
from ..fitting.lte.problem import BandProblem

_BRIGHTEST = 8
# Of the species' own peak: another line that is as high as this crowds it.
_CROWDING = 0.15
# In sigmas: lines closer than this are blended.
_BLENDED = 4.0


def _brightest(line: OpenedLine) -> OpenedLine:
    planes = take_sample(line.cube.samples).planes.reshape(line.cube.axis.size, -1)
    levelled = np.nan_to_num(planes - np.median(np.nan_to_num(planes), axis=0))
    chosen = np.argsort(np.abs(levelled).max(axis=0), kind="stable")[-_BRIGHTEST:]
    known = np.isfinite(planes[:, chosen]).sum(axis=0)
    spectrum = planes[:, chosen[known == known.max()]].mean(axis=1)
    cube = dataclasses.replace(
        line.cube, samples=Samples.in_memory(spectrum[:, None, None]), sky=Sky((1, 1), {}), channel_beams=None
    )
    return line._replace(cube=cube, settings=LineSettings(file=line.settings.file), transitions=line.transitions[:1])


@np.errstate(all="ignore")
def _trouble(line: OpenedLine, config: Config, own: Ingredient) -> str | None:
    line, velocity, tile = _brightest(line), config.source.velocity, Tile(0, 1, 0, 1)
    source = SourceSettings(velocity=velocity if isinstance(velocity, float) else None)
    plain = Config(species=own.name, method="lte", lines=(line.settings,), source=source)
    run_data = prepare_run_data(plain, [line], lte.METHOD.needs, Workspace(), SilentNotes())
    problem = BandProblem.of(dataclasses.replace(run_data, mixture=(own,)))
    tile_data = TileData.of(tile, run_data.observations, [0.0], problem.assumed, 3.0)
    pixels = problem.pixels(tile_data)
    found = problem.fit(tile_data, pixels, np.ones(1, bool)).table
    if not found[0, 0, results.COUNT]:
        return None
    (models, masked), (speed, log_sigma) = (
        problem.drawn(tile_data, pixels, found)[0],
        found[0, 0, results.EACH + np.array([VELOCITY, SIGMA])],
    )
    model, axis, sigma = np.abs(models[0, :, 0]), line.cube.axis, np.exp(log_sigma)
    frequencies = np.array([one.frequency for one in lines_in_band(line.cube, own.species.transitions)])
    centres = speed + radio_velocity(frequencies, run_data.observations[0].line.reference)
    heights = np.interp(centres, axis, np.nan_to_num(model), left=0, right=0)
    centres = np.sort(centres[heights > 0.05 * np.nanmax(model)])
    left = np.abs(tile_data.lines[0].samples.planes()[:, 0] - models[0, :, 0]) * masked[:, 0]
    is_high = left > max(_CROWDING * np.nanmax(model), 5 * pixels.noise[0, 0])
    if centres.size > 1 and (is_high[1:] & is_high[:-1]).any():
        return "other lines crowd its own"
    blended = np.diff(centres) < _BLENDED * sigma
    if blended.any() if config.physics.tex is not None else blended.size and blended.all():
        return "its lines blend"
    return None


def crowding(config: Config, lines: Sequence[OpenedLine], own: Ingredient) -> str | None:
    """The reason for `lte`, or None. Only files with several lines of the species are tried."""
    busy = [line for line in lines if len(lines_in_band(line.cube, own.species.transitions)) > 1]
    for line in (line for line in busy if line.cube.axis.size >= 32):
        # What the trial cannot fit is left to the method that was picked.
        with contextlib.suppress(InputError):
            if trouble := _trouble(line, config, own):
                return trouble
    return None

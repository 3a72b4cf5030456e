"""Fits of method lte to one spectrum, with one set of species after another, and the lines that each predicts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.coincidences import peak_ranges
from ....kernels.physics import flags
from ...config.lte import LteSpecies
from ...engine.tiles import Tile
from ...engine.workspace import Workspace
from ...methods import lte
from ...methods.common.base import Maps
from ...methods.common.maps import NTOT_LIMIT, SIGMA, TEX, VELOCITY, error_of
from ...methods.planning.checking import CheckedRun
from ...methods.planning.plan import make_job, prepare_lines
from ...notes import SilentNotes
from ...results.registry import FLAG_MAP, NTOT, MapKey
from ...species.mixtures import Ingredient, tied
from ...species.model import Species
from ...stages.identify.features import SurveyedBand
from ...stages.identify.lines import OpenedLine
from ...stages.moments import TileLine
from ...stages.run_data import RunData

_PIXEL = Tile(0, 1, 0, 1)
# A model explains a feature if it has this share of the feature's area; blends and opacity account for the rest.
_EXPLAINED_SHARE = 1 / 3
# A predicted line is missed if the spectrum has less than this share of its area.
_MISSED_SHARE = 0.5


class SpeciesFit(NamedTuple):
    """One species' part of a fit. N and its errors are NaN if it is not found, and `limit` if it is."""

    ntot: float  # cm^-2
    ntot_error: float
    limit: float
    tex: float  # K
    tex_error: float
    measures_tex: bool  # its lines determine the temperature, and not the config or a prior
    velocity: float  # km/s
    sigma: float  # km/s
    flags: int
    models: list[Array]  # (channel,) K, for each band

    @property
    def is_found(self) -> bool:
        return bool(np.isfinite(self.ntot))


@dataclass(frozen=True, eq=False)
class SpectrumFitter:
    """One spectrum, in one or more bands, whose noise and continuum have been measured."""

    run_data: RunData
    lines: Sequence[OpenedLine]
    spectra: Sequence[Array]  # (channel,) K less the continuum, for each band
    noise: Sequence[float]  # K

    @classmethod
    def of(cls, run: CheckedRun) -> "SpectrumFitter":
        """Return the fitter for a run of one pixel."""
        output = run.config.output.model_copy(update={"model": True, "channels": False})
        fit = lte.METHOD.resolve_fit(run.config, run.lines, SilentNotes())
        config = run.config.model_copy(update={"output": output, "fit": fit})
        run_data = prepare_lines(run._replace(config=config), Workspace(), SilentNotes())
        tile_lines = [TileLine.of(observation, _PIXEL, 0.0, True) for observation in run_data.observations]
        spectra = [np.nan_to_num(line.samples.planes()[:, 0]) for line in tile_lines]
        return cls(run_data, run.lines, spectra, [float(line.rms[0]) for line in tile_lines])

    def _species_fit(self, maps: Maps, folder: str) -> SpeciesFit:
        def value(key: MapKey) -> float:
            return float(maps[key.in_folder(folder)][0])

        models = [maps[MapKey("model", line=band, folder=folder)][:, 0] for band in range(len(self.lines))]
        bits = int(value(FLAG_MAP))
        config = self.run_data.config
        is_given = config.physics.tex is not None or config.fit.fixed.tex is not None
        return SpeciesFit(
            ntot=value(NTOT),
            ntot_error=value(error_of(NTOT)),
            limit=value(NTOT_LIMIT),
            tex=value(TEX),
            tex_error=value(error_of(TEX)),
            measures_tex=not (is_given or bits & (flags.BORROWED | flags.AT_BOUND)),
            velocity=value(VELOCITY),
            sigma=value(SIGMA),
            flags=bits,
            models=[np.nan_to_num(model) for model in models],
        )

    def fit(self, species: Sequence[tuple[Species, LteSpecies]]) -> list[SpeciesFit]:
        """Return each species' part of a fit of them all, in which isotopologues are tied as in a run."""
        # Numbers serve as the names of their maps' folders.
        mixture = tied([Ingredient(str(index), *pair) for index, pair in enumerate(species)])
        job = make_job(replace(self.run_data, mixture=tuple(mixture)), self.lines)
        maps = job.maps(job.tile_data(_PIXEL, job.read_lines(_PIXEL)))
        return [self._species_fit(maps, folder) for folder in job.solver.folders]

    def explained(self, bands: Sequence[SurveyedBand], fits: Sequence[SpeciesFit]) -> set[int]:
        """Return the features, numbered through all bands, that these species account for together."""
        shares = []
        for index, (band, spectrum) in enumerate(zip(bands, self.spectra, strict=True)):
            model = sum((fit.models[index] for fit in fits), np.zeros_like(spectrum))
            for feature in band.features:
                data = spectrum[feature.channels]
                shares.append(np.dot(model[feature.channels], data) / (np.dot(data, data) or 1.0))
        return {number for number, share in enumerate(shares) if share > _EXPLAINED_SHARE}

    def count_lines(self, fit: SpeciesFit, sigmas: float) -> tuple[int, int]:
        """Return how many of the lines that a fit predicts above `sigmas` are in the spectrum, and how many are not."""
        matched = 0
        missed = 0
        for band, model in enumerate(fit.models):
            noise_model = self.run_data.observations[band].noise
            for start, stop in peak_ranges(np.abs(model), self.noise[band] / sigmas):
                signs = np.zeros(model.size)
                signs[start:stop] = np.sign(model[start:stop])
                threshold = sigmas * self.noise[band] * noise_model.sum_error(signs)
                predicted = float(signs @ model)
                seen = float(signs @ self.spectra[band])
                if seen < min(_MISSED_SHARE * predicted, predicted - threshold):
                    missed += 1
                elif min(seen, predicted) > threshold:
                    matched += 1
        return matched, missed

"""The maps of a fit of whole bands. Those of each further species have its folder before their names."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .....kernels.fit.lte import results
from .....kernels.fit.lte.pixels import BandPixels
from .....kernels.fit.lte.state import PARAMETERS
from .....kernels.jit import Array
from .....kernels.physics import flags
from .....kernels.physics.flux import gaussian_filling_factor
from ....species.mixtures import Ingredient
from ...common.base import Maps, TileData, line_suffix, with_errors
from .limits import KEYS
from .passes import FirstFits
from .problem import BandProblem

_TOTALS = {
    "ntot": results.NTOT,
    "ntot_error": results.ERROR,
    "ntot_error_stat": results.ERROR_STAT,
    "ntot_limit": results.LIMIT,
    "tau": results.TAU,
    "chi2": results.CHI2,
    "moment0": results.AREA,
    "moment0_error": results.AREA_ERROR,
}


def prefixes_of(mixture: Sequence[Ingredient]) -> tuple[str, ...]:
    return ("", *(f"{one.folder}/" for one in mixture[1:]))


def drawn_maps(
    problem: BandProblem, prefixes: Sequence[str], tile_data: TileData, pixels: BandPixels, fits: Array
) -> Maps:
    """(channel, pixel) for each file: each species' model, their sum, and what is masked."""
    maps = Maps()
    for file, (models, masked) in enumerate(problem.drawn(tile_data, pixels, fits)):
        models[..., tile_data.marked(flags.UNOBSERVED)] = np.nan
        drawn = {f"{prefix}model": model for prefix, model in zip(prefixes, models, strict=True)}
        drawn |= {"total_model": models.sum(axis=0), "masked": masked}
        maps |= {name + line_suffix(file): values for name, values in drawn.items()}
    return maps


@dataclass(frozen=True, eq=False)
class BandFit:
    problem: BandProblem
    first: FirstFits
    prefixes: tuple[str, ...]  # of each species' maps

    @property
    def names(self) -> tuple[str, ...]:
        limits, most, names = self.problem.limits, self.first.most, []
        for species, prefix in enumerate(self.prefixes):
            each = with_errors(
                "ntot", "tex", "velocity", "sigma", *["source_size"] * limits.is_free(species, "source_size")
            )
            own = [*_TOTALS, *each, *with_errors("trot"), *["filling_factor"] * limits.has_size, "flags"]
            own += ["components", *(f"{name}_c{n + 1}" for n in range(most) for name in each)] * (most > 1)
            names += [prefix + name for name in dict.fromkeys(own)]
        return tuple(names)

    def _maps(self, own: Array) -> Maps:
        """own: (pixel, column) of one species."""
        maps, count = {}, own[:, results.COUNT]
        for number in range(self.first.most):
            values, errors = own[:, results.EACH :].reshape(len(own), -1, 2, PARAMETERS)[:, number].transpose(1, 2, 0)
            for index, key in enumerate(KEYS):
                value = np.exp(values[index]) if index else values[index]
                maps[f"{key}_c{number + 1}"] = value
                maps[f"{key}_error_c{number + 1}"] = value * np.sinh(errors[index]) if index else errors[index]
        maps |= {name: maps[f"{name}_c1"] for name in with_errors(*KEYS)}
        maps |= {name: own[:, column] for name, column in _TOTALS.items()}
        maps |= {"trot": np.where(count > 0, maps["tex"], np.nan), "trot_error": maps["tex_error"]}
        maps["components"] = np.where(count > 0, count, np.nan)
        if self.problem.limits.has_size:
            maps["filling_factor"] = gaussian_filling_factor(maps["source_size"], *self.problem.line_list.beam[0])
        return maps

    def __call__(self, tile_data: TileData) -> Maps:
        problem, found, pixels = self.problem, self.first.read(tile_data.tile).copy(), None
        expected = np.tile(problem.expected, (tile_data.bits.size, problem.species, 1))
        again = self.first.inform(tile_data.tile, expected) | tile_data.is_draw
        if again.any() or tile_data.wants_models:
            pixels = problem.pixels(tile_data).changed(expected=expected)
            refitted = replace(problem, components=self.first.most).fit(tile_data, pixels, again)
            found[again, :, : refitted.shape[2]] = refitted[again]
        # A whole band nearly always has a blank channel somewhere, and the fit does not need it.
        shared, maps = tile_data.bits & ~np.int16(flags.BLANK_CHANNELS), Maps()
        for species, prefix in enumerate(self.prefixes):
            own = self._maps(found[:, species]) | {"flags": shared | found[:, species, results.BITS].astype(np.int16)}
            maps |= {prefix + name: values for name, values in own.items()}
        tile_data.bits[:] = maps["flags"]
        return maps | (
            drawn_maps(problem, self.prefixes, tile_data, pixels, found) if pixels and tile_data.wants_models else {}
        )

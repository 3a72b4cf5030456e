"""The fits of the first pass over whole bands, and what a faint or undetected species takes from those around it."""

from dataclasses import dataclass

import numpy as np

from .....kernels.fit.lte import results, selection
from .....kernels.fit.lte.pixels import blank_results
from .....kernels.fit.lte.state import TEMPERATURE
from .....kernels.fit.profiles.priors import WIDTHS_PER_SIGMA, InverseTemperature, Prior
from .....kernels.jit import Array
from .....kernels.model.emitters import SIGMA, VELOCITY
from .....kernels.neighbours.fits import disc
from .....kernels.neighbours.temperatures import (
    Lattice,
    NeighbourEvidence,
    Pooling,
    error_alone,
    spatial_prior,
    unless_measured,
)
from .....kernels.numerics.quadrature import sum_along
from ....engine.pixel_table import PixelTable
from ....engine.tiles import Tile

# The columns of the results that have the velocity, ln sigma and ln T of a species' strongest component.
SHAPE_COLUMNS = [results.EACH + VELOCITY, results.EACH + SIGMA, results.EACH + TEMPERATURE]
_VELOCITY, _LOG_SIGMA, _LOG_TEMPERATURE = SHAPE_COLUMNS
# A temperature that is measured to this fractional error takes no spatial prior.
_PRECISE_ENOUGH = 0.06
# A spatial prior is worth a refit if it is narrower than this share of the weak one.
_USEFUL_NARROWING = 0.9
# A velocity and a width are taken from this many of the nearest detections.
_NEAREST = 4
# Components are the same gas if their velocities differ by no more than this many times the sum of their sigmas.
_SAME_GAS_SIGMAS = 2
# In the logarithm: the largest ratio of brightness over which the trend of the temperature is followed.
_LARGEST_LOG_RATIO = 3


def is_faint(fits: Array) -> Array:
    """Return whether a temperature may be uncertain enough for a spatial prior. fits: (pixel, column)."""
    # The evidence is on 1/T. The margin of 1.5 in variance allows for judging it at the neighbours' T later.
    return fits[:, results.EVIDENCE_WEIGHT] * _PRECISE_ENOUGH**2 < 1.5 * np.exp(2 * fits[:, _LOG_TEMPERATURE])


def neighbour_evidence(fits: Array, places: Array) -> NeighbourEvidence:
    """Return the evidence on 1/T of the neighbours whose strongest component lies at the pixel's velocity.

    fits: (pixel of a block, column) of one species. places: (pixel, 1 + neighbour) indices into them, itself first.
    """
    neighbours = places[:, 1:]
    velocity = fits[places, _VELOCITY]
    sigma = np.exp(fits[places, _LOG_SIGMA])
    is_other_gas = np.abs(velocity[:, 1:] - velocity[:, :1]) > _SAME_GAS_SIGMAS * (sigma[:, 1:] + sigma[:, :1])

    log_area = np.where(fits[:, results.COUNT] > 0, np.log(np.abs(fits[:, results.AREA])), np.nan)[places]
    log_ratio = np.nan_to_num(log_area[:, :1] - log_area[:, 1:])
    log_ratio = np.clip(log_ratio, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO).astype(float)

    # Noise that raises a temperature also raises its weight, so the total weight is shared out by signal-to-noise.
    weight = fits[neighbours, results.EVIDENCE_WEIGHT].astype(float)
    power = np.square(fits[:, results.AREA] / fits[:, results.AREA_ERROR])[neighbours]
    power = np.where((weight > 0) & ~is_other_gas, power, 0.0)
    weight_per_power = np.nan_to_num(sum_along(weight * (power > 0)) / sum_along(power.astype(float)))
    value = np.nan_to_num(fits[neighbours, results.EVIDENCE].astype(float))
    return NeighbourEvidence(value, power * weight_per_power[:, None], log_ratio, np.ones_like(log_ratio))


def _nearest_shape(fits: Array, places: Array) -> Array:
    """Return the mean velocity and ln sigma (pixel, 2) of the nearest neighbours with a detection, or NaN."""
    shapes = fits[:, [_VELOCITY, _LOG_SIGMA]][places[:, 1:]]
    is_detected = np.isfinite(shapes[..., :1])
    is_nearest = is_detected & (np.cumsum(is_detected, axis=1) <= _NEAREST)
    return np.where(is_nearest, shapes, 0).sum(axis=1) / is_nearest.sum(axis=1)


@dataclass(frozen=True, eq=False)
class FirstFits:
    """The stored fits of every pixel on its own, with the spatial priors that have been chosen for them."""

    table: PixelTable
    species: int
    lattice: Lattice
    most_components: int = 1  # in any pixel
    typical: Array | None = None  # (species, SHAPE_COLUMNS) the medians over the map; None without spatial priors
    poolings: tuple[Pooling, ...] = ()  # the spatial prior on each species' temperature

    def read(self, tile: Tile) -> Array:
        """Return a tile's fits, (pixel, species, column and then slope)."""
        return self.table.read(tile).T.reshape(tile.size, self.species, -1)

    def around(self, tile: Tile) -> tuple[Array, Array]:
        """Return the fits of a tile with its margin, and the indices (pixel, 1 + neighbour) of each pixel's among them.

        One more, empty pixel stands for all that lie beyond the map.
        """
        offsets = np.vstack([(0, 0), disc(self.lattice.squared_radii[-1]) * self.lattice.stride])
        block = tile.grown(int(offsets.max()), self.table.samples.shape[1:])
        height, width = block.shape
        inner = tile.within(block)
        y, x = np.mgrid[inner.rows, inner.columns].reshape(2, -1, 1) + offsets.T[:, None]
        is_inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
        needed = slice(_LOG_TEMPERATURE + 1)
        fits = np.concatenate([self.read(block)[..., needed], blank_results(1, self.species, 1)[..., needed]])
        return fits, np.where(is_inside, y * width + x, block.size)

    def _spatial_prior(self, species: int, fits: Array, places: Array, weak: Prior) -> Prior:
        """Return the prior on ln T that the neighbours give, or the weak one where a pixel's own data suffice."""
        if not self.poolings[species].squared_radius:
            return weak
        scale = InverseTemperature()
        evidence = neighbour_evidence(fits, places)
        prior = spatial_prior(scale, weak, evidence, self.poolings[species], self.lattice.inflation)
        own_error = error_alone(scale, prior, fits[places[:, 0], results.EVIDENCE_WEIGHT].astype(float))
        # A pixel without a detection has an infinite or unknown error, for which any large number will do.
        return unless_measured(weak, prior, np.fmin(own_error / _PRECISE_ENOUGH, 9.0))

    def _inform_species(self, species: int, typical: Array, fits: Array, places: Array, expected: Array) -> Array:
        """Fill in one species' expectations (pixel, EXPECTATIONS), and return the pixels that gain by it."""
        own_fits = fits[places[:, 0]]
        may_gain = own_fits[:, results.COUNT] == 0
        if self.poolings[species].squared_radius:
            may_gain |= is_faint(own_fits)
        rows = np.flatnonzero(may_gain)
        if not rows.size:
            return rows
        is_absent = own_fits[rows, results.COUNT] == 0
        weak = Prior(expected[rows, selection.PRIOR_CENTRE], expected[rows, selection.PRIOR_WIDTH])
        prior = self._spatial_prior(species, fits, places[rows], weak)
        is_narrowed = prior.width < _USEFUL_NARROWING * weak.width
        gains = is_narrowed | is_absent

        typical_shape, typical_temperature = typical[:2], typical[2]
        expected[rows, selection.PRIOR_CENTRE] = np.where(is_absent & ~is_narrowed, typical_temperature, prior.centre)
        expected[rows, selection.PRIOR_WIDTH] = np.minimum(prior.width * WIDTHS_PER_SIGMA, weak.width)
        expected[rows, selection.INFORMED] += gains
        shape = _nearest_shape(fits, places[rows])
        expected[rows, selection.LIKELY_VELOCITY :] = np.where(np.isnan(shape), typical_shape, shape)
        return rows[gains]

    @np.errstate(all="ignore")
    def inform(self, tile: Tile, expected: Array) -> Array:
        """Fill in what other pixels say of the faint and the undetected species, and return which pixels gain by it.

        expected: (pixel, species, EXPECTATIONS).
        """
        gains = np.zeros(tile.size, bool)
        if self.typical is None:
            return gains
        fits, places = self.around(tile)
        for species, typical in enumerate(self.typical):
            if np.isfinite(typical[0]):
                gains[self._inform_species(species, typical, fits[:, species], places, expected[:, species])] = True
        return gains

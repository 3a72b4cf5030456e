"""The velocities that a source is expected to have before its spectra are seen, from the Galaxy and the headers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.coincidences import velocity_density
from ...io.cube import Cube


class Expectation(NamedTuple):
    """One part of the prior."""

    weight: float
    centre: float  # km/s
    reach: float  # km/s: it is flat this far from the centre, and falls steeply beyond


class Tuning(NamedTuple):
    """A line that a band may have been centred on."""

    cube: Cube
    frequency: float  # Hz
    is_certain: bool = True  # else the header's rest frequency is more likely that of another spectral window


# Half of the sources are in nearby clouds, nearly all others are elsewhere in the Galaxy, and a few are other galaxies.
_NEARBY = Expectation(1.0, 0.0, 15.0)
_GALAXY = Expectation(1.0, 0.0, 120.0)
_NEARBY_GALAXIES = Expectation(0.01, 300.0, 600.0)
_DISTANT_GALAXIES = Expectation(0.01, 2500.0, 3000.0)
_EXTRAGALACTIC = (_NEARBY_GALAXIES, _DISTANT_GALAXIES)
# km/s: the FWHM at which a line is as likely to be another galaxy's.
_BROADEST_GALACTIC_LINE = 60.0
# A given redshift is taken to be good to this many km/s.
_AT_REDSHIFT = Expectation(1.0, 0.0, 300.0)
# The weight and the reach in km/s of a header's source velocity, which an observer has often rounded or guessed.
_STATED_WEIGHT = 1.0
_STATED_REACH = 10.0
# An observer who tunes to a line puts the source about this near to the band's middle, as a share of the band.
_CENTRING_WEIGHT = 0.3
_UNCERTAIN_CENTRING_WEIGHT = 0.03
_CENTRING_SHARE = 1 / 8
# In reaches: a part of the prior is negligible beyond this.
_NEGLIGIBLE_REACHES = 3


class VelocityPrior(NamedTuple):
    """A mixture of expectations."""

    parts: tuple[Expectation, ...]

    def log_density(self, velocities: Array, fwhm: Array | float = 0.0) -> Array:
        """Return ln of the prior density at each velocity, up to a constant, for a line of this FWHM in km/s."""
        # The broader a line is, the likelier it is another galaxy's.
        is_galactic = 1 / (1 + (fwhm / _BROADEST_GALACTIC_LINE) ** 4)
        weights = {_NEARBY: is_galactic, _GALAXY: is_galactic}
        weights |= {part: part.weight + (1 - is_galactic) / 2 for part in _EXTRAGALACTIC}
        densities = [
            weights.get(part, part.weight) * velocity_density(velocities, part.centre, np.maximum(part.reach, fwhm / 2))
            for part in self.parts
        ]
        return np.log(sum(densities))

    def impartial(self) -> "VelocityPrior":
        """Return the prior without its preference for nearby clouds, for a choice between clouds that are all real."""
        return VelocityPrior(tuple(part for part in self.parts if part is not _NEARBY))

    def shortfall(self, velocity: float) -> float:
        """Return ln of the factor by which the prior at a velocity falls short of its highest."""
        log_densities = self.log_density(np.array([velocity, *(part.centre for part in self.parts)]))
        return float(log_densities.max() - log_densities[0])

    @property
    def likely_ranges(self) -> list[tuple[float, float]]:
        """The velocities, km/s, at which a source is sought even if the lines to be mapped are then not observed."""
        reaches = [(part.centre, _NEGLIGIBLE_REACHES * part.reach) for part in self.parts if part not in _EXTRAGALACTIC]
        return [(centre - reach, centre + reach) for centre, reach in reaches]


def prior_from_headers(cubes: Sequence[Cube], tunings: Sequence[Tuning]) -> VelocityPrior:
    """Return the prior for the bands of these files, some of which may have been tuned to a line."""
    parts = [_NEARBY, _GALAXY, *_EXTRAGALACTIC]
    for cube in cubes:
        if cube.redshift:
            parts.append(_AT_REDSHIFT._replace(weight=1 / len(cubes)))
        else:
            weight = _STATED_WEIGHT / len(cubes)
            parts += [Expectation(weight, velocity, _STATED_REACH) for velocity in cube.stated_velocities]
    for cube, frequency, is_certain in tunings:
        axis = cube.referred_to(frequency).axis
        reach = max(_CENTRING_SHARE * float(np.ptp(axis)), _GALAXY.reach)
        weight = _CENTRING_WEIGHT if is_certain else _UNCERTAIN_CENTRING_WEIGHT
        parts.append(Expectation(weight / len(cubes), float(axis.mean()), reach))
    return VelocityPrior(tuple(parts))


def disagreeing_header(cubes: Sequence[Cube], velocity: float, fwhm: float) -> float | None:
    """Return the nearest of the velocities that the headers state, if a line of this FWHM is plainly at none."""
    stated = [each for cube in cubes if not cube.redshift for each in cube.stated_velocities]
    nearest = min(stated, key=lambda each: abs(each - velocity), default=velocity)
    return nearest if abs(nearest - velocity) > _NEGLIGIBLE_REACHES * _STATED_REACH + fwhm else None


def prior_about(low: float, high: float) -> VelocityPrior:
    """Return the prior for a source that is said to lie between two velocities, km/s."""
    return VelocityPrior((Expectation(1.0, (low + high) / 2, (high - low) / 2),))

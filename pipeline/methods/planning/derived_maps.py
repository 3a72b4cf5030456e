"""What follows from the maps of any method: the column in each channel, the abundance and the non-thermal width."""

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np

from ....kernels.integrals.channels import measured_channels, modelled_channels
from ....kernels.jit import Array
from ....kernels.physics.column import opaque_brightness
from ....kernels.physics.totals import quotient
from ....kernels.physics.turbulence import mach_number, nonthermal_sigma
from ...errors import InputError
from ...io.auxiliary import Field, values_in
from ...results.registry import NTOT, MapKey
from ...stages.given_temperature import GivenTemperature
from ...stages.run_data import RunData
from ..common.base import Maps, TileData
from ..common.maps import FILLING_FACTOR, NTOT_ERROR, NTOT_ERROR_STAT, SIGMA, TEX, error_of, with_errors
from ..common.method import TileSolver

CHANNEL_CUBES = (MapKey("tau_channels"), *with_errors(MapKey("ntot_channels")))
_TKIN = MapKey("tkin")
# K: stands in for the noise of data that have none, so that the channels still get their shares of the error.
_LEAST_NOISE = 1e-20


class DerivedMaps(Protocol):
    """Further maps that follow from those of any method. `derived_maps` lists the kinds."""

    KEYS: ClassVar[tuple[MapKey, ...]]

    def maps(self, tile_data: TileData, maps: Maps) -> Maps:
        """Return the maps of `KEYS`, each (pixel,), given the method's own and the moments."""


def _channels_of_fit(tile_data: TileData, maps: Maps, solver: TileSolver) -> tuple[Array, Array, Array]:
    """Return tau, N and the share of the error in each channel, from the fitted components."""
    line = tile_data.lines[0].observation.line
    cube = tile_data.lines[0].observation.cube
    tau, column = np.zeros((2, cube.axis.size, tile_data.bits.size))
    numbers = [
        key.component for key in solver.keys if key.component is not None and replace(key, component=None) == NTOT
    ]
    for component in numbers or (None,):
        ntot, tau_total, velocity, sigma = (
            maps[MapKey(quantity, component=component)] for quantity in ("ntot", "tau_total", "velocity", "sigma")
        )
        pixels = np.flatnonzero(ntot > 0)
        profile, share = modelled_channels(
            cube.axis,
            cube.widths,
            line.offsets,
            line.strengths,
            velocity[pixels].astype(float),
            sigma[pixels].astype(float),
        )
        tau[:, pixels] += profile * tau_total[pixels] * line.constants.fraction
        column[:, pixels] += share * ntot[pixels]
    return tau, column, column / column.sum(axis=0)


def _channels_of_data(tile_data: TileData, maps: Maps, is_thin: bool) -> tuple[Array, Array, Array]:
    """Return tau, N up to a factor, and the share of the error in each channel, from the measured spectra."""
    tile_line = tile_data.lines[0]
    observation = tile_line.observation
    span = observation.span
    opaque = opaque_brightness(observation.line.constants, tile_data.at, maps[TEX].astype(float))
    kelvins = tile_line.window_spectra().T
    noise = np.fmax(tile_line.rms, _LEAST_NOISE) * observation.noise.profile[span, None]
    in_window = measured_channels(kelvins, opaque, noise, observation.cube.widths[span], is_thin)
    cubes = np.zeros((3, observation.window.size, tile_data.bits.size))
    cubes[:, span] = np.where(np.isnan(kelvins), 0.0, in_window)
    tau, column, error = cubes
    return tau, column, error / np.sqrt(np.square(error).sum(axis=0))


def channel_cubes(tile_data: TileData, maps: Maps, solver: TileSolver, is_thin: bool) -> Maps:
    """Return the cubes (channel, pixel) of tau, N and its error, which are NaN where there is no N.

    The errors add up to the statistical error of N: linearly for a fit, and otherwise in quadrature.
    """
    if solver.fits_profile:
        tau, column, error_share = _channels_of_fit(tile_data, maps, solver)
    else:
        tau, column, error_share = _channels_of_data(tile_data, maps, is_thin)
    tau = np.where(np.isfinite(maps[NTOT]), tau, np.nan)
    column = column * (maps[NTOT] / column.sum(axis=0))
    return dict(zip(CHANNEL_CUBES, (tau, column, error_share * maps[NTOT_ERROR_STAT]), strict=True))


@dataclass(frozen=True, eq=False)
class Abundance:
    """The maps of the beam-averaged N over N(H2)."""

    h2_column: Field  # cm^-2
    h2_column_error: Field

    KEYS: ClassVar[tuple[MapKey, ...]] = with_errors(MapKey("abundance"))

    @classmethod
    def of(cls, run_data: RunData) -> "Abundance | None":
        """Return None unless the config gives N(H2)."""
        source = run_data.config.source
        if source.h2_column is None:
            return None
        column = run_data.grid.field("source.h2_column", source.h2_column, "cm-2")
        return cls(column, run_data.grid.error_field("source.h2_column_error", source.h2_column_error, "cm-2", column))

    def maps(self, tile_data: TileData, maps: Maps) -> Maps:
        filling = maps[FILLING_FACTOR]
        h2_column = values_in(self.h2_column, tile_data.tile)
        h2_column_error = values_in(self.h2_column_error, tile_data.tile)
        abundance = quotient(filling * maps[NTOT], filling * maps[NTOT_ERROR], h2_column, h2_column_error)
        return dict(zip(self.KEYS, abundance, strict=True))


def _width_key(run_data: RunData, solver: TileSolver) -> MapKey | None:
    """Return the map of the velocity dispersion. The second moment is one only without hyperfine structure."""
    if SIGMA in solver.keys:
        return SIGMA
    first = run_data.observations[0]
    is_single_line = not first.cube.is_map and np.ptp(first.line.offsets) < first.cube.widths.min()
    return MapKey("moment2") if is_single_line else None


@dataclass(frozen=True, eq=False)
class Turbulence:
    """The maps of the non-thermal velocity dispersion and the Mach number."""

    mass: float  # of the molecule, in atomic mass units
    width: MapKey
    given_tkin: GivenTemperature | None = None  # in place of the method's own

    KEYS: ClassVar[tuple[MapKey, ...]] = with_errors(MapKey("sigma_nonthermal"), MapKey("mach"))

    @classmethod
    def of(cls, run_data: RunData, solver: TileSolver) -> "Turbulence | None":
        """Return None unless the run has a width and a T_kin."""
        tkin = run_data.config.source.tkin
        species = run_data.mixture[0].species if run_data.mixture else run_data.species[0]
        width = _width_key(run_data, solver)
        if not (species.mass and width):
            if tkin is None:
                return None
            lacking = "a fitted width, or a line without hyperfine structure" if species.mass else "the species' `mass`"
            raise InputError(f"source.tkin: a non-thermal width needs {lacking}. Remove the key.")
        if tkin is None:
            return cls(species.mass, width) if _TKIN in solver.keys else None
        frequency = run_data.observations[0].line.reference
        return cls(species.mass, width, GivenTemperature.of("tkin", tkin, frequency, run_data.grid))

    def maps(self, tile_data: TileData, maps: Maps) -> Maps:
        if self.given_tkin:
            tkin = values_in(self.given_tkin.value, tile_data.tile)
            tkin_error = self.given_tkin.errors(tile_data.tile)
        else:
            tkin = maps[_TKIN]
            tkin_error = np.nan_to_num(maps[error_of(_TKIN)])
        inputs = maps[self.width], maps.get(error_of(self.width), np.nan), tkin, tkin_error, self.mass
        results = *nonthermal_sigma(*inputs), *mach_number(*inputs)
        return {
            key: np.broadcast_to(values, tile_data.bits.size) for key, values in zip(self.KEYS, results, strict=True)
        }


def derived_maps(run_data: RunData, solver: TileSolver) -> tuple[DerivedMaps, ...]:
    """Return the kinds of derived maps that the config asks for."""
    kinds = (Abundance.of(run_data), Turbulence.of(run_data, solver))
    return tuple(kind for kind in kinds if kind)

"""Maps and cubes that follow from those of any method: the column in each channel, and the non-thermal width."""

from dataclasses import dataclass

import numpy as np

from ....kernels.integrals.channels import measured_channels, modelled_channels
from ....kernels.jit import Array
from ....kernels.physics.column import Conditions, opaque_brightness
from ....kernels.physics.turbulence import mach_number, nonthermal_sigma
from ...errors import InputError
from ...io.auxiliary import values_in
from ...stages.given_temperature import GivenTemperature
from ...stages.run_data import RunData
from ..common.base import Maps, TileData, TileSolver, with_errors

CHANNEL_CUBES = ("tau_channels", "ntot_channels", "ntot_channels_error")


def _from_fit(tile_data: TileData, maps: Maps, names: tuple[str, ...]) -> tuple[Array, Array, Array]:
    observation = tile_data.lines[0].observation
    line, cube = observation.line, observation.cube
    tau, column = np.zeros((2, cube.axis.size, tile_data.bits.size))
    for suffix in [name.removeprefix("ntot") for name in names if name.startswith("ntot_c")] or [""]:
        has = np.flatnonzero(maps[f"ntot{suffix}"] > 0)
        shapes = (maps[name + suffix][has].astype(float) for name in ("velocity", "sigma"))
        profile, share = modelled_channels(cube.axis, cube.widths, line.offsets, line.strengths, *shapes)
        tau[:, has] += profile * maps[f"tau_total{suffix}"][has] * line.constants.fraction
        column[:, has] += share * maps[f"ntot{suffix}"][has]
    return tau, column, column / column.sum(axis=0)


def _from_data(tile_data: TileData, maps: Maps, is_thin: bool) -> tuple[Array, Array, Array]:
    tile_line = tile_data.lines[0]
    observation, span = tile_line.observation, tile_line.observation.span
    opaque = opaque_brightness(observation.line.constants, Conditions(*tile_data.conditions), maps["tex"].astype(float))
    kelvins, found = tile_line.window_spectra().T, np.zeros((3, observation.window.size, tile_data.bits.size))
    noise = np.fmax(tile_line.rms, 1e-20) * observation.noise.profile[span, None]
    found[:, span] = np.where(
        np.isnan(kelvins), 0.0, measured_channels(kelvins, opaque, noise, observation.cube.widths[span], is_thin)
    )
    return found[0], found[1], found[2] / np.sqrt(np.square(found[2]).sum(axis=0))


def channel_cubes(tile_data: TileData, maps: Maps, names: tuple[str, ...], is_thin: bool) -> Maps:
    """(channel, pixel). The errors add up to `ntot_error_stat`: linearly for a fit, and else in squares."""
    tau, column, error = (
        _from_fit(tile_data, maps, names) if "tau_total" in names else _from_data(tile_data, maps, is_thin)
    )
    cubes = tau + 0 * maps["ntot"], column * (maps["ntot"] / column.sum(axis=0)), error * maps["ntot_error_stat"]
    return dict(zip(CHANNEL_CUBES, cubes, strict=True))


@dataclass(frozen=True, eq=False)
class Turbulence:
    mass: float
    given: GivenTemperature | None  # T_kin, in place of the run's own
    width: str  # the name of its map

    NAMES = with_errors("sigma_nonthermal", "mach")

    @classmethod
    def of(cls, run_data: RunData, solver: TileSolver) -> "Turbulence | None":
        """None unless the run has a width and a T_kin."""
        first, tkin = run_data.observations[0], run_data.config.source.tkin
        mass = (run_data.mixture[0].species if run_data.mixture else run_data.species[0]).mass
        is_single = not first.cube.is_map and np.ptp(first.line.offsets) < first.cube.widths.min()
        width = "sigma" if "sigma" in solver.names else "moment2" if is_single else None
        if tkin is not None and not (mass and width):
            lacking = "a fitted width, or a line without hyperfine structure" if mass else "the species' `mass`"
            raise InputError(f"source.tkin: a non-thermal width needs {lacking}. Remove the key.")
        if not (mass and width and (tkin is not None or "tkin" in solver.names)):
            return None
        return cls(
            mass,
            None if tkin is None else GivenTemperature.of("tkin", tkin, first.line.reference, run_data.grid),
            width,
        )

    def maps(self, tile_data: TileData, maps: Maps) -> Maps:
        if self.given:
            tkin = values_in(self.given.value, tile_data.tile), self.given.errors(tile_data.tile)
        else:
            tkin = maps["tkin"], np.nan_to_num(maps["tkin_error"])
        sigma = maps[self.width], maps.get(f"{self.width}_error", np.nan)
        values = *nonthermal_sigma(*sigma, *tkin, self.mass), *mach_number(*sigma, *tkin, self.mass)
        return {name: np.broadcast_to(own, tile_data.bits.size) for name, own in zip(self.NAMES, values, strict=True)}

"""Maps and cubes that follow from those of any method: the column in each channel, and the non-thermal width."""

from dataclasses import dataclass

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.column import Conditions, opaque_brightness
from ...kernels.physics.turbulence import mach_number, nonthermal_sigma
from ...kernels.solving.integrals.channels import measured_channels, modelled_channels
from ..cubes.auxiliary import values_in
from ..errors import InputError
from ..solvers.base import Maps, Patch, Recipe, with_errors
from ..spectra.inherited import Inherited
from ..spectra.scene import Scene

CHANNEL_CUBES = ("tau_channels", "ntot_channels", "ntot_channels_error")


def _from_fit(patch: Patch, maps: Maps, names: tuple[str, ...]) -> tuple[Array, Array, Array]:
    observation = patch.readings[0].observation
    line, cube = observation.line, observation.cube
    tau, column = np.zeros((2, cube.axis.size, patch.bits.size))
    for suffix in [name.removeprefix("ntot") for name in names if name.startswith("ntot_c")] or [""]:
        has = np.flatnonzero(maps[f"ntot{suffix}"] > 0)
        shapes = (maps[name + suffix][has].astype(float) for name in ("velocity", "sigma"))
        profile, share = modelled_channels(cube.axis, cube.widths, line.offsets, line.strengths, *shapes)
        tau[:, has] += profile * maps[f"tau_total{suffix}"][has] * line.constants.fraction
        column[:, has] += share * maps[f"ntot{suffix}"][has]
    return tau, column, column / column.sum(axis=0)


def _from_data(patch: Patch, maps: Maps, is_thin: bool) -> tuple[Array, Array, Array]:
    reading = patch.readings[0]
    observation, span = reading.observation, reading.observation.span
    opaque = opaque_brightness(observation.line.constants, Conditions(*patch.conditions), maps["tex"].astype(float))
    kelvins, found = reading.window_spectra().T, np.zeros((3, observation.window.size, patch.bits.size))
    noise = np.fmax(reading.rms, 1e-20) * observation.noise.profile[span, None]
    found[:, span] = np.where(
        np.isnan(kelvins), 0.0, measured_channels(kelvins, opaque, noise, observation.cube.widths[span], is_thin)
    )
    return found[0], found[1], found[2] / np.sqrt(np.square(found[2]).sum(axis=0))


def channel_cubes(patch: Patch, maps: Maps, names: tuple[str, ...], is_thin: bool) -> Maps:
    """(channel, pixel). The errors add up to `ntot_error_stat`: linearly for a fit, and else in squares."""
    tau, column, error = _from_fit(patch, maps, names) if "tau_total" in names else _from_data(patch, maps, is_thin)
    cubes = tau + 0 * maps["ntot"], column * (maps["ntot"] / column.sum(axis=0)), error * maps["ntot_error_stat"]
    return dict(zip(CHANNEL_CUBES, cubes, strict=True))


@dataclass(frozen=True, eq=False)
class Turbulence:
    mass: float
    given: Inherited | None  # T_kin, in place of the run's own
    width: str  # the name of its map

    NAMES = with_errors("sigma_nonthermal", "mach")

    @classmethod
    def of(cls, scene: Scene, recipe: Recipe) -> "Turbulence | None":
        """None unless the run has a width and a T_kin."""
        first, tkin = scene.observations[0], scene.config.source.tkin
        mass = (scene.mixture[0].species if scene.mixture else scene.species[0]).mass
        is_single = not first.cube.is_map and np.ptp(first.line.offsets) < first.cube.widths.min()
        width = "sigma" if "sigma" in recipe.names else "moment2" if is_single else None
        if tkin is not None and not (mass and width):
            lacking = "a fitted width, or a line without hyperfine structure" if mass else "the species' `mass`"
            raise InputError(f"source.tkin: a non-thermal width needs {lacking}. Remove the key.")
        if not (mass and width and (tkin is not None or "tkin" in recipe.names)):
            return None
        return cls(mass, None if tkin is None else Inherited.of("tkin", tkin, first.line.reference, scene.grid), width)

    def maps(self, patch: Patch, maps: Maps) -> Maps:
        if self.given:
            tkin = values_in(self.given.value, patch.tile), self.given.errors(patch.tile)
        else:
            tkin = maps["tkin"], np.nan_to_num(maps["tkin_error"])
        sigma = maps[self.width], maps.get(f"{self.width}_error", np.nan)
        values = *nonthermal_sigma(*sigma, *tkin, self.mass), *mach_number(*sigma, *tkin, self.mass)
        return {name: np.broadcast_to(own, patch.bits.size) for name, own in zip(self.NAMES, values, strict=True)}

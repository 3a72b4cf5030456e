"""Moments as a stage hands them to the user, and a tile's line rebuilt from them without its spectra."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...kernels.integrals.opacity import Measured
from ...kernels.jit import Array
from ...kernels.measure import moments
from ...kernels.numerics.statistics import MOST_FREEDOM
from ...kernels.physics import flags
from ..config.schema import Physics
from ..engine.tiles import Tile
from .line_data import LineData
from .moments import Integrals, TileLine
from .outliers import find_concealed_lines, find_spikes

REQUIRED_PLANES = ("moment0", "moment0_error", "peak", "noise", "moment1", "freedom", "flags")
OPTIONAL_PLANES = ("moment2", "centroid", "dilution", "fitted_peak", "peak_error", "detection_share")


def stored_names(observation: LineData, physics: Physics) -> tuple[str, ...]:
    """Return the names of the planes that a stage hands on for this line."""
    names = [*moments.MOMENT_MAPS, "flags", "freedom", "centroid", "dilution"]
    if observation.has_baseline:
        names.append("continuum")
    if physics.peak == "fitted":
        names.append("fitted_peak")
    # Otherwise the peak's error is the noise.
    if observation.has_baseline or physics.peak == "fitted":
        names.append("peak_error")
    if observation.may_have_artefacts:
        names.append("detection_share")
    return tuple(names)


def stored_planes(line: TileLine, physics: Physics) -> dict[str, Array]:
    """Return all that method `thin` needs to know of a line, by name, each (pixel,)."""
    is_undetected = ~line.detected(physics.detection)
    planes = dict(zip(moments.MOMENT_MAPS, line.shown_moments(is_undetected), strict=True))
    leaves_out_signal = line.leaves_out_signal | find_concealed_lines(line, is_undetected)
    planes["flags"] = line.flags()
    planes["flags"][leaves_out_signal] |= flags.SIGNAL_LEFT_OUT
    planes["flags"][find_spikes(line)] |= flags.BLANK_CHANNELS
    planes["dilution"] = line.dilution
    planes["freedom"] = np.broadcast_to(np.minimum(line.freedom, MOST_FREEDOM), line.tile.size)
    planes["centroid"] = line.moments[moments.MOMENT1]
    planes["detection_share"] = line.detection_share
    measured = line.measured(fit_peak=physics.peak == "fitted")
    planes["fitted_peak"] = measured.peak
    planes["peak_error"] = measured.peak_error
    if line.observation.has_baseline:
        planes["continuum"] = line.continuum()
    return planes


def flag_bits(values: Array) -> Array:
    """Return flags that were stored as floats. Where the user has masked them, the pixel counts as unobserved."""
    return np.nan_to_num(values, nan=flags.UNOBSERVED).astype(np.int16)


@dataclass(frozen=True, eq=False)
class StoredLine(TileLine):
    """A tile's line whose moments are given, perhaps after a user has edited them."""

    planes: Mapping[str, Array] = field(kw_only=True)

    @classmethod
    def from_planes(cls, observation: LineData, tile: Tile, planes: Mapping[str, Array]) -> "StoredLine":
        return cls(
            observation=observation,
            tile=tile,
            samples=observation.cube.samples.tile(tile),
            sign=1.0,
            given_rms=planes["noise"],
            freedom=planes["freedom"].astype(float),
            chosen=None,
            empty=flag_bits(planes["flags"]) & flags.UNDETECTED != 0,
            planes=planes,
        )

    @functools.cached_property
    def _integrals(self) -> Integrals:
        missing = np.full(self.tile.size, np.nan, np.float32)
        rows = np.array([self.planes.get(name, missing) for name in moments.MOMENT_MAPS])
        # An upper limit allows for the line's motion too, although no velocity is shown for it.
        np.copyto(rows[moments.MOMENT1], self.planes.get("centroid", missing), where=np.isnan(rows[moments.MOMENT1]))
        integrals = Integrals.of(rows)._replace(blanks=self.flags_given(flags.BLANK_CHANNELS))
        return integrals._replace(detection_share=self.planes.get("detection_share", integrals.detection_share))

    def flags_given(self, flag: int) -> Array:
        """Return where the stored flags have this one."""
        return flag_bits(self.planes["flags"]) & flag != 0

    @property
    def leaves_out_signal(self) -> Array:
        return self.observed & self.flags_given(flags.SIGNAL_LEFT_OUT)

    @property
    def scan(self) -> None:
        """Nothing, since the stored flags say what the scan of the spectra led to."""

    @property
    def dilution(self) -> Array:
        return self.planes.get("dilution", np.ones(self.tile.size, np.float32))

    def flags(self) -> Array:
        return np.where(self.observed, flag_bits(self.planes["flags"]), np.int16(flags.UNOBSERVED))

    def measured(self, fit_peak: bool, spectra: Array | None = None) -> Measured:
        area, area_error, peak = self.moments[[moments.MOMENT0, moments.MOMENT0_ERROR, moments.PEAK]]
        if fit_peak:
            peak = self.planes.get("fitted_peak", peak)
        return Measured(area, area_error, peak, self.planes.get("peak_error", self.rms))

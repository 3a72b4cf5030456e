"""What the passes over a file's noise and windows have found, as arrays that a user can inspect, edit and hand back."""

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.jit import Array
from ...kernels.measure.line_free import COEFFICIENTS, FREEDOM, HIDDEN, RMS
from ...kernels.numerics.statistics import MOST_FREEDOM
from ..engine.passes import Pass
from ..engine.pixel_table import PixelTable
from ..engine.samples import Samples
from ..engine.tiles import Tile
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.cube import Cube
from ..io.derived_sources import polynomial_basis
from .line_data import LineData
from .noise.levels import NoiseLevels
from .noise.model import NoiseModel
from .windows.pixel_windows import PixelWindows


@dataclass(frozen=True, eq=False)
class _NoisePlanes:
    """Gives a tile's rms and its degrees of freedom, however the noise model finds them."""

    samples: Samples
    model: NoiseModel

    def __call__(self, tile: Tile) -> Array:
        rms, freedom = self.model.rms(self.samples.tile(tile), tile)
        return np.array(np.broadcast_arrays(rms, np.minimum(freedom, MOST_FREEDOM)), np.float32)


@dataclass(frozen=True, eq=False)
class MeasuredNoise:
    """The noise, baselines and pixel windows of one file. Parts that the file does not have are None."""

    noise: Array  # (y, x) K
    freedom: Array  # (y, x): the degrees of freedom of `noise`
    correlation: Array  # (lag,)
    profile: Array  # (channel,): the relative noise
    baseline: Array | None = None  # (term, y, x) K: Legendre coefficients over the whole band
    baseline_covariance: Array | None = None  # (term^2, y, x), for unit noise
    hidden_continuum: Array | None = None  # (y, x): 1 where lines hide a continuum that the neighbours have
    pixel_windows: Array | None = None  # the planes of `PixelWindows.table`
    window_reach: Array | None = None  # `PixelWindows.reach`
    has_unknown_baseline: bool = False  # the baselines must be measured on the cube that these are applied to

    @classmethod
    def of(cls, observation: LineData, workspace: Workspace) -> "MeasuredNoise":
        """Return the noise and the pixel windows of a prepared line."""
        cube = observation.cube
        model = observation.noise
        step = Pass(
            label=f"Collecting the noise of {cube.name}",
            function=_NoisePlanes(cube.samples, model),
            shape=cube.sky.shape,
            pixel_bytes=16 * cube.axis.size,
            inputs=[] if model.levels or model.level is not None else [cube.samples],
            planes=2,
        )
        noise, freedom = workspace.run(step).samples.array()
        measured = cls(noise, freedom, model.correlation, model.profile)
        if windows := observation.pixel_windows:
            measured = replace(measured, pixel_windows=windows.table.samples.array(), window_reach=windows.reach)
        return measured

    def with_baseline_of(self, model: NoiseModel) -> "MeasuredNoise":
        """Return the same with the baselines of a noise model, if it has any."""
        if not (model.levels and model.levels.terms):
            return self
        table = model.levels.table.samples.array()
        baseline, covariance = np.split(table[COEFFICIENTS:], [model.levels.terms])
        return replace(self, baseline=baseline, baseline_covariance=covariance, hidden_continuum=table[HIDDEN])

    def _levels(self, channels: int) -> NoiseLevels:
        terms = 0 if self.baseline is None else len(self.baseline)
        table = np.zeros((COEFFICIENTS + terms * (terms + 1), *self.noise.shape), np.float32)
        table[RMS] = self.noise
        table[FREEDOM] = self.freedom
        if terms:
            table[HIDDEN] = self.hidden_continuum
            table[COEFFICIENTS : COEFFICIENTS + terms] = self.baseline
            table[COEFFICIENTS + terms :] = self.baseline_covariance
        return NoiseLevels(
            PixelTable(Samples.in_memory(table)),
            basis=polynomial_basis(channels, terms - 1) if terms else np.zeros((channels, 0)),
            levelled=int(table[COEFFICIENTS : COEFFICIENTS + terms].any(axis=0).sum()),
            # The cube may have been edited, so nothing is known of its brightest sample.
            highest=np.inf,
        )

    def applied_to(self, model: NoiseModel, cube: Cube) -> tuple[NoiseModel, PixelWindows | None]:
        """Return the cube's noise model with these values in it, and its pixel windows."""
        shape = (self.profile.size, *self.noise.shape)
        if shape != cube.samples.shape:
            raise InputError(
                f"noise: it was measured on a cube of shape {shape}, but this one has {cube.samples.shape}. "
                "Measure it on this cube, or give a level in K."
            )
        model = replace(model, correlation=self.correlation, profile=self.profile).with_levels(self._levels(shape[0]))
        if model.level is not None:
            model = replace(model, level=Samples.in_memory(self.noise[None].astype(np.float32)), response=1.0)
        if self.pixel_windows is None or self.window_reach is None:
            return model, None
        table = PixelTable(Samples.in_memory(np.ascontiguousarray(self.pixel_windows, np.float32)))
        return model, PixelWindows(table, cube.axis, self.window_reach)

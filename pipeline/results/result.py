"""A finished result, as ratios and tables read it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...kernels.integrals.opacity import column_under_limit
from ...kernels.jit import Array
from ..config.schema import LineSettings
from ..engine.samples import Samples
from ..engine.tiles import Tile
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.beams import Beam
from ..io.cube import Cube
from ..io.opening import normalise, open_stored
from ..io.sky import Sky
from .provenance import Record, read_record


class Columns(NamedTuple):
    """Each (pixel,), in cm^-2. An undetected pixel has the column of its W, of either sign, which unbiases sums."""

    value: Array
    noise: Array
    systematic: Array
    is_detected: Array


@dataclass(frozen=True, eq=False)
class Finished:
    directory: Path
    record: Record
    workspace: Workspace

    @classmethod
    def open(cls, directory: Path, workspace: Workspace) -> "Finished":
        record = read_record(directory)
        if lacking := [
            name for name in ("ntot", "ntot_error", "ntot_error_stat", "flags") if name not in record["maps"]
        ]:
            raise InputError(f"{directory}: it has no {lacking[0]}.fits. Give the directory of a run that mapped N.")
        return cls(directory, record, workspace)

    @property
    def sky(self) -> Sky:
        return Sky(tuple(self.record["shape"]), self.record["wcs"])

    @property
    def beam(self) -> Beam | None:
        return Beam(*self.record["beam_arcsec"]) if self.record["beam_arcsec"] else None

    def cube(self, name: str) -> Cube:
        settings = LineSettings(file=self.directory / f"{name}.fits")
        return normalise(open_stored(self.directory / f"{name}.fits", settings, self.workspace), settings)

    def samples(self, name: str) -> Samples:
        path = self.directory / f"{name}.fits"
        return open_stored(path, LineSettings(file=path), self.workspace).samples

    def image(self, name: str, tile: Tile, default: float = np.nan) -> Array:
        """(pixel,)."""
        if name not in self.record["maps"]:
            return np.full(tile.size, default)
        return self.samples(name).tile(tile).planes()[0].astype(float)

    def columns(self, tile: Tile) -> Columns:
        value, error, noise = (self.image(name, tile) for name in ("ntot", "ntot_error", "ntot_error_stat"))
        limit, area, area_error = (self.image(name, tile) for name in ("ntot_limit", "moment0", "moment0_error"))
        faint, faint_noise = column_under_limit(limit, area, area_error, self.record.get("line_sign", 1.0))
        known, systematic = np.isfinite(value), np.sqrt(np.maximum(error * error - noise * noise, 0))
        scale = self.record["config"]["physics"]["calibration_error"]
        return Columns(
            np.where(known, value, faint),
            np.where(known, noise, faint_noise),
            np.where(known, systematic, scale * faint),
            known,
        )

    @property
    def noise_covariance(self) -> Array:
        """(x, y) pixels^2, of the Gaussian that the noise's correlation is; it has the beam's shape."""
        area, shape = self.record.get("noise_area") or self.record["correlated_pixels"], np.eye(2)
        if self.beam and self.sky.cards and area > 1:
            per_arcsec = np.linalg.inv(self.sky.scale_matrix)
            shape = per_arcsec @ self.beam.covariance @ per_arcsec.T
        return np.asarray(shape * area / (2 * math.pi * math.sqrt(np.linalg.det(shape))))

    def noise_correlation(self) -> Array:
        """(y, x), centred."""
        covariance = self.noise_covariance
        if np.linalg.det(covariance) * (2 * math.pi) ** 2 < 1.01:
            return np.ones((1, 1))
        reach = min(math.ceil(4 * math.sqrt(covariance.diagonal().max())), max(self.sky.shape))
        offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1][::-1]
        return np.asarray(np.exp(-0.5 * np.einsum("iyx,ij,jyx->yx", offsets, np.linalg.inv(covariance), offsets)))

"""Reading a result: its provenance, its maps and its cubes."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...kernels.jit import Array
from ..config.schema import LineSettings
from ..engine.samples import EVERYTHING, Samples
from ..engine.tiles import Tile
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.cube import Cube
from ..io.opening import normalise, open_stored
from ..notes import log
from .fingerprint import is_unchanged
from .ownership import is_inside_result
from .provenance import Provenance
from .registry import FLAG_MAP


@dataclass(frozen=True, eq=False)
class StoredResult:
    """The files of a result of any release. All that reads a result does so through this class.

    Files are opened on first use, and only the pixels that are asked for are read.
    """

    directory: Path
    provenance: Provenance
    opened: dict[str, Samples] = field(default_factory=dict, repr=False)  # by name, in the file's channel order

    @classmethod
    def open(cls, directory: Path) -> "StoredResult":
        """Return the result in a directory, or raise InputError if it has none. An outdated ratio gets a warning."""
        provenance = Provenance.read(directory)
        if provenance.is_ratio:
            for file in provenance.inputs:
                if os.path.exists(file["path"]) and not is_unchanged(file):
                    log.warning("%s: %s has changed since this ratio was made. Make it again.", directory, file["path"])
        return cls(directory, provenance)

    def has(self, name: str) -> bool:
        """Return whether the result has a map of this name."""
        return name in self.provenance.maps

    def path(self, name: str) -> Path:
        """Return the path of the FITS file of a map or a cube."""
        file_name = f"{name}.fits"
        if not is_inside_result(file_name):
            raise InputError(f"{self.directory}: its provenance.json names '{name}', which is not in the directory.")
        return self.directory / file_name

    def samples(self, name: str) -> Samples:
        """Return a map (1, y, x) or a cube (channel, y, x) without reading it. A cube's velocities rise."""
        if name not in self.opened:
            self.opened[name] = self._open_file(name)
        cube = self.provenance.cubes.get(name)
        if cube and cube.descends:
            return self.opened[name].cut(slice(None, None, -1))
        return self.opened[name]

    @property
    def maps(self) -> dict[str, Samples]:
        """All maps by name, without reading them."""
        names = [name for name in self.provenance.maps if is_inside_result(name)]
        return {name: self.samples(name) for name in names}

    def open_all(self) -> None:
        """Open the files of all maps now, and not on first use."""
        for name in self.provenance.maps:
            self.samples(name)

    def cube(self, name: str) -> Cube:
        """Return a cube with its spectral axis and its sky coordinates, without reading it."""
        settings = LineSettings(file=self.path(name))
        return normalise(open_stored(self.path(name), settings, Workspace()), settings)

    def image(self, name: str, rows: slice = EVERYTHING, columns: slice = EVERYTHING) -> Array:
        """Return these rows and columns of a map: (y, x), int16 for the flags and else float32."""
        is_flags = self.provenance.maps[name].in_folder("") == FLAG_MAP
        return self._read(name, rows, columns).astype(np.int16 if is_flags else np.float32)

    def pixels(self, name: str, tile: Tile, default: float = np.nan) -> Array:
        """Return a tile of a map as (pixel,) float64, or `default` everywhere if the result has no such map."""
        if not self.has(name):
            return np.full(tile.size, default, float)
        return self._read(name, tile.rows, tile.columns).astype(float).ravel()

    def flags(self, tile: Tile) -> Array:
        """Return a tile of the flags: (pixel,) int16."""
        return self.image(FLAG_MAP.name, tile.rows, tile.columns).ravel()

    def values_at(self, x: int, y: int) -> dict[str, float]:
        """Return the value of every map in one pixel, by name."""
        return {name: float(self.image(name, slice(y, y + 1), slice(x, x + 1)).item()) for name in self.maps}

    def of_species(self, folder: str) -> "StoredResult":
        """Return the result of a further species of this run."""
        opened = {
            key.stem: self.opened[name]
            for name, key in self.provenance.keys.items()
            if key.folder == folder and name in self.opened
        }
        return StoredResult(self.directory / folder, self.provenance.of_species(folder), opened)

    def whole_run(self) -> "StoredResult":
        """Return the result of the run that this one belongs to: itself, unless it is of a further species."""
        folder = self.provenance.species_folder
        if not folder:
            return self
        parent = self.directory.resolve().parent
        try:
            run = StoredResult.open(parent)
            is_its_run = run.provenance.of_species(folder).to_json() == self.provenance.to_json()
        except ValueError:
            is_its_run = False
        if not is_its_run:
            raise InputError(
                f"{self.directory}: its spectra were fitted together with other species, but that run is not in "
                f"{parent}. Put this folder back into the run's directory."
            )
        return run

    def _read(self, name: str, rows: slice, columns: slice) -> Array:
        """Return part of a map, (y, x) in any type. It may be a view of the file."""
        samples = self.samples(name)
        # Values need decoding only if another program rewrote the file with a scale or an offset.
        if samples.zero == 0 and samples.blank is None and samples.gain[0] == 1:
            return np.asarray(samples.source.read(EVERYTHING, rows, columns)[0])
        return np.asarray(samples.cut(rows=rows, columns=columns).array()[0])

    def _open_file(self, name: str) -> Samples:
        path = self.path(name)
        samples = open_stored(path, LineSettings(file=path), Workspace()).samples
        height, width = self.provenance.shape
        if samples.shape[1:] != (height, width):
            raise InputError(
                f"{path}: it has {samples.shape[2]} x {samples.shape[1]} pixels, but its result has {width} x "
                f"{height}. It was replaced; run the config again."
            )
        return samples

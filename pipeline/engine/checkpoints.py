"""Finished chunks, kept so that a run that was killed can carry on."""

import contextlib
import functools
import hashlib
import json
import logging
import time
from pathlib import Path

import numpy as np

from ...kernels.jit.store import read_checked, write_checked
from ..config.loading import stated_keys
from ..config.schema import Config
from ..results.fingerprint import Watch, identity
from ..results.provenance import Record
from .tiles import Tile
from .workspace import Store, TileJob, Workspace

CHECKPOINT_VERSION = 1
# Raised by any release that changes a map's values, so that old chunks are not mixed with new.
RESULTS_REVISION = 2


def run_key(config: Config, inputs: list[Record], revision: int = RESULTS_REVISION) -> str:
    """A hash of all that the maps' values depend on."""
    settings = {key: value for key, value in stated_keys(config).items() if key not in ("compute", "output")}
    if config.version == 1:
        # Release 0.1 had one version, and left it out.
        del settings["version"]
    return hashlib.sha256(
        json.dumps([revision, settings, list(map(identity, inputs))], sort_keys=True).encode()
    ).hexdigest()


class Checkpoints:
    """A chunk is named by its tile, and holds a checksum and its stack as little-endian float32."""

    def __init__(self, folder: Path, key: str, files: Store) -> None:
        self.folder, self.files = folder, files
        self.manifest = {"format_version": CHECKPOINT_VERSION, "key": key, **files.layout}
        self.unsaved: list[Tile] = []

    def restore(self) -> list[Tile]:
        """Write the chunks that are sound and of this very run into the files, and drop any others."""
        try:
            current = json.loads((self.folder / "manifest.json").read_bytes()) == self.manifest
        except (OSError, ValueError):
            current = False
        if not current:
            if any(self.folder.glob("*.chunk")):
                logging.getLogger("coldens").info("Starting over: the saved chunks are of another run or release.")
            for path in self.folder.glob("*.*"):
                path.unlink()
        restored = []
        for path in sorted(self.folder.glob("*.chunk")):
            if (payload := read_checked(path)) is not None:
                tile = Tile(*map(int, path.stem.split("-")))
                self.files.write(tile, np.frombuffer(payload, "<f4").reshape(-1, *tile.shape))
                restored.append(tile)
        return restored

    def save(self) -> None:
        if self.unsaved and not (self.folder / "manifest.json").exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / "manifest.json").write_text(json.dumps(self.manifest))
        while self.unsaved:
            tile = self.unsaved.pop()
            write_checked(
                self.folder / f"{'-'.join(map(str, tile))}.chunk", self.files.read(tile).astype("<f4").tobytes()
            )


def _not_covered(tiles: list[Tile], done: list[Tile], width: int) -> list[Tile]:
    """The run may have other tiles than the one that was killed, but each is a stretch of the plane."""
    stretches: list[list[int]] = []
    for start, size in sorted((tile.top * width + tile.left, tile.size) for tile in done):
        if stretches and start <= stretches[-1][1]:
            stretches[-1][1] = max(stretches[-1][1], start + size)
        else:
            stretches.append([start, start + size])
    return [tile for tile in tiles if not any(a <= tile.top * width + tile.left <= b - tile.size for a, b in stretches)]


class Keeper:
    """Saves chunks once the run has taken long enough to be worth it, and when it is stopped."""

    def __init__(self, folder: Path, key: str, patience: float, watch: Watch) -> None:
        self.folder, self.key, self.due = folder, key, time.monotonic() + patience
        self.watch, self.stages = watch, list[Checkpoints]()

    def _save(self) -> None:
        self.watch.check()
        for stage in self.stages:
            stage.save()

    def resume(self, stage: Checkpoints, workspace: Workspace, tiles: list[Tile], job: TileJob, label: str) -> None:
        """Fill the stage's files with what was saved, and run the job on the other tiles."""
        self.stages.append(stage)
        wanted = _not_covered(tiles, stage.restore(), stage.manifest["shape"][1])
        if len(wanted) < len(tiles):
            logging.getLogger("coldens").info(
                "Carrying on: %d of %d chunks are done.", len(tiles) - len(wanted), len(tiles)
            )

        def consume(index: int, stack: np.ndarray) -> None:
            stage.files.write(wanted[index], stack)
            stage.unsaved.append(wanted[index])
            if time.monotonic() >= self.due:
                self._save()

        try:
            workspace.run([functools.partial(job, tile) for tile in wanted], label, consume)
        except BaseException:
            with contextlib.suppress(OSError):
                self._save()
            raise

    def __call__(self, store: Store, workspace: Workspace, tiles: list[Tile], job: TileJob, label: str) -> None:
        """For a pass before the maps, whose chunks have a folder of their own."""
        stage = Checkpoints(self.folder / f"pass-{len(self.stages) + 1}", f"{self.key} {label}", store)
        self.resume(stage, workspace, tiles, job, label)

"""The finished pieces of each pass, kept so that a run that was killed can carry on.

Each pass has a folder with a manifest, and a file ("chunk") for each finished piece. A chunk is named by its piece's
edges. Under a checksum, it contains the planes as little-endian float32, followed by any summary in NumPy's npz format.
"""

import collections
import contextlib
import hashlib
import io
import json
import logging
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np

from ...kernels.jit import Array
from ...kernels.jit.store import read_checked, write_checked
from ..errors import InputError
from .passes import Output, Pass, Store
from .scratch import ScratchCube
from .tiles import Piece, Tile, not_covered

log = logging.getLogger("coldens")
CHECKPOINT_VERSION = 1
# Unsaved summaries wait in memory. Beyond this many bytes, a run that is too young to save forgets further ones.
_MOST_UNSAVED_BYTES = 1 << 25


def _manifest_in(folder: Path) -> dict[str, Any]:
    """Return a pass's manifest, or an empty one if it is absent or damaged."""
    try:
        return dict(json.loads((folder / "manifest.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


class Checkpoints:
    """The chunks of one pass. `key` stands for all that their values depend on."""

    def __init__(self, folder: Path, key: str, store: Store | ScratchCube) -> None:
        self.folder = folder
        self.store = store
        self.manifest = {"format_version": CHECKPOINT_VERSION, "key": key, **store.layout}
        self.unsaved: list[tuple[Piece, tuple[Array, ...]]] = []

    def _path(self, piece: Piece) -> Path:
        return self.folder / f"{'-'.join(map(str, piece))}.chunk"

    def has_chunk(self, piece: Piece) -> bool:
        return self._path(piece).exists()

    def _is_current(self) -> bool:
        return _manifest_in(self.folder) == self.manifest

    def drop_if_stale(self) -> bool:
        """Remove the chunks if they are of another run or release. Return whether there were any such."""
        if self._is_current():
            return False
        chunks = list(self.folder.glob("*.chunk"))
        for path in chunks:
            path.unlink()
        (self.folder / "manifest.json").unlink(missing_ok=True)
        return bool(chunks)

    def restore(self) -> list[Tile]:
        """Write all sound chunks of a pass without summaries into the store, and return their tiles."""
        if not self._is_current():
            return []
        restored = []
        for path in sorted(self.folder.glob("*.chunk")):
            payload = read_checked(path)
            if payload is not None:
                tile = Tile(*map(int, path.stem.split("-")))
                self.store.write(tile, np.frombuffer(payload, "<f4").reshape(-1, *tile.shape))
                restored.append(tile)
        return restored

    def load(self, piece: Any, planes: int) -> Output | None:
        """Return what was saved for exactly this piece, or None if that is absent or damaged."""
        payload = read_checked(self._path(piece))
        if payload is None:
            return None
        if isinstance(self.store, ScratchCube):
            return Output() if payload == self.store.checksum(piece) else None
        values = np.frombuffer(payload, "<f4", count=planes * piece.size)
        with np.load(io.BytesIO(payload[values.nbytes :]), allow_pickle=False) as arrays:
            summary = tuple(arrays[name] for name in arrays.files)
        return Output(values.reshape(planes, *piece.shape) if planes else None, summary)

    def _payload(self, piece: Any, summary: tuple[Array, ...]) -> bytes:
        if isinstance(self.store, ScratchCube):
            # The cube's own file is kept, so a chunk contains only a checksum of its piece.
            return self.store.checksum(piece)
        planes = self.store.read(piece).astype("<f4").tobytes() if self.manifest["planes"] else b""
        arrays = io.BytesIO()
        if summary:
            np.savez(arrays, *summary)
        return planes + arrays.getvalue()

    def save(self) -> None:
        manifest = self.folder / "manifest.json"
        if self.unsaved and not manifest.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            manifest.write_text(json.dumps(self.manifest))
        while self.unsaved:
            piece, summary = self.unsaved.pop()
            write_checked(self._path(piece), self._payload(piece, summary))


class Checkpointer:
    """Keeps the checkpoints of all passes of one run. As a context, it saves them when the run is stopped.

    Parameters
    ----------
    folder : Path
        The last pass has its chunks here, and each earlier one has a folder inside.
    key : str
        A hash of the run's settings and inputs.
    patience : float
        Seconds until saving starts. A shorter run is cheaper to repeat than to save.
    check_inputs : callable
        Raises InputError if an input has changed, in which case nothing may be saved.
    """

    def __init__(self, folder: Path, key: str, patience: float, check_inputs: Callable[[], None]) -> None:
        self.folder = folder
        self.key = key
        self._due = time.monotonic() + patience
        self._check_inputs = check_inputs
        self._passes: list[Checkpoints] = []
        self._label_counts: collections.Counter[str] = collections.Counter()
        self._unsaved_bytes = 0
        self._is_starting_over = False

    def __enter__(self) -> Self:
        # Another run's passes need not be among this one's, and their cubes may fill the disk.
        for folder in self.folder.glob("pass-*"):
            if _manifest_in(folder).get("key") != self.key:
                if any(folder.glob("*.chunk")):
                    self._announce_starting_over()
                shutil.rmtree(folder)
        return self

    def _announce_starting_over(self) -> None:
        if not self._is_starting_over:
            log.info("Starting over: the saved chunks are of another run or release.")
            self._is_starting_over = True

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        # A run that was refused will be repeated with other settings, and a full disk has no room for more.
        if error is not None and not isinstance(error, InputError | OSError):
            with contextlib.suppress(OSError):
                self._save()

    @contextlib.contextmanager
    def discarded_on_error(self) -> Iterator[None]:
        """Remove what is saved within this context if it ends in a refusal or a full disk, so as to leave no litter."""
        was_empty = not self.folder.exists()
        try:
            yield
        except (InputError, OSError):
            if was_empty:
                shutil.rmtree(self.folder, ignore_errors=True)
            raise

    def _next_folder(self, label: str) -> Path:
        """Return the folder of the next pass with this label. A run always makes its passes in the same order."""
        name = hashlib.sha256(label.encode(errors="replace")).hexdigest()[:12]
        return self.folder / f"pass-{name}-{self._label_counts[label] + 1}"

    def cube_path(self, label: str) -> Path:
        """Return the place for the cube that the next pass with this label writes."""
        return self._next_folder(label) / "cube"

    def resume(
        self,
        step: Pass,
        pieces: Sequence[Any],
        store: Store | ScratchCube,
        accept: Callable[[Piece, Output], None],
        *,
        has_summary: bool,
        key: str | None,
    ) -> Sequence[Piece]:
        """Begin a pass with what an earlier run saved of it, and return the pieces that are left to do.

        Only the last pass has a `key` of its own.
        """
        checkpoints = Checkpoints(self.folder if key else self._next_folder(step.label), key or self.key, store)
        self._passes.append(checkpoints)
        self._label_counts[step.label] += 1
        if checkpoints.drop_if_stale():
            self._announce_starting_over()
        if has_summary or isinstance(store, ScratchCube):
            # A summary cannot be cut up, so it serves only a run with the same tiles.
            remaining = []
            for piece in pieces:
                if (output := checkpoints.load(piece, step.planes)) is None:
                    remaining.append(piece)
                else:
                    accept(piece, output)
        else:
            remaining = not_covered(pieces, checkpoints.restore())
        damaged = sum(map(checkpoints.has_chunk, remaining))
        if damaged:
            log.info("%s: %d saved chunk(s) are damaged, and are made again.", step.label, damaged)
        if len(remaining) == damaged and not key:
            log.info("%s: this was done before the run was stopped.", step.label)
        elif len(remaining) < len(pieces):
            log.info("Carrying on: %d of %d chunks are done.", len(pieces) - len(remaining), len(pieces))
        return remaining

    def add(self, piece: Piece, summary: tuple[Array, ...]) -> None:
        """Note that a piece of the current pass is in its store, and save all such pieces if it is time to."""
        is_due = time.monotonic() >= self._due
        summary_bytes = sum(array.nbytes for array in summary)
        if is_due or self._unsaved_bytes + summary_bytes <= _MOST_UNSAVED_BYTES:
            self._passes[-1].unsaved.append((piece, summary))
            self._unsaved_bytes += summary_bytes
        if is_due:
            self._save()

    def _save(self) -> None:
        self._check_inputs()
        for checkpoints in self._passes:
            checkpoints.save()
        self._unsaved_bytes = 0

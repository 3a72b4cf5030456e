"""The texts by which two results recognise a source of error that they share."""

import hashlib
import uuid
from typing import Any

import numpy as np

from ..engine.samples import Samples
from ..engine.tiles import MOST_PIXELS, even_pieces
from .fingerprint import Fingerprint

# The name of a Dask array identifies it only within one Python session.
_SESSION = uuid.uuid4().hex


def file_identity(fingerprint: Fingerprint) -> str:
    """Return the identity of a file's content, whatever its name."""
    identity = f"file {fingerprint['sha256']}"
    if fingerprint["sampled"]:
        return f"{identity} of {fingerprint['bytes']} bytes at {fingerprint['modified_ns']}"
    return identity


def array_identity(cube: Any) -> str | None:
    """Return the identity of a cube in memory, or None for a kind of object that has none.

    That of a NumPy array, bare or inside a DataArray or an HDU, is a hash of its values. A Dask array has its name.
    """
    import dask.base

    data = cube if isinstance(cube, np.ndarray) else getattr(cube, "data", None)
    if isinstance(data, np.ndarray):
        return f"array {dask.base.tokenize(np.asarray(data))}"
    if dask.base.is_dask_collection(data):
        return f"array {dask.base.tokenize(data)} of session {_SESSION}"
    return None


def temperature_identity(kelvins: float) -> str:
    """Return the identity of a temperature that was given as a number."""
    return f"{float(kelvins)!r} K"


def map_identity(samples: Samples) -> str:
    """Return the identity of a map's exact values, which is the same in a result's file and in its Dataset."""
    _, height, width = samples.shape
    digest = hashlib.sha256(f"{height} x {width}".encode())
    for top, bottom in even_pieces(height, MOST_PIXELS // width):
        values = samples.cut(rows=slice(top, bottom)).planes()
        # NaN has many bit patterns.
        digest.update(np.nan_to_num(values).astype("<f4").tobytes())
    return f"map {digest.hexdigest()}"

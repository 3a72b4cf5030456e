"""The part of the sky that a run maps."""

import functools
from pathlib import Path

import numpy as np

from ...kernels.jit import Array
from ..errors import InputError
from ..notes import Notes
from .region_files import read_shapes
from .sky import Sky

PixelBox = tuple[int, int, int, int]
"""The first and last x, and the first and last y, counted from 0."""


def _describe_size(sky: Sky) -> str:
    return f"{sky.shape[1]} x {sky.shape[0]} pixels"


def _cut_box(sky: Sky, box: PixelBox) -> Sky:
    first_x, last_x, first_y, last_y = box
    if min(box) < 0 or last_x >= sky.shape[1] or last_y >= sky.shape[0]:
        raise InputError(
            f"sky.region: {list(box)} reaches outside the first file's {_describe_size(sky)}, which count from 0."
        )
    return sky.cut(slice(first_y, last_y + 1), slice(first_x, last_x + 1))


def _cut_shapes(sky: Sky, path: Path, notes: Notes) -> tuple[Sky, Array]:
    from regions import PixCoord

    shapes = read_shapes(path, sky, notes)
    boxes = [shape.region.bounding_box for shape in shapes if not shape.excludes]
    if boxes:
        bounding_box = functools.reduce(lambda first, second: first.union(second), boxes)
        slices, _ = bounding_box.get_overlap_slices(sky.shape)
    else:
        # Exclusions alone are taken from the whole field.
        slices = (slice(0, sky.shape[0]), slice(0, sky.shape[1]))
    if not shapes or slices is None:
        raise InputError(f"{path}: holds no region that overlaps the first file's {_describe_size(sky)}.")
    y, x = np.broadcast_arrays(*np.ogrid[slices])
    inside = np.full(x.shape, not boxes)
    for shape in shapes:
        inside[shape.region.contains(PixCoord(x, y))] = not shape.excludes
    if not inside.any():
        raise InputError(f"{path}: its regions hold no pixel's centre. Use a shape with an area.")
    return sky.cut(*slices), inside


def cut_region(sky: Sky, region: Path | PixelBox | None, notes: Notes) -> tuple[Sky, Array | None]:
    """Return the grid of a pixel box or of a file's regions, and for the latter which pixels (y, x) are inside."""
    if region is None:
        return sky, None
    if isinstance(region, tuple):
        return _cut_box(sky, region), None
    return _cut_shapes(sky, region, notes)

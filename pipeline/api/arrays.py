"""Arrays where a config takes a file. Each is written to one, named by its content, so that all else stays the same."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..config.schema import LineSettings
from ..engine.samples import Samples
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.cube import Cube
from ..io.opening import as_hdu, normalise, open_stored, write_hdu
from ..results.fits_images import beam_cards, card_images, create_image, velocity_cards
from ..results.provenance import OUTPUT_VERSION

if TYPE_CHECKING:
    import xarray as xr
    from astropy.io import fits
    from spectral_cube import Projection, SpectralCube
    from spectral_cube.lower_dimensional_structures import OneDSpectrum

    Source: TypeAlias = (
        str
        | os.PathLike[str]
        | xr.DataArray
        | np.ndarray[Any, Any]
        | fits.PrimaryHDU
        | fits.ImageHDU
        | fits.HDUList
        | SpectralCube
        | Projection
        | OneDSpectrum
    )

_OF_RESULTS = ("tex", "trot", "tkin")


def is_data(value: Any) -> bool:
    """Whether it is an image or a spectrum, and no number or pair of numbers."""
    is_array = getattr(value, "ndim", 0) > 1 or (hasattr(value, "dims") and (hasattr(value, "data_vars") or value.ndim))
    return bool(is_array) or hasattr(value, "writeto") or hasattr(type(value), "hdu")


def is_lazy(source: Any) -> bool:
    """Return whether it is a DataArray or a SpectralCube whose values are in a Dask array."""
    return hasattr(source, "use_dask_scheduler") or (hasattr(source, "dims") and bool(getattr(source, "chunks", None)))


def _write_cube(cube: Cube, path: Path, further: list[tuple[str, Any]], workspace: Workspace) -> None:
    cards = [
        ("BUNIT", cube.unit),
        *cube.sky.cards.items(),
        *beam_cards(cube.beam),
        ("SPECSYS", cube.frame),
        ("RESTFRQ", cube.rest_frequency),
        *further,
    ]
    cards += [] if cube.is_map else velocity_cards(float(cube.axis[0]), float(cube.widths.mean()))
    shape = cube.samples.shape[cube.is_map :]
    store = create_image(path, shape, ">f4", card_images(card for card in cards if card[1] is not None))
    for tile in workspace.tiles(cube.sky.shape, 16 * cube.axis.size):
        store.write((0, tile.top, tile.left), cube.samples.tile(tile).array())


def _write(value: Any, path: Path, further: list[tuple[str, Any]], like: Any) -> None:
    """A plain cube takes the axes of `like`."""
    if (hdu := as_hdu(value)) is not None:
        return write_hdu(hdu, path)
    settings, workspace = LineSettings(file=path), Workspace()
    if isinstance(value, np.ndarray) and value.ndim == 3 and like is not None:
        stored = open_stored(like, settings, workspace)
        if stored.samples.shape != value.shape:
            raise InputError(
                f"a plain cube must have the shape of the first one, {stored.samples.shape}, not {value.shape}."
            )
        stored = stored._replace(samples=Samples.in_memory(np.asarray(value, np.float32)))
    else:
        stored = open_stored(value, settings, workspace)
    return _write_cube(normalise(stored, settings), path, further, workspace)


def stored_array(key: str, value: Any, folder: Path, like: Any = None) -> Path:
    """A Dataset of maps gives a temperature with its errors and flags, as a result's directory does."""
    name, parts, cards = key.rpartition(".")[2], {}, list[tuple[str, Any]]()
    if hasattr(value, "data_vars"):
        if name not in _OF_RESULTS or name not in value:
            raise InputError(
                f"{key}: it takes one map, not a Dataset" + f" without `{name}`" * (name in _OF_RESULTS) + "."
            )
        value, cards = (
            value[[own for own in (name, f"{name}_error", "flags") if own in value]].compute(),
            [("COLDFMT", OUTPUT_VERSION)],
        )
        parts = dict(value.data_vars)
    (draft := folder / f".{uuid.uuid4().hex}").mkdir(parents=True)
    digest = hashlib.sha256()
    try:
        for own, array in (parts or {name: value}).items():
            _write(
                array.compute() if hasattr(array, "compute") and array.ndim < 3 else array,
                draft / f"{own}.fits",
                cards,
                like,
            )
            with (draft / f"{own}.fits").open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        if not (target := folder / f"{name}-{digest.hexdigest()[:12]}").exists():
            draft.rename(target)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return target / f"{name}.fits"


def with_files(tables: Any, folder: Callable[[], Path], like: Any = None, key: str = "") -> Any:
    """A copy of a config's tables, or of settings, with a path for each array."""
    if is_data(tables):
        return stored_array(key, tables, folder(), like)
    if isinstance(tables, Mapping):
        return {name: with_files(value, folder, like, f"{key}.{name}".lstrip(".")) for name, value in tables.items()}
    if isinstance(tables, list | tuple) and any(isinstance(part, Mapping) for part in tables):
        return [with_files(part, folder, like, key) for part in tables]
    return tables

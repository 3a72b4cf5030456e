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

Cards = list[tuple[str, Any]]
# These keys take an earlier result, and so also its Dataset.
_TEMPERATURE_KEYS = ("tex", "trot", "tkin")


def is_data(value: Any) -> bool:
    """Return whether a setting's value is an image, a spectrum or a Dataset, and not a number or a pair of them."""
    is_xarray = hasattr(value, "dims") and (hasattr(value, "data_vars") or value.ndim > 0)
    is_fits = hasattr(value, "writeto") or hasattr(type(value), "hdu")
    return bool(is_xarray or is_fits or getattr(value, "ndim", 0) > 1)


def is_lazy(source: Any) -> bool:
    """Return whether it is a DataArray or a SpectralCube whose values are in a Dask array."""
    return hasattr(source, "use_dask_scheduler") or (hasattr(source, "dims") and bool(getattr(source, "chunks", None)))


def _write_cube(cube: Cube, path: Path, further_cards: Cards, workspace: Workspace) -> None:
    cards = [
        ("BUNIT", cube.unit),
        *cube.sky.cards.items(),
        *beam_cards(cube.beam),
        ("SPECSYS", cube.frame),
        ("RESTFRQ", cube.rest_frequency),
        *further_cards,
    ]
    shape: tuple[int, ...] = cube.sky.shape
    if not cube.is_map:
        cards += velocity_cards(float(cube.axis[0]), float(cube.widths.mean()))
        shape = cube.samples.shape
    image = create_image(path, shape, ">f4", card_images(card for card in cards if card[1] is not None))
    for tile in workspace.tiles(cube.sky.shape, 16 * cube.axis.size):
        image.write((0, tile.top, tile.left), cube.samples.tile(tile).array())


def _write(value: Any, path: Path, further_cards: Cards, like: Any) -> None:
    """Write an object in memory as a FITS file. A plain array with three axes takes those of the cube `like`."""
    hdu = as_hdu(value)
    if hdu is not None:
        write_hdu(hdu, path)
        return
    settings = LineSettings(file=path)
    workspace = Workspace()
    if isinstance(value, np.ndarray) and value.ndim == 3 and like is not None:
        stored = open_stored(like, settings, workspace)
        if stored.samples.shape != value.shape:
            raise InputError(
                f"a plain cube must have the shape of the first one, {stored.samples.shape}, not {value.shape}."
            )
        stored = stored._replace(samples=Samples.in_memory(np.asarray(value, np.float32)))
    else:
        stored = open_stored(value, settings, workspace)
    _write_cube(normalise(stored, settings), path, further_cards, workspace)


def _temperature_maps(name: str, dataset: "xr.Dataset") -> dict[str, Any]:
    """Return a Dataset's temperature with its error and flags, computed together."""
    if name not in _TEMPERATURE_KEYS:
        raise InputError("it takes one map, not a Dataset.")
    if name not in dataset:
        raise InputError(f"it takes one map, not a Dataset without `{name}`.")
    present = [variable for variable in (name, f"{name}_error", "flags") if variable in dataset]
    return {str(variable): values for variable, values in dataset[present].compute().items()}


def stored_array(key: str, value: Any, folder: Path, like: Any = None) -> Path:
    """Write the array that a config key was given into `folder`, and return its file.

    A Dataset of maps gives a temperature with its errors and flags, as a result's directory does.
    """
    name = key.rpartition(".")[2]
    draft = folder / f".{uuid.uuid4().hex}"
    digest = hashlib.sha256()
    try:
        arrays = {name: value}
        cards: Cards = []
        if hasattr(value, "data_vars"):
            arrays = _temperature_maps(name, value)
            # This card marks the files as a result's, whose error and flags are then looked for.
            cards = [("COLDFMT", OUTPUT_VERSION)]
        draft.mkdir(parents=True)
        for stem, array in arrays.items():
            path = draft / f"{stem}.fits"
            is_lazy_map = hasattr(array, "compute") and array.ndim < 3
            _write(array.compute() if is_lazy_map else array, path, cards, like)
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        target = folder / f"{name}-{digest.hexdigest()[:12]}"
        if not target.exists():
            draft.rename(target)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return target / f"{name}.fits"


def with_files(tables: Any, folder: Callable[[], Path], like: Any = None, key: str = "") -> Any:
    """Return a copy of a config's tables, or of settings, with a path for each array."""
    if is_data(tables):
        return stored_array(key, tables, folder(), like)
    if isinstance(tables, Mapping):
        return {name: with_files(value, folder, like, f"{key}.{name}".lstrip(".")) for name, value in tables.items()}
    if isinstance(tables, list | tuple) and any(isinstance(part, Mapping) for part in tables):
        return [with_files(part, folder, like, key) for part in tables]
    return tables

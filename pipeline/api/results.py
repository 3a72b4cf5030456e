"""The public functions that write, read and analyse finished results."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..config.loading import validate_section
from ..engine.schedulers import local_workspace
from ..engine.scratch import temporary_folder
from ..results.aperture_table import TableSettings, tabulate_regions
from ..results.dataset import stored_dataset
from ..results.result import StoredResult
from ..runs.ratio import write_ratio
from ..runs.saving import write_dataset
from .arrays import is_data, stored_array

if TYPE_CHECKING:
    import xarray as xr
    from astropy.coordinates import SkyCoord
    from astropy.table import Table
    from astropy.units import Quantity

    from .arrays import Source

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Result:
    """A finished run. It can be given wherever the path of a result's directory is wanted.

    Attributes
    ----------
    directory : pathlib.Path
        Where its files are.
    summary : dict
        Pixel and flag counts, medians and totals, as in provenance.json. Columns are in cm^-2 and temperatures in K.
    """

    directory: Path
    summary: dict[str, Any]

    def __fspath__(self) -> str:
        return str(self.directory)


def absolute_path(path: PathLike) -> Path:
    """Return a user's path as an absolute one, with "~" expanded and links left as they are."""
    return Path(os.path.abspath(os.path.expanduser(path)))


def write_maps(maps: "xr.Dataset", directory: PathLike, *, overwrite: bool = False) -> Result:
    """Compute a Dataset of maps on Dask's current scheduler, and write it as a run would.

    Parameters
    ----------
    maps : xarray.Dataset
        From `map_cubes` or `read_maps`. It may have been sliced evenly, coarsened or masked, and may have gained or
        lost maps. A map that was added is written as float32. A pixel whose flags are NaN is written as unobserved.
    directory : path
        The output directory.
    overwrite : bool
        Whether to replace a result that is already there.

    Returns
    -------
    Result
        With the summary of the maps as they were written.

    Raises
    ------
    InputError
        If the Dataset has lost its attributes or its even grid, or if the directory is taken.
    """
    path = absolute_path(directory)
    return Result(path, write_dataset(maps, path, overwrite).summary)


def read_maps(directory: PathLike) -> "xr.Dataset":
    """Open the maps of a finished run or ratio, of this release or an earlier one.

    Parameters
    ----------
    directory : path or Result
        The output directory.

    Returns
    -------
    xarray.Dataset
        A lazy Dataset like that of `map_cubes`, with a variable (y, x) for each map and (channel, y, x) for each
        cube. Each has its unit in the attribute ``units``.

    Raises
    ------
    InputError
        If the directory contains no complete result.
    """
    return stored_dataset(StoredResult.open(absolute_path(directory)))


def column_ratio(
    first: PathLike, second: PathLike, directory: PathLike, *, scale: float = 1.0, overwrite: bool = False
) -> Result:
    """Write the ratio of two results' column densities, as ``coldens ratio`` does.

    The ratio is on the first result's grid and the smallest common beam. The error of a calibration or of a
    temperature cancels where the two results' provenance shows that they share it.

    Parameters
    ----------
    first, second : path or Result
        The results of the numerator and of the denominator.
    directory : path
        The output directory.
    scale : float
        A factor on the ratio, such as one over an isotope ratio.
    overwrite : bool
        Whether to replace a result that is already there.

    Returns
    -------
    Result
        With the dimensionless maps ``ratio``, ``ratio_error``, ``ratio_error_stat``, ``ratio_upper_limit`` and
        ``ratio_lower_limit``, and the ``flags`` of both results.

    Raises
    ------
    InputError
        If a result has no N, if the two do not overlap on the sky, or if the directory is taken.
    """
    numerator = StoredResult.open(absolute_path(first))
    denominator = StoredResult.open(absolute_path(second))
    path = absolute_path(directory)
    return Result(path, write_ratio(numerator, denominator, path, scale, overwrite).summary)


def region_table(
    result: PathLike,
    *,
    regions: "Source | None" = None,
    hdu: int | str | None = None,
    rings: "float | Sequence[float] | Quantity | str | None" = None,
    centre: "tuple[float, float] | SkyCoord | str | None" = None,
    inclination: "float | Quantity" = 0.0,
    angle: "float | Quantity" = 0.0,
    velocities: "tuple[float, float] | Quantity | None" = None,
    source_velocity: "float | Quantity | None" = None,
    distance: "float | Quantity | str | None" = None,
    abundance: float | None = None,
) -> "Table":
    """Return the mean N, the molecules and the mass in each region of a finished run, as ``coldens table`` does.

    Without `regions` or `rings`, the one region is the whole map, and the values are those of the run's summary.

    Parameters
    ----------
    result : path or Result
        The run's output directory.
    regions : path or array, optional
        A map or a cube of integer labels, or a DS9 or CRTF file. A cube needs a run with ``output.channels``.
    hdu : int or str, optional
        The extension of that file that contains the labels.
    rings : float, sequence of float or Quantity, optional
        The rings' edges in arcsec, or one width.
    centre : (float, float), SkyCoord or str, optional
        The rings' centre, as pixels (x, y) or on the sky. The default is the middle of the map.
    inclination : float or Quantity
        The rings' inclination in degrees, 0 for face-on.
    angle : float or Quantity
        The position angle of their major axis, in degrees from north through east.
    velocities : (float, float) or Quantity, optional
        Count only the gas in this range, in km/s. It needs a run with ``output.channels``.
    source_velocity : float or Quantity, optional
        The systemic velocity in km/s, for an outflow's momentum and energy along the line of sight.
    distance : float, Quantity or str, optional
        In pc. The default is the run's.
    abundance : float, optional
        N over N(H2). The default is the run's.

    Returns
    -------
    astropy.table.Table
        A row for each region, with its counts of pixels and ``mean_ntot`` (cm^-2). As far as the arguments allow,
        it also has ``molecules``, ``mass`` (solar masses), ``momentum`` (solar masses km/s) and ``energy`` (erg).
        Each comes with ``_error``, ``_error_stat`` and ``_error_sys``, which are one standard deviation.

    Raises
    ------
    InputError
        If the result lacks what the arguments need, or if no region contains any of its pixels.
    """
    stored = StoredResult.open(absolute_path(result))
    if is_data(regions):
        # A plain cube of labels has the axes of the result's cubes.
        like = stored.path("ntot_channels") if "ntot_channels" in stored.provenance.cubes else None
        regions = stored_array("regions", regions, temporary_folder(), like)
    apertures = {
        "regions": regions,
        "hdu": hdu,
        "rings": rings,
        "centre": centre,
        "inclination": inclination,
        "angle": angle,
    }
    given = {
        "zones": apertures,
        "velocities": velocities,
        "source_velocity": source_velocity,
        "distance": distance,
        "abundance": abundance,
    }
    settings = validate_section(TableSettings, given, Path.cwd(), "table")
    return tabulate_regions(stored, settings, local_workspace(stored.provenance.compute, None))

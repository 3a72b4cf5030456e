"""The Datasets that stages hand to each other: their variables, and the settings that they carry along."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from ...kernels.physics.constants import CMB_TEMPERATURE
from ..config.values import to_number
from ..engine.lazy import samples_of
from ..engine.samples import Samples
from ..engine.tiles import MOST_PIXELS
from ..engine.workspace import Workspace
from ..errors import InputError
from ..notes import Notes
from ..results.registry import MAPS
from ..stages.measured_noise import MeasuredNoise

if TYPE_CHECKING:
    import xarray as xr
    from astropy.units import Quantity

    Window: TypeAlias = tuple[float, float] | Sequence[tuple[float, float]] | Quantity
    Value: TypeAlias = float | Quantity | xr.DataArray


class _Variable(NamedTuple):
    leading: tuple[str, ...]  # its dimensions, other than y and x
    is_map: bool
    unit: str
    description: str


# The variables that only stages have. Those of a further file end in "_2" and so on, as do their leading dimensions.
_VARIABLES = {
    "freedom": _Variable((), True, "", "Degrees of freedom of the noise"),
    "correlation": _Variable(("lag",), False, "", "Correlation of the noise between channels"),
    "profile": _Variable(("channel",), False, "", "Relative noise of each channel"),
    "baseline": _Variable(("term",), True, "K", "Legendre coefficients of the baseline or continuum"),
    "baseline_covariance": _Variable(("term_pair",), True, "", "Covariance of those coefficients, for unit noise"),
    "hidden_continuum": _Variable((), True, "", "1 where lines hide a continuum that the neighbours have"),
    "pixel_windows": _Variable(("bound",), True, "km s-1", "Ends of the windows; 1 if signal is left out; dips"),
    "window_reach": _Variable(("group", "side"), False, "km s-1", "Offsets of each hyperfine group's window"),
    "centroid": _Variable((), True, "km s-1", "Mean velocity, also where the line is not detected"),
    "detection_share": _Variable((), True, "", "Share of the error of W that counts against a detection"),
    "dilution": _Variable((), True, "", "True peak of an unresolved line over that of its channels"),
    "peak_error": _Variable((), True, "K", "Error of the peak that gives tau"),
    "fitted_peak": _Variable((), True, "K", "Peak of a parabola through the line's crest"),
    "column_uncertainty": _Variable((), True, "", "Relative error of N, with the correlations of the fit"),
    "as_fitted": _Variable(("quantity",), True, "", "The fit's own columns, and the values that they belong to"),
}
_PLAIN_MAP = _Variable((), True, "", "")
# The correlation is padded with zeros to this many lags, so that it has one shape for every cube.
_LAGS = 32
_PLACING_ATTRIBUTES = ("wcs", "beam", "frame", "rest_frequency")


def _suffix(line: int) -> str:
    return f"_{line + 1}" if line else ""


def stage_dataset(
    lines: Sequence[Mapping[str, Any]],
    like: "xr.DataArray | xr.Dataset",
    beam: Sequence[float] | None = None,
    **attributes: Any,
) -> "xr.Dataset":
    """Return a Dataset of each line's arrays, given by name, on the pixels and sky coordinates of `like`.

    `beam` is that of the maps, which settings may have made another than the cube's.
    """
    import xarray as xr

    placing = {key: like.attrs[key] for key in _PLACING_ATTRIBUTES if key in like.attrs}
    if beam is not None:
        placing["beam"] = tuple(beam)
    variables = {}
    for line, arrays in enumerate(lines):
        for name, array in arrays.items():
            leading, is_map, unit, description = _VARIABLES.get(name, _PLAIN_MAP)
            if name in MAPS:
                unit = MAPS[name].unit
                description = MAPS[name].description
            dimensions = [dimension + _suffix(line) for dimension in leading]
            meaning = {"units": unit, "long_name": description} if description else {}
            if is_map:
                dimensions += ["y", "x"]
                meaning |= placing
            variables[name + _suffix(line)] = (
                dimensions,
                array.astype(np.int16) if name == "flags" else array,
                meaning,
            )
    coordinates = {name: values for name, values in like.coords.items() if set(values.dims) <= {"y", "x"}}
    return xr.Dataset(variables, coordinates, placing | attributes)


def noise_arrays(measured: MeasuredNoise) -> dict[str, Any]:
    """Return the variables of one file's noise."""
    arrays = {name: values for name, values in vars(measured).items() if isinstance(values, np.ndarray)}
    padding = max(_LAGS - measured.correlation.size, 0)
    return arrays | {"correlation": np.pad(measured.correlation, (0, padding))}


def _in_unit(variable: "xr.DataArray", unit: str) -> "xr.DataArray":
    """Return a variable with y and x last, and in this unit if it states another."""
    variable = variable.transpose(..., "y", "x", missing_dims="ignore")
    stated = str(variable.attrs.get("units", unit))
    if stated == unit:
        return variable
    try:
        return variable * to_number(f"1 {stated}", unit)
    except ValueError as error:
        raise InputError(f"{variable.name}: {error}.") from None


def _unit_of(name: str) -> str:
    return MAPS[name].unit if name in MAPS else _VARIABLES.get(name, _PLAIN_MAP).unit


def measured_noise(noise: "xr.Dataset", files: int) -> list[MeasuredNoise]:
    """Return each file's noise from the Dataset of an earlier stage, with any edits."""
    if "noise" + _suffix(files) in noise:
        raise InputError(
            f"noise: it was measured on more cubes than the {files} given here. Give all to `fit_spectra`."
        )
    measured = []
    for line in range(files):
        names = {field.name: field.name + _suffix(line) for field in dataclasses.fields(MeasuredNoise)}
        arrays: dict[str, Any] = {
            field: _in_unit(noise[name], _unit_of(field)).values for field, name in names.items() if name in noise
        }
        required = {"noise", "freedom", "correlation", "profile"}
        if "baseline" in arrays:
            required |= {"baseline_covariance", "hidden_continuum"}
        if "pixel_windows" in arrays:
            required.add("window_reach")
        if lacking := sorted(names[field] for field in required - set(arrays)):
            raise InputError(
                f"noise: the Dataset lacks {', '.join(lacking)}. Give what `find_windows` or `measure_noise` returned "
                "for these cubes, or a level in K."
            )
        sky_shape = noise.sizes.get("y", 1), noise.sizes.get("x", 1)
        for field in ("noise", "freedom"):
            # The user may have put one number in the place of a map.
            arrays[field] = np.broadcast_to(arrays[field], sky_shape)
        arrays["correlation"] = np.array(np.trim_zeros(arrays["correlation"], "b"), float)
        measured.append(MeasuredNoise(**arrays))
    return measured


def chunk_pixels(data: "xr.DataArray | xr.Dataset") -> int:
    """Return the pixels in a user's largest chunk, which no tile of a stage exceeds."""
    variables = data.data_vars.values() if hasattr(data, "data_vars") else [data]
    sizes = [variable.chunksizes for variable in variables if {"y", "x"} <= set(variable.chunksizes)]
    return max((max(size["y"]) * max(size["x"]) for size in sizes), default=MOST_PIXELS)


def stacked_planes(dataset: "xr.Dataset", names: Sequence[str], workspace: Workspace) -> Samples:
    """Return these variables as the lazy planes of one cube. A variable with a leading dimension gives several."""
    import dask.array as da

    arrays = [da.asarray(_in_unit(dataset[name], _unit_of(name)).data).astype(np.float32) for name in names]
    return samples_of(da.concatenate([array if array.ndim == 3 else array[None] for array in arrays]), workspace)


def require_variables(dataset: Any, names: Sequence[str], caller: str) -> None:
    if lacking := sorted(set(names) - set(getattr(dataset, "data_vars", ()))):
        raise InputError(f"{caller}: the Dataset lacks {', '.join(lacking)}. Give one that a stage returned.")


class _DefaultNumber(float):
    """A default that can be told from the same number given by the user."""


class _DefaultText(str):
    """A default that can be told from the same text given by the user."""


ALL_GROUPS: str = _DefaultText("all")
CMB: float = _DefaultNumber(CMB_TEMPERATURE)
FILLED_BEAM: float = _DefaultNumber(1.0)
NO_ERROR: float = _DefaultNumber(0.0)
THREE_SIGMA: float = _DefaultNumber(3.0)


def stated_arguments(**arguments: Any) -> dict[str, Any]:
    """Return as settings the arguments that a stage was given. The others are inherited, or have these defaults."""
    settings = {}
    for key, value in arguments.items():
        if hasattr(value, "variable") and not value.ndim:
            value = value.values.item()
        if value is not None and not isinstance(value, _DefaultNumber | _DefaultText):
            settings[key] = value
    return settings


@dataclasses.dataclass(frozen=True)
class Carried:
    """What a stage has settled and said, which the next one starts from. It travels as a Dataset's attribute."""

    tables: dict[str, Any]
    """Config tables, with every found window written out. They name a species only if the stage was given one."""
    notes: Notes
    given: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The tables as the user gave them."""
    has_continuum: bool = False
    """Whether `measure_noise` saw a continuum in any pixel."""

    @classmethod
    def of(cls, dataset: Any) -> "Carried":
        """Return what a Dataset carries. Anything else carries nothing."""
        if not hasattr(dataset, "data_vars") or "settings" not in dataset.attrs:
            return cls({}, Notes())
        stored = json.loads(dataset.attrs["settings"])
        return cls(**stored | {"notes": Notes(**stored["notes"])})

    @property
    def knows_line(self) -> bool:
        return "species" in self.tables

    def as_attribute(self) -> str:
        return json.dumps(dataclasses.asdict(self))

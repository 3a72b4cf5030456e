"""A result in a few numbers: flag counts, typical values, and the source's totals."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...kernels.integrals.opacity import column_under_limit
from ...kernels.jit import Array
from ...kernels.physics import flags
from ...kernels.physics.totals import gas_mass, molecule_count, sum_error
from ..engine.tiles import even_pieces
from ..io.sky import Sky
from ..methods.planning.auto import AT_ASSUMED_TEX
from .fits_maps import MapFiles
from .provenance import Record
from .registry import FLAGS

_BLOCK_PIXELS = 1 << 18
_MEDIAN_PIXELS = 1 << 16
_TYPICAL = ("ntot", "tau", "tex", "trot", "tkin", "density")


def overview_slices(shape: list[int], pixels: int) -> tuple[slice, slice]:
    """Every n-th row and column, so that about this many pixels are left."""
    step = math.ceil(math.sqrt(math.prod(shape) / pixels))
    return slice(0, shape[0], step), slice(0, shape[1], step)


def _sums(column: Array, error: Array, noise: Array) -> Array:
    """Of N, of its noise squared and plain, and of the rest of its error."""
    # Squares of columns would overflow single precision.
    unit = 2.0**50
    column, error, noise = (part * np.float32(1 / unit) for part in (column, error, noise))
    rest = np.sqrt(np.maximum(error * error - noise * noise, 0))
    return (
        np.array([part.sum(dtype=float) for part in (column, np.square(noise), noise, rest)]) * [1, unit, 1, 1] * unit
    )


class _Field:
    """Sums over the map, of N as it is and of its beam average."""

    def __init__(self, sign: float) -> None:
        self.sign = sign
        self.mapped, self.faint = np.zeros((2, 2, 4))
        self.mapped_pixels, self.faint_pixels = 0, 0

    def add(self, image: Callable[[str], Array], diluted: bool) -> None:
        blank, error = np.isnan(image("ntot")), image("moment0_error")
        mapped, faint = ~blank, np.flatnonzero(blank)
        faint = faint[(image("ntot_limit")[faint] > 0) & (error[faint] >= 0)]
        values = [image(name)[mapped] for name in ("ntot", "ntot_error", "ntot_error_stat")]
        signal, noise = column_under_limit(image("ntot_limit")[faint], image("moment0")[faint], error[faint], self.sign)
        for sums, pixels, parts in ((self.mapped, mapped, values), (self.faint, faint, [signal, noise, noise])):
            sums[0] += (plain := _sums(*parts))
            sums[1] += _sums(*(image("filling_factor")[pixels] * part for part in parts)) if diluted else plain
        self.mapped_pixels, self.faint_pixels = self.mapped_pixels + int(mapped.sum()), self.faint_pixels + faint.size

    def whole(self, calibration: float) -> Array:
        """The undetected pixels' signal is as uncertain in scale as that of the others."""
        sums = self.mapped + self.faint
        for row, mapped, faint in zip(sums, self.mapped, self.faint, strict=True):
            row[3] += abs(faint[0]) * (mapped[3] / mapped[0] if mapped[0] > 0 else calibration)
        return sums


def _source_totals(record: Record, field: _Field) -> dict[str, float]:
    """Noise averages down over beams; calibration and T_ex errors do not."""
    source, whole = record["config"].get("source", {}), field.whole(record["config"]["physics"]["calibration_error"])
    scaled = {"mean_ntot": (1 / field.mapped_pixels, field.mapped[0])} if field.mapped_pixels else {}
    scaled["field_mean_ntot"] = 1 / (field.mapped_pixels + field.faint_pixels), whole[0]
    pixel = Sky(tuple(record["shape"]), record["wcs"]).pixel_solid_angle
    if pixel and source.get("distance") and math.prod(record["shape"]) > 1:
        molecules = molecule_count(1.0, pixel, source["distance"])
        scaled["molecules"] = molecules, whole[1]
        if source.get("abundance"):
            scaled["mass_solar"] = gas_mass(molecules, source["abundance"]), whole[1]
            scaled["detected_mass_solar"] = scaled["mass_solar"][0], field.mapped[1]
    totals: dict[str, float] = {}
    for name, (scale, sums) in scaled.items():
        column, squares, linear, systematic = map(float, sums)
        noise = sum_error(squares, linear, record["correlated_pixels"])
        values = {"": column, "_error": math.hypot(noise, systematic), "_error_stat": noise}
        totals |= {name + ending: scale * value for ending, value in values.items()}
    return totals


def _is_assumed_everywhere(record: Record, name: str) -> bool:
    config = record["config"]
    taken_as_given = name == "tex" and (
        record["method"] in AT_ASSUMED_TEX or ("species" in record and "tex" in config["physics"])
    )
    held = name in config["fit"].get("fixed", {}) or (record["method"] == "non-lte" and name in config["non_lte"])
    return held or (taken_as_given and config["physics"].get("tex") != "peak")


def _medians(files: MapFiles) -> dict[str, dict[str, Any]]:
    """Typical values, and which pixels each is over. A temperature is either measured or assumed in all of them."""
    record, view = files.record, overview_slices(files.record["shape"], _MEDIAN_PIXELS)
    mapped, bits = ~np.isnan(files.image("ntot", *view)), files.image("flags", *view)
    medians, over, sampled = {}, {}, " sampled" * (view[0].step > 1)
    for name in (name for name in _TYPICAL if name in record["maps"]):
        values = files.image(name, *view)
        pixels, kind = mapped & ~np.isnan(values), "with N" if name == "ntot" else "where it is measured"
        if name in ("tex", "trot"):
            measured = pixels & ~fallback_temperature(record, name, bits)
            pixels, kind = (measured, kind) if measured.any() else (pixels, "where it is assumed")
        kind = "where it is assumed" if _is_assumed_everywhere(record, name) else kind
        if pixels.any():
            medians[name], over[name] = float(np.median(values[pixels])), f"{pixels.sum()}{sampled} pixels {kind}"
    return {"median": medians, "median_over": over}


def fallback_temperature(record: Record, name: str, bits: Array) -> Array:
    """Where a map of `tex` or `trot` holds what was assumed because it could not be measured."""
    if "tau_total" not in record["maps"]:
        return bits & (flags.TEMPERATURE_ASSUMED | flags.UNDETECTED * ("species" in record)) != 0
    # A profile fit leaves out a T_rot that it could not measure, and assumes T_ex along with tau.
    return bits & (flags.TAU_UNCONSTRAINED | flags.UNDETECTED) * (name == "tex") != 0


def summarise(files: MapFiles) -> dict[str, Any]:
    """Blocks of rows depend on the shape alone, so the sums do not depend on the run's chunks."""
    shape, names = files.record["shape"], files.record["maps"]
    patterns, field, brightest = (
        np.zeros(2 * max(FLAGS), np.int64),
        _Field(files.record.get("line_sign", 1.0)),
        (-1.0, 0, 0),
    )
    complete = {"ntot", "ntot_error", "ntot_error_stat", "moment0", "flags"} <= set(names)
    for top, bottom in even_pieces(shape[0], _BLOCK_PIXELS // shape[1]) if complete else ():

        @functools.cache
        def image(name: str, top: int = top, bottom: int = bottom) -> Array:
            return files.image(name, slice(top, bottom)).ravel() if name in names else np.nan * image("ntot")

        patterns += np.bincount(image("flags"), minlength=patterns.size)
        field.add(image, "filling_factor" in names)
        area = np.where(np.isnan(image("ntot")), -1, np.nan_to_num(np.abs(image("moment0"))))
        if area[best := int(np.argmax(area))] > brightest[0]:
            brightest = float(area[best]), best % shape[1], top + best // shape[1]
    seen = np.flatnonzero(patterns)
    summary: dict[str, Any] = {"pixels": math.prod(shape), "mapped": field.mapped_pixels, "unflagged": int(patterns[0])}
    summary["flags"] = {str(bit): int(patterns[seen[seen & bit != 0]].sum()) for bit in FLAGS}
    summary["sound"] = int(patterns[0] + patterns[flags.BORROWED])
    summary["detected"] = int(patterns[seen[seen & (flags.UNOBSERVED | flags.UNDETECTED) == 0]].sum())
    if field.mapped_pixels:
        summary |= _medians(files) | {"brightest_pixel": list(brightest[1:])}
    if field.mapped_pixels + field.faint_pixels:
        summary["totals"] = _source_totals(files.record, field)
    if math.prod(shape) == 1:
        summary["values"] = {name: files.image(name).item() for name in names}
    return summary


def result_warnings(files: MapFiles, summary: dict[str, Any]) -> list[str]:
    """Warnings that only the finished maps can give."""
    record, warnings = files.record, []
    if {"moment0", "moment0_error"} <= set(record["maps"]) and "species" not in record and summary["pixels"] >= 100:
        area, error = (
            files.image(name, *overview_slices(record["shape"], _MEDIAN_PIXELS))
            for name in ("moment0", "moment0_error")
        )
        below, above, known = (int(np.sum(test)) for test in (area < -5 * error, area > 5 * error, error > 0))
        against = min(below, above) / max(known, 1)
        if against > 0.02:
            warnings.append(
                f"{against:.0%} of the pixels are over 5 sigma from zero with the sign that the line does not have. "
                "Sidelobes or baselines outweigh the noise, so errors are too small and faint detections may be false. "
                "Set `baseline`, or raise `detection`."
            )
    if (wanting := summary["flags"][str(flags.SECOND_COMPONENT)]) > 0.1 * summary["detected"]:
        warnings.append(
            f"{wanting} pixel(s) want a second velocity component. Set fit.components = 2 or more to fit it."
        )
    return warnings

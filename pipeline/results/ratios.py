"""The ratio of two results' columns, on a common beam and grid."""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...kernels.integrals.opacity import LIMIT_SIGMAS, upper_limit
from ...kernels.integrals.sensitivity import column_slope_with_tex
from ...kernels.jit import Array
from ...kernels.physics import flags
from ...kernels.physics.column import Conditions, LineConstants
from ...kernels.physics.constants import CMB_TEMPERATURE
from ...kernels.physics.partition import TABLE_TEMPERATURES
from ..config.schema import SkySettings
from ..engine.samples import Samples
from ..engine.tiles import Tile
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.cube import Cube
from ..notes import Notes
from ..stages.align import Alignment
from .directory import OutputDirectory
from .fingerprint import fingerprint
from .fits_maps import MapFiles
from .provenance import PROVENANCE, Record, subject_of, to_json, versions
from .registry import FLAGS
from .result import Finished

_NAMES = ("ratio", "ratio_error", "ratio_error_stat", "ratio_upper_limit", "ratio_lower_limit", "flags")
# A model of how two errors cancel is never trusted further than this.
_MOST_SHARED = 0.995


class _Side(NamedTuple):
    """Each (pixel,)."""

    value: Array
    noise: Array
    systematic: Array
    by_tex: Array  # the change in N for one error more in T_ex
    tex: Array
    tex_error: Array
    limit: Array
    bits: Array


def _constants(line: Record) -> LineConstants:
    """Good enough for slopes."""
    kelvins, values = np.log([(float(kelvin), q) for kelvin, q in line["partition_function"].items()]).T
    log_q = np.polynomial.Polynomial.fit(kelvins, values, 3)(np.log(TABLE_TEMPERATURES))
    keys = "reference_frequency_hz", "einstein_a", "hyperfine_fraction", "upper_energy_k", "upper_weight"
    frequency, a_ul, fraction, energy, weight = (line[key] for key in keys)
    return LineConstants(frequency, a_ul, fraction, energy, weight, line["levels"].startswith("metastable"), 1.0, log_q)


def _by_tex(result: Finished, tile: Tile, noise: Array, systematic: Array) -> Array:
    """Its size is all of the error that the noise of W and the calibration do not explain."""
    record, physics = result.record, result.record["config"]["physics"]
    if not (line := next((own for own in record["lines"] if own["species"] == subject_of(record)[0]), None)):
        # The files of a fit of whole bands may all refer to other species' lines.
        return np.zeros(tile.size)
    column, tex, error, tau = (result.image(name, tile) for name in ("ntot", "tex", "tex_error", "tau"))
    numbers = {key: value for key, value in physics.items() if isinstance(value, float)}
    own_trot = (
        result.image("trot", tile, numbers.get("trot", np.nan)) if record["method"] != "rotation-diagram" else np.nan
    )
    at = Conditions(
        tex, 0, 0, own_trot, numbers.get("background", CMB_TEMPERATURE), numbers.get("continuum", 0.0), 1.0, 0, 0, 0
    )
    slope = column_slope_with_tex(_constants(line), at, np.nan_to_num(tau) * (record["method"] != "thin"))
    rest = column * np.hypot(
        result.image("moment0_error", tile) / result.image("moment0", tile), physics["calibration_error"]
    )
    room = np.sqrt(np.maximum(noise**2 + systematic**2 - np.nan_to_num(rest) ** 2, 0.0))
    return np.nan_to_num(np.sign(slope) * room * (error > 0))


def _side(result: Finished) -> _Side:
    tile = Tile(0, result.sky.shape[0], 0, result.sky.shape[1])
    value, noise, systematic, _ = result.columns(tile)
    others = (result.image(name, tile) for name in ("tex", "tex_error", "ntot_limit", "flags"))
    return _Side(value, noise, systematic, _by_tex(result, tile, noise, systematic), *others)


def _as_cube(result: Finished, name: str, planes: Array) -> Cube:
    samples = Samples.in_memory(planes.astype(np.float32).reshape(-1, *result.sky.shape))
    return Cube(name, samples, result.sky, np.arange(float(len(planes))), None, None, result.beam)


def _aligned(result: Finished, side: _Side, cube: Cube, alignment: Alignment) -> _Side:
    """Columns are smoothed with those of the undetected pixels, and then detected anew."""
    if not alignment.is_costly(cube) and cube.sky.shape == alignment.grid.sky.shape:
        return side
    bits = [
        bit for bit in FLAGS if (side.bits.astype(int) & bit).any() and bit not in (flags.UNOBSERVED, flags.UNDETECTED)
    ]
    is_known, is_found = np.isfinite(side.value), side.bits.astype(int) & flags.UNDETECTED == 0
    marks = [np.where(is_known, (side.bits.astype(int) & bit > 0) & is_found, np.nan) for bit in bits]
    # An exact zero among noise would be taken for padding.
    planes = np.array([*np.where(is_known, side[:6], np.nan), np.where(is_known, is_found, np.nan), *marks]) + 1e-30
    whole = dataclasses.replace(_as_cube(result, cube.name, planes), beam=cube.beam, north=cube.north)
    moved = alignment.grid.align(whole, smooth=True).samples.planes().astype(float)
    value, noise, systematic, by_tex, tex, tex_error, found = moved[:7]
    if (beam := alignment.beam_for(cube)) and cube.beam:
        per_arcsec, own = np.linalg.inv(cube.sky.scale_matrix), result.noise_covariance
        added = per_arcsec @ (beam.covariance - cube.beam.covariance) @ per_arcsec.T
        kept = (np.linalg.det(own) / np.linalg.det(own + 2 * added)) ** 0.25
        is_noise = result.record["config"]["physics"]["tex_error"] == 0
        noise, by_tex, tex_error = kept * noise, by_tex * kept**is_noise, tex_error * kept**is_noise
    is_detected = np.where(np.isnan(noise), found > 0.5, value > LIMIT_SIGMAS * noise)
    marked = sum((bit * (share > 0.25) for bit, share in zip(bits, moved[7:], strict=True)), np.zeros(value.size))
    marked = np.where(np.isnan(value), flags.UNOBSERVED, np.where(is_detected, marked, flags.UNDETECTED))
    return _Side(value, noise, systematic, by_tex, tex, tex_error, np.vectorize(upper_limit)(value, noise, 1.0), marked)


def _share_tex(first: _Side, second: _Side) -> bool:
    """Two measurements of one temperature would differ by their errors."""
    both = (first.tex_error > 0) & (second.tex_error > 0) & (first.by_tex * second.by_tex != 0)
    apart = np.abs(first.tex - second.tex) / np.maximum(first.tex_error, second.tex_error)
    return bool(both.any() and np.median(apart[both]) < (0.2 if both.sum() > 20 else 1e-3))


def _ratio_maps(sides: list[_Side], results: list[Finished], scale: float, notes: Notes) -> list[Array]:
    (top, bottom), physics = sides, [result.record["config"]["physics"] for result in results]
    bits = top.bits.astype(int) | bottom.bits.astype(int)
    column = [
        np.where((side.bits.astype(int) & flags.SKIPPED == 0) & (side.value > 0), side.value, np.nan) for side in sides
    ]
    limit = [np.where(side.bits.astype(int) & flags.UNDETECTED, side.limit, np.nan) for side in sides]
    noise, systematic = (
        sum((getattr(side, part) / side.value) ** 2 for side in sides) for part in ("noise", "systematic")
    )
    if _share_tex(top, bottom):
        notes.assume("both columns rest on one T_ex, whose error cancels as far as they move together.")
        shared = 2 * _MOST_SHARED * top.by_tex * bottom.by_tex / (top.value * bottom.value)
        if all(own["tex_error"] for own in physics):
            systematic = np.maximum(systematic - shared, 0.0)
        else:
            noise = np.maximum(noise - shared, 0.0)
    files = [{line["file"] for line in result.record["config"]["lines"]} for result in results]
    if files[0] == files[1] and physics[0]["calibration_error"] and physics[1]["calibration_error"]:
        notes.assume("both columns are from the same files, whose calibration error cancels.")
        systematic = np.maximum(systematic - 2 * physics[0]["calibration_error"] * physics[1]["calibration_error"], 0.0)
    ratio = scale * column[0] / column[1]
    bits |= flags.NO_SOLUTION * (np.isnan(ratio) & (bits & flags.SKIPPED == 0))
    errors = ratio * np.sqrt(noise + systematic), ratio * np.sqrt(noise)
    return [ratio, *errors, scale * limit[0] / column[1], scale * column[0] / limit[1], bits]


def _record(results: list[Finished], alignment: Alignment, maps: list[Array], scale: float, notes: Notes) -> Record:
    first, names, grid = results[0].record, [subject_of(result.record)[0] for result in results], alignment.grid
    known = np.isfinite(maps[0])
    summary = {"pixels": known.size, "mapped": int(known.sum()), "unflagged": int(np.sum(maps[-1] == 0))}
    summary |= {
        name: int(np.isfinite(values).sum())
        for name, values in zip(("upper_limits", "lower_limits"), maps[3:5], strict=True)
    }
    cards = [card for card in first["cards"] if card[0] in ("OBJECT", "SPECSYS")]
    return {
        "format_version": first["format_version"],
        "versions": versions("ratio"),
        "config": {
            "output": {"report": False},
            "results": [str(result.directory) for result in results],
            "scale": scale,
        },
        "inputs": [fingerprint(result.directory / "ntot.fits") for result in results],
        "method": "ratio",
        "lines": [first["lines"][0] | {"species": " / ".join(names), "transition": "", "window_kms": None}],
        "assumptions": notes.assumptions,
        "warnings": notes.warnings,
        "shape": list(grid.sky.shape),
        "wcs": grid.sky.cards,
        "beam_arcsec": grid.beam and list(grid.beam),
        "cards": [*cards, ["METHOD", "ratio", ""], ["SCALE", scale, "by which the ratio is multiplied"]],
        "maps": list(_NAMES),
        "cubes": {},
        "files": [*(f"{name}.fits" for name in _NAMES), PROVENANCE],
        "summary": summary | {"median": {"ratio": float(np.median(maps[0][known])) if known.any() else None}},
    }


@np.errstate(all="ignore")
def write_ratio(
    directories: tuple[Path, Path], output: Path, scale: float, overwrite: bool, workspace: Workspace
) -> Record:
    if not 0 < scale < math.inf:
        raise InputError(f"scale: {scale} is not a positive number.")
    results, notes = [Finished.open(directory, workspace) for directory in directories], Notes()
    if output.exists() and any(map(output.samefile, directories)):
        raise InputError(f"{output}: this input would be replaced by the ratio. Choose another directory with -o.")
    cubes = [_as_cube(result, str(result.directory), np.zeros((1, math.prod(result.sky.shape)))) for result in results]
    cubes[1] = cubes[1].facing(cubes[0].sky)
    alignment = Alignment.of(SkySettings(), cubes, workspace, notes)
    alignment.cut(cubes[1])
    if len({"filling_factor" in result.record["maps"] for result in results}) > 1:
        notes.warn("one N is a source average and the other a beam average. Give both runs the same filling factor.")
    with OutputDirectory(output, overwrite) as directory:
        directory.refuse_if_taken()
        sides = [_aligned(result, _side(result), cube, alignment) for result, cube in zip(results, cubes, strict=True)]
        maps = _ratio_maps(sides, results, scale, notes)
        record, shape = _record(results, alignment, maps, scale, notes), alignment.grid.sky.shape
        directory.begin(record["files"], [Path(found["path"]) for found in record["inputs"]])
        stack = np.array(maps, np.float32).reshape(-1, *shape)
        MapFiles(directory.staging, record).write(
            Tile(0, shape[0], 0, shape[1]), np.where(np.isinf(stack), np.nan, stack)
        )
        (directory.staging / PROVENANCE).write_text(to_json(record) + "\n")
        directory.publish()
    return record

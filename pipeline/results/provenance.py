"""The record of a run: plain data, from which headers, provenance.json and the report are all written."""

import functools
import json
import math
import platform
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ...kernels.physics.partition import log_partition
from ..config.loading import to_plain
from ..config.values import PROVENANCE
from ..errors import InputError
from ..methods.planning.auto import METHODS
from ..methods.planning.plan import LazyMaps
from ..species.model import Species
from ..stages.line_data import LineData
from ..stages.stack import StackedGrid
from .registry import line_of

Record = dict[str, Any]
OUTPUT_VERSION = 1
_LIBRARIES = ("numpy", "numba", "astropy", "dask", "scipy", "spectral_cube", "distributed")
_QUOTED_TEMPERATURES = (5.0, 10.0, 20.0, 50.0, 150.0)


@functools.cache
def own_version() -> str:
    return metadata.version("coldens")


def versions(method: str) -> dict[str, str]:
    """Of Python, and of the libraries that the run has used."""
    used = {name: str(getattr(sys.modules[name], "__version__", "")) for name in _LIBRARIES if name in sys.modules}
    solver = {"pythonradex": metadata.version("pythonradex")} if method == "non-lte" else {}
    return {
        "coldens": own_version(),
        "python": platform.python_version(),
        "machine": platform.machine(),
        **used,
        **solver,
    }


def _line(observation: LineData, species: Species) -> dict[str, Any]:
    line, cube, constants = observation.line, observation.cube, observation.line.constants
    return {
        "file": cube.name,
        "species": line.species,
        "transition": line.transition,
        "group": line.group,
        "source": species.source,
        "reference_frequency_hz": line.reference,
        "redshift": cube.redshift,
        "einstein_a": constants.einstein_a,
        "upper_energy_k": constants.energy,
        "upper_weight": constants.weight,
        "hyperfine_fraction": constants.fraction,
        "hyperfine_offsets_kms": line.offsets.round(5).tolist(),
        "hyperfine_strengths": line.strengths.tolist(),
        "levels": f"{'metastable doublets' if constants.paired else 'all levels'}, spin species: {line.counts}",
        "partition_function": {f"{t:g}": math.exp(log_partition(constants.log_q, t)) for t in _QUOTED_TEMPERATURES},
        "window_kms": None if cube.is_map else [list(pair) for pair in cube.ranges_of(observation.window)],
        "noise_correlation": observation.noise.correlation.tolist(),
    }


def _mixture(maps: LazyMaps) -> list[Record]:
    return [
        {
            "name": one.species.name,
            "folder": prefix.rstrip("/"),
            "source": one.species.source,
            "partition_function": {f"{t:g}": float(one.species.partition_function(t)) for t in _QUOTED_TEMPERATURES},
        }
        for one, prefix in zip(maps.run_data.mixture, maps.job.solver.prefixes, strict=True)
    ]


def subject_of(record: Record, name: str = "") -> tuple[str, str]:
    """The species and the transition that a map is of."""
    line, folder = record["lines"][min(line_of(name), len(record["lines"]) - 1)], name.rpartition("/")[0]
    if "species" not in record:
        return line["species"], line["transition"]
    return next(one["name"] for one in record["species"] if not folder or one["folder"] == folder), "all lines"


def _cards(maps: LazyMaps) -> list[list[Any]]:
    config, first = maps.run_data.config, maps.run_data.observations[0]
    physics = config.physics
    cards: list[tuple[str, Any, str]] = [
        ("OBJECT", first.cube.target or None, ""),
        ("SPECSYS", first.cube.frame, "frame of the radio velocities"),
        ("REDSHIFT", config.source.redshift, "to which velocities are relative"),
        ("METHOD", config.method, ""),
        ("SPIN", first.line.counts, "spin species that N counts"),
        ("AVERAGE", "source" if "filling_factor" in maps.job.names else "beam", "what N is averaged over"),
        ("TEX", physics.tex, "[K] assumed, where it is not measured"),
        ("TEXERR", physics.tex_error or None, "[K] error of the assumed T_ex"),
        ("TROT", physics.trot, "[K] assumed, where it is not measured"),
        ("TBG", physics.background, "[K] background"),
        ("TCONT", physics.continuum or None, "[K] continuum"),
        ("FILLING", physics.filling_factor, "filling factor"),
        ("SRCSIZE", physics.source_size, "[arcsec] source FWHM"),
        ("ISORATIO", physics.abundance_ratio, "common over rare isotopologue"),
        ("CALERR", physics.calibration_error, "fractional calibration error"),
        ("DETECT", physics.detection, "[sigma] detection level"),
        *maps.job.solver.facts,
    ]
    return list(
        {
            key: [key, value.name if isinstance(value, Path) else value, note]
            for key, value, note in cards
            if value is not None
        }.values()
    )


def _correlated_pixels(maps: LazyMaps) -> float:
    """How many pixels share their noise: a beam's worth, or more if the line-free channels show it."""
    grid, along_row = maps.run_data.grid, maps.run_data.observations[0].noise.shared_pixels
    if grid.beam is None or not (pixel := grid.sky.pixel_solid_angle):
        return along_row**2
    in_beam, step = grid.beam.solid_angle / pixel, grid.sky.scale_matrix[:, 0]
    beam_along_row = math.sqrt(2 * math.pi / float(step @ np.linalg.solve(grid.beam.covariance, step)))
    return max(in_beam * max(along_row / beam_along_row, 1.0) ** 2 if along_row > 1 else in_beam, 1.0)


def _noise_area(maps: LazyMaps) -> float:
    """The same as the line-free channels show it, where they do: less than a beam's if the pixels are independent."""
    noise = maps.run_data.observations[0].noise
    is_measured = noise.noisy and (noise.shared_pixels > 1 or noise.neighbourhood.inflation[0] < 1.3)
    if not is_measured:
        return _correlated_pixels(maps)
    grid = maps.run_data.grid
    if grid.beam is None or not grid.sky.cards or noise.shared_pixels <= 1:
        return max(noise.shared_pixels, 1.0) ** 2
    shape = grid.sky.scale_matrix.T @ np.linalg.solve(grid.beam.covariance, grid.sky.scale_matrix)
    return float(noise.shared_pixels**2 * shape[0, 0] / math.sqrt(np.linalg.det(shape)))


def _regions(grid: StackedGrid) -> dict[str, list[Any]]:
    return {
        "name": grid.zones.names,
        **{key: own.tolist() for key, own in grid.zones.columns.items()},
        "pixels": grid.pixels.tolist(),
    }


def make_record(maps: LazyMaps, inputs: list[dict[str, Any]]) -> Record:
    run_data, grid = maps.run_data, maps.run_data.grid
    cubes = {name: run_data.observations[index].cube for name, index in maps.job.cubes.items()}
    return {
        "format_version": OUTPUT_VERSION,
        "versions": versions(run_data.config.method),
        "config": to_plain(run_data.config),
        "inputs": inputs,
        "method": run_data.config.method,
        "method_summary": METHODS[run_data.config.method].summary,
        "lines": [_line(*pair) for pair in zip(run_data.observations, run_data.species, strict=True)],
        **({"species": _mixture(maps)} if run_data.mixture else {}),
        "assumptions": grid.notes.assumptions,
        "choices": grid.notes.choices,
        "warnings": grid.notes.warnings,
        "shape": list(grid.sky.shape),
        "wcs": grid.sky.cards,
        "beam_arcsec": grid.beam and list(grid.beam),
        "correlated_pixels": _correlated_pixels(maps),
        "noise_area": _noise_area(maps),
        **({"regions": _regions(grid)} if isinstance(grid, StackedGrid) else {}),
        "line_sign": maps.job.solver.sign
        or (run_data.observations[0].seen_sign * bool(maps.job.solver.modelled))
        or 1.0,
        "cards": _cards(maps),
        "maps": list(maps.job.names),
        "cubes": {
            name: {"channels": c.axis.size, "velocity_kms": c.axis[[0, -1]].tolist(), "descends": c.descends}
            for name, c in cubes.items()
        },
    }


def to_json(value: Any) -> str:
    """Strict JSON: what is not a finite number becomes null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [finite(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), indent=1, default=str)


def read_record(directory: Path) -> Record:
    try:
        record = json.loads((directory / PROVENANCE).read_bytes())
        version = record["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{directory}: holds no complete result of coldens. "
            "Give a run's output directory, or run it again to finish it."
        ) from None
    if version != OUTPUT_VERSION:
        raise InputError(f"{directory}: its format is version {version}, which a newer coldens wrote. Upgrade coldens.")
    return record


def title_of(record: Record) -> str:
    target = next((f"{value}: " for key, value, _ in record["cards"] if key == "OBJECT"), "")
    names = [one["name"] for one in record.get("species", ())] or [" ".join(subject_of(record))]
    return f"{target}{', '.join(names)}, method {record['method']}"

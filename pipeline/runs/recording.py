"""Building the provenance of a planned run."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...kernels.physics.partition import log_partition
from ..config.writing import to_plain
from ..io.auxiliary import Grid
from ..methods.common.maps import FILLING_FACTOR
from ..methods.planning.plan import LazyMaps
from ..results.fingerprint import Fingerprint
from ..results.provenance import (
    Card,
    CubeLayout,
    LineRecord,
    MethodFacts,
    Provenance,
    SpeciesRecord,
    by_name,
    software_versions,
)
from ..species.model import Species
from ..stages.line_data import LineData
from ..stages.noise.model import NoiseModel
from ..stages.stack import StackedGrid
from .error_sources import error_sources

# In K: those at which the provenance quotes each partition function.
_QUOTED_TEMPERATURES = (5.0, 10.0, 20.0, 50.0, 150.0)
# Pixels count as independent if the variance of a sum over about a beam is under this multiple of theirs.
_INDEPENDENT_INFLATION = 1.3


def make_provenance(
    maps: LazyMaps, inputs: list[Fingerprint], arrays: Mapping[Path | None, Any] | None = None
) -> Provenance:
    """Return the provenance of a planned run. It has no list of files and no summary yet.

    `arrays` has the cubes that are in memory, by what the config has in place of their files.
    """
    run_data = maps.run_data
    config = run_data.config
    grid = run_data.grid
    noise = run_data.observations[0].noise
    return Provenance(
        versions=software_versions(maps.job.method.libraries),
        config=to_plain(config),
        inputs=inputs,
        method=config.method,
        method_summary=maps.job.method.summary,
        method_facts=_method_facts(maps),
        lines=[_line(line, species) for line, species in zip(run_data.observations, run_data.species, strict=True)],
        species=_fitted_species(maps),
        assumptions=grid.notes.assumptions,
        choices=grid.notes.choices,
        warnings=grid.notes.warnings,
        shape=grid.sky.shape,
        wcs=grid.sky.cards,
        beam_arcsec=list(grid.beam) if grid.beam else None,
        correlated_pixels=_correlated_pixels(grid, noise),
        noise_area=_noise_area(grid, noise),
        regions=_regions(grid) if isinstance(grid, StackedGrid) else None,
        line_sign=_line_sign(maps),
        error_sources=error_sources(maps, inputs, arrays or {}),
        cards=_cards(maps),
        maps=by_name(maps.job.map_keys),
        cubes=_cubes(maps),
    )


def _method_facts(maps: LazyMaps) -> MethodFacts:
    method = maps.job.method
    solver = maps.job.solver
    return MethodFacts(
        fits_bands=method.needs.whole_band,
        fits_profile=solver.fits_profile,
        ignores_opacity=method.ignores_opacity,
        assumes_tex=method.assumes_tex,
        trot_is_tex=method.trot_is_tex,
        fixed=[*to_plain(maps.run_data.config.fit.fixed), *solver.fixed],
    )


def _line(line_data: LineData, species: Species) -> LineRecord:
    line = line_data.line
    cube = line_data.cube
    constants = line.constants
    counted_levels = "metastable doublets" if constants.paired else "all levels"
    return LineRecord(
        file=cube.name,
        species=line.species,
        transition=line.transition,
        group=line.group,
        source=species.source,
        reference_frequency_hz=line.reference,
        redshift=cube.redshift,
        einstein_a=constants.einstein_a,
        upper_energy_k=constants.energy,
        upper_weight=constants.weight,
        hyperfine_fraction=constants.fraction,
        hyperfine_offsets_kms=line.offsets.round(5).tolist(),
        hyperfine_strengths=line.strengths.tolist(),
        levels=f"{counted_levels}, spin species: {line.counts}",
        counts_doublets=bool(constants.paired),
        partition_function={f"{t:g}": math.exp(log_partition(constants.log_q, t)) for t in _QUOTED_TEMPERATURES},
        window_kms=None if cube.is_map else [list(pair) for pair in cube.ranges_of(line_data.window)],
        noise_correlation=line_data.noise.correlation.tolist(),
    )


def _fitted_species(maps: LazyMaps) -> list[SpeciesRecord]:
    """Return the species of a fit of whole bands, and none for any other run."""
    records = []
    for ingredient, folder in zip(maps.run_data.mixture, maps.job.solver.folders, strict=False):
        species = ingredient.species
        partition_function = {f"{t:g}": float(species.partition_function(t)) for t in _QUOTED_TEMPERATURES}
        records.append(SpeciesRecord(species.name, folder, species.source, partition_function))
    return records


def _cubes(maps: LazyMaps) -> dict[str, CubeLayout]:
    layouts = {}
    for key in maps.job.cube_keys:
        cube = maps.run_data.observations[key.line].cube
        layouts[key.name] = CubeLayout(key, cube.axis.size, cube.axis[[0, -1]].tolist(), cube.descends)
    return layouts


def _line_sign(maps: LazyMaps) -> float:
    """Return -1 if the upper limits are those of an absorption line, and else 1."""
    solver = maps.job.solver
    if solver.sign:
        return solver.sign
    seen_sign = maps.run_data.observations[0].seen_sign
    if solver.modelled and seen_sign:
        return seen_sign
    return 1.0


def _cards(maps: LazyMaps) -> list[Card]:
    """Return the header cards that have a value. A method's own card replaces a general one."""
    config = maps.run_data.config
    physics = config.physics
    first = maps.run_data.observations[0]
    candidates: list[tuple[str, Any, str]] = [
        ("OBJECT", first.cube.target or None, ""),
        ("SPECSYS", first.cube.frame, "frame of the radio velocities"),
        ("REDSHIFT", config.source.redshift, "to which velocities are relative"),
        ("METHOD", config.method, ""),
        ("SPIN", first.line.counts, "spin species that N counts"),
        ("AVERAGE", "source" if FILLING_FACTOR in maps.job.map_keys else "beam", "what N is averaged over"),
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
        *maps.job.solver.cards,
    ]
    cards = {}
    for keyword, value, comment in candidates:
        if value is not None:
            cards[keyword] = Card(keyword, value.name if isinstance(value, Path) else value, comment)
    return list(cards.values())


def _correlated_pixels(grid: Grid, noise: NoiseModel) -> float:
    """Return the pixels in a beam, or more if the line-free channels show that more share their noise."""
    along_row = noise.shared_pixels
    pixel_solid_angle = grid.sky.pixel_solid_angle
    if grid.beam is None or not pixel_solid_angle:
        return along_row**2
    pixels = grid.beam.solid_angle / pixel_solid_angle
    if along_row > 1:
        step = grid.sky.scale_matrix[:, 0]
        beam_along_row = math.sqrt(2 * math.pi / float(step @ np.linalg.solve(grid.beam.covariance, step)))
        pixels *= max(along_row / beam_along_row, 1.0) ** 2
    return max(pixels, 1.0)


def _noise_area(grid: Grid, noise: NoiseModel) -> float:
    """Return the integral of the noise's correlation function, in pixels.

    It is measured along the rows of the line-free channels, and the function is taken to have the beam's shape.
    Data that do not show it, such as a moment-0 map, get the area of a beam.
    """
    along_row = noise.shared_pixels
    is_measured = noise.noisy and (along_row > 1 or noise.neighbourhood.inflation[0] < _INDEPENDENT_INFLATION)
    # Sidelobes are as wide as the beam, whatever the noise is.
    if not is_measured or (noise.artefacts and noise.artefacts.outweigh_noise):
        return _correlated_pixels(grid, noise)
    if grid.beam is None or not grid.sky.cards or along_row <= 1:
        return max(along_row, 1.0) ** 2
    scale = grid.sky.scale_matrix
    inverse_covariance = scale.T @ np.linalg.solve(grid.beam.covariance, scale)
    return float(along_row**2 * inverse_covariance[0, 0] / math.sqrt(np.linalg.det(inverse_covariance)))


def _regions(grid: StackedGrid) -> dict[str, list[Any]]:
    described = {name: values.tolist() for name, values in grid.zones.columns.items()}
    return {"name": grid.zones.names, **described, "pixels": grid.pixels.tolist()}

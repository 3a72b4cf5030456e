"""Grids of escape-probability models from pythonradex, built under Dask and cached."""

import functools
import hashlib
import io
import math
import threading
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .....kernels.jit import Array
from .....kernels.jit.store import cache_directory, read_cached, write_cached
from .....kernels.model.non_lte_grid import FLAT_WIDTH_PER_FWHM
from .....kernels.physics.constants import KELVIN_PER_WAVENUMBER
from ....engine.passes import Output, Pass
from ....engine.tiles import Tile
from ....engine.workspace import Workspace
from ....errors import InputError
from ....species.lamda import Lamda
from .rates import ELECTRONS, H2, HELIUM, ORTHO_H2, PARA_H2, Rates

_GEOMETRIES = {
    "lvg-sphere": "LVG sphere",
    "lvg-slab": "LVG slab",
    "static-sphere": "static sphere",
    "static-slab": "static slab",
}
_PARTNERS = {H2: "H2", PARA_H2: "para-H2", ORTHO_H2: "ortho-H2", ELECTRONS: "e", HELIUM: "He"}
# pythonradex holds the interpreter's lock anyway, and its solver keeps state.
_ONE_AT_A_TIME = threading.Lock()


class GridProblem(NamedTuple):
    """All that a grid depends on, but its axes."""

    rates: Path  # a tidy copy of the LAMDA file
    geometry: str
    background: float
    splittings: Array | None  # from `Rates.splittings`


class _SplitLines(NamedTuple):
    """A geometry in which each line's photons escape as those of its hyperfine groups do: beta = sum R beta(R tau)."""

    geometry: Any
    shares: Array

    def beta(self, tau: Array) -> Array:
        return (self.shares * self.geometry.beta((self.shares * tau[:, None]).ravel()).reshape(self.shares.shape)).sum(
            1
        )


def require_solver() -> str:
    try:
        return metadata.version("pythonradex")
    except metadata.PackageNotFoundError:
        raise InputError("method non-lte needs pythonradex. Install it: pip install 'coldens[non-lte]'.") from None


def _tidy(data: Lamda) -> str:
    """The strict form of a LAMDA file, which is all that pythonradex reads."""
    lowest = min(level.energy for level in data.levels)
    rows = ["!", "molecule", "!", repr(data.mass), "!", str(len(data.levels)), "!"]
    rows += [
        f"{i} {(level.energy - lowest) / KELVIN_PER_WAVENUMBER!r} {level.weight!r} {i}"
        for i, level in enumerate(data.levels, 1)
    ]
    rows += ["!", str(len(data.lines)), "!"]
    rows += [
        f"{i} {line.upper + 1} {line.lower + 1} {line.einstein_a!r} {line.frequency / 1e9!r} 0"
        for i, line in enumerate(data.lines, 1)
    ]
    rows += ["!", str(len(data.partners))]
    for partner in data.partners:
        rows += ["!", f"{partner.code} partner", "!", str(len(partner.rates)), "!", str(len(partner.temperatures))]
        rows += ["!", " ".join(map(repr, partner.temperatures)), "!"]
        rows += [
            f"{i} {int(rate[0])} {int(rate[1])} {' '.join(map(repr, rate[2:]))}"
            for i, rate in enumerate(partner.rates, 1)
        ]
    return "\n".join(rows) + "\n"


@functools.lru_cache(maxsize=1)
def _solver(rates: Path, geometry: str) -> Any:
    """For a line whose FWHM is 1 km/s."""
    from pythonradex import radiative_transfer

    profile, width = ("rectangular", FLAT_WIDTH_PER_FWHM) if geometry.startswith("lvg") else ("Gaussian", 1.0)
    return radiative_transfer.Source(str(rates), _GEOMETRIES[geometry], profile, width * 1e3, warn_negative_tau=False)


def _solve_row(problem: GridProblem, densities: dict[int, float], tkin: float, columns: Array) -> Array:
    """(2, column, transition): tau and T_ex; NaN where the solver fails."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        source = _solver(problem.rates, problem.geometry)
        from pythonradex import helpers

        per_m3 = {_PARTNERS[code]: density * 1e6 for code, density in densities.items()}
        background = functools.partial(helpers.B_nu, T=problem.background) if problem.background else 0
        source.update_parameters(1.0, tkin, per_m3, background, 0, 0)
        source.rate_equations.geometry = (
            source.geometry if problem.splittings is None else _SplitLines(source.geometry, problem.splittings)
        )
        results = np.full((2, columns.size, source.emitting_molecule.n_rad_transitions), np.nan)
        for index, column in enumerate(columns):
            source.update_parameters(N=column * 1e4)
            for accelerated in (True, False):
                source.use_Ng_acceleration = accelerated
                try:
                    source.solve_radiative_transfer()
                except (RuntimeError, AssertionError, ValueError, ZeroDivisionError, np.linalg.LinAlgError):
                    continue
                results[:, index] = source.tau_nu0_individual_transitions, source.Tex
                break
    return results


def _solve_node(
    problem: GridProblem,
    densities: Array,
    shares: list[dict[int, float]],
    temperatures: Array,
    columns: Array,
    node: Tile,
) -> Output:
    """Solve all columns at one density and temperature, which are the row and the column of a one-pixel tile."""
    partners = {code: float(densities[node.top] * share) for code, share in shares[node.left].items()}
    return Output(summary=(_solve_row(problem, partners, float(temperatures[node.left]), columns),))


def log_axis(low: float, high: float, steps_per_decade: float) -> Array:
    """Even steps in the logarithm: one node for a fixed value, else at least the four that a cubic needs."""
    count = 1 if low == high else max(math.ceil(math.log10(high / low) * steps_per_decade - 1e-9) + 1, 4)
    return np.linspace(math.log(low), math.log(high), count)


def solve_grid(
    rates: Rates, geometry: str, background: float, splittings: Array | None, axes: list[Array], workspace: Workspace
) -> Array:
    """(2, density, temperature, column, transition): tau and T_ex of every line in the file."""
    text, partners = _tidy(data := rates.data).encode(), (rates.ortho_para_ratio, rates.others)
    tables = [table.tolist() for table in (*axes, splittings) if table is not None]
    solver = repr((require_solver(), geometry, background, partners, tables))
    cached = cache_directory() / "grids" / hashlib.sha256(text + solver.encode()).hexdigest()[:32]
    if (stored := read_cached(cached)) is not None:
        return np.load(io.BytesIO(stored))
    path = workspace.scratch_file(0)
    path.write_bytes(text)
    problem = GridProblem(path, geometry, background, splittings)
    densities, temperatures, columns = (np.exp(axis) for axis in axes)
    # Rounding must not step outside the table of rates.
    temperatures = np.clip(temperatures, *rates.temperature_range)
    grid = np.empty((2, densities.size, temperatures.size, columns.size, len(data.lines)), np.float32)
    shares = [rates.shares(float(tkin)) for tkin in temperatures]
    solve = functools.partial(_solve_node, problem, densities, shares, temperatures)
    # One model here first fills the cache of pythonradex's own kernels, which workers could not safely do at once.
    solve(columns[:1], Tile(0, 1, 0, 1))

    def keep(node: Tile, solved: Array) -> None:
        grid[:, node.top, node.left] = solved

    step = Pass(
        label=f"Solving the model grid {cached.name[:8]}",
        function=functools.partial(solve, columns),
        shape=(densities.size, temperatures.size),
        most_pixels=1,
    )
    workspace.run(step, keep)
    np.save(buffer := io.BytesIO(), grid)
    write_cached(cached, buffer.getvalue())
    return grid

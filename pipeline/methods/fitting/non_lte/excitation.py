"""Grids of escape-probability models from pythonradex, solved in parallel and cached."""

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

# pythonradex's names.
_GEOMETRIES = {
    "lvg-sphere": "LVG sphere",
    "lvg-slab": "LVG slab",
    "static-sphere": "static sphere",
    "static-slab": "static slab",
}
_PARTNERS = {H2: "H2", PARA_H2: "para-H2", ORTHO_H2: "ortho-H2", ELECTRONS: "e", HELIUM: "He"}
# It works in SI units.
_CM_PER_M = 100.0
_M_PER_KM = 1e3
# It holds the interpreter's lock anyway, and its solver keeps state.
_ONE_AT_A_TIME = threading.Lock()
_SOLVER_FAILURES = (RuntimeError, AssertionError, ValueError, ZeroDivisionError, np.linalg.LinAlgError)
# The grid is interpolated by cubics.
_FEWEST_NODES = 4


class GridProblem(NamedTuple):
    """All that a grid depends on, apart from its axes."""

    rates: Path  # a tidy copy of the LAMDA file
    geometry: str
    background: float  # K
    splittings: Array | None  # from `Rates.splittings`


class _SplitLines(NamedTuple):
    """A geometry in which each line's photons escape as those of its hyperfine groups do: beta = sum R beta(R tau)."""

    geometry: Any  # pythonradex's
    shares: Array  # (line, group): R

    def beta(self, tau: Array) -> Array:
        group_tau = self.shares * tau[:, None]
        group_beta = self.geometry.beta(group_tau.ravel()).reshape(self.shares.shape)
        return (self.shares * group_beta).sum(axis=1)


def require_solver() -> str:
    """Return the version of pythonradex, which must be installed."""
    try:
        return metadata.version("pythonradex")
    except metadata.PackageNotFoundError:
        raise InputError("method non-lte needs pythonradex. Install it: pip install 'coldens[non-lte]'.") from None


def _tidy(data: Lamda) -> str:
    """Return the text of a LAMDA file in the strict form, which is all that pythonradex reads."""
    lowest = min(level.energy for level in data.levels)
    rows = ["!", "molecule", "!", repr(data.mass), "!", str(len(data.levels)), "!"]
    for number, level in enumerate(data.levels, 1):
        rows.append(f"{number} {(level.energy - lowest) / KELVIN_PER_WAVENUMBER!r} {level.weight!r} {number}")
    rows += ["!", str(len(data.lines)), "!"]
    for number, line in enumerate(data.lines, 1):
        rows.append(f"{number} {line.upper + 1} {line.lower + 1} {line.einstein_a!r} {line.frequency / 1e9!r} 0")
    rows += ["!", str(len(data.partners))]
    for partner in data.partners:
        rows += ["!", f"{partner.code} partner", "!", str(len(partner.rates)), "!", str(len(partner.temperatures))]
        rows += ["!", " ".join(map(repr, partner.temperatures)), "!"]
        for number, (upper, lower, *rates) in enumerate(partner.rates, 1):
            rows.append(f"{number} {int(upper)} {int(lower)} {' '.join(map(repr, rates))}")
    return "\n".join(rows) + "\n"


@functools.lru_cache(maxsize=1)
def _source(rates: Path, geometry: str) -> Any:
    """Return pythonradex's source for a line whose FWHM is 1 km/s."""
    from pythonradex import radiative_transfer

    is_lvg = geometry.startswith("lvg")
    profile = "rectangular" if is_lvg else "Gaussian"
    width = (FLAT_WIDTH_PER_FWHM if is_lvg else 1.0) * _M_PER_KM
    return radiative_transfer.Source(str(rates), _GEOMETRIES[geometry], profile, width, warn_negative_tau=False)


def _converges(source: Any) -> bool:
    """Solve the source, with Ng acceleration or else without, and return whether that succeeded."""
    for is_accelerated in (True, False):
        source.use_Ng_acceleration = is_accelerated
        try:
            source.solve_radiative_transfer()
        except _SOLVER_FAILURES:
            continue
        return True
    return False


def _solve_row(problem: GridProblem, densities: dict[int, float], tkin: float, columns: Array) -> Array:
    """Return tau and T_ex, (2, column, transition), or NaN where the solver fails.

    densities: of each partner, in cm^-3. tkin: K. columns: cm^-2 for a FWHM of 1 km/s.
    """
    with _ONE_AT_A_TIME, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        source = _source(problem.rates, problem.geometry)
        from pythonradex import helpers

        per_m3 = {_PARTNERS[code]: density * _CM_PER_M**3 for code, density in densities.items()}
        background = functools.partial(helpers.B_nu, T=problem.background) if problem.background else 0
        source.update_parameters(1.0, tkin, per_m3, background, 0, 0)
        if problem.splittings is None:
            source.rate_equations.geometry = source.geometry
        else:
            source.rate_equations.geometry = _SplitLines(source.geometry, problem.splittings)
        results = np.full((2, columns.size, source.emitting_molecule.n_rad_transitions), np.nan)
        for index, column in enumerate(columns):
            source.update_parameters(N=column * _CM_PER_M**2)
            if _converges(source):
                results[:, index] = source.tau_nu0_individual_transitions, source.Tex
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
    """Return the natural logarithms of evenly spaced nodes. A fixed value has only one."""
    steps = math.ceil(math.log10(high / low) * steps_per_decade - 1e-9)
    count = 1 if low == high else max(steps + 1, _FEWEST_NODES)
    return np.linspace(math.log(low), math.log(high), count)


def _solve_all(problem: GridProblem, rates: Rates, axes: list[Array], workspace: Workspace, label: str) -> Array:
    densities, temperatures, columns = (np.exp(axis) for axis in axes)
    # Rounding must not step outside the table of rates.
    temperatures = np.clip(temperatures, *rates.temperature_range)
    shares = [rates.shares(float(tkin)) for tkin in temperatures]
    solve = functools.partial(_solve_node, problem, densities, shares, temperatures)
    # One model here first fills the cache of pythonradex's own kernels, which workers could not safely do at once.
    solve(columns[:1], Tile(0, 1, 0, 1))
    grid = np.empty((2, densities.size, temperatures.size, columns.size, len(rates.data.lines)), np.float32)

    def keep(node: Tile, solved: Array) -> None:
        grid[:, node.top, node.left] = solved

    step = Pass(
        label=label,
        function=functools.partial(solve, columns),
        shape=(densities.size, temperatures.size),
        most_pixels=1,
    )
    workspace.run(step, keep)
    return grid


def solve_grid(
    rates: Rates, geometry: str, background: float, splittings: Array | None, axes: list[Array], workspace: Workspace
) -> Array:
    """Return tau and T_ex of every line in the file, (2, density, temperature, column, transition)."""
    text = _tidy(rates.data).encode()
    tables = [table.tolist() for table in (*axes, splittings) if table is not None]
    settings = repr((require_solver(), geometry, background, (rates.ortho_para_ratio, rates.others), tables))
    cached = cache_directory() / "grids" / hashlib.sha256(text + settings.encode()).hexdigest()[:32]
    stored = read_cached(cached)
    if stored is not None:
        return np.load(io.BytesIO(stored))

    path = workspace.scratch_file(0)
    path.write_bytes(text)
    problem = GridProblem(path, geometry, background, splittings)
    grid = _solve_all(problem, rates, axes, workspace, f"Solving the model grid {cached.name[:8]}")
    buffer = io.BytesIO()
    np.save(buffer, grid)
    write_cached(cached, buffer.getvalue())
    return grid

"""`coldens demo`: simulate three clouds, map them, and compare the maps with the truth."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from ..atomic import write_text
from ..notes import log
from .shared import Json, Overwrite, print_json, print_table, refuse_to_replace

if TYPE_CHECKING:
    from ...kernels.jit import Array
    from ..simulate import Cloud

_SIZE = 48  # pixels along each side
_VELOCITY = 7.0  # km/s
_CHANNEL_WIDTH = 0.08  # km/s
# The band has room for a line of this dispersion, in km/s.
_BROADEST_SIGMA = 0.5
# No real cloud is smooth from pixel to pixel. This is the scatter of ln T_ex.
_TEX_SCATTER = 0.06


class _Example(NamedTuple):
    """A cloud, by its values at the centre, and how it is observed."""

    name: str  # of its files
    species: str
    transitions: tuple[str, ...]
    method: str  # the one that `auto` picks
    ntot: float  # cm^-2
    tex: float  # K
    sigma: float  # km/s
    noise: float  # K
    trot: float | None = None  # K
    is_tex_given: bool = False  # T_ex is uniform, and the config states it
    has_filaments: bool = False  # two that cross, in place of a core
    compared_maps: tuple[str, ...] = ("ntot",)

    def cube_name(self, transition: str) -> str:
        digits = "".join(filter(str.isdigit, transition))
        return f"{self.name}_{digits}.fits"


_EXAMPLES = (
    _Example("c18o", "C18O", ("1-0",), "thick", ntot=8e15, tex=12.0, sigma=0.3, noise=0.1, is_tex_given=True),
    _Example(
        "n2hp", "N2H+", ("1-0",), "hyperfine-fit", ntot=1.6e13, tex=6.5, sigma=0.16, noise=0.04, has_filaments=True
    ),
    _Example(
        "nh3",
        "NH3",
        ("(1,1)", "(2,2)"),
        "ammonia",
        ntot=7e14,
        tex=7.5,
        sigma=0.2,
        noise=0.04,
        trot=12.0,
        compared_maps=("ntot", "tau", "tex", "trot"),
    ),
)


def _clouds(example: _Example) -> list["Cloud"]:
    """Return the maps of each of an example's velocity components."""
    import numpy as np

    from ..simulate import Cloud, crossing_filaments, dense_core

    centre = Cloud(example.ntot, example.tex, example.sigma, _VELOCITY, example.trot or np.nan)
    clouds = crossing_filaments(centre, _SIZE) if example.has_filaments else [dense_core(centre, _SIZE)]
    if example.is_tex_given:
        return [cloud._replace(tex=example.tex) for cloud in clouds]
    scatter = np.exp(_TEX_SCATTER * np.random.default_rng(0).standard_normal((len(clouds), _SIZE, _SIZE)))
    return [cloud._replace(tex=cloud.tex * factor) for cloud, factor in zip(clouds, scatter, strict=True)]


def _write_cubes(directory: Path, example: _Example) -> dict[str, "Array"]:
    """Write a cube of each transition, and return the true maps of the first."""
    from ..simulate import Telescope, simulate_cube
    from ..species.library import get_species
    from ..species.selection import select_line

    species = get_species(example.species)
    cloud, *other_clouds = _clouds(example)
    truths = []
    for seed, transition in enumerate(example.transitions):
        line = select_line(species, species.transition(transition), has_trot=example.trot is not None)
        telescope = Telescope(0, _CHANNEL_WIDTH, _VELOCITY, example.noise, seed=seed).covering(line, _BROADEST_SIGMA)
        path = directory / example.cube_name(transition)
        truths.append(simulate_cube(path, line, cloud, (_SIZE, _SIZE), telescope, *other_clouds))
    return truths[0]


def _write_config(path: Path, example: _Example) -> None:
    import tomli_w

    config: dict[str, Any] = {
        "species": example.species,
        "lines": [{"file": example.cube_name(transition)} for transition in example.transitions],
        "output": {"directory": example.name},
    }
    if example.is_tex_given:
        config["physics"] = {"tex": example.tex}
    write_text(path, tomli_w.dumps(config))


def _compare_with_truth(output: Path, example: _Example, truth: dict[str, "Array"]) -> list[dict[str, Any]]:
    """Return, for each compared map, its medians over the reliable pixels and the coverage of its errors."""
    import numpy as np

    from ...kernels.physics.flags import BORROWED
    from ..results.result import StoredResult

    result = StoredResult.open(output)
    is_reliable = result.image("flags") & ~BORROWED == 0
    rows = []
    for quantity in example.compared_maps:
        true = truth[quantity][is_reliable]
        recovered = result.image(quantity)[is_reliable]
        error = result.image(f"{quantity}_error")[is_reliable]
        rows.append(
            {
                "species": example.species,
                "method": example.method,
                "quantity": quantity,
                "true": float(np.median(true)),
                "recovered": float(np.median(recovered)),
                "error": float(np.median(error)),
                "within_error": float(np.mean(abs(recovered - true) < error)),
            }
        )
    return rows


def _run_example(directory: Path, example: _Example) -> list[dict[str, Any]]:
    from ..api.maps import run

    log.info("Simulating %s, and mapping it with method %s.", example.species, example.method)
    truth = _write_cubes(directory, example)
    config = directory / f"{example.name}.toml"
    _write_config(config, example)
    result = run(config, overwrite=True)
    return _compare_with_truth(result.directory, example, truth)


def _print_comparison(rows: list[dict[str, Any]]) -> None:
    print("\nMedians over the measured pixels. Errors that hold contain the truth in 68% of them.")
    cells = [
        (
            row["species"],
            row["method"],
            row["quantity"],
            f"{row['true']:.4g}",
            f"{row['recovered']:.4g}",
            f"{row['error']:.2g}",
            f"{row['within_error']:.0%}",
        )
        for row in rows
    ]
    print_table(cells, ("species", "method", "map", "true", "recovered", "error", "within error"))


def demo(
    directory: Annotated[Path, typer.Argument(help="Where cubes, configs and results go.")] = Path("coldens-demo"),
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Simulate three clouds, map them, and compare with the truth."""
    from ...kernels.jit import ahead
    from ..engine.resources import granted_cpus

    for example in _EXAMPLES:
        for name in (example.name, f"{example.name}.toml", *map(example.cube_name, example.transitions)):
            refuse_to_replace(directory / name, overwrite)
    directory.mkdir(parents=True, exist_ok=True)
    for example in _EXAMPLES:
        # The later examples' kernels can compile while the first one runs.
        ahead.expect(example.method, granted_cpus())
    rows = []
    for example in _EXAMPLES:
        rows += _run_example(directory, example)

    reports = [directory / example.name / "report.html" for example in _EXAMPLES]
    if as_json:
        print_json({"medians": rows, "reports": reports})
        return
    _print_comparison(rows)
    print("\nReports:", *reports, sep="\n  ")
    print(f"N2H+ has two filaments that cross. To click on its pixels: coldens explore {directory / 'n2hp'}")

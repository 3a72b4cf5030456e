"""`coldens demo`."""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from ..atomic import write_text
from .shared import Json, Overwrite, print_json, print_table, refuse_to_replace

_SIZE = 48
# Each example's species, transitions, central (N, T_ex, sigma, velocity, T_rot), noise and method.
_EXAMPLES: dict[str, tuple[str, tuple[str, ...], tuple[float, ...], float, str]] = {
    "c18o": ("C18O", ("1-0",), (8e15, 12.0, 0.3, 7.0), 0.1, "thick"),
    "n2hp": ("N2H+", ("1-0",), (1.6e13, 6.5, 0.16, 7.0), 0.04, "hyperfine-fit"),
    "nh3": ("NH3", ("(1,1)", "(2,2)"), (7e14, 7.5, 0.2, 7.0, 12.0), 0.04, "ammonia"),
}


def _run_example(directory: Path, name: str) -> list[dict[str, Any]]:
    import numpy as np
    import tomli_w
    from astropy.io import fits

    from ...kernels.physics.flags import BORROWED
    from ..api.maps import run
    from ..simulate import Cloud, Telescope, crossing_filaments, dense_core, simulate_cube
    from ..species.library import get_species
    from ..species.selection import select_line

    species_name, transitions, centre, noise, method = _EXAMPLES[name]
    species, cloud, files, truths = get_species(species_name), dense_core(Cloud(*centre), _SIZE), [], []
    cloud, *others = crossing_filaments(Cloud(*centre), _SIZE) if method == "hyperfine-fit" else [cloud]
    # No real cloud is smooth from pixel to pixel.
    rough = np.exp(0.06 * np.random.default_rng(0).standard_normal((2, _SIZE, _SIZE)))
    others = [other._replace(tex=other.tex * rough[1]) for other in others]
    cloud = cloud._replace(tex=centre[1] if method == "thick" else cloud.tex * rough[0])
    for seed, transition in enumerate(transitions):
        line = select_line(species, species.transition(transition), has_trot=len(centre) > 4)
        files.append(f"{name}_{''.join(filter(str.isdigit, transition))}.fits")
        telescope = Telescope(0, 0.08, 7.0, noise, seed=seed).covering(line, 0.5)
        truths.append(simulate_cube(directory / files[-1], line, cloud, (_SIZE, _SIZE), telescope, *others))
    config = {
        "species": species_name,
        "lines": [{"file": file} for file in files],
        "output": {"directory": name},
    }
    write_text(
        directory / f"{name}.toml",
        tomli_w.dumps(config | ({"physics": {"tex": centre[1]}} if method == "thick" else {})),
    )
    result, rows = run(directory / f"{name}.toml", overwrite=True), []
    good = fits.getdata(result.directory / "flags.fits") & ~BORROWED == 0
    for quantity in {
        "thick": ["ntot"],
        "hyperfine-fit": ["ntot"],
        "ammonia": ["ntot", "tau", "tex", "trot"],
    }[method]:
        found, error = (fits.getdata(result.directory / f"{quantity}{ending}.fits")[good] for ending in ("", "_error"))
        true = truths[0][quantity][good]
        medians = {
            "true": float(np.median(true)),
            "recovered": float(np.median(found)),
            "error": float(np.median(error)),
        }
        rows.append(
            {
                "species": species_name,
                "method": method,
                "quantity": quantity,
                **medians,
                "within_error": float(np.mean(abs(found - true) < error)),
            }
        )
    return rows


def demo(
    directory: Annotated[Path, typer.Argument(help="Where cubes, configs and results go.")] = Path("coldens-demo"),
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Simulate three clouds, map them, and compare with the truth."""
    from ...kernels.jit import ahead
    from ..engine.resources import granted_cpus

    for name in _EXAMPLES:
        for path in (directory / name, directory / f"{name}.toml", *directory.glob(f"{name}_[12][012].fits")):
            refuse_to_replace(path, overwrite)
    directory.mkdir(parents=True, exist_ok=True)
    for *_, method in _EXAMPLES.values():
        ahead.expect(method, granted_cpus())
    rows = []
    for name, (species, *_, method) in _EXAMPLES.items():
        logging.getLogger("coldens").info("Simulating %s, and mapping it with method %s.", species, method)
        rows += _run_example(directory, name)
    reports = [directory / name / "report.html" for name in _EXAMPLES]
    if as_json:
        print_json({"medians": rows, "reports": reports})
        return
    print("\nMedians over the measured pixels. Errors that hold contain the truth in 68% of them.")
    cells = [
        (
            *list(row.values())[:3],
            f"{row['true']:.4g}",
            f"{row['recovered']:.4g}",
            f"{row['error']:.2g}",
            f"{row['within_error']:.0%}",
        )
        for row in rows
    ]
    print_table(cells, ("species", "method", "map", "true", "recovered", "error", "within error"))
    print("\nReports:", *reports, sep="\n  ")
    print(f"N2H+ has two filaments that cross. To click on its pixels: coldens explore {directory / 'n2hp'}")

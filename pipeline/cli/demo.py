"""`coldens demo` and `coldens simulate`."""

import logging
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from .shared import Catalogue, Json, Overwrite, SpeciesName, TransitionName, print_json, print_table

_SIZE = 48
# Each example's species, transitions, central (N, T_ex, sigma, velocity, T_rot), noise and method.
_EXAMPLES: dict[str, tuple[str, tuple[str, ...], tuple[float, ...], float, str]] = {
    "c18o": ("C18O", ("1-0",), (8e15, 12.0, 0.3, 7.0), 0.1, "thick"),
    "n2hp": ("N2H+", ("1-0",), (1.6e13, 6.5, 0.16, 7.0), 0.04, "hyperfine-fit"),
    "nh3": ("NH3", ("(1,1)", "(2,2)"), (7e14, 7.5, 0.2, 7.0, 12.0), 0.04, "ammonia"),
}


def _refuse_to_replace(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path}: already exists. Pass --overwrite to replace it, or choose another place.")


def _run_example(directory: Path, name: str) -> list[dict[str, Any]]:
    import numpy as np
    import tomli_w
    from astropy.io import fits

    from ...kernels.flags import BORROWED
    from ..api import run
    from ..products.simulation import Cloud, Telescope, dense_core, simulate_cube
    from ..species.library import get_species
    from ..species.selection import select_line

    species_name, transitions, centre, noise, method = _EXAMPLES[name]
    species, cloud, files, truths = get_species(species_name), dense_core(Cloud(*centre), _SIZE), [], []
    # No real cloud is smooth from pixel to pixel.
    rough = cloud.tex * np.exp(0.04 * np.random.default_rng(0).standard_normal(cloud.tex.shape))
    cloud = cloud._replace(tex=centre[1] if method == "thick" else rough)
    for seed, transition in enumerate(transitions):
        line = select_line(species, species.transition(transition), has_trot=len(centre) > 4)
        files.append(f"{name}_{''.join(filter(str.isdigit, transition))}.fits")
        telescope = Telescope(0, 0.08, 7.0, noise, seed=seed).covering(line, 0.5)
        truths.append(simulate_cube(directory / files[-1], line, cloud, (_SIZE, _SIZE), telescope))
    config = {
        "species": species_name,
        "method": method,
        "lines": [{"file": file} for file in files],
        "output": {"directory": name},
    }
    (directory / f"{name}.toml").write_text(
        tomli_w.dumps(config | ({"physics": {"tex": centre[1]}} if method == "thick" else {}))
    )
    result, rows = run(directory / f"{name}.toml", overwrite=True), []
    good = fits.getdata(result.directory / "flags.fits") & ~BORROWED == 0
    for quantity in {
        "thick": ["ntot"],
        "hyperfine-fit": ["ntot", "tau", "tex"],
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
    from ...kernels.compiling import ahead
    from ..compute.resources import granted_cpus

    for name in _EXAMPLES:
        for path in (directory / name, directory / f"{name}.toml", *directory.glob(f"{name}_[12][012].fits")):
            _refuse_to_replace(path, overwrite)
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


def simulate(
    file: Annotated[Path, typer.Argument(help="The FITS cube to write; its extensions hold the true maps.")],
    species: SpeciesName = "C18O",
    transition: TransitionName = None,
    ntot: Annotated[float, typer.Option(min=0, help="Column density at the centre, cm^-2.")] = 2e15,
    tex: Annotated[float, typer.Option(min=0.1, help="T_ex, K.")] = 10.0,
    trot: Annotated[float | None, typer.Option(min=0.1, help="T_rot, K, for NH3 and H2CO doublets.")] = None,
    sigma: Annotated[float, typer.Option(min=1e-3, help="Velocity dispersion, km/s.")] = 0.3,
    velocity: Annotated[float, typer.Option(help="km/s.")] = 0.0,
    continuum: Annotated[float, typer.Option(min=0, help="Behind the cloud, K; it is subtracted.")] = 0.0,
    noise: Annotated[float, typer.Option(min=0, help="rms, K.")] = 0.1,
    hanning: Annotated[bool, typer.Option("--hanning", help="Smooth the line and the noise along the band.")] = False,
    size: Annotated[int, typer.Option(min=1, max=4096, help="Pixels along each side.")] = 32,
    channels: Annotated[int | None, typer.Option(min=2, max=65536, help="Default: enough for the line.")] = None,
    channel_width: Annotated[float, typer.Option(min=1e-3, help="km/s.")] = 0.1,
    uniform: Annotated[
        bool, typer.Option("--uniform", help="Make all pixels alike; by default N falls off from the centre.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="Of the noise.")] = 0,
    catalogue: Catalogue = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a cube with known truth."""
    from ..products.simulation import Cloud, Telescope, dense_core, simulate_cube
    from ..species.library import get_species
    from ..species.selection import select_line

    _refuse_to_replace(file, overwrite)
    if not file.parent.is_dir() or not math.isfinite(
        ntot + tex + (trot or 0) + sigma + velocity + continuum + noise + channel_width
    ):
        raise InputError(f"{file}: its folder must exist, and every number must be finite.")
    molecule = get_species(species, catalogue=catalogue)
    line = select_line(
        molecule, molecule.transition(transition) if transition else molecule.transitions[0], has_trot=trot is not None
    )
    cloud = Cloud(ntot, tex, sigma, velocity, trot or math.nan, continuum)
    core = dense_core(cloud, size)
    cloud = cloud if uniform else cloud._replace(ntot=core.ntot, velocity=core.velocity)
    telescope = Telescope(channels or 0, channel_width, velocity, noise, hanning, seed)
    truth = simulate_cube(file, line, cloud, (size, size), telescope if channels else telescope.covering(line, sigma))
    largest = {name: float(truth[name].max()) for name in ("ntot", "tau", "tau_total")}
    if as_json:
        print_json({"file": file, "line": line.label, **largest})
    else:
        print(
            f"Wrote {line.label} to {file}; at the centre N = {largest['ntot']:.4g} cm-2 and tau = "
            f"{largest['tau']:.3g}."
        )

"""`coldens simulate`."""

import itertools
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from .shared import Catalogue, Json, Overwrite, TransitionName, print_json, refuse_to_replace

_MOST_CHANNELS = 1 << 20
_EACH = "With --band, give it once for all species or once for each."


def _write_band(
    file: Path, band: tuple[float, float], molecules: list[Any], clouds: list[Any], size: int, telescope: Any
) -> tuple[str, dict[str, Any]]:
    import dataclasses

    from ...kernels.physics.radiative import radio_frequency, radio_velocity
    from ..simulate import simulate_band
    from ..species.selection import select_line

    low, high = sorted(1e9 * edge for edge in band)
    if (
        not 0 < low < high < math.inf
        or not 2
        <= (channels := round(2 * radio_velocity(low, (low + high) / 2) / telescope.channel_width))
        <= _MOST_CHANNELS
    ):
        raise InputError(
            f"--band: give two frequencies in GHz, with 2 to {_MOST_CHANNELS} channels of --channel-width between them."
        )
    shift = radio_frequency(telescope.centre, 1.0)
    lines = [
        [select_line(one, line) for line in one.transitions if 0.9995 * low < line.frequency * shift < 1.0005 * high]
        for one in molecules
    ]
    telescope = dataclasses.replace(telescope, channels=channels, centre=0.0)
    truth = simulate_band(file, list(zip(lines, clouds, strict=True)), (low + high) / 2, (size, size), telescope)
    return ", ".join(f"{len(own)} lines of {one.name}" for one, own in zip(molecules, lines, strict=True)), truth


def simulate(
    file: Annotated[Path, typer.Argument(help="The FITS cube to write; its extensions hold the true maps.")],
    species: Annotated[list[str] | None, typer.Option(help="Default: C18O. With --band, it may be repeated.")] = None,
    band: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LO HI", help="All lines between these GHz.")
    ] = None,
    transition: TransitionName = None,
    ntot: Annotated[
        list[float] | None, typer.Option(min=0, help=f"At the centre, cm^-2. Default: 2e15. {_EACH}")
    ] = None,
    tex: Annotated[list[float] | None, typer.Option(min=0.1, help=f"T_ex, K. Default: 10. {_EACH}")] = None,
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
    from ..simulate import Cloud, Telescope, dense_core, simulate_cube
    from ..species.library import get_species
    from ..species.selection import select_line

    refuse_to_replace(file, overwrite)
    names, columns, temperatures = species or ["C18O"], ntot or [2e15], tex or [10.0]
    numbers = [*columns, *temperatures, trot or 0, sigma, velocity, continuum, noise, channel_width]
    if not file.parent.is_dir() or not all(map(math.isfinite, numbers)):
        raise InputError(f"{file}: its folder must exist, and every number must be finite.")
    if (names[1:] and not band) or {len(columns), len(temperatures)} - {1, len(names)}:
        raise InputError("Several species need --band, and --ntot and --tex once for all of them or once for each.")
    if band and (transition or trot or channels):
        raise InputError(
            "--band: it takes all lines at one temperature, so leave out --transition, --trot and --channels."
        )
    folder = catalogue if catalogue and catalogue.is_dir() else None
    molecules, clouds = [get_species(name, catalogue=folder if i else catalogue) for i, name in enumerate(names)], []
    for _, column, kelvin in zip(names, itertools.cycle(columns), itertools.cycle(temperatures)):
        cloud = Cloud(column, kelvin, sigma, velocity, trot or math.nan, continuum)
        core = dense_core(cloud, size)
        clouds.append(cloud if uniform else cloud._replace(ntot=core.ntot, velocity=core.velocity))
    telescope, molecule = Telescope(channels or 0, channel_width, velocity, noise, hanning, seed), molecules[0]
    if band:
        label, truth = _write_band(file, band, molecules, clouds, size, telescope)
    else:
        line = select_line(
            molecule,
            molecule.transition(transition) if transition else molecule.transitions[0],
            has_trot=trot is not None,
        )
        label, telescope = line.label, telescope if channels else telescope.covering(line, sigma)
        truth = simulate_cube(file, line, clouds[0], (size, size), telescope)
    largest = {name: float(truth[name].max()) for name in ("ntot", "tau", "tau_total") if name in truth}
    if as_json:
        print_json({"file": file, "line": label, **largest})
    else:
        tau = f" and tau = {largest['tau']:.3g}" if "tau" in largest else ""
        print(f"Wrote {label} to {file}; at the centre N = {largest['ntot']:.4g} cm-2{tau}.")

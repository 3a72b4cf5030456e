"""`coldens simulate`: write a synthetic cube."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from .shared import Catalogue, Json, Overwrite, TransitionName, print_json, refuse_to_replace

if TYPE_CHECKING:
    from ...kernels.jit import Array
    from ..simulate import Cloud, Telescope
    from ..species.model import Species

_DEFAULT_SPECIES = "C18O"
_DEFAULT_NTOT = 2e15  # cm^-2
_DEFAULT_TEX = 10.0  # K
_MOST_CHANNELS = 1 << 20
# A line this far outside the band (a fraction of its frequency, or 150 km/s) may still reach into it.
_BAND_MARGIN = 0.0005
_EACH = "With --band, give it once for all species or once for each."


def _for_each_species(values: list[float], species_count: int, has_band: bool) -> list[float]:
    """Return one value for each species, from an option that was given once or once for each."""
    if len(values) not in (1, species_count) or (species_count > 1 and not has_band):
        raise InputError("Several species need --band, and --ntot and --tex once for all of them or once for each.")
    return values * species_count if len(values) == 1 else values


def _load_species(names: list[str], catalogue: Path | None) -> list["Species"]:
    """Return the species. A catalogue file is the first one's alone, and a folder serves all."""
    from ..species.library import get_species

    first, *others = names
    folder = catalogue if catalogue and catalogue.is_dir() else None
    return [get_species(first, catalogue=catalogue), *(get_species(name, catalogue=folder) for name in others)]


def _with_core_profile(centre: "Cloud", size: int) -> "Cloud":
    """Return a cloud with the column and the velocity gradient of a core, and all else uniform."""
    from ..simulate import dense_core

    core = dense_core(centre, size)
    return centre._replace(ntot=core.ntot, velocity=core.velocity)


def _count_channels(low: float, high: float, channel_width: float) -> int:
    """Return the number of channels, of a width in km/s, between two frequencies in Hz."""
    from ...kernels.physics.radiative import radio_velocity

    channels = 0
    if 0 < low < high < math.inf:
        half_width = radio_velocity(low, (low + high) / 2)
        channels = round(2 * half_width / channel_width)
    if not 2 <= channels <= _MOST_CHANNELS:
        raise InputError(
            f"--band: give two frequencies in GHz, with 2 to {_MOST_CHANNELS} channels of --channel-width between them."
        )
    return channels


def _write_band(
    file: Path,
    band: tuple[float, float],
    molecules: list["Species"],
    clouds: list["Cloud"],
    size: int,
    telescope: "Telescope",
) -> tuple[str, dict[str, "Array"]]:
    """Write a cube of all lines in a band, given in GHz. Return a description of them, and the true maps."""
    from ...kernels.physics.radiative import radio_frequency
    from ..simulate import simulate_band
    from ..species.selection import select_line

    low, high = sorted(1e9 * edge for edge in band)
    channels = _count_channels(low, high, telescope.channel_width)
    doppler_factor = radio_frequency(telescope.centre, 1.0)
    gases = []
    descriptions = []
    for molecule, cloud in zip(molecules, clouds, strict=True):
        lines = [
            select_line(molecule, transition)
            for transition in molecule.transitions
            if (1 - _BAND_MARGIN) * low < transition.frequency * doppler_factor < (1 + _BAND_MARGIN) * high
        ]
        gases.append((lines, cloud))
        descriptions.append(f"{len(lines)} lines of {molecule.name}")
    telescope = dataclasses.replace(telescope, channels=channels, centre=0.0)
    truth = simulate_band(file, gases, (low + high) / 2, (size, size), telescope)
    return ", ".join(descriptions), truth


def _write_line(
    file: Path, transition: str | None, molecule: "Species", cloud: "Cloud", size: int, telescope: "Telescope"
) -> tuple[str, dict[str, "Array"]]:
    """Write a cube of one line, by default the species' first. Return its name, and the true maps."""
    from ..simulate import simulate_cube
    from ..species.selection import select_line

    whole_line = molecule.transition(transition) if transition else molecule.transitions[0]
    line = select_line(molecule, whole_line, has_trot=not math.isnan(cloud.trot))
    if not telescope.channels:
        telescope = telescope.covering(line, cloud.sigma)
    return line.label, simulate_cube(file, line, cloud, (size, size), telescope)


def _print_truth(file: Path, label: str, truth: dict[str, "Array"], as_json: bool) -> None:
    largest = {name: float(truth[name].max()) for name in ("ntot", "tau", "tau_total") if name in truth}
    if as_json:
        print_json({"file": file, "line": label, **largest})
    else:
        tau = f" and tau = {largest['tau']:.3g}" if "tau" in largest else ""
        print(f"Wrote {label} to {file}; at the centre N = {largest['ntot']:.4g} cm-2{tau}.")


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
    from ..simulate import Cloud, Telescope

    refuse_to_replace(file, overwrite)
    names = species or [_DEFAULT_SPECIES]
    columns = ntot or [_DEFAULT_NTOT]
    temperatures = tex or [_DEFAULT_TEX]
    numbers = [*columns, *temperatures, trot or 0, sigma, velocity, continuum, noise, channel_width]
    if not file.parent.is_dir() or not all(map(math.isfinite, numbers)):
        raise InputError(f"{file}: its folder must exist, and every number must be finite.")
    columns = _for_each_species(columns, len(names), band is not None)
    temperatures = _for_each_species(temperatures, len(names), band is not None)
    if band and any((transition, trot, channels)):
        raise InputError(
            "--band: it takes all lines at one temperature, so leave out --transition, --trot and --channels."
        )

    molecules = _load_species(names, catalogue)
    clouds = []
    for column, temperature in zip(columns, temperatures, strict=True):
        centre = Cloud(column, temperature, sigma, velocity, trot or math.nan, continuum)
        clouds.append(centre if uniform else _with_core_profile(centre, size))
    telescope = Telescope(channels or 0, channel_width, velocity, noise, hanning, seed)
    if band:
        label, truth = _write_band(file, band, molecules, clouds, size, telescope)
    else:
        label, truth = _write_line(file, transition, molecules[0], clouds[0], size, telescope)
    _print_truth(file, label, truth, as_json)

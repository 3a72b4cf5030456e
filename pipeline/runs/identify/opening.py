"""Opening a source's files before any species is known, and reducing them to their brightest spectrum."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....kernels.measure.line_free import FEWEST_CHANNELS
from ...config.lte import Lte
from ...config.schema import Config, LineSettings, SkySettings
from ...engine.workspace import Workspace
from ...errors import InputError
from ...io.cube import Cube
from ...io.opening import normalise, open_stored
from ...io.sky import Sky
from ...methods.lte import unusable_keys
from ...notes import Notes
from ...stages.align import Alignment
from ...stages.brightest import BrightestSpectrum, brightest_spectrum
from ...stages.identify.lines import cubes_together, ready_cube


class Source(NamedTuple):
    """The files of one source."""

    config: Config  # for the spectrum, and so without the settings that concern the sky
    cubes: list[Cube]  # on one grid
    sky: Sky
    spectrum: BrightestSpectrum


def check_settings(config: Config) -> None:
    """Refuse the settings that would have to be ignored."""
    is_set = {
        "species": bool(config.species),
        "molecule": bool(config.molecule),
        "method": config.method not in ("auto", "lte"),
        "lte": config.lte != Lte(),
        "stack": config.stack.is_wanted,
        "transition": any(line.transition or line.species or line.reference_line for line in config.lines),
    }
    if keys := [key for key in is_set if is_set[key]] + unusable_keys(config):
        raise InputError(
            f"{keys[0]}: `coldens identify` tries every species on one spectrum with method lte, and cannot use it. "
            "Remove it, and give it to `coldens map` afterwards."
        )
    for table in ("physics", "source"):
        for key, value in getattr(config, table):
            if isinstance(value, Path):
                raise InputError(
                    f"{table}.{key}: `coldens identify` fits one spectrum, so give a number and not '{value.name}'."
                )


def _open(settings: LineSettings, config: Config, workspace: Workspace, notes: Notes) -> Cube:
    cube = normalise(open_stored(settings.file, settings, workspace), settings).seen_from(config.source.redshift or 0.0)
    if cube.axis.size // settings.bin < FEWEST_CHANNELS:
        found = "this is a map" if cube.is_map else f"it has {cube.axis.size // settings.bin}"
        raise InputError(
            f"{cube.name}: identifying lines needs spectra of {FEWEST_CHANNELS} channels or more, and {found}. Give "
            "the whole cube."
        )
    if not cube.rest_frequency:
        raise InputError(
            f"{cube.name}: it has velocities but no rest frequency, so its lines could be anything. Give that in MHz, "
            "as in --set rest_frequency=110201.354."
        )
    return ready_cube(cube, settings, notes)


def _for_spectrum(config: Config, is_as_given: Sequence[bool]) -> Config:
    """Return the config for one spectrum of each file. A given noise applies only to one that is as in its file."""
    lines = []
    for settings, keeps_noise in zip(config.lines, is_as_given, strict=True):
        noise = settings.noise if keeps_noise and not isinstance(settings.noise, Path) else None
        lines.append(settings.model_copy(update={"noise": noise, "primary_beam": None}))
    return config.model_copy(update={"lines": tuple(lines), "sky": SkySettings(), "method": "lte"})


def open_source(config: Config, workspace: Workspace, notes: Notes) -> Source:
    """Open the config's files, bring them to one grid and beam, and take their brightest spectrum."""
    opened = [_open(settings, config, workspace, notes) for settings in config.lines]
    opened = cubes_together(opened, config.lines, notes)
    alignment = Alignment.of(config.sky, opened, workspace, notes)
    cubes = [
        alignment.aligned(alignment.cut(cube), settings)[0] for cube, settings in zip(opened, config.lines, strict=True)
    ]
    spectrum = brightest_spectrum(cubes, workspace, alignment.region)
    for cube in spectrum.cubes:
        values = cube.samples.planes()
        if np.unique(values[np.isfinite(values)]).size < 2:
            raise InputError(f"{cube.name}: it is blank or constant where the source is brightest. Leave the file out.")
    is_as_given = [cube.samples.pixels == 1 for cube in opened]
    return Source(_for_spectrum(config, is_as_given), cubes, alignment.grid.sky, spectrum)

"""What can be said of a file before a species is chosen."""

from typing import Any

import numpy as np
import tomli_w

from ...kernels.measure.line_free import FEWEST_CHANNELS
from ..config.schema import LineSettings
from ..config.versions import CONFIG_VERSION
from ..config.writing import changed_keys
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.auxiliary import Grid
from ..io.cube import Cube
from ..io.opening import in_kelvins, lacks_efficiency, normalise, open_stored, require_line_unit
from ..notes import SilentNotes
from ..species.model import Species, Transition
from .identify.groups import needs_group
from .identify.lines import known_lines
from .noise.characterising import characterise
from .windows.survey import survey_cube

_MOST_LISTED = 12


def _starting_config(
    cube: Cube, settings: LineSettings, lines: list[tuple[Species, Transition]], has_unit: bool
) -> str:
    species, transition = (lines[0][0].name, lines[0][1].name) if lines else ("CO", "1-0")
    grouped = bool(lines) and needs_group(lines[0][1])
    doubt = "" if lines else "  # no line was recognised: change this and the transition"
    text = f'version = {CONFIG_VERSION}\nspecies = "{species}"{doubt}\n'
    text += "\n[[lines]]\n" + tomli_w.dumps(changed_keys(settings) | {"transition": transition})
    text += "" if has_unit else f'unit = "{"K km/s" if cube.is_map else "K"}"  # a guess: the header does not say\n'
    text += '# group = "all"  # the hyperfine group that the map holds\n' if grouped and cube.is_map else ""
    if grouped and not cube.is_map:
        return text + "\n[physics]\n# tex = 5.0  # K; without it, T_ex is fitted\n"
    return text + "\n[physics]\ntex = 10.0  # K; a guess, on which N depends\n"


def describe_file(settings: LineSettings, workspace: Workspace) -> dict[str, Any]:
    cube, problems = normalise(open_stored(settings.file, settings, workspace), settings), []
    try:
        require_line_unit(cube)
        cube = in_kelvins(cube, settings)
    except InputError as error:
        problems.append(str(error).removeprefix(f"{cube.name}: "))
    problems += [text.removeprefix(f"{cube.name}: ") for text in [lacks_efficiency(cube, settings)] if text]
    lines, cards, notes = known_lines(cube), cube.sky.cards, SilentNotes()
    noise, correlation, signal = None, [], cube.ranges_of(np.zeros(cube.axis.size, bool))
    if cube.axis.size >= FEWEST_CHANNELS:
        busy = survey_cube(cube, settings, 0.0, workspace).busy
        window = busy if busy.any() else ~busy
        model, _, _, rms = characterise(
            cube, settings, window, ~busy, None, 1.0, Grid(cube.sky, cube.sky.shape, cube.beam, workspace, notes)
        )
        noise = float(np.median(rms[rms > 0])) if (rms > 0).any() else 0.0
        correlation = model.correlation.tolist()
        signal = cube.ranges_of(busy)
    pixel = float(np.sqrt(abs(np.linalg.det(cube.sky.scale_matrix)))) if cards else None
    return {
        "shape": list(cube.samples.shape),
        "sky": (cards and f"{cards['CTYPE1']}, {cards['CTYPE2']}, {pixel:.4g} arcsec each") or None,
        "velocity_kms": None if cube.is_map else cube.axis[[0, -1]].tolist(),
        "channel_width_kms": None if cube.is_map else float(cube.widths.mean()),
        "rest_frequency_mhz": cube.named_frequency and cube.named_frequency / 1e6,
        "frame": cube.frame,
        "unit": cube.unit,
        "kelvin_per_unit": None if cube.kelvin_per_unit is None else float(np.nanmedian(cube.kelvin_per_unit)),
        "beam_arcsec": cube.beam and list(cube.beam),
        "noise": noise,
        "correlation": correlation,
        "signal_kms": signal,
        "lines": [
            {"species": species.name, "transition": line.name, "frequency_mhz": line.frequency / 1e6}
            for species, line in lines[:_MOST_LISTED]
        ],
        "assumptions": [*cube.assumptions, *(text.removeprefix(f"{cube.name}: ") for text in notes.assumptions)],
        "problems": [*problems, *(text.removeprefix(f"{cube.name}: ") for text in notes.warnings)],
        "config": _starting_config(cube, settings, lines, cube.kelvin_per_unit is not None),
    }

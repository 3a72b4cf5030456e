"""Checks of a run's config and lines that several methods share. Each raises InputError or adds a note."""

from collections.abc import Sequence

from ....kernels.physics.radiative import contrast
from ...config.schema import Config, Physics
from ...errors import InputError
from ...notes import Notes
from ...species.model import Species, Transition
from ...stages.identify.lines import OpenedLine


def own_lines(lines: Sequence[OpenedLine]) -> list[tuple[OpenedLine, Transition]]:
    """Return each transition of the run's species, with the file that contains it."""
    return [(line, transition) for line in lines if line.is_run_species for transition in line.transitions]


def assumed_contrast(physics: Physics, frequency: float) -> float | None:
    """Return dJ in K at the config's T_ex, or None unless that and what lies behind the gas are plain numbers."""
    values = physics.tex, physics.background, physics.continuum
    if not all(isinstance(value, float) for value in values):
        return None
    return float(contrast(frequency, *values))


def is_cold_doublet(species: Species, transition: Transition) -> bool:
    """Return whether the line's T_ex may be below the background's, and then says nothing of the other levels."""
    same_j_and_k = len(transition.upper_labels) == 3 and transition.upper_labels[:2] == transition.lower_labels[:2]
    return not species.metastable_levels and same_j_and_k


def require_tex(config: Config) -> None:
    """Refuse a run that gives no T_ex."""
    if config.physics.tex is None:
        raise InputError(
            f"physics.tex: method {config.method} assumes an excitation temperature. Give one in K (--tex 10), "
            'a map, "peak" with a second, thick line, or "minimum" for a lower limit on N.'
        )


def require_emission(physics: Physics, lines: Sequence[OpenedLine]) -> None:
    """Refuse a T_ex at which the first line would not be in emission."""
    line_contrast = assumed_contrast(physics, lines[0].transitions[0].frequency)
    if line_contrast is not None and line_contrast <= 0:
        raise InputError(
            f"physics.tex: {physics.tex:g} K is not above the background and continuum, so the line cannot be "
            'in emission. Raise it, or for a line in absorption set method = "absorption".'
        )


def require_spectra(method: str, lines: Sequence[OpenedLine], instead: str = "") -> None:
    """Refuse moment-0 maps. `instead` names a method that could use them."""
    remedy = f'Give its cube, or set method = "{instead}".' if instead else "Give its cube."
    for line in lines:
        if line.cube.is_map:
            raise InputError(f"{line.cube.name}: method {method} needs spectra, and this is a moment-0 map. {remedy}")


def require_trot(physics: Physics, name: str) -> None:
    """Refuse a run that gives no T_rot for the cold doublet of this name."""
    if physics.trot is None:
        raise InputError(
            f"physics.trot: the T_ex of {name} in absorption describes its own two levels only. "
            "Give `trot` for the others."
        )


def require_width(method: str, line: OpenedLine) -> None:
    """Refuse a moment-0 map without a line width."""
    if line.cube.is_map and line.settings.line_width is None:
        raise InputError(
            f"line_width: method {method} needs the line's FWHM to find the opacity of the map "
            f"{line.cube.name}. Give it in km/s."
        )


def refuse_fit_settings(config: Config) -> None:
    """Refuse the settings that only a fit of line profiles can honour."""
    if config.fit.has_settings or config.output.model:
        key = "output.model" if config.output.model else "[fit]"
        raise InputError(
            f"{key}: method {config.method} fits no line profile, so this would be ignored. "
            "Remove it, or change `method`."
        )


def note_one_line(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    """Warn of what a method that maps one line leaves out, or has to assume."""
    first = lines[0]
    used_lines = 2 if config.physics.tex == "peak" else 1
    if sum(len(line.transitions) for line in lines) > used_lines:
        notes.warn(
            f"method {config.method} takes N from {first.cube.name} alone; the other lines get moment maps only. "
            'To use all, set method = "rotation-diagram".'
        )
    if config.physics.trot is None and (first.species.metastable_levels or first.transitions[0].is_doublet):
        notes.warn(
            f"with no `trot`, the T_ex of one {first.species.name} doublet is taken for all levels, which "
            "can make N wrong."
        )

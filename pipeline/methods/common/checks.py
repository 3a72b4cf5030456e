"""Checks that several methods share."""

from collections.abc import Sequence

from ....kernels.physics.radiative import contrast
from ...config.schema import Config, Physics
from ...errors import InputError
from ...notes import Notes
from ...species.model import Species, Transition
from ...stages.identify.lines import OpenedLine


def own_lines(lines: Sequence[OpenedLine]) -> list[tuple[OpenedLine, Transition]]:
    return [(line, transition) for line in lines if line.own for transition in line.transitions]


def assumed_contrast(physics: Physics, frequency: float) -> float | None:
    """dJ at the config's T_ex, if that and the background are plain numbers."""
    values = physics.tex, physics.background, physics.continuum
    return float(contrast(frequency, *values)) if all(isinstance(value, float) for value in values) else None


def require_tex(config: Config) -> None:
    if config.physics.tex is None:
        raise InputError(
            f"physics.tex: method {config.method} assumes an excitation temperature. "
            "Give one in K (--tex 10), "
            'a map, "peak" with a second, thick line, or "minimum" for a lower limit on N.'
        )


def require_emission(physics: Physics, lines: Sequence[OpenedLine]) -> None:
    if (found := assumed_contrast(physics, lines[0].transitions[0].frequency)) is not None and found <= 0:
        raise InputError(
            f"physics.tex: {physics.tex:g} K is not above the background and continuum, so the line "
            "cannot be "
            'in emission. Raise it, or for a line in absorption set method = "absorption".'
        )


def require_spectra(method: str, lines: Sequence[OpenedLine], instead: str = "") -> None:
    for line in lines:
        if line.cube.is_map:
            raise InputError(
                f"{line.cube.name}: method {method} needs spectra, and this is a moment-0 map. Give its cube"
                + (f', or set method = "{instead}".' if instead else ".")
            )


def is_cold_doublet(species: Species, transition: Transition) -> bool:
    """Whether the line's T_ex may be below the background's, and then says nothing of the other levels."""
    same_j_and_k = len(transition.upper_labels) == 3 and transition.upper_labels[:2] == transition.lower_labels[:2]
    return not species.metastable_levels and same_j_and_k


def require_trot(physics: Physics, name: str) -> None:
    if physics.trot is None:
        raise InputError(
            f"physics.trot: the T_ex of {name} in absorption describes its own two levels only. "
            "Give `trot` for the others."
        )


def note_one_line(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    """For methods that map one line."""
    if sum(len(line.transitions) for line in lines) > 1 + (config.physics.tex == "peak"):
        notes.warn(
            f"method {config.method} takes N from {lines[0].cube.name} alone; the other lines get moment maps only. "
            'To use all, set method = "rotation-diagram".'
        )
    if config.physics.trot is None and (lines[0].species.metastable_levels or lines[0].transitions[0].is_doublet):
        notes.warn(
            f"with no `trot`, the T_ex of one {lines[0].species.name} doublet is taken for all levels, which "
            "can make N wrong."
        )


def refuse_fit_settings(config: Config) -> None:
    if config.fit.has_settings or config.output.model:
        key = "output.model" if config.output.model else "[fit]"
        raise InputError(
            f"{key}: method {config.method} fits no line profile, so this would be ignored. "
            "Remove it, or change `method`."
        )


def require_width(method: str, line: OpenedLine) -> None:
    if line.cube.is_map and line.settings.line_width is None:
        raise InputError(
            f"line_width: method {method} needs the line's FWHM to find the opacity of the map "
            f"{line.cube.name}. Give it in km/s."
        )

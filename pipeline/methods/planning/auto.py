"""How `auto` picks a method from the config and the files' lines. `thickness.py` has its last step."""

from collections.abc import Sequence
from typing import NamedTuple

from ...config.lte import Lte
from ...config.schema import Config
from ...config.versions import DEFAULTS
from ...engine.workspace import Workspace
from ...species.mixtures import Ingredient
from ...species.selection import is_several
from ...stages.identify.groups import needs_group
from ...stages.identify.lines import OpenedLine
from ..common import checks
from ..lte import unusable_keys
from .crowding import crowding

WHOLE_BAND_METHOD = "lte"


class Choice(NamedTuple):
    """A method that `auto` has picked."""

    method: str
    reason: str  # completes the sentence "The method is ..., since"
    further_species: tuple[str, ...] = ()  # those of other files, which join the run's own in a fit of whole bands


def asks_for_whole_bands(config: Config) -> str | None:
    """Return the reason, if the config has settings that only a fit of whole bands can honour."""
    if len(config.all_species) > 1:
        return "it has several species"
    if config.lte != Lte():
        return "[lte] has settings"
    if config.physics.source_size == "fit":
        return "a source size is to be fitted"
    return None


def may_fit_whole_bands(config: Config) -> bool:
    """Return whether the config leaves `auto` free to pick a fit of whole bands."""
    names_lines = any(line.window or line.transition for line in config.lines)
    return DEFAULTS[config.version].auto_picks_lte and not names_lines and not unusable_keys(config)


def _has_ammonia_pair(config: Config, lines: Sequence[OpenedLine]) -> bool:
    if not lines[0].species.metastable_levels or any(line.cube.is_map for line in lines if line.is_run_species):
        return False
    transitions = [transition for _, transition in checks.own_lines(lines)]
    if [transition.name for transition in transitions[:2]] == ["(1,1)", "(2,2)"]:
        return True
    has_partner = any(transition.spin == transitions[0].spin for transition in transitions[1:])
    return has_partner and bool(DEFAULTS[config.version].any_ammonia_pair or config.non_lte.rates)


def _has_hyperfine_groups(line: OpenedLine) -> bool:
    is_one_group = not is_several(line.settings.group or "all")
    return needs_group(line.transitions[0]) and not is_one_group and not line.cube.is_map


def _is_in_absorption(config: Config, line: OpenedLine) -> bool:
    has_continuum = config.physics.continuum != 0
    contrast = checks.assumed_contrast(config.physics, line.transitions[0].frequency)
    if contrast is None:
        return has_continuum
    return contrast < 0 and (has_continuum or checks.is_cold_doublet(line.species, line.transitions[0]))


def _pick_for_single_lines(config: Config, lines: Sequence[OpenedLine]) -> Choice:
    physics = config.physics
    names = [transition.name for _, transition in checks.own_lines(lines)]
    has_other_species = not lines[-1].is_run_species
    if _has_ammonia_pair(config, lines):
        return Choice("ammonia", f"it has NH3 {' and '.join(names[:2])}")
    if config.non_lte.rates is not None:
        return Choice("non-lte", "collision rates are given")
    # Without another species, `tex = "peak"` refers to the second transition.
    if len(names) > 1 and (physics.tex != "peak" or has_other_species):
        return Choice("rotation-diagram", "it has several transitions")
    if len(names) == 1 and has_other_species:
        return Choice("isotopologue", "it has lines of two species")
    if config.fit.textbook:
        return Choice("hyperfine-ratio", "peak ratios are asked for")
    if config.fit.has_settings:
        return Choice("hyperfine-fit", "[fit] has settings")
    if physics.tex is None and _has_hyperfine_groups(lines[0]):
        return Choice("hyperfine-fit", "no T_ex is given, and the line has hyperfine groups")
    if _is_in_absorption(config, lines[0]):
        return Choice("absorption", "the line is colder than what lies behind it")
    return Choice("thin", "T_ex is given")


def pick_method(config: Config, lines: Sequence[OpenedLine], ingredient: Ingredient, workspace: Workspace) -> Choice:
    """Return the method for these lines of the run's species, `ingredient`, and of any others."""
    choice = _pick_for_single_lines(config, lines)
    if not may_fit_whole_bands(config):
        return choice
    other_species = tuple(dict.fromkeys(line.species.name for line in lines if not line.is_run_species))
    if choice.method == "isotopologue" and len(lines) > 2 and not any(line.cube.is_map for line in lines):
        return Choice(WHOLE_BAND_METHOD, "it has several species", other_species)
    is_plain = not other_species and not ingredient.species.metastable_levels
    may_be_crowded = choice.method in ("rotation-diagram", "thin") and is_plain
    if may_be_crowded and (reason := crowding(config, lines, ingredient, workspace)):
        return Choice(WHOLE_BAND_METHOD, reason)
    return choice

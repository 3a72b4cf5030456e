"""The methods by name, and how `auto` picks one."""

from collections.abc import Sequence

from ...config.schema import Config
from ...config.versions import DEFAULTS
from ...species.selection import is_several
from ...stages.identify.groups import needs_group
from ...stages.identify.lines import OpenedLine
from .. import (
    absorption,
    ammonia,
    hyperfine_fit,
    hyperfine_ratio,
    isotopologue,
    lte,
    non_lte,
    rotation_diagram,
    thick,
    thin,
)
from ..common import checks

METHODS = {
    "thin": thin.METHOD,
    "thick": thick.METHOD,
    "absorption": absorption.METHOD,
    "hyperfine-ratio": hyperfine_ratio.METHOD,
    "hyperfine-fit": hyperfine_fit.METHOD,
    "isotopologue": isotopologue.METHOD,
    "ammonia": ammonia.METHOD,
    "rotation-diagram": rotation_diagram.METHOD,
    "non-lte": non_lte.METHOD,
    "lte": lte.METHOD,
}
AT_ASSUMED_TEX = ("thin", "thick", "absorption")
# These use every line of the run's species.
OF_SEVERAL_LINES = ("ammonia", "rotation-diagram", "non-lte", "lte")


def pick_method(config: Config, lines: Sequence[OpenedLine]) -> tuple[str, str]:
    """The method's name, and the reason for it."""
    physics, first, transition = config.physics, lines[0], lines[0].transitions[0]
    names = [line.name for _, line in checks.own_lines(lines)]
    contrast = checks.assumed_contrast(config.physics, transition.frequency)
    cold = checks.is_cold_doublet(first.species, transition)
    absorbs = physics.continuum != 0 or cold if contrast is None else contrast < 0 and (physics.continuum != 0 or cold)
    one_group = not is_several(first.settings.group or "all")
    spins = [line.spin for _, line in checks.own_lines(lines)]
    is_pair = names[:2] == ["(1,1)", "(2,2)"] or (
        spins.count(transition.spin) > 1 and bool(DEFAULTS[config.version].any_ammonia_pair or config.non_lte.rates)
    )
    rules = (
        (
            "ammonia",
            f"it has NH3 {' and '.join(names[:2])}",
            bool(first.species.metastable_levels)
            and is_pair
            and not any(line.cube.is_map for line in lines if line.own),
        ),
        ("non-lte", "collision rates are given", config.non_lte.rates is not None),
        (
            "rotation-diagram",
            "it has several transitions",
            len(names) > 1 and not (physics.tex == "peak" and lines[-1].own),
        ),
        ("isotopologue", "it has lines of two species", len(names) == 1 and not lines[-1].own),
        ("hyperfine-ratio", "peak ratios are asked for", config.fit.textbook),
        ("hyperfine-fit", "[fit] has settings", config.fit.has_settings),
        (
            "hyperfine-fit",
            "no T_ex is given, and the line has hyperfine groups",
            physics.tex is None and needs_group(transition) and not one_group and not first.cube.is_map,
        ),
        (
            "absorption",
            "the line is colder than what lies behind it",
            absorbs and (contrast is not None or physics.continuum != 0),
        ),
        ("thin", "T_ex is given", True),
    )
    return next((name, reason) for name, reason, applies in rules if applies)

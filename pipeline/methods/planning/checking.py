"""Opening a run's inputs, settling its method, and refusing what cannot work."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ....kernels.jit import ahead
from ...config.lte import Lte
from ...config.schema import Config
from ...config.versions import DEFAULTS
from ...engine.workspace import Workspace
from ...errors import InputError
from ...notes import Notes, SilentNotes
from ...species.mixtures import Ingredient, mixture_of, with_mixture
from ...stages.identify.bands import open_bands
from ...stages.identify.lines import CrowdedBand, OpenedLine, open_lines
from ...stages.identify.redshift import with_redshift_resolved
from ...stages.stack import check_stack
from ...stages.windows.resolving import check_window
from ..common.peak_tex import thick_line
from ..fitting.profiles.settings import resolved_fit
from ..lte import unusable_keys
from .auto import AT_ASSUMED_TEX, METHODS, OF_SEVERAL_LINES, pick_method
from .crowding import crowding


class CheckedRun(NamedTuple):
    config: Config
    lines: list[OpenedLine]
    reason: str | None  # why `auto` picked the method
    mixture: tuple[Ingredient, ...] = ()  # for method lte


def _asks_for_lte(config: Config) -> str | None:
    reasons = {
        "it has several species": len(config.all_species) > 1,
        "[lte] has settings": config.lte != Lte(),
        "a source size is to be fitted": config.physics.source_size == "fit",
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def _single_lines(
    config: Config, own: Ingredient, sources: Sequence[Any], workspace: Workspace, notes: Notes
) -> CheckedRun:
    """For any method but `lte`. Where `auto` finds that it needs that one, the config says so."""
    several = config.method in OF_SEVERAL_LINES or (config.method == "auto" and config.physics.tex is None)
    is_open = config.method == "auto" and DEFAULTS[config.version].auto_picks_lte and not unusable_keys(config)
    is_open = is_open and not any(line.window or line.transition for line in config.lines)
    as_lte = config.model_copy(update={"method": "lte"})
    try:
        lines = open_lines(config, own.species, sources, several, workspace, notes)
    except CrowdedBand:
        if not is_open:
            raise
        return CheckedRun(as_lte, [], "its band holds many lines")
    if config.method != "auto":
        return CheckedRun(config, lines, None)
    method, reason = pick_method(config, lines)
    names = list(dict.fromkeys(line.species.name for line in lines if not line.own))
    if is_open and method == "isotopologue" and len(lines) > 2 and not any(line.cube.is_map for line in lines):
        return CheckedRun(as_lte.model_copy(update={"species": (own.name, *names)}), [], "it has several species")
    is_plain = method in ("rotation-diagram", "thin") and not names and not own.species.metastable_levels
    if is_open and is_plain and (trouble := crowding(config, lines, own)):
        return CheckedRun(as_lte, [], trouble)
    return CheckedRun(config.model_copy(update={"method": method}), lines, reason)


def _opened(config: Config, sources: Sequence[Any], workspace: Workspace, notes: Notes) -> CheckedRun:
    mixture, reason = mixture_of(config), _asks_for_lte(config)
    if reason and config.method not in ("auto", "lte"):
        raise InputError(f'method: {reason}, which needs "lte" and not "{config.method}".')
    if not reason and config.method != "lte":
        held = SilentNotes()
        try:
            run = _single_lines(config, mixture[0], sources, workspace, held)
        except InputError:
            notes.repeat(held)
            raise
        if run.lines:
            notes.repeat(held)
            return run._replace(config=with_mixture(run.config, mixture))
        mixture, reason = mixture if run.config.species == config.species else mixture_of(run.config), run.reason
    resolved = with_mixture(config, mixture).model_copy(update={"method": "lte"})
    lines = open_bands(resolved, mixture, sources, workspace, notes)
    return CheckedRun(resolved, lines, reason if config.method == "auto" else None, tuple(mixture))


def check_run(config: Config, sources: Sequence[Any] | None, workspace: Workspace, notes: Notes) -> CheckedRun:
    """It reads no more of the data than a sample."""
    run = _opened(config, sources or [line.file for line in config.lines], workspace, notes)
    config, lines, method = run.config, run.lines, run.config.method
    ahead.expect(method, workspace.workers)
    if config.stack.is_wanted and config.fit.neighbours is None:
        config = config.model_copy(update={"fit": config.fit.model_copy(update={"neighbours": False})})
    config = config.model_copy(update={"fit": resolved_fit(config, any(line.cube.is_map for line in lines), notes)})
    if config.physics.filling_factor == "fit" and method != "non-lte":
        raise InputError(f'physics.filling_factor: only method "non-lte" can fit it, and this run uses {method}.')
    if method != "lte":
        if config.physics.tex == "peak" or (
            method == "isotopologue" and len(lines) > 1 and config.physics.abundance_ratio is None
        ):
            thick_line(lines, method in OF_SEVERAL_LINES)
        for line in lines:
            check_window(line)
    if config.stack.is_wanted:
        check_stack(config, lines)
    if config.output.channels and (method == "lte" or lines[0].cube.is_map):
        raise InputError(
            "output.channels: it needs the cube of one line, and so neither a moment-0 map nor method lte."
        )
    METHODS[method].check(config, lines, notes)
    if config.physics.approximation != "none" and method != "thin":
        raise InputError(
            f'physics.approximation: it applies to method "thin" only, and this run uses {method}. Remove it.'
        )
    if config.physics.tex not in (None, "peak") and method not in (*AT_ASSUMED_TEX, "lte"):
        notes.assume(f"method {method} measures T_ex; `tex` is used only where it cannot.")
    return run._replace(config=with_redshift_resolved(config, notes))

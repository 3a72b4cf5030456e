"""Opening a run's inputs, settling its method, and refusing what cannot work."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ....kernels.jit import ahead
from ...config.lte import LteSpecies
from ...config.schema import Config
from ...engine.workspace import Workspace
from ...errors import InputError
from ...notes import Notes, SilentNotes
from ...species.mixtures import Ingredient, mixture_of, with_mixture
from ...species.model import Species
from ...stages.identify.bands import open_bands
from ...stages.identify.lines import OpenedLine, open_lines
from ...stages.identify.redshift import with_redshift_resolved
from ...stages.identify.transitions import CrowdedBand
from ...stages.stack import check_stack
from ...stages.windows.resolving import check_window
from ..common.method import Method, load_method
from ..common.peak_tex import thick_line
from . import auto


class CheckedRun(NamedTuple):
    """A run whose files are open and whose method is settled."""

    config: Config
    lines: list[OpenedLine]
    reason: str | None  # why `auto` picked the method
    mixture: tuple[Ingredient, ...] = ()  # the species of a fit of whole bands


@dataclass(frozen=True)
class _Opener:
    """Opens a run's sources, either as single lines or as whole bands."""

    config: Config
    mixture: Sequence[Ingredient]
    sources: Sequence[Any]
    workspace: Workspace
    notes: Notes

    def _lines(self, takes_every_line: bool, notes: Notes) -> list[OpenedLine]:
        species = self.mixture[0].species
        return open_lines(self.config, species, self.sources, takes_every_line, self.workspace, notes)

    def _resolved(self, method: str, mixture: Sequence[Ingredient]) -> Config:
        return with_mixture(self.config, mixture).model_copy(update={"method": method})

    def whole_bands(self, method: str, reason: str | None, further_species: Sequence[str] = ()) -> CheckedRun:
        mixture = self.mixture
        if further_species:
            mixture = mixture_of(self.config.model_copy(update={"species": (mixture[0].name, *further_species)}))
        config = self._resolved(method, mixture)
        lines = open_bands(config, mixture, self.sources, self.workspace, self.notes)
        return CheckedRun(config, lines, reason, tuple(mixture))

    def single_lines(self, method: Method) -> CheckedRun:
        takes_every_line = method.needs.every_line or (method.uses_every_line and len(self.sources) == 1)
        lines = self._lines(takes_every_line, self.notes)
        return CheckedRun(self._resolved(self.config.method, self.mixture), lines, None)

    def _pick_method(self, notes: Notes) -> tuple[auto.Choice, list[OpenedLine]]:
        try:
            lines = self._lines(self.config.physics.tex is None and len(self.sources) == 1, notes)
        except CrowdedBand:
            if not auto.may_fit_whole_bands(self.config):
                raise
            return auto.Choice(auto.WHOLE_BAND_METHOD, "its band holds many lines"), []
        return auto.pick_method(self.config, lines, self.mixture[0], self.workspace), lines

    def for_picked_method(self) -> CheckedRun:
        """Open the sources as single lines, and again as whole bands if `auto` then picks such a method."""
        # What is said of single lines does not apply to whole bands, so it waits until the method is known.
        pending = SilentNotes()
        try:
            choice, lines = self._pick_method(pending)
        except InputError:
            self.notes.repeat(pending)
            raise
        if load_method(choice.method).needs.whole_band:
            return self.whole_bands(*choice)
        self.notes.repeat(pending)
        return CheckedRun(self._resolved(choice.method, self.mixture), lines, choice.reason)


def _open(
    config: Config, sources: Sequence[Any], workspace: Workspace, notes: Notes, species: Species | None
) -> CheckedRun:
    mixture = [Ingredient(species.name, species, LteSpecies())] if species else mixture_of(config)
    opener = _Opener(config, mixture, sources, workspace, notes)
    reason = auto.asks_for_whole_bands(config)
    if config.method == "auto":
        return opener.whole_bands(auto.WHOLE_BAND_METHOD, reason) if reason else opener.for_picked_method()
    method = load_method(config.method)
    if method.needs.whole_band:
        return opener.whole_bands(config.method, None)
    if reason:
        raise InputError(f'method: {reason}, which needs "{auto.WHOLE_BAND_METHOD}" and not "{config.method}".')
    return opener.single_lines(method)


def _with_fit_resolved(config: Config, method: Method, lines: Sequence[OpenedLine], notes: Notes) -> Config:
    if config.stack.is_wanted and config.fit.neighbours is None:
        # Stacked spectra have no neighbours on the sky.
        config = config.model_copy(update={"fit": config.fit.model_copy(update={"neighbours": False})})
    return config.model_copy(update={"fit": method.resolve_fit(config, lines, notes)})


def _check_against_method(config: Config, method: Method, lines: Sequence[OpenedLine], notes: Notes) -> None:
    physics = config.physics
    if physics.filling_factor == "fit" and not method.fits_filling_factor:
        raise InputError(
            f'physics.filling_factor: only method "non-lte" can fit it, and this run uses {config.method}.'
        )
    if not method.needs.whole_band:
        if physics.tex == "peak":
            thick_line(lines, method.uses_every_line)
        for line in lines:
            check_window(line)
    if config.stack.is_wanted:
        check_stack(config, lines)
    if config.output.channels and (method.needs.whole_band or lines[0].cube.is_map):
        raise InputError(
            "output.channels: it needs the cube of one line, and so neither a moment-0 map nor method lte."
        )
    method.check(config, lines, notes)
    if physics.approximation != "none" and not method.takes_approximation:
        raise InputError(
            f'physics.approximation: it applies to method "thin" only, and this run uses {config.method}. Remove it.'
        )
    if physics.tex not in (None, "peak") and not method.assumes_tex:
        notes.assume(f"method {config.method} measures T_ex; `tex` is used only where it cannot.")


def open_run(
    config: Config, sources: Sequence[Any] | None, workspace: Workspace, notes: Notes, species: Species | None = None
) -> CheckedRun:
    """Open the sources, or else the config's files, and settle the method. This reads no more data than a sample.

    A `species` that is loaded already takes the place of the one that the config names.
    """
    run = _open(config, sources or [line.file for line in config.lines], workspace, notes, species)
    ahead.expect(run.config.method, workspace.workers)
    return run._replace(config=_with_fit_resolved(run.config, load_method(run.config.method), run.lines, notes))


def check_run(
    config: Config, sources: Sequence[Any] | None, workspace: Workspace, notes: Notes, species: Species | None = None
) -> CheckedRun:
    """Open a run, and refuse it if its method cannot map it."""
    run = open_run(config, sources, workspace, notes, species)
    _check_against_method(run.config, load_method(run.config.method), run.lines, notes)
    return run._replace(config=with_redshift_resolved(run.config, notes))

"""The messages of a run: each is logged once, and stored with the result."""

import logging
from dataclasses import dataclass, field

log = logging.getLogger("coldens")


@dataclass
class Notes:
    """The assumptions, choices and warnings of a run, in the order in which they were made.

    Assumptions apply to a repeat of the run too, and go into the FITS headers. Choices are written into run.toml as
    settings, so a repeat does not make them again.
    """

    assumptions: list[str] = field(default_factory=list)
    choices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def assume(self, text: str) -> None:
        """Record something that the result depends on, and that the data do not show."""
        self._add(self.assumptions, logging.INFO, text)

    def choose(self, text: str) -> None:
        """Record a setting that the run has picked."""
        self._add(self.choices, logging.INFO, text)

    def detail(self, text: str) -> None:
        """Record a choice that only the report and `--verbose` show."""
        self._add(self.choices, logging.DEBUG, text)

    def warn(self, text: str) -> None:
        """Record a reason to distrust the result."""
        self._add(self.warnings, logging.WARNING, text)

    def repeat(self, other: "Notes") -> None:
        """Record all notes of `other` here too."""
        for text in other.choices:
            self.choose(text)
        for text in other.assumptions:
            self.assume(text)
        for text in other.warnings:
            self.warn(text)

    @staticmethod
    def _add(kept: list[str], level: int, text: str) -> None:
        if text not in kept:
            kept.append(text)
            log.log(level, "%s", text)


class SilentNotes(Notes):
    """Notes that are stored and not logged, for a step whose outcome may be discarded."""

    @staticmethod
    def _add(kept: list[str], level: int, text: str) -> None:
        kept.append(text)

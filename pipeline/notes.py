"""What a run tells its user: each note is printed once and kept with the result."""

import logging
from dataclasses import dataclass, field

log = logging.getLogger("coldens")


@dataclass
class Notes:
    """Assumptions hold for a repeat of the run too, and go into headers. Choices are settled in run.toml."""

    assumptions: list[str] = field(default_factory=list)
    choices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def assume(self, text: str) -> None:
        self._add(self.assumptions, logging.INFO, text)

    def choose(self, text: str) -> None:
        self._add(self.choices, logging.INFO, text)

    def detail(self, text: str) -> None:
        """A choice that only the report and `--verbose` show."""
        self._add(self.choices, logging.DEBUG, text)

    def warn(self, text: str) -> None:
        self._add(self.warnings, logging.WARNING, text)

    def repeat(self, other: "Notes") -> None:
        for say, texts in ((self.choose, other.choices), (self.assume, other.assumptions), (self.warn, other.warnings)):
            for text in texts:
                say(text)

    @staticmethod
    def _add(kept: list[str], level: int, text: str) -> None:
        if text not in kept:
            kept.append(text)
            log.log(level, "%s", text)


class SilentNotes(Notes):
    """Keeps them, and prints none."""

    @staticmethod
    def _add(kept: list[str], level: int, text: str) -> None:
        kept.append(text)

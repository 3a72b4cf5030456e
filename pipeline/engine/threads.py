"""A workspace that shows its progress."""

from collections.abc import Sequence
from typing import Any

from .progress import progress
from .workspace import Consumer, Task, Workspace


class Threads(Workspace):
    def run(self, tasks: Sequence[Task], label: str, consume: Consumer) -> None:
        with progress(label, len(tasks)) as advance:

            def take(index: int, result: Any) -> None:
                consume(index, result)
                advance()

            self.execute(tasks, label, take)

    def execute(self, tasks: Sequence[Task], label: str, consume: Consumer) -> None:
        super().run(tasks, label, consume)

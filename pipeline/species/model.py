"""The one `Species` and one `Transition` type, however they were made."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.partition import log_partition
from ...kernels.physics.radiative import radio_velocity
from .hyperfine import Hyperfine, build_hyperfine, group_gap
from .names import find_transitions, pick_one


@dataclass(frozen=True, eq=False)
class Transition:
    """One line, whole. Its weight and energy go with the partition function of its species."""

    name: str
    frequency: float
    """The frequency to which velocities refer, Hz."""
    einstein_a: float
    """1/s."""
    upper_energy: float
    """K, above the species' lowest level."""
    upper_weight: float
    spin: str | None = None
    """"ortho", "para" or None."""
    is_doublet: bool = False
    upper_labels: tuple[str, ...] = ()
    lower_labels: tuple[str, ...] = ()
    splitting: Callable[[], tuple[Array, Array]] | None = field(default=None, repr=False)
    group_names: Mapping[str, str] | None = field(default=None, repr=False)
    parts: tuple["Transition", ...] = field(default=(), repr=False)  # that lie far apart, and can be named alone
    frequency_error: float = 0.0  # Hz, where a list states one

    @property
    def part_frequencies(self) -> list[float]:
        """Its own, or those of its parts."""
        return [part.frequency for part in self.parts or (self,)]

    def nearest_frequency(self, frequency: float) -> float:
        return min(self.part_frequencies, key=lambda own: abs(own - frequency))

    @functools.cached_property
    def hyperfine(self) -> Hyperfine:
        """The components and their groups; a single component if the line is not split."""
        frequencies, strengths = self.splitting() if self.splitting else (np.array([self.frequency]), np.ones(1))
        return build_hyperfine(
            radio_velocity(frequencies, self.frequency), strengths, group_gap(self.frequency), self.group_names or {}
        )


@dataclass(frozen=True, eq=False)
class Levels:
    """A partition function: its table of ln Q, and its zero of energy above the species' lowest level."""

    tabulate: Callable[[], Array]
    zero: float = 0.0

    @functools.cached_property
    def log_q(self) -> Array:
        return self.tabulate()


@dataclass(frozen=True, eq=False)
class Species:
    """A molecule's lines and its partition function, from one level list."""

    name: str
    source: str
    """Where the numbers come from."""
    transitions: tuple[Transition, ...] = field(repr=False)
    levels: Mapping[str | None, Levels] = field(repr=False)
    spin: str | None = None
    """The spin species that was asked for, as in "p-NH3"."""
    mass: float | None = None
    """In u."""
    rarity: float | None = None
    metastable_levels: Mapping[str | None, Levels] = field(default_factory=dict, repr=False)
    caveat: str | None = None
    warning: str | None = None
    checked: tuple[float, float, float] | None = None  # up to which GHz, upper energy and temperature

    def transition(self, name: str) -> Transition:
        """The line with these quantum numbers, or nearest to a frequency such as "88.63 GHz"."""
        return pick_one(self.name, str(name), find_transitions(self.name, self.transitions, str(name)))

    def partition_function(self, temperature: Any) -> Any:
        """Q at a temperature in K, with energies counted from the species' lowest level."""
        levels = self.levels[self.spin]
        kelvin = np.asarray(temperature.to_value("K") if hasattr(temperature, "unit") else temperature, dtype=float)
        log_q = np.vectorize(lambda t: log_partition(levels.log_q, t))(kelvin)
        return np.exp(log_q - levels.zero / kelvin)[()]

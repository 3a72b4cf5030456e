"""The types `Species` and `Transition`, which are the same for built-in species and for catalogues."""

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

# Computes the frequencies in Hz and the relative strengths of a line's components.
Splitting = Callable[[], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Transition:
    """One spectral line, summed over its hyperfine components.

    Attributes
    ----------
    name : str
        The quantum numbers, upper level first, such as "1-0" or "1_10-1_11".
    frequency : float
        The rest frequency to which velocities refer, in Hz.
    einstein_a : float
        The Einstein coefficient A_ul, in 1/s.
    upper_energy : float
        E_u / k above the species' lowest level, in K.
    upper_weight : float
        The statistical weight g_u, in the normalisation of the species' partition function.
    spin : {"ortho", "para", None}
        The spin species to which the line belongs.
    is_doublet : bool
        Whether the line joins the two halves of an inversion doublet or a K doublet.
    upper_labels, lower_labels : tuple of str
        The quantum numbers of the two levels.
    splitting : callable or None
        Computes the frequencies in Hz and the relative strengths of the components. Use `hyperfine` to get them.
    group_names : mapping of str to str, or None
        The customary names of hyperfine groups, by their automatic ones.
    parts : tuple of Transition
        Sets of components that lie far apart, and can be named alone. Most lines have none.
    frequency_error : float
        The uncertainty of `frequency` in Hz, where a line list states one, and else 0.
    """

    name: str
    frequency: float
    einstein_a: float
    upper_energy: float
    upper_weight: float
    spin: str | None = None
    is_doublet: bool = False
    upper_labels: tuple[str, ...] = ()
    lower_labels: tuple[str, ...] = ()
    splitting: Splitting | None = field(default=None, repr=False)
    group_names: Mapping[str, str] | None = field(default=None, repr=False)
    parts: tuple["Transition", ...] = field(default=(), repr=False)
    frequency_error: float = 0.0

    @property
    def part_frequencies(self) -> list[float]:
        """The frequencies in Hz of the line's `parts`, or its own frequency if it has none."""
        if not self.parts:
            return [self.frequency]
        return [part.frequency for part in self.parts]

    def nearest_frequency(self, frequency: float) -> float:
        """Return the frequency of the part of this line that is nearest to a given one.

        Parameters
        ----------
        frequency : float
            A rest frequency, in Hz.

        Returns
        -------
        float
            One of `part_frequencies`, in Hz.
        """
        return min(self.part_frequencies, key=lambda part: abs(part - frequency))

    @functools.cached_property
    def hyperfine(self) -> Hyperfine:
        """The components' `offsets` in km/s, `strengths` and `groups`. A line that is not split has one component."""
        if self.splitting:
            frequencies, strengths = self.splitting()
        else:
            frequencies = np.array([self.frequency])
            strengths = np.ones(1)
        offsets = radio_velocity(frequencies, self.frequency)
        return build_hyperfine(offsets, strengths, group_gap(self.frequency), self.group_names or {})


@dataclass(frozen=True, eq=False)
class Levels:
    """The partition function of a set of levels, which is tabulated on first use."""

    tabulate: Callable[[], Array]
    zero: float = 0.0  # the energy of its lowest level above the species' lowest, K

    @functools.cached_property
    def log_q(self) -> Array:
        """The table of ln Q at `TABLE_TEMPERATURES`, with energies counted from `zero`."""
        return self.tabulate()


@dataclass(frozen=True, eq=False)
class Species:
    """A molecule's lines and its partition function, in one normalisation. `get_species` returns one.

    Attributes
    ----------
    name : str
        The name of the species, with its spin prefix if it has one.
    source : str
        Where the spectroscopic data come from.
    transitions : tuple of Transition
        All of its lines.
    levels : mapping
        The partition functions of all levels (key None) and, where they are known, of "ortho" and "para".
    spin : {"ortho", "para", None}
        The spin species that was asked for, as in "p-NH3".
    mass : float or None
        The molecular mass, in u.
    rarity : float or None
        Roughly how many times rarer it is than the main isotopologue.
    metastable_levels : mapping
        Like `levels`, but summed over the metastable doublets of ammonia. Empty for other species.
    caveat : str or None
        What limits its partition function.
    warning : str or None
        A fault that was found in its catalogue file.
    checked : tuple of float, or None
        The frequency in GHz, the upper energy in K and the temperature in K up to which it can be trusted.
    """

    name: str
    source: str
    transitions: tuple[Transition, ...] = field(repr=False)
    levels: Mapping[str | None, Levels] = field(repr=False)
    spin: str | None = None
    mass: float | None = None
    rarity: float | None = None
    metastable_levels: Mapping[str | None, Levels] = field(default_factory=dict, repr=False)
    caveat: str | None = None
    warning: str | None = None
    checked: tuple[float, float, float] | None = None

    def transition(self, name: str) -> Transition:
        """Return one of the species' lines.

        Parameters
        ----------
        name : str or Quantity
            Quantum numbers such as "1-0", "(1,1)" or "1_10-1_11", or a frequency with its unit such as "88.63 GHz".

        Returns
        -------
        Transition
            The line with these quantum numbers, or the nearest one within 100 km/s of the frequency.

        Raises
        ------
        InputError
            If the name fits no line, or several.
        """
        candidates = find_transitions(self.name, self.transitions, str(name))
        return pick_one(self.name, str(name), candidates)

    def partition_function(self, temperature: Any) -> Any:
        """Return the partition function Q(T) = sum of g exp(-E / kT).

        Energies are counted from the species' lowest level, as `Transition.upper_energy` is. For one spin species,
        such as "p-NH3", only its levels are summed.

        Parameters
        ----------
        temperature : float, array_like or Quantity
            The temperature, in K.

        Returns
        -------
        float or ndarray
            Q, dimensionless, with the shape of `temperature`.
        """
        if hasattr(temperature, "unit"):
            temperature = temperature.to_value("K")
        kelvin = np.asarray(temperature, dtype=float)
        levels = self.levels[self.spin]
        log_q = np.vectorize(lambda value: log_partition(levels.log_q, value))(kelvin)
        return np.exp(log_q - levels.zero / kelvin)[()]

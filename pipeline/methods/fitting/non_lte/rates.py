"""A LAMDA file as a run uses it: its collision partners, and which of its lines make up an observed one."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from .....kernels.jit import Array
from .....kernels.physics.ammonia import rotational_temperature
from .....kernels.physics.constants import CMB_TEMPERATURE
from .....kernels.physics.degeneracy import hydrogen_ortho_para_ratio
from .....kernels.physics.equilibrium import thin_populations
from .....kernels.physics.radiative import radio_frequency, radio_velocity
from ....config.schema import Config
from ....config.versions import DEFAULTS
from ....errors import InputError
from ....notes import Notes
from ....species.lamda import Lamda, Partner, parse_lamda
from ....species.library import LARGEST_CATALOGUE_MB
from ....species.model import Transition
from ....text import read_text

# LAMDA's codes of the collision partners.
H2, PARA_H2, ORTHO_H2, ELECTRONS, HELIUM = 1, 2, 3, 4, 6
# A line of the rates file is part of an observed one if it lies within this many km/s of a hyperfine component, and its
# upper level within this many K of that of the nearest such line.
_SAME_LINE_VELOCITY = 30.0
_SAME_LEVEL_ENERGY = 1.0
# The ammonia thermometer hardly depends on the density, and without the config's it takes this one, in cm^-3.
_USUAL_DENSITY = 1e4
# Its table starts at this T_kin, in K, and has this many nodes.
_COLDEST_TKIN = 5.0
_THERMOMETER_NODES = 80
# Rounding swamps a ratio of populations below this, as for high levels in cold gas.
_SMALLEST_BOLTZMANN_FACTOR = 1e-10


class Makeup(NamedTuple):
    """An observed line as a set of Gaussians, each with a share of the opacity of one of the file's lines."""

    rows: Array  # (Gaussian,) the line of the file
    frequencies: Array  # (Gaussian,) Hz
    shares: Array  # (Gaussian,)
    is_resolved: bool  # the file has the hyperfine levels themselves


def _rates_at(partner: Partner, temperatures: list[float]) -> list[list[float]]:
    """Return a partner's table at other temperatures. Beyond its own, it keeps the nearest rate."""
    return [[*row[:2], *np.interp(temperatures, partner.temperatures, row[2:]).tolist()] for row in partner.rates]


def _hydrogen_partners(path: Path, data: Lamda) -> list[Partner]:
    """Return para and ortho H2 if the file has both, and else its first kind of H2."""
    hydrogen = [partner for partner in data.partners if partner.code in (H2, PARA_H2, ORTHO_H2)]
    if not hydrogen:
        raise InputError(f"{path}: it has no collision rates for H2. Set `non_lte.rates` to a LAMDA file that does.")
    spin_species = [partner for partner in hydrogen if partner.code != H2]
    return spin_species if len(spin_species) == 2 else hydrogen[:1]


def _other_fractions(config: Config, path: Path, listed: Mapping[int, Partner], notes: Notes) -> dict[int, float]:
    """Return the densities of the electrons and of helium over that of H2, for those that count."""
    fractions = {}
    for code, key, name, default in (
        (ELECTRONS, "electron_fraction", "electrons", 0.0),
        (HELIUM, "helium_fraction", "helium", DEFAULTS[config.version].helium),
    ):
        given = getattr(config.non_lte, key)
        if given and code not in listed:
            raise InputError(f"non_lte.{key}: {path.name} has no rates for that partner. Remove the key.")
        fraction = default if given is None else given
        if code in listed and fraction:
            fractions[code] = fraction
            notes.assume(f"collisions with {name} count, at {fraction:g} for each H2.")
    return fractions


@dataclass(frozen=True, eq=False)
class Rates:
    """The levels, lines and collision rates of one species."""

    path: Path
    text: str
    data: Lamda  # with only the partners that are used, those of H2 first
    others: dict[int, float]  # the other partners' densities over that of H2
    ortho_para_ratio: float | None  # of H2; None for the thermal one

    @classmethod
    def of(cls, config: Config, notes: Notes) -> Self:
        """Read the config's rates file."""
        path = config.non_lte.rates or config.catalogue
        if path is None or path.suffix.lower() == ".cat":
            raise InputError(
                "non_lte.rates: method non-lte needs collision rates. Give a LAMDA file here, or as `catalogue`."
            )
        text = read_text(path, LARGEST_CATALOGUE_MB, code_page="cp1252")
        data = parse_lamda(path, text)
        if data.warning:
            notes.warn(data.warning)
        partners = _hydrogen_partners(path, data)
        listed = {partner.code: partner for partner in data.partners}
        others = _other_fractions(config, path, listed, notes)
        for code in others:
            # The minor partners must not narrow the range of temperatures that H2 has.
            temperatures = sorted({*listed[code].temperatures, *partners[0].temperatures})
            partners.append(Partner(code, temperatures, _rates_at(listed[code], temperatures)))
        return cls(path, text, data._replace(partners=partners), others, config.non_lte.h2_ortho_para_ratio)

    @property
    def temperature_range(self) -> tuple[float, float]:
        """The range in K over which all partners have rates."""
        coldest = max(min(partner.temperatures) for partner in self.data.partners)
        hottest = min(max(partner.temperatures) for partner in self.data.partners)
        return coldest, hottest

    def shares(self, tkin: float) -> dict[int, float]:
        """Return each partner's density over that of H2."""
        has_one_kind_of_h2 = len(self.data.partners) == 1 + len(self.others)
        if has_one_kind_of_h2:
            return {self.data.partners[0].code: 1.0} | self.others
        ratio = float(hydrogen_ortho_para_ratio(tkin) if self.ortho_para_ratio is None else self.ortho_para_ratio)
        return {PARA_H2: 1 / (1 + ratio), ORTHO_H2: ratio / (1 + ratio)} | self.others

    def _nearby_rows(self, distances: Array) -> Array:
        """Return the file's lines that belong to an observed one. distances: (line of the file, component) km/s."""
        nearest = distances.min(axis=1)
        rows = np.flatnonzero(nearest < _SAME_LINE_VELOCITY)
        if not rows.size:
            return rows
        # In an asymmetric top, an unrelated line may lie as near.
        energies = np.array([self.data.levels[self.data.lines[row].upper].energy for row in rows])
        return rows[np.abs(energies - energies[nearest[rows].argmin()]) < _SAME_LEVEL_ENERGY]

    def find(self, transition: Transition) -> Makeup | None:
        """Return how the file's lines make up an observed one, or None if it has none there."""
        hyperfine = transition.hyperfine
        listed = np.array([line.frequency for line in self.data.lines])
        frequencies = radio_frequency(hyperfine.offsets, transition.frequency)
        distances = np.abs(radio_velocity(listed[:, None], frequencies))
        rows = self._nearby_rows(distances)
        if not rows.size:
            return None
        if rows.size >= max(len(hyperfine.groups), 2):
            # The file has the hyperfine lines. They are shifted together onto the catalogue's mean frequency.
            lines = [self.data.lines[row] for row in rows]
            weights = [self.data.levels[line.upper].weight * line.einstein_a for line in lines]
            shift = hyperfine.strengths @ frequencies - np.average(listed[rows], weights=weights)
            return Makeup(rows, listed[rows] + shift, np.ones(rows.size), is_resolved=True)
        if rows.size > 1 and not transition.parts:
            # Only the lower level is split, so each of the file's lines has the whole pattern.
            repeated, shares = np.tile([frequencies, hyperfine.strengths], rows.size)
            return Makeup(rows.repeat(frequencies.size), repeated, shares, is_resolved=True)
        nearest_row = rows[distances[rows].argmin(axis=0)]
        shares = hyperfine.strengths / np.bincount(nearest_row, hyperfine.strengths)[nearest_row]
        return Makeup(nearest_row, frequencies, shares, is_resolved=False)

    def makeup(self, transition: Transition) -> Makeup:
        """Return how the file's lines make up an observed one, which it must have."""
        makeup = self.find(transition)
        if makeup is None:
            raise InputError(
                f"{self.path}: it has no line at {transition.frequency / 1e6:.3f} MHz. Is it the file of this species?"
            )
        return makeup

    def splittings(self, transitions: tuple[Transition, ...]) -> Array:
        """Return the shares (line of the file, group) of each line's opacity that trap photons separately."""
        most_groups = max(len(transition.hyperfine.groups) for transition in transitions)
        table = np.zeros((len(self.data.lines), most_groups))
        table[:, 0] = 1.0
        for transition in transitions:
            makeup = self.find(transition)
            if makeup and not makeup.is_resolved:
                table[makeup.rows] = 0.0
                for group, members in enumerate(transition.hyperfine.groups.values()):
                    np.add.at(table[:, group], makeup.rows[members], makeup.shares[members])
        return table

    def _collision_rates(self, temperatures: Array, density: float) -> Array:
        """Return the downward rates (temperature, upper, lower) in 1/s, at this density of H2 in cm^-3."""
        levels = len(self.data.levels)
        coefficients = np.zeros((temperatures.size, levels, levels))
        for partner in self.data.partners:
            table = np.array(_rates_at(partner, temperatures.tolist()))
            upper, lower = table[:, :2].T.astype(int) - 1
            shares = np.array([self.shares(tkin)[partner.code] for tkin in temperatures])
            coefficients[:, upper, lower] += (table[:, 2:] * shares).T
        return coefficients * density

    def _boltzmann_factors(self, pair: tuple[Transition, Transition], temperatures: Array, config: Config) -> Array:
        """Return the population of the second NH3 doublet over the first's, each per state, in thin gas."""
        energy = np.array([level.energy for level in self.data.levels])
        weight = np.array([level.weight for level in self.data.levels], float)
        einstein_a = np.zeros((energy.size, energy.size))
        for line in self.data.lines:
            einstein_a[line.upper, line.lower] = line.einstein_a
        doublets = [np.unique([self.data.lines[row][:2] for row in self.makeup(line).rows]) for line in pair]
        density = config.non_lte.density if isinstance(config.non_lte.density, float) else _USUAL_DENSITY
        background = config.physics.background if isinstance(config.physics.background, float) else CMB_TEMPERATURE
        factors = []
        for tkin, collisions in zip(temperatures, self._collision_rates(temperatures, density), strict=True):
            populations = thin_populations(energy, weight, einstein_a, collisions, tkin, background)
            lower, higher = (populations[levels].sum() / weight[levels].sum() for levels in doublets)
            factors.append(higher / lower)
        return np.array(factors)

    def thermometer(self, pair: tuple[Transition, Transition], gap: float, config: Config) -> Array:
        """Return the T_rot of two NH3 doublets `gap` K apart, and the T_kin that gives it, as (2, node) from 0 K."""
        temperatures = np.geomspace(_COLDEST_TKIN, self.temperature_range[1], _THERMOMETER_NODES)
        factors = self._boltzmann_factors(pair, temperatures, config)
        with np.errstate(all="ignore"):
            trot = np.where(factors > _SMALLEST_BOLTZMANN_FACTOR, rotational_temperature(factors, gap), 0.0)
        is_rising = (trot > 0) & (trot >= np.maximum.accumulate(trot))
        return np.pad([trot[is_rising], temperatures[is_rising]], ((0, 0), (1, 0)))

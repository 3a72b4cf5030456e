"""A LAMDA file as a run uses it: its collision partners, and which of its lines make up an observed one."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from .....kernels.jit import Array
from .....kernels.physics.ammonia import rotational_temperature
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

H2, PARA_H2, ORTHO_H2, ELECTRONS, HELIUM = 1, 2, 3, 4, 6
# km/s within which a line of the rates file is an observed component.
_SAME_LINE = 30.0
# cm^-3: the density of the ammonia thermometer, which hardly depends on it.
_USUAL_DENSITY = 1e4


class Makeup(NamedTuple):
    """An observed line as Gaussians, each with a share of the opacity of one of the file's lines."""

    rows: Array
    frequencies: Array
    shares: Array
    is_resolved: bool  # the file has the hyperfine levels themselves


def _rates_at(partner: Partner, temperatures: list[float]) -> list[list[float]]:
    """Beyond its table, a partner keeps the nearest rate."""
    return [[*row[:2], *np.interp(temperatures, partner.temperatures, row[2:]).tolist()] for row in partner.rates]


@dataclass(frozen=True, eq=False)
class Rates:
    path: Path
    text: str
    data: Lamda  # with the partners that are used, those of H2 first
    others: dict[int, float]  # the other partners' densities over that of H2
    ortho_para_ratio: float | None

    @classmethod
    def of(cls, config: Config, notes: Notes) -> Self:
        settings, path = config.non_lte, config.non_lte.rates or config.catalogue
        if path is None or path.suffix.lower() == ".cat":
            raise InputError(
                "non_lte.rates: method non-lte needs collision rates. Give a LAMDA file here, or as `catalogue`."
            )
        data = parse_lamda(path, text := read_text(path, LARGEST_CATALOGUE_MB, code_page="cp1252"))
        if data.doubt:
            notes.warn(data.doubt)
        hydrogen = [partner for partner in data.partners if partner.code in (H2, PARA_H2, ORTHO_H2)]
        if not hydrogen:
            raise InputError(
                f"{path}: it has no collision rates for H2. Set `non_lte.rates` to a LAMDA file that does."
            )
        split, listed = [partner for partner in hydrogen if partner.code != H2], {p.code: p for p in data.partners}
        hydrogen, others = split if len(split) == 2 else hydrogen[:1], {}
        for code, key, default in ((ELECTRONS, "electron", 0.0), (HELIUM, "helium", DEFAULTS[config.version].helium)):
            given = getattr(settings, f"{key}_fraction")
            if given and code not in listed:
                raise InputError(f"non_lte.{key}_fraction: {path.name} has no rates for that partner. Remove the key.")
            if code in listed and (share := default if given is None else given):
                others[code] = share
                notes.assume(f"collisions with {key}{'s' * (code == ELECTRONS)} count, at {share:g} for each H2.")
        partners = list(hydrogen)
        for code in others:
            temperatures = sorted({*listed[code].temperatures, *hydrogen[0].temperatures})
            partners.append(Partner(code, temperatures, _rates_at(listed[code], temperatures)))
        return cls(path, text, data._replace(partners=partners), others, settings.h2_ortho_para_ratio)

    @property
    def temperature_range(self) -> tuple[float, float]:
        """K, over which all partners have rates."""
        ends = [(min(partner.temperatures), max(partner.temperatures)) for partner in self.data.partners]
        return max(low for low, _ in ends), min(high for _, high in ends)

    def shares(self, tkin: float) -> dict[int, float]:
        """Each partner's density over that of H2."""
        if len(self.data.partners) == 1 + len(self.others):
            return {self.data.partners[0].code: 1.0} | self.others
        ratio = float(hydrogen_ortho_para_ratio(tkin) if self.ortho_para_ratio is None else self.ortho_para_ratio)
        return {PARA_H2: 1 / (1 + ratio), ORTHO_H2: ratio / (1 + ratio)} | self.others

    def find(self, transition: Transition) -> Makeup | None:
        parts, listed = transition.hyperfine, np.array([line.frequency for line in self.data.lines])
        frequencies = radio_frequency(parts.offsets, transition.frequency)
        apart = np.abs(radio_velocity(listed[:, None], frequencies))
        energies = np.array([self.data.levels[line.upper].energy for line in self.data.lines])
        rows = np.flatnonzero(apart.min(axis=1) < _SAME_LINE)
        if not rows.size:
            return None
        # Of an asymmetric top, an unrelated line may lie as near.
        rows = rows[np.abs(energies[rows] - energies[rows[apart[rows].min(axis=1).argmin()]]) < 1.0]
        if rows.size >= max(len(parts.groups), 2):
            weights = [self.data.levels[self.data.lines[r].upper].weight * self.data.lines[r].einstein_a for r in rows]
            shift = parts.strengths @ frequencies - np.average(listed[rows], weights=weights)
            return Makeup(rows, listed[rows] + shift, np.ones(rows.size), True)
        if rows.size > 1 and not transition.parts:
            # Only its lower level is split.
            each, shares = np.tile([frequencies, parts.strengths], rows.size)
            return Makeup(rows.repeat(frequencies.size), each, shares, True)
        own = rows[apart[rows].argmin(axis=0)]
        return Makeup(own, frequencies, parts.strengths / np.bincount(own, parts.strengths)[own], False)

    def makeup(self, transition: Transition) -> Makeup:
        if (found := self.find(transition)) is None:
            raise InputError(
                f"{self.path}: it has no line at {transition.frequency / 1e6:.3f} MHz. Is it the file of this species?"
            )
        return found

    def splittings(self, transitions: tuple[Transition, ...]) -> Array:
        """(line of the file, group): the shares of its opacity that trap photons apart from each other."""
        most = max(len(transition.hyperfine.groups) for transition in transitions)
        table = np.eye(1, most).repeat(len(self.data.lines), axis=0)
        for transition in transitions:
            if (found := self.find(transition)) and not found.is_resolved:
                table[found.rows] = 0.0
                for group, members in enumerate(transition.hyperfine.groups.values()):
                    np.add.at(table[:, group], found.rows[members], found.shares[members])
        return table

    def thermometer(self, pair: tuple[Transition, Transition], gap: float, config: Config) -> Array:
        """(2, node): the T_rot of two NH3 doublets, and the T_kin that gives it in thin gas."""
        (energy, weight), lines = np.array([level[:2] for level in self.data.levels]).T, self.data.lines
        doublets = [np.unique([lines[row][:2] for row in self.makeup(transition).rows]) for transition in pair]
        decay, temperatures = np.zeros((energy.size,) * 2), np.geomspace(5.0, self.temperature_range[1], 80)
        for line in lines:
            decay[line.upper, line.lower] = line.einstein_a
        density, background = config.non_lte.density, config.physics.background
        collisions = np.zeros((temperatures.size, *decay.shape))
        for partner in self.data.partners:
            rows = np.array(_rates_at(partner, temperatures.tolist()))
            shares = np.array([self.shares(tkin)[partner.code] for tkin in temperatures])
            collisions[:, rows[:, 0].astype(int) - 1, rows[:, 1].astype(int) - 1] += (rows[:, 2:] * shares).T
        collisions *= density if isinstance(density, float) else _USUAL_DENSITY
        factors = []
        for tkin, own in zip(temperatures, collisions, strict=True):
            found = thin_populations(
                energy, weight, decay, own, tkin, background if isinstance(background, float) else 2.7255
            )
            lower, higher = (found[levels].sum() / weight[levels].sum() for levels in doublets)
            factors.append(higher / lower)
        with np.errstate(all="ignore"):
            # Rounding swamps the populations of high levels in cold gas.
            trot = np.where(np.array(factors) > 1e-10, rotational_temperature(np.array(factors), gap), 0.0)
        rising = (trot > 0) & (trot >= np.maximum.accumulate(trot))
        return np.pad([trot[rising], temperatures[rising]], ((0, 0), (1, 0)))

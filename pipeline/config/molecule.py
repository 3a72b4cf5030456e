"""A species written out: the `[molecule]` table of a config, and the form of the built-in data files."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .values import Section, number

Megahertz = Annotated[float, number("MHz")]
Constant = Annotated[float | None, number("MHz", above=0)]


class Nucleus(Section):
    """A nucleus that gives hyperfine structure, with its coupling constants."""

    spin: Annotated[float, Field(gt=0, le=4.5, multiple_of=0.5)]
    """Nuclear spin."""
    quadrupole: Megahertz = 0.0
    """eQq of a linear molecule or symmetric top, MHz."""
    tensor: tuple[Megahertz, Megahertz, Megahertz] = (0.0, 0.0, 0.0)
    """Quadrupole coupling along a, b and c of an asymmetric top, MHz."""
    spin_rotation: Megahertz = 0.0
    """Spin-rotation constant, MHz."""
    fermi_contact: Megahertz = 0.0
    """b_F of a molecule with electron spin, MHz."""
    dipolar: Megahertz = 0.0
    """Its c, MHz."""


class Watson(Section):
    """The constants of Watson's Hamiltonian, from which an asymmetric top's lines are computed."""

    dipoles: tuple[float, float, float] | None = None
    """Dipole moments along a, b and c, debye. With them, an asymmetric top's lines are computed."""
    constants: tuple[Megahertz, Megahertz, Megahertz] | None = None
    """A, B and C of the lines, MHz, if not those of the rigid rotor that gives Q."""
    reduction: Literal["S", "A"] = "S"
    """Watson's reduction, in representation I^r."""
    fourth_order: Annotated[tuple[Megahertz, ...], Field(max_length=5)] = ()
    """D_J, D_JK, D_K, d_1, d_2, or the Delta and delta in that order, MHz."""
    sixth_order: Annotated[tuple[Megahertz, ...], Field(max_length=7)] = ()
    """H_J, H_JK, H_KJ, H_K, h_1, h_2, h_3, or the Phi and phi, MHz."""
    eighth_order: Annotated[tuple[Megahertz, ...], Field(max_length=5)] = ()
    """L_J, L_JJK, L_JK, L_KKJ, L_K, MHz."""


class ListedLine(Section):
    """A line that is given by its numbers, and not computed from the constants."""

    name: str
    """Quantum numbers, upper level first: `"1-0"`, `"1_10-1_11"`."""
    frequency: Annotated[float, number("MHz", above=0)]
    """Rest frequency, MHz."""
    einstein_a: Annotated[float | None, number("1/s", above=0)] = None
    """A_ul, 1/s. A Q-branch doublet may leave it to `dipole`."""
    upper_energy: Annotated[float | None, number("K", above=0)] = None
    """E_u, K, on the zero of the partition function. Default: from the rotor."""
    upper_weight: Annotated[float | None, number(above=0)] = None
    """g_u, in the normalisation of the partition function. Default: from the rotor."""
    spin: Literal["ortho", "para"] | None = None
    """Spin species, where the rotor does not settle it."""
    spins: tuple[float, ...] = ()
    """Nested nuclear spins that `components` refers to."""
    components: tuple[tuple[float, ...], ...] = ()
    """Rows of upper F labels, lower F labels and offset in kHz. Strengths are computed."""


class Molecule(Section):
    """A species' spectroscopic constants, or its lines and partition function."""

    source: str = "the config"
    """Where the numbers come from."""
    rotor: Literal["linear", "symmetric", "asymmetric", "ammonia"] | None = None
    """The kind of level list. Default: linear if `b` is given."""
    mass: Annotated[float | None, number("u", above=0)] = None
    """Molecular mass, u."""
    dipole: Annotated[float | None, number("D", above=0)] = None
    """Dipole moment, debye."""
    a: Constant = None
    """Rotational constant A, MHz."""
    b: Constant = None
    """Rotational constant B, MHz."""
    c: Constant = None
    """Rotational constant C, MHz."""
    quartic: Annotated[tuple[Megahertz, ...], Field(max_length=3)] = ()
    """D of a linear molecule, or D_J, D_JK and D_K, MHz."""
    sextic: Annotated[tuple[Megahertz, ...], Field(max_length=3)] = ()
    """H of a linear molecule, or H_J, H_JK and H_KJ, MHz."""
    identical_spin: Annotated[float | None, Field(ge=0, le=4.5, multiple_of=0.5)] = None
    """Spin of the three identical nuclei of a symmetric top, or the two of an asymmetric top."""
    axis: Literal["a", "b", "c"] = "a"
    """The twofold axis of an asymmetric top."""
    inversion: Constant = None
    """Inversion splitting of every level of an asymmetric top such as NH2D, MHz."""
    watson: Watson = Field(default_factory=Watson)
    electron_spin: Annotated[float | None, Field(gt=0, le=1, multiple_of=0.5)] = None
    """0.5 for a linear molecule in a doublet Sigma state, and 1 for a triplet."""
    gamma: Annotated[tuple[Megahertz, ...], Field(max_length=3)] = ()
    """The electron's spin-rotation constant and its distortion terms, MHz."""
    spin_spin: Annotated[tuple[Megahertz, ...], Field(max_length=3)] = ()
    """A triplet's lambda and its distortion terms, MHz."""
    checked: tuple[Annotated[float, Field(gt=0, le=5000)], Annotated[float, Field(gt=0, le=3000)], float] | None = None
    """Up to which frequency (GHz), upper energy (K) and temperature (K) it can be trusted. Lines of asymmetric tops and
    of molecules with electron spin are computed that far; by default to 400 GHz and 200 K."""
    nuclei: Annotated[tuple[Nucleus, ...], Field(max_length=2)] = ()
    """Nuclei that give hyperfine structure, the most strongly coupled first."""
    lines: tuple[ListedLine, ...] = ()
    """Lines that do not follow from the constants. They replace computed ones of the same name."""
    partition: tuple[tuple[float, float], ...] = ()
    """Rows of temperature and Q, for a species with no rotor."""
    levels: tuple[tuple[Annotated[float, Field(ge=0)], Annotated[float, Field(gt=0)]], ...] = ()
    """In its place: rows of energy, K, and weight of all levels, as for an atom."""
    centres: dict[str, Megahertz] = Field(default_factory=dict)
    """Measured frequencies, MHz, of lines of an asymmetric top or a triplet that the constants miss."""
    references: dict[str, Megahertz] = Field(default_factory=dict)
    """The frequency, MHz, to which a transition's velocities refer, if not its centre."""
    group_names: dict[str, dict[str, str]] = Field(default_factory=dict)
    """For a transition, customary names of hyperfine groups in place of the automatic ones."""
    aliases: tuple[str, ...] = ()
    """Other spellings of the name."""
    rarity: float = 1.0
    """How many times rarer than the main isotopologue, roughly. Only the order is used."""

    @property
    def kind(self) -> str | None:
        """The kind of rotor, stated or implied; None for a species that only lists its lines."""
        if self.rotor is None and self.b:
            return "linear"
        return self.rotor

    def _required_keys(self) -> tuple[str, ...]:
        if self.kind == "linear":
            return ("b", "dipole")
        if self.kind == "symmetric":
            return ("b", "dipole", "c" if self.c else "a")
        if self.kind == "asymmetric":
            return ("a", "b", "c") if self.watson.dipoles else ("a", "b", "c", "lines")
        if self.kind == "ammonia":
            return ("b", "c", "dipole", "lines")
        return ("lines", "levels" if self.levels else "partition")

    def _check_listed_species(self) -> None:
        if not self.levels:
            temperatures = {temperature for temperature, _ in self.partition}
            if len(temperatures) < 2 or any(min(row) <= 0 for row in self.partition):
                raise ValueError("partition needs two or more rows of positive [temperature, Q]")
        if not all(line.einstein_a and line.upper_energy and line.upper_weight for line in self.lines):
            raise ValueError("with no rotor, each line needs einstein_a, upper_energy and upper_weight")

    def _check_rotor_options(self) -> None:
        if self.electron_spin and (self.kind != "linear" or len(self.nuclei) > 1):
            raise ValueError("electron_spin is for a linear molecule with at most one nucleus")
        if self.watson != Watson() and (self.kind != "asymmetric" or self.inversion or not self.watson.dipoles):
            raise ValueError("[watson] needs dipoles, and an asymmetric top without inversion")

    @model_validator(mode="after")
    def _check_complete(self) -> Self:
        missing = [key for key in self._required_keys() if not getattr(self, key)]
        if missing:
            raise ValueError(f"a {self.kind or 'listed'} molecule needs {' and '.join(missing)}")
        self._check_rotor_options()
        if self.kind is None:
            self._check_listed_species()
        elif self.partition or self.levels:
            raise ValueError("give rotational constants or a partition table, not both")
        return self

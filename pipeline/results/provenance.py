"""The provenance of a result, from which provenance.json, the FITS headers and the report are all written."""

import dataclasses
import functools
import json
import math
import platform
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..config.schema import Compute
from ..config.values import PROVENANCE
from ..errors import InputError
from ..io.beams import Beam
from ..io.sky import Sky
from .fingerprint import Fingerprint
from .migration import migrate
from .registry import NTOT, Entry, MapKey

OUTPUT_VERSION = 1
RATIO_METHOD = "ratio"
_LIBRARIES = ("numpy", "numba", "astropy", "dask", "scipy", "spectral_cube", "distributed")
# provenance.json has these keys only where they apply.
_OPTIONAL_KEYS = ("species", "regions", "request", "files", "summary", "unknown_lines")

Summary = dict[str, Any]
"""Pixel and flag counts, medians and totals, as `Result.summary` gives them to users."""

_Fields = TypeVar("_Fields")


class Card(NamedTuple):
    """A FITS header card that all maps of a result share."""

    keyword: str
    value: Any
    comment: str = ""


@dataclass(frozen=True)
class LineRecord:
    """One line of a run: its file, its spectroscopic constants, and the channels that were used."""

    file: str
    species: str
    transition: str
    group: str  # the hyperfine group in the window
    source: str  # of the constants
    reference_frequency_hz: float
    redshift: float
    einstein_a: float  # 1/s
    upper_energy_k: float
    upper_weight: float
    hyperfine_fraction: float
    hyperfine_offsets_kms: list[float]
    hyperfine_strengths: list[float]
    levels: str  # which levels the partition function counts, in words
    counts_doublets: bool  # whether those are metastable inversion doublets
    partition_function: dict[str, float]  # by temperature in K
    window_kms: list[list[float]] | None  # None for a moment-0 map
    noise_correlation: list[float]  # between channels, by lag


@dataclass(frozen=True)
class SpeciesRecord:
    """One species of a fit of whole bands."""

    name: str
    folder: str  # of its maps; "" for the run's first species
    source: str  # of the constants
    partition_function: dict[str, float]  # by temperature in K
    summary: Summary | None = None  # of a further species


@dataclass(frozen=True)
class CubeLayout:
    """An output cube and its spectral axis."""

    key: MapKey
    channels: int
    velocity_kms: list[float]  # of the lowest and the highest channel
    descends: bool  # whether the file runs from high velocity to low, as its input did


@dataclass(frozen=True)
class MethodFacts:
    """What a reader of a result must know of the method that made it."""

    fits_bands: bool = False  # whole bands were fitted, for one or more species
    fits_profile: bool = False  # tau and T_ex come from the hyperfine structure
    ignores_opacity: bool = False
    assumes_tex: bool = False  # a given T_ex is used in every pixel, and not only where none can be measured
    trot_is_tex: bool = False
    fixed: list[str] = field(default_factory=list)  # the quantities that the config fixed


@dataclass(frozen=True)
class ErrorSource:
    """A source of error that other results may share: a file's calibration, or a temperature that was given.

    Attributes
    ----------
    name
        As in the name of the map of its signed part of N's error, such as "tex" or "calibration_2".
    kind
        "tex", "trot" or "calibration".
    is_statistical
        Whether its part is included in `ntot_error_stat`, and so averages down over the sky.
    identities
        Texts that name the source, such as a file's checksum. Two results share a source if they have one of
        these in common. The list is empty if the source is not known.
    """

    name: str
    kind: str
    is_statistical: bool
    identities: list[str]

    @property
    def key(self) -> MapKey:
        """The key of the map of its signed part."""
        return MapKey("ntot", "error", source=self.name)


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """All that is known of a result apart from its pixels. The attributes are the keys of provenance.json."""

    format_version: int = OUTPUT_VERSION
    versions: dict[str, str]
    config: dict[str, Any]  # the tables of run.toml
    inputs: list[Fingerprint]
    method: str
    method_summary: str = ""
    method_facts: MethodFacts = field(default_factory=MethodFacts)
    lines: list[LineRecord]
    species: list[SpeciesRecord] = field(default_factory=list)  # only for a fit of whole bands
    assumptions: list[str]
    choices: list[str] = field(default_factory=list)
    warnings: list[str]
    shape: tuple[int, int]  # (y, x)
    wcs: dict[str, Any]
    beam_arcsec: list[float] | None
    correlated_pixels: float = 1.0  # the pixels in a beam, or `noise_area` if that is larger
    noise_area: float = 1.0  # the pixels that share their noise: the integral of its correlation function
    regions: dict[str, list[Any]] | None = None  # for stacked spectra, the columns that describe each region
    line_sign: float = 1.0  # -1 for absorption
    error_sources: list[ErrorSource] = field(default_factory=list)
    cards: list[Card]
    maps: dict[str, MapKey]  # by name
    cubes: dict[str, CubeLayout] = field(default_factory=dict)  # by name
    request: str | None = None  # the hash of the config and the inputs that were asked for
    files: list[str] = field(default_factory=list)  # relative to the result's directory
    summary: Summary = field(default_factory=dict)
    unknown_lines: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Provenance":
        """Return the provenance that any release wrote as these JSON tables."""
        tables = migrate(stored)
        keys = {name: _key_from_json(fields) for name, fields in tables["map_keys"].items()}
        height, width = tables["shape"]
        typed = {
            "method_facts": _build(MethodFacts, tables["method_facts"]),
            "lines": [_build(LineRecord, line) for line in tables["lines"]],
            "species": [_build(SpeciesRecord, species) for species in tables.get("species", ())],
            "shape": (height, width),
            "error_sources": [_build(ErrorSource, source) for source in tables["error_sources"]],
            "cards": [Card(*card) for card in tables["cards"]],
            "maps": {name: keys[name] for name in tables["maps"]},
            "cubes": {name: _build(CubeLayout, cube | {"key": keys[name]}) for name, cube in tables["cubes"].items()},
        }
        return _build(cls, tables | typed)

    @classmethod
    def read(cls, directory: Path) -> "Provenance":
        """Return the provenance of the result in a directory, or raise InputError if it has none."""
        try:
            stored = json.loads((directory / PROVENANCE).read_bytes())
            version = stored["format_version"]
            if version == OUTPUT_VERSION:
                return cls.from_json(stored)
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            raise InputError(
                f"{directory}: holds no complete result of coldens. "
                "Give a run's output directory, or run it again to finish it."
            ) from None
        raise InputError(f"{directory}: its format is version {version}, which a newer coldens wrote. Upgrade coldens.")

    def to_json(self) -> str:
        """Return the text of provenance.json."""
        tables = _fields_of(self) | {
            "method_facts": _fields_of(self.method_facts),
            "lines": [_fields_of(line) for line in self.lines],
            "species": [_species_to_json(species) for species in self.species],
            "error_sources": [_fields_of(source) for source in self.error_sources],
            "maps": list(self.maps),
            "cubes": {name: _fields_of(cube, but="key") for name, cube in self.cubes.items()},
            "map_keys": {name: _key_to_json(key) for name, key in self.keys.items()},
        }
        return to_json({key: value for key, value in tables.items() if value or key not in _OPTIONAL_KEYS})

    @property
    def keys(self) -> dict[str, MapKey]:
        """The keys of the maps and then of the cubes, by name."""
        return self.maps | {name: cube.key for name, cube in self.cubes.items()}

    @property
    def is_ratio(self) -> bool:
        """Whether the result is the ratio of two others, whose maps of N are its `inputs`."""
        return self.method == RATIO_METHOD

    @property
    def sky(self) -> Sky:
        """The grid of the maps."""
        return Sky(self.shape, self.wcs)

    @property
    def beam(self) -> Beam | None:
        """The beam of the maps, if they have one."""
        return Beam(*self.beam_arcsec) if self.beam_arcsec else None

    @property
    def physics(self) -> dict[str, Any]:
        """The config's table [physics]."""
        return dict(self.config.get("physics", {}))

    @property
    def compute(self) -> Compute:
        """The settings for work on the result: the run's memory, and this machine's threads."""
        memory = self.config.get("compute", {}).get("memory")
        return Compute(memory=memory) if memory else Compute()

    @property
    def title(self) -> str:
        """The source, the species and the method, in one line."""
        subject = ", ".join(species.name for species in self.species) or " ".join(self.subject())
        target = next((f"{card.value}: " for card in self.cards if card.keyword == "OBJECT"), "")
        return f"{target}{subject}, method {self.method}"

    def line_index(self, key: MapKey) -> int:
        """Return the index in `lines` of the line that a map belongs to."""
        return min(key.line, len(self.lines) - 1)

    def subject(self, key: MapKey = NTOT) -> tuple[str, str]:
        """Return the species and the transition that a map is of."""
        if not self.method_facts.fits_bands:
            line = self.lines[self.line_index(key)]
            return line.species, line.transition
        by_folder = {species.folder: species for species in self.species}
        return by_folder.get(key.folder, self.species[0]).name, "all lines"

    @property
    def species_folder(self) -> str:
        """The folder of its run's directory in which this result lies, if it is of a further species; else ""."""
        return self.species[0].folder if self.species else ""

    def of_species(self, folder: str) -> "Provenance":
        """Return the provenance of a further species' folder, which reads as a result of its own.

        It has no `request`, since no config writes it alone, and no abundance, which is the first species'.
        """
        (species,) = (species for species in self.species if species.folder == folder)
        source = {key: value for key, value in self.config.get("source", {}).items() if key != "abundance"}
        maps = [key.in_folder("") for key in self.maps.values() if key.folder == folder]
        cubes = [replace(cube, key=cube.key.in_folder("")) for cube in self.cubes.values() if cube.key.folder == folder]
        prefix = f"{folder}/"
        return replace(
            self,
            config=self.config | {"source": source},
            species=[replace(species, summary=None)],
            maps=by_name(maps),
            cubes={cube.key.name: cube for cube in cubes},
            request=None,
            files=[name.removeprefix(prefix) for name in self.files if name.startswith(prefix)],
            summary=species.summary or {},
            unknown_lines=[],
        )


def by_name(keys: Iterable[MapKey]) -> dict[str, MapKey]:
    """Return the keys as `Provenance.maps` has them."""
    return {key.name: key for key in keys}


def _build(kind: type[_Fields], table: Mapping[str, Any]) -> _Fields:
    """Return a dataclass from a JSON table. Keys that a later release added are ignored."""
    names = {attribute.name for attribute in dataclasses.fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in table.items() if name in names})


def _fields_of(instance: Any, but: str = "") -> dict[str, Any]:
    names = [attribute.name for attribute in dataclasses.fields(instance)]
    return {name: getattr(instance, name) for name in names if name != but}


def _species_to_json(species: SpeciesRecord) -> dict[str, Any]:
    return _fields_of(species, but="" if species.summary else "summary")


def _key_to_json(key: MapKey) -> dict[str, Any]:
    """Return the attributes of a key that do not have their default values."""
    defaults = _fields_of(MapKey(""))
    return {name: value for name, value in _fields_of(key).items() if value != defaults[name]}


def _key_from_json(table: Mapping[str, Any]) -> MapKey:
    if table.get("definition"):
        table = {**table, "definition": Entry(*table["definition"])}
    return _build(MapKey, table)


def to_json(value: Any) -> str:
    """Return strict JSON, in which a number that is not finite is null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [finite(part) for part in item]
        if isinstance(item, float) and not math.isfinite(item):
            return None
        return item

    return json.dumps(finite(value), indent=1, default=str)


@functools.cache
def own_version() -> str:
    """Return the version of coldens."""
    return metadata.version("coldens")


def software_versions(further_libraries: Iterable[str] = ()) -> dict[str, str]:
    """Return the versions of coldens, of Python, of the libraries that this process has used, and of further ones."""
    versions = {"coldens": own_version(), "python": platform.python_version(), "machine": platform.machine()}
    for name in _LIBRARIES:
        if name in sys.modules:
            versions[name] = str(getattr(sys.modules[name], "__version__", ""))
    for name in further_libraries:
        versions[name] = metadata.version(name)
    return versions

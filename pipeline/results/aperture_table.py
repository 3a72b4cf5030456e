"""The table of mean N, molecules and mass by region, and of an outflow's momentum and energy."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics import flags
from ...kernels.physics.totals import kinetic_energy
from ..config.apertures import ApertureSettings
from ..config.values import Section, interval, number
from ..engine.tiles import Tile, tile_grid
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.apertures import Apertures, Members, open_apertures
from ..io.cube import Cube
from ..notes import Notes
from .columns import Columns, read_columns, require_columns
from .result import StoredResult
from .tables import table_of_regions
from .totals import Membership, RegionSums, SourceScales, Totals, strips_of

if TYPE_CHECKING:
    from astropy.table import Table

_UNITS = {"mean_ntot": "cm-2", "molecules": "", "mass": "solMass", "momentum": "solMass km s-1", "energy": "erg"}
# The working memory for one sample of the cubes of N and its error, and of a cube of labels.
_BYTES_PER_SAMPLE = 96


class TableSettings(Section):
    """The arguments of `region_table`."""

    zones: ApertureSettings
    velocities: Annotated[tuple[float, float] | None, interval("km/s")] = None
    source_velocity: Annotated[float | None, number("km/s")] = None
    distance: Annotated[float | None, number("pc", above=0)] = None
    abundance: Annotated[float | None, number(above=0, most=1)] = None

    @property
    def uses_velocities(self) -> bool:
        """Whether the table needs N in each channel, whatever the regions."""
        return bool(self.velocities) or self.source_velocity is not None


class _Quantity(NamedTuple):
    """A column of the table: `scale` times the sum of the beam-averaged N times |v - v_0|^`speed_power`."""

    scale: float
    speed_power: int


@dataclass(frozen=True)
class _ChannelColumns:
    """N in each channel, and the weights with which the channels are summed."""

    column: Cube
    error: Cube
    weights: Array  # (power of the speed, channel): |v - v_0| to that power, and 0 outside the wanted velocities
    errors_are_correlated: bool  # those of a fitted profile add linearly, and those of data in quadrature

    @classmethod
    def open(cls, result: StoredResult, settings: TableSettings) -> "_ChannelColumns | None":
        """Return None for a result without such cubes, if the settings do not need them."""
        if "ntot_channels" not in result.provenance.cubes:
            if settings.uses_velocities:
                raise InputError(
                    f"{result.directory}: velocities need N in each channel. Run it again with `output.channels`."
                )
            return None
        column = result.cube("ntot_channels")
        is_wanted = column.select((settings.velocities or (-np.inf, np.inf),))
        if not is_wanted.any():
            raise InputError(f"velocities: no channel lies in that range; the result covers {column.describe_band()}.")
        weights = [np.ones(is_wanted.size)]
        if settings.source_velocity is not None:
            speed = np.abs(column.axis - settings.source_velocity)
            weights += [speed, speed**2]
        error = result.cube("ntot_channels_error")
        return cls(column, error, np.array(weights) * is_wanted, result.provenance.method_facts.fits_profile)

    def sum_channels(self, members: Members, tile: Tile) -> tuple[Members, Array, Array]:
        """Return each pair of a region and a pixel once, and its weighted sums and their noise, (power, pair)."""
        column = self.column.samples.tile(tile).planes().astype(float)
        error = self.error.samples.tile(tile).planes().astype(float)
        exponent = 1 if self.errors_are_correlated else 2
        terms = ((self.weights, column), (self.weights**exponent, error**exponent))
        if members.channel is None:
            sums, errors = ((weights @ cube)[:, members.pixel] for weights, cube in terms)
            return members, sums, errors ** (1 / exponent)

        pairs, pair_of_sample = np.unique(members.zone * tile.size + members.pixel, return_inverse=True)

        def sum_labelled(weights: Array, cube: Array) -> Array:
            samples = cube[members.channel, members.pixel]
            return np.array(
                [np.bincount(pair_of_sample, row[members.channel] * samples, pairs.size) for row in weights]
            )

        sums, errors = (sum_labelled(weights, cube) for weights, cube in terms)
        return Members(*np.divmod(pairs, tile.size)), sums, errors ** (1 / exponent)


class _Contributions(NamedTuple):
    """What each pixel adds to each region that it is in. All have one entry for each pair of `members`."""

    members: Membership
    bits: Array
    filling: Array
    by_speed_power: list[Columns]

    @classmethod
    @np.errstate(all="ignore")
    def read(
        cls, result: StoredResult, regions: Apertures, channels: _ChannelColumns | None, tile: Tile
    ) -> "_Contributions":
        """Return those of a tile, in any order of the regions."""
        members = regions.members(tile)
        if channels:
            members, sums, noises = channels.sum_channels(members, tile)
            whole = read_columns(result, tile).take(members.pixel)
            # The channels of a pixel have the same fractional systematic errors as its N.
            by_speed_power = [
                replace(whole.times(value / whole.value), value=value, noise=noise)
                for value, noise in zip(sums, noises, strict=True)
            ]
        else:
            by_speed_power = [read_columns(result, tile).take(members.pixel)]
        y, x = np.divmod(members.pixel, tile.shape[1])
        return cls(
            members=Membership(members.zone.astype(np.int64), y + tile.top, x + tile.left),
            bits=result.flags(tile)[members.pixel],
            filling=result.pixels("filling_factor", tile, default=1.0)[members.pixel],
            by_speed_power=by_speed_power,
        )

    @classmethod
    def by_region(cls, pieces: list["_Contributions"]) -> "_Contributions":
        """Return those of tiles that follow one another in row order, sorted by region."""
        members = Membership(*np.concatenate([piece.members for piece in pieces], axis=1))
        order = np.argsort(members.region, kind="stable")
        same_power = zip(*(piece.by_speed_power for piece in pieces), strict=True)
        return cls(
            members=members.take(order),
            bits=np.concatenate([piece.bits for piece in pieces])[order],
            filling=np.concatenate([piece.filling for piece in pieces])[order],
            by_speed_power=[Columns.joined(list(columns)).take(order) for columns in same_power],
        )


class _TableSums:
    """The counts and sums of a table, to which a result's strips are added in turn."""

    def __init__(self, result: StoredResult, regions: int, quantities: dict[str, _Quantity]) -> None:
        provenance = result.provenance
        self._quantities = quantities
        self.counts = {name: np.zeros(regions, np.int64) for name in ("pixels", "detected_pixels", "flagged_pixels")}
        self.column = RegionSums(provenance, regions)
        # Without a filling factor, the beam average is N itself.
        self._in_beam = {
            power: RegionSums(provenance, regions) if power or result.has("filling_factor") else self.column
            for power in {quantity.speed_power for quantity in quantities.values()}
        }

    def add(self, strip: Tile, contributions: _Contributions) -> None:
        members, bits, filling, by_speed_power = contributions
        is_undetected = (bits & flags.UNDETECTED) != 0
        # An undetected pixel's other flags describe its upper limit.
        concerns = np.where(is_undetected, bits & flags.SIGNAL_LEFT_OUT, bits & ~(flags.BORROWED | flags.UNOBSERVED))
        np.add.at(self.counts["pixels"], members.region, 1)
        np.add.at(self.counts["flagged_pixels"], members.region[concerns != 0], 1)
        is_detected = np.isfinite(by_speed_power[0].value) & ~is_undetected
        np.add.at(self.counts["detected_pixels"], members.region[is_detected], 1)

        self.column.add(strip, members, by_speed_power[0])
        for power, sums in self._in_beam.items():
            if sums is not self.column:
                sums.add(strip, members, by_speed_power[power].times(filling))

    def totals(self) -> dict[str, Totals]:
        totals = {"mean_ntot": self.column.means()}
        for name, quantity in self._quantities.items():
            totals[name] = self._in_beam[quantity.speed_power].sums().times(quantity.scale)
        return totals


def _quantities(result: StoredResult, settings: TableSettings) -> dict[str, _Quantity]:
    """Return the quantities beyond the mean N that the distance, the abundance and the source's velocity allow."""
    scales = SourceScales.of(result.provenance, settings.distance, settings.abundance)
    is_outflow = settings.source_velocity is not None
    if (settings.distance or settings.abundance or is_outflow) and not scales.molecules:
        raise InputError("distance: molecules and masses need it, and maps with sky coordinates.")
    if is_outflow and not scales.solar_masses:
        raise InputError("abundance: momentum and energy need it.")
    quantities = {}
    if scales.molecules:
        quantities["molecules"] = _Quantity(scales.molecules, 0)
    if scales.solar_masses:
        quantities["mass"] = _Quantity(scales.solar_masses, 0)
        if is_outflow:
            quantities["momentum"] = _Quantity(scales.solar_masses, 1)
            quantities["energy"] = _Quantity(kinetic_energy(scales.solar_masses), 2)
    return quantities


def _tiles_in(strip: Tile, channels: _ChannelColumns | None, workspace: Workspace) -> list[Tile]:
    """Return the parts of a strip, in row order, whose channels fit in memory."""
    if channels is None:
        return [strip]
    pixels = max(workspace.task_bytes // (_BYTES_PER_SAMPLE * channels.column.axis.size), 1)
    tiles = tile_grid(strip.shape, pixels // strip.shape[1], pixels)
    return [Tile(tile.top + strip.top, tile.bottom + strip.top, tile.left, tile.right) for tile in tiles]


def tabulate_regions(result: StoredResult, settings: TableSettings, workspace: Workspace) -> "Table":
    """Return the table of a result's regions."""
    require_columns(result)
    provenance = result.provenance
    channels = _ChannelColumns.open(result, settings)
    quantities = _quantities(result, settings)
    cube = channels.column if channels else None
    regions = open_apertures(settings.zones, provenance.sky, provenance.shape, cube, workspace, Notes())
    if not regions.has_channels and not settings.uses_velocities:
        channels = None

    sums = _TableSums(result, len(regions.names), quantities)
    for strip in strips_of(provenance):
        pieces = [
            _Contributions.read(result, regions, channels, tile) for tile in _tiles_in(strip, channels, workspace)
        ]
        sums.add(strip, _Contributions.by_region(pieces))
    if not sums.counts["pixels"].any():
        raise InputError(f"no region holds a pixel of {result.directory}. Check that both show one field.")

    columns = {
        "name": regions.names,
        **regions.columns,
        "pixels": sums.counts["pixels"],
        "counted_pixels": sums.column.pixels,
        "detected_pixels": sums.counts["detected_pixels"],
        "flagged_pixels": sums.counts["flagged_pixels"],
    }
    units = {}
    for name, total in sums.totals().items():
        by_ending = {"": total.value, "_error": total.error, "_error_stat": total.noise, "_error_sys": total.systematic}
        for ending, values in by_ending.items():
            columns[name + ending] = values
            units[name + ending] = _UNITS[name]
    arguments = settings.model_dump(exclude={"zones"}, exclude_none=True, warnings=False)
    meta = {"species": provenance.subject()[0], "result": str(result.directory), **arguments}
    return table_of_regions(columns, units, meta)

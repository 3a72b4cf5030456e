"""Mean N, molecules and mass by region, and an outflow's momentum and energy."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics import flags
from ...kernels.physics.totals import gas_mass, kinetic_energy, molecule_count, shared_variance
from ..config.apertures import ApertureSettings
from ..config.values import Section, interval, number
from ..engine.passes import Output, Pass
from ..engine.tiles import Tile
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.apertures import Apertures, Members, open_apertures
from ..io.cube import Cube
from ..notes import Notes
from .provenance import subject_of
from .result import Finished
from .tables import region_table

if TYPE_CHECKING:
    from astropy.table import Table

_UNITS = {"mean_ntot": "cm-2", "molecules": "", "mass": "solMass", "momentum": "solMass km s-1", "energy": "erg"}
# In cm^-2, so that squares fit single precision.
_UNIT = 1e14


class TableSettings(Section):
    zones: ApertureSettings
    velocities: Annotated[tuple[float, float] | None, interval("km/s")] = None
    source_velocity: Annotated[float | None, number("km/s")] = None
    distance: Annotated[float | None, number("pc", above=0)] = None
    abundance: Annotated[float | None, number(above=0, most=1)] = None


class _Shares(NamedTuple):
    """What each pixel adds to each zone that it is in."""

    zone: Array
    place: Array  # in the flattened map
    bits: Array
    filling: Array
    values: Array  # (pair, power of the speed, 3): the sum, its noise and its systematic error, in _UNIT


class _Channels(NamedTuple):
    column: Cube
    error: Cube
    wanted: Array  # (channel,)
    weights: Array  # (power of the speed, channel)
    errors_add: bool  # linearly, as those of a fit do


def _by_channel(channels: _Channels, members: Members, tile: Tile) -> tuple[Members, Array]:
    """Each pair once, with (pair, power, 2): its sum and that sum's noise."""
    column, error = (cube.samples.tile(tile).planes() / np.float32(_UNIT) for cube in channels[:2])
    error = error if channels.errors_add else error * error
    weights = channels.weights * channels.wanted
    error_weights = weights if channels.errors_add else weights * weights
    if members.channel is None:
        sums = np.stack([(weights @ column).T, (error_weights @ error).T], axis=-1)[members.pixel]
    else:
        pairs, which = np.unique(members.zone * tile.size + members.pixel, return_inverse=True)
        own = members.channel, members.pixel
        parts = [
            [np.bincount(which, row[members.channel] * cube[own], pairs.size) for row in rows]
            for rows, cube in ((weights, column), (error_weights, error))
        ]
        members, sums = Members(*np.divmod(pairs, tile.size)), np.transpose(parts)
    sums[..., 1] = sums[..., 1] if channels.errors_add else np.sqrt(sums[..., 1])
    return members, sums


@np.errstate(all="ignore")
def _shares(result: Finished, zones: Apertures, channels: _Channels | None, tile: Tile) -> _Shares:
    members, columns = zones.members(tile), result.columns(tile)
    if channels:
        members, sums = _by_channel(channels, members, tile)
        relative = (columns.systematic / columns.value)[members.pixel, None, None]
        values = np.concatenate([sums, sums[..., :1] * relative], axis=-1)
    else:
        values = np.transpose(columns[:3])[members.pixel, None] / _UNIT
    y, x = np.divmod(members.pixel, tile.shape[1])
    return _Shares(
        zone=members.zone.astype(np.int32),
        place=(y + tile.top) * result.sky.shape[1] + x + tile.left,
        bits=result.image("flags", tile)[members.pixel].astype(np.int16),
        filling=result.image("filling_factor", tile, 1.0)[members.pixel].astype(np.float32),
        values=values.astype(np.float32),
    )


def _summed(shares: _Shares, width: int, correlation: Array, weights: Array, power: int) -> list[float]:
    """A zone's sum, its noise and its systematic error."""
    value, noise, systematic = (weights * shares.values[:, power].T).astype(float)
    y, x = np.divmod(shares.place, width)
    if correlation.size == 1 or not np.isfinite(noise).all():
        variance = float(np.square(noise).sum())
    else:
        image = np.zeros((np.ptp(y) + 1, np.ptp(x) + 1))
        image[y - y.min(), x - x.min()] = noise
        variance = shared_variance(image, correlation)
    return [_UNIT * value.sum(), _UNIT * np.sqrt(np.maximum(variance, 0.0)), _UNIT * abs(systematic.sum())]


def _open_channels(result: Finished, settings: TableSettings) -> _Channels | None:
    if "ntot_channels" not in result.record["cubes"]:
        if settings.velocities or settings.source_velocity is not None:
            raise InputError(
                f"{result.directory}: velocities need N in each channel. Run it again with `output.channels`."
            )
        return None
    column = result.cube("ntot_channels")
    wanted = column.select((settings.velocities or (-np.inf, np.inf),))
    if not wanted.any():
        raise InputError(f"velocities: no channel lies in that range; the result covers {column.describe_band()}.")
    powers = np.arange(1 if settings.source_velocity is None else 3)[:, None]
    weights = np.abs(column.axis - (settings.source_velocity or 0.0)) ** powers
    return _Channels(column, result.cube("ntot_channels_error"), wanted, weights, "tau_total" in result.record["maps"])


def _scales(result: Finished, settings: TableSettings) -> dict[str, tuple[float, int]]:
    """Each further quantity's factor on a sum of beam averages, and the power of the speed in that sum."""
    source, pixel = result.record["config"].get("source", {}), result.sky.pixel_solid_angle
    distance, abundance = settings.distance or source.get("distance"), settings.abundance or source.get("abundance")
    if (settings.distance or settings.abundance or settings.source_velocity is not None) and not (pixel and distance):
        raise InputError("distance: molecules and masses need it, and maps with sky coordinates.")
    if settings.source_velocity is not None and not abundance:
        raise InputError("abundance: momentum and energy need it.")
    scales = {"molecules": (molecule_count(1.0, pixel, distance), 0)} if pixel and distance else {}
    if scales and abundance:
        mass = gas_mass(scales["molecules"][0], abundance)
        scales["mass"] = mass, 0
        if settings.source_velocity is not None:
            scales |= {"momentum": (mass, 1), "energy": (kinetic_energy(mass), 2)}
    return scales


def tabulate_regions(directory: Path, settings: TableSettings, workspace: Workspace) -> "Table":
    result = Finished.open(directory, workspace)
    channels, scales, sky = _open_channels(result, settings), _scales(result, settings), result.sky
    zones = open_apertures(settings.zones, sky, sky.shape, channels.column if channels else None, workspace, Notes())
    if not (zones.has_channels or settings.velocities or settings.source_velocity is not None):
        channels = None
    step = Pass(
        label="Summing regions",
        function=lambda tile: Output(summary=_shares(result, zones, channels, tile)),
        shape=sky.shape,
        pixel_bytes=200 + (64 * channels.wanted.size if channels else 0),
    )
    shares = _Shares(*map(np.concatenate, zip(*workspace.summaries(step), strict=True)))
    order, count, correlation = np.lexsort((shares.place, shares.zone)), len(zones.names), result.noise_correlation()
    counts, sums = np.zeros((4, count), np.int64), np.full((count, 1 + shares.values.shape[1], 3), np.nan)
    for index, rows in enumerate(np.split(order, np.searchsorted(shares.zone[order], np.arange(1, count)))):
        bits = shares.bits[rows]
        own = _Shares(*(part[rows[np.isfinite(shares.values[rows, 0, 0] * shares.filling[rows])]] for part in shares))
        detected = own.bits & flags.UNDETECTED == 0
        doubts = np.where(
            bits & flags.UNDETECTED, bits & flags.SIGNAL_LEFT_OUT, bits & ~(flags.BORROWED | flags.UNOBSERVED)
        )
        counts[:, index] = rows.size, own.zone.size, detected.sum(), np.count_nonzero(doubts)
        if own.zone.size:
            plain = _summed(own, sky.shape[1], correlation, np.ones(1), 0)
            sums[index, 0] = np.divide(plain, own.zone.size)
            for power in range(shares.values.shape[1] * bool(scales)):
                is_same = not power and (own.filling == 1).all()
                sums[index, 1 + power] = (
                    plain if is_same else _summed(own, sky.shape[1], correlation, own.filling, power)
                )
    if not counts[0].any():
        raise InputError(f"no region holds a pixel of {directory}. Check that both show one field.")
    columns = {
        "name": zones.names,
        **zones.columns,
        **dict(zip(("pixels", "counted_pixels", "detected_pixels", "flagged_pixels"), counts, strict=True)),
    }
    units = dict[str, str]()
    for name, (scale, place) in ({"mean_ntot": (1.0, -1)} | scales).items():
        value, noise, systematic = scale * sums[:, 1 + place].T
        endings = {"": value, "_error": np.hypot(noise, systematic), "_error_stat": noise, "_error_sys": systematic}
        columns |= {name + ending: own for ending, own in endings.items()}
        units |= {name + ending: _UNITS[name] for ending in endings}
    meta = {"species": subject_of(result.record)[0], "result": str(directory)} | settings.model_dump(
        exclude={"zones"}, exclude_none=True, warnings=False
    )
    return region_table(columns, units, meta)

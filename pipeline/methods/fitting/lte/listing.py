"""From a scene to the channels and the lines that a fit of whole bands uses."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from .....kernels.jit import Array
from .....kernels.model.line_list import Listed, build_line_list
from .....kernels.model.lte import LineList
from .....kernels.physics.radiative import radio_frequency, radio_velocity
from ....config.schema import Config
from ....engine.samples import runs
from ....errors import InputError
from ....notes import Notes
from ....species.model import Species, Transition
from ....stages.identify.bands import lines_within
from ....stages.line_data import LineData
from ....stages.noise.sampling import take_sample
from ....stages.run_data import RunData
from ..profiles.bands import BandLayout

_FEWEST_CHANNELS, _GAP = 5, 64
# In channels: hyperfine components that lie closer than this count as one.
_MERGED = 0.2


def _pieces(observation: LineData, config: Config) -> Iterator[Array]:
    """The fitted channels, in stretches that each lie on one grid."""
    cube, ranges = observation.cube, config.lte.frequencies
    megahertz = radio_frequency(cube.axis, observation.line.reference) / (1 + cube.redshift) / 1e6
    used = np.any([(megahertz >= low) & (megahertz <= high) for low, high in ranges or [(0, np.inf)]], axis=0)
    sample, steps = take_sample(cube.samples, 20_000).planes, np.diff(cube.axis)
    gaps = [run for run in runs(np.asarray(np.isnan(sample).all(axis=(1, 2)))) if _GAP < run[1] - run[0] < used.size]
    for start, stop in gaps:
        used[start:stop] = False
    joints = np.flatnonzero(np.abs(np.diff(steps)) > 1e-5 * steps[1:]) + 1
    cuts = {0, *(joints if joints.size < steps.size / 16 else ()), *(stop for _, stop in gaps), used.size}
    for start, stop in itertools.pairwise(sorted(cuts)):
        piece = np.zeros_like(used)
        piece[start:stop] = used[start:stop]
        if piece.sum() >= _FEWEST_CHANNELS:
            yield piece


def _with_plausible_response(observation: LineData, notes: Notes) -> LineData:
    """Lines that are too faint to see correlate the noise too, and would pass for smoothing."""
    if observation.given_response or observation.response.max() > 0.45:
        return observation
    notes.assume(
        f"{observation.cube.name}: its lines are taken as Hanning-smoothed, and the rest of the noise's correlation as "
        "faint lines. If it was smoothed more, give `response`."
    )
    return dataclasses.replace(observation, given_response=(1.0, 2.0, 1.0))


def band_layout(run_data: RunData) -> BandLayout:
    observations = [_with_plausible_response(one, run_data.grid.notes) for one in run_data.observations]
    pieces = [(one, piece) for one in observations for piece in _pieces(one, run_data.config)]
    if not pieces:
        raise InputError(f"lte.frequencies: no file has {_FEWEST_CHANNELS} channels in these ranges, which are in MHz.")
    return BandLayout([one for one, _ in pieces], [piece for _, piece in pieces])


def _components(line: Transition, channel: float) -> tuple[Array, Array]:
    """Their frequencies, and their shares of its strength."""
    if not line.splitting:
        return np.array([line.frequency]), np.ones(1)
    offsets, strengths = line.hyperfine.offsets, line.hyperfine.strengths
    kinds = np.unique(np.rint(offsets / (_MERGED * channel)), return_inverse=True)[1]
    shares = np.bincount(kinds, strengths)
    return radio_frequency(np.bincount(kinds, strengths * offsets) / shares, line.frequency), shares


def _sensitivity(observation: LineData) -> float:
    samples = take_sample(observation.cube.samples, 20_000).planes
    changes = np.abs(np.diff(samples, axis=0))
    return 1 / float(np.median(changes[changes > 0])) if (changes > 0).any() else 1.0


def _listed(
    species: Species,
    layout: BandLayout,
    sensitivities: Sequence[float],
    velocities: tuple[float, float],
    config: Config,
) -> Listed:
    rows, zero = [np.zeros((0, len(Listed._fields)))], species.levels[species.spin].zero
    for band, (observation, used) in enumerate(zip(layout.observations, layout.used, strict=True)):
        channels = np.flatnonzero(used)
        cube = observation.cube.cut(slice(channels[0], channels[-1] + 1))
        width, tried = float(np.median(cube.widths)), np.interp(np.linspace(-1, 1, 41) ** 3, (-1, 1), velocities)
        for line in lines_within(cube, species, velocities, config):
            frequencies, shares = _components(line, width)
            offsets = radio_velocity(frequencies, observation.line.reference)
            places = np.rint(np.interp(offsets[:, None] + tried, cube.axis, channels, left=-1, right=-1)).astype(int)
            seen = np.sqrt(0.02 + (used[places] & (places >= 0)).mean(axis=1)) * sensitivities[band]
            values = band, offsets, frequencies, line.einstein_a * shares, line.upper_energy - zero, line.upper_weight
            doubt = -radio_velocity(line.frequency + line.frequency_error, line.frequency)
            rows.append(np.column_stack(np.broadcast_arrays(*values, doubt, seen, width)))
    table = np.concatenate(rows).T
    lines = Listed(table[0].astype(np.int64), *table[1:])
    # Where all frequencies are poor, there is nothing better to go by.
    errors = lines.frequency_error
    return lines._replace(frequency_error=errors * (errors > 3 * errors.min(initial=np.inf)))


def line_list_of(
    run_data: RunData, layout: BandLayout, velocities: Sequence[tuple[float, float]], has_size: bool
) -> LineList:
    """velocities: the range of each species."""
    config, mixture = run_data.config, run_data.mixture
    sensitivities = list(map(_sensitivity, layout.observations))
    listed = [
        _listed(one.species, layout, sensitivities, own, config) for one, own in zip(mixture, velocities, strict=True)
    ]
    for one, lines, (low, high) in zip(mixture, listed, velocities, strict=True):
        if not lines.band.size:
            raise InputError(
                f"species: no line of {one.name} falls in the fitted channels for a source between {low:.0f} and "
                f"{high:.0f} km/s. Remove it, or check `source.velocity` and the cuts in [lte]."
            )
    beams = [one.cube.beam or run_data.grid.beam for one in layout.observations]
    if has_size and not all(beams):
        raise InputError("source_size: the filling factor needs a beam, and the file has none. Set `beam`.")
    return build_line_list(
        listed,
        np.array([one.species.levels[one.species.spin].log_q for one in mixture]),
        np.array([one.family for one in mixture]),
        np.array([one.log_ratio for one in mixture]),
        np.array([beam[:2] if has_size and beam else (0.0, 0.0) for beam in beams]),
    )

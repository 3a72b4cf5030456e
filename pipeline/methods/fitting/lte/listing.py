"""The channels and the lines that a fit of whole bands uses."""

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
from ....species.model import Species, Transition
from ....stages.identify.bands import lines_within
from ....stages.line_data import LineData
from ....stages.noise.sampling import take_sample
from ....stages.run_data import RunData
from ..profiles.bands import BandLayout

_FEWEST_CHANNELS = 5
# A run of more blank channels than this divides a file into separate bands.
_LONGEST_GAP = 64
# The fractional change of the channel width that marks a joint between two spectral windows.
_JOINT_TOLERANCE = 1e-5
# The size of the sample in which gaps and noise are judged.
_SAMPLE_SIZE = 20_000
# In channels: hyperfine components that lie closer than this count as one.
_MERGING_DISTANCE = 0.2
# From -1 to 1 across the range of velocities, and densest in its middle: where a line's coverage is tested.
_TRIAL_POSITIONS = np.linspace(-1, 1, 41) ** 3
# A line keeps this much weight even if no trial velocity puts it on a fitted channel.
_LEAST_COVERAGE = 0.02
# A frequency counts as uncertain only if its error is over this factor times the smallest of its species.
_UNCERTAIN_FACTOR = 3


def _wanted_channels(observation: LineData, config: Config) -> Array:
    """Return the channels within the config's ranges of rest frequency."""
    cube = observation.cube
    megahertz = radio_frequency(cube.axis, observation.line.reference) / (1 + cube.redshift) / 1e6
    ranges = config.lte.frequencies or [(0, np.inf)]
    return np.any([(megahertz >= low) & (megahertz <= high) for low, high in ranges], axis=0)


def _joints(axis: Array) -> Sequence[int]:
    """Return the channels at which the spacing changes; none if it changes throughout, as on a curved axis."""
    steps = np.diff(axis)
    joints = np.flatnonzero(np.abs(np.diff(steps)) > _JOINT_TOLERANCE * steps[1:]) + 1
    return joints.tolist() if joints.size < steps.size / 16 else []


def _pieces(observation: LineData, config: Config) -> Iterator[Array]:
    """Yield the fitted channels, (channel,) bool, in stretches that each lie on one grid."""
    cube = observation.cube
    used = _wanted_channels(observation, config)
    cuts = {0, *_joints(cube.axis), used.size}
    is_blank = np.asarray(np.isnan(take_sample(cube.samples, _SAMPLE_SIZE).planes).all(axis=(1, 2)))
    for start, stop in runs(is_blank):
        if _LONGEST_GAP < stop - start < used.size:
            used[start:stop] = False
            cuts.add(stop)
    for start, stop in itertools.pairwise(sorted(cuts)):
        piece = np.zeros_like(used)
        piece[start:stop] = used[start:stop]
        if piece.sum() >= _FEWEST_CHANNELS:
            yield piece


def band_layout(run_data: RunData) -> BandLayout:
    """Return the bands of a run, of which each file gives one or more."""
    observations = []
    used = []
    for observation in run_data.observations:
        for piece in _pieces(observation, run_data.config):
            observations.append(observation)
            used.append(piece)
    if not used:
        raise InputError(f"lte.frequencies: no file has {_FEWEST_CHANNELS} channels in these ranges, which are in MHz.")
    return BandLayout(observations, used)


def _resolved_components(line: Transition, channel_width: float) -> tuple[Array, Array]:
    """Return the frequencies and the shares of the hyperfine components that channels of this width separate."""
    if not line.splitting:
        return np.array([line.frequency]), np.ones(1)
    offsets = line.hyperfine.offsets
    strengths = line.hyperfine.strengths
    _, merged = np.unique(np.rint(offsets / (_MERGING_DISTANCE * channel_width)), return_inverse=True)
    shares = np.bincount(merged, strengths)
    return radio_frequency(np.bincount(merged, strengths * offsets) / shares, line.frequency), shares


def _sensitivity(observation: LineData) -> float:
    """Return a number proportional to 1 over the noise: that of the median difference between channels."""
    differences = np.abs(np.diff(take_sample(observation.cube.samples, _SAMPLE_SIZE).planes, axis=0))
    positive = differences[differences > 0]
    return 1 / float(np.median(positive)) if positive.size else 1.0


def _band_rows(
    species: Species, layout: BandLayout, band: int, sensitivity: float, velocities: tuple[float, float], config: Config
) -> Iterator[Array]:
    """Yield a table (component, field of `Listed`) for each line of a species that may lie in a band."""
    observation = layout.observations[band]
    used = layout.used[band]
    channels = np.flatnonzero(used)
    cube = observation.cube.cut(slice(channels[0], channels[-1] + 1))
    channel_width = float(np.median(cube.widths))
    trial_velocities = np.interp(_TRIAL_POSITIONS, (-1, 1), velocities)
    lowest_energy = species.levels[species.spin].zero
    for line in lines_within(cube, species, velocities, config):
        frequencies, shares = _resolved_components(line, channel_width)
        offsets = radio_velocity(frequencies, observation.line.reference)
        places = np.interp(offsets[:, None] + trial_velocities, cube.axis, channels, left=-1, right=-1)
        places = np.rint(places).astype(int)
        coverage = (used[places] & (places >= 0)).mean(axis=1)
        columns = np.broadcast_arrays(
            band,
            offsets,
            frequencies,
            line.einstein_a * shares,
            line.upper_energy - lowest_energy,
            line.upper_weight,
            -radio_velocity(line.frequency + line.frequency_error, line.frequency),
            np.sqrt(_LEAST_COVERAGE + coverage) * sensitivity,
            channel_width,
        )
        yield np.column_stack(columns)


def _listed(
    species: Species,
    layout: BandLayout,
    sensitivities: Sequence[float],
    velocities: tuple[float, float],
    config: Config,
) -> Listed:
    """Return the lines of a species in all bands."""
    rows = [np.zeros((0, len(Listed._fields)))]
    for band, sensitivity in enumerate(sensitivities):
        rows += _band_rows(species, layout, band, sensitivity, velocities, config)
    table = np.concatenate(rows).T
    lines = Listed(table[0].astype(np.int64), *table[1:])
    # Where all frequencies are poor, there is nothing better to go by.
    is_uncertain = lines.frequency_error > _UNCERTAIN_FACTOR * lines.frequency_error.min(initial=np.inf)
    return lines._replace(frequency_error=np.where(is_uncertain, lines.frequency_error, 0.0))


def _beams(run_data: RunData, layout: BandLayout, has_size: bool) -> Array:
    """Return the axes (band, 2) of each band's beam in arcsec, or 0 if the model has no source size."""
    axes = np.zeros((len(layout.observations), 2))
    if not has_size:
        return axes
    for band, observation in enumerate(layout.observations):
        beam = observation.cube.beam or run_data.grid.beam
        if not beam:
            raise InputError("source_size: the filling factor needs a beam, and the file has none. Set `beam`.")
        axes[band] = beam[:2]
    return axes


def line_list_of(
    run_data: RunData, layout: BandLayout, velocities: Sequence[tuple[float, float]], has_size: bool
) -> LineList:
    """Return the lines of all species, given the range of each one's velocity in km/s."""
    mixture = run_data.mixture
    sensitivities = [_sensitivity(observation) for observation in layout.observations]
    listed = []
    for ingredient, (low, high) in zip(mixture, velocities, strict=True):
        lines = _listed(ingredient.species, layout, sensitivities, (low, high), run_data.config)
        if not lines.band.size:
            raise InputError(
                f"species: no line of {ingredient.name} falls in the fitted channels for a source between {low:.0f} "
                f"and {high:.0f} km/s. Remove it, or check `source.velocity` and the cuts in [lte]."
            )
        listed.append(lines)
    return build_line_list(
        listed,
        np.array([ingredient.species.levels[ingredient.species.spin].log_q for ingredient in mixture]),
        np.array([ingredient.family for ingredient in mixture]),
        np.array([ingredient.log_ratio for ingredient in mixture]),
        _beams(run_data, layout, has_size),
    )

"""The state of one pixel's LTE fit, and the spectrum that it gives.

A member is one velocity component of one species. The members are mixed, so their opacities add.
"""

import math

import numpy as np

from ...jit import Array, Record, formula, inner
from ...jit.lanes import LANES, load, total, zeros
from ...model.bands import Bands, Lines, channel_at, channel_density
from ...model.emitters import BRIGHTNESS, OPACITY, SIGMA, VELOCITY, hyperfine_emitter
from ...model.lte import PROBES, LineList, nearest_node, opacity_of, partition_of
from ...model.spectrum import (
    DATA,
    DERIVATIVES,
    RESIDUAL,
    WEIGHT,
    Model,
    blocks_of,
    new_model,
    radiate_mixed,
    residual_chi2,
    restore_residual,
)
from ...numerics.descent import Descent, new_descent
from ...physics.constants import LIGHT_SPEED_KMS
from ...physics.flux import gaussian_filling_factor
from ...physics.radiative import radiation_slope, radiation_temperature

# A member's parameters are its velocity in km/s, and then the logarithms of sigma, N, T and the source's size.
COLUMN, TEMPERATURE, SIZE, PARAMETERS = range(2, 6)

# Columns of `FitState.members`, after the parameters.
CENTRE = PARAMETERS  # the first of the centres of their Gaussian priors
WIDTH = 2 * PARAMETERS  # the first of the widths of those
SPECIES = 3 * PARAMETERS
CLOUD = SPECIES + 1  # members with one number are tied to each other
THRESHOLD = SPECIES + 2  # the signal-to-noise ratio that the member needs, given how it was found
IS_LOOSE = SPECIES + 3  # 1 if its lines are too far off the model for any but the loosest masks

# Rows of `FitState.channels`. Spectra are in units of the noise, and without the robust weight.
OBSERVED = 0
PRECISION = 1  # 1 over the noise, in 1/K
ROBUST_WEIGHT = 2  # between MASKED and 1; the model's own rows are multiplied by it
MISFIT = 3  # the data less the model
ENVELOPE = 4  # the size of the model, with wider wings
SAVED_WEIGHT = 5  # a copy of the robust weight, while a fit tries other masks
# The robust weight of a masked channel. It is not 0, so that the model can still be read off there.
MASKED = 1e-5

# Entries of `FitState.assumed`.
BACKGROUND = 0  # K
FILLING = 1  # the factor that is given, besides that of a fitted source size
SIGN = 2  # of the lines, or 0 for either
TOLERANCE = 3  # the fractional error of the model with which the last mask was made

# A line is left out below this signal-to-noise ratio and this optical depth, if it is also under this fraction of its
# species' strongest.
_LEAST_SNR = 0.1
_LEAST_TAU = 0.01
_LEAST_FRACTION = 0.03
# It is also left out if it lies this many sigmas outside the band.
_OUTSIDE_SIGMAS = 8
# The step in ln T and ln size with which derivatives are taken.
_STEP = 1e-4
# The search: the most velocities that it tries at one width, the peaks that it keeps, and its box widths, which double.
_MOST_VELOCITIES = 1 << 15
_PEAKS = 4
_OCTAVES = 12


class Probes(Record):
    """A species' strongest lines, as the search measures and predicts them. Arrays are (PROBES,) float32."""

    height: Array  # K, in the misfit
    noise: Array  # K, of the height
    inverse_error: Array  # 1/K; 0 for a line that the data lack
    behind: Array  # K: the background and the continuum
    filling: Array
    depth: Array  # tau, for a unit of N/sigma
    emission: Array  # K: f dJ tau, for the same


class FitState(Record):
    """The state of one pixel's fit, and its scratch space."""

    line_list: LineList
    model: Model  # its lines are those that matter now
    descent: Descent

    # The pixel's data and conditions.
    channels: Array  # (row, channel) float32
    sensitivity: Array  # (band,) 1 over the noise, in 1/K
    continuum: Array  # (band,) K
    assumed: Array  # (4,)
    limits: Array  # (species, 2, PARAMETERS): low and high; equal ones fix a parameter

    # The members.
    count: Array  # (1,) of members
    members: Array  # (member, column)
    before_restart: Array  # a copy, to go back to if another start does worse
    before_component: Array  # a copy, to go back to if one more component is not justified
    is_detected: Array  # (member,) bool, while they are pruned
    power: Array  # (member,) its squared signal-to-noise ratio, while they are pruned
    leader: Array  # (member * parameter,) the parameter that each is tied to, or itself

    # Their model.
    picked: Array  # (line of the model,) its number in the line list
    behind: Array  # (line of the model,) K: the background and the continuum
    shapes: Array  # (member, 2) velocity and sigma, in km/s
    earlier_blocks: Array  # (member,) for `radiate_mixed`

    # The search and the masks.
    finest: float  # km/s: the least sigma that is searched
    running_misfit: Array  # (channel + 1,) the running sum of the row MISFIT
    running_envelope: Array  # and of the row ENVELOPE
    confusion: Array  # (band, octave of the width, 2): the mean and the spread of the scores at random places
    filtered: Array  # (velocity, LANES) float32: sums of `LineList.templates`
    peaks: Array  # (peak, 4) the best of those
    probes: Probes
    first_ranks: Array  # (species,) in the first search

    # The propagation of errors. Arrays run over the parameters of each member in turn.
    noise_matrix: Array  # (parameter, parameter) J^T C J, with the priors
    gradient: Array  # (parameter,) g, of the quantity whose error is wanted
    response: Array  # (parameter,) H^-1 g
    gain_pulls: Array  # (file, parameter) J^T T


def new_fit_state(line_list: LineList, bands: Bands, components: int, fits_size: bool) -> FitState:
    """Return a state with room for this many velocity components of each species. Each thread needs its own."""
    species = line_list.family.size
    size = PARAMETERS if fits_size else PARAMETERS - 1
    # Species that are not detected join for a moment, to be measured.
    members = species * (components + 1)
    lines = line_list.band.size * (components + 1)
    parameters = members * size
    channels = bands.velocity.size
    band_total = bands.file.size
    model_lines = Lines(
        first=np.zeros(members * band_total + 1, np.int64),
        multiplet=np.arange(lines),
        offsets=np.zeros(lines),
        strengths=np.ones(lines),
        log_strengths=np.zeros(lines),
    )
    probes = Probes(
        height=np.zeros(PROBES, np.float32),
        noise=np.zeros(PROBES, np.float32),
        inverse_error=np.zeros(PROBES, np.float32),
        behind=np.zeros(PROBES, np.float32),
        filling=np.zeros(PROBES, np.float32),
        depth=np.zeros(PROBES, np.float32),
        emission=np.zeros(PROBES, np.float32),
    )
    return FitState(
        line_list=line_list,
        model=new_model(bands, model_lines, hyperfine_emitter(lines).changed(size=size), members + 1),
        descent=new_descent(parameters),
        channels=np.zeros((SAVED_WEIGHT + 1, channels), np.float32),
        sensitivity=np.zeros(band_total),
        continuum=np.zeros(band_total),
        assumed=np.zeros(TOLERANCE + 1),
        limits=np.zeros((species, 2, PARAMETERS)),
        count=np.zeros(1, np.int64),
        members=np.zeros((members, IS_LOOSE + 1)),
        before_restart=np.zeros((members, IS_LOOSE + 1)),
        before_component=np.zeros((members, IS_LOOSE + 1)),
        is_detected=np.zeros(members, bool),
        power=np.zeros(members),
        leader=np.zeros(parameters, np.int64),
        picked=np.zeros(lines, np.int64),
        behind=np.zeros(lines),
        shapes=np.zeros((members, 2)),
        earlier_blocks=np.zeros(members, np.int64),
        finest=0.8 * max(bands.sum_inflation / 4, 1.0) / max(channel_density(bands, i) for i in range(band_total)),
        running_misfit=np.zeros(channels + 1),
        running_envelope=np.zeros(channels + 1),
        confusion=np.zeros((band_total, _OCTAVES, 2)),
        filtered=np.zeros((_MOST_VELOCITIES, LANES), np.float32),
        peaks=np.zeros((_PEAKS, 4)),
        probes=probes,
        first_ranks=np.zeros(species),
        noise_matrix=np.zeros((parameters, parameters)),
        gradient=np.zeros(parameters),
        response=np.zeros(parameters),
        gain_pulls=np.zeros((bands.file.max() + 1, parameters)),
    )


@formula
def band_count(state: FitState) -> int:
    return state.sensitivity.size


@formula
def species_count(state: FitState) -> int:
    return state.line_list.family.size


@formula
def species_of(state: FitState, member: int) -> int:
    return int(state.members[member, SPECIES])


@formula
def first_sigma(state: FitState) -> float:
    """Return the first member's sigma in km/s, which is the first guess for other species and for unknown lines."""
    return math.exp(state.members[0, SIGMA])


@formula
def default_sigma(state: FitState) -> float:
    """Return the sigma in km/s that is assumed where no line shows one."""
    return 3 * state.finest


@formula
def middle_of_range(state: FitState, species: int, parameter: int) -> float:
    return (state.limits[species, 0, parameter] + state.limits[species, 1, parameter]) / 2


@formula
def within_range(state: FitState, species: int, parameter: int, value: float) -> float:
    """Return the value, clipped to a species' limits for one parameter."""
    return min(max(value, state.limits[species, 0, parameter]), state.limits[species, 1, parameter])


@formula
def has_ratio(state: FitState, species: int, other: int) -> bool:
    """Return whether two species have given abundances, so that in one cloud their columns are tied."""
    return not np.isnan(state.line_list.log_ratio[species] + state.line_list.log_ratio[other])


@inner
def member_of(state: FitState, species: int) -> int:
    """Return a species' first member, or -1 if it has none."""
    for member in range(state.count[0]):
        if species_of(state, member) == species:
            return member
    return -1


@inner
def filling(state: FitState, band: int, log_size: float) -> float:
    """Return the observed over the emitted brightness in a band, for a source with this ln FWHM in arcsec."""
    beam = state.line_list.beam[band]
    if not beam[0]:
        return state.assumed[FILLING]
    return state.assumed[FILLING] * gaussian_filling_factor(math.exp(log_size), beam[0], beam[1])


@inner
def channel_of(state: FitState, line: int, velocity: float) -> tuple[float, float]:
    """Return a line's fractional channel for a source at this velocity, and the channels per km/s there."""
    centre = velocity + state.line_list.offset[line] * (1 - velocity / LIGHT_SPEED_KMS)
    return channel_at(state.model.bands, state.line_list.band[line], centre)


@inner
def behind_line(state: FitState, line: int) -> float:
    """Return the radiation temperature, in K, of the background and the continuum at a line."""
    background = radiation_temperature(state.line_list.frequency[line], state.assumed[BACKGROUND])
    return background + state.continuum[state.line_list.band[line]]


@inner
def _is_in_band(state: FitState, line: int, velocity: float, margin: float) -> bool:
    """Return whether a line lies within `margin` km/s of its band, for a source at this velocity."""
    centre, density = channel_of(state, line, velocity)
    edges = state.model.bands.edges
    band = state.line_list.band[line]
    return bool(edges[band] - margin * density < centre < edges[band + 1] + margin * density)


@inner
def strongest_line(state: FitState, species: int, kelvin: float, velocity: float) -> tuple[float, float]:
    """Return about the largest `unit_opacity` of a species' lines in the bands, and that line's frequency error."""
    line_list = state.line_list
    bands = band_count(state)
    node = nearest_node(kelvin)
    strongest = 1e-30
    frequency_error = 0.0
    for group in range(species * bands, (species + 1) * bands):
        for rank in range(line_list.first[group], line_list.first[group + 1]):
            line = line_list.ranked[node, rank]
            if _is_in_band(state, line, velocity, 0.0):
                if line_list.bound[node, rank] > strongest:
                    strongest = line_list.bound[node, rank]
                    frequency_error = line_list.frequency_error[line]
                break
    return strongest, frequency_error


@inner
def _least_visible_tau(state: FitState, band: int, kelvin: float, sigma: float, log_size: float) -> float:
    """Return an optical depth below which no line of such a member is visible in a band."""
    highest_contrast = filling(state, band, log_size) * (kelvin + state.continuum[band] + state.assumed[BACKGROUND])
    channels = 1 + 2 * sigma * channel_density(state.model.bands, band)
    snr_per_tau = highest_contrast * state.sensitivity[band] * math.sqrt(channels)
    return min(_LEAST_SNR / snr_per_tau, _LEAST_TAU)


@inner
def pick_lines(state: FitState) -> None:
    """Give the model the lines that matter for the members as they are."""
    line_list = state.line_list
    lines = state.model.lines
    bands = band_count(state)
    count = 0
    for member in range(state.count[0]):
        parameters = state.members[member]
        species = species_of(state, member)
        velocity = parameters[VELOCITY]
        kelvin = math.exp(parameters[TEMPERATURE])
        sigma = math.exp(parameters[SIGMA])
        node = nearest_node(kelvin)
        strongest, its_frequency_error = strongest_line(state, species, kelvin, velocity)
        # The strongest line stays in, however uncertain its frequency is.
        largest_error = max(sigma, its_frequency_error)
        for band in range(bands):
            least_tau = _least_visible_tau(state, band, kelvin, sigma, parameters[SIZE])
            least_opacity = min(least_tau * sigma / math.exp(parameters[COLUMN]), _LEAST_FRACTION * strongest)
            group = species * bands + band
            for rank in range(line_list.first[group], line_list.first[group + 1]):
                if not line_list.bound[node, rank] >= least_opacity:
                    break
                line = line_list.ranked[node, rank]
                is_accurate = line_list.frequency_error[line] <= largest_error
                if is_accurate and _is_in_band(state, line, velocity, _OUTSIDE_SIGMAS * sigma):
                    state.picked[count] = line
                    state.behind[count] = behind_line(state, line)
                    lines.offsets[count] = line_list.offset[line]
                    count += 1
            lines.first[member * bands + band + 1] = count


@inner
def excite_member(state: FitState, member: int) -> None:
    """Fill a member's shape, and the terms of its lines with their derivatives by ln(N/sigma), ln T and ln size."""
    line_list = state.line_list
    model = state.model
    parameters = state.members[member]
    species = species_of(state, member)
    bands = band_count(state)
    kelvin = math.exp(parameters[TEMPERATURE])
    column_per_sigma = math.exp(parameters[COLUMN] - parameters[SIGMA])
    partition = partition_of(line_list, species, kelvin)
    # Each slope here is that of one logarithm with another.
    partition_slope = math.log(partition_of(line_list, species, kelvin * math.exp(_STEP)) / partition) / _STEP
    state.shapes[member, VELOCITY] = parameters[VELOCITY]
    state.shapes[member, SIGMA] = math.exp(parameters[SIGMA])
    for band in range(bands):
        factor = filling(state, band, parameters[SIZE])
        factor_slope = (filling(state, band, parameters[SIZE] + _STEP) / factor - 1) / _STEP
        group = member * bands + band
        for index in range(model.lines.first[group], model.lines.first[group + 1]):
            line = state.picked[index]
            frequency = line_list.frequency[line]
            tau = column_per_sigma * opacity_of(line_list, line, partition, kelvin)
            source = radiation_temperature(frequency, kelvin)
            source_slope = radiation_slope(frequency, kelvin, source)
            tau_slope = line_list.energy[line] / kelvin - source_slope - partition_slope
            brightness = factor * (source - state.behind[index]) * tau
            terms = model.terms[index]
            terms[OPACITY, 0] = tau
            terms[OPACITY, 1 + COLUMN] = tau
            terms[OPACITY, 1 + TEMPERATURE] = tau * tau_slope
            terms[BRIGHTNESS, 0] = brightness
            terms[BRIGHTNESS, 1 + COLUMN] = brightness
            terms[BRIGHTNESS, 1 + TEMPERATURE] = brightness * tau_slope + factor * source * source_slope * tau
            if model.emitter.size > SIZE:
                terms[BRIGHTNESS, 1 + SIZE] = brightness * factor_slope


@inner
def _radiate_members(state: FitState) -> float:
    """Fill the model's residual and Jacobian from its terms, and return chi-square."""
    restore_residual(state.model.rows, DATA)
    radiate_mixed(state.model, state.count[0], state.shapes, state.earlier_blocks)
    return residual_chi2(state.model.rows)


@inner
def evaluate_members(state: FitState) -> float:
    """Fill the model's residual and Jacobian for the members as they are, and return chi-square."""
    for member in range(state.count[0]):
        excite_member(state, member)
    return _radiate_members(state)


@inner
def share_out(state: FitState) -> None:
    """Evaluate the model, and leave each member's own part of it, E_m beta, in the row `share_row`.

    That part is the derivative of T by a factor on the member's E alone, so it is found in place of one of the real
    derivatives. The Jacobian is therefore not valid afterwards.
    """
    for member in range(state.count[0]):
        excite_member(state, member)
    lines = state.model.lines.first[state.count[0] * band_count(state)]
    for terms in state.model.terms[:lines]:
        terms[BRIGHTNESS, 1 + TEMPERATURE] = terms[BRIGHTNESS, 0]
        terms[OPACITY, 1 + TEMPERATURE] = 0.0
    _radiate_members(state)


@formula
def share_row(state: FitState, member: int) -> int:
    """Return the model's row in which `share_out` leaves a member's part."""
    return DERIVATIVES + member * state.model.emitter.size + TEMPERATURE


@inner
def share_sums(state: FitState, member: int) -> tuple[float, float, float]:
    """Return three sums of a member's part T_m of the model, after `share_out`.

    They are T_m . T_m and T_m . r in units of the noise, over the channels that are not masked, and its area in K km/s.
    """
    model = state.model
    power = zeros()
    overlap = zeros()
    area = zeros()
    for start in blocks_of(model, member):
        part = load(model.rows, (share_row(state, member), start))
        weight = load(state.channels, (ROBUST_WEIGHT, start))
        # Lanes have no comparison. This undoes the squared robust weight, but is about 0 in a masked channel.
        unweighting = np.square(weight / (weight * weight + 1e3 * MASKED * MASKED))
        power = power + unweighting * part * part
        overlap = overlap + unweighting * part * load(model.rows, (RESIDUAL, start))
        width = 1 / channel_density(model.bands, model.bands.band_of_block[start // LANES])
        area = area + width * part / np.maximum(load(model.rows, (WEIGHT, start)), 1e-30)
    return total(power), total(overlap), total(area)


@inner
def copy_members(source: Array, target: Array, count: int) -> None:
    """Copy the first `count` rows of one table of members to another."""
    for member in range(count):
        for column in range(source.shape[1]):
            target[member, column] = source[member, column]

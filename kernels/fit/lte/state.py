"""One pixel's gas: a member for each velocity component of each species, and the spectrum that they give together."""

import math

import numpy as np

from ...jit import Array, Record, formula, inner
from ...jit.lanes import LANES, load, total, zeros
from ...model.bands import Bands, Lines, channel_at
from ...model.emitters import BRIGHTNESS, OPACITY, SIGMA, VELOCITY, hyperfine_emitter
from ...model.lte import PROBES, LineList, nearest_node, opacity_of, partition_of
from ...model.spectrum import (
    DATA,
    DERIVATIVES,
    RESIDUAL,
    WEIGHT,
    Model,
    new_model,
    radiate_mixed,
    residual_chi2,
    restore_residual,
)
from ...numerics.descent import Descent, new_descent
from ...physics.constants import LIGHT_SPEED_KMS
from ...physics.flux import gaussian_filling_factor
from ...physics.radiative import radiation_slope, radiation_temperature

# A member's parameters are its velocity, and then the logarithms of sigma, N, T and the source's size.
COLUMN, TEMPERATURE, SIZE, PARAMETERS = range(2, 6)
# Columns of `FitState.members`: the parameters, the centres and widths of their Gaussian priors, and three more.
# Members with one CLOUD are tied. THRESHOLD is the signal-to-noise ratio that the member needs, given how it was found.
CENTRE, WIDTH, SPECIES = PARAMETERS, 2 * PARAMETERS, 3 * PARAMETERS
CLOUD, THRESHOLD = SPECIES + 1, SPECIES + 2
# Rows of `FitState.channels`, in units of the noise: the data, 1 over the noise, how far the fit trusts the channel,
# the residual, and the model with wider wings.
OBSERVED, PRECISION, TRUST, LEFT, ENVELOPE = range(5)
# Rows of `FitState.sky`, for each band: 1 over the noise, and the continuum. Those of `FitState.assumed` follow.
SENSITIVITY, CONTINUUM = range(2)
BACKGROUND, DIMMING, SIGN, TOLERANCE = range(4)
# A line is left out below this signal-to-noise ratio, if it is also this much weaker than its species' strongest.
_WEAKEST, _WEAKER = 0.1, 0.03
# The trust in a masked channel, where the model can then still be read off.
MASKED = 1e-5
_MOST_LAGS = 1 << 15


class FitState(Record):
    """The state of one pixel's fit."""

    line_list: LineList
    model: Model  # its lines are those that matter now
    descent: Descent
    count: Array  # (1,) of members
    members: Array  # (member, column)
    saved: Array  # (copy, member, column)
    limits: Array  # (species, 2, PARAMETERS): low and high; equal ones fix a parameter
    leader: Array  # (member * parameter,) the parameter that each follows, or itself
    picked: Array  # (line of the model,) its number in the forest
    behind: Array  # (line of the model,) K: the background and the continuum
    shapes: Array  # (member, 2)
    blocks_before: Array
    channels: Array  # (row, channel) float32
    sums: Array  # (2, channel + 1) running sums
    sky: Array  # (row, band)
    assumed: Array  # SIGN is that of the lines, or 0 for either; TOLERANCE that of the last mask
    probed: Array  # (row, PROBES) float32, for the search
    peaks: Array  # (peak, 4)
    chance: Array  # (band, octave of the width, 2): the mean and spread of its scores
    lags: Array  # (velocity, LANES) float32: sums of `LineList.templates`
    gains: Array  # (species,) of the first search
    vectors: Array  # (2 + file, member * parameter), for the errors
    finest: float  # km/s: the least sigma that is searched


def new_fit_state(line_list: LineList, bands: Bands, components: int, fits_size: bool) -> FitState:
    species, size = line_list.family.size, PARAMETERS - (not fits_size)
    # Species that are not detected join for a moment, to be measured.
    most, lines, channels = species * (components + 1), line_list.band.size * (components + 1), bands.velocity.size
    own = Lines(
        first=np.zeros(most * bands.file.size + 1, np.int64),
        multiplet=np.arange(lines),
        offsets=np.zeros(lines),
        strengths=np.ones(lines),
        log_strengths=np.zeros(lines),
    )
    return FitState(
        line_list=line_list,
        model=new_model(bands, own, hyperfine_emitter(lines).changed(size=size), most + 1),
        descent=new_descent(most * size),
        count=np.zeros(1, np.int64),
        members=np.zeros((most, THRESHOLD + 1)),
        saved=np.zeros((2, most, THRESHOLD + 1)),
        limits=np.zeros((species, 2, PARAMETERS)),
        leader=np.zeros(most * size, np.int64),
        picked=np.zeros(lines, np.int64),
        behind=np.zeros(lines),
        shapes=np.zeros((most, 2)),
        blocks_before=np.zeros(most, np.int64),
        channels=np.zeros((ENVELOPE + 1, channels), np.float32),
        sums=np.zeros((2, channels + 1)),
        sky=np.zeros((2, bands.file.size)),
        assumed=np.zeros(4),
        probed=np.zeros((6, PROBES), np.float32),
        peaks=np.zeros((4, 4)),
        chance=np.zeros((bands.file.size, 12, 2)),
        lags=np.zeros((_MOST_LAGS, LANES), np.float32),
        gains=np.zeros(species),
        vectors=np.zeros((3 + bands.file.max(), most * size)),
        finest=0.8 * max(bands.sum_inflation / 4, 1.0) / bands.axis[:, 2].max(),
    )


@formula
def species_of(gas: FitState, member: int) -> int:
    return int(gas.members[member, SPECIES])


@inner
def member_of(gas: FitState, species: int) -> int:
    """The first one, or -1."""
    for member in range(gas.count[0]):
        if species_of(gas, member) == species:
            return member
    return -1


@inner
def filling(gas: FitState, band: int, log_size: float) -> float:
    """Observed over emitted brightness."""
    beam = gas.line_list.beam[band]
    return gas.assumed[DIMMING] * (gaussian_filling_factor(math.exp(log_size), beam[0], beam[1]) if beam[0] else 1.0)


@inner
def channel_of(gas: FitState, line: int, velocity: float) -> tuple[float, float]:
    """A line's fractional channel, and the channels per km/s there."""
    centre = velocity + gas.line_list.offset[line] * (1 - velocity / LIGHT_SPEED_KMS)
    return channel_at(gas.model.bands, gas.line_list.band[line], centre)


@inner
def behind_line(gas: FitState, line: int) -> float:
    background = radiation_temperature(gas.line_list.frequency[line], gas.assumed[BACKGROUND])
    return background + gas.sky[CONTINUUM, gas.line_list.band[line]]


@inner
def _is_in_band(gas: FitState, line: int, velocity: float, reach: float) -> bool:
    (centre, density), edges, band = channel_of(gas, line, velocity), gas.model.bands.edges, gas.line_list.band[line]
    return bool(edges[band] - reach * density < centre < edges[band + 1] + reach * density)


@inner
def strongest_line(gas: FitState, species: int, kelvin: float, velocity: float) -> tuple[float, float]:
    """About the largest `unit_opacity` among its lines in the bands, and the doubt in that line's frequency."""
    line_list, bands, node, strongest, doubt = gas.line_list, gas.sky.shape[1], nearest_node(kelvin), 1e-30, 0.0
    for group in range(species * bands, (species + 1) * bands):
        for rank in range(line_list.first[group], line_list.first[group + 1]):
            if _is_in_band(gas, line_list.ranked[node, rank], velocity, 0.0):
                if line_list.bound[node, rank] > strongest:
                    strongest, doubt = line_list.bound[node, rank], line_list.doubt[line_list.ranked[node, rank]]
                break
    return strongest, doubt


@inner
def pick_lines(gas: FitState) -> None:
    """Give the model those that matter for the members as they are."""
    line_list, lines, bands, count = gas.line_list, gas.model.lines, gas.sky.shape[1], 0
    for member in range(gas.count[0]):
        own, species = gas.members[member], species_of(gas, member)
        kelvin, sigma = math.exp(own[TEMPERATURE]), math.exp(own[SIGMA])
        node, (strongest, doubt) = nearest_node(kelvin), strongest_line(gas, species, kelvin, own[VELOCITY])
        for band in range(bands):
            height = filling(gas, band, own[SIZE]) * (kelvin + gas.sky[CONTINUUM, band] + gas.assumed[BACKGROUND])
            per_opacity = height * gas.sky[SENSITIVITY, band] * math.sqrt(1 + 2 * sigma * gas.model.bands.axis[band, 2])
            least = min(min(_WEAKEST / per_opacity, 0.01) * sigma / math.exp(own[COLUMN]), _WEAKER * strongest)
            for rank in range(line_list.first[species * bands + band], line_list.first[species * bands + band + 1]):
                if not line_list.bound[node, rank] >= least:
                    break
                line = line_list.ranked[node, rank]
                if line_list.doubt[line] <= max(sigma, doubt) and _is_in_band(gas, line, own[VELOCITY], 8 * sigma):
                    gas.picked[count], lines.offsets[count] = line, line_list.offset[line]
                    gas.behind[count] = behind_line(gas, line)
                    count += 1
            lines.first[member * bands + band + 1] = count


@inner
def excite_member(gas: FitState, member: int) -> None:
    """Its lines' terms. Their slopes are by ln(N/sigma), ln T and ln size."""
    line_list, model, own, bands = gas.line_list, gas.model, gas.members[member], gas.sky.shape[1]
    kelvin, amount = math.exp(own[TEMPERATURE]), math.exp(own[COLUMN] - own[SIGMA])
    partition = partition_of(line_list, species_of(gas, member), kelvin)
    rise = math.log(partition_of(line_list, species_of(gas, member), kelvin * math.exp(1e-4)) / partition) / 1e-4
    gas.shapes[member, VELOCITY], gas.shapes[member, SIGMA] = own[VELOCITY], math.exp(own[SIGMA])
    for band in range(bands):
        share = filling(gas, band, own[SIZE])
        growth = (filling(gas, band, own[SIZE] + 1e-4) / share - 1) / 1e-4
        for index in range(model.lines.first[member * bands + band], model.lines.first[member * bands + band + 1]):
            line, terms = gas.picked[index], model.terms[index]
            tau, source = (
                amount * opacity_of(line_list, line, partition, kelvin),
                radiation_temperature(line_list.frequency[line], kelvin),
            )
            warming = radiation_slope(line_list.frequency[line], kelvin, source)
            by_temperature, brightness = (
                line_list.energy[line] / kelvin - warming - rise,
                share * (source - gas.behind[index]) * tau,
            )
            terms[OPACITY, 0] = terms[OPACITY, 1 + COLUMN] = tau
            terms[OPACITY, 1 + TEMPERATURE] = tau * by_temperature
            terms[BRIGHTNESS, 0] = terms[BRIGHTNESS, 1 + COLUMN] = brightness
            terms[BRIGHTNESS, 1 + TEMPERATURE] = brightness * by_temperature + share * source * warming * tau
            if model.emitter.size > SIZE:
                terms[BRIGHTNESS, 1 + SIZE] = brightness * growth


@inner
def radiate_gas(gas: FitState) -> float:
    """Fill the model's residual and derivatives from its terms, and return chi-square."""
    restore_residual(gas.model.rows, DATA)
    radiate_mixed(gas.model, gas.count[0], gas.shapes, gas.blocks_before)
    return residual_chi2(gas.model.rows)


@inner
def evaluate_gas(gas: FitState) -> float:
    for member in range(gas.count[0]):
        excite_member(gas, member)
    return radiate_gas(gas)


@inner
def share_out(gas: FitState) -> None:
    """Evaluate with each member's own part of T, E_m beta, in the row of its derivative by temperature."""
    for member in range(gas.count[0]):
        excite_member(gas, member)
    for terms in gas.model.terms[: gas.model.lines.first[gas.count[0] * gas.sky.shape[1]]]:
        terms[BRIGHTNESS, 1 + TEMPERATURE], terms[OPACITY, 1 + TEMPERATURE] = terms[BRIGHTNESS, 0], 0.0
    radiate_gas(gas)


@formula
def share_row(gas: FitState, member: int) -> int:
    return DERIVATIVES + member * gas.model.emitter.size + TEMPERATURE


@inner
def share_sums(gas: FitState, member: int) -> tuple[float, float, float]:
    """After `share_out`: the member's power and overlap with the residual, outside any mask; and its area in K km/s."""
    model, power, overlap, area = gas.model, zeros(), zeros(), zeros()
    for start in model.blocks[member, : model.block_count[member]]:
        own, trust = load(model.rows, (share_row(gas, member), start)), load(gas.channels, (TRUST, start))
        plain = np.square(trust / (trust * trust + 1e3 * MASKED * MASKED))
        power, overlap = power + plain * own * own, overlap + plain * own * load(model.rows, (RESIDUAL, start))
        width = 1 / model.bands.axis[model.bands.band_of_block[start // LANES], 2]
        area = area + width * own / np.maximum(load(model.rows, (WEIGHT, start)), 1e-30)
    return total(power), total(overlap), total(area)


@inner
def copy_members(source: Array, target: Array, count: int) -> int:
    for member in range(count):
        for column in range(source.shape[1]):
            target[member, column] = source[member, column]
    return count

"""The spectral model and its derivatives, for any number of lines, bands and velocity components.

    g_l(v) = R_l exp(-x^2/2),  x = (v - v_0 - v_l)/sigma
    E(v) = sum_l a_l g_l,  tau(v) = sum_l tau_l g_l,  T(v) = E beta(tau),  beta = (1 - exp(-tau))/tau

Components lie side by side, so their T add; or they are mixed, and their E and tau add. Each is evaluated only on the
blocks of channels near its lines, averaged over each channel, and smoothed by the spectrometer's response.
"""

import math

import numpy as np

from ..jit import Array, Record, formula, inner, kernel
from ..jit.lanes import LANES, Lanes, add_to, load, ramp, store, total, zeros
from ..numerics.algebra import weighted_sum
from ..physics.constants import LIGHT_SPEED_KMS
from ..physics.profiles import gaussian
from ..physics.radiative import escape_terms
from .bands import FROM_CENTRES, FROM_MEANS, Bands, Lines, channel_at, channel_density, filtered
from .emitters import AMPLITUDE, BRIGHTNESS, FURTHER, OPACITY, SIGMA, VELOCITY, Emitter, excite

# The least sigma that is fitted, in channels.
NARROWEST_CHANNELS = 0.2
# In place of the number of one component.
ALL = -1

# Rows of `Model.rows`.
DATA = 0
WEIGHT = 1  # 1 over the noise, in 1/K; 0 where the channel is not fitted
RESIDUAL = 2
_SET_ASIDE = 3  # the data less all components but one
FILE_MODEL = 4  # the model in the bands of one file
COVARIANCE_PRODUCT = 5  # the covariance of the data times another row
SUM_WEIGHTS = 6  # the first of the rows Z with which a ratio fit sums the spectrum
SUMS = FURTHER  # the number of those rows: one for each parameter of such a fit
DERIVATIVES = SUM_WEIGHTS + SUMS  # the first row of the Jacobian
# Products read the Jacobian four rows at a time, and so up to this many beyond its end.
_PADDING_ROWS = 3

# Rows of `Model.unsmoothed`.
_EMISSION = 0  # E
_DEPTH = 1  # tau
_BY_EMISSION = 2  # dT/dE = beta
_BY_DEPTH = 3  # dT/dtau = E dbeta/dtau
_INTENSITY = 4  # T
_GRADIENT = 5  # the first derivative of T by a component's parameters

# Of a multiplet's brightness: a line is followed down to this, and out to at least two sigma.
_FAINTEST = 1e-5
_LEAST_SQUARED_REACH = 4.0
# In sigmas: further out, products with a Gaussian would be too small for single precision to handle fast.
_FURTHEST = 7.0
# The sigma, in channels, from which the value at a channel's centre is enough.
_RESOLVED = 1.5
_MOST_NODES = 8


def _quadrature_rules() -> tuple[Array, Array]:
    """Return the places and the weights (number of nodes, node) of Gauss-Legendre rules across a channel."""
    places = np.zeros((_MOST_NODES + 1, _MOST_NODES))
    weights = np.zeros((_MOST_NODES + 1, _MOST_NODES))
    for count in range(1, _MOST_NODES + 1):
        places[count, :count], weights[count, :count] = np.polynomial.legendre.leggauss(count)
    return places / 2, weights / 2


_NODE_PLACES, _NODE_WEIGHTS = _quadrature_rules()


class Model(Record):
    """The model in one pixel. Spectra are float32, and those in `rows` are in units of their noise."""

    bands: Bands
    lines: Lines
    emitter: Emitter
    fixed_contrast: Array  # (component,) f dJ in K where T_ex is fixed, else NaN
    rows: Array  # (row, channel); a derivative is valid only on its component's blocks
    blocks: Array  # (component, block) the first channel of each block that the component reaches
    block_count: Array  # (component,) the number of those
    reaches: Array  # (component, block) bool: the same, for every block
    terms: Array  # (multiplet, 2, 1 + parameter) from `excite`
    places: Array  # (line, 2): its centre in channels, and sigmas per channel
    spans: Array  # (line, 2): the start and stop of the channels that it reaches, in whole blocks
    unsmoothed: Array  # (row, channel) in K; the rows that are added to are 0 between uses
    isolated: Array  # (1, channel): a copy of a row on one component's blocks, to be filtered; 0 between uses


def new_model(bands: Bands, lines: Lines, emitter: Emitter, components: int) -> Model:
    """Return a model with room for this many velocity components. Each thread needs its own."""
    channels = bands.velocity.size
    blocks = bands.always.size
    return Model(
        bands=bands,
        lines=lines,
        emitter=emitter,
        fixed_contrast=np.full(components, np.nan),
        rows=np.zeros((DERIVATIVES + components * emitter.size + _PADDING_ROWS, channels), np.float32),
        blocks=np.zeros((components, blocks + 1), np.int64),
        block_count=np.zeros(components, np.int64),
        reaches=np.zeros((components, blocks), bool),
        terms=np.zeros((emitter.opacity.size, 2, 1 + emitter.size), np.float32),
        places=np.zeros((lines.offsets.size, 2)),
        spans=np.zeros((lines.offsets.size, 2), np.int64),
        unsmoothed=np.zeros((_GRADIENT + emitter.size, channels), np.float32),
        isolated=np.zeros((1, channels), np.float32),
    )


@formula
def blocks_of(model: Model, component: int) -> Array:
    """Return the first channel of each block that a component reaches."""
    return model.blocks[component, : model.block_count[component]]


@inner
def _list_blocks(model: Model, band: int, component: int) -> None:
    """Append to a component's blocks those of one band that it reaches."""
    count = model.block_count[component]
    blocks = model.blocks[component]
    reaches = model.reaches[component]
    for block in range(model.bands.edges[band] // LANES, model.bands.edges[band + 1] // LANES):
        # Every block is written, and the next overwrites it if it is not reached. That needs no branch.
        blocks[count] = block * LANES
        count += reaches[block]
    model.block_count[component] = count


@formula
def _block_within(place: float, first: int, stop: int) -> int:
    """Return a fractional block, rounded down and clipped to a range.

    A wild sample can drive a fit to infinite or NaN parameters, and those have no integer to index with.
    """
    return math.floor(min(place, stop)) if place > first else first


@inner
def _place_lines(model: Model, band: int, group: int, component: int, velocity: float, sigma: float) -> None:
    """Find where a group of the band's lines lie, and add the blocks that they reach to the component's."""
    bands = model.bands
    lines = model.lines
    reaches = model.reaches[component]
    first_block = bands.edges[band] // LANES
    stop_block = bands.edges[band + 1] // LANES
    for block in range(first_block, stop_block):
        reaches[block] = bands.always[block]
    multiplet = -1
    # In squared sigmas: the distance at which a line with the whole strength of its multiplet has faded.
    fading = 0.0
    for line in range(lines.first[group], lines.first[group + 1]):
        if lines.multiplet[line] != multiplet:
            multiplet = lines.multiplet[line]
            opacity = np.float64(model.terms[multiplet, OPACITY, 0])
            fading = 2 * math.log(max(opacity, 1.0) / _FAINTEST)
        offset = lines.offsets[line]
        centre, density = channel_at(bands, band, velocity + offset * (1 - velocity / LIGHT_SPEED_KMS))
        density *= 1 - offset / LIGHT_SPEED_KMS
        reach_in_sigmas = math.sqrt(max(fading + 2 * lines.log_strengths[line], _LEAST_SQUARED_REACH))
        reach = reach_in_sigmas * sigma * density + bands.reach[band, FROM_CENTRES]
        start = _block_within((centre - reach + 0.5) / LANES, first_block, stop_block)
        stop = _block_within((centre + reach + 0.5) / LANES + 1, first_block, stop_block)
        model.places[line, 0] = centre
        model.places[line, 1] = 1 / (sigma * density)
        model.spans[line, 0] = start * LANES
        model.spans[line, 1] = stop * LANES
        for block in range(start, stop):
            reaches[block] = True
    _list_blocks(model, band, component)


@formula
def _profile(distance: Lanes, sigmas_per_channel: float) -> tuple[Lanes, Lanes]:
    """Return x and exp(-x^2/2), at distances in channels from a line's centre."""
    x = np.minimum(np.maximum(distance * sigmas_per_channel, -_FURTHEST), _FURTHEST)
    return x, gaussian(x, 1.0)


@inner
def _sum_lines(model: Model, group: int, place: float) -> None:
    """Add a group's lines to E and tau, at this place within each channel."""
    lines = model.lines
    unsmoothed = model.unsmoothed
    for line in range(lines.first[group], lines.first[group + 1]):
        multiplet = lines.multiplet[line]
        brightness = lines.strengths[line] * model.terms[multiplet, BRIGHTNESS, 0]
        opacity = lines.strengths[line] * model.terms[multiplet, OPACITY, 0]
        first = model.spans[line, 0]
        distance = ramp() + (first + place - model.places[line, 0])
        sigmas_per_channel = model.places[line, 1]
        for start in range(first, model.spans[line, 1], LANES):
            shape = _profile(distance, sigmas_per_channel)[1]
            add_to(unsmoothed, (_EMISSION, start), brightness * shape)
            add_to(unsmoothed, (_DEPTH, start), opacity * shape)
            distance += float(LANES)


@inner
def _saturate(unsmoothed: Array, blocks: Array, weight: float) -> None:
    """Add E beta to T, and fill dT/dE and dT/dtau, all times a node's weight. E and tau are cleared."""
    for start in blocks:
        emission = weight * load(unsmoothed, (_EMISSION, start))
        beta, fall = escape_terms(load(unsmoothed, (_DEPTH, start)))
        add_to(unsmoothed, (_INTENSITY, start), emission * beta)
        store(unsmoothed, (_BY_EMISSION, start), weight * beta)
        store(unsmoothed, (_BY_DEPTH, start), 0.0 - emission * fall)
        store(unsmoothed, (_EMISSION, start), 0.0)
        store(unsmoothed, (_DEPTH, start), 0.0)


@inner
def _differentiate(model: Model, group: int, place: float, sigma: float) -> None:
    """Add a group's lines to the derivatives of T, with dg/dv_0 = g x/sigma and dg/dsigma = g x^2/sigma."""
    lines = model.lines
    unsmoothed = model.unsmoothed
    per_sigma = 1 / sigma
    for line in range(lines.first[group], lines.first[group + 1]):
        brightness = model.terms[lines.multiplet[line], BRIGHTNESS]
        opacity = model.terms[lines.multiplet[line], OPACITY]
        strength = lines.strengths[line]
        first = model.spans[line, 0]
        distance = ramp() + (first + place - model.places[line, 0])
        sigmas_per_channel = model.places[line, 1]
        for start in range(first, model.spans[line, 1], LANES):
            x, shape = _profile(distance, sigmas_per_channel)
            by_brightness = strength * shape * load(unsmoothed, (_BY_EMISSION, start))
            by_opacity = strength * shape * load(unsmoothed, (_BY_DEPTH, start))
            by_velocity = (brightness[0] * by_brightness + opacity[0] * by_opacity) * (x * per_sigma)
            add_to(unsmoothed, (_GRADIENT + VELOCITY, start), by_velocity)
            add_to(unsmoothed, (_GRADIENT + SIGMA, start), by_velocity * x)
            # A term's derivative by parameter i is in its column 1 + i.
            for column in range(1 + AMPLITUDE, brightness.size):
                by_parameter = brightness[column] * by_brightness + opacity[column] * by_opacity
                add_to(unsmoothed, (_GRADIENT - 1 + column, start), by_parameter)
            distance += float(LANES)


@inner
def _observe(model: Model, band: int, nodes: int, blocks: Array, row: int, target: int, adds: bool) -> None:
    """Smooth and weight a row of `unsmoothed`, put it in the target row of `rows` or add it to that, and clear it.

    T changes its sign on the way, since it goes into the residual.
    """
    rows = model.rows
    unsmoothed = model.unsmoothed
    kind = FROM_MEANS if nodes > 1 else FROM_CENTRES
    sign = -1.0 if row == _INTENSITY else 1.0
    for start in blocks:
        observed = sign * load(rows, (WEIGHT, start)) * filtered(model.bands, band, kind, unsmoothed, row, start)
        store(rows, (target, start), observed + load(rows, (target, start)) if adds else observed)
    for start in blocks:
        store(unsmoothed, (row, start), 0.0)


@inner
def _observe_derivatives(model: Model, band: int, nodes: int, blocks: Array, component: int, adds: bool) -> None:
    """Move the derivatives of T into a component's rows of the Jacobian, as `_observe` does."""
    size = model.emitter.size
    for i in range(size):
        _observe(model, band, nodes, blocks, _GRADIENT + i, DERIVATIVES + component * size + i, adds)


@formula
def _nodes(bands: Bands, band: int, sigma: float) -> int:
    """Return the number of places within a channel that a line with this sigma, in km/s, needs."""
    width = sigma * channel_density(bands, band)
    if not 0 < width < _RESOLVED:
        return 1
    return min(math.ceil(1.3 / width + 0.5), _MOST_NODES)


@inner
def radiate(model: Model, component: int, velocity: float, sigma: float) -> None:
    """Subtract from the residual a component with the model's present `terms`, and fill its rows of the Jacobian."""
    model.block_count[component] = 0
    for band in range(model.bands.file.size):
        earlier_blocks = model.block_count[component]
        nodes = _nodes(model.bands, band, sigma)
        _place_lines(model, band, band, component, velocity, sigma)
        blocks = model.blocks[component, earlier_blocks : model.block_count[component]]
        for node in range(nodes):
            _sum_lines(model, band, _NODE_PLACES[nodes, node])
            _saturate(model.unsmoothed, blocks, _NODE_WEIGHTS[nodes, node])
            _differentiate(model, band, _NODE_PLACES[nodes, node], sigma)
        _observe(model, band, nodes, blocks, _INTENSITY, RESIDUAL, True)
        _observe_derivatives(model, band, nodes, blocks, component, False)


@formula
def mixture_of(model: Model) -> int:
    """Return the number of the component, the last, in which `radiate_mixed` lists the blocks of all others."""
    return model.block_count.size - 1


@inner
def _place_mixture(model: Model, band: int, count: int, shapes: Array, earlier_blocks: Array) -> int:
    """Place all components' lines in one band, and list the blocks that any reaches. Return the nodes that they need.

    earlier_blocks: (component,) filled with the number of blocks that each has in the bands before this one.
    """
    bands = model.bands
    reached = model.reaches[mixture_of(model)]
    for block in range(bands.edges[band] // LANES, bands.edges[band + 1] // LANES):
        reached[block] = False
    nodes = 1
    for component in range(count):
        sigma = shapes[component, SIGMA]
        nodes = max(nodes, _nodes(bands, band, sigma))
        earlier_blocks[component] = model.block_count[component]
        _place_lines(model, band, component * bands.file.size + band, component, shapes[component, VELOCITY], sigma)
        for start in model.blocks[component, earlier_blocks[component] : model.block_count[component]]:
            reached[start // LANES] = True
    _list_blocks(model, band, mixture_of(model))
    return nodes


@inner
def radiate_mixed(model: Model, count: int, shapes: Array, earlier_blocks: Array) -> None:
    """Subtract from the residual `count` components whose opacities add, and fill their rows of the Jacobian.

    Each has lines of its own, in the groups component * bands + band.

    shapes: (component, 2) velocity and sigma, in km/s.
    earlier_blocks: (component,) scratch.
    """
    bands = model.bands.file.size
    mixture = mixture_of(model)
    for component in range(mixture + 1):
        model.block_count[component] = 0
    for band in range(bands):
        first_block = model.block_count[mixture]
        nodes = _place_mixture(model, band, count, shapes, earlier_blocks)
        all_blocks = model.blocks[mixture, first_block : model.block_count[mixture]]
        for node in range(nodes):
            place = _NODE_PLACES[nodes, node]
            for component in range(count):
                _sum_lines(model, component * bands + band, place)
            _saturate(model.unsmoothed, all_blocks, _NODE_WEIGHTS[nodes, node])
            for component in range(count):
                _differentiate(model, component * bands + band, place, shapes[component, SIGMA])
                blocks = model.blocks[component, earlier_blocks[component] : model.block_count[component]]
                _observe_derivatives(model, band, nodes, blocks, component, node > 0)
        _observe(model, band, nodes, all_blocks, _INTENSITY, RESIDUAL, True)


@inner
def restore_residual(rows: Array, source: int) -> None:
    """Copy another of a model's rows into the residual."""
    for start in range(0, rows.shape[1], LANES):
        store(rows, (RESIDUAL, start), load(rows, (source, start)))


@inner
def set_aside(model: Model, component: int, amplitude: float) -> None:
    """Keep the data less all other components, so that `evaluate` can vary this one alone."""
    rows = model.rows
    for start in range(0, rows.shape[1], LANES):
        store(rows, (_SET_ASIDE, start), load(rows, (RESIDUAL, start)))
    # A component is its amplitude times its derivative by that.
    by_amplitude = DERIVATIVES + component * model.emitter.size + AMPLITUDE
    for start in blocks_of(model, component):
        add_to(rows, (_SET_ASIDE, start), amplitude * load(rows, (by_amplitude, start)))


@inner
def evaluate(model: Model, parameters: Array, count: int, only: int) -> float:
    """Fill the residual and the Jacobian for the first `count` components, side by side, and return chi-square.

    parameters: (component * parameter,).
    only: the one component that is evaluated, after `set_aside`; or ALL.
    """
    size = model.emitter.size
    restore_residual(model.rows, DATA if only == ALL else _SET_ASIDE)
    first, stop = (0, count) if only == ALL else (only, only + 1)
    for component in range(first, stop):
        values = parameters[component * size : (component + 1) * size]
        excite(model.emitter, values, model.fixed_contrast[component], model.terms)
        radiate(model, component, values[VELOCITY], values[SIGMA])
    return residual_chi2(model.rows)


@inner
def residual_chi2(rows: Array) -> float:
    """Return the sum of the squared residual, from a model's rows."""
    # Two sums take turns, so that an addition need not wait for the one before it.
    even = zeros()
    odd = zeros()
    for start in range(0, rows.shape[1], LANES):
        even, odd = odd, even + np.square(load(rows, (RESIDUAL, start)))
    return total(even + odd)


@inner
def load_spectrum(model: Model, kelvins: Array, noise: Array) -> float:
    """Fill the model's data and weights from a pixel's spectrum, and return the chi-square of no line.

    kelvins: (channel,) float32 K; NaN where blank.
    noise: (band,) K; a band without a positive one gets no weight.
    """
    bands = model.bands
    data = model.rows[DATA]
    weight = model.rows[WEIGHT]
    for band in range(noise.size):
        start = bands.edges[band]
        stop = bands.edges[band + 1]
        scale = np.float32(1 / noise[band] if noise[band] > 0 else 0.0)
        _weigh(kelvins[start:stop], bands.weight[start:stop], scale, data[start:stop], weight[start:stop])
    return weighted_sum(data, data)


@inner
def _weigh(kelvins: Array, relative: Array, scale: np.float32, data: Array, weight: Array) -> None:
    for i in range(kelvins.size):
        # Blanks are handled without a branch, so that the loop vectorises.
        is_known = kelvins[i] == kelvins[i]
        weight[i] = relative[i] * scale * np.float32(is_known)
        data[i] = (kelvins[i] if is_known else np.float32(0)) * relative[i] * scale


@kernel
def render_models(model: Model, parameters: Array, counts: Array, spectra: Array) -> None:
    """Fill each pixel's spectrum with its model, or with NaN if it has no component.

    model: a new one, whose data are still 0.
    parameters: (pixel, component * parameter).
    counts: (pixel,) of components.
    spectra: (pixel, channel) K.
    """
    for start in range(0, spectra.shape[1], LANES):
        store(model.rows, (WEIGHT, start), 1.0)
    for pixel in range(counts.size):
        evaluate(model, parameters[pixel], counts[pixel], ALL)
        for i in range(spectra.shape[1]):
            spectra[pixel, i] = -model.rows[RESIDUAL, i] if counts[pixel] else np.nan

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
from .bands import FROM_CENTRES, FROM_MEANS, Bands, Lines, channel_at, filtered
from .emitters import AMPLITUDE, BRIGHTNESS, OPACITY, SIGMA, VELOCITY, Emitter, excite

NARROWEST_CHANNELS = 0.2
ALL = -1
# Rows of `Model.rows`; those of the derivatives follow.
DATA, WEIGHT, RESIDUAL, SPARE, _SET_ASIDE, DERIVATIVES = range(6)
# Rows of `Model.unsmoothed`: E and then beta, tau and then E dbeta/dtau, and T; those of the derivatives follow.
_EMISSION, _DEPTH, _INTENSITY, _SLOPES = range(4)
# Of a multiplet's brightness: a line is followed down to this.
_FAINTEST = 1e-5
# Gauss-Legendre rules across a channel: (number of nodes, place or weight, node).
_MOST_NODES = 8
_RULES = np.zeros((_MOST_NODES + 1, 2, _MOST_NODES))
for _count in range(1, _MOST_NODES + 1):
    _RULES[_count, :, :_count] = np.array(np.polynomial.legendre.leggauss(_count)) / 2


class Model(Record):
    """The model in one pixel. Spectra are in units of their noise, and float32."""

    bands: Bands
    lines: Lines
    emitter: Emitter
    held_contrast: Array  # (component,) f dJ where T_ex is held, else NaN
    rows: Array  # (DERIVATIVES + component * parameter + 3, channel); a derivative holds only on its blocks
    blocks: Array  # (component, block) the first channel of each block that the component reaches
    block_count: Array  # (component,)
    reaches: Array  # (component, block) bool
    terms: Array  # from `excite`
    places: Array  # (line, 2): its centre in channels, and sigmas per channel
    spans: Array  # (line, 2) the channels that it reaches, in whole blocks
    unsmoothed: Array  # (_SLOPES + parameter, channel); 0 between uses


def new_model(bands: Bands, lines: Lines, emitter: Emitter, components: int) -> Model:
    channels, blocks = bands.velocity.size, bands.always.size
    return Model(
        bands=bands,
        lines=lines,
        emitter=emitter,
        held_contrast=np.full(components, np.nan),
        rows=np.zeros((DERIVATIVES + components * emitter.size + 3, channels), np.float32),
        blocks=np.zeros((components, blocks + 1), np.int64),
        block_count=np.zeros(components, np.int64),
        reaches=np.zeros((components, blocks), bool),
        terms=np.zeros((emitter.opacity.size, 2, 1 + emitter.size), np.float32),
        places=np.zeros((lines.offsets.size, 2)),
        spans=np.zeros((lines.offsets.size, 2), np.int64),
        unsmoothed=np.zeros((_SLOPES + emitter.size, channels), np.float32),
    )


@inner
def _list_blocks(model: Model, band: int, component: int) -> None:
    count, blocks, reaches = model.block_count[component], model.blocks[component], model.reaches[component]
    for block in range(model.bands.edges[band] // LANES, model.bands.edges[band + 1] // LANES):
        blocks[count] = block * LANES
        count += reaches[block]
    model.block_count[component] = count


@inner
def _place_lines(model: Model, band: int, group: int, component: int, velocity: float, sigma: float) -> None:
    """Find where a group of the band's lines lie, and add the blocks that they reach to the component's."""
    bands, lines, reaches = model.bands, model.lines, model.reaches[component]
    first, last = bands.edges[band] // LANES, bands.edges[band + 1] // LANES
    for block in range(first, last):
        reaches[block] = bands.always[block]
    known, fading = -1, 0.0
    for line in range(lines.first[group], lines.first[group + 1]):
        if lines.multiplet[line] != known:
            known = lines.multiplet[line]
            fading = 2 * math.log(max(np.float64(model.terms[known, OPACITY, 0]), 1.0) / _FAINTEST)
        centre, density = channel_at(bands, band, velocity + lines.offsets[line] * (1 - velocity / LIGHT_SPEED_KMS))
        density *= 1 - lines.offsets[line] / LIGHT_SPEED_KMS
        reach = math.sqrt(max(fading + 2 * lines.log_strengths[line], 4.0)) * sigma * density
        reach += bands.reach[band, FROM_CENTRES]
        start = max(math.floor((centre - reach + 0.5) / LANES), first)
        stop = min(math.floor((centre + reach + 0.5) / LANES) + 1, last)
        model.places[line, 0], model.places[line, 1] = centre, 1 / (sigma * density)
        model.spans[line, 0], model.spans[line, 1] = start * LANES, stop * LANES
        for block in range(start, stop):
            reaches[block] = True
    _list_blocks(model, band, component)


@formula
def _profile(distance: Lanes, step: float) -> tuple[Lanes, Lanes]:
    """x and exp(-x^2/2). Beyond 7 sigma, products would be too small for single precision to handle fast."""
    x = np.minimum(np.maximum(distance * step, -7.0), 7.0)
    return x, gaussian(x, 1.0)


@inner
def _sum_lines(model: Model, group: int, node: float) -> None:
    """E and tau, at this place within each channel."""
    lines, sums = model.lines, model.unsmoothed
    for line in range(lines.first[group], lines.first[group + 1]):
        brightness = lines.strengths[line] * model.terms[lines.multiplet[line], BRIGHTNESS, 0]
        opacity = lines.strengths[line] * model.terms[lines.multiplet[line], OPACITY, 0]
        distance, step = ramp() + (model.spans[line, 0] + node - model.places[line, 0]), model.places[line, 1]
        for start in range(model.spans[line, 0], model.spans[line, 1], LANES):
            shape = _profile(distance, step)[1]
            add_to(sums, (_EMISSION, start), brightness * shape)
            add_to(sums, (_DEPTH, start), opacity * shape)
            distance += float(LANES)


@inner
def _saturate(sums: Array, blocks: Array, weight: float) -> None:
    """T = E beta, and the two factors of dT = beta dE + E beta' dtau."""
    for start in blocks:
        emission = weight * load(sums, (_EMISSION, start))
        beta, fall = escape_terms(load(sums, (_DEPTH, start)))
        add_to(sums, (_INTENSITY, start), emission * beta)
        store(sums, (_EMISSION, start), weight * beta)
        store(sums, (_DEPTH, start), 0.0 - emission * fall)


@inner
def _differentiate(model: Model, group: int, node: float, sigma: float) -> None:
    """Add each line's share of dT, with dg/dv_0 = g x/sigma and dg/dsigma = g x^2/sigma."""
    lines, sums = model.lines, model.unsmoothed
    for line in range(lines.first[group], lines.first[group + 1]):
        brightness, opacity = (
            model.terms[lines.multiplet[line], BRIGHTNESS],
            model.terms[lines.multiplet[line], OPACITY],
        )
        distance, step = ramp() + (model.spans[line, 0] + node - model.places[line, 0]), model.places[line, 1]
        strength, per_sigma = lines.strengths[line], 1 / sigma
        for start in range(model.spans[line, 0], model.spans[line, 1], LANES):
            x, shape = _profile(distance, step)
            by_brightness = strength * shape * load(sums, (_EMISSION, start))
            by_opacity = strength * shape * load(sums, (_DEPTH, start))
            by_velocity = (brightness[0] * by_brightness + opacity[0] * by_opacity) * (x * per_sigma)
            add_to(sums, (_SLOPES + VELOCITY, start), by_velocity)
            add_to(sums, (_SLOPES + SIGMA, start), by_velocity * x)
            for i in range(1 + AMPLITUDE, brightness.size):
                add_to(sums, (_SLOPES - 1 + i, start), brightness[i] * by_brightness + opacity[i] * by_opacity)
            distance += float(LANES)


@inner
def _clear(sums: Array, row: int, blocks: Array) -> None:
    for start in blocks:
        store(sums, (row, start), 0.0)


@inner
def _observe(model: Model, band: int, nodes: int, blocks: Array, row: int, target: int, adds: bool) -> None:
    """Smooth and weigh a row of `unsmoothed`, and put it in one of `rows`. T is taken from that."""
    rows, sums, kind = model.rows, model.unsmoothed, FROM_MEANS if nodes > 1 else FROM_CENTRES
    sign = -1.0 if row == _INTENSITY else 1.0
    for start in blocks:
        seen = sign * load(rows, (WEIGHT, start)) * filtered(model.bands, band, kind, sums, row, start)
        store(rows, (target, start), seen + load(rows, (target, start)) if adds else seen)
    _clear(sums, row, blocks)


@inner
def _observe_slopes(model: Model, band: int, nodes: int, blocks: Array, component: int, adds: bool) -> None:
    size = model.emitter.size
    for i in range(size):
        _observe(model, band, nodes, blocks, _SLOPES + i, DERIVATIVES + component * size + i, adds)


@formula
def _nodes(bands: Bands, band: int, sigma: float) -> int:
    """How many places within a channel a line of this width needs."""
    width = sigma * bands.axis[band, 2]
    return min(math.ceil(1.3 / width + 0.5), _MOST_NODES) if 0 < width < 1.5 else 1


@inner
def radiate(model: Model, component: int, velocity: float, sigma: float) -> None:
    """Take a component with these `terms` from the residual, and fill its derivatives."""
    model.block_count[component], sums = 0, model.unsmoothed
    for band in range(model.bands.file.size):
        before, nodes = model.block_count[component], _nodes(model.bands, band, sigma)
        _place_lines(model, band, band, component, velocity, sigma)
        blocks = model.blocks[component, before : model.block_count[component]]
        for node in range(nodes):
            _sum_lines(model, band, _RULES[nodes, 0, node])
            _saturate(sums, blocks, _RULES[nodes, 1, node])
            _differentiate(model, band, _RULES[nodes, 0, node], sigma)
            _clear(sums, _EMISSION, blocks)
            _clear(sums, _DEPTH, blocks)
        _observe(model, band, nodes, blocks, _INTENSITY, RESIDUAL, True)
        _observe_slopes(model, band, nodes, blocks, component, False)


@inner
def radiate_mixed(model: Model, count: int, shapes: Array, before: Array) -> None:
    """The same for components that share one tau, each with its own lines: group component * bands + band.

    shapes: (component, 2) velocity and sigma. before: (component,) scratch. The model's last component gets all blocks.
    """
    sums, bands, whole = model.unsmoothed, model.bands.file.size, model.block_count.size - 1
    for component in range(whole + 1):
        model.block_count[component] = 0
    for band in range(bands):
        nodes, opening, reached = 1, model.block_count[whole], model.reaches[whole]
        first, last = model.bands.edges[band] // LANES, model.bands.edges[band + 1] // LANES
        for block in range(first, last):
            reached[block] = False
        for own in range(count):
            before[own], nodes = model.block_count[own], max(nodes, _nodes(model.bands, band, shapes[own, SIGMA]))
            _place_lines(model, band, own * bands + band, own, shapes[own, VELOCITY], shapes[own, SIGMA])
            for start in model.blocks[own, before[own] : model.block_count[own]]:
                reached[start // LANES] = True
        _list_blocks(model, band, whole)
        blocks = model.blocks[whole, opening : model.block_count[whole]]
        for node in range(nodes):
            for own in range(count):
                _sum_lines(model, own * bands + band, _RULES[nodes, 0, node])
            _saturate(sums, blocks, _RULES[nodes, 1, node])
            for own in range(count):
                _differentiate(model, own * bands + band, _RULES[nodes, 0, node], shapes[own, SIGMA])
                _observe_slopes(
                    model, band, nodes, model.blocks[own, before[own] : model.block_count[own]], own, node > 0
                )
            _clear(sums, _EMISSION, blocks)
            _clear(sums, _DEPTH, blocks)
        _observe(model, band, nodes, blocks, _INTENSITY, RESIDUAL, True)


@inner
def restore_residual(rows: Array, source: int) -> None:
    for start in range(0, rows.shape[1], LANES):
        store(rows, (RESIDUAL, start), load(rows, (source, start)))


@inner
def set_aside(model: Model, component: int, amplitude: float) -> None:
    """Keep the data less all other components, so that `evaluate` can vary this one alone."""
    rows, by_amplitude = model.rows, DERIVATIVES + component * model.emitter.size + AMPLITUDE
    for start in range(0, rows.shape[1], LANES):
        store(rows, (_SET_ASIDE, start), load(rows, (RESIDUAL, start)))
    for start in model.blocks[component, : model.block_count[component]]:
        add_to(rows, (_SET_ASIDE, start), amplitude * load(rows, (by_amplitude, start)))


@inner
def evaluate(model: Model, parameters: Array, count: int, only: int) -> float:
    """Fill the residual and the derivatives for the first `count` components, and return chi-square.

    only: the one that was set aside, or ALL.
    """
    rows, size = model.rows, model.emitter.size
    restore_residual(rows, DATA if only == ALL else _SET_ASIDE)
    for component in range(max(only, 0), count if only == ALL else only + 1):
        own = parameters[component * size : (component + 1) * size]
        excite(model.emitter, own, model.held_contrast[component], model.terms)
        radiate(model, component, own[VELOCITY], own[SIGMA])
    return residual_chi2(rows)


@inner
def residual_chi2(rows: Array) -> float:
    even, odd = zeros(), zeros()
    for start in range(0, rows.shape[1], LANES):
        even, odd = odd, even + np.square(load(rows, (RESIDUAL, start)))
    return total(even + odd)


@inner
def load_spectrum(model: Model, kelvins: Array, noise: Array) -> float:
    """Weigh a pixel's spectrum (channel,) by its noise (band,), both in K. Returns the chi-square of no line."""
    bands, data, weight = model.bands, model.rows[DATA], model.rows[WEIGHT]
    for band in range(noise.size):
        start, stop = bands.edges[band], bands.edges[band + 1]
        scale = np.float32(1 / noise[band] if noise[band] > 0 else 0.0)
        _weigh(kelvins[start:stop], bands.weight[start:stop], scale, data[start:stop], weight[start:stop])
    return weighted_sum(data, data)


@inner
def _weigh(kelvins: Array, relative: Array, scale: np.float32, data: Array, weight: Array) -> None:
    for i in range(kelvins.size):
        known = kelvins[i] == kelvins[i]
        weight[i] = relative[i] * scale * np.float32(known)
        data[i] = (kelvins[i] if known else np.float32(0)) * relative[i] * scale


@kernel
def render_models(model: Model, parameters: Array, counts: Array, spectra: Array) -> None:
    """Fill spectra (pixel, channel) in K from parameters (pixel, component * parameter), in a new `Model`."""
    for start in range(0, spectra.shape[1], LANES):
        store(model.rows, (WEIGHT, start), 1.0)
    for pixel in range(counts.size):
        evaluate(model, parameters[pixel], counts[pixel], ALL)
        for i in range(spectra.shape[1]):
            spectra[pixel, i] = -model.rows[RESIDUAL, i] if counts[pixel] else np.nan

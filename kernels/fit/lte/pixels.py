"""The loops over pixels: fitting whole bands, and drawing the fits."""

import math

import numpy as np

from ...jit import Array, Record, inner, kernel
from ...jit.lanes import LANES, load, store
from ...model.emitters import SIGMA
from ...model.spectrum import DATA, WEIGHT, load_spectrum
from ...physics import flags
from ...physics.column import conditions_at
from .outliers import find_tolerance, is_masked, mask_outliers, read_residual, trust_all
from .results import BITS, COUNT, EACH, EVIDENCE_WEIGHT, describe_members, limit_absent
from .selection import Rules, find_members
from .state import (
    BACKGROUND,
    CONTINUUM,
    DIMMING,
    LEFT,
    OBSERVED,
    PARAMETERS,
    PRECISION,
    SENSITIVITY,
    SIGN,
    SPECIES,
    TRUST,
    FitState,
    evaluate_gas,
    pick_lines,
    share_out,
    share_row,
    species_of,
)


class BandPixels(Record):
    kelvins: Array  # (pixel, channel) float32
    noise: Array  # (pixel, band) K
    continuum: Array  # (pixel, band) K
    noise_freedom: Array  # (pixel,)
    levelled: Array  # (pixel,) a baseline was fitted in some band
    sign: Array  # (pixel,) of the lines; 0 for either
    conditions: Array  # (Conditions, pixel or 1)
    limits: Array  # (pixel, species, 2, PARAMETERS)
    expected: Array  # (pixel, species, EXPECTATIONS)


def blank_results(pixels: int, species: int, components: int) -> Array:
    """(pixel, species, column)."""
    out = np.full((pixels, species, EACH + 2 * PARAMETERS * components), np.nan, np.float32)
    out[..., [COUNT, BITS, EVIDENCE_WEIGHT]] = 0
    return out


@inner
def _load(gas: FitState, pixels: BandPixels, pixel: int) -> bool:
    """Returns whether its conditions allow a solution."""
    at, rows, check = conditions_at(pixels.conditions, pixel), gas.model.rows, 0.0
    power = load_spectrum(gas.model, pixels.kelvins[pixel], pixels.noise[pixel])
    for start in range(0, rows.shape[1], LANES):
        for row, source in ((OBSERVED, DATA), (LEFT, DATA), (PRECISION, WEIGHT)):
            store(gas.channels, (row, start), load(rows, (source, start)))
        store(gas.channels, (TRUST, start), 1.0)
    for band in range(gas.sky.shape[1]):
        gas.sky[SENSITIVITY, band] = 1 / pixels.noise[pixel, band] if pixels.noise[pixel, band] > 0 else 1e-30
        gas.sky[CONTINUUM, band] = pixels.continuum[pixel, band]
        check += pixels.continuum[pixel, band]
    gas.assumed[BACKGROUND], gas.assumed[DIMMING], gas.assumed[SIGN] = at.background, at.filling, pixels.sign[pixel]
    for species in range(gas.limits.shape[0]):
        for side in range(2):
            for i in range(PARAMETERS):
                gas.limits[species, side, i] = pixels.limits[pixel, species, side, i]
                check += gas.limits[species, side, i]
    gas.count[0] = 0
    return bool(math.isfinite(check + power) and at.filling > 0 and at.background >= 0)


@kernel
def fit_bands(gas: FitState, pixels: BandPixels, rules: Rules, wanted: Array, out: Array, slopes: Array) -> None:
    """Fill the wanted pixels of `blank_results`, and of slopes (pixel, species, quantity, input)."""
    for pixel in wanted:
        if not _load(gas, pixels, pixel):
            for own in out[pixel]:
                own[BITS] = flags.NO_SOLUTION
            continue
        best = find_members(gas, pixels.expected[pixel], rules)
        if gas.count[0]:
            at = conditions_at(pixels.conditions, pixel)
            describe_members(gas, at, pixels.noise_freedom[pixel], pixels.levelled[pixel], out[pixel], slopes[pixel])
        is_whole = True
        for own in out[pixel]:
            is_whole = is_whole and own[COUNT] > 0
        if not is_whole:
            limit_absent(gas, pixels.expected[pixel], best, rules, out[pixel])


@kernel
def draw_bands(gas: FitState, pixels: BandPixels, results: Array, spectra: Array, masked: Array) -> None:
    """Fill spectra (species, pixel, channel) in K with each one's part of the model, and masked (pixel, channel)."""
    model = gas.model
    for pixel in range(results.shape[0]):
        if not _load(gas, pixels, pixel):
            continue
        for species in range(results.shape[1]):
            for component in range(int(results[pixel, species, COUNT])):
                own = gas.members[gas.count[0]]
                for i in range(PARAMETERS):
                    own[i] = results[pixel, species, EACH + 2 * PARAMETERS * component + i]
                own[SPECIES] = species
                gas.count[0] += 1
        pick_lines(gas)
        trust_all(gas)
        evaluate_gas(gas)
        read_residual(gas)
        mask_outliers(gas, find_tolerance(gas), math.exp(gas.members[0, SIGMA]) if gas.count[0] else 3 * gas.finest)
        for i in range(masked.shape[1]):
            masked[pixel, i], model.rows[WEIGHT, i] = is_masked(gas, i), 1.0
        share_out(gas)
        for member in range(gas.count[0]):
            for start in model.blocks[member, : model.block_count[member]]:
                for i in range(start, start + LANES):
                    spectra[species_of(gas, member), pixel, i] += model.rows[share_row(gas, member), i]

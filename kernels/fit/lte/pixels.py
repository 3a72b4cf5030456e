"""The loops over pixels: fitting whole bands, and drawing the fits."""

import math

import numpy as np

from ...jit import Array, Record, inner, kernel
from ...jit.lanes import LANES, load, store
from ...model.spectrum import DATA, WEIGHT, blocks_of, load_spectrum
from ...physics import flags
from ...physics.column import conditions_at
from .limits import limit_absent
from .outliers import find_tolerance, is_masked, mask_outliers, read_misfit, reset_weights
from .results import BITS, COUNT, EACH, EVIDENCE_WEIGHT, describe_members
from .selection import Rules, find_members
from .state import (
    BACKGROUND,
    FILLING,
    MISFIT,
    OBSERVED,
    PARAMETERS,
    PRECISION,
    ROBUST_WEIGHT,
    SIGN,
    SPECIES,
    FitState,
    band_count,
    default_sigma,
    evaluate_members,
    first_sigma,
    pick_lines,
    share_out,
    share_row,
    species_count,
    species_of,
)


class BandPixels(Record):
    """A tile's data, and what is assumed of each pixel."""

    kelvins: Array  # (pixel, channel) float32; NaN where blank
    noise: Array  # (pixel, band) K
    continuum: Array  # (pixel, band) K
    noise_freedom: Array  # (pixel,) the degrees of freedom of the noise
    levelled: Array  # (pixel,) a baseline was fitted in some band
    sign: Array  # (pixel,) of the lines; 0 for either
    conditions: Array  # (Conditions, pixel or 1)
    limits: Array  # (pixel, species, 2, PARAMETERS)
    expected: Array  # (pixel, species, EXPECTATIONS)


def blank_results(pixels: int, species: int, components: int) -> Array:
    """Return a table (pixel, species, column) of results in which nothing is found yet."""
    results = np.full((pixels, species, EACH + 2 * PARAMETERS * components), np.nan, np.float32)
    results[..., [COUNT, BITS, EVIDENCE_WEIGHT]] = 0
    return results


@inner
def _load(state: FitState, pixels: BandPixels, pixel: int) -> bool:
    """Start a pixel's fit, with no members. Return whether its data and conditions allow a solution."""
    conditions = conditions_at(pixels.conditions, pixel)
    rows = state.model.rows
    # The sum of all inputs is finite only if each is.
    sum_of_inputs = load_spectrum(state.model, pixels.kelvins[pixel], pixels.noise[pixel])
    for start in range(0, rows.shape[1], LANES):
        store(state.channels, (OBSERVED, start), load(rows, (DATA, start)))
        store(state.channels, (MISFIT, start), load(rows, (DATA, start)))
        store(state.channels, (PRECISION, start), load(rows, (WEIGHT, start)))
        store(state.channels, (ROBUST_WEIGHT, start), 1.0)
    for band in range(band_count(state)):
        noise = pixels.noise[pixel, band]
        state.sensitivity[band] = 1 / noise if noise > 0 else 1e-30
        state.continuum[band] = pixels.continuum[pixel, band]
        sum_of_inputs += state.continuum[band]
    state.assumed[BACKGROUND] = conditions.background
    state.assumed[FILLING] = conditions.filling
    state.assumed[SIGN] = pixels.sign[pixel]
    for species in range(species_count(state)):
        for side in range(2):
            for i in range(PARAMETERS):
                state.limits[species, side, i] = pixels.limits[pixel, species, side, i]
                sum_of_inputs += state.limits[species, side, i]
    state.count[0] = 0
    return bool(math.isfinite(sum_of_inputs) and conditions.filling > 0 and conditions.background >= 0)


@inner
def _lacks_species(results: Array) -> bool:
    """Return whether any species of a pixel's results (species, column) has no component."""
    for row in results:  # noqa: SIM110 (Numba has no generator expressions)
        if not row[COUNT] > 0:
            return True
    return False


@kernel
def fit_bands(state: FitState, pixels: BandPixels, rules: Rules, wanted: Array, results: Array, slopes: Array) -> None:
    """Fit the pixels whose indices are `wanted`, and fill their part of the results.

    results: from `blank_results`.
    slopes: (pixel, species, quantity, input), for `describe_members`.
    """
    for pixel in wanted:
        if not _load(state, pixels, pixel):
            for row in results[pixel]:
                row[BITS] = flags.NO_SOLUTION
            continue
        best_start = find_members(state, pixels.expected[pixel], rules)
        if state.count[0]:
            conditions = conditions_at(pixels.conditions, pixel)
            describe_members(
                state, conditions, pixels.noise_freedom[pixel], pixels.levelled[pixel], results[pixel], slopes[pixel]
            )
        if _lacks_species(results[pixel]):
            limit_absent(state, pixels.expected[pixel], best_start, rules, results[pixel])


@inner
def _restore_members(state: FitState, results: Array) -> None:
    """Give a state that has no members those of a pixel's results (species, column)."""
    for species in range(results.shape[0]):
        for component in range(int(results[species, COUNT])):
            member = state.members[state.count[0]]
            for i in range(PARAMETERS):
                member[i] = results[species, EACH + 2 * PARAMETERS * component + i]
            member[SPECIES] = species
            state.count[0] += 1


@kernel
def draw_bands(state: FitState, pixels: BandPixels, results: Array, spectra: Array, masked: Array) -> None:
    """Draw the fits whose results `fit_bands` has given, and find their masks again.

    spectra: (species, pixel, channel) K, 0 on entry; filled with each species' part of the model.
    masked: (pixel, channel) bool.
    """
    model = state.model
    for pixel in range(results.shape[0]):
        if not _load(state, pixels, pixel):
            continue
        _restore_members(state, results[pixel])
        pick_lines(state)
        reset_weights(state)
        evaluate_members(state)
        read_misfit(state)
        sigma = first_sigma(state) if state.count[0] else default_sigma(state)
        mask_outliers(state, find_tolerance(state), sigma)
        for i in range(masked.shape[1]):
            masked[pixel, i] = is_masked(state, i)
            # With this weight, the model comes out in K.
            model.rows[WEIGHT, i] = 1.0
        share_out(state)
        for member in range(state.count[0]):
            spectrum = spectra[species_of(state, member), pixel]
            for start in blocks_of(model, member):
                for i in range(start, start + LANES):
                    spectrum[i] += model.rows[share_row(state, member), i]

"""The evidence for a continuum: a level or slope that lies under all parts of the band, and is not bent.

`screen` scores every pixel from its sums, and picks those that show more than noise. `find_continuum` judges scores.
"""

import numpy as np

from ..jit import Array, formula, inner, kernel

# The channels are judged in this many parts, to tell a continuum, which lies under all, from a line.
PARTS = 4
# Scores are the mean of each part in sigma, and then their bend: a continuum has none, and a broad line has.
BEND = PARTS
SCORES = PARTS + 1

# A continuum shows in a part that has this many sigma, and this fraction of the highest part's score.
_PART_SIGMAS = np.float32(2)
_PART_SHARE = np.float32(0.15)
# It is bent if the squared bend exceeds this, and this fraction of the sum of the parts' squared scores.
_BEND_SQUARED = np.float32(4**2)
_BEND_SHARE_SQUARED = np.float32(0.15**2)
# The same where it bends towards zero. A Gaussian with this much has fallen by a sixth at the ends of the band.
HUMP_SHARE = np.float32(0.05)
# The signal-to-noise ratio of a plain continuum: one so bright that such a bend would be seen.
PLAIN_SIGMAS = float(np.sqrt(_BEND_SQUARED) / HUMP_SHARE)


def bend_weights(parts: Array, channels: Array) -> Array:
    """Return the weights (PARTS,), of unit length, of the sum of the parts' scores that is 0 for any straight line.

    parts, channels: (candidate,) the part and the number of each candidate channel.
    """
    counts = np.bincount(parts, minlength=PARTS)
    if not counts.all():
        return np.zeros(PARTS)
    middles = np.bincount(parts, channels - channels.mean()) / counts
    # The third of the orthogonal polynomials over the parts.
    basis, triangle = np.linalg.qr(np.sqrt(counts)[:, None] * middles[:, None] ** np.arange(3))
    return np.ascontiguousarray(basis[:, 2] * np.sign(triangle[2, 2]))


@inner
def _sum_parts(count: Array, total: Array, scores: Array, channels: Array, explained: Array) -> None:
    """Set each part's score to its sum over the root of its count, in K.

    channels, explained: (pixel,), to which the parts' counts and their squared scores are added.
    """
    blocks, pixels = count.shape
    for part in range(PARTS):
        part_scores = scores[part]
        sums = total[part]
        # The scores first serve to count the part's channels.
        for x in range(pixels):
            part_scores[x] = 0
        for block in range(blocks):
            if block * PARTS // blocks == part:
                counts = count[block]
                for x in range(pixels):
                    part_scores[x] += counts[x]
        for x in range(pixels):
            channels[x] += part_scores[x]
            part_scores[x] = sums[x] / np.sqrt(max(part_scores[x], np.float32(1)))
            explained[x] += part_scores[x] * part_scores[x]


@kernel
def screen(
    count: Array,
    total: Array,
    highest: Array,
    rms: Array,
    inflation: float,
    limits: tuple[float, float],
    bending: Array,
    scores: Array,
    suspect: Array,
) -> None:
    """Mark the pixels whose sums show more than noise, and fill their scores.

    A part's score is its mean over the error that the scatter within the parts gives, as in an analysis of variance.

    count: (block, pixel), total: (PARTS, pixel) K and highest: (pixel,) K are from `add_power`.
    rms: (pixel,) K.
    inflation: channels per independent one, in a sum.
    limits: on a part's score, and on `highest` over the rms.
    bending: (PARTS,) from `bend_weights`.
    scores: (SCORES, pixel) float32.
    suspect: (pixel,) bool.
    """
    pixels = count.shape[1]
    score_limit = np.float32(limits[0])
    peak_limit = np.float32(limits[1])
    channels = np.zeros(pixels, np.float32)
    explained = np.zeros(pixels, np.float32)
    _sum_parts(count, total, scores, channels, explained)

    lost_freedom = np.float32(PARTS * inflation)
    inverse_error = np.empty(pixels, np.float32)
    for x in range(pixels):
        power = rms[x] * rms[x]
        variance = (power * channels[x] - explained[x]) / max(channels[x] - lost_freedom, np.float32(1))
        error = np.sqrt(max(variance, np.float32(0.01) * power) * np.float32(inflation))
        inverse_error[x] = np.float32(1) / error if power > 0 else 0
        suspect[x] = highest[x] > peak_limit * rms[x]

    bend = scores[BEND]
    for x in range(pixels):
        bend[x] = 0
    for part in range(PARTS):
        part_scores = scores[part]
        weight = np.float32(bending[part])
        for x in range(pixels):
            part_scores[x] *= inverse_error[x]
            bend[x] += weight * part_scores[x]
            suspect[x] |= abs(part_scores[x]) > score_limit


@formula
def is_hump(bend: float, level: float, power: float) -> bool:
    """Return whether a spectrum falls towards zero at both ends, as a line that overflows the band does.

    bend: in sigma, positive for a bowl. level: has the sign of the spectrum's mean. power: its chi-square about 0.
    """
    return bool((bend * level < 0) & (bend * bend > max(_BEND_SQUARED, HUMP_SHARE * HUMP_SHARE * power)))


@kernel
def find_continuum(scores: Array, level: float, found: Array, bent: Array) -> None:
    """Mark the pixels whose scores show a level or a slope, and those in which that is not straight.

    It must show at both ends, or in three of the parts.

    scores: (SCORES, pixel) float32.
    level: what the root of the sum of the parts' squared scores must exceed.
    found, bent: (pixel,) bool, to be filled.
    """
    first = scores[0]
    second = scores[1]
    third = scores[2]
    fourth = scores[3]
    bend = scores[BEND]
    for x in range(found.size):
        a = abs(first[x])
        b = abs(second[x])
        c = abs(third[x])
        d = abs(fourth[x])
        power = a * a + b * b + c * c + d * d
        at_both_ends = min(a, d)
        in_three_parts = min(max(a, d), min(b, c))
        highest = max(max(a, b), max(c, d))
        is_everywhere = max(at_both_ends, in_three_parts) > max(_PART_SIGMAS, _PART_SHARE * highest)
        found[x] = (power > np.float32(level * level)) & is_everywhere
        bent[x] = bend[x] * bend[x] > max(_BEND_SQUARED, _BEND_SHARE_SQUARED * power)
        bent[x] |= is_hump(bend[x], first[x] + second[x] + third[x] + fourth[x], power)

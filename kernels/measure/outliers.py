"""Two things that a sum over channels conceals: a spike, and a line whose sum a negative baseline cancels.

A cheap scan of every spectrum picks out the few that may have either, and only those are examined.
"""

import numpy as np

from ..jit import Array, kernel
from ..numerics.correlation import box_noise
from .decoding import Slab, kelvin, slab_row
from .moments import larger, smaller
from .noise import STRIP

# The rows of a scan: the height of the highest cusp in K, and the largest sum over consecutive channels in K km/s.
CUSP, BEST_RUN = range(2)
# The others carry the scan from one channel to the next.
_RUN, _LAST, _SECOND_LAST, _LAST_BEND, _SECOND_LAST_BEND, SCAN_ROWS = range(2, 8)
# A cusp is judged from this many channels on either side of it.
CUSP_REACH = 2
# The noise of a bend, T[c] - (T[c - 1] + T[c + 1]) / 2, over that of independent channels.
BEND_NOISE = 1.5**0.5
# The channels beside a spike bend the other way by half as much. Beside a line they bend less: by the first of these
# shares if its FWHM is 1.4 channels, and by the second if it is one channel, the least that any spectrum resolves.
CUSP_SHARE = 0.25
SHARPEST_LINE_SHARE = 0.4
# A point source falls to a half in the next pixel of a map with two pixels to a beam. This leaves room for noise.
_LEAST_NEIGHBOUR_SHARE = 0.4
# Each box is this much wider than the one before.
_BOX_GROWTH = 1.5
# K: larger samples are clipped, so that their differences stay finite in single precision.
_LARGEST = np.float32(1e30)
_ZERO = np.float32(0)
_HALF = np.float32(0.5)
_PER_CUSP_SHARE = np.float32(1 / CUSP_SHARE)


@kernel
def scan_channels(slab: Slab, width: Array, sign: float, is_last: bool, scan: Array) -> None:
    """Add a slab's channels to a scan (SCAN_ROWS, pixel), which is float32 and starts as zeros.

    The best run is found by Kadane's algorithm. Blank samples count as 0.

    width: (channel,) km/s. sign: of the line. is_last: whether the slab ends a stretch of the window.
    """
    channels = slab.starts.size
    blank = slab.blank
    for row in range(slab.rows):
        for first in range(0, slab.columns, STRIP):
            pixels = min(STRIP, slab.columns - first)
            start = row * slab.columns + first
            stop = start + pixels
            cusp = scan[CUSP, start:stop]
            best_run = scan[BEST_RUN, start:stop]
            run = scan[_RUN, start:stop]
            last = scan[_LAST, start:stop]
            second_last = scan[_SECOND_LAST, start:stop]
            last_bend = scan[_LAST_BEND, start:stop]
            second_last_bend = scan[_SECOND_LAST_BEND, start:stop]
            for step in range(channels + CUSP_REACH if is_last else channels):
                # Zeros follow the last channel, so that it is judged too.
                c = min(step, channels - 1)
                weight = np.float32(step < channels)
                source = slab_row(slab, c, row, first, pixels)
                gain = slab.gain[c] * weight
                offset = slab.offset[c] * weight
                signed_width = np.float32(sign * width[c])
                for x in range(pixels):
                    value = kelvin(source[x], gain, offset, blank)
                    value = smaller(larger(value, -_LARGEST), _LARGEST) if value == value else _ZERO
                    bend = last[x] - _HALF * (second_last[x] + value)
                    upward = smaller(last_bend[x], -_PER_CUSP_SHARE * larger(second_last_bend[x], bend))
                    downward = smaller(-last_bend[x], _PER_CUSP_SHARE * smaller(second_last_bend[x], bend))
                    cusp[x] = larger(cusp[x], larger(upward, downward))
                    second_last_bend[x] = last_bend[x]
                    last_bend[x] = bend
                    second_last[x] = last[x]
                    last[x] = value
                    run[x] = larger(run[x] + signed_width * value, _ZERO)
                    best_run[x] = larger(best_run[x], run[x])


def _bends(spectra: Array) -> Array:
    """Return T[c] - (T[c - 1] + T[c + 1]) / 2 along the first axis, for all channels but the two at the ends."""
    return spectra[1:-1] - (spectra[:-2] + spectra[2:]) / 2


def cusps(spectra: Array) -> tuple[Array, Array]:
    """Return the bend of each sample in K, and the share of it by which both its sides bend the other way.

    spectra: (channel, pixel) K, with CUSP_REACH more channels at each end than the results.
    """
    bends = _bends(spectra.astype(float))
    middle = bends[1:-1]
    with np.errstate(all="ignore"):
        return middle, np.minimum(-bends[:-2] / middle, -bends[2:] / middle)


def stands_alone(bend: Array, neighbours: Array) -> Array:
    """Return whether no adjacent pixel has a cusp like this one (cusp,), in its channel or the next.

    neighbours: (channel, cusp, neighbour) K, out to CUSP_REACH channels from the cusp.
    """
    shared = _bends(neighbours.astype(float)) / bend[:, None]
    return shared.max(axis=(0, 2)) < _LEAST_NEIGHBOUR_SHARE


def standing_area(spectra: Array, is_counted: Array, least_height: Array, correlation: Array) -> Array:
    """Return the area (pixel,) of the largest line that stands above zero or above both its flanks, or 0 if none does.

    It is found by a boxcar filter at several widths, and is in K times channels.

    spectra: (channel, pixel) K, positive in a line. is_counted: (channel, pixel), where a line's middle may be.
    least_height: (pixel,) K, the height that is significant in one channel. correlation: (lag,) of the noise.
    """
    channels = len(spectra)
    running = np.pad(np.cumsum(np.nan_to_num(spectra), axis=0, dtype=float), ((1, 0), (0, 0)))
    noise = box_noise(correlation, channels)
    largest = np.zeros(spectra.shape[1])
    width = 1
    while width <= channels:
        boxes = running[width:] - running[:-width]
        needed = least_height * noise[width]
        areas = np.where(boxes > needed, boxes, 0.0)
        if len(boxes) > 2 * width:
            above_flanks = boxes[width:-width] - np.maximum(boxes[: -2 * width], boxes[2 * width :])
            # The difference has the noise of two boxes.
            standing = np.where(above_flanks > np.sqrt(2) * needed, above_flanks, 0.0)
            areas[width:-width] = np.maximum(areas[width:-width], standing)
        largest = np.maximum(largest, (areas * is_counted[width // 2 :][: len(areas)]).max(axis=0))
        width = int(np.ceil(width * _BOX_GROWTH))
    return largest

"""A result in a few numbers: flag counts, typical values, and the source's totals."""

import math
from typing import Any

import numpy as np

from ...kernels.jit import Array
from ...kernels.numerics.statistics import threshold_of_best
from ...kernels.physics import flags
from ..engine.tiles import Tile
from .columns import NEEDED_MAPS, read_columns
from .provenance import Provenance, Summary
from .registry import FLAGS
from .result import StoredResult
from .totals import Membership, RegionSums, SourceScales, Totals, strips_of

# Medians and warnings come from an even sample of about this many pixels.
_SAMPLED_PIXELS = 1 << 16
_QUANTITIES_WITH_MEDIAN = ("ntot", "tau", "tex", "trot", "tkin", "density")
# A block of pixels is significant if noise makes any block so as rarely as it passes this many sigma.
_BOWL_SIGMAS = 4.0
# Bowls are worth a warning if their pixels' summed significance is this share of the source's.
_BOWL_SHARE = 0.05
# The share of the detected pixels that must want a second component for a warning.
_SECOND_COMPONENT_SHARE = 0.1


def overview_slices(shape: tuple[int, int], pixels: int) -> tuple[slice, slice]:
    """Return slices of every n-th row and column, which leave about this many pixels."""
    step = math.ceil(math.sqrt(math.prod(shape) / pixels))
    return slice(0, shape[0], step), slice(0, shape[1], step)


def fallback_temperature(provenance: Provenance, name: str, bits: Array) -> Array:
    """Return where the map `tex` or `trot` has a value that was assumed because it could not be measured."""
    facts = provenance.method_facts
    if facts.fits_profile:
        # It leaves out a T_rot that it could not measure, and assumes T_ex along with tau.
        marks = flags.TAU_UNCONSTRAINED | flags.UNDETECTED if name == "tex" else 0
    elif facts.fits_bands:
        marks = flags.TEMPERATURE_ASSUMED | flags.UNDETECTED
    else:
        marks = flags.TEMPERATURE_ASSUMED
    return np.asarray((bits & marks) != 0)


class _MapScan:
    """What one pass over a result's strips counts and sums."""

    def __init__(self, result: StoredResult) -> None:
        provenance = result.provenance
        self._result = result
        self.pixels_by_flags = np.zeros(2 * max(FLAGS), np.int64)
        self.brightest_pixel = [0, 0]  # x, y
        self._brightest_area = -1.0
        self.scales = SourceScales.of(provenance) if math.prod(provenance.shape) > 1 else SourceScales(None, None)
        # Over all pixels with an N or a limit, and over those with an N.
        self.field = RegionSums(provenance, 1)
        self.mapped = RegionSums(provenance, 1)
        # The same of the beam average, N times the filling factor.
        self._is_diluted = result.has("filling_factor") and self.scales.molecules is not None
        self.field_in_beam = RegionSums(provenance, 1) if self._is_diluted else self.field
        self.mapped_in_beam = RegionSums(provenance, 1) if self._is_diluted else self.mapped

    def add(self, strip: Tile) -> None:
        self.pixels_by_flags += np.bincount(self._result.flags(strip), minlength=self.pixels_by_flags.size)
        members = Membership.of_one_region(strip)
        columns = read_columns(self._result, strip)
        mapped_columns = columns.only_mapped()
        self.field.add(strip, members, columns)
        self.mapped.add(strip, members, mapped_columns)
        if self._is_diluted:
            filling = self._result.pixels("filling_factor", strip)
            self.field_in_beam.add(strip, members, columns.times(filling))
            self.mapped_in_beam.add(strip, members, mapped_columns.times(filling))

        area = np.where(columns.is_mapped, np.fmax(np.abs(self._result.pixels("moment0", strip)), 0.0), -1.0)
        best = int(np.argmax(area))
        if area[best] > self._brightest_area:
            self._brightest_area = float(area[best])
            self.brightest_pixel = [int(members.x[best]), int(members.y[best])]

    def pixels_with_any(self, bits: int) -> int:
        patterns = np.flatnonzero(self.pixels_by_flags)
        return int(self.pixels_by_flags[patterns[(patterns & bits) != 0]].sum())


def summarise(result: StoredResult) -> Summary:
    """Return the summary of a result whose maps are written."""
    provenance = result.provenance
    pixels = math.prod(provenance.shape)
    scan = _MapScan(result)
    # A user's Dataset may lack any map.
    if all(result.has(name) for name in (*NEEDED_MAPS, "moment0")):
        for strip in strips_of(provenance):
            scan.add(strip)

    by_flags = scan.pixels_by_flags
    summary: Summary = {
        "pixels": pixels,
        "mapped": int(scan.mapped.pixels[0]),
        "unflagged": int(by_flags[0]),
        "flags": {str(bit): scan.pixels_with_any(bit) for bit in FLAGS},
        "sound": int(by_flags[0] + by_flags[flags.BORROWED]),
        "detected": int(by_flags.sum()) - scan.pixels_with_any(flags.UNOBSERVED | flags.UNDETECTED),
    }
    if summary["mapped"]:
        summary |= _medians(result)
        summary["brightest_pixel"] = scan.brightest_pixel
    if scan.field.pixels[0]:
        summary["totals"] = _source_totals(scan)
    if pixels == 1:
        summary["values"] = {name: result.image(name).item() for name in provenance.maps}
    return summary


def _source_totals(scan: _MapScan) -> dict[str, float]:
    has_mapped = scan.mapped.pixels[0] > 0
    totals: dict[str, Totals] = {}
    if has_mapped:
        totals["mean_ntot"] = scan.mapped.means()
    totals["field_mean_ntot"] = scan.field.means()
    if scan.scales.molecules:
        totals["molecules"] = scan.field_in_beam.sums().times(scan.scales.molecules)
    if scan.scales.solar_masses:
        totals["mass_solar"] = scan.field_in_beam.sums().times(scan.scales.solar_masses)
        detected = scan.mapped_in_beam.sums() if has_mapped else Totals(*np.zeros((3, 1)))
        totals["detected_mass_solar"] = detected.times(scan.scales.solar_masses)

    numbers = {}
    for name, total in totals.items():
        numbers[name] = total.value.item()
        numbers[f"{name}_error"] = total.error.item()
        numbers[f"{name}_error_stat"] = total.noise.item()
    return numbers


def _is_assumed_everywhere(provenance: Provenance, name: str) -> bool:
    facts = provenance.method_facts
    if name in facts.fixed:
        return True
    if name != "tex" or not facts.assumes_tex:
        return False
    given = provenance.physics.get("tex")
    is_fitted = facts.fits_bands and given is None
    return not is_fitted and given != "peak"


def _medians(result: StoredResult) -> dict[str, dict[str, Any]]:
    """Return typical values, and which pixels each is over. Measured and assumed temperatures are never mixed."""
    provenance = result.provenance
    rows, columns = overview_slices(provenance.shape, _SAMPLED_PIXELS)
    counted = "sampled pixels" if rows.step > 1 else "pixels"
    is_mapped = ~np.isnan(result.image("ntot", rows, columns))
    bits = result.image("flags", rows, columns)
    medians = {}
    descriptions = {}
    for name in filter(result.has, _QUANTITIES_WITH_MEDIAN):
        values = result.image(name, rows, columns)
        chosen = is_mapped & ~np.isnan(values)
        is_assumed = _is_assumed_everywhere(provenance, name)
        if name in ("tex", "trot"):
            is_measured = chosen & ~fallback_temperature(provenance, name, bits)
            if is_measured.any():
                chosen = is_measured
            else:
                is_assumed = True
        if not chosen.any():
            continue
        if is_assumed:
            which = "where it is assumed"
        elif name == "ntot":
            which = "with N"
        else:
            which = "where it is measured"
        medians[name] = float(np.median(values[chosen]))
        descriptions[name] = f"{chosen.sum()} {counted} {which}"
    return {"median": medians, "median_over": descriptions}


def _block_sums(image: Array, side: int) -> Array:
    """Return the sums over square blocks of an image (y, x). Those at its far edges may be smaller."""
    rows, columns = (np.arange(0, size, side) for size in image.shape)
    return np.add.reduceat(np.add.reduceat(image, rows, axis=0), columns, axis=1)


@np.errstate(all="ignore")
def _bowl_share(result: StoredResult) -> float:
    """Return the summed signal-to-noise ratio of the significant blocks of the rarer sign, over that of the other.

    Blocks double in size, and each sign takes the size that gives it most.
    """
    rows, columns = overview_slices(result.provenance.shape, _SAMPLED_PIXELS)
    area = result.image("moment0", rows, columns).astype(float)
    scores = area / result.image("moment0_error", rows, columns)
    # Absorption against a continuum has its own flag.
    is_absorbed = (result.image("flags", rows, columns) & flags.SIGNAL_LEFT_OUT != 0) & (area < 0)
    counted = np.isfinite(scores) & ~is_absorbed
    shared_pixels = max(result.provenance.noise_area / rows.step**2, 1.0)
    threshold = threshold_of_best(_BOWL_SIGMAS, int(counted.sum()))
    # One pixel adds at most half of what the smallest block needs, so that a bad sample makes no bowl.
    highest = threshold * math.sqrt(min(shared_pixels, 4))
    scores = np.where(counted, np.clip(scores, -highest, highest), 0.0)
    negative = 0.0
    positive = 0.0
    for side in 2 ** np.arange(1, max(area.shape).bit_length()):
        pixels = _block_sums(counted.astype(float), side)
        sums = _block_sums(scores, side)
        needed = threshold * np.sqrt(pixels * np.minimum(pixels, shared_pixels))
        negative = max(negative, -float(sums[sums < -needed].sum()))
        positive = max(positive, float(sums[sums > needed].sum()))
    return min(negative, positive) / max(negative, positive) if negative and positive else 0.0


def result_warnings(result: StoredResult, summary: Summary) -> list[str]:
    """Return the warnings that only the finished maps can give."""
    warnings = []
    # The W of a fit of whole bands is that of its model.
    has_measured_area = (
        result.has("moment0") and result.has("moment0_error") and not result.provenance.method_facts.fits_bands
    )
    if has_measured_area and _bowl_share(result) > _BOWL_SHARE:
        warnings.append(
            "parts of the map are significantly on the wrong side of zero. Unless that is absorption or a bad "
            "baseline, it means missing flux: bowls and sidelobes of an interferometer, or emission in the reference "
            "position. N and its totals may then be too low, errors are too small, and faint detections nearby may be "
            "false. Add short spacings, clean deeper, or set `baseline`."
        )
    wanting = summary["flags"][str(flags.SECOND_COMPONENT)]
    if wanting > _SECOND_COMPONENT_SHARE * summary["detected"]:
        warnings.append(
            f"{wanting} pixel(s) want a second velocity component. Set fit.components = 2 or more to fit it."
        )
    return warnings

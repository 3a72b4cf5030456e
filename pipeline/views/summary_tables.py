"""The tables that summarise a result, as rows of text for the report and for the terminal."""

from typing import NamedTuple

from ...kernels.physics import flags
from ..results.provenance import Provenance, Summary
from ..results.registry import FLAGS, MAPS, REMEDIES
from ..results.result import StoredResult
from .pixel_values import describe_values
from .rounding import with_error

SPECIES_HEADING = ("species", "pixels with N", "median N (cm-2)", "median T (K)")
_MOST_STACKS = 200
# Each total's label, its unit, and the pixels that it covers.
_TOTALS = {
    "mean_ntot": ("mean N", "cm-2", "the pixels with N"),
    "field_mean_ntot": ("mean N", "cm-2", "the whole field"),
    "molecules": ("molecules", "", "the whole field"),
    "mass_solar": ("gas mass", "solar masses", "the whole field"),
    "detected_mass_solar": ("gas mass", "solar masses", "the pixels with N"),
}
# The noise is quoted too where the whole error is larger by this factor.
_NOTABLE_ERROR_OVER_NOISE = 1.01


class FlagRow(NamedTuple):
    """A flag that occurs in a result."""

    bit: str
    meaning: str
    pixels: str  # their number and percentage
    remedy: str  # empty if the flag needs no attention


def _pixel_count_row(summary: Summary) -> tuple[str, str]:
    reliable = summary.get("sound", summary["unflagged"])
    text = f"{summary['mapped']} of {summary['pixels']}, {reliable} without flags"
    if reliable > summary["unflagged"]:
        text += f" other than {flags.BORROWED}"
    return "pixels with N", text


def _median_rows(summary: Summary) -> list[tuple[str, str]]:
    rows = []
    for name, value in summary.get("median", {}).items():
        text = f"{value:.3g} {MAPS[name].unit}".strip()
        pixels = summary.get("median_over", {}).get(name, "the pixels with N")
        rows.append((f"median {MAPS[name].label}", f"{text}, over {pixels}"))
    return rows


def _total_rows(summary: Summary) -> list[tuple[str, str]]:
    totals = summary.get("totals", {})
    names = [name for name in _TOTALS if name in totals]
    if totals.get("mean_ntot") == totals.get("field_mean_ntot"):
        # Every pixel has N, so these repeat the totals over the whole field.
        names = [name for name in names if name not in ("mean_ntot", "detected_mass_solar")]
    rows = []
    for name in names:
        label, unit, pixels = _TOTALS[name]
        error = totals[f"{name}_error"] or 0
        noise = totals[f"{name}_error_stat"] or 0
        text = f"{with_error(totals[name], error)} {unit}".strip()
        if error > _NOTABLE_ERROR_OVER_NOISE * noise:
            text += f" (noise alone {noise:.2g})"
        rows.append((label, f"{text}, over {pixels}"))
    return rows


def summary_rows(summary: Summary) -> list[tuple[str, str]]:
    """Return a label and a text for each headline figure: the pixels with N, the medians and the totals."""
    return [_pixel_count_row(summary), *_median_rows(summary), *_total_rows(summary)]


def _remedy(bit: int, counts: dict[str, int]) -> str:
    # The temperature behind an upper limit is always assumed, so that needs no remedy.
    if bit == flags.TEMPERATURE_ASSUMED and counts[str(bit)] <= counts[str(flags.UNDETECTED)]:
        return ""
    return REMEDIES.get(bit, "")


def flag_rows(summary: Summary) -> list[FlagRow]:
    """Return a row for each flag that any pixel has."""
    counts = summary["flags"]
    rows = []
    for bit, meaning in FLAGS.items():
        count = counts.get(str(bit))
        if count:
            rows.append(FlagRow(str(bit), meaning, f"{count} ({count / summary['pixels']:.1%})", _remedy(bit, counts)))
    return rows


def species_rows(provenance: Provenance) -> list[tuple[str, ...]]:
    """Return a row for each further species, with the columns of `SPECIES_HEADING`."""
    rows = []
    for species in provenance.species[1:]:
        if not species.summary:
            continue
        pixels = f"{species.summary['mapped']} of {species.summary['pixels']}"
        medians = species.summary.get("median", {})
        cells = [f"{medians[name]:.4g}" if name in medians else "" for name in ("ntot", "tex")]
        rows.append((species.name, pixels, *cells))
    return rows


def stack_rows(result: StoredResult) -> list[tuple[str, str, str]]:
    """Return the name, the number of spectra and the values of the first regions of a stack; none for a map."""
    regions = result.provenance.regions
    if not regions:
        return []
    # A stack's maps have one row, with a pixel for each region.
    maps = {name: result.image(name)[0] for name in result.provenance.maps}
    rows = []
    for x, region in enumerate(regions["name"][:_MOST_STACKS]):
        values = describe_values({name: row[x] for name, row in maps.items()})
        rows.append((region, str(regions["pixels"][x]), "; ".join(f"{label} {text}" for label, text in values)))
    return rows

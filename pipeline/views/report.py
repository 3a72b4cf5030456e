"""report.html: one file that works offline. All text passes through `escape`."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from ...kernels.physics import flags
from ..results.provenance import Provenance
from ..results.registry import FLAGS, MAPS, REMEDIES
from ..results.result import StoredResult
from .pixels import describe_values
from .rounding import with_error

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
body { color: #1d1d1f; background: #fff } img { max-width: 100% } li, p { overflow-wrap: anywhere }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ddd }
table { border-collapse: collapse } td, th { padding: .2em 1.2em .2em 0; text-align: left; vertical-align: top }
tr + tr { border-top: 1px solid #eee } .warnings { background: #fff4e0; padding: .6em 2em }
"""
_LISTED_STACKS = 200
# Each total's label, unit and pixels.
_TOTALS = {
    "mean_ntot": ("mean N", "cm-2", "the pixels with N"),
    "field_mean_ntot": ("mean N", "cm-2", "the whole field"),
    "molecules": ("molecules", "", "the whole field"),
    "mass_solar": ("gas mass", "solar masses", "the whole field"),
    "detected_mass_solar": ("gas mass", "solar masses", "the pixels with N"),
}


def summary_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The headline figures, for the report and for the terminal."""
    sound = summary.get("sound", summary["unflagged"])
    doubtless = f"{sound} without flags" + " other than 4096" * (sound > summary["unflagged"])
    rows = [("pixels with N", f"{summary['mapped']} of {summary['pixels']}, {doubtless}")]
    over = summary.get("median_over", {})
    for name, value in summary.get("median", {}).items():
        text = f"{value:.3g} {MAPS[name].unit}".strip()
        rows.append((f"median {MAPS[name].label}", f"{text}, over {over.get(name, 'the pixels with N')}"))
    totals = summary.get("totals", {})
    if totals.get("mean_ntot") == totals.get("field_mean_ntot"):
        totals = {name: value for name, value in totals.items() if name not in ("mean_ntot", "detected_mass_solar")}
    for name, (label, unit, pixels) in _TOTALS.items():
        if name in totals:
            error, noise = totals[f"{name}_error"] or 0, totals[f"{name}_error_stat"] or 0
            text = f"{with_error(totals[name], error)} {unit}".strip() + f" (noise alone {noise:.2g})" * (
                error > 1.01 * noise
            )
            rows.append((label, f"{text}, over {pixels}"))
    return rows


def _remedy(bit: int, counts: dict[str, int]) -> str:
    """The temperature behind an upper limit is always assumed."""
    is_routine = bit == flags.TEMPERATURE_ASSUMED and counts[str(bit)] <= counts[str(flags.UNDETECTED)]
    return "" if is_routine else REMEDIES.get(bit, "")


def flag_rows(summary: dict[str, Any]) -> list[tuple[str, str, str, str]]:
    """Each one's bit, meaning, pixels and remedy."""
    counts = summary["flags"]
    return [
        (str(bit), text, f"{counts[str(bit)]} ({counts[str(bit)] / summary['pixels']:.1%})", _remedy(bit, counts))
        for bit, text in FLAGS.items()
        if counts.get(str(bit))
    ]


def _setting(value: Any, unit: str = " K") -> str:
    return f"{value:g}{unit}" if isinstance(value, float) else f"the map {value}"


def _fit_sentences(cards: dict[str, Any], fit: dict[str, Any]) -> list[str]:
    sentences = []
    if fit["components"] > 1:
        sentences.append(f"Up to {fit['components']} velocity components were fitted, as the evidence asked for them.")
    if fit.get("anomalies"):
        sentences.append("The strength of each hyperfine group was left free.")
    if cards.get("ESTIMATE") == "posterior":
        sentences.append("Values are posterior medians, and errors are half of the central 68% interval.")
    for key, name in (("TEX", "T_ex"), ("TROT", "T_rot")):
        if f"PRI{key}" in cards:
            lent = f", and was narrowed by the neighbours {cards[f'NBR{key}']}" if f"NBR{key}" in cards else ""
            sentences.append(
                f"The prior on {name}, Student's t in the logarithm, had 68% at {cards[f'PRI{key}']}{lent}."
            )
    if "PRITEMP" in cards:
        sentences.append(f"Free temperatures had a log-normal prior with 68% at {cards['PRITEMP']}.")
    return sentences + ["T_ex was taken not to exceed T_kin."] * ("PRITROT" in cards)


def methods_paragraph(provenance: Provenance) -> str:
    cards, config = {key: value for key, value, _ in provenance.cards}, provenance.config
    lines = ", ".join(f"{line.species} {line.transition}" for line in provenance.lines)
    species = ", ".join(one.name for one in provenance.species) or provenance.subject()[0]
    lines = "whole bands" if provenance.method_facts.fits_bands else lines
    sentences = [
        f"Column densities of {species} were derived from {lines} with coldens "
        f"{provenance.versions['coldens']}, following Mangum & Shirley (2015).",
        provenance.method_summary,
    ]
    if config["fit"]["textbook"]:
        sentences.append("Peak ratios and the factor tau/(1 - exp(-tau)) were used in place of the blended profile.")
    sentences += _fit_sentences(cards, config["fit"])
    if cards.get("APPROX", "none") != "none":
        sentences.append(f"The {cards['APPROX']} approximation was used.")
    if tex := cards.get("TEX"):
        adopted = {"peak": "that of the thick line's peak", "minimum": "the value that minimises N"}.get(
            tex
        ) or _setting(tex)
        always = provenance.method_facts.assumes_tex
        sentences.append(
            f"{'The' if always else 'Where it could not be measured, the'} excitation temperature was set to {adopted}."
        )
    if "ISORATIO" in cards:
        sentences.append(f"The abundance ratio was {_setting(cards['ISORATIO'], '')}.")
    if "TKINREL" in cards:
        sentences.append(f"Kinetic temperatures follow the relation of {cards['TKINREL']}.")
    sentences.append(
        f"The background was {_setting(cards['TBG'])}, and the columns are {cards['AVERAGE']} averages (spin "
        f"species: {cards['SPIN']})."
    )
    parts = [
        "the noise" + " and its correlation between channels" * any(line.noise_correlation for line in provenance.lines)
    ]
    parts += [f"a calibration error of {cards['CALERR']:.0%}"] * bool(cards["CALERR"]) + [
        "the error of the adopted temperature"
    ] * ("TEXERR" in cards)
    if any(line.window_kms is None for line in provenance.lines) and not any(
        "noise" in line for line in config["lines"]
    ):
        return " ".join(
            [*sentences, "The maps came without errors, so none were derived, and no detection cut was made."]
        )
    sentences.append(f"Errors are one standard deviation and include {', '.join(parts)}.")
    if cards["DETECT"]:
        sentences.append(
            f"A detection needed the false-alarm probability of {cards['DETECT']:g} Gaussian sigma, allowing for any "
            "search and for the doubt in the noise."
        )
    return " ".join(sentences)


def _table(rows: Iterable[Sequence[str]], heading: Sequence[str] = ()) -> str:
    cells = ["".join(f"<th>{escape(text)}</th>" for text in heading)] * bool(heading)
    cells += ["".join(f"<td>{escape(text)}</td>" for text in row) for row in rows]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"


def _list(items: Iterable[str], style: str = "") -> str:
    return f'<ul class="{style}">' + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def species_rows(provenance: Provenance) -> list[tuple[str, ...]]:
    """Of each further species: its name, its pixels with N, and its median N and temperature."""
    summaries = [(one.name, one.summary) for one in provenance.species[1:] if one.summary]
    return [
        (
            name,
            f"{own['mapped']} of {own['pixels']}",
            *(f"{own['median'][key]:.4g}" if key in own.get("median", ()) else "" for key in ("ntot", "tex")),
        )
        for name, own in summaries
    ]


SPECIES_HEADING = ("species", "pixels with N", "median N (cm-2)", "median T (K)")


def stack_rows(result: StoredResult) -> list[tuple[str, str, str]]:
    """Of the first regions of a stack."""
    regions = result.provenance.regions or {"name": [], "pixels": []}
    maps = {name: result.image(name)[0] for name in result.provenance.maps if regions["name"]}
    return [
        (
            name,
            str(regions["pixels"][x]),
            "; ".join(" ".join(pair) for pair in describe_values({key: row[x] for key, row in maps.items()})),
        )
        for x, name in enumerate(regions["name"][:_LISTED_STACKS])
    ]


def _unknown_lines(provenance: Provenance) -> str:
    rows = [
        (f"{line['frequency_mhz']:.2f}", f"{line['peak_k']:.3g}", "; ".join(line["candidates"]))
        for line in provenance.unknown_lines
    ]
    heading = ("rest frequency (MHz)", "peak (K)", "built-in lines at that frequency")
    note = "<p>The brightest features of that pixel that no species explains. They are masked.</p>"
    return note + _table(rows, heading) if rows else ""


def _constants(provenance: Provenance) -> str:
    if provenance.method_facts.fits_bands:
        each = [(one.name, f"{one.partition_function['150']:.4g}", one.source) for one in provenance.species]
        return _table(each, ("species", "Q(150 K)", "source"))
    heading = ("line", "group (R)", "frequency (MHz)", "A (1/s)", "E_u (K)", "g_u", "Q(10 K)", "Q counts")
    rows = [
        (
            f"{line.species} {line.transition}",
            f"{line.group} ({line.hyperfine_fraction:.3f})",
            f"{line.reference_frequency_hz / 1e6:.4f}",
            f"{line.einstein_a:.4g}",
            f"{line.upper_energy_k:.3f}",
            f"{line.upper_weight:g}",
            f"{line.partition_function['10']:.4g}",
            line.levels,
        )
        for line in provenance.lines
    ]
    note = "<p>E_u is measured from the lowest level that Q counts.</p>"
    return _table(rows, heading) + note + _list({f"{line.species}: {line.source}": None for line in provenance.lines})


def render_report(
    provenance: Provenance, maps: bytes | None, pixels: bytes | None, stacks: Sequence[Sequence[str]]
) -> str:
    summary = provenance.summary
    title = provenance.title
    files = [
        (key.file_name, key.unit, key.entry.description.replace("`", ""))
        for key in provenance.keys.values()
        if key.entry
    ]
    sections = {
        "Warnings": provenance.warnings and _list(provenance.warnings, "warnings"),
        "Result": _table(summary_rows(summary)),
        "Regions": stacks and _table(stacks, ("region", "spectra", "values")),
        "Further species": species_rows(provenance) and _table(species_rows(provenance), SPECIES_HEADING),
        "Maps": maps and _image(maps, "maps and mean spectrum"),
        "Spectra": pixels
        and "<p>The window is shaded, any fitted model is red, and its components are dashed.</p>"
        * (not provenance.method_facts.fits_bands)
        + _image(pixels, "spectra of single pixels"),
        "Unknown lines": _unknown_lines(provenance),
        "Flags": _table(flag_rows(summary), ("bit", "meaning", "pixels", "what answers it"))
        if flag_rows(summary)
        else "<p>No pixel has a flag.</p>",
        "Assumptions and choices": _list([*provenance.assumptions, *provenance.choices] or ["None beyond the config."]),
        "Constants": _constants(provenance),
        "For a paper": f"<p>{escape(methods_paragraph(provenance))}</p>",
        "Files": _table(files, ("file", "unit", "holds")),
    }
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items() if content)
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    body = f"<h1>{escape(title)}</h1>\n{body}"
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>{body}\n</body></html>\n'

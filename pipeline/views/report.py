"""Render report.html, which is one file that works offline. All text passes through `escape`."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from ..results.provenance import Provenance
from .methods_paragraph import methods_paragraph
from .summary_tables import SPECIES_HEADING, flag_rows, species_rows, summary_rows

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
body { color: #1d1d1f; background: #fff } img { max-width: 100% } li, p { overflow-wrap: anywhere }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ddd }
table { border-collapse: collapse } td, th { padding: .2em 1.2em .2em 0; text-align: left; vertical-align: top }
tr + tr { border-top: 1px solid #eee } .warnings { background: #fff4e0; padding: .6em 2em }
"""

# Each of the functions below returns HTML, which is empty where there is nothing to show.


def _table_row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in cells) + "</tr>"


def _table(rows: Iterable[Sequence[str]], heading: Sequence[str] = ()) -> str:
    body = "".join(_table_row(row, "td") for row in rows)
    if not body:
        return ""
    head = _table_row(heading, "th") if heading else ""
    return f"<table>{head}{body}</table>"


def _list(items: Iterable[str], style: str = "") -> str:
    body = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f'<ul class="{style}">{body}</ul>' if body else ""


def _image(png: bytes | None, description: str) -> str:
    if not png:
        return ""
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _spectra_section(provenance: Provenance, png: bytes | None) -> str:
    image = _image(png, "spectra of single pixels")
    if not image or provenance.method_facts.fits_bands:
        return image
    return "<p>The window is shaded, any fitted model is red, and its components are dashed.</p>" + image


def _unknown_lines_section(provenance: Provenance) -> str:
    rows = [
        (f"{line['frequency_mhz']:.2f}", f"{line['peak_k']:.3g}", "; ".join(line["candidates"]))
        for line in provenance.unknown_lines
    ]
    if not rows:
        return ""
    note = "<p>The brightest features of that pixel that no species explains. They are masked.</p>"
    return note + _table(rows, ("rest frequency (MHz)", "peak (K)", "built-in lines at that frequency"))


def _flags_section(provenance: Provenance) -> str:
    table = _table(flag_rows(provenance.summary), ("bit", "meaning", "pixels", "what answers it"))
    return table or "<p>No pixel has a flag.</p>"


def _constants_section(provenance: Provenance) -> str:
    if provenance.method_facts.fits_bands:
        species_cells = [
            (species.name, f"{species.partition_function['150']:.4g}", species.source) for species in provenance.species
        ]
        return _table(species_cells, ("species", "Q(150 K)", "source"))
    heading = ("line", "group (R)", "frequency (MHz)", "A (1/s)", "E_u (K)", "g_u", "Q(10 K)", "Q counts")
    line_cells = [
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
    distinct_sources = dict.fromkeys(f"{line.species}: {line.source}" for line in provenance.lines)
    return _table(line_cells, heading) + note + _list(distinct_sources)


def _files_section(provenance: Provenance) -> str:
    rows = [
        (key.file_name, key.unit, key.entry.description.replace("`", ""))
        for key in provenance.keys.values()
        if key.entry
    ]
    return _table(rows, ("file", "unit", "holds"))


def render_report(
    provenance: Provenance, maps_png: bytes | None, pixels_png: bytes | None, stacks: Sequence[Sequence[str]]
) -> str:
    """Return the text of report.html, with the two figures embedded. `stacks` are the result's `stack_rows`."""
    decisions = [*provenance.assumptions, *provenance.choices]
    sections = {
        "Warnings": _list(provenance.warnings, "warnings"),
        "Result": _table(summary_rows(provenance.summary)),
        "Regions": _table(stacks, ("region", "spectra", "values")),
        "Further species": _table(species_rows(provenance), SPECIES_HEADING),
        "Maps": _image(maps_png, "maps and mean spectrum"),
        "Spectra": _spectra_section(provenance, pixels_png),
        "Unknown lines": _unknown_lines_section(provenance),
        "Flags": _flags_section(provenance),
        "Assumptions and choices": _list(decisions or ["None beyond the config."]),
        "Constants": _constants_section(provenance),
        "For a paper": f"<p>{escape(methods_paragraph(provenance))}</p>",
        "Files": _files_section(provenance),
    }
    title = escape(provenance.title)
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{title}</title><style>{_STYLE}</style>"
    body = f"<h1>{title}</h1>\n"
    body += "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items() if content)
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>{body}\n</body></html>\n'

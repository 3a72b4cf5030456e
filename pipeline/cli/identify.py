"""`coldens identify`: show the source's velocity, and which species its bands contain."""

import shutil
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .shared import Json, Settings, parse_settings, print_json, print_table

if TYPE_CHECKING:
    from ..runs.identify.identification import Identification
    from ..runs.identify.rows import Row

_HEADING = ("species", "found", "matched", "missed", "sigma", "N (cm-2)", "T (K)")
# In characters.
_WIDEST_TEXT = 100
_LABEL_WIDTH = 10


def _print_paragraph(label: str, text: str) -> None:
    width = min(shutil.get_terminal_size().columns, _WIDEST_TEXT)
    lines = textwrap.wrap(text, max(width - _LABEL_WIDTH, _LABEL_WIDTH), break_on_hyphens=False, break_long_words=False)
    print(label.ljust(_LABEL_WIDTH) + ("\n" + " " * _LABEL_WIDTH).join(lines))


def _spectrum_facts(found: "Identification") -> dict[str, Any]:
    """Return which spectrum was used. Its brightest pixel is counted in the first file, from 0."""
    from ..views.sky_axes import format_coordinates

    sky = found.source.sky
    spectrum = found.source.spectrum
    facts: dict[str, Any] = {"pixels": spectrum.pixels, "x": None, "y": None, "position": None}
    if spectrum.peak and sky.shape != (1, 1):
        y, x = spectrum.peak
        facts |= {"x": x + sky.origin[1], "y": y + sky.origin[0]}
        if sky.cards:
            longitudes, latitudes = format_coordinates(sky, [x], [y])
            facts["position"] = f"{longitudes[0]} {latitudes[0]}"
    return facts | {
        "velocity": found.gas and found.gas.velocity,
        "fwhm": found.gas and found.gas.fwhm,
        "features": found.features,
        "identified_features": found.identified,
    }


def _describe_spectrum(found: "Identification") -> str:
    facts = _spectrum_facts(found)
    if found.source.spectrum.peak is None:
        return f"the mean of {facts['pixels']} pixels across the map, since none has a line by itself"
    if facts["x"] is None:
        return "as given"
    place = f"x = {facts['x']}, y = {facts['y']}" + (f" ({facts['position']})" if facts["position"] else "")
    if facts["pixels"] == 1:
        return f"the brightest pixel, {place}"
    return f"the {facts['pixels']} brightest pixels, about {place}"


def _describe_lines(found: "Identification") -> str:
    if not found.features:
        return "none above the noise"
    text = f"{found.features}, of which {found.identified} identified"
    if found.gas and found.velocity is not None:
        text += f"; at {found.gas.velocity:z.2f} km/s, with a FWHM of {found.gas.fwhm:.3g} km/s"
    return text


def _describe_velocity(found: "Identification") -> str:
    if found.gas is None:
        return (
            "unknown, since no known species has a line in these bands. Give line lists with --catalogue, or the "
            "source's motion with --velocity or --set source.redshift=Z."
        )
    if found.velocity is None:
        remedy = " They hold at no other velocity. Give the right one as --velocity." if found.features else ""
        return (
            f"not found, since no known line is recognised. The limits are for {found.gas.velocity:z.1f} km/s and a "
            f"FWHM of {found.gas.fwhm:.3g} km/s.{remedy}"
        )
    text = f"{found.velocity:z.2f} km/s"
    if found.alternatives:
        others = ", ".join(f"{velocity:z.1f} km/s ({', '.join(names)})" for velocity, names in found.alternatives)
        return f"{text}, but this is ambiguous: the lines fit about as well at {others}. Choose with --velocity."
    if found.is_certain:
        return text
    remedy = " If it is right, give it as --velocity." if found.source.config.source.velocity is None else ""
    return f"{text}, but the lines may match there by chance.{remedy}"


def _describe_column(row: "Row") -> str:
    if row.ntot is not None:
        return f"{row.ntot:.2e}" + (f" +- {row.ntot_error:.1e}" if row.ntot_error else "")
    if row.tentative or row.detected:
        return "no LTE fit"
    return f"< {row.ntot_limit:.1e}" if row.ntot_limit else "no limit"


def _describe_temperature(row: "Row") -> str:
    from ..views.rounding import with_error

    if row.tex is None:
        return ""
    return with_error(row.tex, row.tex_error) if row.tex_error else f"{row.tex:.3g} assumed"


def _cells(row: "Row") -> list[str]:
    verdict = "maybe" if row.tentative else "no"
    counts = [str(row.matched), str(row.missed), f"{row.significance:.1f}"]
    return [row.name, "yes" if row.detected else verdict, *counts, _describe_column(row), _describe_temperature(row)]


def _print_flags(rows: Sequence["Row"]) -> None:
    from ..results.registry import FLAGS

    for bit, meaning in FLAGS.items():
        if names := [row.name for row in rows if row.flags & bit]:
            _print_paragraph(f"flag {bit}", f"{meaning} ({', '.join(names)})")


def _print_report(found: "Identification", command: str | None) -> None:
    _print_paragraph("velocity", _describe_velocity(found))
    _print_paragraph("spectrum", _describe_spectrum(found))
    _print_paragraph("features", _describe_lines(found))
    print()
    if found.rows:
        print_table(map(_cells, found.rows), _HEADING)
        print()
        _print_flags(found.rows)
    if any(row.ntot and not row.tex_error for row in found.rows) and found.source.config.physics.tex is None:
        print("Where T is assumed, the error of N allows for other values. Give one with --tex.")
    if found.rows and found.without_lines:
        print(f"{len(found.without_lines)} other species have no line in these bands.")
    print(f"To map those found:\n{command}" if command else "No species is detected, so there is nothing to map.")


def identify(
    files: Annotated[list[Path], typer.Argument(help="Cubes or spectra of one source.")],
    catalogue: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A folder of JPL/CDMS or LAMDA files. Default: the built-in species."),
    ] = None,
    velocity: Annotated[float | None, typer.Option(help="The source's velocity in km/s. Default: found.")] = None,
    tex: Annotated[float | None, typer.Option(help="T_ex of all species in K. Default: fitted.")] = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Find the source's velocity, and which species are present."""
    from ..config.loading import load_config
    from ..engine.schedulers import local_workspace
    from ..notes import Notes
    from ..runs.identify import identification
    from ..runs.identify.command import map_command

    given = {"catalogue": catalogue, "source.velocity": velocity, "physics.tex": tex}
    keys = {key: value for key, value in given.items() if value is not None} | parse_settings(settings)
    config = load_config({"species": "", "lines": [{"file": file} for file in files]}, keys)
    notes = Notes()
    found = identification.identify(config, local_workspace(config.compute, None), notes)
    command = map_command(found, [*([] if tex is None else [f"tex={tex:g}"]), *(settings or [])])
    if not as_json:
        _print_report(found, command)
        return
    print_json(
        {
            "velocity": found.velocity,
            "velocity_is_certain": found.is_certain,
            "alternatives": [other._asdict() for other in found.alternatives],
            "spectrum": _spectrum_facts(found),
            "species": [row._asdict() for row in found.rows],
            "without_lines": found.without_lines,
            "command": command,
            "assumptions": notes.assumptions,
            "warnings": notes.warnings,
        }
    )

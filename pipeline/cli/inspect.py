"""`coldens inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from .shared import Json, Settings, parse_settings, print_json, print_table


def inspect(
    file: Annotated[Path, typer.Argument(help="A cube, a spectrum or a moment-0 map.")],
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Show what is understood and assumed of a file, and a config to start from."""
    from ..config.loading import load_config
    from ..engine.schedulers import local_workspace
    from ..stages.inspection import describe_file

    config = load_config({"species": "", "lines": [{"file": file}]}, parse_settings(settings))
    facts = describe_file(config.lines[0], local_workspace(config.compute, None))
    if as_json:
        return print_json(facts)
    height, width = facts["shape"][1:]
    band, beam, rest = facts["velocity_kms"], facts["beam_arcsec"], facts["rest_frequency_mhz"]
    rows = [
        ("file", file),
        ("pixels", f"{width} x {height}, {facts['sky'] or 'no sky coordinates'}"),
        (
            "channels",
            f"{facts['shape'][0]} of {facts['channel_width_kms']:.4g} km/s, {band[0]:.2f} to {band[1]:.2f} km/s (radio)"
            if band
            else "none: a map",
        ),
        ("rest frequency", f"{rest:.4f} MHz" if rest else "none"),
        ("frame", facts["frame"] or "not stated"),
        (
            "unit",
            (facts["unit"] or "none")
            + (f" = {facts['kelvin_per_unit']:.5g} K" if facts["kelvin_per_unit"] not in (None, 1) else ""),
        ),
        ("beam", f"{beam[0]:.4g} x {beam[1]:.4g} arcsec at {beam[2]:.4g} deg" if beam else "none"),
    ]
    if facts["noise"] is not None:
        correlation = (
            f"; neighbouring channels correlate at {facts['correlation'][0]:.2f}" if facts["correlation"] else ""
        )
        rows.append(
            (
                "noise",
                f"{facts['noise']:.3g} {'K' if facts['kelvin_per_unit'] else 'in the unit of the file'}{correlation}",
            )
        )
        rows.append(
            (
                "signal",
                ", ".join(f"{low:g} to {high:g} km/s" for low, high in facts["signal_kms"][:8]) or "none stands out",
            )
        )
    rows += [
        ("line", f"{line['species']} {line['transition']} at {line['frequency_mhz']:.4f} MHz")
        for line in facts["lines"][:20]
    ] or [("line", "no built-in one")]
    print_table(
        [*rows, *(("assumed", text) for text in facts["assumptions"]), *(("needs", text) for text in facts["problems"])]
    )
    return print(f"\n# A config to start from\n{facts['config']}", end="")

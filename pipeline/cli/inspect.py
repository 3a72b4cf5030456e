"""`coldens inspect`: show how a file is read."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .shared import Json, Settings, parse_settings, print_json, print_table

_MOST_SIGNAL_RANGES = 8

# What `describe_file` returns, and --json prints.
Facts = dict[str, Any]
# A label and its text.
Row = tuple[str, str]


def _header_rows(facts: Facts) -> list[Row]:
    channel_count, height, width = facts["shape"]
    channels = "none: a map"
    if facts["velocity_kms"]:
        first, last = facts["velocity_kms"]
        channels = f"{channel_count} of {facts['channel_width_kms']:.4g} km/s, {first:.2f} to {last:.2f} km/s (radio)"

    unit = facts["unit"] or "none"
    if facts["kelvin_per_unit"] not in (None, 1):
        unit += f" = {facts['kelvin_per_unit']:.5g} K"

    beam = "none"
    if facts["beam_arcsec"]:
        major, minor, angle = facts["beam_arcsec"]
        beam = f"{major:.4g} x {minor:.4g} arcsec at {angle:.4g} deg"

    frequencies = "not stated"
    if facts["frequency_mhz"]:
        lowest, highest = facts["frequency_mhz"]
        frequencies = f"{lowest:.3f} to {highest:.3f} MHz"

    rest_frequency = facts["rest_frequency_mhz"]
    return [
        ("pixels", f"{width} x {height}, {facts['sky'] or 'no sky coordinates'}"),
        ("channels", channels),
        ("frequencies", frequencies),
        ("rest frequency", f"{rest_frequency:.4f} MHz" if rest_frequency else "none"),
        ("frame", facts["frame"] or "not stated"),
        ("unit", unit),
        ("beam", beam),
    ]


def _noise_rows(facts: Facts) -> list[Row]:
    if facts["noise"] is None:
        return []
    unit = "K" if facts["kelvin_per_unit"] else "in the unit of the file"
    noise = f"{facts['noise']:.3g} {unit}"
    if facts["correlation"]:
        noise += f"; neighbouring channels correlate at {facts['correlation'][0]:.2f}"
    signal = ", ".join(f"{low:g} to {high:g} km/s" for low, high in facts["signal_kms"][:_MOST_SIGNAL_RANGES])
    velocity = "no known line shows it"
    if facts["source_velocity_kms"] is not None:
        velocity = f"{facts['source_velocity_kms']:.1f} km/s"
    if facts["other_velocities_kms"]:
        velocity += f", or perhaps {', '.join(f'{other:.1f}' for other in facts['other_velocities_kms'])} km/s"
    return [("noise", noise), ("signal", signal or "none stands out"), ("source velocity", velocity)]


def _line_rows(facts: Facts) -> list[Row]:
    if not facts["lines"]:
        return [("line", "no built-in one")]
    return [
        ("line", f"{line['species']} {line['transition']} at {line['frequency_mhz']:.4f} MHz")
        for line in facts["lines"]
    ]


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
        print_json(facts)
        return
    rows = [("file", str(file)), *_header_rows(facts), *_noise_rows(facts), *_line_rows(facts)]
    rows += [("assumed", text) for text in facts["assumptions"]]
    rows += [("needs", text) for text in facts["problems"]]
    print_table(rows)
    print(f"\n# A config to start from\n{facts['config']}", end="")

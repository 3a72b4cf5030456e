"""`coldens run` and `coldens map`: make the maps of one source, and print a summary."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..config.method_names import METHOD_NAMES
from ..errors import InputError
from .shared import Catalogue, Json, Output, Overwrite, Settings, Verbose, parse_settings, print_json, print_table

if TYPE_CHECKING:
    from ..results.provenance import Provenance

DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Check the config and the files, print the config, and write nothing.")
]
_PER_FILE = "Once for all files, or once for each."


def _print_figures(provenance: "Provenance") -> None:
    from ..views.pixel_values import describe_values
    from ..views.summary_tables import SPECIES_HEADING, flag_rows, species_rows, summary_rows

    summary = provenance.summary
    if "values" in summary:
        # The result is of a single spectrum.
        values = {name: value for name, value in summary["values"].items() if value is not None}
        print_table(describe_values(values))
        return
    routine_flags = [(f"flag {row.bit}", f"{row.pixels} {row.meaning}") for row in flag_rows(summary) if not row.remedy]
    print_table([*summary_rows(summary), *routine_flags])
    if further_species := species_rows(provenance):
        print_table(further_species, SPECIES_HEADING)


def _print_problems(provenance: "Provenance") -> None:
    from ..views.summary_tables import flag_rows

    problems = [
        f"flag {row.bit}, {row.pixels}: {row.meaning}. {row.remedy}"
        for row in flag_rows(provenance.summary)
        if row.remedy
    ]
    if provenance.warnings:
        problems.append(f"{len(provenance.warnings)} warning(s) above")
    if problems:
        print("Needs attention:", *problems, sep="\n  ")


def _print_result(directory: Path, as_json: bool) -> None:
    from ..results.ownership import REPORT
    from ..results.provenance import Provenance

    provenance = Provenance.read(directory)
    if as_json:
        print_json(
            {
                "directory": directory,
                "method": provenance.method,
                "maps": list(provenance.maps),
                "summary": provenance.summary,
                "assumptions": provenance.assumptions,
                "choices": provenance.choices,
                "warnings": provenance.warnings,
            }
        )
        return
    print(provenance.title)
    _print_figures(provenance)
    _print_problems(provenance)
    if provenance.regions:
        print(f"Each region's values are in {directory / 'regions.ecsv'}")
    report_hint = f"; open {directory / REPORT}" if REPORT in provenance.files else ""
    print(f"Maps are in {directory}{report_hint}")


def _print_checked_config(
    config: Path | dict[str, Any], settings: dict[str, Any], output: Path | None, as_json: bool
) -> None:
    from ..config.loading import load_config
    from ..config.writing import stated_keys, to_toml
    from ..runs import single

    if output:
        settings = settings | {"output.directory": os.path.abspath(output)}
    loaded = single.load_run(config, settings) if isinstance(config, Path) else load_config(config, settings)
    checked = stated_keys(single.dry_run(loaded))
    if as_json:
        print_json(checked)
    else:
        print(to_toml(checked), end="")


def _run_or_check(
    config: Path | dict[str, Any],
    settings: dict[str, Any],
    output: Path | None,
    overwrite: bool,
    dry_run: bool,
    as_json: bool,
) -> None:
    if dry_run:
        _print_checked_config(config, settings, output, as_json)
        return
    from ..api.maps import run

    result = run(config, output=output, settings=settings, overwrite=overwrite)
    _print_result(result.directory, as_json)


def _set_for_each_file(lines: list[dict[str, Any]], key: str, values: list[str]) -> None:
    """Set a key in each [[lines]] table, from an option that was given once, or once for each file."""
    if len(values) == 1:
        values = values * len(lines)
    if len(values) != len(lines):
        raise InputError(f"--{key}: given {len(values)} times for {len(lines)} files. {_PER_FILE}")
    for line, value in zip(lines, values, strict=True):
        line[key] = value


def _line_tables(
    files: list[Path], window: tuple[float, float] | None, transitions: list[str], groups: list[str]
) -> list[dict[str, Any]]:
    lines: list[dict[str, Any]] = [{"file": file, "window": window} for file in files]
    if len(files) == 1 and len(transitions) > 1:
        # One band may contain several lines.
        lines[0]["transition"] = transitions
    elif transitions:
        _set_for_each_file(lines, "transition", transitions)
    if groups:
        _set_for_each_file(lines, "group", groups)
    return lines


def run(
    config: Annotated[Path, typer.Argument(help="A TOML config.")],
    output: Output = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Run a config."""
    _run_or_check(config, parse_settings(settings), output, overwrite, dry_run, as_json)


def map_files(
    files: Annotated[list[Path], typer.Argument(help="Cubes, spectra or moment-0 maps.")],
    species: Annotated[
        list[str], typer.Option("--species", help="The molecule, such as C18O or N2H+. Repeat it to fit several.")
    ],
    tex: Annotated[str | None, typer.Option(help='T_ex in K, a FITS map, "peak" or "minimum".')] = None,
    method: Annotated[
        str,
        typer.Option(help=f"{', '.join(METHOD_NAMES[:-1])} or {METHOD_NAMES[-1]}."),
    ] = "auto",
    window: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LO HI", help="In km/s. Default: found.")
    ] = None,
    transition: Annotated[list[str] | None, typer.Option(help=f"Such as 1-0. Default: found. {_PER_FILE}")] = None,
    group: Annotated[list[str] | None, typer.Option(help=f"The hyperfine group in the window. {_PER_FILE}")] = None,
    detection: Annotated[float | None, typer.Option(help="In sigma; 0 keeps every pixel. Default: 3.")] = None,
    catalogue: Catalogue = None,
    output: Output = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Map files without writing a config."""
    physics = {"tex": tex, "detection": detection}
    config = {
        "species": species if len(species) > 1 else species[0],
        "catalogue": catalogue,
        "method": method,
        "lines": _line_tables(files, window, transition or [], group or []),
        "physics": {key: value for key, value in physics.items() if value is not None},
    }
    _run_or_check(config, parse_settings(settings), output, overwrite, dry_run, as_json)

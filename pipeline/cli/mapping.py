"""`coldens run` and `coldens map`."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from .shared import Catalogue, Json, Output, Overwrite, Settings, Verbose, parse_settings, print_json, print_table

DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Check the config and the files, print the config, and write nothing.")
]
PerFile = "Once for all files, or once for each."


def _print_result(directory: Path, as_json: bool) -> None:
    from ..results.ownership import REPORT
    from ..results.provenance import Provenance
    from ..views.pixels import describe_values
    from ..views.report import SPECIES_HEADING, flag_rows, species_rows, summary_rows

    provenance = Provenance.read(directory)
    summary = provenance.summary
    if as_json:
        print_json(
            {
                "directory": directory,
                "method": provenance.method,
                "maps": list(provenance.maps),
                **{key: getattr(provenance, key) for key in ("summary", "assumptions", "choices", "warnings")},
            }
        )
        return
    print(provenance.title)
    if "values" in summary:
        print_table(describe_values({name: value for name, value in summary["values"].items() if value is not None}))
    else:
        plain = [(f"flag {bit}", f"{count} {text}") for bit, text, count, remedy in flag_rows(summary) if not remedy]
        print_table([*summary_rows(summary), *plain])
        if species_rows(provenance):
            print_table(species_rows(provenance), SPECIES_HEADING)
    attention = [f"flag {bit}, {count}: {text}. {remedy}" for bit, text, count, remedy in flag_rows(summary) if remedy]
    attention += [f"{len(provenance.warnings)} warning(s) above"] * bool(provenance.warnings)
    if attention:
        print("Needs attention:", *attention, sep="\n  ")
    if provenance.regions:
        print(f"Each region's values are in {directory / 'regions.ecsv'}")
    print(f"Maps are in {directory}" + (f"; open {directory / REPORT}" if REPORT in provenance.files else ""))


def _carry_out(
    config: Any, settings: dict[str, Any], output: Path | None, overwrite: bool, dry_run: bool, as_json: bool
) -> None:
    if not dry_run:
        from ..api.maps import run

        _print_result(run(config, output=output, settings=settings, overwrite=overwrite).directory, as_json)
        return
    from ..config.loading import load_config, stated_keys, to_toml
    from ..runs import single

    load = single.load_run if isinstance(config, Path) else load_config
    loaded = load(config, settings | ({"output.directory": os.path.abspath(output)} if output else {}))
    checked = stated_keys(single.dry_run(loaded))
    if as_json:
        print_json(checked)
    else:
        print(to_toml(checked), end="")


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
    _carry_out(config, parse_settings(settings), output, overwrite, dry_run, as_json)


def map_files(
    files: Annotated[list[Path], typer.Argument(help="Cubes, spectra or moment-0 maps.")],
    species: Annotated[
        list[str], typer.Option("--species", help="The molecule, such as C18O or N2H+. Repeat it to fit several.")
    ],
    tex: Annotated[str | None, typer.Option(help='T_ex in K, a FITS map, "peak" or "minimum".')] = None,
    method: Annotated[
        str,
        typer.Option(
            help="thin, thick, absorption, hyperfine-ratio, hyperfine-fit, isotopologue, "
            "ammonia, rotation-diagram, non-lte or lte."
        ),
    ] = "auto",
    window: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LO HI", help="In km/s. Default: found.")
    ] = None,
    transition: Annotated[list[str] | None, typer.Option(help=f"Such as 1-0. Default: found. {PerFile}")] = None,
    group: Annotated[list[str] | None, typer.Option(help=f"The hyperfine group in the window. {PerFile}")] = None,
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
    lines: list[dict[str, Any]] = [{"file": file, "window": window} for file in files]
    for key, values in (("transition", transition), ("group", group)):
        if key == "transition" and values and len(values) > len(files) == 1:
            lines[0][key] = values
        elif values and len(values) not in (1, len(files)):
            raise InputError(f"--{key}: given {len(values)} times for {len(files)} files. {PerFile}")
        else:
            for line, value in zip(lines, (values or []) * len(files), strict=False):
                line[key] = value
    physics = {key: value for key, value in (("tex", tex), ("detection", detection)) if value is not None}
    config = {
        "species": species if species[1:] else species[0],
        "catalogue": catalogue,
        "method": method,
        "lines": lines,
        "physics": physics,
    }
    _carry_out(config, parse_settings(settings), output, overwrite, dry_run, as_json)

"""`coldens lines`."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer

from .shared import Catalogue, Json, TransitionName, print_json, print_table

_TEMPERATURES = (5.0, 10.0, 20.0, 50.0, 100.0, 150.0)
_LISTED = 40


def _transition(line: Any) -> dict[str, Any]:
    return {
        "name": line.name,
        "frequency_mhz": line.frequency / 1e6,
        "einstein_a": line.einstein_a,
        "upper_energy_k": line.upper_energy,
        "upper_weight": line.upper_weight,
        "spin": line.spin,
    }


def _components(line: Any) -> list[dict[str, Any]]:
    from ...kernels.physics.radiative import radio_frequency

    hyperfine = line.hyperfine
    return [
        {
            "group": name,
            "offset_kms": float(offset),
            "frequency_mhz": float(radio_frequency(offset, line.frequency)) / 1e6,
            "strength": float(strength),
        }
        for name, members in hyperfine.groups.items()
        for offset, strength in zip(hyperfine.offsets[members], hyperfine.strengths[members], strict=True)
    ]


def _checked(limits: Sequence[float]) -> str:
    return "{:g} GHz, E_u {:g} K, T {:g} K".format(*limits)


def _list_species() -> None:
    from ..species.built_in import data_tables

    rows = [(table["name"], ", ".join(table.get("aliases", ())), _checked(table["checked"])) for table in data_tables()]
    print_table(rows, ("species", "also", "checked up to"))


def lines(
    species: Annotated[str | None, typer.Argument(help="Default: list the built-in species.")] = None,
    transition: TransitionName = None,
    temperature: Annotated[list[float] | None, typer.Option(min=0.01, help="Give Q at this temperature, K.")] = None,
    catalogue: Catalogue = None,
    every: Annotated[bool, typer.Option("--all", help=f"List all transitions, not the first {_LISTED}.")] = False,
    as_json: Json = False,
) -> None:
    """List species, transitions, hyperfine components and Q(T)."""
    if species is None and catalogue is None and not as_json:
        return _list_species()
    from ..species.library import built_in_names, get_species
    from ..species.names import find_transitions
    from ..species.selection import describe_groups

    if species is None and catalogue is None:
        return print_json({name: [line.name for line in get_species(name).transitions] for name in built_in_names()})
    molecule = get_species(species or (catalogue.stem if catalogue else ""), catalogue=catalogue)
    found = find_transitions(molecule.name, molecule.transitions, transition) if transition else molecule.transitions
    partition = {f"{kelvin:g}": float(molecule.partition_function(kelvin)) for kelvin in temperature or _TEMPERATURES}
    if as_json:
        listed = [_transition(line) | ({"hyperfine": _components(line)} if transition else {}) for line in found]
        return print_json(
            {
                "species": molecule.name,
                "source": molecule.source,
                "checked": molecule.checked
                and dict(zip(("ghz", "upper_energy_k", "temperature_k"), molecule.checked, strict=True)),
                "partition_function": partition,
                "transitions": listed,
            }
        )
    print(f"{molecule.name}: {molecule.source}")
    if molecule.checked:
        print(f"Checked up to {_checked(molecule.checked)}.")
    print("Q:", ", ".join(f"{value:.5g} at {kelvin} K" for kelvin, value in partition.items()), end="\n\n")
    rows = [
        (
            line.name,
            f"{line.frequency / 1e6:.4f}",
            f"{line.einstein_a:.4e}",
            f"{line.upper_energy:.3f}",
            f"{line.upper_weight:g}",
            line.spin or "",
            describe_groups(line) if len(line.hyperfine.groups) > 1 else "",
        )
        for line in found[: None if every else _LISTED]
    ]
    print_table(rows, ("transition", "MHz", "A (1/s)", "E_u (K)", "g_u", "spin", "hyperfine groups"))
    if len(rows) < len(found):
        print(f"... and {len(found) - len(rows)} more; --all lists them.")
    if len(found) == 1 and found[0].hyperfine.offsets.size > 1:
        print()
        parts = [
            (part["group"], f"{part['offset_kms']:+.4f}", f"{part['frequency_mhz']:.4f}", f"{part['strength']:.5f}")
            for part in _components(found[0])
        ]
        print_table(parts, ("group", "km/s", "MHz", "strength"))
    return None

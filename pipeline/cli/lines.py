"""`coldens lines`: list the spectroscopic data of a species."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .shared import Catalogue, Json, TransitionName, print_json, print_table

if TYPE_CHECKING:
    from ..species.model import Species, Transition

_DEFAULT_TEMPERATURES = (5.0, 10.0, 20.0, 50.0, 100.0, 150.0)
_MOST_LISTED = 40


def _transition_fields(line: "Transition") -> dict[str, Any]:
    return {
        "name": line.name,
        "frequency_mhz": line.frequency / 1e6,
        "einstein_a": line.einstein_a,
        "upper_energy_k": line.upper_energy,
        "upper_weight": line.upper_weight,
        "spin": line.spin,
    }


def _component_fields(line: "Transition") -> list[dict[str, Any]]:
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


def _describe_limits(limits: Sequence[float]) -> str:
    return "{:g} GHz, E_u {:g} K, T {:g} K".format(*limits)


def _print_built_in_species(as_json: bool) -> None:
    from ..species.built_in import data_tables

    if as_json:
        # Only this needs the physics, which is slow to import.
        from ..species.library import built_in_names, get_species

        print_json({name: [line.name for line in get_species(name).transitions] for name in built_in_names()})
        return
    rows = [
        (table["name"], ", ".join(table.get("aliases", ())), _describe_limits(table["checked"]))
        for table in data_tables()
    ]
    print_table(rows, ("species", "also", "checked up to"))


def _print_species_json(
    species: "Species", transitions: Sequence["Transition"], partition: dict[str, float], *, with_components: bool
) -> None:
    listed = []
    for line in transitions:
        fields = _transition_fields(line)
        if with_components:
            fields["hyperfine"] = _component_fields(line)
        listed.append(fields)
    limits = None
    if species.checked:
        limits = dict(zip(("ghz", "upper_energy_k", "temperature_k"), species.checked, strict=True))
    print_json(
        {
            "species": species.name,
            "source": species.source,
            "checked": limits,
            "partition_function": partition,
            "transitions": listed,
        }
    )


def _print_species_heading(species: "Species", partition: dict[str, float]) -> None:
    print(f"{species.name}: {species.source}")
    if species.checked:
        print(f"Checked up to {_describe_limits(species.checked)}.")
    print("Q:", ", ".join(f"{value:.5g} at {kelvin} K" for kelvin, value in partition.items()), end="\n\n")


def _print_transitions(transitions: Sequence["Transition"], *, every: bool) -> None:
    from ..species.selection import describe_groups

    shown = transitions if every else transitions[:_MOST_LISTED]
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
        for line in shown
    ]
    print_table(rows, ("transition", "MHz", "A (1/s)", "E_u (K)", "g_u", "spin", "hyperfine groups"))
    if len(shown) < len(transitions):
        print(f"... and {len(transitions) - len(shown)} more; --all lists them.")


def _print_components(line: "Transition") -> None:
    rows = [
        (fields["group"], f"{fields['offset_kms']:+.4f}", f"{fields['frequency_mhz']:.4f}", f"{fields['strength']:.5f}")
        for fields in _component_fields(line)
    ]
    print()
    print_table(rows, ("group", "km/s", "MHz", "strength"))


def lines(
    species: Annotated[str | None, typer.Argument(help="Default: list the built-in species.")] = None,
    transition: TransitionName = None,
    temperature: Annotated[list[float] | None, typer.Option(min=0.01, help="Give Q at this temperature, K.")] = None,
    catalogue: Catalogue = None,
    every: Annotated[bool, typer.Option("--all", help=f"List all transitions, not the first {_MOST_LISTED}.")] = False,
    as_json: Json = False,
) -> None:
    """List species, transitions, hyperfine components and Q(T)."""
    if catalogue and not species:
        species = catalogue.stem
    if species is None:
        _print_built_in_species(as_json)
        return
    from ..species.library import get_species
    from ..species.names import find_transitions

    molecule = get_species(species, catalogue=catalogue)
    transitions: Sequence[Transition] = molecule.transitions
    if transition:
        transitions = find_transitions(molecule.name, transitions, transition)
    temperatures = temperature or _DEFAULT_TEMPERATURES
    partition = {f"{kelvin:g}": float(molecule.partition_function(kelvin)) for kelvin in temperatures}
    if as_json:
        _print_species_json(molecule, transitions, partition, with_components=bool(transition))
        return
    _print_species_heading(molecule, partition)
    _print_transitions(transitions, every=every)
    if len(transitions) == 1 and transitions[0].hyperfine.offsets.size > 1:
        _print_components(transitions[0])

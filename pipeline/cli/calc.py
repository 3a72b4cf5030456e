"""`coldens calc`: one result from numbers."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from .shared import Catalogue, Json, SpeciesName, TransitionName, print_json, print_table

app = typer.Typer(
    help="Compute one column density, optical depth or temperature from numbers.",
    rich_markup_mode=None,
    no_args_is_help=True,
)
Show = Annotated[bool, typer.Option("--show", help="Also print the terms that were used.")]
Background = Annotated[float, typer.Option(min=0, help="The background's temperature, K.")]
Filling = Annotated[float, typer.Option(min=1e-9, max=1, help="The beam filling factor.")]
Tau = Annotated[float | None, typer.Option(min=1e-9, help="The line's peak optical depth.")]
OptionalSpecies = Annotated[str | None, typer.Option("--species", help="The molecule.")]
_CMB = 2.7255
# name: (value, unit); the first is the result.
Terms = dict[str, tuple[Any, str]]


def _print(terms: Terms, show: bool, as_json: bool) -> None:
    (name, (value, unit)), *others = terms.items()
    if not abs(value) < float("inf"):
        raise InputError(f"these numbers give no finite {name}. Check them.")
    if as_json:
        return print_json({name: float(value), "unit": unit, "terms": {key: term for key, (term, _) in others}})
    print(f"{name} = {value:.5g} {unit}".rstrip())
    return print_table(
        (f"  {key}", term if isinstance(term, str) else f"{term:.10g}" if key == "frequency" else f"{term:.6g}", unit)
        for key, (term, unit) in others
        if show
    )


def _transition(species: str, transition: str | None, catalogue: Path | None) -> tuple[Any, Any]:
    from ..species.library import get_species

    molecule = get_species(species, catalogue=catalogue)
    if transition is None:
        raise InputError(f"--transition: name the line of {molecule.name}, such as {molecule.transitions[0].name}.")
    return molecule, molecule.transition(transition)


@app.command()
def column(
    species: SpeciesName,
    tex: Annotated[str, typer.Option(help='T_ex in K, or "minimum" for the lower limit on N.')],
    transition: TransitionName = None,
    intensity: Annotated[float | None, typer.Option(help="Integrated intensity, K km/s.")] = None,
    flux: Annotated[float | None, typer.Option(help="Integrated flux, Jy km/s; needs --source-size.")] = None,
    source_size: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="MAJOR MINOR", help="FWHM of the source, or of the beam, arcsec."),
    ] = None,
    opacity: Annotated[float | None, typer.Option(help="Integrated optical depth, km/s.")] = None,
    tau: Tau = None,
    group: Annotated[str, typer.Option(help="The hyperfine group that was integrated.")] = "all",
    trot: Annotated[
        float | None, typer.Option(min=0.1, help="T_rot for Q, K, where T_ex describes only a doublet.")
    ] = None,
    ortho_para_ratio: Annotated[
        float | None, typer.Option(min=1e-9, help="Gives the total of both spin species.")
    ] = None,
    background: Background = _CMB,
    continuum: Annotated[float, typer.Option(min=0, help="Behind the cloud, K.")] = 0.0,
    filling_factor: Filling = 1.0,
    approximation: Annotated[str, typer.Option(help="none, rayleigh-jeans or no-background.")] = "none",
    catalogue: Catalogue = None,
    show: Show = False,
    as_json: Json = False,
) -> None:
    """N from an integrated intensity, a flux or an integrated opacity. --tau corrects as for one Gaussian."""
    from ..config.loading import validate
    from ..methods.common.calculator import column_terms
    from ..species.selection import select_line

    if sum(value is not None for value in (intensity, flux, opacity)) != 1 or (flux is None) != (source_size is None):
        raise InputError("give one of --intensity, --opacity, and --flux with --source-size.")
    settings = {
        "tex": tex,
        "trot": trot,
        "background": background,
        "continuum": continuum,
        "filling_factor": filling_factor,
        "approximation": approximation,
    }
    physics = validate(
        {"species": species, "lines": [{"file": ".", "beam": source_size}], "physics": settings}, Path(), "calc"
    ).physics
    molecule, found = _transition(species, transition, catalogue)
    line = select_line(molecule, found, group, has_trot=trot is not None, ortho_para_ratio=ortho_para_ratio)
    _print(column_terms(molecule, found, line, physics, intensity, flux, source_size, opacity, tau), show, as_json)


@app.command("tau")
def optical_depth(
    ratio: Annotated[float, typer.Option(help="The strong line's brightness over the weak one's.")],
    abundance_ratio: Annotated[
        float | None, typer.Option(min=1, help="The strong line's opacity over the weak one's.")
    ] = None,
    species: OptionalSpecies = None,
    transition: TransitionName = None,
    group: Annotated[str | None, typer.Option(help="The hyperfine group that is compared with the main one.")] = None,
    catalogue: Catalogue = None,
    show: Show = False,
    as_json: Json = False,
) -> None:
    """The strong line's tau from a ratio of isotopologues or of hyperfine groups, each taken as one line."""
    from ...kernels.integrals.opacity import optical_depth_from_ratio
    from ..species.selection import select_line

    terms: Terms = {}
    if species and group and not abundance_ratio:
        main, weak = (
            select_line(*_transition(species, transition, catalogue), name).constants.fraction
            for name in ("main", group)
        )
        abundance_ratio, terms = main / weak, {"R_main": (main, ""), "R_weak": (weak, "")}
    elif species or not abundance_ratio:
        raise InputError("give --abundance-ratio, or else --species, --transition and --group.")
    if not 1 < ratio < abundance_ratio:
        raise InputError(
            f"--ratio: in LTE it lies between 1 (opaque) and {abundance_ratio:.4g} (thin), so {ratio:g} gives no tau."
        )
    tau = optical_depth_from_ratio(ratio, 1 / abundance_ratio)
    total: Terms = {"tau_total": (tau / terms["R_main"][0], "")} if terms else {}
    _print(
        {"tau": (tau, ""), "tau_weak": (tau / abundance_ratio, ""), "a": (1 / abundance_ratio, ""), **terms, **total},
        show,
        as_json,
    )


@app.command("tex")
def excitation(
    species: SpeciesName,
    peak: Annotated[float, typer.Option(help="The line's peak brightness, K.")],
    transition: TransitionName = None,
    tau: Tau = None,
    background: Background = _CMB,
    filling_factor: Filling = 1.0,
    catalogue: Catalogue = None,
    show: Show = False,
    as_json: Json = False,
) -> None:
    """T_ex from the peak of a line that is opaque, or has a known --tau."""
    from ..methods.common.calculator import excitation_terms

    _print(
        excitation_terms(
            _transition(species, transition, catalogue)[1].frequency, peak, tau, background, filling_factor
        ),
        show,
        as_json,
    )


@app.command("tkin")
def kinetic(
    trot: Annotated[float, typer.Option(min=0.1, help="T_rot between NH3 (1,1) and (2,2), K.")],
    relation: Annotated[str, typer.Option(help="swift or tafalla.")] = "swift",
    energy_gap: Annotated[float, typer.Option(min=35, max=50, help="E(2,2) - E(1,1), K, for swift.")] = 41.18,
    show: Show = False,
    as_json: Json = False,
) -> None:
    """T_kin from the rotational temperature of NH3."""
    from ...kernels.physics.ammonia import swift_kinetic_temperature, tafalla_kinetic_temperature

    both = {
        "swift": float(swift_kinetic_temperature(trot, energy_gap)),
        "tafalla": float(tafalla_kinetic_temperature(trot)),
    }
    if relation.lower() not in both:
        raise InputError(f"--relation: '{relation}' is neither swift nor tafalla.")
    if not both[relation.lower()] > 0:
        raise InputError(f"--trot: the {relation} relation is for cold gas, and has no T_kin for {trot:g} K.")
    terms: Terms = {
        "tkin": (both[relation.lower()], "K"),
        "relation": (relation.lower(), ""),
        "energy_gap": (energy_gap, "K"),
    }
    _print(terms | {name: (value, "K") for name, value in both.items()}, show, as_json)

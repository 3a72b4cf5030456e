"""`coldens calc`: one result from numbers."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from .shared import Catalogue, Json, SpeciesName, TransitionName, print_json, print_table

if TYPE_CHECKING:
    from ..species.model import Species, Transition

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
_CMB_KELVIN = 2.7255
# The (value, unit) of each term of a calculation, by name. The first is the result.
Terms = dict[str, tuple[Any, str]]


def _format_term(name: str, value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.10g}" if name == "frequency" else f"{value:.6g}"


def _print_terms(terms: Terms, show: bool, as_json: bool) -> None:
    """Print the result, and with `show` or `as_json` the terms that gave it."""
    name = next(iter(terms))
    result, result_unit = terms[name]
    others = {key: term for key, term in terms.items() if key != name}
    if not math.isfinite(result):
        raise InputError(f"these numbers give no finite {name}. Check them.")
    if as_json:
        values = {key: value for key, (value, _) in others.items()}
        print_json({name: float(result), "unit": result_unit, "terms": values})
        return
    print(f"{name} = {result:.5g} {result_unit}".rstrip())
    if show:
        print_table((f"  {key}", _format_term(key, value), unit) for key, (value, unit) in others.items())


def _look_up_line(species: str, transition: str | None, catalogue: Path | None) -> tuple["Species", "Transition"]:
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
    background: Background = _CMB_KELVIN,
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

    measurements = [value for value in (intensity, flux, opacity) if value is not None]
    if len(measurements) != 1 or (flux is None) != (source_size is None):
        raise InputError("give one of --intensity, --opacity, and --flux with --source-size.")
    settings = {
        "tex": tex,
        "trot": trot,
        "background": background,
        "continuum": continuum,
        "filling_factor": filling_factor,
        "approximation": approximation,
    }
    # The numbers get the same checks as in a run, from a config with no real file.
    config = {"species": species, "lines": [{"file": ".", "beam": source_size}], "physics": settings}
    physics = validate(config, Path(), "calc").physics
    molecule, whole_line = _look_up_line(species, transition, catalogue)
    line = select_line(molecule, whole_line, group, has_trot=trot is not None, ortho_para_ratio=ortho_para_ratio)
    terms = column_terms(molecule, whole_line, line, physics, intensity, flux, source_size, opacity, tau)
    _print_terms(terms, show, as_json)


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

    main_strength = None
    if species and group and not abundance_ratio:
        molecule, line = _look_up_line(species, transition, catalogue)
        main_strength = select_line(molecule, line, "main").constants.fraction
        weak_strength = select_line(molecule, line, group).constants.fraction
        abundance_ratio = main_strength / weak_strength
    elif species or not abundance_ratio:
        raise InputError("give --abundance-ratio, or else --species, --transition and --group.")
    if not 1 < ratio < abundance_ratio:
        raise InputError(
            f"--ratio: in LTE it lies between 1 (opaque) and {abundance_ratio:.4g} (thin), so {ratio:g} gives no tau."
        )
    tau = optical_depth_from_ratio(ratio, 1 / abundance_ratio)
    terms: Terms = {"tau": (tau, ""), "tau_weak": (tau / abundance_ratio, ""), "a": (1 / abundance_ratio, "")}
    if main_strength is not None:
        terms["R_main"] = (main_strength, "")
        terms["R_weak"] = (weak_strength, "")
        terms["tau_total"] = (tau / main_strength, "")
    _print_terms(terms, show, as_json)


@app.command("tex")
def excitation(
    species: SpeciesName,
    peak: Annotated[float, typer.Option(help="The line's peak brightness, K.")],
    transition: TransitionName = None,
    tau: Tau = None,
    background: Background = _CMB_KELVIN,
    filling_factor: Filling = 1.0,
    catalogue: Catalogue = None,
    show: Show = False,
    as_json: Json = False,
) -> None:
    """T_ex from the peak of a line that is opaque, or has a known --tau."""
    from ..methods.common.calculator import excitation_terms

    _, line = _look_up_line(species, transition, catalogue)
    _print_terms(excitation_terms(line.frequency, peak, tau, background, filling_factor), show, as_json)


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

    tkin_by_relation = {
        "swift": float(swift_kinetic_temperature(trot, energy_gap)),
        "tafalla": float(tafalla_kinetic_temperature(trot)),
    }
    tkin = tkin_by_relation.get(relation.lower())
    if tkin is None:
        raise InputError(f"--relation: '{relation}' is neither swift nor tafalla.")
    if not tkin > 0:
        raise InputError(f"--trot: the {relation} relation is for cold gas, and has no T_kin for {trot:g} K.")
    terms: Terms = {"tkin": (tkin, "K"), "relation": (relation.lower(), ""), "energy_gap": (energy_gap, "K")}
    terms |= {name: (value, "K") for name, value in tkin_by_relation.items()}
    _print_terms(terms, show, as_json)

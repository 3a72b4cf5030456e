"""Write the paragraph that describes a run for the methods section of a paper."""

from typing import Any

from ..results.provenance import Provenance

# The values of a result's FITS cards, by keyword.
Cards = dict[str, Any]

_TEX_IN_WORDS = {"peak": "that of the thick line's peak", "minimum": "the value that minimises N"}


def _number_or_map(value: float | str, unit: str = " K") -> str:
    return f"{value:g}{unit}" if isinstance(value, float) else f"the map {value}"


def _opening_sentence(provenance: Provenance) -> str:
    species = ", ".join(species.name for species in provenance.species) or provenance.subject()[0]
    if provenance.method_facts.fits_bands:
        lines = "whole bands"
    else:
        lines = ", ".join(f"{line.species} {line.transition}" for line in provenance.lines)
    return (
        f"Column densities of {species} were derived from {lines} with coldens "
        f"{provenance.versions['coldens']}, following Mangum & Shirley (2015)."
    )


def _fit_sentences(cards: Cards, fit: dict[str, Any]) -> list[str]:
    sentences = []
    if fit["textbook"]:
        sentences.append("Peak ratios and the factor tau/(1 - exp(-tau)) were used in place of the blended profile.")
    if fit["components"] > 1:
        sentences.append(f"Up to {fit['components']} velocity components were fitted, as the evidence asked for them.")
    if fit.get("anomalies"):
        sentences.append("The strength of each hyperfine group was left free.")
    if cards.get("ESTIMATE") == "posterior":
        sentences.append("Values are posterior medians, and errors are half of the central 68% interval.")
    return sentences


def _prior_sentences(cards: Cards) -> list[str]:
    sentences = []
    for name, prior_card, neighbours_card in (("T_ex", "PRITEX", "NBRTEX"), ("T_rot", "PRITROT", "NBRTROT")):
        if prior_card not in cards:
            continue
        sentence = f"The prior on {name}, Student's t in the logarithm, had 68% at {cards[prior_card]}"
        if neighbours_card in cards:
            sentence += f", and was narrowed by the neighbours {cards[neighbours_card]}"
        sentences.append(f"{sentence}.")
    if "PRITEMP" in cards:
        sentences.append(f"Free temperatures had a log-normal prior with 68% at {cards['PRITEMP']}.")
    if "PRITROT" in cards:
        sentences.append("T_ex was taken not to exceed T_kin.")
    return sentences


def _assumption_sentences(provenance: Provenance, cards: Cards) -> list[str]:
    sentences = []
    if cards.get("APPROX", "none") != "none":
        sentences.append(f"The {cards['APPROX']} approximation was used.")
    if tex := cards.get("TEX"):
        adopted = _TEX_IN_WORDS.get(tex) or _number_or_map(tex)
        opening = "The" if provenance.method_facts.assumes_tex else "Where it could not be measured, the"
        sentences.append(f"{opening} excitation temperature was set to {adopted}.")
    if "ISORATIO" in cards:
        sentences.append(f"The abundance ratio was {_number_or_map(cards['ISORATIO'], unit='')}.")
    if "TKINREL" in cards:
        sentences.append(f"Kinetic temperatures follow the relation of {cards['TKINREL']}.")
    sentences.append(
        f"The background was {_number_or_map(cards['TBG'])}, and the columns are {cards['AVERAGE']} averages (spin "
        f"species: {cards['SPIN']})."
    )
    return sentences


def _lacks_errors(provenance: Provenance) -> bool:
    has_moment_map = any(line.window_kms is None for line in provenance.lines)
    has_given_noise = any("noise" in line for line in provenance.config["lines"])
    return has_moment_map and not has_given_noise


def _error_sentences(provenance: Provenance, cards: Cards) -> list[str]:
    if _lacks_errors(provenance):
        return ["The maps came without errors, so none were derived, and no detection cut was made."]
    is_correlated = any(line.noise_correlation for line in provenance.lines)
    sources = ["the noise and its correlation between channels" if is_correlated else "the noise"]
    if cards["CALERR"]:
        sources.append(f"a calibration error of {cards['CALERR']:.0%}")
    if "TEXERR" in cards:
        sources.append("the error of the adopted temperature")
    sentences = [f"Errors are one standard deviation and include {', '.join(sources)}."]
    if cards["DETECT"]:
        sentences.append(
            f"A detection needed the false-alarm probability of {cards['DETECT']:g} Gaussian sigma, allowing for any "
            "search and for the doubt in the noise."
        )
    return sentences


def methods_paragraph(provenance: Provenance) -> str:
    """Return plain text that says how a result's N was derived, what was assumed, and what its errors include."""
    cards = {card.keyword: card.value for card in provenance.cards}
    sentences = [
        _opening_sentence(provenance),
        provenance.method_summary,
        *_fit_sentences(cards, provenance.config["fit"]),
        *_prior_sentences(cards),
        *_assumption_sentences(provenance, cards),
        *_error_sentences(provenance, cards),
    ]
    return " ".join(sentences)

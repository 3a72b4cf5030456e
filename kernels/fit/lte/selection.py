"""Which species and components a pixel has."""

import math

import numpy as np

from ...jit import Array, Record, inner
from ...model.emitters import SIGMA, VELOCITY
from .fitting import ROUGH, descend, refresh, remask, settle
from .outliers import EXACT, LOOSEST, robust_cost, weigh_down
from .searching import Start, best_score, chance_rank, search, start_at, survey_residual
from .state import (
    CENTRE,
    CLOUD,
    COLUMN,
    PARAMETERS,
    SIZE,
    SPECIES,
    TEMPERATURE,
    THRESHOLD,
    WIDTH,
    FitState,
    copy_members,
    member_of,
    pick_lines,
    share_out,
    share_sums,
    species_of,
    strongest_line,
)

# Columns of a pixel's expectations (species, column): the prior on ln T, whether that says more than the default, and
# a velocity and ln sigma from other pixels, or NaN.
PRIOR_CENTRE, PRIOR_WIDTH, INFORMED, LIKELY_VELOCITY, LIKELY_SIGMA, EXPECTATIONS = range(6)
# A search's gain that is worth a fit, and one that needs two lines. A rank that needs no other species to agree.
_WORTH_A_FIT, _TWO_LINES, _BY_ITSELF = 4.0, 12.0, 35.0
# km/s about the best-found species, in which others are sought, and further components.
_NEAR, _NEAR_COMPONENT = 6.0, 15.0
# The prior's width in ln T for a species that takes its centre from another, and for a further component.
_OTHER_SPECIES, _OTHER_COMPONENT = 1.0, 0.7
_LEAST_SHARE = 0.02


class Rules(Record):
    components: int
    # Signal-to-noise ratios for a detection: at a known velocity and width, near another species', and anywhere.
    known: float
    near: float
    anywhere: float


@inner
def _is_worth_a_fit(start: Start) -> bool:
    """A bright line of an odd shape has a high rank, but a low gain."""
    return start.gain > _WORTH_A_FIT or start.rank > _BY_ITSELF / 2


@inner
def _join(
    gas: FitState, species: int, start: Start, prior: tuple[float, float], cloud: float, threshold: float
) -> None:
    own, limits = gas.members[gas.count[0]], gas.limits[species]
    values = (
        start.velocity,
        start.log_sigma,
        start.log_column,
        start.log_temperature,
        (limits[0, SIZE] + limits[1, SIZE]) / 2,
    )
    widths = 3 * math.exp(start.log_sigma), 1.0, 10.0, prior[1], 1.5
    for i in range(PARAMETERS):
        own[i] = own[CENTRE + i] = min(max(values[i], limits[0, i]), limits[1, i])
        own[WIDTH + i] = widths[i]
    own[COLUMN] = start.log_column
    own[CENTRE + TEMPERATURE], own[SPECIES], own[CLOUD], own[THRESHOLD] = prior[0], species, cloud, threshold
    gas.count[0] += 1


@inner
def _new_cloud(gas: FitState) -> float:
    cloud = 0.0
    for member in range(gas.count[0]):
        cloud = max(cloud, gas.members[member, CLOUD] + 1)
    return cloud


@inner
def components_of(gas: FitState, species: int) -> int:
    count = 0
    for member in range(gas.count[0]):
        count += species_of(gas, member) == species
    return count


@inner
def _join_family(
    gas: FitState, species: int, start: Start, prior: tuple[float, float], rules: Rules, threshold: float
) -> None:
    """With those that are tied to it, if they show or have a ratio to it."""
    cloud, line_list = _new_cloud(gas), gas.line_list
    _join(gas, species, start, prior, cloud, threshold)
    for other in range(line_list.family.size):
        if (
            other != species
            and line_list.family[other] == line_list.family[species]
            and components_of(gas, other) < rules.components
        ):
            own = start_at(gas, other, start.velocity, math.exp(start.log_sigma), (start.log_temperature, 1.0), True)
            if not np.isnan(line_list.log_ratio[other] + line_list.log_ratio[species]):
                _join(gas, other, start, prior, cloud, 0.0)
            elif own.gain > 3:
                _join(gas, other, own, prior, cloud, rules.known)


@inner
def _prior(gas: FitState, expected: Array) -> tuple[float, float]:
    if gas.count[0] and not expected[INFORMED]:
        return gas.members[0, TEMPERATURE], _OTHER_SPECIES
    return expected[PRIOR_CENTRE], expected[PRIOR_WIDTH]


@inner
def _search_all(gas: FitState, expected: Array, rules: Rules) -> Start:
    """Join each species that a search finds, the plainest first. Returns the best start, even if it is too weak."""
    gains, best, first = gas.gains, Start(0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0
    is_plain = False
    survey_residual(gas)
    for species in range(gains.size):
        # Once one species is beyond doubt, the others need only be put in order.
        is_plain = best.gain > 2 * _TWO_LINES and best.rank > 3 * _BY_ITSELF
        if is_plain:
            reach = max(3 * math.exp(best.log_sigma), _NEAR)
            gains[species] = best_score(gas, species, best.velocity - reach, best.velocity + reach) ** 2 / 2
            continue
        start = search(gas, species, -np.inf, np.inf, _prior(gas, expected[species]))
        gains[species] = start.rank
        if start.rank > best.rank:
            best, first = start, species
    limits = gas.limits[first]
    if not (_is_worth_a_fit(best) and best.rank > chance_rank(gas, limits[1, VELOCITY] - limits[0, VELOCITY], best)):
        return best
    _join_family(gas, first, best, _prior(gas, expected[first]), rules, rules.anywhere)
    refresh(gas)
    weigh_down(gas, LOOSEST)
    descend(gas, ROUGH)
    if chance_rank(gas, 1.0, best) > 0 and gains.size > 1:
        settle(gas, False)
    velocity, reach = gas.members[0, VELOCITY], max(3 * math.exp(gas.members[0, SIGMA]), _NEAR)
    for _ in range(gains.size):
        for other in range(gains.size):
            first = other if gains[other] > gains[first] else first
        gain, gains[first], prior = gains[first], -1.0, _prior(gas, expected[first])
        if member_of(gas, first) >= 0 or _relative(gas, first) >= 0:
            continue
        survey_residual(gas)
        start, threshold = search(gas, first, velocity - reach, velocity + reach, prior), rules.near
        # Among other molecules' lines, the brightest near by need not be its own.
        is_doubtful = start.rank < 2 * chance_rank(gas, 2 * reach, start)
        if is_doubtful or start.gain < 2 * _TWO_LINES:
            alike = start_at(gas, first, velocity, math.exp(gas.members[0, SIGMA]), prior, False)
            if is_doubtful or alike.gain > max(start.gain - 5, _WORTH_A_FIT):
                start = Start(
                    alike.gain, alike[1], alike[2], alike[3], alike[4], alike.rank if is_doubtful else start.rank
                )
        if gain > max(2 * start.rank, _BY_ITSELF) or (is_plain and start.gain < _TWO_LINES):
            apart = search(gas, first, -np.inf, np.inf, prior)
            if apart.rank > max(2 * start.rank, _BY_ITSELF, 2 * chance_rank(gas, 600.0, apart)):
                start, threshold = apart, rules.anywhere
        if _is_worth_a_fit(start):
            _join_family(gas, first, start, prior, rules, threshold)
            refresh(gas)
    return best


@inner
def _relative(gas: FitState, species: int) -> int:
    """The first member of its family, or -1."""
    for member in range(gas.count[0]):
        if gas.line_list.family[species_of(gas, member)] == gas.line_list.family[species]:
            return member
    return -1


@inner
def _prune(gas: FitState) -> bool:
    """Drop the members that are too faint. Those with a ratio to another share its fate. Returns whether any went."""
    share_out(gas)
    members, ratios, count, kept, power = gas.members, gas.line_list.log_ratio, gas.count[0], 0, gas.vectors[0]
    for member in range(count):
        power[member] = share_sums(gas, member)[0] / gas.model.bands.sum_inflation
    copy_members(members, gas.saved[0], count)
    for member in range(count):
        own, summed, needed = gas.saved[0, member], 0.0, 0.0
        for other in range(count):
            theirs = gas.saved[0, other]
            has_ratio = not np.isnan(ratios[int(own[SPECIES])] + ratios[int(theirs[SPECIES])])
            if other == member or (has_ratio and own[CLOUD] == theirs[CLOUD]):
                summed, needed = summed + power[other], max(needed, theirs[THRESHOLD])
        if summed >= needed * needed and summed > 0:
            kept += copy_members(gas.saved[0, member:], members[kept:], 1)
    gas.count[0] = kept
    return kept < count


@inner
def _settle_and_prune(gas: FitState) -> float:
    tolerance = settle(gas, True)
    while _prune(gas) and gas.count[0]:
        refresh(gas)
        tolerance = settle(gas, False)
    return tolerance


@inner
def join_absent(gas: FitState, expected: Array, fallback: Start, rules: Rules) -> None:
    """Add each species that has no member, as thin gas of the likeliest velocity, width and temperature."""
    present, line_list = gas.count[0], gas.line_list
    for species in range(line_list.family.size):
        if member_of(gas, species) >= 0:
            continue
        own, limits, model, threshold = expected[species], gas.limits[species], _relative(gas, species), rules.known
        prior = _prior(gas, own) if present else (own[PRIOR_CENTRE], own[PRIOR_WIDTH])
        velocity, log_sigma, log_temperature, cloud = own[LIKELY_VELOCITY], own[LIKELY_SIGMA], prior[0], _new_cloud(gas)
        if present:
            like = gas.members[model if 0 <= model < present else 0]
            velocity, log_sigma = like[VELOCITY], like[SIGMA]
        elif np.isnan(velocity):
            is_found, threshold = fallback.gain > 0, np.inf
            velocity = fallback.velocity if is_found else (limits[0, VELOCITY] + limits[1, VELOCITY]) / 2
            log_sigma = fallback.log_sigma if is_found else math.log(3 * gas.finest)
        if model >= 0:
            cloud, log_temperature = gas.members[model, CLOUD], gas.members[model, TEMPERATURE]
        log_temperature = min(max(log_temperature, limits[0, TEMPERATURE]), limits[1, TEMPERATURE])
        strongest = strongest_line(gas, species, math.exp(log_temperature), velocity)[0]
        _join(
            gas,
            species,
            Start(0.0, velocity, log_sigma, log_sigma + math.log(1e-3 / strongest), log_temperature, 0.0),
            prior,
            cloud,
            threshold,
        )
        joined = gas.members[gas.count[0] - 1]
        # It has not been searched for, so it may not wander off to a peak of the noise.
        joined[WIDTH + VELOCITY], joined[WIDTH + SIGMA] = 0.4 * math.exp(log_sigma), 0.25
    pick_lines(gas)
    share_out(gas)


@inner
def thin_column(gas: FitState, member: int) -> tuple[float, float, float]:
    """Of a member from `join_absent`: the N that fits the residual, its noise, and the area in K km/s for each N."""
    power, overlap, area = share_sums(gas, member)
    column = math.exp(gas.members[member, COLUMN])
    return column * (1 + overlap / power), column * math.sqrt(gas.model.bands.sum_inflation / power), abs(area) / column


@inner
def _unmask(gas: FitState, expected: Array, rules: Rules) -> bool:
    """Join the absent species whose lines a rough first fit took for unknown ones."""
    present = gas.count[0]
    survey_residual(gas)
    for species in range(gas.gains.size):
        relative, prior = _relative(gas, species), _prior(gas, expected[species])
        if member_of(gas, species) < 0:
            like = gas.members[max(relative, 0)]
            velocity, sigma = like[VELOCITY], math.exp(like[SIGMA])
            start = start_at(gas, species, velocity, sigma, prior, False)
            if relative >= 0 and not start.gain > _WORTH_A_FIT:
                start = search(gas, species, velocity - sigma, velocity + sigma, prior)
            if start.gain > _WORTH_A_FIT and relative >= 0:
                _join(gas, species, start, prior, like[CLOUD], rules.known)
            elif start.gain > _WORTH_A_FIT:
                _join_family(gas, species, start, prior, rules, rules.near)
    return gas.count[0] > present


@inner
def _promote(gas: FitState, expected: Array, fallback: Start, rules: Rules) -> bool:
    """Keep the absent species that show where they are expected."""
    present = kept = gas.count[0]
    join_absent(gas, expected, fallback, rules)
    for member in range(present, gas.count[0]):
        column, error, _ = thin_column(gas, member)
        if column > max(gas.members[member, THRESHOLD], 0.5) * error:
            gas.members[member, COLUMN] = gas.members[member, CENTRE + COLUMN] = math.log(column)
            kept += copy_members(gas.members[member:], gas.members[kept:], 1)
    gas.count[0] = kept
    return kept > present


@inner
def _is_new(gas: FitState, newest: int) -> bool:
    """Whether a component differs from the others of its species, and is more than a patch to them."""
    own, power, whole = gas.members[newest], share_sums(gas, newest)[0], 0.0
    for member in range(gas.count[0]):
        theirs = gas.members[member]
        if theirs[SPECIES] == own[SPECIES] and member != newest:
            whole += share_sums(gas, member)[0]
            is_near = abs(own[VELOCITY] - theirs[VELOCITY]) < math.exp(min(own[SIGMA], theirs[SIGMA]))
            if is_near and abs(own[SIGMA] - theirs[SIGMA]) < math.log(2.5):
                return False
    return _LEAST_SHARE * whole < power < whole / _LEAST_SHARE


@inner
def _add_component(gas: FitState, species: int, rules: Rules, tolerance: float) -> bool:
    first, count = gas.members[member_of(gas, species)], gas.count[0]
    prior, reach = (first[TEMPERATURE], _OTHER_COMPONENT), max(5 * math.exp(first[SIGMA]), _NEAR_COMPONENT)
    survey_residual(gas)
    if best_score(gas, species, first[VELOCITY] - reach, first[VELOCITY] + reach) < _TWO_LINES**0.5:
        return False
    start = search(gas, species, first[VELOCITY] - reach, first[VELOCITY] + reach, prior)
    # One line alone might be any molecule's, unless the species has no other to show.
    has_several = gas.line_list.probes[species, 1] >= 0 and gas.line_list.lonely[species, 1] > 2.5 * math.exp(
        start.log_sigma
    )
    if not start.gain > (_TWO_LINES if has_several else _TWO_LINES / 2) or start.rank < 2 * chance_rank(
        gas, 2 * reach, start
    ):
        return False
    cost = robust_cost(gas, max(tolerance, EXACT))
    copy_members(gas.members, gas.saved[1], count)
    _join_family(gas, species, start, prior, rules, rules.anywhere)
    refresh(gas)
    settle(gas, True)
    is_better = robust_cost(gas, max(tolerance, EXACT)) < cost - 30 * gas.model.bands.sum_inflation
    if is_better and not _prune(gas) and _is_new(gas, count):
        return True
    gas.count[0] = copy_members(gas.saved[1], gas.members, count)
    remask(gas, tolerance)
    return False


@inner
def find_members(gas: FitState, expected: Array, rules: Rules) -> Start:
    """Fit a pixel from nothing. Returns the best start that its first search found."""
    best, tolerance = _search_all(gas, expected, rules), LOOSEST
    if gas.count[0]:
        tolerance = _settle_and_prune(gas)
    if 0 < gas.count[0] < gas.gains.size and _unmask(gas, expected, rules):
        refresh(gas)
        tolerance = _settle_and_prune(gas)
    if gas.count[0] < gas.gains.size and _promote(gas, expected, best, rules):
        refresh(gas)
        tolerance = _settle_and_prune(gas)
    for species in range(gas.gains.size):
        while 0 < components_of(gas, species) < rules.components and _add_component(gas, species, rules, tolerance):
            pass
    return best

"""Which species and velocity components a pixel has, by forward selection and backward elimination.

Throughout, `expected` is a pixel's table (species, EXPECTATIONS), and a `prior` is the centre and the width of a
Gaussian in ln T.
"""

import math

import numpy as np

from ...jit import Array, Record, formula, inner
from ...model.emitters import SIGMA, VELOCITY
from .fitting import ROUGH, descend, fit_loosely, fit_robustly, refresh, remask
from .outliers import EXACT, LOOSEST, robust_cost, weigh_down
from .searching import BOX_SIGMAS, Start, best_score, chance_rank, search, start_at, survey_misfit, with_rank
from .standing import forget_masks, standing_shape
from .state import (
    CENTRE,
    CLOUD,
    COLUMN,
    IS_LOOSE,
    PARAMETERS,
    SIZE,
    SPECIES,
    TEMPERATURE,
    THRESHOLD,
    WIDTH,
    FitState,
    copy_members,
    default_sigma,
    first_sigma,
    has_ratio,
    member_of,
    middle_of_range,
    pick_lines,
    share_out,
    share_sums,
    species_count,
    species_of,
    strongest_line,
    within_range,
)

# Columns of a pixel's expectations: the prior on ln T, whether that says more than the default, and a velocity and
# ln sigma from other pixels, or NaN.
PRIOR_CENTRE, PRIOR_WIDTH, INFORMED, LIKELY_VELOCITY, LIKELY_SIGMA, EXPECTATIONS = range(6)

# Gains of a start: one that is enough for a species tied to another, one that is worth a fit, and one that needs two
# lines.
_WORTH_TYING = 3
_WORTH_A_FIT = 4.0
_TWO_LINES = 12.0
# A start at the first species' velocity and width is preferred unless its gain is this much lower.
_ALIKE_BONUS = 5
# The rank of a start that needs no other species to agree with it.
_BY_ITSELF = 35.0
# km/s about the first member, in which other species are sought, and further components. Wide lines get more.
_NEAR = 6.0
_NEAR_COMPONENT = 15.0
# km/s: the span that is allowed for in a search at any velocity.
_ANYWHERE = 600.0
# The prior's width in ln T for a species that takes its centre from another, and for a further component.
_OTHER_SPECIES = 1.0
_OTHER_COMPONENT = 0.7
# The widths of a new member's other priors: in its sigmas for the velocity, and else in the logarithm.
_VELOCITY_WIDTH = 3
_SIGMA_WIDTH = 1.0
_COLUMN_WIDTH = 10.0
_SIZE_WIDTH = 1.5
# The first two for a species that has not been searched for, and so may not wander off to a peak of the noise.
_ABSENT_VELOCITY_WIDTH = 0.4
_ABSENT_SIGMA_WIDTH = 0.25
# The optical depth with which such a species is measured.
_THIN = 1e-3
# A further component must take this much off the robust cost, and have this fraction of its species' power.
_COMPONENT_PENALTY = 30
_LEAST_SHARE = 0.02
# Components at one velocity are distinct if their widths differ by this factor.
_DISTINCT_WIDTHS = 2.5


class Rules(Record):
    """What a pixel's fit may contain."""

    components: int  # the most of one species
    # Signal-to-noise ratios for a detection: at a known velocity and width, near another species', and anywhere.
    known: float
    near: float
    anywhere: float


@inner
def _is_worth_a_fit(start: Start) -> bool:
    """Return whether a start has a high gain, or a high rank, as a bright line of an odd shape has."""
    return start.gain > _WORTH_A_FIT or start.rank > _BY_ITSELF / 2


@inner
def _join(
    state: FitState, species: int, start: Start, prior: tuple[float, float], cloud: float, threshold: float
) -> None:
    """Add a member. Its priors are centred on its start, but for that on ln T."""
    member = state.members[state.count[0]]
    log_size = middle_of_range(state, species, SIZE)
    values = (start.velocity, start.log_sigma, start.log_column, start.log_temperature, log_size)
    widths = (_VELOCITY_WIDTH * math.exp(start.log_sigma), _SIGMA_WIDTH, _COLUMN_WIDTH, prior[1], _SIZE_WIDTH)
    for i in range(PARAMETERS):
        member[i] = member[CENTRE + i] = within_range(state, species, i, values[i])
        member[WIDTH + i] = widths[i]
    member[COLUMN] = start.log_column
    member[CENTRE + TEMPERATURE] = prior[0]
    member[SPECIES] = species
    member[CLOUD] = cloud
    member[THRESHOLD] = threshold
    member[IS_LOOSE] = 0.0
    state.count[0] += 1


@inner
def _new_cloud(state: FitState) -> float:
    """Return a number that no cloud has yet."""
    cloud = 0.0
    for member in range(state.count[0]):
        cloud = max(cloud, state.members[member, CLOUD] + 1)
    return cloud


@inner
def components_of(state: FitState, species: int) -> int:
    """Return the number of a species' members."""
    count = 0
    for member in range(state.count[0]):
        if species_of(state, member) == species:
            count += 1
    return count


@inner
def _relative(state: FitState, species: int) -> int:
    """Return the first member from a species' family, which includes the species itself; or -1 if there is none."""
    family = state.line_list.family
    for member in range(state.count[0]):
        if family[species_of(state, member)] == family[species]:
            return member
    return -1


@inner
def _join_family(
    state: FitState, species: int, start: Start, prior: tuple[float, float], rules: Rules, threshold: float
) -> None:
    """Add a member in a new cloud, with those species of its family that have a ratio to it or show there too."""
    family = state.line_list.family
    cloud = _new_cloud(state)
    _join(state, species, start, prior, cloud, threshold)
    for other in range(species_count(state)):
        if other == species or family[other] != family[species] or components_of(state, other) >= rules.components:
            continue
        if has_ratio(state, other, species):
            _join(state, other, start, prior, cloud, 0.0)
            continue
        sigma = math.exp(start.log_sigma)
        other_start = start_at(state, other, start.velocity, sigma, (start.log_temperature, 1.0), True)
        if other_start.gain > _WORTH_TYING:
            _join(state, other, other_start, prior, cloud, rules.known)


@inner
def _prior(state: FitState, expectations: Array) -> tuple[float, float]:
    """Return the prior from a species' row of expectations; or, if those say little, that about the first member."""
    if state.count[0] and not expectations[INFORMED]:
        return state.members[0, TEMPERATURE], _OTHER_SPECIES
    return expectations[PRIOR_CENTRE], expectations[PRIOR_WIDTH]


@formula
def _near_reach(sigma: float) -> float:
    """Return how far, in km/s, from a line of this sigma the other species are sought."""
    return max(3 * sigma, _NEAR)


@inner
def _rank_species(state: FitState, expected: Array) -> tuple[Start, int, bool]:
    """Search for each species at any velocity, and fill the first ranks.

    Once one species is clearly detected, the others need only be put in order, and only the velocities near it are
    filtered. Return the best start, its species, and whether any search was cut short in that way.
    """
    best = Start(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    best_species = 0
    is_cut_short = False
    survey_misfit(state)
    for species in range(species_count(state)):
        if best.gain > 2 * _TWO_LINES and best.rank > 3 * _BY_ITSELF:
            is_cut_short = True
            reach = _near_reach(math.exp(best.log_sigma))
            score = best_score(state, species, best.velocity - reach, best.velocity + reach)
            state.first_ranks[species] = score**2 / 2
            continue
        start = search(state, species, -np.inf, np.inf, _prior(state, expected[species]))
        state.first_ranks[species] = start.rank
        if start.rank > best.rank:
            best = start
            best_species = species
    return best, best_species, is_cut_short


@inner
def _search_near(state: FitState, species: int, velocity: float, reach: float, prior: tuple[float, float]) -> Start:
    """Return a species' best start within `reach` km/s of a velocity, favouring that velocity and the first sigma."""
    start = search(state, species, velocity - reach, velocity + reach, prior)
    # Among unknown lines, the brightest near by need not be its own.
    is_ambiguous = start.rank < 2 * chance_rank(state, 2 * reach, start)
    if is_ambiguous or start.gain < 2 * _TWO_LINES:
        alike = start_at(state, species, velocity, first_sigma(state), prior, False)
        if is_ambiguous:
            return alike
        if alike.gain > max(start.gain - _ALIKE_BONUS, _WORTH_A_FIT):
            return with_rank(alike, start.rank)
    return start


@inner
def _join_others(state: FitState, expected: Array, rules: Rules, species: int, is_cut_short: bool) -> None:
    """Search the misfit of the first members for each other species, in order of rank, and add those that show.

    species: that of the first member. is_cut_short: from `_rank_species`.
    """
    ranks = state.first_ranks
    velocity = state.members[0, VELOCITY]
    reach = _near_reach(first_sigma(state))
    for _ in range(ranks.size):
        for other in range(ranks.size):
            if ranks[other] > ranks[species]:
                species = other
        first_rank = ranks[species]
        ranks[species] = -1.0
        if _relative(state, species) >= 0:
            continue
        prior = _prior(state, expected[species])
        survey_misfit(state)
        start = _search_near(state, species, velocity, reach, prior)
        threshold = rules.near
        rank_to_beat = max(2 * start.rank, _BY_ITSELF)
        if first_rank > rank_to_beat or (is_cut_short and start.gain < _TWO_LINES):
            elsewhere = search(state, species, -np.inf, np.inf, prior)
            if elsewhere.rank > max(rank_to_beat, 2 * chance_rank(state, _ANYWHERE, elsewhere)):
                start = elsewhere
                threshold = rules.anywhere
        if _is_worth_a_fit(start):
            _join_family(state, species, start, prior, rules, threshold)
            refresh(state)


@inner
def _search_all(state: FitState, expected: Array, rules: Rules) -> Start:
    """Add each species that a search finds, the most significant first. Return the best start, even a weak one."""
    best, species, is_cut_short = _rank_species(state, expected)
    span = state.limits[species, 1, VELOCITY] - state.limits[species, 0, VELOCITY]
    if not (_is_worth_a_fit(best) and best.rank > chance_rank(state, span, best)):
        return best
    _join_family(state, species, best, _prior(state, expected[species]), rules, rules.anywhere)
    refresh(state)
    weigh_down(state, LOOSEST)
    descend(state, ROUGH)
    is_crowded = chance_rank(state, 1.0, best) > 0
    if is_crowded and species_count(state) > 1:
        fit_robustly(state, False)
    _join_others(state, expected, rules, species, is_cut_short)
    return best


@inner
def _is_detected(state: FitState, member: int) -> bool:
    """Return whether a member, with those whose columns are tied to its own, reaches their highest threshold."""
    members = state.members
    power = 0.0
    threshold = 0.0
    for other in range(state.count[0]):
        in_same_cloud = members[member, CLOUD] == members[other, CLOUD]
        if other == member or (in_same_cloud and has_ratio(state, species_of(state, member), species_of(state, other))):
            power += state.power[other]
            threshold = max(threshold, members[other, THRESHOLD])
    return power >= threshold * threshold and power > 0


@inner
def _prune(state: FitState) -> bool:
    """Drop the members that are not detected, and return whether there were any."""
    count = state.count[0]
    share_out(state)
    for member in range(count):
        state.power[member] = share_sums(state, member)[0] / state.model.bands.sum_inflation
    for member in range(count):
        state.is_detected[member] = _is_detected(state, member)
    kept = 0
    for member in range(count):
        if state.is_detected[member]:
            copy_members(state.members[member:], state.members[kept:], 1)
            kept += 1
    state.count[0] = kept
    return kept < count


@inner
def _fit_and_prune(state: FitState) -> float:
    """Fit the members, and again for as long as any is dropped. Return the tolerance of the last fit."""
    tolerance = fit_robustly(state, True)
    while _prune(state) and state.count[0]:
        refresh(state)
        tolerance = fit_robustly(state, False)
    return tolerance


@inner
def _assumed_shape(
    state: FitState, species: int, expectations: Array, present: int, fallback: Start
) -> tuple[float, float, bool]:
    """Return the likeliest velocity and ln sigma of a species with no member, and whether any line is known there.

    present: the number of members that are detected.
    """
    if present:
        relative = _relative(state, species)
        like = state.members[relative if 0 <= relative < present else 0]
        return like[VELOCITY], like[SIGMA], True
    if not np.isnan(expectations[LIKELY_VELOCITY]):
        return expectations[LIKELY_VELOCITY], expectations[LIKELY_SIGMA], True
    if fallback.gain > 0:
        return fallback.velocity, fallback.log_sigma, False
    return middle_of_range(state, species, VELOCITY), math.log(default_sigma(state)), False


@inner
def join_absent(state: FitState, expected: Array, fallback: Start, rules: Rules) -> None:
    """Add each species that has no member, as thin gas of the likeliest velocity, width and temperature.

    The model is then shared out. fallback: the best start of the first search.
    """
    present = state.count[0]
    for species in range(species_count(state)):
        if member_of(state, species) >= 0:
            continue
        expectations = expected[species]
        prior = _prior(state, expectations) if present else (expectations[PRIOR_CENTRE], expectations[PRIOR_WIDTH])
        velocity, log_sigma, is_known = _assumed_shape(state, species, expectations, present, fallback)
        relative = _relative(state, species)
        if relative >= 0:
            cloud = state.members[relative, CLOUD]
            log_temperature = state.members[relative, TEMPERATURE]
        else:
            cloud = _new_cloud(state)
            log_temperature = prior[0]
        log_temperature = within_range(state, species, TEMPERATURE, log_temperature)
        strongest = strongest_line(state, species, math.exp(log_temperature), velocity)[0]
        log_column = log_sigma + math.log(_THIN / strongest)
        start = Start(0.0, velocity, log_sigma, log_column, log_temperature, 0.0)
        _join(state, species, start, prior, cloud, rules.known if is_known else np.inf)
        member = state.members[state.count[0] - 1]
        member[WIDTH + VELOCITY] = _ABSENT_VELOCITY_WIDTH * math.exp(log_sigma)
        member[WIDTH + SIGMA] = _ABSENT_SIGMA_WIDTH
    pick_lines(state)
    share_out(state)


@inner
def thin_column(state: FitState, member: int) -> tuple[float, float, float]:
    """Return the linear least-squares N of a member from `join_absent`, its noise, and the area per unit of N.

    N is in cm^-2, and the area in K km/s.
    """
    power, overlap, area = share_sums(state, member)
    column = math.exp(state.members[member, COLUMN])
    error = column * math.sqrt(state.model.bands.sum_inflation / power)
    return column * (1 + overlap / power), error, abs(area) / column


@inner
def _unmask(state: FitState, expected: Array, rules: Rules) -> bool:
    """Add the absent species whose lines a rough first fit took for unknown ones. Return whether there were any."""
    present = state.count[0]
    survey_misfit(state)
    for species in range(species_count(state)):
        if member_of(state, species) >= 0:
            continue
        relative = _relative(state, species)
        prior = _prior(state, expected[species])
        like = state.members[max(relative, 0)]
        velocity = like[VELOCITY]
        sigma = math.exp(like[SIGMA])
        start = start_at(state, species, velocity, sigma, prior, False)
        if relative >= 0 and not start.gain > _WORTH_A_FIT:
            start = search(state, species, velocity - sigma, velocity + sigma, prior)
        if not start.gain > _WORTH_A_FIT:
            continue
        if relative >= 0:
            _join(state, species, start, prior, like[CLOUD], rules.known)
        else:
            _join_family(state, species, start, prior, rules, rules.near)
    return state.count[0] > present


@inner
def _promote(state: FitState, expected: Array, fallback: Start, rules: Rules) -> bool:
    """Add the absent species that show where they are expected. Return whether there were any."""
    present = state.count[0]
    join_absent(state, expected, fallback, rules)
    kept = present
    for member in range(present, state.count[0]):
        column, error, _ = thin_column(state, member)
        if column > max(state.members[member, THRESHOLD], 0.5) * error:
            state.members[member, COLUMN] = state.members[member, CENTRE + COLUMN] = math.log(column)
            copy_members(state.members[member:], state.members[kept:], 1)
            kept += 1
    state.count[0] = kept
    return kept > present


@inner
def _keep_standing(state: FitState, expected: Array, fallback: Start, rules: Rules) -> None:
    """Add the absent species whose lines plainly stand where they are expected, though masks have hidden them."""
    present = state.count[0]
    if not present:
        forget_masks(state)
    for species in range(species_count(state)):
        velocity, log_sigma, is_known = _assumed_shape(state, species, expected[species], present, fallback)
        if _relative(state, species) >= 0 or not is_known:
            continue
        prior = _prior(state, expected[species])
        kelvin = math.exp(within_range(state, species, TEMPERATURE, prior[0]))
        centre, sigma = standing_shape(state, species, velocity, math.exp(log_sigma), kelvin)
        if not np.isnan(centre):
            start = start_at(state, species, centre, sigma, prior, False)
            if start.gain > _WORTH_A_FIT:
                _join_family(state, species, start, prior, rules, rules.known)
    if state.count[0] == present:
        return
    for member in range(present, state.count[0]):
        state.members[member, IS_LOOSE] = 1.0
    fit_loosely(state, present)
    if _prune(state) and state.count[0]:
        refresh(state)
        _fit_and_prune(state)


@inner
def _is_new(state: FitState, newest: int) -> bool:
    """Return whether a member differs from the others of its species, and is neither far fainter nor far brighter."""
    new = state.members[newest]
    others_power = 0.0
    for member in range(state.count[0]):
        other = state.members[member]
        if member == newest or other[SPECIES] != new[SPECIES]:
            continue
        others_power += share_sums(state, member)[0]
        is_near = abs(new[VELOCITY] - other[VELOCITY]) < math.exp(min(new[SIGMA], other[SIGMA]))
        if is_near and abs(new[SIGMA] - other[SIGMA]) < math.log(_DISTINCT_WIDTHS):
            return False
    return _LEAST_SHARE * others_power < share_sums(state, newest)[0] < others_power / _LEAST_SHARE


@inner
def _is_worth_a_component(state: FitState, species: int, start: Start, span: float) -> bool:
    """Return whether a start from a search over `span` km/s is good enough to try a further component from."""
    line_list = state.line_list
    # One line alone might be any molecule's, unless the species has no other to show.
    separation = BOX_SIGMAS * math.exp(start.log_sigma)
    has_several_lines = line_list.probes[species, 1] >= 0 and line_list.isolation[species, 1] > separation
    least_gain = _TWO_LINES if has_several_lines else _TWO_LINES / 2
    return start.gain > least_gain and not start.rank < 2 * chance_rank(state, span, start)


@inner
def _add_component(state: FitState, species: int, rules: Rules, tolerance: float) -> bool:
    """Search for a further component of a species, and keep it if the fit justifies it. Return whether it does."""
    first = state.members[member_of(state, species)]
    prior = (first[TEMPERATURE], _OTHER_COMPONENT)
    reach = max(5 * math.exp(first[SIGMA]), _NEAR_COMPONENT)
    low = first[VELOCITY] - reach
    high = first[VELOCITY] + reach
    survey_misfit(state)
    if best_score(state, species, low, high) < _TWO_LINES**0.5:
        return False
    start = search(state, species, low, high, prior)
    if not _is_worth_a_component(state, species, start, 2 * reach):
        return False
    count = state.count[0]
    goal = robust_cost(state, max(tolerance, EXACT)) - _COMPONENT_PENALTY * state.model.bands.sum_inflation
    copy_members(state.members, state.before_component, count)
    _join_family(state, species, start, prior, rules, rules.anywhere)
    refresh(state)
    fit_robustly(state, True)
    if robust_cost(state, max(tolerance, EXACT)) < goal and not _prune(state) and _is_new(state, count):
        return True
    copy_members(state.before_component, state.members, count)
    state.count[0] = count
    remask(state, tolerance)
    return False


@inner
def find_members(state: FitState, expected: Array, rules: Rules) -> Start:
    """Find and fit the members of a pixel that has none yet. Return the best start of its first search."""
    best = _search_all(state, expected, rules)
    tolerance = LOOSEST
    if state.count[0]:
        tolerance = _fit_and_prune(state)
    if 0 < state.count[0] < species_count(state) and _unmask(state, expected, rules):
        refresh(state)
        tolerance = _fit_and_prune(state)
    if state.count[0] < species_count(state) and _promote(state, expected, best, rules):
        refresh(state)
        tolerance = _fit_and_prune(state)
    for species in range(species_count(state)):
        while 0 < components_of(state, species) < rules.components:
            if not _add_component(state, species, rules, tolerance):
                break
    _keep_standing(state, expected, best, rules)
    return best

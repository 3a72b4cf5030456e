"""Line strengths: rotational, and the relative strengths of hyperfine components."""

import functools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

# The quantum numbers (F1, F2, ...) of a hyperfine level.
Labels = tuple[float, ...]


def line_strength(upper_j: int, lower_j: int, k: int = 0) -> float:
    """Return the strength S of a line J_u -> J_l of a linear molecule or a symmetric top.

    Parameters
    ----------
    upper_j, lower_j : int
        The rotational quantum numbers J_u and J_l of the two levels.
    k : int, optional
        The projection K of J on the symmetry axis; 0 for a linear molecule.

    Returns
    -------
    float
        S, dimensionless; 0 for a forbidden line. Absorption uses the same S.
    """
    j = upper_j
    if lower_j == j - 1:
        return (j * j - k * k) / (j * (2 * j + 1))
    if lower_j == j:
        return k * k / (j * (j + 1)) if j else 0.0
    if lower_j == j + 1:
        return ((j + 1) ** 2 - k * k) / ((j + 1) * (2 * j + 1))
    return 0.0


@functools.lru_cache(maxsize=65536)
def wigner_6j(a: float, b: float, c: float, d: float, e: float, f: float) -> float:
    """Return the Wigner 6j symbol {a b c; d e f}, by Racah's sum in exact arithmetic.

    Parameters
    ----------
    a, b, c, d, e, f : float
        The angular momenta, in units of hbar: whole or half numbers.

    Returns
    -------
    float
        The symbol. It is 0 where the momenta cannot be coupled.
    """
    triads = ((a, b, c), (a, e, f), (d, b, f), (d, e, c))
    triangle_factor = Fraction(1)
    for x, y, z in triads:
        is_triangle = (x + y + z) % 1 == 0 and abs(x - y) <= z <= x + y
        if not is_triangle:
            return 0.0
        sides = math.prod(math.factorial(int(side)) for side in (x + y - z, x - y + z, y + z - x))
        triangle_factor *= Fraction(sides, math.factorial(int(x + y + z) + 1))
    lows = [int(sum(triad)) for triad in triads]
    highs = [int(total) for total in (a + b + d + e, a + c + d + f, b + c + e + f)]
    series = Fraction(0)
    for t in range(max(lows), min(highs) + 1):
        differences = [t - low for low in lows] + [high - t for high in highs]
        series += Fraction((-1) ** t * math.factorial(t + 1), math.prod(map(math.factorial, differences)))
    return math.copysign(math.sqrt(triangle_factor * series**2), series)


def hyperfine_levels(j: float, spins: Sequence[float]) -> list[Labels]:
    """Return the hyperfine levels into which nested nuclear spins split a rotational level.

    Parameters
    ----------
    j : float
        The rotational quantum number J.
    spins : sequence of float
        The spins of the nuclei, the most strongly coupled first.

    Returns
    -------
    list of tuple
        The quantum numbers (F1, F2, ...) of each level, with F1 = J + I1, F2 = F1 + I2, and so on.
    """

    def couple(total: float, remaining: Sequence[float]) -> Iterator[Labels]:
        if not remaining:
            yield ()
            return
        for step in range(int(2 * min(total, remaining[0])) + 1):
            coupled = abs(total - remaining[0]) + step
            for rest in couple(coupled, remaining[1:]):
                yield (coupled, *rest)

    return list(couple(j, spins))


def hyperfine_strengths(upper_j: int, lower_j: int, spins: Sequence[float]) -> dict[tuple[Labels, Labels], float]:
    """Return the relative strengths of a line's hyperfine components, for any number of nested spins.

    Each spin gives a factor (2F_u+1)(2F_l+1)/(2I+1) {I F_u J_u; 1 J_l F_l}^2.

    Parameters
    ----------
    upper_j, lower_j : int
        The rotational quantum numbers J_u and J_l of the two levels.
    spins : sequence of float
        The spins of the nuclei, the most strongly coupled first.

    Returns
    -------
    dict
        The strength R of each allowed component; they sum to 1. A key is the pair of the upper and the lower level's
        quantum numbers, as `hyperfine_levels` gives them.
    """
    strengths = {}
    for upper in hyperfine_levels(upper_j, spins):
        for lower in hyperfine_levels(lower_j, spins):
            # Each spin couples to the momentum that the spin before it gave.
            chain = zip(spins, (upper_j, *upper), upper, (lower_j, *lower), lower, strict=False)
            strength = math.prod(
                (2 * fu + 1) * (2 * fl + 1) / (2 * spin + 1) * wigner_6j(spin, fu, ju, 1, jl, fl) ** 2
                for spin, ju, fu, jl, fl in chain
            )
            if strength > 0:
                strengths[upper, lower] = strength
    return strengths

"""Line strengths: rotational, and the relative strengths of hyperfine components."""

import functools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

Labels = tuple[float, ...]


def line_strength(upper_j: int, lower_j: int, k: int = 0) -> float:
    """S of J_u -> J_l in a linear molecule (K = 0) or symmetric top. Absorption uses the same S."""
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
    """The 6j symbol {a b c; d e f}, by Racah's sum in exact arithmetic."""
    factorial = math.factorial
    triads = ((a, b, c), (a, e, f), (d, b, f), (d, e, c))
    square = Fraction(1)
    for x, y, z in triads:
        if (x + y + z) % 1 or not abs(x - y) <= z <= x + y:
            return 0.0
        sides = math.prod(factorial(int(side)) for side in (x + y - z, x - y + z, y + z - x))
        square *= Fraction(sides, factorial(int(x + y + z) + 1))
    lows = [int(sum(triad)) for triad in triads]
    highs = [int(total) for total in (a + b + d + e, a + c + d + f, b + c + e + f)]
    series = sum(
        Fraction(
            (-1) ** t * factorial(t + 1),
            math.prod(factorial(t - low) for low in lows) * math.prod(factorial(high - t) for high in highs),
        )
        for t in range(max(lows), min(highs) + 1)
    )
    return math.copysign(math.sqrt(square * series**2), series)


def hyperfine_levels(j: float, spins: Sequence[float]) -> list[Labels]:
    """The labels (F1, F2, ...) into which nested spins split J, the most strongly coupled spin first."""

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
    """R of each allowed (upper labels, lower labels) for any number of nested spins. They sum to 1.

    Each spin gives a factor (2F_u+1)(2F_l+1)/(2I+1) {I F_u J_u; 1 J_l F_l}^2.
    """
    strengths = {}
    for upper in hyperfine_levels(upper_j, spins):
        for lower in hyperfine_levels(lower_j, spins):
            chain = zip(spins, (upper_j, *upper), upper, (lower_j, *lower), lower, strict=False)
            strength = math.prod(
                (2 * fu + 1) * (2 * fl + 1) / (2 * spin + 1) * wigner_6j(spin, fu, ju, 1, jl, fl) ** 2
                for spin, ju, fu, jl, fl in chain
            )
            if strength > 0:
                strengths[upper, lower] = strength
    return strengths

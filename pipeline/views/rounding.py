"""Numbers as a paper would print them."""

import math


def with_error(value: float, error: float | None) -> str:
    """To two digits of its error, or to four of its own without one: "7.012 +- 0.034", "1.23e+14 +- 4.5e+13"."""
    if not (error and 0 < error < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    last, first = math.floor(math.log10(float(f"{error:.1e}"))) - 1, math.floor(math.log10(max(abs(value), error)))
    last = max(last, first - 6)
    if -3 <= first <= 4:
        return " +- ".join(f"{round(part, -last):.{max(-last, 0)}f}" for part in (value, error))
    digits = math.floor(math.log10(abs(rounded))) - last if (rounded := round(value, -last)) else 0
    return f"{rounded:.{max(digits, 0)}e} +- {error:.1e}"

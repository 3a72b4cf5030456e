"""Numbers as a paper would print them."""

import math


def with_error(value: float, error: float | None) -> str:
    """Rounded to two digits of its error, or to four of its own without one: "7.012 +- 0.034", "(1.23 +- 0.45)e+14"."""
    if not (error and 0 < error < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    last, first = math.floor(math.log10(float(f"{error:.1e}"))) - 1, math.floor(math.log10(max(abs(value), error)))
    last, power = max(last, first - 6), 0 if -3 <= first <= 4 else first
    text = " +- ".join(f"{round(part, -last) / 10.0**power:.{max(power - last, 0)}f}" for part in (value, error))
    return f"({text})e{power:+03d}" if power else text

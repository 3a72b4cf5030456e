"""Format numbers as a paper would print them."""

import math

# The maps are in single precision.
_MOST_DIGITS = 7
# A number whose first digit has one of these powers of ten is written without an exponent.
_PLAIN_POWERS = range(-3, 5)


def _leading_power(number: float) -> int:
    """Return the power of ten of a number's first digit."""
    return math.floor(math.log10(abs(number)))


def with_error(value: float, error: float | None) -> str:
    """Return a value with its error, both rounded to two digits of the error; with no error, to four digits.

    Examples are "7.012 +- 0.034" and "1.23e+14 +- 4.5e+13".
    """
    if not (error and 0 < error < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    first_power = _leading_power(max(abs(value), error))
    # Rounding may carry the error into the next power, as from 0.0996 to 0.10.
    rounded_error = float(f"{error:.1e}")
    last_power = max(_leading_power(rounded_error) - 1, first_power - (_MOST_DIGITS - 1))
    rounded = round(value, -last_power)
    if first_power in _PLAIN_POWERS:
        decimals = max(-last_power, 0)
        return f"{rounded:.{decimals}f} +- {round(error, -last_power):.{decimals}f}"
    decimals = max(_leading_power(rounded) - last_power, 0) if rounded else 0
    return f"{rounded:.{decimals}e} +- {error:.1e}"

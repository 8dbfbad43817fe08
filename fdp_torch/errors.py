"""The error for bad input, and the argument checks that raise it."""

import math
from numbers import Integral, Real


class InputError(ValueError):
    """Bad input or configuration. The message names the cause and is fit to show as it is."""


def require_number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return ``value`` if it is finite and in [low, high], or in (low, high) when ``strict``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (low < number < high if strict else low <= number <= high):
            return number
    if math.isinf(high):
        wanted = f"above {low:g}" if strict else f"of {low:g} or more"
    else:
        wanted = f"{'strictly ' if strict else ''}between {low:g} and {high:g}"
    raise InputError(f"{name} must be a finite number {wanted}, not {value!r}")


def require_count(name: str, value: object, low: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``low``."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= low:
        return int(value)
    raise InputError(f"{name} must be a whole number of {low} or more, not {value!r}")

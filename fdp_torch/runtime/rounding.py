"""Numbers as text, rounded so that a printed bound still holds.

An upper bound is rounded up and a lower bound down. Whatever prints an ε, a μ or a bound on a rate
calls these functions with their default digits, so that one quantity reads the same everywhere.
"""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

_DIGITS = 3
# Later digits are floating-point error: 0.29 is stored as 0.28999..., and must not print as 0.289.
_TRUSTED_DIGITS = 12
# Outside this range a number is written with an exponent.
_SMALLEST_PLAIN = 1e-4
_LARGEST_PLAIN = 1e6
# Room for every digit of the largest float, whatever context the user's program has set.
_CONTEXT = Context(prec=400)


def round_up(value: float, *, digits: int = _DIGITS, decimals: int | None = None) -> str:
    """An upper bound, such as a proved or an accounted ε.

    Args:
        value: the bound. It may be infinite.
        digits: how many significant digits to keep. Those before the point are all kept.
        decimals: a fixed number of decimals in place of ``digits``, for a table's column.

    >>> round_up(8.1231), round_up(8.0), round_up(1234.2), round_up(0.101, decimals=2)
    ('8.13', '8', '1235', '0.11')
    """
    return _rounded(value, ROUND_CEILING, digits, decimals)


def round_down(value: float, *, digits: int = _DIGITS, decimals: int | None = None) -> str:
    """A lower bound, such as an audited ε. The arguments are those of `round_up`.

    >>> round_down(7.5859), round_down(0.29), round_down(0.0)
    ('7.58', '0.29', '0')
    """
    return _rounded(value, ROUND_FLOOR, digits, decimals)


def round_nearest(value: float, *, digits: int = _DIGITS, decimals: int | None = None) -> str:
    """An estimate, which bounds nothing. The arguments are those of `round_up`.

    >>> round_nearest(7.5859), round_nearest(math.inf)
    ('7.59', '∞')
    """
    return _rounded(value, ROUND_HALF_EVEN, digits, decimals)


def _rounded(value: float, direction: str, digits: int, decimals: int | None) -> str:
    if not math.isfinite(value):
        return str(float(value)).replace("inf", "∞")
    number = Decimal(f"{value:.{_TRUSTED_DIGITS}g}")
    if decimals is not None and abs(value) < _LARGEST_PLAIN:
        return f"{_to_place(number, -decimals, direction):f}"
    if value == 0:
        return "0"

    last_place = number.adjusted() - digits + 1
    if _SMALLEST_PLAIN <= abs(value) < _LARGEST_PLAIN:
        rounded = _to_place(number, min(last_place, 0), direction)
        return f"{rounded.normalize(_CONTEXT):f}"
    return f"{_to_place(number, last_place, direction).normalize(_CONTEXT):e}"


def _to_place(number: Decimal, place: int, direction: str) -> Decimal:
    """``number`` as a multiple of 10 ** ``place``."""
    return number.quantize(Decimal(f"1e{place}"), rounding=direction, context=_CONTEXT)

"""How far the rates in a saved table may lie from the exact ones."""

import numpy as np

from fdp_torch.claims.base import Array

# A few operations on float32 numbers up to 1 err by this much.
FLOAT32_ERROR = 2.4e-7
# Text with this many digits holds a float32 in full.
_MOST_DIGITS = 9


def rounding_error(rates: Array, least_decimals: int) -> Array:
    """Half a unit of the last digit that was kept, be it a decimal place or a significant digit.

    Rates with fewer than ``least_decimals`` decimals, or with double precision, are exact.

    >>> rounding_error(np.array([1, 0.368, 0.00248]), least_decimals=3).round(9).tolist()
    [0.0005, 0.0005, 5e-06]
    """
    if _fits(rates, least_decimals - 1):
        return np.zeros_like(rates)
    positive = np.where(rates > 0, rates, 1.0).clip(1e-300, 0.9)
    leading_zeros = -1 - np.floor(np.log10(positive))
    for digits in range(1, _MOST_DIGITS + 1):
        if _fits(rates * 10**leading_zeros, digits):
            # Fixed decimals leave the small rates with fewer digits.
            most = int(leading_zeros.max()) + digits
            decimals = next((count for count in range(most) if _fits(rates, count)), most)
            last_place = np.where(rates > 0, np.minimum(leading_zeros + digits, decimals), decimals)
            return np.maximum(0.5 * 10.0**-last_place, FLOAT32_ERROR)
    is_float32 = np.array_equal(rates, rates.astype(np.float32))
    return np.full_like(rates, FLOAT32_ERROR if is_float32 else 0.0)


def _fits(values: Array, decimals: int) -> bool:
    return bool(np.allclose(values, values.round(decimals), rtol=1e-13, atol=0))

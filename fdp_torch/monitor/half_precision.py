"""Clipped sums that are rounded to bfloat16 or float16, and how far that lets one record move them.

A sum's values go in, and not its dtype: under autocast, ghost clipping forms the sum in half
precision and then stores it in float32. Out come the format that the values are rounded to, and
the distance between the rounded sums of two neighbouring batches.

Let an entry be rounded to multiples of u, and let a record add g to it. The rounded entry moves by
the multiple of u below g, or with the chance f = frac(g/u) by the one above. So its mean square
move is g² + u²·f·(1 - f), which is at least |g|·u. In a large batch u is far above g.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

REMEDY = (
    "Form the clipped sum and add the noise in float32: keep the trained parameters in float32, "
    "and use autocast for speed. Ghost clipping forms the sum in its second backward pass, so run "
    "that without autocast."
)

# A float32 entry fits 11 bits once in 2¹³ times, so that many which all do are no accident.
_LEAST_ENTRIES = 16
# Whole numbers that need all of a format's bits lie between the same two powers of 2. Beyond the
# next power, half of them no longer fit. So exact counts pass for rounded once in 2⁸ times at most.
_LEAST_BEYOND_ONE_BINADE = 8
# Half of a rounded tensor's entries need all its format's bits, and none needs a bit or two more.
# In a float32 sum of a few half-precision rows, the latter are about as many as the former.
# Calibrated in test_a_float32_sum_of_coarse_rows_is_not_rounded, and in the test after it.
_MOST_NEEDING_MORE = 0.05


@dataclass(frozen=True)
class Format:
    """A floating-point format with so many significant ``bits``, the leading one included."""

    name: str
    bits: int

    def holds(self, values: Array) -> NDArray[np.bool_]:
        """Which ``values`` have no more bits than this format."""
        return _fits(values, self.bits)

    def spacing(self, values: Array) -> Array:
        """The distance from each of the ``values`` to the next one in this format."""
        _, exponents = np.frexp(values)
        spacing: Array = np.ldexp(1.0, exponents - self.bits)
        return np.where(values == 0, 0.0, spacing)


# The coarser comes first, since the finer one holds its bits as well.
FORMATS = (Format("bfloat16", 8), Format("float16", 11))


def _fits(values: Array, bits: int) -> NDArray[np.bool_]:
    # The cast undoes the error of float64 arithmetic, such as a change of unit and back.
    mantissas, _ = np.frexp(values.astype(np.float32))
    scaled = mantissas * 2**bits
    fits: NDArray[np.bool_] = scaled == np.rint(scaled)
    return fits


def format_of_tensor(values: Array) -> Format | None:
    """The format that all of one tensor's sampled ``values`` are rounded to, or None."""
    values = values[np.isfinite(values) & (values != 0)]
    if len(values) < _LEAST_ENTRIES:
        return None
    for candidate in FORMATS:
        if not candidate.holds(values).all():
            continue
        _, exponents = np.frexp(values[~_fits(values, candidate.bits - 1)])
        if not len(exponents):
            return None
        beyond = np.count_nonzero(exponents > exponents.min())
        return candidate if beyond >= _LEAST_BEYOND_ONE_BINADE else None
    return None


def format_of_sum(values: Array) -> Format | None:
    """The format that some tensors of a flat sum are rounded to, or None. Others may be finer.

    Call it only for a sum that was computed in half precision, since exact counts would pass.
    """
    values = values[np.isfinite(values) & (values != 0)]
    for candidate in FORMATS:
        fewer, fitting, more = (
            np.count_nonzero(_fits(values, candidate.bits + extra)) for extra in (-1, 0, 2)
        )
        needing_all = fitting - fewer
        needing_more = more - fitting
        if needing_all >= _LEAST_ENTRIES and needing_more <= _MOST_NEEDING_MORE * needing_all:
            return candidate
    return None


def expected_move(gradient: Array, spacing: Array) -> float:
    """The root mean square of how far a record's ``gradient`` moves a sum with this ``spacing``."""
    is_rounded = spacing > 0
    steps = spacing[is_rounded]
    chance = np.abs(gradient[is_rounded]) / steps % 1
    return float(np.sqrt(gradient @ gradient + steps**2 @ (chance * (1 - chance))))


def undermined(rounded_to: Format) -> list[Statement]:
    """What a rounded sum means where no record was seen to move it too far."""
    warning = (
        f"the clipped sum is rounded to {rounded_to.name} before the noise is added. One record "
        "can flip many roundings, and so move the sum by more than the clipping norm; the larger "
        f"the batch, the farther. {REMEDY}"
    )
    reason = f"the clipped sum is rounded to {rounded_to.name}, so no search can bound the move"
    return [
        Remark("rounded_sum", warning, warning=True),
        Untested("sensitivity", Gap.undecided(reason)),
    ]

"""The check that per-record gradients are cleared between batches, as the real steps show it.

A loop may keep them in code that no probe runs. So this check reads what two successive batches
really handed to the clipping (`StepRecord.clipping_inputs`). A batch's rows should add up to a
multiple of its plain gradient. If they add up to that plus the rows of the batch before, it yields
a ``carried_gradient`` finding.
"""

from collections.abc import Iterator

import numpy as np
from numpy.linalg import norm

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check
from fdp_torch.monitor.mixes import LEAST_ENTRIES, fit
from fdp_torch.monitor.record import ClippingInput, StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Finding, Remark, Statement

# A mix with the earlier rows must miss by this many times less than each mix without them. Fresh
# batches leave their sampling error in every mix alike, and stale rows leave only rounding. The
# factor lies between the two: test_stale_rows_are_told_from_fresh_ones_by_a_wide_margin.
LEAST_GAIN = 10.0
# Below this share of the sum, about eight float32 roundings, a smaller miss fits no better.
_FLOAT32_ROUNDING = 1e-6

_CAUSE = "the per-record gradients that are clipped still hold those of the batch before"
_REMEDY = (
    "Set each parameter's grad_sample to None before every backward pass, as the DP optimizer's "
    "zero_grad() does, and add nothing from earlier batches to it."
)


class StaleRows(Check):
    """A record whose gradient stays in a row acts on later updates that it was not drawn for."""

    name = "stale_rows"
    needs = ("clipping_inputs",)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.clipping_inputs is not None
        if not gain_from_earlier_rows(*record.clipping_inputs) > LEAST_GAIN:
            return
        if record.accounted_rate < 1:
            message = (
                f"{_CAUSE}, so a record acts on later updates too, as when they are not cleared"
            )
            yield Finding("carried_gradient", record.step, message, remedy=_REMEDY)
        else:
            message = f"{_CAUSE}. That is safe only if each record keeps its own row in every step."
            yield Remark("carried_gradient", message, warning=True)


def gain_from_earlier_rows(earlier: ClippingInput, later: ClippingInput) -> float:
    """How many times better the ``later`` rows' sum is explained with the ``earlier`` rows."""
    total = later.rows.sum(axis=0)
    is_finite = all(np.isfinite(each).all() for each in (total, earlier.rows, later.plain_gradient))
    if not is_finite or np.count_nonzero(total) < LEAST_ENTRIES:
        return 0.0

    def miss(*vectors: Array) -> float:
        _, rest = fit(total, vectors)
        return max(float(norm(rest)), _FLOAT32_ROUNDING * float(norm(total)))

    # Any vector makes the fit exact where all gradients lie in a plane. The decoy shows that.
    decoy = earlier.rows[::2].sum(axis=0) - earlier.rows[1::2].sum(axis=0)
    without = miss(later.plain_gradient, decoy)
    # Rows that are added in place reach only as far as the later batch. Appended ones all stay.
    carried = (earlier.rows[: len(later.rows)].sum(axis=0), earlier.rows.sum(axis=0))
    # Batches of nearly the same records resemble each other with no help from the plain gradient.
    return max(min(without, miss(rows)) / miss(later.plain_gradient, rows) for rows in carried)

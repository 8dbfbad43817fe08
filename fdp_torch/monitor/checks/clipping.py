"""The checks of what the clipping leaves of a step's real records. None runs the user's code.

Each reads one field of the step record: the rows that each drawn record brought, the longest
clipped gradient, the length of the sum, or C itself. They yield ``clipping``, ``sensitivity`` or
``carried_gradient``, or a note on a clipping norm that follows no schedule.
"""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import CLIPPING_TOLERANCE, StepRecord
from fdp_torch.results.findings import Finding, Remark, Statement

# A norm that follows the batches turns at two steps in three, so about 7 times in this window. A
# schedule turns once or twice. Calibrated in test_a_clipping_norm_that_is_no_schedule_is_noted.
_NORMS_KEPT = 12
_LEAST_TURNS = 3


def clipped_apart(step: int, rows: int) -> Finding:
    """The finding that each record fills so many ``rows``, which are clipped one by one."""
    return Finding(
        "sensitivity",
        step,
        f"each record that is drawn adds {rows} rows that are clipped one by one, such as "
        f"augmented copies or generated rows, so it can move the sum by {rows} times the "
        "clipping norm",
        remedy="Average a record's rows before clipping. Let the number of other rows, such as a "
        "GAN's generated ones, be fixed and not follow the batch's size.",
        reach=float(rows),
    )


class RowsOfRecords(Check):
    """The rows that are clipped, held against the records that the sampler has drawn."""

    name = "rows_of_records"
    needs = ("draws",)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        draws = record.draws
        assert draws is not None
        if draws.rows_per_record > 1:
            yield clipped_apart(record.step, draws.rows_per_record)
        if draws.carries_rows:
            message = "each update holds the per-record gradients of the batch before it as well"
            yield Finding("carried_gradient", record.step, message)


class KeptNorm(Check):
    """An engine that clips by factors, as ghost clipping does, shows what they leave of a row."""

    name = "kept_norm"
    covers = ("clipping",)
    needs = ("kept_norm",)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.kept_norm is not None
        kept, cause = record.kept_norm
        is_too_long = kept > 1 + CLIPPING_TOLERANCE
        # Only a full read measures it, and each step that it lasts counts for the run's ε.
        self.wants_full_reads = is_too_long
        if is_too_long:
            message = f"a gradient keeps {kept:.2f} times the norm that the noise is scaled to"
            yield Finding("clipping", record.step, f"{message}: {cause}", reach=kept)


class SumLength(Check):
    """The real batch's clipped sum cannot be longer than C for each of its rows."""

    name = "sum_length"
    needs = ("sum_and_rows",)
    takes_spot_checks = False

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.sum_and_rows is not None
        length, rows = record.sum_and_rows
        length /= record.max_grad_norm
        longest = rows * (1 + CLIPPING_TOLERANCE) + record.rounding
        if longest < length < math.inf:
            yield Finding(
                "clipping",
                record.step,
                f"the clipped sum of {rows} records is {length:.3g} times as long as the clipping "
                "norm, which clipped gradients cannot be",
            )


class WanderingNorm(Check):
    """A schedule moves C one way, or turns rarely. What else moves it cannot be seen from here."""

    name = "wandering_norm"

    def __init__(self, run: Run) -> None:
        self._norms: deque[float] = deque(maxlen=_NORMS_KEPT)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        if record.count is not None:
            # The norm follows a noisy count, which is charged.
            return
        self._norms.append(record.max_grad_norm)
        if len(set(self._norms)) == 1:
            return
        moves = np.diff(self._norms)
        turns = np.count_nonzero(moves[1:] * moves[:-1] < 0)
        if turns >= _LEAST_TURNS:
            yield Remark(
                "wandering_norm",
                "the clipping norm goes up and down from step to step. That is safe only if it is "
                "chosen from noised values, as in adaptive clipping, and not from the raw norms.",
            )

"""The check of steps that a GradScaler skips, noise and all, because the raw gradient overflowed.

Any such step gets a warning. With a probe, the check takes the skipped batch through the model
again and halves it until one record is left. If that one is to blame, it yields ``skipped_step``.

The *probe* is the user's forward pass, loss and ``backward()``, run on batches of our choosing.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fdp_torch.monitor.abilities import Abilities, Record, RecordClipper, Records
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

_REMEDY = (
    "Train under bfloat16 autocast, which needs no GradScaler. In float16, scale the loss by a "
    "constant, set each record's non-finite gradient to zero, and take every step."
)
# A scaler skips steps for the whole run as it tries larger scales. This bounds what those cost.
_MOST_SEARCHES = 8


def _place_that_overflows(
    clipper: RecordClipper, batch: Sequence[Record], filler: Record
) -> int | None:
    """The place of a record with which the batch overflows, and without which it does not."""

    def overflows(kept: int) -> bool:
        # The size stays, since a mean loss has larger per-record gradients in a smaller batch.
        records = [*batch[:kept], *[filler] * (len(batch) - kept)]
        return not np.isfinite(clipper.clipped_sum(records)).all()

    if not batch or not overflows(len(batch)) or overflows(0):
        return None
    finite_with = 0
    overflows_with = len(batch)
    while overflows_with - finite_with > 1:
        middle = (finite_with + overflows_with) // 2
        if overflows(middle):
            overflows_with = middle
        else:
            finite_with = middle
    return finite_with


def _record_that_overflows(
    clipper: RecordClipper, data: Records, batch: Indices, filler: Record
) -> int | None:
    """Its index in the data set. The ``batch`` is taken in parts that the probe can hold."""
    parts = max(1, round(len(batch) / clipper.batch_size))
    for part in np.array_split(batch, parts):
        place = _place_that_overflows(clipper, data.fetch(part.tolist()), filler)
        if place is not None:
            return int(part[place])
    return None


class LossScaling(Check):
    """Takes each skipped batch through the probe again, to see whether one record is to blame."""

    name = "loss_scaling"
    needs = ("scaler_skipped",)
    probes = True

    def __init__(self, run: Run) -> None:
        self._searches_left = _MOST_SEARCHES

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        yield Remark(
            "grad_scaler",
            "a GradScaler has skipped a step, noise and all, because the raw gradient overflowed. "
            f"A record that can cause that gives itself away. {_REMEDY}",
            warning=True,
        )
        gap = Gap.undecided("a GradScaler skips steps, and no record was tied to that")
        yield Untested("skipped_step", gap)

        clipper = abilities.record_clipper
        data = abilities.dataset
        draws = record.draws
        if clipper is None or data is None or draws is None or not any(map(len, draws.used)):
            return
        # A record of the step that was taken is known not to overflow.
        (filler,) = data.fetch([int(np.concatenate(draws.used)[0])])
        for batch in draws.skipped[: self._searches_left]:
            self._searches_left -= 1
            index = _record_that_overflows(clipper, data, batch, filler)
            if index is not None:
                message = (
                    f"a GradScaler skipped the step that held record {index}, and that batch "
                    "overflows only with it; the missing step gives the record away"
                )
                yield Finding("skipped_step", record.step, message, remedy=_REMEDY)
                return

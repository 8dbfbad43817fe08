"""A GradScaler skips a step, noise and all, when the batch's raw gradient overflows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fdp_torch.monitor.abilities import Abilities, RecordClipper
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

_REMEDY = (
    "Train in bfloat16, which needs no GradScaler. In float16, scale the loss by a constant, set "
    "each record's non-finite gradient to zero, and take every step."
)
_MOST_SEARCHES = 8


def _culprit(clipper: RecordClipper, batch: list[Any], filler: Any) -> int | None:
    """The place of a record with which the batch overflows, and without which it does not."""

    def overflows(kept: int) -> bool:
        # The size stays, since a mean loss is steeper in a smaller batch.
        records = batch[:kept] + [filler] * (len(batch) - kept)
        return not np.isfinite(clipper.clipped_sum(records)).all()

    low, high = 0, len(batch)
    if not batch or not overflows(high) or overflows(low):
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if overflows(middle) else (middle, high)
    return low


class LossScaling(Check):
    """Takes each skipped batch through the probe again, to see whether one record is to blame."""

    name = "loss_scaling"
    needs = ("scaler_skipped",)
    probes = True

    def __init__(self, run: Run) -> None:
        self._searches = 0

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        yield Remark(
            "grad_scaler",
            "a GradScaler has skipped a step, noise and all, because the raw gradient overflowed. "
            f"A record that can cause that gives itself away. {_REMEDY}",
            warning=True,
        )
        yield Untested(
            "skipped_step",
            Gap.undecided("a GradScaler skips steps, and no record was tied to that"),
        )
        clipper, data, draws = abilities.record_clipper, abilities.dataset, record.draws
        if clipper is None or data is None or draws is None or not sum(map(len, draws.used)):
            return
        (filler,) = data.fetch([int(np.concatenate(draws.used)[0])])
        for batch in draws.skipped[: _MOST_SEARCHES - self._searches]:
            self._searches += 1
            for part in np.array_split(batch, max(1, round(len(batch) / clipper.batch_size))):
                if (place := _culprit(clipper, data.fetch(part.tolist()), filler)) is not None:
                    message = (
                        f"a GradScaler skipped the step that held record {part[place]}, and that "
                        "batch overflows only with it; the missing step gives the record away"
                    )
                    yield Finding("skipped_step", record.step, message, remedy=_REMEDY)
                    return

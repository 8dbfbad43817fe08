"""Whether the gradient that the inner optimizer is given is the noised one."""

from collections.abc import Iterator

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.mixes import LEAST_ENTRIES, cosine, exact_leak
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Remark, Statement


class AppliedGradient(Check):
    """Any function of the noised gradient is as private as it is, so only a leak is a finding."""

    name = "applied"
    covers = ("applied_gradient",)
    needs = ("applied",)

    def __init__(self, run: Run) -> None:
        self._divided_by: list[int] = []

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        leak = None
        if record.skipped_noising:
            leak = "an update was made without the noising stage"
        elif record.actual_divisor is not None:
            leak = self._divisor_leak(record.actual_divisor, record)
        elif record.noise is not None and not (leak := _change_leak(record)):
            yield Remark(
                "post_processing",
                "the gradient is changed between noising and the update. That is safe only if "
                "the change does not look at the data.",
            )
        if leak:
            yield Finding("applied_gradient", record.step, leak)

    def _divisor_leak(self, divisor: float, record: StepRecord) -> str | None:
        if not record.rows:
            return None
        # A constant divisor can equal only one batch size; a clipped norm matches none exactly.
        if abs(divisor - record.rows) >= 1e-6 * divisor:
            # A schedule of expected sizes meets the actual one now and then, but not in a row.
            self._divided_by.clear()
        elif record.rows not in self._divided_by:
            self._divided_by.append(record.rows)
        if len(self._divided_by) < 4:
            return None
        return (
            "the noised sum is divided by the batch's actual size, which depends on the data; "
            "divide by the expected size"
        )


def _change_leak(record: StepRecord) -> str | None:
    """Judge a gradient that was changed after its noising."""
    assert record.applied is not None
    assert record.noised is not None
    assert record.clipped is not None
    assert record.noise is not None
    trace = expected = entries = 0.0
    for name, part in zip(record.names, record.coordinates.parts, strict=True):
        applied, noised, noise = record.applied[part], record.noised[part], record.noise[part]
        length = float(np.linalg.norm(applied))
        if len(applied) < LEAST_ENTRIES or not 0 < length < np.inf or not noise.any():
            continue
        if leak := exact_leak(
            applied,
            noised=noised,
            clipped=record.clipped[part],
            unclipped=[] if record.unclipped is None else [record.unclipped[part]],
            rounding=max(1e-5, record.precision) * length,
        ):
            return f"the update of {name} {leak}"
        if abs(cosine(applied, noised)) < 1 - max(1e-6, record.precision**2):
            kept = np.count_nonzero(applied)
            trace += cosine(applied, noise) * kept
            expected += cosine(noised, noise) * kept
            entries += kept
    # No more correlation than chance gives, where signs, top entries or momentum of the noised
    # gradient would leave plenty.
    if expected > 40 * entries**0.5 and abs(trace) < 2 * entries**0.5:
        return "the gradient that is applied bears no trace of the noise"
    return None

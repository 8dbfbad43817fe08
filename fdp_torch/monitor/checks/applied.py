"""The check that the gradient which the inner optimizer is given is the noised one.

It holds each step's applied gradient against the noised sum. Any function of that sum is as private
as the sum is, so a change alone gets a note. It yields ``applied_gradient`` if the noising was
skipped, if the divisor follows the batch, or if the change has taken noise out.
"""

import math
from collections.abc import Iterator

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.mixes import (
    LEAST_ENTRIES,
    JoinedSteps,
    cosine,
    exact_leak,
    has_only_small_tensors,
)
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Finding, Remark, Statement

# A divisor that is fitted from float32 values is good to a few times their epsilon of 1.2e-7. A
# factor from a clipped norm comes this close to the batch's size about once in 10⁶ steps.
_SAME_DIVISOR = 1e-6
# A constant divisor can equal only one batch size. A schedule of expected sizes meets the actual
# one with a chance of 1/√(2π·size), or 7% for 32: so many different sizes in a row, at 2e-5.
_SIZES_IN_A_ROW = 4

# A few float32 operations leave about 1e-6 of a gradient's length. This allows ten times that.
_LEAST_ROUNDING = 1e-5
# A tensor was only rescaled if its cosine with the noised sum is this close to 1. An error e in
# each entry lowers a cosine by e²/2.
_ONLY_RESCALED = 1e-6
# The noise's trace in the applied gradient is measured in standard deviations of chance. There is
# none below the first number, where the noised gradient itself would leave more than the second.
# So a function must keep less than a twentieth of the trace; signs keep 0.8 of it. Calibrated in
# test_functions_of_the_noised_gradient_keep_a_trace_of_the_noise.
_NO_TRACE = 2
_PLAIN_TRACE = 40


class AppliedGradient(Check):
    """Only a leak is a finding. Rescaling, signs, top entries and the like are post-processing."""

    name = "applied"
    covers = ("applied_gradient",)
    needs = ("applied",)

    def __init__(self, run: Run) -> None:
        # The different batch sizes that the divisor has equalled in an unbroken row of steps.
        self._divided_by: set[int] = set()
        self._joined: JoinedSteps[Array] = JoinedSteps()

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        leak = None
        if record.skipped_noising:
            leak = "an update was made without the noising stage"
        elif record.actual_divisor is not None:
            leak = self._divisor_leak(record.actual_divisor, record.rows)
        elif record.noise is not None:
            leak = _change_leak(record)
            if leak is None:
                yield Remark(
                    "post_processing",
                    "the gradient is changed between noising and the update. That is safe only if "
                    "the change does not look at the data.",
                )
        is_changed = record.actual_divisor != record.divisor
        if leak is None and is_changed and has_only_small_tensors(record):
            leak = self._leak_over_steps(record)
        if leak is not None:
            yield Finding("applied_gradient", record.step, leak)

    def _leak_over_steps(self, record: StepRecord) -> str | None:
        if record.noise is None:
            return None
        unclipped = np.zeros_like(record.noise) if record.unclipped is None else record.unclipped
        vectors = np.array([record.applied, record.noised, record.clipped, unclipped])
        steps = self._joined.add(vectors, len(record.noise))
        if not steps:
            return None
        applied, noised, clipped, unclipped = np.hstack(steps)
        rounding = max(_LEAST_ROUNDING, record.precision) * float(np.linalg.norm(applied))
        leak = exact_leak(
            applied, noised=noised, clipped=clipped, unclipped=[unclipped], rounding=rounding
        )
        return leak and f"the update {leak}"

    def _divisor_leak(self, divisor: float, rows: int | None) -> str | None:
        if not rows:
            return None
        if abs(divisor - rows) < _SAME_DIVISOR * divisor:
            self._divided_by.add(rows)
        else:
            self._divided_by.clear()
        if len(self._divided_by) < _SIZES_IN_A_ROW:
            return None
        return (
            "the noised sum is divided by the batch's actual size, which depends on the data; "
            "divide by the expected size"
        )


def _change_leak(record: StepRecord) -> str | None:
    """How a gradient that was changed after its noising leaks; None if it is not seen to."""
    assert record.applied is not None
    assert record.noised is not None
    assert record.clipped is not None
    assert record.noise is not None
    # Over the changed tensors: the entries that are kept, and that many times two cosines.
    entries = 0
    trace = 0.0
    trace_if_unchanged = 0.0
    for name, part in zip(record.names, record.coordinates.parts, strict=True):
        applied = record.applied[part]
        noised = record.noised[part]
        noise = record.noise[part]
        length = float(np.linalg.norm(applied))
        if len(applied) < LEAST_ENTRIES or not 0 < length < math.inf or not noise.any():
            continue
        leak = exact_leak(
            applied,
            noised=noised,
            clipped=record.clipped[part],
            unclipped=[] if record.unclipped is None else [record.unclipped[part]],
            rounding=max(_LEAST_ROUNDING, record.precision) * length,
        )
        if leak:
            return f"the update of {name} {leak}"
        if abs(cosine(applied, noised)) < 1 - max(_ONLY_RESCALED, record.precision**2):
            kept = int(np.count_nonzero(applied))
            entries += kept
            trace += kept * cosine(applied, noise)
            trace_if_unchanged += kept * cosine(noised, noise)

    chance = math.sqrt(entries)
    if trace_if_unchanged > _PLAIN_TRACE * chance and abs(trace) < _NO_TRACE * chance:
        return "the gradient that is applied bears no trace of the noise"
    return None

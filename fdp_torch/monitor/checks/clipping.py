"""The clipping stage: oversized canaries that pass through it, and what it leaves of real rows."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.linalg import norm

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.findings import Finding, Remark, Statement
from fdp_torch.monitor.record import CLIPPING_TOLERANCE, StepRecord, is_thorough
from fdp_torch.runtime.seeding import derive_seed

# Where matrix products run in TF32, a made-up sum is good to some parts in a thousand.
_ROW_TOLERANCE = 0.01
# Norms in units of C, taken in turn: some faults show only just above the clipping norm.
_SIZES = (1000.0, 10.0, 1.5)
_ENTRIES = 4


class OversizedRows(Check):
    """No canary may move the clipped sum by more than C, alone or beside another.

    A canary has entries in every tensor, so that a tensor left out of the norm shows. At most two
    are held at a time, and the result is thrown away.
    """

    name = "oversized_rows"
    covers = ("clipping", "clipping_not_per_record")
    needs = ("row_clipper",)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        clipper, step = abilities.row_clipper, record.step
        assert clipper is not None
        probe = abilities.record_clipper
        # Where a record fills several rows, the probe can name a narrower cause, so it goes first.
        if not is_thorough(step) or (step == 1 and probe and probe.rows and probe.rows[0] > 1):
            return
        size, limit = (
            _SIZES[(step - 1) % len(_SIZES)],
            1 + max(_ROW_TOLERANCE, 4 * record.precision),
        )
        random = np.random.default_rng(derive_seed(self._run.seed, "oversized", step))
        spots = [np.unique(random.integers(n, size=_ENTRIES)) for n in record.coordinates.sizes]
        canary = size / sum(map(len, spots)) ** 0.5
        opposed = -10 * canary
        alone = clipper.clip_rows(spots, [canary])
        both = clipper.clip_rows(spots, [opposed, canary] if step % 2 else [canary, opposed])
        if not np.isfinite(moved := float(norm(alone))):
            raise ValueError("the clipping made a finite gradient NaN or infinite")
        # Where the sums of single records add up, the fault is in the norm and not in averaging.
        if moved > limit and norm(both - alone - clipper.clip_rows(spots, [opposed])) < moved / 2:
            yield Finding(
                "clipping",
                step,
                f"gradients are not clipped: one of {size:g} times the clipping norm came through "
                "whole"
                if size == _SIZES[0] and moved > 0.98 * size
                else f"a gradient keeps {moved:.2f} times the norm that the noise is scaled to",
            )
        elif (moved := max(moved, float(norm(both - alone)))) > limit:
            yield Finding(
                "clipping_not_per_record",
                step,
                "records are not clipped one by one, as when clipping follows averaging: one "
                f"record moves the sum by {moved:.2f} times the clipping norm",
            )


class KeptNorm(Check):
    """An engine that clips by factors, as ghost clipping does, shows what they leave of a row."""

    name = "kept_norm"
    covers = ("clipping",)
    needs = ("kept_norm",)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.kept_norm is not None
        kept, cause = record.kept_norm
        if kept > 1 + CLIPPING_TOLERANCE:
            message = f"a gradient keeps {kept:.2f} times the norm that the noise is scaled to"
            yield Finding("clipping", record.step, f"{message}: {cause}")


class WanderingNorm(Check):
    """A schedule moves C one way, or turns rarely. What else moves it cannot be seen from here."""

    name = "wandering_norm"

    def __init__(self, run: Run) -> None:
        self._norms: deque[float] = deque(maxlen=12)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        self._norms.append(record.max_grad_norm)
        moves = np.diff(self._norms)
        if np.count_nonzero(moves[1:] * moves[:-1] < 0) >= 3:
            yield Remark(
                "wandering_norm",
                "the clipping norm goes up and down from step to step. That is safe only if it is "
                "chosen from noised values, as in adaptive clipping, and not from the raw norms.",
            )


class SumLength(Check):
    """The real batch's clipped sum cannot be longer than its rows allow."""

    name = "sum_length"
    needs = ("sum_and_rows",)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.sum_and_rows is not None
        length, rows = record.sum_and_rows[0] / record.max_grad_norm, record.sum_and_rows[1]
        if np.inf > length > rows * (1 + CLIPPING_TOLERANCE) + record.rounding:
            yield Finding(
                "clipping",
                record.step,
                f"the clipped sum of {rows} records is {length:.3g} times as long as the clipping "
                "norm, which clipped gradients cannot be",
            )

"""The clipping stage: oversized canaries that pass through it, and what it leaves of real rows."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.linalg import norm

from fdp_torch.errors import CannotTestError
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import CLIPPING_TOLERANCE, StepRecord
from fdp_torch.results.findings import Finding, Remark, Statement
from fdp_torch.runtime.seeding import derive_seed

# Where matrix products run in TF32, a made-up sum is good to some parts in a thousand.
_ROW_TOLERANCE = 0.01
# Norms in units of C, taken in turn: some faults show only just above the clipping norm.
_SIZES = (1000.0, 10.0, 1.5)
_ENTRIES = 4


def row_limit(record: StepRecord) -> float:
    """The length, in units of C, beyond which a clipped made-up row is too long."""
    return 1 + max(_ROW_TOLERANCE, 4 * record.precision)


def random_spots(record: StepRecord, seed: int) -> tuple[list[Indices], float]:
    """A few entries of every tensor, and the value there of a gradient of length 1."""
    random = np.random.default_rng(derive_seed(seed, "oversized", record.step))
    spots = [
        np.unique(random.integers(max(size, 1), size=_ENTRIES * bool(size and trains)))
        for size, trains in zip(record.coordinates.sizes, record.present, strict=True)
    ]
    return spots, max(sum(map(len, spots)), 1) ** -0.5


def _clipped_apart(step: int, rows: int) -> Finding:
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


class OversizedRows(Check):
    """No canary may move the clipped sum by more than C, alone or beside another.

    A canary has entries in every tensor, so that a tensor left out of the norm shows. At most two
    are held at a time, and the result is thrown away.
    """

    name = "oversized_rows"
    covers = ("clipping", "clipping_not_per_record")
    needs = ("row_clipper",)
    probes = True

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        # The run's ε is charged only for the steps at which a fault was measured. So a size that
        # has come through is tried at every step, for as long as it does.
        self._failing_size: float | None = None

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        step = record.step
        probe = abilities.record_clipper
        # Where a record fills several rows, the probe can name a narrower cause, so it goes first.
        fills_rows = step == 1 and probe and probe.rows and sum(probe.rows) > 1
        if fills_rows or not ((record.is_thorough or self._failing_size) and record.present.any()):
            return
        size = self._failing_size or _SIZES[(step - 1) % len(_SIZES)]
        self._failing_size = None
        for finding in self._try_size(size, record, abilities):
            self._failing_size = size
            yield finding

    def _try_size(self, size: float, record: StepRecord, abilities: Abilities) -> Iterator[Finding]:
        clipper, probe = abilities.row_clipper, abilities.record_clipper
        assert clipper is not None
        step, limit = record.step, row_limit(record)
        spots, unit = random_spots(record, self._run.seed)
        canary, opposed = size * unit, -10 * size * unit
        alone = clipper.clip_rows(spots, [canary])
        both = clipper.clip_rows(spots, [opposed, canary] if step % 2 else [canary, opposed])
        if not np.isfinite(alone).all():
            raise CannotTestError("the clipping made a finite gradient NaN or infinite")
        # What the sum holds without any record is no record's doing.
        empty = clipper.clip_rows(spots, [0.0]) if norm(alone) > limit else 0.0
        moved, added = float(norm(alone - empty)), both - alone
        # Where the sums of single records add up, the fault is in the norm and not in averaging.
        adds_up = (
            moved > limit and norm(added + empty - clipper.clip_rows(spots, [opposed])) < moved / 2
        )
        rows = probe.rows.each if probe and probe.rows else 1
        if adds_up and moved <= rows * limit:
            yield _clipped_apart(step, rows)
        elif adds_up:
            yield Finding(
                "clipping",
                step,
                f"gradients are not clipped: one of {size:g} times the clipping norm came through "
                "whole"
                if size == _SIZES[0] and moved > 0.98 * size
                else f"a gradient keeps {moved:.2f} times the norm that the noise is scaled to",
                reach=math.inf if size == _SIZES[0] and moved > 0.98 * size else moved,
            )
        elif (moved := max(moved, float(norm(added)))) > limit:
            yield Finding(
                "clipping_not_per_record",
                step,
                "records are not clipped one by one, as when clipping follows averaging: one "
                f"record moves the sum by {moved:.2f} times the clipping norm",
                reach=moved,
            )
        elif size == _SIZES[-1]:
            kept = clipper.clip_spread_row(size)
            if kept > limit + _ROW_TOLERANCE and not clipper.clip_rows(spots, [0.0]).any():
                message = (
                    f"a gradient of many tiny entries keeps {kept:.2f} times the norm that the "
                    "noise is scaled to, as when its squares underflow in half precision"
                )
                yield Finding("clipping", step, message, reach=kept)


class RowsOfRecords(Check):
    """The rows that are clipped, held against the records that the sampler has drawn."""

    name = "rows_of_records"
    needs = ("draws",)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.draws is not None
        if (rows := record.draws.rows_per_record) > 1:
            yield _clipped_apart(record.step, rows)
        if record.draws.carries_rows:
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
        # Only a full read measures it, and each step that it lasts counts for the run's ε.
        self.wants_more = kept > 1 + CLIPPING_TOLERANCE
        if self.wants_more:
            message = f"a gradient keeps {kept:.2f} times the norm that the noise is scaled to"
            yield Finding("clipping", record.step, f"{message}: {cause}", reach=kept)


class WanderingNorm(Check):
    """A schedule moves C one way, or turns rarely. What else moves it cannot be seen from here."""

    name = "wandering_norm"

    def __init__(self, run: Run) -> None:
        self._norms: deque[float] = deque(maxlen=12)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        self._norms.append(record.max_grad_norm)
        if len(set(self._norms)) == 1:
            return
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
    takes_spot_checks = False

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

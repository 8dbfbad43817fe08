"""The check that takes made-up per-record gradients, or *rows*, through the engine's own clipping.

In thorough steps it clips a row that is far too long, alone and beside another, and measures how
far that moves the sum. It yields ``clipping``, ``clipping_not_per_record`` or ``sensitivity`` if
the move is more than C. At most two rows are held at a time, and the result is thrown away.

A *thorough* step is one of the few at which the costly checks run; see `record.is_thorough`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from fdp_torch.errors import CannotTestError
from fdp_torch.monitor.abilities import Abilities, RowClipper, RowCount
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.checks.clipping import clipped_apart
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Statement
from fdp_torch.runtime.seeding import derive_seed

# A clipped row may be longer than C by this share. TF32 rounds each factor of a product by up to
# 0.05%. In half precision the row, its norm, its factor and the product are each rounded, so it is
# four machine epsilons. Calibrated in test_a_made_up_row_may_be_long_by_its_rounding_and_no_more.
_ROW_TOLERANCE = 0.01
_ROW_ROUNDINGS = 4
# Norms in units of C, taken in turn: some faults show only just above the clipping norm.
_LARGEST = 1000.0
_SMALLEST = 1.5
_SIZES = (_LARGEST, 10.0, _SMALLEST)
# The other row points the opposite way and is so many times as long. Their mean is then reversed,
# so clipping after averaging moves by 2 C.
_OPPOSED = -10
# A row came through whole if it kept this share, which is 1 less twice the tolerance.
_WHOLE = 0.98
_ENTRIES_EACH = 4


class MadeUpRows(NamedTuple):
    """Rows that hold one value at a few ``positions`` of every trained tensor.

    A tensor that is left out of the norm then shows. A row of the value ``unit`` has length 1.
    """

    positions: list[Indices]
    unit: float

    @classmethod
    def for_step(cls, record: StepRecord, seed: int) -> "MadeUpRows":
        random = np.random.default_rng(derive_seed(seed, "oversized", record.step))
        positions = []
        for size, is_trained in zip(record.coordinates.sizes, record.present, strict=True):
            count = _ENTRIES_EACH if size and is_trained else 0
            positions.append(np.unique(random.integers(max(size, 1), size=count)))
        entries = sum(len(each) for each in positions)
        return cls(positions, max(entries, 1) ** -0.5)


def row_limit(record: StepRecord) -> float:
    """The length, in units of C, beyond which a clipped made-up row is too long."""
    return 1 + max(_ROW_TOLERANCE, _ROW_ROUNDINGS * record.precision)


class OversizedRows(Check):
    """No row may move the clipped sum by more than C, alone or beside another."""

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
        assert abilities.row_clipper is not None
        if not (record.is_thorough or self._failing_size) or not record.present.any():
            return
        probe = abilities.record_clipper
        rows = probe.rows if probe and probe.rows else RowCount()
        # Where a record fills several rows, the probe can name a narrower cause, so it goes first.
        if record.step == 1 and rows.each + rows.extra > 1:
            return

        size = self._failing_size or _SIZES[(record.step - 1) % len(_SIZES)]
        self._failing_size = None
        finding = self._try_size(size, abilities.row_clipper, record, rows.each)
        if finding is not None:
            self._failing_size = size
            yield finding

    def _try_size(
        self, size: float, clipper: RowClipper, record: StepRecord, rows_per_record: int
    ) -> Finding | None:
        step = record.step
        limit = row_limit(record)
        positions, unit = MadeUpRows.for_step(record, self._run.seed)
        oversized = size * unit
        opposed = _OPPOSED * size * unit
        alone = clipper.clip_rows(positions, [oversized])
        # They take turns at going first.
        order = [opposed, oversized] if step % 2 else [oversized, opposed]
        added_by_opposed = clipper.clip_rows(positions, order) - alone
        if not np.isfinite(alone).all():
            raise CannotTestError("the clipping made a finite gradient NaN or infinite")

        # What the sum holds without any record is no record's doing.
        empty = clipper.clip_rows(positions, [0.0]) if norm(alone) > limit else 0.0
        move = float(norm(alone - empty))
        if move > limit:
            # Where single rows add up, the fault is in the norm. Averaging would leave all of the
            # move unexplained, and adding none of it, so the line is drawn at half.
            opposed_alone = clipper.clip_rows(positions, [opposed]) - empty
            if norm(added_by_opposed - opposed_alone) < move / 2:
                if move <= rows_per_record * limit:
                    return clipped_apart(step, rows_per_record)
                return _kept_too_much(step, size, move)

        move = max(move, float(norm(added_by_opposed)))
        if move > limit:
            message = (
                "records are not clipped one by one, as when clipping follows averaging: one "
                f"record moves the sum by {move:.2f} times the clipping norm"
            )
            return Finding("clipping_not_per_record", step, message, reach=move)
        if size == _SMALLEST:
            return _try_spread_row(clipper, positions, record)
        return None


def _kept_too_much(step: int, size: float, kept: float) -> Finding:
    if size == _LARGEST and kept > _WHOLE * size:
        message = (
            f"gradients are not clipped: one of {size:g} times the clipping norm came through whole"
        )
        return Finding("clipping", step, message, reach=math.inf)
    message = f"a gradient keeps {kept:.2f} times the norm that the noise is scaled to"
    return Finding("clipping", step, message, reach=kept)


def _try_spread_row(
    clipper: RowClipper, positions: list[Indices], record: StepRecord
) -> Finding | None:
    kept = clipper.clip_spread_row(_SMALLEST)
    # Adding up so many squares loses precision too, so the tolerance counts twice.
    if not kept > row_limit(record) + _ROW_TOLERANCE:
        return None
    # A sum that holds something without any record is longer for that reason.
    if clipper.clip_rows(positions, [0.0]).any():
        return None
    message = (
        f"a gradient of many tiny entries keeps {kept:.2f} times the norm that the noise is scaled "
        "to, as when its squares underflow in half precision"
    )
    return Finding("clipping", record.step, message, reach=kept)

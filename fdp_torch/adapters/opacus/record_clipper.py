"""Taking chosen records through the user's probe, and clipping what it leaves.

Records go in, and are collated as the loader does it. Their clipped sum comes back in units of the
clipping norm C. The checks compare such sums for batches that differ in one record.

The *probe* is the user's forward pass, loss and ``backward()``. It runs in a sandbox that undoes
its effects. A *row* is one gradient that is clipped: one a record, or more under augmentation.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence

import torch

from fdp_torch.adapters.opacus import dry_run
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.workbench import Workbench
from fdp_torch.adapters.sketch import as_vector
from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.model_state import ModelState
from fdp_torch.instrument.probing.probe import Probe
from fdp_torch.instrument.probing.sandbox import Sandbox
from fdp_torch.monitor.abilities import Records, RowCount, State
from fdp_torch.monitor.wealth import Array

# The step's own per-record gradients are still held, so a probe's may have only so many entries,
# or else only so many records.
_MOST_ENTRIES = 2**26
_FEW_RECORDS = 4


def records_in_batch(rows: RowCount, physical_rows: int) -> int:
    """How many records a real batch held that became ``physical_rows``."""
    return (physical_rows - rows.extra) // rows.each if rows.each else physical_rows


def batch_size_for(gradients: Gradients, rows: RowCount, physical_rows: int) -> int:
    """The most records that a made-up batch may hold: those of a real one, but two at least."""
    size = records_in_batch(rows, physical_rows)
    if not gradients.is_ghost:
        entries = sum(parameter.numel() for parameter in gradients.parameters)
        size = min(size, max(_MOST_ENTRIES // entries, _FEW_RECORDS))
    return max(size, 2)


class OpacusRecords:
    """The checks' `RecordClipper` for Opacus. Call `calibrate` first.

    Attributes:
        batch_size: the most records that a call may take.
        rows: how many rows each record brings, and how many a batch has besides.
        can_scale_gradient: whether a ``gain`` has an effect.
        is_adaptive: whether the clipping norm changes with the batch.
        is_coarse: whether a call has computed in less than float32's precision.
        is_on_accelerator: whether a call has computed on a device where a bad index is fatal.
        one_by_one: whether the training takes each record in a pass of its own.
    """

    def __init__(self, probe: Probe, bench: Workbench) -> None:
        self._probe = probe
        self._bench = bench
        self._gradients = bench.gradients
        self.batch_size = 2
        self.rows: RowCount | None = None
        self.one_by_one = False
        self.can_scale_gradient: bool | None = False
        self.is_adaptive = False
        self.is_coarse = False
        self.is_on_accelerator = False

    @property
    def unit(self) -> float:
        """C, by which the sums are divided."""
        return self._gradients.arguments.clipping_norm()

    def calibrate(self, data: Records, physical_rows: int) -> RowCount:
        """Find how records become rows, and how many a call may take. Raises if the probe fails.

        Args:
            physical_rows: the rows of the training's largest backward pass.
        """
        first, last = data.fetch([0, len(data) - 1])
        one, two = self._rows_of_one_and_two(first, last, physical_rows)
        # A batch of n records becomes each·n + extra rows, and two sizes give both numbers.
        self.rows = RowCount(each=max(two - one, 0), extra=max(2 * one - two, 0))
        self.batch_size = batch_size_for(self._gradients, self.rows, physical_rows)
        return self.rows

    def clipped_sum(
        self,
        records: Sequence[object],
        *,
        gain: float = 1.0,
        seed: int = 0,
        exact: bool = False,
        after: Sequence[object] = (),
    ) -> Array:
        """The clipped sum of the ``records``, as a flat vector.

        Args:
            gain: a factor on the gradient at the model's output.
            seed: for whatever randomness cannot be held still.
            exact: otherwise a large model's sum comes as a short linear sketch.
            after: records that are clipped first, as the step before.
        """
        gradients = self._gradients

        def clip(batch: Sequence[object], earlier: Sequence[object]) -> Array:
            with self._emptied(seed) as box:
                if earlier:
                    self._backward(earlier, box, gain)
                    dry_run.clip(gradients)
                    dry_run.end_step(gradients, box)
                self._backward(batch, box, gain)
                # Adaptive clipping may have just chosen another norm.
                norm = self.unit
                sums = dry_run.clip(gradients)
                dry_run.drop_rows(gradients)
                with box.own_work():
                    return as_vector(sums, exact=exact) / norm

        passes = [(records, after)]
        if self.one_by_one:
            passes = [(records[k : k + 1], after[k : k + 1]) for k in range(len(records))]
        totals = [gradients.with_room(functools.partial(clip, *each)) for each in passes]
        return sum(totals[1:], start=totals[0])

    def changed_state(self, records: Sequence[object]) -> State:
        """The model's saved tensors that the probe changes on these records."""

        def changes() -> State:
            before = ModelState(self._bench.root())
            with self._emptied() as box:
                self._backward(records[:1] if self.one_by_one else records, box)
                return before.changes(box)

        return self._gradients.with_room(changes)

    def _rows_of_one_and_two(
        self, first: object, last: object, physical_rows: int
    ) -> tuple[int, int]:
        """The rows that a batch of one record becomes, and one of two."""
        try:
            one = self._rows_of([first])
        except Exception:
            # A bare squeeze() breaks on one record.
            two = self._rows_of_two_without_one(first, last, physical_rows)
            return max(two // 2, 1), two
        # A real batch of several rows has already shown that records are not merged.
        if one == 1 and physical_rows > 1:
            return 1, 2
        try:
            return one, self._rows_of([first, last])
        except torch.OutOfMemoryError:
            # Then the training cannot take two records together either.
            return one, 2 * one

    def _rows_of_two_without_one(self, first: object, last: object, physical_rows: int) -> int:
        try:
            return self._rows_of([first, last])
        except Exception:
            # Some losses ask for a batch of the usual size.
            size = max(physical_rows, 2)
            return 2 * self._rows_of([first] * size) // size

    def _rows_of(self, records: Sequence[object]) -> int:
        def count() -> int | None:
            with self._emptied() as box:
                self.can_scale_gradient = self._backward(records, box)
                return self._gradients.rows()

        rows = self._gradients.with_room(count)
        if rows is None:
            raise CannotTestError("it left no per-record gradients; it must call backward()")
        return rows

    @contextlib.contextmanager
    def _emptied(self, seed: int = 0) -> Iterator[Sandbox]:
        """A sandbox in which the model and the optimizer hold no gradient."""
        with self._bench.emptied(self._probe.owned, [self._probe.function], seed) as box:
            yield box
            self.is_coarse |= box.is_coarse
            self.is_on_accelerator |= box.is_on_accelerator

    def _backward(self, records: Sequence[object], box: Sandbox, gain: float = 1.0) -> bool:
        """Run the probe, and say whether the gradient at the model's output could be scaled."""
        optimizer = self._gradients.optimizer
        norm_before = float(optimizer.max_grad_norm)
        with self._bench.gained(gain) as hook:
            self._probe.run(self._bench.collate(list(records)), box)
        self.is_adaptive |= float(optimizer.max_grad_norm) != norm_before
        hook.require_effect()
        return hook.has_fired

"""The checks that a record leaves nothing behind: a step's sum must not depend on the step before.

Each clips two steps in a row, once with a record in the first and once without, and compares the
sums of the second. One does so with made-up gradients, and one with real records through the user's
probe. They yield ``carried_gradient`` if the record's moves in both steps add up to more than C.

The *probe* is the user's forward pass, loss and ``backward()``, run on batches of our choosing.
"""

from collections.abc import Callable, Iterator

from numpy.linalg import norm

from fdp_torch.monitor.abilities import Abilities, Record
from fdp_torch.monitor.checks.base import Check
from fdp_torch.monitor.checks.oversized_rows import MadeUpRows, row_limit
from fdp_torch.monitor.record import CARRY_PERIOD, CLIPPING_TOLERANCE, StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

# What a record may leave in the next sum, in units of C. Both runs of that step are the same work,
# so they differ only where a kernel adds in a varying order: by a rounding or two, of 0.8% each in
# bfloat16. Calibrated in test_a_slight_carry_is_found_and_a_varying_kernel_is_not.
_LEAST_CARRY = 0.02
# A carry counts only if the same two steps, taken again, differ by less than this share of it.
# Chance alone makes the two differences about equal.
_MOST_JITTER = 0.25
# A made-up row of this length in units of C, or a real gradient times this gain, is fully clipped.
_ROW_SIZE = 10
_CLIPPED_GAIN = 1e3


def _is_due(record: StepRecord) -> bool:
    """Not in a set-up's first step, which does not yet show what the loop clears."""
    return record.step == record.setup + 1 or record.step % CARRY_PERIOD == 0


def _judge_carry(
    step: int,
    *,
    sum_after_record: Callable[[], Array],
    sum_after_none: Callable[[], Array],
    own_move: Callable[[], float],
    limit: float,
) -> Iterator[Statement]:
    """What to say of a record's effect on the next step. All lengths are in units of C.

    Args:
        sum_after_record: gives the sum of a step that follows one with the record.
        sum_after_none: gives the same after one without it.
        own_move: gives how far the record moves the sum of its own step.
        limit: what its two moves may add up to.
    """
    after_record = sum_after_record()
    carry = float(norm(after_record - sum_after_none()))
    if not carry > _LEAST_CARRY:
        return
    if norm(after_record - sum_after_record()) > _MOST_JITTER * carry:
        gap = Gap.undecided("the same two steps gave two different sums")
        yield Untested("carried_gradient", gap)
        return

    effect = f"a record also moves the clipped sum of the next step, by {carry:.2f} times the norm"
    if own_move() + carry > limit:
        cause = "as when gradients are not cleared, or momentum is kept before the noise"
        yield Finding("carried_gradient", step, f"{effect} that it is clipped to, {cause}")
        return
    message = f"{effect}. That is safe only if its moves in all steps add up to the norm."
    yield Remark("carried_gradient", message, warning=True)
    gap = Gap.undecided("a record moves later steps, and only one was tried")
    yield Untested("carried_gradient", gap)


class CarriedRows(Check):
    """Takes a made-up gradient through the clipping, and then an empty one as the next step."""

    name = "carried_rows"
    covers = ("carried_gradient",)
    needs = ("row_clipper",)
    least_steps = 2
    probes = True

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        clipper = abilities.row_clipper
        assert clipper is not None
        if not _is_due(record):
            return
        positions, unit = MadeUpRows.for_step(record, self._run.seed)
        row = [_ROW_SIZE * unit]
        empty = [0.0]

        def own_move() -> float:
            with_row = clipper.clip_rows(positions, row)
            return float(norm(with_row - clipper.clip_rows(positions, empty)))

        yield from _judge_carry(
            record.step,
            sum_after_record=lambda: clipper.clip_rows(positions, empty, after=row),
            sum_after_none=lambda: clipper.clip_rows(positions, empty, after=empty),
            own_move=own_move,
            limit=row_limit(record),
        )


class CarriedRecords(Check):
    """The same through the user's model and loss, which may keep something of a batch too."""

    name = "carried_records"
    covers = ("carried_gradient",)
    needs = ("record_clipper", "dataset", "has_not_diverged")
    least_steps = 2
    probes = True

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        clipper = abilities.record_clipper
        data = abilities.dataset
        assert clipper is not None
        assert data is not None
        if not _is_due(record) or clipper.is_adaptive:
            return
        first, second, added, other = data.fetch([len(data) * quarter // 4 for quarter in range(4)])
        base = [first, second][: clipper.batch_size - 1]

        def sum_after(last: Record) -> Array:
            # The batches have one size, for a hidden state that is kept row by row. Replacing a
            # record is two changes, so half of its effect counts.
            return clipper.clipped_sum([*base, first], after=[*base, last]) / 2

        def own_move() -> float:
            # Any record may be in the batch, and one with a large gradient moves it by all of C.
            can_scale = clipper.can_scale_gradient and not clipper.is_coarse
            gain = _CLIPPED_GAIN if can_scale else 1.0
            with_record = clipper.clipped_sum([*base, added], gain=gain)
            return float(norm(with_record - clipper.clipped_sum(base, gain=gain)))

        yield from _judge_carry(
            record.step,
            sum_after_record=lambda: sum_after(added),
            sum_after_none=lambda: sum_after(other),
            own_move=own_move,
            limit=1 + CLIPPING_TOLERANCE,
        )

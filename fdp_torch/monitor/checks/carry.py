"""What a record leaves behind: the clipped sum of a step must not depend on the step before."""

from collections.abc import Callable, Iterator

from numpy.linalg import norm

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check
from fdp_torch.monitor.checks.clipping import random_spots, row_limit
from fdp_torch.monitor.record import CARRY_PERIOD, CLIPPING_TOLERANCE, StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

# In units of C. Both runs of the second step are the same work, so they hardly round apart.
_TRACE = 0.02


def _is_due(record: StepRecord) -> bool:
    """Not in a set-up's first step, which does not yet show what the loop clears."""
    return record.step - record.setup == 1 or record.step % CARRY_PERIOD == 0


def _judge(
    step: int, next_sum: Callable[[bool], Array], own_move: Callable[[], float], limit: float
) -> Iterator[Statement]:
    """``next_sum`` gives a step's sum after a step with the record, or after one without it."""
    with_record = next_sum(True)
    if not (left := float(norm(with_record - next_sum(False)))) > _TRACE:
        return
    if norm(with_record - next_sum(True)) > left / 4:
        yield Untested(
            "carried_gradient", Gap.undecided("the same two steps gave two different sums")
        )
        return
    effect = f"a record also moves the clipped sum of the next step, by {left:.2f} times the norm"
    if own_move() + left > limit:
        cause = "as when gradients are not cleared, or momentum is kept before the noise"
        yield Finding("carried_gradient", step, f"{effect} that it is clipped to, {cause}")
    else:
        message = f"{effect}. That is safe only if its moves in all steps add up to the norm."
        yield Remark("carried_gradient", message, warning=True)
        yield Untested(
            "carried_gradient", Gap.undecided("a record moves later steps, and only one was tried")
        )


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
        if _is_due(record):
            spots, unit = random_spots(record, self._run.seed)
            row = [10 * unit]
            yield from _judge(
                record.step,
                lambda is_in: clipper.clip_rows(spots, [0.0], after=row if is_in else [0.0]),
                lambda: float(norm(clipper.clip_rows(spots, row) - clipper.clip_rows(spots, [0]))),
                row_limit(record),
            )


class CarriedRecords(Check):
    """The same through the user's model and loss, which may keep something of a batch too."""

    name = "carried_records"
    covers = ("carried_gradient",)
    needs = ("record_clipper", "dataset", "is_sound")
    least_steps = 2
    probes = True

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        clipper, data = abilities.record_clipper, abilities.dataset
        assert clipper is not None
        assert data is not None
        if not _is_due(record) or clipper.is_adaptive:
            return
        # The batches have one size, for a hidden state that is kept row by row. Replacing a
        # record is two changes, so half of its effect counts.
        first, second, added, other = data.fetch([len(data) * k // 4 for k in range(4)])
        base = [first, second][: clipper.batch_size - 1]

        def next_sum(is_in: bool) -> Array:
            return clipper.clipped_sum([*base, first], after=[*base, added if is_in else other]) / 2

        def own_move() -> float:
            # The next batch may hold any record, and a steep one moves it by the whole norm.
            gain = 1e3 if clipper.can_scale_gradient and not clipper.is_coarse else 1.0
            sums = [clipper.clipped_sum(batch, gain=gain) for batch in ([*base, added], base)]
            return float(norm(sums[0] - sums[1]))

        yield from _judge(record.step, next_sum, own_move, 1 + CLIPPING_TOLERANCE)

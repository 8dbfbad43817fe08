"""A record clipper that asks the program's own loop, whatever it does between two steps."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.linalg import norm

from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.record_clipper import batch_size_for
from fdp_torch.errors import CannotTestError
from fdp_torch.monitor.abilities import Records, RowCount
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.gaps import Code, Gap, GapError
from fdp_torch.watch.loop_probe import Answer, NoAnswer, Request

# A loop may fetch up to two rounds ahead, and give its first batches to another model.
_MOST_ROUNDS, _MOST_SLOTS = 3, 3
_NO_ROWS = "the loop leaves no per-record gradients"
_IGNORED = "the loop's gradient does not follow the batches that its loader gives"


def _limit(text: str) -> GapError:
    """A loop that cannot serve as a probe is a limit of the method, and no failure of a check."""
    return GapError(Gap.not_offered(text))


class LoopRecords:
    """``ask`` has the loop make one round.

    Where a step takes several batches, one holds the records and the others a fixed filler, which
    the checks take for an offset.
    """

    def __init__(self, ask: Callable[[Request], Answer | NoAnswer], gradients: Gradients) -> None:
        self._ask, self._gradients = ask, gradients
        self.batch_size, self.is_adaptive, self.is_coarse = 0, False, False
        self.is_on_accelerator = not gradients.parameters[0].is_cpu
        self._takes_one = False
        self.can_scale_gradient: bool | None = False
        self.rows: RowCount | None = None
        self._slot, self._rounds, self._batches = 0, 1, 0
        # Every round starts without them, and the run ends with the last. So they only take room.
        gradients.discard()

    @property
    def unit(self) -> float:
        return float(self._gradients.optimizer.max_grad_norm)

    def calibrate(self, data: Records, physical_rows: int) -> RowCount:
        """Find which batch of a round counts, how late it does, and how records become rows."""
        first, last, *others = data.fetch([0, len(data) - 1, *(k % len(data) for k in (1, 2, 3))])
        self._filler = [first, last]
        twos = [self._answer(self._filler) for _ in range(_MOST_ROUNDS)]
        self._batches = min(answer.batches for answer in twos)
        two = next(answer for answer in reversed(twos) if answer.batches == self._batches)
        if two.rows is None:
            raise _limit(_NO_ROWS)
        other = None
        if physical_rows <= two.rows:
            # Three records may not fit where the real batches hold two.
            with contextlib.suppress(CannotTestError):
                other = self._find_slot(others[:1], two)
        self._takes_one = other is not None
        other = other or self._find_slot(others, two)
        self.can_scale_gradient = other.has_gained
        if other.rows is None:
            raise _limit(_NO_ROWS)
        each = max(two.rows - other.rows if self._takes_one else other.rows - two.rows, 0)
        self.rows = RowCount(each, max(two.rows - 2 * each, 0))
        self.batch_size = batch_size_for(self._gradients, self.rows, physical_rows)
        larger = [*others, *others, first][: self.batch_size]
        if self._answer(larger).rows != len(larger) * each + self.rows.extra:
            raise _limit("the loop cuts or pads its batches by a rule that was not found")
        return self.rows

    def _find_slot(self, records: Sequence[Any], usual: Answer) -> Answer:
        """Find where ``records`` must stand to change the ``usual`` answer, and return theirs."""
        for slot in range(min(self._batches, _MOST_SLOTS)):
            self._slot = slot
            answers = [self._answer(records) for _ in range(_MOST_ROUNDS)]
            changed = [answer.rows != usual.rows for answer in answers]
            if not any(changed):
                moves = [norm(answer.total - usual.total) for answer in answers]
                changed = [move > 0.01 * norm(usual.total) for move in moves]
            if any(changed):
                self._rounds = changed.index(True) + 1
                return answers[-1]
        raise _limit(_IGNORED)

    def _answer(self, records: Sequence[Any], **options: Any) -> Answer:
        request = Request(
            batches=[*[self._filler] * self._slot, records], filler=self._filler, **options
        )
        # A loop may pass over a batch now and then, whatever it holds.
        for _ in range(_MOST_ROUNDS):
            answer = [self._round(request) for _ in range(self._rounds)][-1]
            if self._batches in (0, answer.batches):
                return answer
        return answer._replace(total=answer.total * np.nan)

    def _round(self, request: Request) -> Answer:
        answer = self._ask(request)
        if answer is NoAnswer.BROKE:
            text = "a further run failed on a batch of our choosing"
            raise GapError(Gap.failed(text, Code.RUN_FAILED))
        if answer is NoAnswer.KEPT:
            raise _limit("the loop does not train on its batches as they come")
        return answer

    def clipped_sum(
        self,
        records: Sequence[Any],
        *,
        gain: float = 1.0,
        seed: int = 0,
        exact: bool = False,
        after: Sequence[Any] = (),
    ) -> Array:
        if len(records) < 2 and not self._takes_one:
            # The checks then try copies. A loop that breaks on one record would end the run.
            raise ValueError("the loop is given two records or more")
        if after and (self._rounds, self._batches) != (1, 1):
            raise _limit("the loop takes several batches for a step, or takes them ahead")
        answer = self._answer(records, gain=gain, seed=seed, exact=exact, after=after)
        if gain != 1 and not answer.has_gained:
            raise CannotTestError("the gradient at the model's output could not be scaled")
        self.is_adaptive |= answer.is_adaptive
        self.is_coarse |= answer.is_coarse
        return answer.total

"""A record clipper that asks the program's own loop, whatever it does between two steps.

The checks give `LoopRecords` some records and get their clipped sum, as from a user's probe. A loop
may take several batches for a step, or fetch ahead, so `calibrate` first finds where the records
must stand and when their sum comes back.

A *round* is one step of the loop on batches that we supply, which is then undone. A *row* is one
separately clipped gradient.
"""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm

from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.record_clipper import batch_size_for
from fdp_torch.errors import CannotTestError
from fdp_torch.monitor.abilities import Records, RowCount
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.gaps import Code, Gap, GapError
from fdp_torch.watch.loop_probe import Answer, Ask, NoAnswer, Request

# A loop may fetch up to two rounds ahead, so that a request shows in the third answer.
_MOST_ROUNDS = 3
# It may give its first two batches to other models. A loop beyond either limit is not probed.
_MOST_SLOTS = 3
# A sum has followed its records if it moves by this share of its length. Rounding moves a float32
# sum by about 1e-6 of it, and other records in place of two move it by a share near 1.
_LEAST_MOVE = 0.01
_NO_ROWS = "the loop leaves no per-record gradients"


def _limit(text: str) -> GapError:
    """A loop that cannot serve as a probe is a limit of the method, and no failure of a check."""
    return GapError(Gap.not_offered(text))


def _rows_of(answer: Answer) -> int:
    if answer.rows is None:
        raise _limit(_NO_ROWS)
    return answer.rows


class LoopRecords:
    """A `RecordClipper`. Call `calibrate` first.

    Where a step takes several batches, one holds the records and the others a fixed filler, which
    the checks take for an offset.

    Args:
        ask: has the loop make one round.
        gradients: those of the loop's DP optimizer.
    """

    def __init__(self, ask: Ask, gradients: Gradients) -> None:
        self._ask = ask
        self._gradients = gradients
        self.batch_size = 0
        self.rows: RowCount | None = None
        self.can_scale_gradient: bool | None = False
        self.is_adaptive = False
        self.is_coarse = False
        self.is_on_accelerator = not gradients.parameters[0].is_cpu
        self._filler: list[object] = []
        self._takes_one_record = False
        # Which batch of a round holds the records, and how many batches a round has.
        self._slot = 0
        self._batches: int | None = None
        # How often a request must be made until the answer is its own.
        self._rounds = 1
        # Every round starts without them, and the run ends with the last. So they only take room.
        gradients.discard()

    @property
    def unit(self) -> float:
        return self._gradients.arguments.noise_norm()

    def calibrate(self, data: Records, physical_rows: int) -> RowCount:
        """Find which batch of a round counts, how late it does, and how records become rows.

        Args:
            data: the training's records.
            physical_rows: the most rows that a real batch had. No batch of ours gets more.
        """
        next_indices = [k % len(data) for k in (1, 2, 3)]
        first, last, *three = data.fetch([0, len(data) - 1, *next_indices])
        self._filler = [first, last]
        usual = self._usual_answer()
        rows_of_two = _rows_of(usual)
        other = None
        if physical_rows <= rows_of_two:
            # Three records may not fit where the real batches hold two.
            with contextlib.suppress(CannotTestError):
                other = self._find_slot(three[:1], usual)
        self._takes_one_record = other is not None
        if other is None:
            other = self._find_slot(three, usual)
        self.can_scale_gradient = other.has_gained
        # The other batch has one record more than the filler, or one fewer.
        difference = _rows_of(other) - rows_of_two
        each = max(-difference if self._takes_one_record else difference, 0)
        self.rows = RowCount(each, extra=max(rows_of_two - 2 * each, 0))
        self.batch_size = batch_size_for(self._gradients, self.rows, physical_rows)
        larger = [*three, *three, first][: self.batch_size]
        if self._answer(self._request(larger)).rows != len(larger) * each + self.rows.extra:
            raise _limit("the loop cuts or pads its batches by a rule that was not found")
        return self.rows

    def _usual_answer(self) -> Answer:
        """The answer to the filler alone, from a round in which the loop passed over no batch."""
        answers = [self._answer(self._request(self._filler)) for _ in range(_MOST_ROUNDS)]
        self._batches = min(answer.batches for answer in answers)
        return next(answer for answer in reversed(answers) if answer.batches == self._batches)

    def _find_slot(self, records: Sequence[object], usual: Answer) -> Answer:
        """Find where ``records`` must stand to change the ``usual`` answer, and return theirs."""
        for slot in range(min(usual.batches, _MOST_SLOTS)):
            self._slot = slot
            answers = [self._answer(self._request(records)) for _ in range(_MOST_ROUNDS)]
            changed = [answer.rows != usual.rows for answer in answers]
            if not any(changed):
                least = _LEAST_MOVE * norm(usual.total)
                changed = [norm(answer.total - usual.total) > least for answer in answers]
            if any(changed):
                self._rounds = changed.index(True) + 1
                return answers[-1]
        raise _limit("the loop's gradient does not follow the batches that its loader gives")

    def _request(self, records: Sequence[object]) -> Request:
        before = [self._filler] * self._slot
        return Request(batches=[*before, records], filler=self._filler)

    def _answer(self, request: Request) -> Answer:
        # A loop may pass over a batch now and then, whatever it holds.
        for _ in range(_MOST_ROUNDS):
            for _ in range(self._rounds):
                answer = self._round(request)
            if self._batches in (None, answer.batches):
                return answer
        # It always passes over this one, which therefore has no sum.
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
        records: Sequence[object],
        *,
        gain: float = 1.0,
        seed: int = 0,
        exact: bool = False,
        after: Sequence[object] = (),
    ) -> Array:
        """See `RecordClipper.clipped_sum`."""
        if len(records) < 2 and not self._takes_one_record:
            # The checks then try copies. A loop that breaks on one record would end the run.
            raise ValueError("the loop is given two records or more")
        if after and (self._rounds > 1 or self._batches != 1):
            raise _limit("the loop takes several batches for a step, or takes them ahead")
        request = dataclasses.replace(
            self._request(records), gain=gain, seed=seed, exact=exact, after=after
        )
        answer = self._answer(request)
        if gain != 1 and not answer.has_gained:
            raise CannotTestError("the gradient at the model's output could not be scaled")
        self.is_adaptive |= answer.is_adaptive
        self.is_coarse |= answer.is_coarse
        return answer.total

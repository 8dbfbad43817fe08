"""Lays the (σ, rate, steps) that a trainer states beside the updates that the witness saw.

The two need not match one to one in a correct trainer. An epoch may be accounted as one step,
several steps may be applied as one update, and batches may be padded. This module tells those from
lost steps, and says which σ and rate each update is held to.

A *move* is how far a step takes a record's row of the witness model, in deviations of the noise.
"""

import itertools
import math
from collections.abc import Iterator

from fdp_torch.claims.accountant import History
from fdp_torch.outside.witness.observations import Observations

# A σ of 0 counts as this, so that its move is a number.
_LEAST_SIGMA = 1e-9
# The deviations of a Poisson count by which draws must exceed the expected: a chance of 1e-9.
_SURPLUS_ERRORS = 6
# The standard errors that are allowed for in the mean move: a chance of 0.1% on each side.
MOVE_ERRORS = 3
# An update holds a whole step if its batch has this share of the stated size. One of several that
# make up a step has a half or less, and the mean size of whole ones is known to a few percent.
_WHOLE_BATCH_SHARE = 0.9
# Moves below this share of 1/σ are not those of a record that uses its clipping norm. Adam leaves
# more at σ = 0.3, and clipping whole batches far less: test_only_faint_moves_weaken_an_audit.
_FAINT_MOVE = 1 / 3


def _total_steps(history: History) -> int:
    return sum(steps for _, _, steps in history)


def _mean_move(history: History) -> float:
    """The mean of 1/σ over the draws."""
    total = sum(rate * steps / max(sigma, _LEAST_SIGMA) for sigma, rate, steps in history)
    return total / sum(rate * steps for _, rate, steps in history)


class StatedRun:
    """What the updates are held to.

    Args:
        seen: a training with at least one step.
        stated: the rows of the promise, if it has any.
        may_bind: whether single steps can be held to the rows. They cannot if draws have an echo,
            or if the rows only describe a curve.
        may_be_padded: whether the moves leave open that the batches hold padding.

    Attributes:
        states_sigma: whether the promise has rows.
        is_binding: whether each step is held to them. If not, ``history`` is Poisson sampling at
            the batches' own mean rate, and its σ of 1 means nothing.
        records: the rows [rows] of the data set that the rate refers to.
        excess: a draw's mean move as a multiple of 1/σ, and ``excess_error`` its standard error.
        has_merged_steps: whether an update holds several of the stated steps.
    """

    def __init__(
        self,
        seen: Observations,
        stated: History | None,
        *,
        may_bind: bool,
        may_be_padded: bool = False,
    ) -> None:
        self._seen = seen
        self._may_be_padded = may_be_padded
        self.states_sigma = stated is not None
        self.is_binding = self.states_sigma and may_bind
        draws = max(seen.draws, 1)
        if stated is not None and self.is_binding:
            self.records = seen.rows.in_dataset
            self.history = stated
        else:
            self.records = seen.in_use()
            self.history = ((1.0, draws / seen.steps / int(self.records.sum()), seen.steps),)
        self.steps = _total_steps(self.history)
        self.least_sigma = min(sigma for sigma, _, _ in self.history)
        self.has_merged_steps = seen.steps < _total_steps(stated or ())

        draws_of_each = sum(rate * steps for _, rate, steps in self.history)
        self._expected_draws = int(self.records.sum()) * draws_of_each
        stated_move = _mean_move(stated or self.history)
        self.excess = seen.mean_move() / stated_move
        self.excess_error = draws**-0.5 / stated_move

    @property
    def has_split_steps(self) -> bool:
        """Whether a stated step holds several smaller updates, as when an epoch counts as one."""
        seen = self._seen
        whole_batches = _WHOLE_BATCH_SHARE * self._expected_draws * seen.steps
        return seen.steps > self.steps and seen.draws * self.steps < whole_batches

    @property
    def _has_surplus_draws(self) -> bool:
        expected = self._expected_draws
        return self._seen.draws > expected + _SURPLUS_ERRORS * expected**0.5

    @property
    def room_for_padding(self) -> float:
        """The largest share of the draws that may be padding, if the rows are true."""
        if not self.is_binding:
            return 1.0
        least_draws = self._expected_draws - MOVE_ERRORS * self._expected_draws**0.5
        by_draws = 1 - least_draws / max(self._seen.draws, 1)
        by_moves = 1 - self.excess + MOVE_ERRORS * self.excess_error
        return min(by_draws, by_moves)

    @property
    def is_padded(self) -> bool:
        """Whether the batches cannot be taken as they were seen.

        The rows show that if there are more draws than stated, and most of the surplus may move
        nothing.
        """
        if self._may_be_padded:
            return True
        draws = self._seen.draws
        moving_draws = draws * (self.excess - MOVE_ERRORS * self.excess_error)
        return self._has_surplus_draws and moving_draws <= (self._expected_draws + draws) / 2

    @property
    def has_lost_steps(self) -> bool:
        """Whether there were more updates than stated, and smaller batches do not explain it."""
        if self._seen.steps <= self.steps:
            return False
        return not self.has_split_steps or (self._has_surplus_draws and not self.is_padded)

    @property
    def has_faint_moves(self) -> bool:
        """Whether records move so much less than σ allows that they are no worst case."""
        if not self.is_binding or self.least_sigma == 0:
            return False
        return self.excess + MOVE_ERRORS * self.excess_error <= _FAINT_MOVE

    def by_update(self) -> Iterator[tuple[float, float]]:
        """Each update's σ and rate. One that holds several steps may reveal as much as all."""
        if self.steps == self._seen.steps:
            return ((sigma, rate) for sigma, rate, steps in self.history for _ in range(steps))
        steps_each = self.steps / self._seen.steps
        sigma = self.least_sigma / max(steps_each, 1) ** 0.5
        rate = max(rate for _, rate, _ in self.history) * math.ceil(steps_each)
        return itertools.repeat((sigma, min(1.0, rate)))

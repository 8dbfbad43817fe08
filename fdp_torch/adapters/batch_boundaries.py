"""Telling whether updates keep joining the end of one drawn batch to the start of the next.

That happens when a logical batch is cut into physical ones, and the update comes after a fixed
number of those. The sampler's draws and each update's physical batches go in.

A *draw* is one batch of the sampler. An update *straddles* if it begins inside one draw and goes on
into the next. Out comes whether that has become a habit.
"""

import math
from collections import deque
from collections.abc import Sequence

from fdp_torch.instrument.sampler_tap import Draw

# If the physical batches were no cuts of the draws, one of r rows would end exactly where a draw
# ends by a chance of about 1/r. The product of those chances must fall below exp(-14), or 1e-6.
# tests/adapters/test_draw_matching.py tests this and the next from both sides.
_LEAST_SURPRISE = 14.0
# A loop that is left in the middle of a logical batch straddles once or twice, which is no habit.
_LEAST_STRADDLES = 3


class BatchBoundaries:
    """Lays the physical batches end to end along the draws, to see where the updates fall."""

    def __init__(self) -> None:
        self._waiting: deque[Draw] = deque()
        # Of the draw that the last physical batch was cut from.
        self._rows_left = 0
        self._epoch = -1
        # The latest pass in which the batches did not fit. Its draws are passed over.
        self._lost_epoch = -1
        # Minus the log of the chance that the physical batches have fitted the draws by accident.
        self._surprise = 0.0
        self._straddles = 0

    def straddles(self, fresh: Sequence[Draw], parts: Sequence[int]) -> bool:
        """Take the new draws, and the records in each physical batch of one update."""
        self._waiting.extend([draw for draw in fresh if draw.epoch > self._lost_epoch])
        began_inside_a_draw = self._rows_left > 0
        began_a_further_draw = False
        for number, rows in enumerate(parts):
            if rows and not self._rows_left:
                self._begin_next_draw()
                began_a_further_draw |= number > 0
            if rows > self._rows_left:
                self._give_up_this_pass()
                return False
            self._rows_left -= rows
            # Batches of one fixed size would fit each other by no chance at all.
            if rows and not self._rows_left and len(set(parts)) > 1:
                self._surprise += math.log(rows)
        if began_inside_a_draw and began_a_further_draw:
            self._straddles += 1
        return self._straddles >= _LEAST_STRADDLES and self._surprise > _LEAST_SURPRISE

    def _begin_next_draw(self) -> None:
        while self._waiting and not self._rows_left:
            draw = self._waiting.popleft()
            self._rows_left = draw.rows
            self._epoch = draw.epoch

    def _give_up_this_pass(self) -> None:
        """The batches are not cuts of the draws. The next pass starts afresh."""
        self._lost_epoch = max([self._epoch, *(draw.epoch for draw in self._waiting)])
        self._waiting.clear()
        self._rows_left = 0
        self._surprise = 0.0
        self._straddles = 0

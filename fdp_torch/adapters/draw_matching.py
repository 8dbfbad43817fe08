"""Which of a sampler's batches go into each update, and how many records that makes.

The sampler's draws and the rows that each update has clipped go in. They cannot be paired off in
turn, since loaders fetch ahead and loops drop some batches, so they are matched by their sizes. A
wrong match names another batch of the same size from the same sampler, which is harmless.

A *draw* is one batch of the sampler. A *row* is one separately clipped gradient, of which a record
may bring several. The *rule* says how many. A `Match` comes out for each update.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from fdp_torch.adapters.batch_boundaries import BatchBoundaries
from fdp_torch.adapters.row_rule import RowRule, records_in
from fdp_torch.instrument.sampler_tap import Draw
from fdp_torch.monitor.abilities import RowCount

# Loader workers run ahead by far fewer batches than this.
_MOST_PENDING = 256
# A draw counts as skipped only in a loop with at least so many matches for each miss. Where misses
# are common, matches are chance. tests/adapters/test_draw_matching.py has both sides.
_MATCHES_PER_MISS = 10


@dataclass(kw_only=True)
class Match:
    """An update's place among the draws.

    Attributes:
        records: how many it holds; None if that cannot be told.
        used: the draws that it consists of.
        skipped: those that were passed over since the update before.
        straddles: whether the updates keep joining the end of one draw to the start of the next.
        is_undrawn: whether it was made although no draw was left for it.
    """

    records: int | None = None
    used: Sequence[Draw] = ()
    skipped: Sequence[Draw] = ()
    straddles: bool = False
    is_undrawn: bool = False


class DrawMatcher:
    """Give `match` every update in turn.

    Attributes:
        count: how records become rows, as a probe has said or as the first updates have shown.
    """

    def __init__(self) -> None:
        self.count = RowCount()
        self._rule = RowRule()
        self._boundaries = BatchBoundaries()
        # The draws that no update has used or passed over yet.
        self._pending: list[Draw] = []
        self._matches = 0
        self._misses = 0
        self._was_last_matched = False
        self._draws_in_last_match = 1
        self._rows_in_last_update: int | None = None
        self._drawn_sizes: set[int] = set()
        self._all_have_drawn_sizes = True
        # By their ids. A new rule matches the first draws again, and none must seem used twice.
        self._used_early: dict[int, Draw] = {}

    @property
    def carries_rows(self) -> bool:
        """Whether the first updates each held the rows of the one before as well."""
        return self._rule.carries_rows

    def match(
        self, fresh: Sequence[Draw], rows: Sequence[int] | None, accumulated: int
    ) -> Match | None:
        """Find the draws of one update; None if the sampler has not been seen to draw at all.

        Args:
            fresh: the draws since the update before.
            rows: the rows of each of its physical batches; None if they were not seen.
            accumulated: the number of draws that the engine takes it to consist of.
        """
        self._pending += fresh
        del self._pending[:-_MOST_PENDING]
        if not (self._pending or self._matches or self._misses):
            return None
        if rows is not None and self._rule.is_comparing:
            self._follow_rule(self._rule.compare(fresh, rows))
        parts = None if rows is None else records_in(rows, self.count)
        records = None if parts is None else sum(parts)
        self._drawn_sizes.update([draw.rows for draw in fresh])
        self._all_have_drawn_sizes &= records in self._drawn_sizes
        total = sum(rows) if rows else None
        is_repeat = total is not None and total == self._rows_in_last_update
        self._rows_in_last_update = total

        span = None if records is None else self._find(records)
        if span is None:
            match = self._miss(records, len(fresh), accumulated, is_repeat=is_repeat)
        else:
            match = self._take(span)
        match.straddles = parts is not None and self._boundaries.straddles(fresh, parts)
        match.used = [draw for draw in match.used if id(draw) not in self._used_early]
        if rows is not None and self._rule.is_comparing:
            self._used_early |= {id(draw): draw for draw in match.used}
        return match

    def _follow_rule(self, count: RowCount | None) -> None:
        if count is not None and count != self.count:
            self.count = count
            self._misses = 0
            self._pending = self._rule.draws_since_last_update[-_MOST_PENDING:]
            self._boundaries = BatchBoundaries()

    def _find(self, records: int) -> slice | None:
        """The earliest run of pending draws of this size; as long as the last run, if possible."""
        pending = self._pending
        # ends[i] is the number of rows in the first i draws.
        ends = [0, *itertools.accumulate([draw.rows for draw in pending])]
        # A run may begin at the oldest draw, or at any of the latest epoch.
        starts = [i for i, draw in enumerate(pending) if i == 0 or draw.epoch == pending[-1].epoch]
        for start in starts:
            stop = start + self._draws_in_last_match
            if stop < len(ends) and ends[stop] - ends[start] == records:
                return slice(start, stop)
        for start in starts:
            if ends[start] + records in ends[start + 1 :]:
                return slice(start, ends.index(ends[start] + records, start + 1))
        return None

    def _take(self, span: slice) -> Match:
        passed_over = self._pending[: span.start]
        used = self._pending[span]
        del self._pending[: span.stop]
        self._matches += 1
        is_in_step = self._was_last_matched and _MATCHES_PER_MISS * self._misses <= self._matches
        # A pass that was left early, made for evaluation or wound forward has skipped nothing.
        skipped = [draw for draw in passed_over if is_in_step and draw.epoch == used[0].epoch]
        # Among draws that were fetched ahead, some run adds up to nearly any number by chance.
        is_the_only_run = not (passed_over or self._pending)
        follows_a_match = self._was_last_matched and self._rule.is_settled
        self._was_last_matched = True
        self._draws_in_last_match = len(used)
        if len(used) == 1 or is_the_only_run or follows_a_match:
            return Match(records=_records_of(used), used=used, skipped=skipped)
        return Match()

    def _miss(self, records: int | None, fresh: int, accumulated: int, *, is_repeat: bool) -> Match:
        """An update that no run of draws explains, after so many ``fresh`` draws."""
        # Its rows count as records if they have mostly followed the draws, or if each update has
        # had the size of some draw, in whatever order.
        follows_draws = self._matches > self._misses or self._all_have_drawn_sizes
        if not (follows_draws and self._rule.is_settled):
            records = None
        if not fresh and records is not None and (is_repeat or not self._pending):
            return Match(records=records, is_undrawn=True)
        self._misses += 1
        self._was_last_matched = False
        oldest = self._pending[:accumulated]
        del self._pending[:accumulated]
        if records is None and fresh == accumulated:
            # The sampler keeps pace with the updates, whatever the loop makes of its batches.
            return Match(records=_records_of(oldest), used=oldest)
        return Match(records=records)


def _records_of(draws: Sequence[Draw]) -> int:
    return sum(len(draw.indices) for draw in draws)

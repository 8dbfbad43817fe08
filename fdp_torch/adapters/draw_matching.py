"""Which of a sampler's batches go into each update, and how many records that makes."""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fdp_torch.instrument.sampler_tap import Draw
from fdp_torch.monitor.abilities import RowCount

# Loader workers run ahead by far fewer batches than this.
_MOST_PENDING = 256
# Physical batches must have fitted the draws by less chance than exp(-this).
_SURPRISE = 14.0
# The first so many updates are laid beside the first draws, to see how the one follows the other.
_UPDATES_COMPARED = 16
# Until that has shown, or for so many updates, rows that no single draw explains are no records.
_UPDATES_AWAITED = 6


def records_in(rows: Sequence[int], count: RowCount) -> list[int] | None:
    """The records in each physical batch; None if ``count`` cannot give these rows."""
    if not count.each or any(n < count.extra or (n - count.extra) % count.each for n in rows):
        return None
    return [(n - count.extra) // count.each for n in rows]


@dataclass(frozen=True, kw_only=True)
class Match:
    """An update's place among the draws.

    Attributes:
        records: how many it holds; None if that cannot be told.
        used: the draws that it consists of.
        skipped: those that were passed over since the update before.
    """

    records: int | None = None
    used: Sequence[Draw] = ()
    skipped: Sequence[Draw] = ()
    straddles: bool = False
    is_undrawn: bool = False


class DrawMatcher:
    """Matches updates with draws by their sizes, since loaders fetch ahead and loops drop some.

    A wrong match names another batch of the same size from the same sampler, which is harmless.

    Attributes:
        count: how records become rows, as a probe has said or as the first updates have shown.
        carries_rows: whether those updates held the rows of the one before as well.
    """

    def __init__(self) -> None:
        self.count, self.carries_rows = RowCount(), False
        self._pending: list[Draw] = []
        self._was_matched, self._run, self._last_rows = False, 1, -1
        self._matched = self._unmatched = 0
        self._knows_rule = False
        self._drawn_sizes: set[int] = set()
        self._has_drawn_sizes = True
        self._boundaries = _BatchBoundaries()
        self._first_draws: list[Draw] = []
        self._used: dict[int, Draw] = {}
        self._first_rows: list[Sequence[int]] = []

    def match(
        self, fresh: Sequence[Draw], rows: Sequence[int] | None, accumulated: int
    ) -> Match | None:
        """Take the new draws and an update's ``rows``, by physical batch. None if none was heard.

        ``accumulated`` is the number of draws that the engine takes the update to consist of.
        """
        if (match := self._match(fresh, rows, accumulated)) is None:
            return None
        # A new rule matches the first draws again, and none must seem to be used twice.
        unused = [draw for draw in match.used if id(draw) not in self._used]
        if len(self._first_rows) < _UPDATES_COMPARED and rows is not None:
            self._used |= {id(draw): draw for draw in unused}
        return match if len(unused) == len(match.used) else replace(match, used=unused)

    def _match(
        self, fresh: Sequence[Draw], rows: Sequence[int] | None, accumulated: int
    ) -> Match | None:
        self._pending = [*self._pending, *fresh][-_MOST_PENDING:]
        if not self._pending and not self._matched + self._unmatched:
            return None
        if rows is not None and len(self._first_rows) < _UPDATES_COMPARED:
            self._compare(fresh, rows)
        parts = None if rows is None else records_in(rows, self.count)
        straddles = parts is not None and self._boundaries.straddles(fresh, parts)
        self._drawn_sizes.update(draw.rows for draw in fresh)
        self._has_drawn_sizes &= parts is not None and sum(parts) in self._drawn_sizes
        is_repeat, self._last_rows = self._last_rows == sum(rows or [-2]), sum(rows or [-1])
        if parts is not None and (span := self._find(sum(parts))) is not None:
            return self._take(span, straddles=straddles)
        # Once the rows have mostly followed the draws, they count where no draw explains them.
        # So they do if each has been the size of some draw, in whatever order.
        follows = (self._matched > self._unmatched or self._has_drawn_sizes) and self._knows_rule
        records = sum(parts) if parts is not None and follows else None
        if not fresh and records is not None and (is_repeat or not self._pending):
            return Match(records=records, straddles=straddles, is_undrawn=True)
        self._unmatched += 1
        self._was_matched = False
        oldest, self._pending = self._pending[:accumulated], self._pending[accumulated:]
        if records is None and len(fresh) == accumulated:
            # The sampler keeps pace with the updates, whatever the loop makes of its batches.
            records = sum(len(draw.indices) for draw in oldest)
            return Match(records=records, used=oldest, straddles=straddles)
        return Match(records=records, straddles=straddles)

    def _take(self, span: slice, *, straddles: bool) -> Match:
        passed, used = self._pending[: span.start], self._pending[span]
        del self._pending[: span.stop]
        self._matched += 1
        # A pass that was left early, made for evaluation or wound forward has skipped nothing.
        in_step = self._was_matched and self._unmatched <= self._matched / 10
        skipped = [draw for draw in passed if in_step and draw.epoch == used[0].epoch]
        # Among draws that were fetched ahead, some run adds up to nearly any number by chance.
        is_alone = not (passed or self._pending)
        is_sure = len(used) == 1 or (self._was_matched and self._knows_rule) or is_alone
        self._was_matched, self._run = True, len(used)
        if not is_sure:
            return Match(straddles=straddles)
        records = sum(len(draw.indices) for draw in used)
        return Match(records=records, used=used, skipped=skipped, straddles=straddles)

    def _find(self, rows: int) -> slice | None:
        """The earliest run of draws with so many rows; as long as the last run, if possible."""
        pending = self._pending
        ends = [0, *itertools.accumulate(draw.rows for draw in pending)]
        current = [i for i, draw in enumerate(pending) if i == 0 or draw.epoch == pending[-1].epoch]
        for start in current:
            if start + self._run < len(ends) and ends[start + self._run] - ends[start] == rows:
                return slice(start, start + self._run)
        for start in current:
            if ends[start] + rows in ends[start + 1 :]:
                return slice(start, ends.index(ends[start] + rows, start + 1))
        return None

    def _compare(self, fresh: Sequence[Draw], rows: Sequence[int]) -> None:
        """See whether the n-th update's rows follow from the n-th draw, by an exact rule."""
        self._first_draws += fresh
        self._first_rows.append(rows)
        sizes = [draw.rows for draw in self._first_draws[: len(self._first_rows)]]
        totals, parts = list(map(sum, self._first_rows)), list(map(len, self._first_rows))
        # Two sizes fix a rule, and the others must bear it out.
        can_tell = len(sizes) == len(totals) and len(set(sizes)) >= 3 + (max(sizes) < 16)
        self._knows_rule |= can_tell or len(totals) >= _UPDATES_AWAITED
        if not can_tell:
            return
        surplus = [total - size for total, size in zip(totals, sizes, strict=True)]
        self.carries_rows |= surplus[1:] in (totals[:-1], sizes[:-1])
        for each in range(1, max(totals) // max(sizes) + 1):
            extras = {(t - each * s) / p for t, s, p in zip(totals, sizes, parts, strict=True)}
            if len(extras) == 1 and (extra := extras.pop()) >= 0 and extra.is_integer():
                if (each, extra) != self.count:
                    self.count, self._unmatched = RowCount(each, int(extra)), 0
                    self._pending = self._first_draws[len(totals) - 1 :][-_MOST_PENDING:]
                    self._boundaries = _BatchBoundaries()
                return


class _BatchBoundaries:
    """Lays the physical batches end to end along the draws, to see where the updates fall."""

    def __init__(self) -> None:
        self._draws: deque[Draw] = deque()
        self._left, self._lost_epoch = 0, -1
        self._epoch, self._surprise, self._straddled = -1, 0.0, 0

    def straddles(self, fresh: Sequence[Draw], parts: Sequence[int]) -> bool:
        self._draws.extend(draw for draw in fresh if draw.epoch > self._lost_epoch)
        began_inside, crossed = self._left > 0, False
        for number, rows in enumerate(parts):
            if not self._left and rows:
                while self._draws and not self._left:
                    draw = self._draws.popleft()
                    self._left, self._epoch = draw.rows, draw.epoch
                crossed |= number > 0
            if rows > self._left:
                # The batches are not cuts of the draws. The next pass starts afresh.
                self._lost_epoch = max([self._epoch, *(draw.epoch for draw in self._draws)])
                self._draws.clear()
                self._left, self._surprise, self._straddled = 0, 0.0, 0
                return False
            self._left -= rows
            if rows and not self._left and len(set(parts)) > 1:
                self._surprise += math.log(rows)
        self._straddled += began_inside and crossed
        return self._straddled >= 3 and self._surprise > _SURPRISE

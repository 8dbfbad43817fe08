"""Finding how a loop turns drawn records into clipped rows, from the sizes of its first batches.

A loop may make several rows of each record, such as augmented copies, and add rows of its own,
such as a GAN's generated ones. The first updates are laid beside the first draws, one to one, and
a rule is believed only if it holds exactly for all of them.

A *row* is one separately clipped gradient, and a *draw* one batch of the sampler. The rule comes
out as a `RowCount`: ``each`` rows for a record, and ``extra`` rows in every physical batch.
"""

from collections.abc import Sequence

from fdp_torch.instrument.sampler_tap import Draw
from fdp_torch.monitor.abilities import RowCount

_UPDATES_COMPARED = 16
# Batches of a fixed size never show a rule, so it is awaited for no more than so many updates.
_UPDATES_AWAITED = 6
# Two sizes fix a rule, and a third must bear it out. Small sizes lie so close together that a third
# may do so by chance, so they need a fourth. tests/adapters/test_draw_matching.py has both sides.
_LEAST_SIZES = 3
_SMALL_BATCH = 16


def records_in(rows: Sequence[int], count: RowCount) -> list[int] | None:
    """The records in each physical batch; None if ``count`` cannot give these rows."""
    if not count.each:
        return None
    if any(n < count.extra or (n - count.extra) % count.each for n in rows):
        return None
    return [(n - count.extra) // count.each for n in rows]


class RowRule:
    """Give `compare` each update for as long as it `is_comparing`.

    Attributes:
        is_settled: whether the rule has shown, or has been awaited for long enough.
        carries_rows: whether each update held the rows of the one before as well.
    """

    def __init__(self) -> None:
        self.is_settled = False
        self.carries_rows = False
        self._draws: list[Draw] = []
        self._updates: list[Sequence[int]] = []

    @property
    def is_comparing(self) -> bool:
        return len(self._updates) < _UPDATES_COMPARED

    @property
    def draws_since_last_update(self) -> list[Draw]:
        """The draw that was laid beside the latest update, and those that came after it."""
        return self._draws[len(self._updates) - 1 :]

    def compare(self, fresh: Sequence[Draw], rows: Sequence[int]) -> RowCount | None:
        """Take the new draws and an update's ``rows``, and return the rule if one holds."""
        self._draws += fresh
        self._updates.append(rows)
        sizes = [draw.rows for draw in self._draws[: len(self._updates)]]
        totals = [sum(update) for update in self._updates]
        can_tell = len(sizes) == len(totals) and _are_varied(sizes)
        self.is_settled |= can_tell or len(totals) >= _UPDATES_AWAITED
        if not can_tell:
            return None
        surplus = [total - size for total, size in zip(totals, sizes, strict=True)]
        # Each update's surplus is just the update before it, or just the draw before it.
        self.carries_rows |= surplus[1:] in (totals[:-1], sizes[:-1])
        for each in range(1, max(totals) // max(sizes) + 1):
            extra = self._extra_rows(each, sizes)
            if extra is not None:
                return RowCount(each, extra)
        return None

    def _extra_rows(self, each: int, sizes: Sequence[int]) -> int | None:
        """What every physical batch holds beside ``each`` rows a record; None if that varies."""
        pairs = zip(self._updates, sizes, strict=True)
        extras = {(sum(update) - each * size) / len(update) for update, size in pairs}
        extra = extras.pop()
        if extras or extra < 0 or not extra.is_integer():
            return None
        return int(extra)


def _are_varied(sizes: Sequence[int]) -> bool:
    least = _LEAST_SIZES + 1 if max(sizes) < _SMALL_BATCH else _LEAST_SIZES
    return len(set(sizes)) >= least

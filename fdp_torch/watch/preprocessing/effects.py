"""What changed records have done to a training's rows. Two runs' rows go in, an `Effect` comes out.

A correct program may well train on *other* records after a change. One more record that a filter
drops, or another label in a stratified split, makes a seeded shuffle choose anew. That is another
draw of nearly the same random split, and breaks no promise. What does is that a record *gives the
rows of others their values*, or makes several rows. So that is claimed only if the other records
are seen to have kept their places, or if too few rows are left for any choice of the same records.

If k changed records change more than k rows, then so does one of them when they are changed one by
one. So a change of several records shows the same, and moves a median that one alone would not.
"""

import enum
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr

from fdp_torch.watch.twins.inputs.rows import RowPrints

# After a new shuffle, a row is one that the other run has elsewhere with a chance of the share of
# the file that is trained on. The rows have kept their places if under a tenth as many are, and if
# so few have this chance. See test_a_new_shuffle_is_never_taken_for_a_leak.
_CHANCE_OF_SHUFFLE = 1e-4
_SHARE_OF_EXPECTED_MOVES = 0.1
# The training may have records from elsewhere too, so its share of all is never taken to be 1.
_MOST_SHARE = 0.95
# Other records in the same rows change the labels' trends in 18% of them even if one class has nine
# records in ten. The same records change none.
_SHARE_OF_TRENDS = 0.05
# Two choices of 60% of the same records have a third of their rows in common, or more.
_LEAST_SHARE_TO_OVERLAP = 0.6
_LEAST_OVERLAP = 0.1


class Reach(enum.Enum):
    """Which rows a change has reached."""

    # The records were held out or dropped, or the table is not trained on.
    NO_ROWS = enum.auto()
    # At most one for each record.
    OWN_ROWS = enum.auto()
    # Other records were chosen, which hides what has happened to their values.
    OTHER_CHOICE = enum.auto()
    # More rows than records, and too few to rule out another choice.
    A_FEW_MORE = enum.auto()
    # A single record stands in several rows.
    COPIES = enum.auto()
    # The values of other rows.
    OTHER_ROWS = enum.auto()


@dataclass(frozen=True, kw_only=True)
class Effect:
    """Of one change.

    Attributes:
        rows: how many have changed.
        of_rows: how many were compared.
        gone: the hashes of those that the changed run lacks.
        is_in_place: whether the other records have kept their places, so the split is the same.
        has_copies: whether rows that were alike have changed alike.
    """

    reach: Reach
    rows: int
    of_rows: int
    gone: frozenset[int]
    is_in_place: bool
    has_copies: bool


_Hashes = NDArray[np.uint64]


def effect_of(
    base: Sequence[RowPrints], twin: Sequence[RowPrints], changed: int, records: int
) -> Effect:
    """Compare the data sets of two runs.

    Args:
        base: those of one run, in the order of their first steps.
        twin: those of the other.
        changed: the number of records in which the runs' files differ.
        records: how many the rows may have been chosen from.
    """
    pairs = [_comparable(one, other) for one, other in zip(base, twin, strict=False)]
    before = _pooled([one for one, _ in pairs])
    after = _pooled([other for _, other in pairs])
    gone = before - after
    rows = max(gone.total(), (after - before).total())
    share = min(len(before) / records, _MOST_SHARE)

    replaced: Counter[tuple[int, int]] = Counter()
    has_same_sizes = [each.size for each in base] == [each.size for each in twin]
    for one, other in pairs if has_same_sizes else ():
        differs = one != other
        replaced |= Counter(zip(one[differs].tolist(), other[differs].tolist(), strict=True))
    moved = sum(new in before for _, new in replaced)
    is_in_place = has_same_sizes and (
        replaced.total() <= changed
        or (
            moved <= _SHARE_OF_EXPECTED_MOVES * share * len(replaced)
            and _labels_have_stayed(base, twin, changed, replaced.total())
        )
    )

    if not rows:
        reach = Reach.NO_ROWS
    elif rows <= changed:
        reach = Reach.OWN_ROWS
    elif is_in_place and changed == len(replaced) == 1:
        reach = Reach.COPIES
    elif is_in_place:
        others = len(replaced) - changed
        is_sure = others > moved and bdtr(moved, others, share) < _CHANCE_OF_SHUFFLE
        reach = Reach.OTHER_ROWS if is_sure else Reach.A_FEW_MORE
    elif share >= _LEAST_SHARE_TO_OVERLAP and _are_disjoint(before, after, changed):
        reach = Reach.OTHER_ROWS
    else:
        reach = Reach.OTHER_CHOICE
    return Effect(
        reach=reach,
        rows=rows,
        of_rows=before.total(),
        gone=frozenset(gone),
        is_in_place=is_in_place,
        has_copies=is_in_place and replaced.total() > len(replaced),
    )


def has_other_labels(base: Sequence[RowPrints], twin: Sequence[RowPrints]) -> bool:
    """Whether the change has put other records into the rows, as only their own file can.

    A public file may give all rows other values, as its bounds or word vectors. It leaves the order
    of the labels as it is.
    """
    return any(_trends_changed(one, other) for one, other in zip(base, twin, strict=False))


def _comparable(one: RowPrints, other: RowPrints) -> tuple[_Hashes, _Hashes]:
    if len(one.hashes) == one.size and len(other.hashes) == other.size:
        return one.hashes, other.hashes
    length = min(len(one.hashes), len(other.hashes))
    return one.hashes[:length], other.hashes[:length]


def _pooled(data_sets: Sequence[_Hashes]) -> Counter[int]:
    """A row that several clients, folds or rounds have counts once. The ledger adds those up."""
    pooled: Counter[int] = Counter()
    for hashes in data_sets:
        pooled |= Counter(hashes.tolist())
    return pooled


def _are_disjoint(before: Counter[int], after: Counter[int], changed: int) -> bool:
    fewer = min(len(before), len(after))
    is_of_like_size = fewer >= (1 - _LEAST_OVERLAP) * max(len(before), len(after))
    shared = len(before.keys() & after.keys())
    return is_of_like_size and shared + changed < _LEAST_OVERLAP * fewer


def _labels_have_stayed(
    base: Sequence[RowPrints], twin: Sequence[RowPrints], changed: int, replaced: int
) -> bool:
    """Every second record of a sorted table is no shuffle, and yet they may all be others."""
    most = max(map(_trends_changed, base, twin), default=0)
    # A row has a trend on each side.
    return most <= 2 * changed + _SHARE_OF_TRENDS * replaced / len(base)


def _trends_changed(one: RowPrints, other: RowPrints) -> int:
    """In how many rows, for the fields after the first, which hold the labels if there are any."""
    length = min(len(one.hashes), len(other.hashes)) - 1
    has_changed = np.zeros(length, dtype=np.bool_)
    first = 1 if len(one.trends) > 1 else 0
    fields = zip(one.trends, other.trends, one.is_whole, other.is_whole, strict=False)
    for usual, new, *are_whole in list(fields)[first:]:
        if usual.shape[1] != new.shape[1]:
            continue
        # Scaling may round two real numbers to one, which is no other order.
        is_other = np.not_equal if all(are_whole) else _is_opposite
        has_changed |= is_other(usual[:length], new[:length]).any(axis=1)
    return int(has_changed.sum())


def _is_opposite(one: NDArray[np.int8], other: NDArray[np.int8]) -> NDArray[np.bool_]:
    return one * other < 0

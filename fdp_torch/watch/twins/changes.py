"""Other data for a twin run, of the same form and size as the real data.

Data in any form that `columns` knows comes in, and a changed copy goes out. With most records
replaced, every statistic changes. With one record changed, the copy is a neighbour of the data.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fdp_torch.records.column import Column, as_table, copy_of, entries, entry, is_a, taken
from fdp_torch.records.donors import donors
from fdp_torch.records.fields import content_of
from fdp_torch.records.summary import Summary
from fdp_torch.watch.twins.bold_record import (
    Boldness,
    unlike_records,
    with_bold_record,
    with_new_word,
)
from fdp_torch.watch.twins.columns import Data, columns_of, is_tuple_of_parts, map_columns
from fdp_torch.watch.twins.extremes import Extremes, with_extremes

# The changed record's new values are looked for among so many others.
_MOST_DONORS = 1024


@dataclass(frozen=True)
class DataChange:
    """What a twin run does to the private data, wherever it gets hold of that.

    Attributes:
        one_record: how a single record is changed; None replaces most records.
        attempt: enters the seed, so that each attempt changes another record.
        identifiers: the columns that stay as they are, by their places among `columns_of`.
    """

    one_record: Boldness | Extremes | None = None
    attempt: int = 0
    identifiers: frozenset[int] = frozenset()

    def applied_to(self, data: Data, seed: int) -> Data:
        """A changed copy of ``data``."""
        if self.one_record is None:
            changed = most_replaced(data, seed)
        else:
            changed = one_changed(data, self.one_record, seed, prefers_rare=not self.attempt)
        return self.with_own_identifiers(changed, data)

    def with_own_identifiers(self, changed: Data, data: Data) -> Data:
        """The ``changed`` copy of ``data``, with the identifiers put back."""
        if not self.identifiers:
            return changed
        own = columns_of(data)
        places = itertools.count()

        def restored(column: Column) -> Column:
            place = next(places)
            return copy_of(own[place]) if place in self.identifiers else column

        return map_columns(changed, restored)


def copied(data: Data) -> Data:
    """A copy that shares no record with ``data``."""
    return map_columns(data, copy_of)


def can_be_changed(columns: Sequence[Column]) -> bool:
    """Whether any two records differ. Other data is made of the records' own values."""
    for column in columns:
        first = content_of(entry(column, 0))
        if any(content_of(record) != first for record in entries(column)):
            return True
    return False


def possible_identifiers(columns: Sequence[Column]) -> frozenset[int]:
    """The places of those in which each record has a whole number or a text of its own.

    There are none if nothing else could be changed.
    """
    places = frozenset(place for place, column in enumerate(columns) if _is_unique(column))
    others = [column for place, column in enumerate(columns) if place not in places]
    return places if places and can_be_changed(others) else frozenset()


def _is_unique(column: Column) -> bool:
    numbers = as_table(column)
    if numbers is None:
        is_key = all(isinstance(each, str | int | np.integer) for each in entries(column))
        return is_key and len(set(entries(column))) == len(column)
    if numbers.size != len(column) or not np.array_equal(numbers, np.round(numbers)):
        return False
    return len(np.unique(numbers)) == len(column)


def most_replaced(data: Data, seed: int) -> Data:
    """The data with copies of ordinary records in most places, so that no value is new."""
    columns = columns_of(data)
    chosen = {}
    # Parts of different lengths are different sets of records, such as a training and a test set.
    for size in {len(column) for column in columns}:
        chosen[size] = donors([each for each in columns if len(each) == size], size, seed)
    return map_columns(data, lambda column: taken(column, chosen[len(column)]))


def one_changed(
    data: Data, how: Boldness | Extremes, seed: int, *, prefers_rare: bool = False
) -> Data:
    """The data with one record of its first part changed, in every column that lets it.

    Args:
        data: stays as it is.
        how: what the record gets.
        seed: chooses the record and its new values.
        prefers_rare: whether to take a record whose category no other has, if there is one.
    """
    columns = columns_of(data)
    size = len(columns[0])
    columns = [column for column in columns if len(column) == size]
    summaries = [Summary(column) for column in columns]
    random = np.random.default_rng(seed)
    row = int(random.integers(size))
    if prefers_rare and isinstance(how, Boldness):
        rare = (summary.row_with_own_code() for summary in summaries)
        row = next((each for each in rare if each is not None), row)

    # Where records differ in size, one field may hold another's length, or positions in it.
    record_sizes = np.asarray(sum(summary.sizes for summary in summaries))
    is_ragged = bool(np.ptp(record_sizes))
    if isinstance(how, Extremes):
        sources = [int(record_sizes.argmax()) if is_ragged else row] * len(columns)
    else:
        others = random.permutation(size)[:_MOST_DONORS].tolist()
        may_mix = how is not Boldness.SWAPPED or not is_ragged
        sources = unlike_records(columns, row, others, may_mix=may_mix)
    # The columns come again in the same order.
    waiting = zip(summaries, sources, strict=True)

    def change(column: Column) -> Column:
        if len(column) != size:
            return copy_of(column)
        summary, source = next(waiting)
        if isinstance(how, Extremes):
            return with_extremes(column, summary, how, row, source)
        return with_bold_record(column, summary, how, row, source)

    changed = map_columns(data, change)
    if how is Boldness.NEW_WORDS:
        _rename_record(changed, row, size)
    return changed


def _rename_record(data: Data, row: int, size: int) -> None:
    """An index may hold people's names. All parts get the new one, so they still line up."""
    if isinstance(data, tuple | dict) or is_tuple_of_parts(data):
        for part in data.values() if isinstance(data, dict) else data:
            _rename_record(part, row, size)
    elif is_a(data, "pandas", "DataFrame") or is_a(data, "pandas", "Series"):
        name = data.index[row] if len(data) == size else None
        if isinstance(name, str):
            data.index = data.index.delete(row).insert(row, with_new_word(name))

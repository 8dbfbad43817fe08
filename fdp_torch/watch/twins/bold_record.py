"""Changing one record as much as a program can be expected to take.

The record gets the values of others, and then leaves the data's range. A column comes in, and a
copy with that one entry changed goes out.
"""

import datetime
import enum
from collections.abc import Sequence

import numpy as np

from fdp_torch.records.column import Column, entry, taken, with_entries_if_possible
from fdp_torch.records.fields import (
    Path,
    Record,
    content_of,
    fields,
    like,
    numbers_in,
    with_fields,
)
from fdp_torch.records.summary import Summary, is_date

# A far number is this many times a column's largest. A sum or an extreme with no bound then moves
# a thousand times as far as `set_up` asks for, if its noise is of the data's own size.
_FAR = 1e6
# About 55 years: beyond the other records, and short of the year 2262, where pandas's dates end.
_FAR_DAYS = 20_000
_NEW_WORD = "fdpnewword"
# So many of the other records are compared in all columns, to find the least alike.
_MOST_RANKED = 32


class Boldness(enum.IntEnum):
    """How far the record goes. A program may refuse the bolder ways.

    Whole numbers always stay in their range, since they may be indices.
    """

    # It takes the values of other records.
    SWAPPED = 0
    # Its real numbers and dates also go far beyond the data's.
    FAR_REALS = 1
    # Its texts and its name in an index also get a word, and its codes a value, that no record has.
    NEW_WORDS = 2


def unlike_records(
    columns: Sequence[Column], row: int, others: list[int], *, may_mix: bool
) -> list[int]:
    """For each column, the one of ``others`` whose entry the record ``row`` should take.

    That is the record which differs from it in the most columns. In a column where the two are
    alike, another one is taken if a record ``may_mix`` the values of several.
    """
    own = [content_of(entry(column, row)) for column in columns]
    places = range(len(columns))

    def differs(place: int, other: int) -> bool:
        return content_of(entry(columns[place], other)) != own[place]

    def columns_that_differ(other: int) -> int:
        return sum(differs(place, other) for place in places)

    best = max(others[:_MOST_RANKED], key=columns_that_differ)
    if not may_mix:
        return [best] * len(columns)
    chosen = []
    for place in places:
        unlike = (other for other in [best, *others] if differs(place, other))
        chosen.append(next(unlike, best))
    return chosen


def with_bold_record(
    column: Column, summary: Summary, boldness: Boldness, row: int, source: int
) -> Column:
    """A copy of ``column`` in which ``row`` has the entry of ``source``, made bolder."""
    rows = np.arange(len(column))
    rows[row] = source
    swapped = taken(column, rows)
    if boldness is Boldness.SWAPPED:
        return swapped
    bold = out_of_range(entry(swapped, row), summary, boldness)
    return with_entries_if_possible(swapped, [(row, bold)])


def out_of_range(record: Record, summary: Summary, boldness: Boldness) -> Record:
    """An entry of the column with this ``summary``, as far out as the ``boldness`` goes."""
    (numbers,) = numbers_in([record])
    new: dict[Path, object] = {}
    for path, field in fields(record):
        if isinstance(field, str) and boldness is Boldness.NEW_WORDS:
            new[path] = with_new_word(field)
        elif boldness is Boldness.NEW_WORDS and (code := summary.unused_code()) is not None:
            new[path] = like(field, code)
        elif is_date(field):
            new[path] = _far_date(field)
        elif path in numbers and numbers[path].dtype.kind == "f":
            new[path] = like(field, _far_reals(numbers[path], summary, path))
    return with_fields(record, new)


def with_new_word(text: str) -> str:
    return f"{text} {_NEW_WORD}"


def _far_reals(own: np.ndarray, summary: Summary, path: Path) -> np.ndarray:
    """Entries that hold categories stay as they are."""
    held = summary.ranges.of(path, own.shape)
    largest = float(np.nan_to_num(np.abs([held.low, held.high])).max(initial=0))
    far = min((largest + 1) * _FAR, float(np.finfo(own.dtype).max))
    wanted = np.where(summary.is_varied(path, own.shape), far, own)
    return held.allowed(own, wanted, is_strict=False)


def _far_date(date: datetime.date | np.datetime64) -> datetime.date | np.datetime64:
    if isinstance(date, np.datetime64):
        return date + np.timedelta64(_FAR_DAYS, "D")
    try:
        return date + datetime.timedelta(_FAR_DAYS)
    except (OverflowError, ValueError):
        return date

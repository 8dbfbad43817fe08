"""Other data of the same form and size: with most records replaced, or with one changed."""

import contextlib
import datetime
import enum
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdp_torch.records.column import entries, entry, taken, with_entries
from fdp_torch.records.donors import donors
from fdp_torch.records.fields import Path, fields, like, numbers_in, with_fields
from fdp_torch.records.summary import Extreme, Summary, is_date
from fdp_torch.watch.twins.columns import columns_of, mapped

_FAR = 1e6
_FAR_DAYS = 20_000
_NEW_WORD = "fdpnewword"
_MOST_DONORS = 1024
_MOST_RANKED = 32


class Boldness(enum.IntEnum):
    """One record takes the values of others, and then leaves the data's range this far.

    A program may refuse the bolder ones. Whole numbers always stay in their range.
    """

    SWAPPED = 0
    FAR_REALS = 1
    NEW_WORDS = 2


@dataclass(frozen=True)
class Extremes:
    """Data in which no record, or just one, holds each column's highest number and latest date.

    These two are neighbours that differ in every maximum, though no value leaves its range.

    Attributes:
        with_words: whether the same goes for each column's rarest word.
    """

    has_holder: bool
    with_words: bool


Neighbour = Boldness | Extremes


def _copy_of(column: Any) -> Any:
    return taken(column, np.arange(len(column)))


def copied(data: Any) -> Any:
    return mapped(data, _copy_of)


def most_replaced(data: Any, seed: int) -> Any:
    columns = columns_of(data)
    chosen = {
        size: donors([each for each in columns if len(each) == size], size, seed)
        for size in {len(column) for column in columns}
    }
    return mapped(data, lambda column: taken(column, chosen[len(column)]))


def can_be_changed(columns: Sequence[Any]) -> bool:
    """Whether any two records differ. Other data is made of the records' own values."""
    for column in columns:
        first = _content(entry(column, 0))
        if any(_content(record) != first for record in entries(column)):
            return True
    return False


def _set(column: Any, new: Iterable[tuple[int, Any]]) -> Any:
    # A column whose type refuses a new value keeps the real one that it has been given.
    with contextlib.suppress(TypeError, ValueError, OverflowError, RuntimeError):
        return with_entries(column, new)
    return column


def _content(record: Any) -> list[tuple[Path, bytes | str]]:
    (numbers,) = numbers_in([record])
    return [
        (path, numbers[path].tobytes() if path in numbers else repr(field))
        for path, field in fields(record)
    ]


def _unlike(columns: Sequence[Any], row: int, others: list[int], *, may_mix: bool) -> list[int]:
    """For each column, the record whose entry ``row`` takes: the one that differs in the most.

    Where that one is the same, another is taken if records ``may_mix``.
    """
    own = [_content(entry(column, row)) for column in columns]

    def differs(place: int, other: int) -> bool:
        return _content(entry(columns[place], other)) != own[place]

    places = range(len(columns))
    best = max(others[:_MOST_RANKED], key=lambda other: sum(differs(k, other) for k in places))
    options = [best, *others] if may_mix else [best]
    return [next((other for other in options if differs(k, other)), best) for k in places]


def _far_date(date: Any) -> Any:
    if isinstance(date, np.datetime64):
        return date + np.timedelta64(_FAR_DAYS, "D")
    try:
        return date + datetime.timedelta(_FAR_DAYS)
    except (OverflowError, ValueError):
        return date


def _bolder(record: Any, summary: Summary, boldness: Boldness) -> Any:
    (numbers,) = numbers_in([record])
    new: dict[Path, Any] = {}
    for path, field in fields(record):
        if isinstance(field, str) and boldness is Boldness.NEW_WORDS:
            new[path] = f"{field} {_NEW_WORD}"
        elif is_date(field):
            new[path] = _far_date(field)
        elif path in numbers and numbers[path].dtype.kind == "f":
            own = numbers[path]
            held = summary.ranges.of(path, own.shape)
            largest = float(np.nan_to_num(np.abs([held.low, held.high])).max(initial=0))
            far = min((largest + 1) * _FAR, float(np.finfo(own.dtype).max))
            wanted = np.where(summary.is_varied(path, own.shape), far, own)
            new[path] = like(field, held.allowed(own, wanted, is_strict=False))
    return with_fields(record, new)


def _moved_extremes(
    record: Any, summary: Summary, extremes: dict[Path, Extreme], *, to_top: bool
) -> dict[Path, Any]:
    """The fields that change if a record takes all extremes, or gives up those that it holds."""
    (numbers,) = numbers_in([record])
    new: dict[Path, Any] = {}
    for path, field in fields(record):
        if path in numbers:
            own = numbers[path]
            held = summary.ranges.of(path, own.shape)
            is_moved = summary.is_varied(path, own.shape) & (to_top | (own == held.high))
            if is_moved.any():
                values = np.where(is_moved, held.high if to_top else held.runner_up, own)
                new[path] = like(field, values)
        elif path in extremes and (is_date(field) or isinstance(field, str)):
            extreme = extremes[path]
            if to_top or field in extreme.holders:
                new[path] = extreme.value if to_top else extreme.lesser
    return new


def _with_extremes(column: Any, summary: Summary, how: Extremes, row: int, model: int) -> Any:
    """If there is a holder, it is ``row``, and has its other values from the record ``model``."""
    extremes = summary.extremes(of_texts=how.with_words)

    def lowered() -> Iterator[tuple[int, Any]]:
        for holder in summary.rows_with_extremes():
            record = entry(column, holder)
            if new := _moved_extremes(record, summary, extremes, to_top=False):
                yield holder, with_fields(record, new)

    made = _set(_copy_of(column), lowered())
    if not how.has_holder:
        return made
    record = entry(column, model)
    new = _moved_extremes(record, summary, extremes, to_top=True)
    return _set(made, [(row, with_fields(record, new))])


def _with_other_entry(column: Any, summary: Summary, how: Boldness, row: int, donor: int) -> Any:
    rows = np.arange(len(column))
    rows[row] = donor
    made = taken(column, rows)
    if how is Boldness.SWAPPED:
        return made
    return _set(made, [(row, _bolder(entry(made, row), summary, how))])


def one_changed(data: Any, how: Neighbour, seed: int) -> Any:
    """The data with one record changed, in every column that lets it."""
    columns = columns_of(data)
    size = len(columns[0])
    columns = [column for column in columns if len(column) == size]
    summaries = [Summary(column) for column in columns]
    random = np.random.default_rng(seed)
    row = int(random.integers(size))
    # Where records differ in size, one field may hold another's length, or positions in it.
    sizes = np.asarray(sum(summary.sizes for summary in summaries))
    is_ragged = bool(np.ptp(sizes))
    if isinstance(how, Extremes):
        sources = [int(sizes.argmax()) if is_ragged else row] * len(columns)
    else:
        others = random.permutation(size)[:_MOST_DONORS].tolist()
        may_mix = how is not Boldness.SWAPPED or not is_ragged
        sources = _unlike(columns, row, others, may_mix=may_mix)
    waiting = zip(summaries, sources, strict=True)

    def change(column: Any) -> Any:
        if len(column) != size:
            return _copy_of(column)
        summary, source = next(waiting)
        if isinstance(how, Extremes):
            return _with_extremes(column, summary, how, row, source)
        return _with_other_entry(column, summary, how, row, source)

    return mapped(data, change)

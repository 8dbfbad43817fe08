"""Neighbouring data sets that differ in every maximum, though no value leaves its range.

In one, each record that holds a column's highest number or latest date has the next one down. In
the other, a single record then gets them all back. That shows a fitted maximum even where many
records hold it, or where a value out of range would be fatal, as a token is on a GPU.

A column comes in, and a changed copy goes out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fdp_torch.records.column import Column, copy_of, entry, with_entries_if_possible
from fdp_torch.records.fields import Path, Record, fields, like, numbers_in, with_fields
from fdp_torch.records.summary import Extreme, Summary, is_date


@dataclass(frozen=True)
class Extremes:
    """One of the two data sets.

    Attributes:
        has_holder: whether one record holds all extremes, or none holds any.
        with_words: whether each column's rarest word counts as an extreme too.
    """

    has_holder: bool
    with_words: bool


def with_extremes(column: Column, summary: Summary, how: Extremes, row: int, source: int) -> Column:
    """If there is a holder, it is ``row``, and has its other values from the record ``source``."""
    extremes = summary.extremes(of_texts=how.with_words)

    def lowered_records() -> Iterator[tuple[int, Record]]:
        for holder in summary.rows_with_extremes():
            record = entry(column, holder)
            if new := _moved_fields(record, summary, extremes, to_top=False):
                yield holder, with_fields(record, new)

    lowered = with_entries_if_possible(copy_of(column), lowered_records())
    if not how.has_holder:
        return lowered
    record = entry(column, source)
    raised = with_fields(record, _moved_fields(record, summary, extremes, to_top=True))
    return with_entries_if_possible(lowered, [(row, raised)])


def _moved_fields(
    record: Record, summary: Summary, extremes: dict[Path, Extreme], *, to_top: bool
) -> dict[Path, object]:
    """The fields that change if a record takes all extremes, or gives up those that it holds."""
    (numbers,) = numbers_in([record])
    new: dict[Path, object] = {}
    for path, field in fields(record):
        if path in numbers:
            own = numbers[path]
            held = summary.ranges.of(path, own.shape)
            is_moved = summary.is_varied(path, own.shape) & (to_top | (own == held.high))
            if is_moved.any():
                target = held.high if to_top else held.runner_up
                new[path] = like(field, np.where(is_moved, target, own))
        elif path in extremes and (is_date(field) or isinstance(field, str)):
            extreme = extremes[path]
            if to_top:
                new[path] = extreme.value
            elif field in extreme.holders:
                new[path] = extreme.lesser
    return new

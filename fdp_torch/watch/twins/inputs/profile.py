"""What one column of a table holds: categories, keys or measurements.

A column comes in. Its `Profile` is made from a sample, so a long table costs no more than a short.
"""

import enum
from numbers import Real
from typing import Any

import numpy as np
import torch

from fdp_torch.records.column import Column, Rows, as_table, entry, is_a
from fdp_torch.records.donors import MOST_CATEGORIES
from fdp_torch.records.fields import Record, fields

# These two bound the time that it takes.
_SAMPLE_SIZE = 2_048
_SAMPLE_OF_ARRAYS = 128
# Ages take about forty values, and are scaled. Grades, regions and months take fewer than this.
_MOST_NUMERIC_CATEGORIES = 20
# Serial numbers leave few gaps. Whole numbers that differ by chance lie much further apart.
_MOST_SPREAD_OF_KEYS = 4
_MISSING = ("nan", "NaT", "<NA>", "None")


class Kind(enum.Enum):
    """What a column's values are to a program."""

    # Few values, such as labels.
    CATEGORIES = enum.auto()
    # A serial number or a file's name for each record, by which tables may be joined.
    KEYS = enum.auto()
    # Many values: numbers, dates, texts, arrays.
    MEASUREMENTS = enum.auto()


def generator(*seeds: int) -> np.random.Generator:
    """Not by ``default_rng``, whose seeds a twin run may count and replace."""
    return np.random.Generator(np.random.PCG64(seeds))


def is_missing(value: Record) -> bool:
    return not isinstance(value, str) and _is_single(value) and str(value) in _MISSING


def value_at(column: Column, row: int) -> Record:
    """An entry in the form that a `Profile` holds."""
    value = entry(column, row)
    is_number = isinstance(value, torch.Tensor | np.number | np.bool_) and not value.ndim
    return value.item() if is_number else value


def _is_single(value: Record) -> bool:
    if isinstance(value, str | Real):
        return True
    is_array = isinstance(value, list) or bool(getattr(value, "ndim", 0))
    return not is_array and [path for path, _ in fields(value)] == [()]


class Profile:
    """Of one column.

    Attributes:
        rows: those of the sample that hold a value, in the order of their values.
        values: their entries.
        numbers: the same as one array, if each is a single number; otherwise None.
        classes: the number of different values.
    """

    def __init__(self, column: Column) -> None:
        # A header may have been read as the first record.
        rows = 1 + generator(0).permutation(len(column) - 1)[:_SAMPLE_SIZE]
        self.numbers: np.ndarray | None = None
        self.rows: Rows = rows[:_SAMPLE_OF_ARRAYS]
        if not _is_single(value_at(column, 1)):
            self.values: list[Any] = [entry(column, row) for row in self.rows.tolist()]
            self.classes = len(column)
            self.kind = Kind.MEASUREMENTS
            return

        sample = _sample(column, rows)
        is_number = sample.dtype != object
        ranks = sample if is_number else np.array([str(value) for value in sample])
        is_present = sample == sample if is_number else ~np.isin(ranks, _MISSING)
        order = np.flatnonzero(is_present)[np.argsort(ranks[is_present], kind="stable")]
        self.rows = rows[order]
        self.values = sample[order].tolist()
        self.numbers = sample[order] if is_number else None
        _, self._starts, self._counts = np.unique(
            ranks[order], return_index=True, return_counts=True
        )
        self.classes = len(self._counts)
        self.kind = self._kind(len(column))

    @property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers alone, in whatever type."""
        if self.numbers is None or self.numbers.dtype == bool:
            return False
        return bool(np.isfinite(self.numbers).all() and (self.numbers % 1 == 0).all())

    def rows_of_rarest_class(self) -> Rows:
        """For a column of categories."""
        rarest = self._counts.argmin()
        return self.rows[self._starts[rarest] :][: self._counts[rarest]]

    def _kind(self, records: int) -> Kind:
        most = MOST_CATEGORIES if self.numbers is None else _MOST_NUMERIC_CATEGORIES
        if self.classes <= min(most, len(self.values) // 2):
            return Kind.CATEGORIES
        if self.classes < len(self.values):
            return Kind.MEASUREMENTS
        if self.is_whole:
            is_key = self.values[-1] - self.values[0] < _MOST_SPREAD_OF_KEYS * records
        else:
            is_key = all(isinstance(value, str) and " " not in value for value in self.values)
        return Kind.KEYS if is_key else Kind.MEASUREMENTS


def _sample(column: Column, rows: Rows) -> np.ndarray:
    """These entries as numbers, or else as objects."""
    if (numbers := as_table(column)) is not None:
        return numbers[rows]
    if is_a(column, "pandas", "Series"):
        values = column.iloc[rows].tolist()
    else:
        values = [value_at(column, row) for row in rows.tolist()]
    if all(isinstance(value, Real) or is_missing(value) for value in values):
        return np.array([value if isinstance(value, Real) else np.nan for value in values])
    return np.fromiter(values, dtype=object)

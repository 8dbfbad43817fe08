"""What a column holds: the range of its numbers, which of them are categories, and its extremes.

A column comes in. Its `Summary` tells those who make up records what they may put into it.
"""

import datetime
import functools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdp_torch.records.column import Column, as_table, entries, entry
from fdp_torch.records.donors import MOST_CATEGORIES
from fdp_torch.records.fields import Path, fields, numbers_in
from fdp_torch.records.ranges import Ranges

# These two bound the time and memory that it takes.
_RECORDS_READ = 1024
_MOST_FEATURES = 512
# Without one of two labels, little can be fitted.
_LEAST_LABELS = 3


class Extreme(NamedTuple):
    """A field's latest date, or a text with its rarest word.

    Attributes:
        holders: all of the field's values that are as extreme.
        lesser: a value that is not.
    """

    value: Any
    holders: frozenset[Any]
    lesser: Any


def is_date(value: object) -> bool:
    # NaT differs from itself.
    return isinstance(value, datetime.date | np.datetime64) and bool(value == value)


def _latest(dates: Counter[Any]) -> Extreme | None:
    # Dates of several types, or with and without a time zone, have no order.
    kinds = {(type(date), getattr(date, "tzinfo", None) is None) for date in dates}
    if len(kinds) > 1 or len(dates) <= max(1, min(MOST_CATEGORIES, dates.total() // 2)):
        return None
    *_, lesser, latest = sorted(dates)
    return Extreme(latest, frozenset([latest]), lesser)


def _rarest(texts: Counter[str]) -> Extreme | None:
    def words(text: str) -> list[str]:
        return [text] if len(texts) <= MOST_CATEGORIES else re.findall(r"\w+", text.lower())

    counts: Counter[str] = Counter()
    for text, count in texts.items():
        counts.update(dict.fromkeys(words(text), count))
    if len(counts) < _LEAST_LABELS:
        return None
    word = min(counts, key=counts.__getitem__)
    holders = [text for text in texts if word in words(text)]
    lesser = next((text for text in texts if word not in words(text)), None)
    return None if lesser is None else Extreme(holders[0], frozenset(holders), lesser)


def _has_many_values(values: np.ndarray) -> NDArray[np.bool_]:
    ranked = np.sort(values, axis=0)
    return np.asarray(
        (ranked[1:] > ranked[:-1]).sum(axis=0) >= min(MOST_CATEGORIES, len(ranked) // 2)
    )


class Summary:
    """Of one column.

    Attributes:
        sizes: how many values each record holds in it; a single 0 if the column is one array.
    """

    def __init__(self, column: Column) -> None:
        self._column = column
        self.ranges = Ranges()
        self._table = as_table(column)
        self.sizes = np.zeros(len(column) if self._table is None else 1, dtype=np.int64)
        if self._table is None:
            self.ranges.add(self._measured())
        else:
            self.ranges.add_column(self._table)

    def _measured(self) -> Iterator[dict[Path, np.ndarray]]:
        for row, record in enumerate(entries(self._column)):
            (numbers,) = numbers_in([record])
            sizes = (numbers[path].size if path in numbers else 1 for path, _ in fields(record))
            self.sizes[row] = sum(sizes)
            yield numbers

    @functools.cached_property
    def _is_varied(self) -> dict[Path, NDArray[np.bool_]]:
        """Entry by entry for a small field of one shape, and else for all its entries together."""
        # Not by default_rng, whose seeds a twin run may count and replace.
        random = np.random.Generator(np.random.PCG64(0))
        rows = random.permutation(len(self._column))[:_RECORDS_READ]
        if self._table is not None and self._table.ndim == 1:
            return {(): _has_many_values(self._table[rows])}
        samples: dict[Path, list[np.ndarray]] = defaultdict(list)
        shapes: dict[Path, set[tuple[int, ...]]] = defaultdict(set)
        for row in rows.tolist():
            for path, numbers in numbers_in([entry(self._column, row)])[0].items():
                samples[path].append(numbers.ravel()[:: numbers.size // _MOST_FEATURES + 1].copy())
                shapes[path].add(numbers.shape)
        found = {}
        for path, (shape, *others) in shapes.items():
            if others or np.prod(shape) >= _MOST_FEATURES:
                found[path] = _has_many_values(np.concatenate(samples.pop(path)))
            else:
                found[path] = _has_many_values(np.stack(samples.pop(path))).reshape(shape)
        return found

    def is_varied(self, path: Path, shape: tuple[int, ...]) -> NDArray[np.bool_]:
        """Which of a field's entries take too many values to be categories."""
        is_varied = self._is_varied.get(path, np.array(False))
        return is_varied if is_varied.shape == shape else np.array(is_varied.all())

    @functools.cached_property
    def _codes(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The values and their counts, if each record holds one of a few whole numbers."""
        if self._table is None or self._table.ndim > 1 or self.is_varied((), ()):
            return None
        codes, counts = np.unique(self._table, return_counts=True)
        is_whole = bool(self.ranges.of((), ()).is_whole) and bool(np.isfinite(codes).all())
        return (codes, counts) if is_whole and len(codes) >= _LEAST_LABELS else None

    def unused_code(self) -> np.ndarray | None:
        """One within the range that no record has, as among postal codes."""
        if self._codes is None:
            return None
        codes, _ = self._codes
        before_gaps = codes[:-1][codes[:-1] + 1 < codes[1:]]
        return np.asarray(before_gaps[0] + 1) if len(before_gaps) else None

    def row_with_own_code(self) -> int | None:
        """A record whose code no other has."""
        if self._codes is None:
            return None
        codes, counts = self._codes
        rows = np.flatnonzero(self._table == codes[counts.argmin()])
        return int(rows[0]) if len(rows) == 1 else None

    def rows_with_extremes(self) -> Iterable[int]:
        """At least those that hold an `Extreme`, or the highest of some varied numbers."""
        if self._table is None:
            return range(len(self._column))
        shape = self._table.shape[1:]
        is_highest = self._table == self.ranges.of((), shape).high
        is_highest &= self.is_varied((), shape)
        return np.flatnonzero(is_highest.any(axis=tuple(range(1, is_highest.ndim)))).tolist()

    def extremes(self, *, of_texts: bool) -> dict[Path, Extreme]:
        """Those of the fields that hold dates, and perhaps of those that hold texts."""
        dates: dict[Path, Counter[Any]] = defaultdict(Counter)
        texts: dict[Path, Counter[str]] = defaultdict(Counter)
        for record in entries(self._column) if self._table is None else ():
            for path, field in fields(record):
                if is_date(field):
                    dates[path][field] += 1
                elif of_texts and isinstance(field, str):
                    texts[path][field] += 1
        found = {path: _latest(values) for path, values in dates.items()}
        found |= {path: _rarest(values) for path, values in texts.items()}
        return {path: extreme for path, extreme in found.items() if extreme is not None}

"""What each column of the data has held, so that a made-up record is one that a model can take.

Any number may end up as an index or a probability. Out of range, it raises an error on a CPU. On
CUDA it trips a device-side assertion, which ends all work on the device in that process.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdp_torch.records.fields import Path

# So many entries are looked at together, which bounds the memory that it takes.
_ENTRIES = 2**16


class Range(NamedTuple):
    """For each entry of a field, the finite values that it has held in any record.

    Attributes:
        runner_up: the greatest value below ``high``, or ``high`` if there is none.
        is_whole: whether all of them were whole numbers, in whatever type.
    """

    low: np.ndarray
    runner_up: np.ndarray
    high: np.ndarray
    is_whole: NDArray[np.bool_]

    def allowed(self, own: np.ndarray, wanted: np.ndarray, *, is_strict: bool) -> np.ndarray:
        """As much of a change from ``own`` to ``wanted`` as a model can be given.

        A whole number changes only to another within its range. Other numbers may go anywhere,
        unless the device ``is_strict``; then they stop at the end of their range.
        """
        inside = np.fmin(np.fmax(wanted, self.low), self.high)
        is_valid = (wanted == inside) & (wanted == np.round(wanted))
        whole = np.where(is_valid, wanted, own)
        return np.where(self.is_whole, whole, inside if is_strict else wanted).astype(own.dtype)


def _corner(shape: tuple[int, ...]) -> tuple[EllipsisType | slice, ...]:
    """The index of the first entries along the last axes, as many as this shape has."""
    return (..., *(slice(size) for size in shape))


class _GrowingRange:
    """The `Range` of a field whose shape may differ between records."""

    def __init__(self, first: np.ndarray) -> None:
        # The low, the runner-up and the high.
        self._marks = np.stack([first] * 3)
        self._is_seen = np.zeros(first.shape, dtype=np.bool_)
        self._is_whole = np.ones(first.shape, dtype=np.bool_)

    def _make_room(self, block: np.ndarray) -> None:
        lacking = np.maximum(np.subtract(block.shape[1:], self._is_seen.shape), 0)
        if lacking.any():
            widths = [(0, count) for count in lacking]
            self._marks = np.pad(self._marks, [(0, 0), *widths])
            self._is_seen = np.pad(self._is_seen, widths)
            self._is_whole = np.pad(self._is_whole, widths, constant_values=True)
        self._marks = self._marks.astype(np.result_type(self._marks, block), copy=False)

    def add(self, block: np.ndarray) -> None:
        """Take in some records' values [records, ...]."""
        self._make_room(block)
        part = _corner(block.shape[1:])
        if block.dtype.kind == "f":
            block = np.where(np.isfinite(block), block, np.nan)
            self._is_whole[part] &= ((block == np.round(block)) | np.isnan(block)).all(axis=0)
        values = np.concatenate([np.where(self._is_seen[part], self._marks[part], block[0]), block])
        low = np.fmin.reduce(values)
        high = np.fmax.reduce(values)
        runner_up = np.fmax.reduce(np.where(values < high, values, low))
        self._marks[part] = np.stack([low, runner_up, high])
        self._is_seen[part] = True

    def within(self, shape: tuple[int, ...]) -> Range:
        part = _corner(shape)
        low, runner_up, high = self._marks[part]
        return Range(low, runner_up, high, self._is_whole[part])


class Ranges:
    """The `Range` of each numeric field of the records that have been added."""

    def __init__(self) -> None:
        self._fields: dict[tuple[Path, int], _GrowingRange] = {}

    def add_column(self, column: np.ndarray, path: Path = ()) -> None:
        """Take in one field of many records [records, ...]."""
        key = path, column.ndim - 1
        if key not in self._fields:
            self._fields[key] = _GrowingRange(column[0])
        count = max(1, _ENTRIES // max(1, column[0].size))
        for start in range(0, len(column), count):
            self._fields[key].add(column[start : start + count])

    def add(self, records: Iterable[Mapping[Path, np.ndarray]]) -> None:
        """Take in records as `numbers_in` gives them."""
        alike: dict[tuple[Path, tuple[int, ...]], list[np.ndarray]] = defaultdict(list)
        for record in records:
            for path, numbers in record.items():
                waiting = alike[path, numbers.shape]
                waiting.append(numbers)
                if len(waiting) * numbers.size >= _ENTRIES:
                    self.add_column(np.stack(alike.pop((path, numbers.shape))), path)
        for (path, _), waiting in alike.items():
            self.add_column(np.stack(waiting), path)

    def of(self, path: Path, shape: tuple[int, ...]) -> Range:
        """That of a field which some record has had in this shape."""
        return self._fields[path, len(shape)].within(shape)

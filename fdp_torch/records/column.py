"""One column of data: an array, a tensor, a list, a series or a sparse matrix."""

import contextlib
import copy
import sys
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray

from fdp_torch.records.fields import Record, numbers_of

Column: TypeAlias = Any
"""One entry for each record. Its type is open, since pandas is never imported for it."""
Rows: TypeAlias = NDArray[np.int64]


def is_a(value: object, module: str, name: str) -> bool:
    """Without importing the module: nobody holds its objects who has not imported it."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _is_series(column: object) -> bool:
    return is_a(column, "pandas", "Series")


class SparseRows:
    """A sparse matrix as a column. Its rows are made dense one at a time."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix.tocsr()

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def __getitem__(self, row: int) -> np.ndarray:
        return self.matrix[[row]].toarray()[0]


def entry(column: Column, row: int) -> Record:
    return column.iloc[row] if _is_series(column) else column[row]


def entries(column: Column) -> Iterator[Record]:
    return iter(column) if _is_series(column) else (column[row] for row in range(len(column)))


def as_table(column: Column) -> np.ndarray | None:
    """The numbers [records, ...] of a column that holds them as one array; otherwise None."""
    if _is_series(column):
        is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        return column.to_numpy() if is_plain else None
    return numbers_of(column) if isinstance(column, np.ndarray | torch.Tensor) else None


def _with_own_objects(values: np.ndarray) -> np.ndarray:
    """A program may change a list or a dict that it finds in a cell."""
    for place, value in np.ndenumerate(values):
        values[place] = copy.deepcopy(value)
    return values


def taken(column: Column, rows: Rows) -> Column:
    """A new column of these entries, which shares nothing with the old one."""
    if isinstance(column, list):
        return [copy.deepcopy(column[row]) for row in rows.tolist()]
    if isinstance(column, SparseRows):
        return SparseRows(column.matrix[rows])
    if isinstance(column, torch.Tensor):
        return column[torch.from_numpy(rows)]
    if not _is_series(column):
        return _with_own_objects(column[rows]) if column.dtype == object else column[rows]
    if column.dtype == object:
        values = _with_own_objects(column.to_numpy()[rows])
        return type(column)(values, index=column.index, dtype=object, name=column.name)
    return column.iloc[rows].set_axis(column.index)


def copy_of(column: Column) -> Column:
    """A column of the same entries, which shares nothing with the old one."""
    return taken(column, np.arange(len(column)))


def with_entries_if_possible(column: Column, new: Iterable[tuple[int, Record]]) -> Column:
    """The column with ``new`` entries in some rows, as far as its type takes them.

    It may be changed in place.
    """
    with contextlib.suppress(TypeError, ValueError, OverflowError, RuntimeError):
        return _with_entries(column, new)
    return column


def _with_entries(column: Column, new: Iterable[tuple[int, Record]]) -> Column:
    if isinstance(column, SparseRows):
        made = {row: scipy.sparse.csr_matrix(values[None]) for row, values in new}
        joined = scipy.sparse.vstack([column.matrix, *made.values()], format="csr")
        return taken(SparseRows(joined), _appended_in_place(len(column), made))
    if _is_series(column):
        return _series_with(column, dict(new))
    for row, value in new:
        if isinstance(column, np.ndarray) and column.dtype.kind == "U":
            wide_enough = np.promote_types(column.dtype, np.asarray(value).astype(str).dtype)
            column = column.astype(wide_enough, copy=False)
        column[row] = value
    return column


def _appended_in_place(size: int, rows: Iterable[int]) -> Rows:
    """The order that puts entries which were appended to a column in the places of these rows."""
    order = np.arange(size)
    places = list(rows)
    order[places] = size + np.arange(len(places))
    return order


def _series_with(column: Column, new: dict[int, Record]) -> Column:
    """By appending, since many kinds of series refuse an assignment, or take a list for rows."""
    if not new:
        return column
    pandas = sys.modules["pandas"]
    values = np.fromiter(new.values(), dtype=object)
    if isinstance(column.dtype, pandas.CategoricalDtype):
        known = column.cat.categories
        column = column.cat.add_categories([each for each in set(values) if each not in known])
    added = pandas.Series(values, dtype=object, name=column.name).astype(column.dtype)
    joined = pandas.concat([column, added], ignore_index=True)
    return joined.iloc[_appended_in_place(len(column), new)].set_axis(column.index)

"""Data in any of its usual forms, taken apart into columns and put together again.

A column has one entry for each record. `map_columns` makes a copy of the data, of the same type,
in which each column has gone through a function.
"""

import copy
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch.utils.data import Dataset, IterableDataset

from fdp_torch.errors import InputError
from fdp_torch.records.column import Column, SparseRows, is_a
from fdp_torch.records.fields import Record

Data: TypeAlias = Any
"""A column, a data frame, a sparse matrix or a data set, or a tuple or dict of those."""
Change: TypeAlias = Callable[[Column], Column]

# A longer list of arrays is taken for a list of records, and not for inputs, labels and the like.
_MOST_PARTS = 8


def columns_of(data: Data) -> list[Column]:
    """All columns of the data, in the order in which `map_columns` meets them."""
    found: list[Column] = []

    def keep(column: Column) -> Column:
        found.append(column)
        return column

    map_columns(data, keep)
    return found


def map_columns(data: Data, change: Change, name: str = "data") -> Data:
    """A copy of ``data`` with ``change(column)`` in the place of each column.

    Args:
        data: what the user has given.
        change: returns a column of the same type and length.
        name: what an `InputError` calls the data.
    """
    if is_tuple_of_parts(data):
        parts = [map_columns(part, change, f"{name}[{place}]") for place, part in enumerate(data)]
        # A named tuple has a constructor of its own for that.
        return getattr(data, "_make", type(data))(parts)
    if _is_column(data):
        return _changed(data, change, name)
    if is_a(data, "pandas", "DataFrame"):
        return _map_frame(data, change, name)
    if is_a(data, "pyarrow", "Table"):
        return _map_arrow(data, change, name)
    if is_a(data, "datasets", "Dataset"):
        return _map_hugging_face(data, change, name)
    if isinstance(data, Mapping):
        table = copy.copy(data) if isinstance(data, dict) else {}
        for key, part in data.items():
            table[key] = map_columns(part, change, f"{name}[{key!r}]")
        return table
    if scipy.sparse.issparse(data):
        return type(data)(_changed(SparseRows(data), change, name).matrix)
    is_indexed = hasattr(data, "__len__") and hasattr(data, "__getitem__")
    if is_indexed and not isinstance(data, IterableDataset | str | bytes):
        return _map_data_set(data, change, name)
    raise InputError(
        f"{name} must be an array, a tensor, a data frame, a list of records or a data set of "
        f"known length, or a tuple or dict of those, not {type(data).__name__}"
    )


def held_columns(dataset: Data) -> Iterator[Column]:
    """The columns and data frames in a data set's attributes that have a row for each record."""
    for value in getattr(dataset, "__dict__", {}).values():
        for part in _members(value):
            has_rows = _is_column(part) or is_a(part, "pandas", "DataFrame")
            if has_rows and len(part) == len(dataset):
                yield part


def _members(value: object) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    return list(value) if isinstance(value, tuple) else [value]


def _is_column(value: object) -> bool:
    if isinstance(value, torch.Tensor | np.ndarray):
        return value.ndim > 0
    return isinstance(value, list) or is_a(value, "pandas", "Series")


def is_tuple_of_parts(value: object) -> bool:
    """Whether it is like ``(inputs, labels)``."""
    if not isinstance(value, tuple | list) or not 0 < len(value) <= _MOST_PARTS:
        return False
    return all(hasattr(part, "shape") or isinstance(part, list | Dataset) for part in value)


def _changed(column: Column, change: Change, name: str) -> Column:
    try:
        return change(column)
    except MemoryError:
        raise
    except Exception as error:
        # Its message may quote a record.
        raise InputError(
            f"the records in {name} cannot be copied and changed ({type(error).__name__}); give "
            "them as numbers, strings, arrays or lists of those, or leave them out"
        ) from None


def _map_frame(frame: Data, change: Change, name: str) -> Data:
    made = frame.copy(deep=False)
    for place, (title, column) in enumerate(frame.items()):
        made.isetitem(place, _changed(column, change, f"{name}[{title!r}]"))
    return made


def _map_arrow(table: Data, change: Change, name: str) -> Data:
    pyarrow = sys.modules["pyarrow"]
    for place, field in enumerate(table.schema):
        column = table.column(place).to_numpy()
        changed = _changed(column, change, f"{name}[{field.name!r}]")
        if changed is not column:
            values = pyarrow.array(changed, from_pandas=True).cast(field.type, safe=False)
            table = table.set_column(place, field, values)
    return table


def _map_hugging_face(dataset: Data, change: Change, name: str) -> Data:
    table = {}
    for title in dataset.column_names:
        table[title] = _changed(_arrow_column(dataset, title), change, f"{name}[{title!r}]")
    made = type(dataset).from_dict(table, features=dataset.features)
    form = {key: value for key, value in dataset.format.items() if key != "format_kwargs"}
    return made.with_format(**form)


def _arrow_column(dataset: Data, title: str) -> Column:
    """Numbers come as arrays, since Python's own take several times their memory."""
    types = sys.modules["pyarrow"].types
    column = dataset.with_format("arrow", columns=[title])[:][title]
    is_list = types.is_list(column.type) or types.is_fixed_size_list(column.type)
    kind = column.type.value_type if is_list else column.type
    is_numeric = types.is_integer(kind) or types.is_floating(kind)
    if column.null_count or not is_numeric:
        return dataset.with_format(None, columns=[title])[:][title]
    return list(column.to_numpy()) if is_list else column.to_numpy()


def _map_data_set(dataset: Data, change: Change, name: str) -> Data:
    """One that holds its records in columns keeps its class. Any other is read into a list."""
    held = {id(column) for column in held_columns(dataset)}
    # A Subset's indices look like a column, but are no content.
    if not held or hasattr(dataset, "indices"):
        records = [dataset[index] for index in range(len(dataset))]
        return _ListedRecords(dataset, _changed(records, change, name))

    def replaced(value: object, path: str) -> object:
        if id(value) in held and _is_column(value):
            return _changed(value, change, path)
        if id(value) in held:
            return _map_frame(value, change, path)
        if type(value) is tuple:
            return tuple(replaced(part, f"{path}[{place}]") for place, part in enumerate(value))
        if type(value) is dict:
            return {key: replaced(part, f"{path}[{key!r}]") for key, part in value.items()}
        return value

    made = copy.copy(dataset)
    for attribute, value in vars(dataset).items():
        vars(made)[attribute] = replaced(value, f"{name}.{attribute}")
    return made


class _ListedRecords(Dataset[Record]):
    """A data set's records as they were read once, with its public attributes."""

    def __init__(self, dataset: object, records: list[Record]) -> None:
        self._records = records
        self._attribute = dataset.__getattribute__

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int) -> Record:
        return self._records[index]

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._attribute(name)

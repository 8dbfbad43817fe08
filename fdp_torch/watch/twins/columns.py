"""Data in any of its usual forms, as columns that can be read and replaced."""

import copy
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch.utils.data import Dataset, IterableDataset

from fdp_torch.errors import InputError
from fdp_torch.records.column import SparseRows, is_a

Change = Callable[[Any], Any]


def is_column(value: Any) -> bool:
    """A tensor, an array, a series or a list, with one entry for each record."""
    if isinstance(value, torch.Tensor | np.ndarray):
        return value.ndim > 0
    return isinstance(value, list) or is_a(value, "pandas", "Series")


def held_columns(dataset: Any) -> Iterator[Any]:
    """The attributes of a data set that have an entry for each of its records."""
    for value in getattr(dataset, "__dict__", {}).values():
        parts = (
            value.values()
            if isinstance(value, dict)
            else value
            if isinstance(value, tuple)
            else [value]
        )
        for part in parts:
            if (is_column(part) or is_a(part, "pandas", "DataFrame")) and len(part) == len(dataset):
                yield part


def _is_parts(value: Any) -> bool:
    """Whether it is like (inputs, labels), and no list of records."""
    if not isinstance(value, tuple | list) or not 0 < len(value) <= 8:
        return False
    return all(hasattr(part, "shape") or isinstance(part, list | Dataset) for part in value)


def _changed(column: Any, change: Change, name: str) -> Any:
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


def mapped(data: Any, change: Change, name: str = "data") -> Any:
    """A copy of ``data`` with ``change(column)`` for each column, always in the same order."""
    if _is_parts(data):
        parts = [mapped(part, change, f"{name}[{place}]") for place, part in enumerate(data)]
        return getattr(data, "_make", type(data))(parts)
    if is_column(data):
        return _changed(data, change, name)
    if is_a(data, "pandas", "DataFrame"):
        frame = data.copy(deep=False)
        for place, (title, column) in enumerate(data.items()):
            frame.isetitem(place, _changed(column, change, f"{name}[{title!r}]"))
        return frame
    if is_a(data, "datasets", "Dataset"):
        return _mapped_arrow(data, change, name)
    if isinstance(data, Mapping):
        table = copy.copy(data) if isinstance(data, dict) else {}
        for key, part in data.items():
            table[key] = mapped(part, change, f"{name}[{key!r}]")
        return table
    if scipy.sparse.issparse(data):
        return type(data)(_changed(SparseRows(data), change, name).matrix)
    is_indexed = hasattr(data, "__len__") and hasattr(data, "__getitem__")
    if is_indexed and not isinstance(data, IterableDataset | str | bytes):
        return _mapped_dataset(data, change, name)
    raise InputError(
        f"{name} must be an array, a tensor, a data frame, a list of records or a data set of "
        f"known length, or a tuple or dict of those, not {type(data).__name__}"
    )


def _arrow_column(data: Any, title: str) -> Any:
    """Numbers come as arrays, since Python's own take several times their memory."""
    types = sys.modules["pyarrow"].types
    column = data.with_format("arrow", columns=[title])[:][title]
    is_list = types.is_list(column.type) or types.is_fixed_size_list(column.type)
    kind = column.type.value_type if is_list else column.type
    if column.null_count or not (types.is_integer(kind) or types.is_floating(kind)):
        return data.with_format(None, columns=[title])[:][title]
    return list(column.to_numpy()) if is_list else column.to_numpy()


def _mapped_arrow(data: Any, change: Change, name: str) -> Any:
    """A data set of Hugging Face's."""
    table = {
        title: _changed(_arrow_column(data, title), change, f"{name}[{title!r}]")
        for title in data.column_names
    }
    made = type(data).from_dict(table, features=data.features)
    return made.with_format(**{k: v for k, v in data.format.items() if k != "format_kwargs"})


def _mapped_dataset(dataset: Any, change: Change, name: str) -> Any:
    held = {id(column): column for column in held_columns(dataset)}
    # A Subset's indices are no content.
    if not held or hasattr(dataset, "indices"):
        records = [dataset[index] for index in range(len(dataset))]
        return _Records(dataset, _changed(records, change, name))

    def replaced(value: Any, path: str) -> Any:
        if id(value) in held:
            return (_changed if is_column(value) else mapped)(value, change, path)
        if type(value) is tuple:
            return tuple(replaced(part, f"{path}[{place}]") for place, part in enumerate(value))
        if type(value) is dict:
            return {key: replaced(part, f"{path}[{key!r}]") for key, part in value.items()}
        return value

    made = copy.copy(dataset)
    for attribute, value in vars(dataset).items():
        vars(made)[attribute] = replaced(value, f"{name}.{attribute}")
    return made


class _Records(Dataset):
    """A data set's records as they were read once, with its other attributes."""

    def __init__(self, dataset: Any, records: list[Any]) -> None:
        self._records, self._attribute = records, dataset.__getattribute__

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: Any) -> Any:
        return self._records[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._attribute(name)


def columns_of(data: Any) -> list[Any]:
    found: list[Any] = []
    mapped(data, lambda column: found.append(column) or column)  # type: ignore[func-returns-value]
    return found

"""Data in any of its usual forms, as columns that can be read and replaced."""

import copy
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset, IterableDataset

from fdp_torch.errors import InputError
from fdp_torch.records import vocabulary
from fdp_torch.records.vocabulary import Vocabulary

Change = Callable[[Any], Any]


def is_a(value: Any, module: str, name: str) -> bool:
    """Without importing the module: nobody holds its objects who has not imported it."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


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


def mapped(data: Any, change: Change) -> Any:
    """A copy of ``data`` with ``change(column)`` for each column. It shares none with the data."""
    if _is_parts(data):
        return getattr(data, "_make", type(data))([mapped(part, change) for part in data])
    if is_column(data):
        return change(data)
    if is_a(data, "pandas", "DataFrame"):
        frame = data.copy()
        for place in range(frame.shape[1]):
            frame.isetitem(place, change(data.iloc[:, place]))
        return frame
    if is_a(data, "datasets", "Dataset"):
        table = {name: change(values) for name, values in data.with_format(None)[:].items()}
        made = type(data).from_dict(table, features=data.features)
        return made.with_format(**{k: v for k, v in data.format.items() if k != "format_kwargs"})
    if isinstance(data, Mapping):
        parts = copy.copy(data) if isinstance(data, dict) else {}
        parts.update({key: mapped(part, change) for key, part in data.items()})
        return parts
    if hasattr(data, "toarray"):
        return type(data)(change(data.toarray()))
    is_indexed = hasattr(data, "__len__") and hasattr(data, "__getitem__")
    if is_indexed and not isinstance(data, IterableDataset | str | bytes):
        return _mapped_dataset(data, change)
    raise InputError(
        "data must be an array, a tensor, a data frame, a list of records or a data set of known "
        f"length, or a tuple or dict of those, not {type(data).__name__}"
    )


def _mapped_dataset(dataset: Any, change: Change) -> Any:
    held = {id(column): column for column in held_columns(dataset)}
    # A Subset's indices are no content.
    if not held or hasattr(dataset, "indices"):
        return _Records(dataset, change([dataset[index] for index in range(len(dataset))]))

    def replaced(value: Any) -> Any:
        if id(value) in held:
            return change(value) if is_column(value) else mapped(value, change)
        if type(value) is tuple:
            return tuple(map(replaced, value))
        return {k: replaced(v) for k, v in value.items()} if type(value) is dict else value

    made = copy.copy(dataset)
    vars(made).update({name: replaced(value) for name, value in vars(dataset).items()})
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


def words_in(columns: list[Any]) -> Vocabulary:
    return Vocabulary(vocabulary.words_in(columns))

"""Finding a program's data sets as it makes them, and changing what they hold and give.

A *column* is a list, an array, a tensor or a pandas object with one row for each record.
"""

import sys
from collections.abc import Callable, Sized
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset, Subset
from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.instrument.isolation.inherited import unshare_memory
from fdp_torch.instrument.patches import Patches
from fdp_torch.records.column import Column, Rows, is_a
from fdp_torch.runtime.internals import torch_


class DataSetNumbers:
    """Numbers data sets from 1 as they are made, which tells the same one in another run.

    Args:
        patches: it lasts until these are undone.
        on_made: is given each number and data set, when its outermost ``__init__`` has returned.
    """

    def __init__(self, patches: Patches, on_made: Callable[[int, Dataset[Any]], None]) -> None:
        self._on_made = on_made
        self._numbers = WeakIdKeyDictionary()
        self._count = 0
        self._being_made: set[int] = set()
        patches.wrap_in_family(Dataset, "__init__", self._around_init)

    def number_of(self, dataset: object) -> int | None:
        """None for one whose making was not seen, such as a plain list."""
        return self._numbers.get(dataset) if isinstance(dataset, Dataset) else None

    def _around_init(
        self, original: Callable[..., None], dataset: Dataset[Any], *args: object, **kwargs: object
    ) -> None:
        if id(dataset) in self._being_made:
            original(dataset, *args, **kwargs)
            return
        self._being_made.add(id(dataset))
        try:
            original(dataset, *args, **kwargs)
        finally:
            self._being_made.remove(id(dataset))
        self._count += 1
        self._numbers[dataset] = self._count
        self._on_made(self._count, dataset)


def whole_data_set(dataset: Sized) -> tuple[object, Rows]:
    """The data set beneath any ``Subset`` of it, and the rows of it that ``dataset`` holds."""
    whole: object = dataset
    rows = np.arange(len(dataset))
    while isinstance(whole, Subset):
        rows = np.asarray(whole.indices, dtype=np.int64)[rows]
        whole = whole.dataset
    return whole, rows


def redirect_fetches(patches: Patches, choose: Callable[[Sized, object], Rows | None]) -> None:
    """Have each loader fetch the indices ``choose(dataset, indices)``, unless that is None."""

    def around(original: Callable[..., object], fetcher: Any, indices: object) -> object:
        others = choose(fetcher.dataset, indices)
        return original(fetcher, indices if others is None else others.tolist())

    patches.wrap(torch_.index_fetcher(), "fetch", around)


def is_writable(column: Column) -> bool:
    """Whether `overwrite` can change one of its rows alone, and no file with it."""
    if isinstance(column, np.ndarray):
        return column.flags.writeable and not isinstance(column, np.memmap)
    if isinstance(column, torch.Tensor):
        return 0 not in column.stride()
    return True


def overwrite(column: Column, rows: Rows, values: Column) -> None:
    """Write in place, so that the program's other names for a column or a frame see it too."""
    _unshare(column)
    if isinstance(column, list):
        for row, value in zip(rows.tolist(), values, strict=True):
            column[row] = value
    elif isinstance(column, torch.Tensor):
        column.data[torch.from_numpy(rows)] = values
    elif isinstance(column, np.ndarray):
        column[rows] = values
    elif is_a(column, "pandas", "Series"):
        column.iloc[rows] = values.to_numpy()
    else:
        for place in range(column.shape[1]):
            column.iloc[rows, place] = values.iloc[:, place].to_numpy()


def _unshare(column: Column) -> None:
    """Compiled code may have mapped it from one of the user's files, which must not change."""
    if sys.platform != "linux":
        return
    if isinstance(column, np.ndarray):
        unshare_memory(column.ctypes.data)
    elif isinstance(column, torch.Tensor) and column.is_cpu:
        unshare_memory(column.data_ptr())

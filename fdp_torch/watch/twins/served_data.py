"""Changing the private data set inside a program that is not ours."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset, Subset
from torch.utils.data._utils.fetch import _MapDatasetFetcher
from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.instrument.isolation.inherited import unshare_memory
from fdp_torch.instrument.patches import Patches
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.records.column import is_a, taken
from fdp_torch.records.donors import donors
from fdp_torch.watch.twins.changes import Neighbour, one_changed
from fdp_torch.watch.twins.columns import held_columns


@dataclass(frozen=True)
class Source:
    """The private records, in terms that hold in another run of the same program.

    Attributes:
        made: which of the data sets that the program makes holds them; None if it is of no kind
            whose making can be heard.
        rows: which of its records they are. Others, kept for validation, stay as they are.
    """

    made: int | None
    rows: Indices


def _root(dataset: Any) -> tuple[Any, Indices]:
    rows = np.arange(len(dataset))
    while isinstance(dataset, Subset):
        dataset, rows = dataset.dataset, np.asarray(dataset.indices, dtype=np.int64)[rows]
    return dataset, rows


def _put(column: Any, rows: Indices, values: Any) -> None:
    """In place, so that the program's own names for the column see it too."""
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


def _unshare(column: Any) -> None:
    """Compiled code may have mapped it from a file, past the diversion."""
    if sys.platform != "linux":
        return
    if isinstance(column, np.ndarray):
        unshare_memory(column.ctypes.data)
    elif isinstance(column, torch.Tensor) and column.is_cpu:
        unshare_memory(column.data_ptr())


def _is_writable(column: Any) -> bool:
    if isinstance(column, np.ndarray):
        return column.flags.writeable and not isinstance(column, np.memmap)
    return not isinstance(column, torch.Tensor) or 0 not in column.stride()


def _rows_of(column: Any, rows: Indices) -> Any:
    return column.iloc[rows] if hasattr(column, "iloc") else taken(column, rows)


def change_in_place(dataset: Any, rows: Indices, one: Neighbour | None, seed: int) -> bool:
    """Replace most of these records, or change ``one``. False if the data set holds no arrays."""
    columns = list({id(each): each for each in held_columns(dataset)}.values())
    if not columns or not all(map(_is_writable, columns)):
        return False
    parts = [_rows_of(column, rows) for column in columns]
    if one is None:
        chosen = donors([part for part in parts if not hasattr(part, "columns")], len(rows), seed)
        parts = [_rows_of(part, chosen) for part in parts]
    else:
        parts = list(one_changed(dict(enumerate(parts)), one, seed).values())
    for column, part in zip(columns, parts, strict=True):
        _unshare(column)
        _put(column, rows, part)
    return True


class DataSets:
    """Numbers the data sets that a program makes, and tells ``on_made`` of each."""

    def __init__(self, patches: Patches, seed: int, on_made: Callable[[int, Any], Any]) -> None:
        self._seed, self._on_made = seed, on_made
        self._numbers, self._count, self._making = WeakIdKeyDictionary(), 0, set[int]()
        self._served: list[tuple[Any, Indices]] = []
        patches.wrap_in_family(Dataset, "__init__", self._make)
        patches.wrap(_MapDatasetFetcher, "fetch", self._fetch)

    def _make(self, original: Any, dataset: Any, *args: Any, **kwargs: Any) -> None:
        is_outermost = id(dataset) not in self._making
        self._making.add(id(dataset))
        try:
            original(dataset, *args, **kwargs)
        finally:
            if is_outermost:
                self._making.remove(id(dataset))
        if is_outermost:
            self._numbers[dataset] = self._count = self._count + 1
            self._on_made(self._count, dataset)

    def source_of(self, dataset: Any) -> Source:
        root, rows = _root(dataset)
        return Source(self._numbers.get(root) if isinstance(root, Dataset) else None, rows)

    def serve_others(self, dataset: Any) -> None:
        """From now on, loaders give other records of this data set than they are asked for."""
        root, rows = _root(dataset)
        if not any(each is root for each, _ in self._served):
            self._served.append((root, rows))

    def _fetch(self, original: Any, fetcher: Any, indices: Any) -> Any:
        dataset, asked = fetcher.dataset, np.asarray(indices)
        if not self._served or asked.dtype.kind not in "iu":
            return original(fetcher, indices)
        root, rows = _root(dataset)
        private = next((each for known, each in self._served if known is root), None)
        if private is None or not np.isin(rows[asked], private).all():
            return original(fetcher, indices)
        # Few donors, so that these batches are unlike the real ones on average too.
        few = np.flatnonzero(np.isin(rows, private))
        few = np.random.default_rng(self._seed).permutation(few)[: max(2, len(few) // 16)]
        return original(fetcher, few[(asked + 1) % len(few)].tolist())

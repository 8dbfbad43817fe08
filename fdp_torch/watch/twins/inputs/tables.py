"""The tables in what a reader has returned: finding them, going through their columns, and facts.

A *table* is anything with one row for each record: a data frame, an array, a list or a data set. A
file may hold several, as an ``.npz`` file or a saved tuple does.
"""

import mmap
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch.utils.data import Subset

from fdp_torch.records.column import Column, Rows, as_table, is_a
from fdp_torch.watch.twins.columns import (
    Change,
    Data,
    columns_of,
    held_columns,
    is_tuple_of_parts,
    map_columns,
)
from fdp_torch.watch.twins.inputs.profile import Kind, Profile

# Less is taken for settings or bounds.
LEAST_RECORDS = 8
# A wider array holds images or embeddings, and each of its rows is one value.
_MOST_COLUMNS = 256
# A dict with more entries is no collection of tables.
_MOST_PARTS = 512
_KEY_OF_WEIGHTS = re.compile(r"\.weight|(^|\.)bias$|^param_groups$")
# A scaler is fitted on all columns, so a few show it. With a fifth of the records held out, all of
# four greatest values are among those with a chance of 0.2%.
_COLUMNS_WITH_TOPS = 4


class Address(NamedTuple):
    """Tells a table in every run: its file, its ``part`` such as ``[0]``, and its length."""

    path: str
    part: str
    records: int


class RareClass(NamedTuple):
    """Some ``rows`` of the rarest value in a column that has so many ``classes``."""

    classes: int
    rows: Rows


@dataclass(frozen=True, kw_only=True)
class Table:
    """What the auditor needs to choose a table and its records. It holds none of their values.

    Attributes:
        width: the number of its columns.
        rare_classes: one for each column of categories.
        top_rows: for a few columns of numbers, all rows that hold the greatest.
        has_measurements: whether any column holds neither categories nor keys.
        is_fresh: whether this run has written the file itself, as it may a cache.
    """

    address: Address
    width: int
    rare_classes: list[RareClass]
    top_rows: list[Rows]
    has_measurements: bool
    is_fresh: bool = False

    @property
    def name(self) -> str:
        return Path(self.address.path).name or "the data"


def map_tables(value: Data, change: Callable[[Data, str], Data], part: str = "") -> Data:
    """``value`` with ``change(table, part)`` in the place of each table. It may change in place."""
    if isinstance(value, Subset):
        value.dataset = map_tables(value.dataset, change, part)
    elif isinstance(value, np.ndarray) and value.dtype == object and not value.ndim:
        value[()] = map_tables(value.item(), change, part)
    elif isinstance(value, dict):
        if len(value) <= _MOST_PARTS and not _holds_weights(value):
            for key, member in value.items():
                value[key] = map_tables(member, change, f"{part}[{key}]")
    elif is_tuple_of_parts(value) or type(value) is tuple:
        parts = [map_tables(each, change, f"{part}[{place}]") for place, each in enumerate(value)]
        return getattr(value, "_make", type(value))(parts)
    elif records_in(value) >= LEAST_RECORDS:
        return change(value, part)
    return value


def _holds_weights(table: Mapping[object, object]) -> bool:
    """Whether it is a state dict, or a checkpoint with one in it."""
    if any(_KEY_OF_WEIGHTS.search(str(key)) for key in table):
        return True
    return any(isinstance(value, dict) and _holds_weights(value) for value in table.values())


def records_in(value: Data) -> int:
    """0 for anything that is no table."""
    if isinstance(value, np.ndarray | torch.Tensor) or scipy.sparse.issparse(value):
        return int(value.shape[0]) if value.ndim else 0
    kinds = [("pandas", "DataFrame"), ("pandas", "Series"), ("pyarrow", "Table")]
    kinds.append(("datasets", "Dataset"))
    if isinstance(value, list) or any(is_a(value, *kind) for kind in kinds):
        return len(value)
    is_indexed = hasattr(value, "__len__") and hasattr(value, "__getitem__")
    if is_indexed and not hasattr(value, "indices") and any(True for _ in held_columns(value)):
        return len(value)
    return 0


def map_single_columns(table: Data, change: Change) -> Data:
    """As `map_columns`, and the columns of a narrow array come one by one."""

    def change_each(column: Column) -> Column:
        keys = _keys_of_columns(column)
        if not keys:
            return change(column)
        made = writable_copy(column)
        for key in keys:
            own = column[key]
            new = change(own)
            if new is not own:
                made = _with_room_for(made, new)
                made[key] = new
        return made

    return map_columns(table, change_each)


def writable_copy(column: Column) -> Column:
    """One in which entries can be set. No write to it reaches a file that is mapped to memory."""
    is_mapped = isinstance(column, np.memmap) and isinstance(column.base, mmap.mmap)
    if is_mapped and column.flags.c_contiguous:
        # It may be larger than the memory. Only the pages that are written to are copied.
        return np.memmap(column.filename, column.dtype, "c", column.offset, column.shape)
    if isinstance(column, np.ndarray | list):
        return column.copy()
    return column.detach().clone() if isinstance(column, torch.Tensor) else column


def _keys_of_columns(column: Column) -> list[object]:
    if not isinstance(column, np.ndarray | torch.Tensor):
        return []
    if names := getattr(column.dtype, "names", None):
        return list(names)
    if column.ndim == 2 and column.shape[1] <= _MOST_COLUMNS:
        return [(slice(None), place) for place in range(column.shape[1])]
    return []


def _with_room_for(array: Column, column: Column) -> Column:
    """A new text may be longer than the array's own."""
    if isinstance(array, np.ndarray) and array.dtype.kind == "U":
        return array.astype(np.promote_types(array.dtype, column.dtype), copy=False)
    return array


def described(table: Data, address: Address, *, is_fresh: bool) -> Table:
    """The facts on a table, which stays as it is."""
    rare_classes = []
    top_rows = []
    kinds = []
    for whole in columns_of(table):
        for column in [whole[key] for key in _keys_of_columns(whole)] or [whole]:
            profile = Profile(column)
            kinds.append(profile.kind)
            if profile.kind is Kind.CATEGORIES and profile.classes > 1:
                rare_classes.append(RareClass(profile.classes, profile.rows_of_rarest_class()))
            elif profile.kind is Kind.MEASUREMENTS and profile.numbers is not None:
                top_rows += _rows_of_greatest(column)
    return Table(
        address=address,
        width=len(kinds),
        rare_classes=rare_classes,
        top_rows=sorted(top_rows, key=len)[:_COLUMNS_WITH_TOPS],
        has_measurements=Kind.MEASUREMENTS in kinds,
        is_fresh=is_fresh,
    )


def _rows_of_greatest(column: Column) -> list[Rows]:
    numbers = as_table(column)
    return [] if numbers is None else [np.flatnonzero(numbers == np.nanmax(numbers))]

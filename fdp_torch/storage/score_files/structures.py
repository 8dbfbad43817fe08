"""From arrays, lists and dictionaries to columns."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from fdp_torch.storage.score_files.column import JOINT, Column
from fdp_torch.storage.score_files.source import MAX_COLUMNS, MAX_DEPTH, MAX_ROWS, Source

_MAX_CELLS = 5 * MAX_ROWS
# A dictionary of so many single values holds one for each record, and no settings.
_MANY_ENTRIES = 50


@dataclass(eq=False)
class Unreadable:
    """Stands for a part of a file that cannot be read; ``what`` completes "it holds ..."."""

    what: str


class Record(tuple[Any, ...]):
    """A JSON object in a third of a dict's memory: a shared tuple of its keys, then its values."""

    __slots__ = ()

    def items(self) -> Iterator[tuple[str, object]]:
        return zip(self[0], self[1:], strict=True)


def structure_columns(source: Source, value: object) -> list[Column]:
    """The columns of a list, an array, a list of rows or records, or a dictionary of those."""
    columns: list[Column] = []
    cells = 0
    for column in _columns(source, value, None, 0):
        columns.append(replace(column, position=len(columns) + 1))
        # Arrays cost no memory beyond the file's, unless they were made from lists.
        if isinstance(column.values, str) or column.values.flags.owndata:
            cells += column.rows
        source.require_within(len(columns), MAX_COLUMNS, "columns")
        source.require_within(cells, _MAX_CELLS, "cells")
    if not columns:
        raise source.error("the file holds no list or array of scores.")
    return columns


def _columns(source: Source, value: object, name: str | None, depth: int) -> Iterable[Column]:
    if isinstance(value, Unreadable):
        return [_unreadable(name, value.what)]
    if isinstance(value, np.ndarray):
        return _from_array(source, value, name)
    if isinstance(value, dict | Record):
        source.require_within(depth + 1, MAX_DEPTH, "levels of nesting")
        entries = value if isinstance(value, dict) else dict(value.items())
        return _from_dict(source, entries, name, depth + 1)
    if isinstance(value, list | tuple | Iterator):
        return _from_list(source, iter(value), name)
    # A lone number or string is a setting saved beside the scores.
    return []


def _unreadable(name: str | None, what: str) -> Column:
    subject = "the file" if name is None else f"the entry {name!r}"
    problem = f"{subject} holds {what}. Save the scores as a flat array, tensor or list of numbers."
    return Column(name, 0, "", problem=problem)


def _from_dict(
    source: Source, entries: dict[object, object], name: str | None, depth: int
) -> Iterator[Column]:
    # The next two are what pandas' to_json writes.
    is_long = name is not None and len(entries) >= _MANY_ENTRIES
    by_record = is_long or all(str(key).isdigit() for key in entries)
    if by_record and all(map(_is_single, entries.values())):
        yield from _from_list(source, iter(entries.values()), name)
        return
    if entries.keys() - {"index"} == {"columns", "data"}:
        columns = list(_columns(source, entries["data"], None, depth))
        if isinstance(entries["columns"], list) and len(entries["columns"]) == len(columns):
            named = zip(columns, entries["columns"], strict=True)
            yield from (replace(column, name=str(key)) for column, key in named)
            return
    order: dict[object, object] = {}
    for key, value in entries.items():
        if isinstance(value, dict | Record):
            # Scores and membership may list the same records in different orders.
            value = dict(value.items())
            if value.keys() == order.keys():
                value = {record: value[record] for record in order}
            order = max(order, value, key=len)
        yield from _columns(source, value, str(key) if name is None else f"{name}.{key}", depth)


def _is_single(value: object) -> bool:
    return not isinstance(value, list | tuple | dict) and getattr(value, "size", 1) == 1


def _from_list(source: Source, rows: Iterator[Any], name: str | None) -> Iterable[Column]:
    items = list(islice(rows, 1))
    if items and isinstance(items[0], dict | Record):
        return _from_records(source, chain(items, rows), name)
    items += islice(rows, MAX_ROWS)
    source.require_within(len(items), MAX_ROWS, "rows")
    if not items or not set(map(type, items)) <= {list, tuple}:
        return [_flat(items, name)]
    if len(items) == 1:
        source.require_within(len(items[0]), MAX_ROWS, "rows")
        return [_flat(list(items[0]), name)]
    width = len(items[0])
    if width > MAX_COLUMNS or any(len(item) != width for item in items):
        return [_unreadable(name, "several lists with no names such as 'in' and 'out'")]
    return (
        _flat([item[index] for item in items], _part_name(name, index, width))
        for index in range(width)
    )


def _from_records(source: Source, records: Iterator[object], name: str | None) -> list[Column]:
    """Take the records one at a time, since all of them at once may not fit in the memory."""
    fields: dict[object, list[object]] = {}
    for row, record in enumerate(records):
        if not isinstance(record, dict | Record):
            return [_unreadable(name, f"records, and at entry {row + 1} something else")]
        entries = dict(record.items())
        if row % 1000 == 0 or not entries.keys() <= fields.keys():
            source.require_within(row + 1, MAX_ROWS, "rows")
            source.require_within(row * len(fields.keys() | entries.keys()), _MAX_CELLS, "cells")
            fields |= {key: [None] * row for key in entries if key not in fields}
        for key, cells in fields.items():
            cells.append(entries.get(key))
    return [_flat(cells, str(key)) for key, cells in fields.items()]


def _part_name(name: str | None, index: int, width: int) -> str | None:
    return name if name is None or width == 1 else f"{name}.{index + 1}"


def _flat(items: list[Any], name: str | None) -> Column:
    kinds = set(map(type, items))
    if np.ndarray in kinds:
        items = [item.item() if getattr(item, "size", 0) == 1 else item for item in items]
        kinds = set(map(type, items))
    if kinds <= {int, float, bool} and (bool not in kinds or len(kinds) == 1):
        values = np.array(items)
        # Integers beyond 64 bits come out as objects.
        if values.dtype != object:
            return Column(name, 0, values)
    if not kinds <= {int, float, bool, str, type(None)}:
        foreign = (item.what for item in items if isinstance(item, Unreadable))
        return _unreadable(name, next(foreign, "a list of lists, arrays or dictionaries"))
    cells = ("" if item is None else str(item).replace(JOINT, "?") for item in items)
    return Column(name, 0, JOINT.join(cells))


def _from_array(source: Source, array: np.ndarray, name: str | None) -> list[Column]:
    if array.dtype.names:
        return [part for key in array.dtype.names for part in _from_array(source, array[key], key)]
    if array.ndim == 0:
        return []
    array = np.atleast_1d(array.squeeze())
    source.require_within(len(array), MAX_ROWS, "rows")
    if array.ndim == 2 and array.shape[1] <= MAX_COLUMNS:
        return [
            column
            for index, part in enumerate(array.T)
            for column in _from_array(source, part, _part_name(name, index, array.shape[1]))
        ]
    if array.ndim > 1:
        return [_unreadable(name, f"an array of shape {array.shape}")]
    if array.dtype.kind in "US":
        return [_flat(array.astype(str).tolist(), name)]
    if array.dtype.kind not in "biuf":
        return [_unreadable(name, f"values of type {array.dtype}")]
    return [Column(name, 0, array)]

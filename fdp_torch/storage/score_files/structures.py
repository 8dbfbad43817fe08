"""From arrays, lists and dictionaries to columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fdp_torch.storage.score_files.column import JOINT, Column
from fdp_torch.storage.score_files.source import MAX_COLUMNS, MAX_ROWS, Source


@dataclass(frozen=True)
class Unreadable:
    """Stands for a part of a file that cannot be read; ``what`` completes "it holds ..."."""

    what: str


def structure_columns(source: Source, value: object) -> list[Column]:
    """The columns of a list, an array, a list of rows or records, or a dictionary of those."""
    columns = _columns(source, value, None)
    if not columns:
        raise source.error("the file holds no list or array of scores.")
    return [replace(column, position=position) for position, column in enumerate(columns, 1)]


def _columns(source: Source, value: object, name: str | None) -> list[Column]:
    if isinstance(value, Unreadable):
        return [_unreadable(name, value.what)]
    if isinstance(value, np.ndarray):
        return _from_array(source, value, name)
    if isinstance(value, list | tuple):
        return _from_list(source, list(value), name)
    if isinstance(value, dict):
        return _from_dict(source, value, name)
    # A lone number or string is a setting saved beside the scores.
    return []


def _unreadable(name: str | None, what: str) -> Column:
    subject = "the file" if name is None else f"the entry {name!r}"
    problem = f"{subject} holds {what}. Save the scores as a flat array, tensor or list of numbers."
    return Column(name, 0, "", problem=problem)


def _from_dict(source: Source, entries: dict[Any, Any], name: str | None) -> list[Column]:
    # The next two are what pandas' to_json writes.
    if all(str(key).isdigit() and _is_single(value) for key, value in entries.items()):
        return _from_list(source, list(entries.values()), name)
    if entries.keys() - {"index"} == {"columns", "data"}:
        columns = _columns(source, entries["data"], None)
        if isinstance(entries["columns"], list) and len(entries["columns"]) == len(columns):
            named = zip(columns, entries["columns"], strict=True)
            return [replace(column, name=str(key)) for column, key in named]
    columns = []
    for key, value in entries.items():
        columns += _columns(source, value, str(key) if name is None else f"{name}.{key}")
        source.require_within(len(columns), MAX_COLUMNS, "columns")
    return columns


def _is_single(value: object) -> bool:
    return not isinstance(value, list | tuple | dict | np.ndarray)


def _from_list(source: Source, items: list[Any], name: str | None) -> list[Column]:
    source.require_within(len(items), MAX_ROWS, "rows")
    kinds = set(map(type, items))
    if kinds == {dict}:
        keys = dict.fromkeys(key for item in items for key in item)
        source.require_within(len(keys), MAX_COLUMNS, "columns")
        return [_flat([item.get(key) for item in items], str(key)) for key in keys]
    if items and kinds <= {list, tuple}:
        if len(items) == 1:
            return [_flat(list(items[0]), name)]
        widths = set(map(len, items))
        if len(widths) > 1 or max(widths) > MAX_COLUMNS:
            return [_unreadable(name, "several lists with no names such as 'in' and 'out'")]
        return [
            _flat([item[index] for item in items], _part_name(name, index, max(widths)))
            for index in range(max(widths))
        ]
    return [_flat(items, name)]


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
        return _unreadable(name, next(foreign, "a list of lists or arrays"))
    cells = ("" if item is None else str(item).replace(JOINT, "?") for item in items)
    return Column(name, 0, JOINT.join(cells))


def _from_array(source: Source, array: np.ndarray, name: str | None) -> list[Column]:
    if array.dtype.names:
        return [part for key in array.dtype.names for part in _from_array(source, array[key], key)]
    if array.ndim == 0:
        return []
    shape = array.shape
    array = np.atleast_1d(array.squeeze())
    source.require_within(len(array), MAX_ROWS, "rows")
    if array.ndim == 2 and array.shape[1] <= MAX_COLUMNS:
        return [
            column
            for index, part in enumerate(array.T)
            for column in _from_array(source, part, _part_name(name, index, array.shape[1]))
        ]
    if array.ndim > 1:
        return [_unreadable(name, f"an array of shape {shape}")]
    if array.dtype.kind in "US":
        return [_flat(array.astype(str).tolist(), name)]
    if array.dtype.kind not in "biuf":
        return [_unreadable(name, f"values of type {array.dtype}")]
    return [Column(name, 0, array)]

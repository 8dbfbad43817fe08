"""A record's fields, however they are nested: finding them, reading and replacing their numbers."""

import copy
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from fdp_torch.runtime.accelerator import upload

Record: TypeAlias = Any
"""One item of a data set: a field, or tuples, lists and dicts of fields."""
Path = tuple[Hashable, ...]
"""The keys and positions that lead from a record to one of its fields."""

# So many entries are joined on a device to be read at once.
_ENTRIES_A_READ = 2**20


def _parts(value: Any) -> dict[Hashable, Any] | None:
    """What a container holds, by key or position; None for a field."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.void) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    # Tokenizers give plain lists of numbers.
    if isinstance(value, list) and value and all(isinstance(entry, Real) for entry in value):
        return None
    is_row = isinstance(value, np.ndarray) and value.ndim > 0 and value.dtype.kind in "OU"
    if is_row or isinstance(value, list | tuple):
        return dict(enumerate(value))
    return None


def fields(record: Record, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Each array, number, string or other single value in a record."""
    parts = _parts(record)
    if parts is None:
        yield path, record
        return
    for key, part in parts.items():
        yield from fields(part, (*path, key))


def with_fields(record: Record, new: Mapping[Path, Any], path: Path = ()) -> Record:
    """A record with ``new`` values in some fields. It shares the others with ``record``."""
    old = _parts(record)
    if old is None:
        return new.get(path, record)
    parts = {key: with_fields(part, new, (*path, key)) for key, part in old.items()}
    if isinstance(record, list | tuple):
        return getattr(record, "_make", type(record))(parts.values())
    made: Any
    if isinstance(record, np.ndarray):
        # A new string may be longer than the array's own.
        made = record.astype(object)
    elif isinstance(record, np.void | dict):
        made = copy.copy(record)
    else:
        made = {}
    for key, part in parts.items():
        made[key] = part
    return made


def numbers_of(field: Any) -> np.ndarray | None:
    """A field's numbers or truth values on the host; None if it holds something else."""
    if isinstance(field, Tensor):
        if field.layout != torch.strided or field.is_complex():
            return None
        tensor = field.detach().cpu()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
    is_array = hasattr(field, "shape") and hasattr(field, "dtype")
    if not (is_array or isinstance(field, Real | list)):
        return None
    numbers = np.asarray(field)
    return numbers if numbers.dtype.kind in "biuf" else None


def like(field: Any, numbers: np.ndarray) -> Any:
    """``numbers`` in the type of ``field``, and on its device."""
    if isinstance(field, Tensor):
        return upload(torch.from_numpy(np.array(numbers)).to(field.dtype), field.device)
    if isinstance(field, np.ndarray):
        return np.array(numbers, dtype=field.dtype)
    if isinstance(field, list):
        return [type(old)(new) for old, new in zip(field, numbers.tolist(), strict=True)]
    if isinstance(field, Real):
        return type(field)(numbers.item())  # type: ignore[call-arg]
    # Another library's array, such as JAX's.
    return field * 0 + numbers


def numbers_in(records: Sequence[Record]) -> list[dict[Path, np.ndarray]]:
    """The numeric fields of each record. Those on a device are read together."""
    found = [dict(fields(record)) for record in records]
    on_device = defaultdict(list)
    for table in found:
        for path, field in table.items():
            if isinstance(field, Tensor) and not field.is_cpu and field.layout == torch.strided:
                on_device[field.device, field.dtype].append((table, path))
    for places in on_device.values():
        tensors = _on_host([table[path] for table, path in places])
        for (table, path), tensor in zip(places, tensors, strict=True):
            table[path] = tensor
    read = ({path: numbers_of(field) for path, field in table.items()} for table in found)
    return [{path: each for path, each in table.items() if each is not None} for table in read]


def content_of(record: Record) -> list[tuple[Path, bytes | str]]:
    """All that a record holds, in a form that ``==`` can compare."""
    (numbers,) = numbers_in([record])
    return [
        (path, numbers[path].tobytes() if path in numbers else repr(field))
        for path, field in fields(record)
    ]


def _on_host(tensors: Sequence[Tensor]) -> Iterator[Tensor]:
    count = max(1, _ENTRIES_A_READ // max(1, *(tensor.numel() for tensor in tensors)))
    for start in range(0, len(tensors), count):
        some = tensors[start : start + count]
        joined = torch.cat([tensor.detach().reshape(-1) for tensor in some]).cpu()
        parts = joined.split([tensor.numel() for tensor in some])
        yield from (part.view(tensor.shape) for part, tensor in zip(parts, some, strict=True))

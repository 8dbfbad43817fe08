"""Fingerprints of all that a function returns, torch or not, by name.

The result is read through its containers, attributes and closures, down to arrays and plain values.
Each gets a name such as ``result.scaler.mean_``, by which it is compared and reported. Where the
parts are many, or their keys occur in the records, the whole container is one value.

The function is the user's training pipeline. It is run on the real data and on changed data, and a
part of its result whose fingerprint differs between the two runs depends on the data.
"""

import functools
import io
import logging
import math
import os
import random
import threading
import types
import zlib
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from numbers import Number
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from fdp_torch.records.column import is_a
from fdp_torch.records.vocabulary import Vocabulary
from fdp_torch.runtime.internals import torch_
from fdp_torch.watch.twins.fingerprints import Fingerprint, joined, of_numbers, of_plain
from fdp_torch.watch.twins.trace import Values

# These belong to the process or hold its RNG state, and nothing that was learnt.
_IGNORED_TYPES = (
    type,
    types.ModuleType,
    types.BuiltinFunctionType,
    io.IOBase,
    logging.Logger,
    threading.Thread,
    type(threading.Lock()),
    type(threading.RLock()),
    random.Random,
    np.random.RandomState,
    np.random.Generator,
    torch.Generator,
)
_IGNORED_PACKAGES = ("tqdm", "fdp_torch", "weakref")
_PLAIN_TYPES = (
    bool,
    str,
    bytes,
    type(None),
    range,
    slice,
    np.generic,
    np.dtype,
    torch.dtype,
    torch.device,
)
# These decide only how finely a difference is named.
_MOST_NAMED_KEYS = 64
_MOST_NAMED_ITEMS = 8
_LONGEST_KEY = 99
# What lies deeper is reported as unreadable, well before Python's limit on recursion.
_MOST_DEPTH = 40
# The flag of a class that was written in Python, whose ``__dict__`` therefore holds its state.
_HEAP_TYPE = 1 << 9
# NumPy's codes for booleans, signed and unsigned integers, floats and complex numbers.
_NUMERIC_KINDS = "biufc"
_PICKLE_PROTOCOL = 4
# Every name begins with it.
ROOT = "result"
_LONGEST_PATH = 1024


class Result(NamedTuple):
    """A function's result: the ``values`` by name, and the names of ``unreadable`` parts."""

    values: Values
    unreadable: list[str]


class _Parts(NamedTuple):
    """What an object holds.

    Attributes:
        named: each part with what it adds to the name, such as ``.weight`` or ``[0]``.
        unnamed: if not None, the parts that count as one value together.
    """

    named: Sequence[tuple[str, object]] = ()
    unnamed: Sequence[object] | None = None


def read_result(
    returned: object,
    vocabulary: Vocabulary,
    skipped: Iterable[object] = (),
    *,
    written: Collection[str] | None = None,
    most_parts: float = math.inf,
) -> Result:
    """Take the fingerprints of what a function has ``returned``.

    Args:
        returned: any object.
        vocabulary: marks the keys and attributes that a report must not show.
        skipped: objects in it that are compared elsewhere.
        written: the absolute paths of the files that the function has written. If they are given,
            whatever names a file is compared by that file's content.
        most_parts: no more objects than these are read.
    """
    if returned is None:
        return Result({}, [])
    reader = _Reader(vocabulary, skipped, written, most_parts)
    return Result(dict(reader.read(returned, ROOT)), reader.unreadable)


def checksum_of(value: object) -> int:
    """One checksum of all that a value holds."""
    parts = _Reader(Vocabulary(), ()).read(value, "")
    return joined([fingerprint for _, fingerprint in parts]).checksum


class _Reader:
    """Reads each object once, under the first name by which it is reached."""

    def __init__(
        self,
        vocabulary: Vocabulary,
        skipped: Iterable[object],
        written: Collection[str] | None = None,
        most_parts: float = math.inf,
    ) -> None:
        self.unreadable: list[str] = []
        self._vocabulary = vocabulary
        self._written = written
        self._parts_left = most_parts
        # The objects are held, so that no later one takes the id of one.
        self._seen = {id(each): each for each in skipped}

    def read(self, value: object, name: str, depth: int = 0) -> Iterator[tuple[str, Fingerprint]]:
        self._parts_left -= 1
        if self._parts_left < 0:
            return
        if isinstance(value, Number) and not isinstance(value, bool):
            yield name, _of_number(value)
        elif isinstance(value, io.BytesIO | io.StringIO) and not value.closed:
            yield name, of_plain(value.getvalue())
        elif (path := self._file_named_by(value)) is not None:
            yield from self._read_object(Path(path), name, depth)
        elif isinstance(value, _PLAIN_TYPES):
            yield name, of_plain(value)
        elif id(value) not in self._seen and not isinstance(value, _IGNORED_TYPES):
            self._seen[id(value)] = value
            yield from self._read_object(value, name, depth)

    def _file_named_by(self, value: object) -> str | None:
        """A word may happen to be a folder's name, so one counts only if it was written to."""
        if self._written is None:
            return None
        if isinstance(value, io.IOBase):
            value = getattr(value, "name", None)
        if not isinstance(value, str | bytes) or not 0 < len(value) <= _LONGEST_PATH:
            return None
        path = os.fsdecode(value)
        if ("." in path or os.sep in path) and os.path.isfile(path):
            return path
        full = os.path.abspath(path)
        holds_working_folder = (os.getcwd() + os.sep).startswith(os.path.join(full, ""))
        is_written = any((each + os.sep).startswith(full + os.sep) for each in self._written)
        return path if is_written and not holds_working_folder else None

    def _read_object(self, value: Any, name: str, depth: int) -> Iterator[tuple[str, Fingerprint]]:
        is_numeric_array = isinstance(value, np.ndarray) and value.dtype.kind in _NUMERIC_KINDS
        if is_numeric_array or isinstance(value, torch.Tensor):
            yield name, of_numbers(value, with_sample=True)
            yield f"the shape of {name}", of_plain(value.shape)
            return
        try:
            parts = self._parts_of(value) if depth < _MOST_DEPTH else None
        except Exception:
            # This runs the object's own code, which may fail in any way.
            parts = None
        if parts is None:
            self.unreadable.append(name)
        elif parts.unnamed is None:
            yield f"the parts of {name}", of_plain(sorted(suffix for suffix, _ in parts.named))
            for suffix, part in parts.named:
                yield from self.read(part, name + suffix, depth + 1)
        else:
            fingerprints: list[Fingerprint] = []
            for part in parts.unnamed:
                fingerprints += (each for _, each in self.read(part, name, depth + 1))
            whole = joined(fingerprints)
            if isinstance(value, list | tuple | deque | np.ndarray):
                whole = whole._replace(length=max(len(value), whole.length))
            yield name, whole

    def _parts_of(self, value: Any) -> _Parts:
        if isinstance(value, Mapping):
            return self._of_mapping(value)
        if hasattr(value, "_asdict"):
            return self._of_mapping(value._asdict())
        if isinstance(value, set | frozenset):
            return _Parts(unnamed=sorted(value, key=repr))
        if isinstance(value, np.ndarray):
            return _of_sequence(value.ravel().tolist())
        if isinstance(value, list | tuple | deque):
            return _of_sequence(value)
        if any(is_a(value, "pandas", kind) for kind in ("DataFrame", "Series", "Index")):
            return _of_frame(value)
        if isinstance(value, os.PathLike):
            is_read = self._written is not None
            return _of_files(Path(value)) if is_read else _Parts(unnamed=[os.fspath(value)])
        if type(value).__module__.partition(".")[0] in _IGNORED_PACKAGES:
            return _Parts()
        if isinstance(value, types.MethodType | types.FunctionType | functools.partial):
            return _of_function(value)
        if isinstance(value, nn.Module):
            return _Parts(self._attributes(value, torch_.module_attributes(value)))
        return self._of_instance(value)

    def _of_mapping(self, table: Mapping[Any, object]) -> _Parts:
        is_state_dict = all(isinstance(part, torch.Tensor) for part in table.values())
        is_short = len(table) <= _MOST_NAMED_KEYS
        if (is_state_dict or is_short) and all(map(self._is_name, table)):
            return _Parts([(f".{self._vocabulary.key(key)}", part) for key, part in table.items()])
        return _Parts(unnamed=[each for item in table.items() for each in item])

    def _is_name(self, key: object) -> bool:
        if not isinstance(key, str) or len(key) > _LONGEST_KEY:
            return False
        return key.lower() not in self._vocabulary.of_data

    def _attributes(self, owner: object, table: Mapping[str, object]) -> list[tuple[str, object]]:
        return [
            (f".{self._vocabulary.attribute(owner, str(key))}", part) for key, part in table.items()
        ]

    def _of_instance(self, value: object) -> _Parts:
        attributes = self._attributes(value, getattr(value, "__dict__", {}))
        is_pure_python = all(kind.__flags__ & _HEAP_TYPE for kind in type(value).__mro__[:-1])
        if attributes and is_pure_python:
            return _Parts(attributes)
        # What pickle would keep of it, which also reaches into compiled types.
        reduced = value.__reduce_ex__(_PICKLE_PROTOCOL)
        if isinstance(reduced, str):
            return _Parts()
        # It holds a constructor, its arguments, the state, and iterators of list and dict items.
        arguments_and_state = list(reduced[1:3])
        items = [list(iterator) for iterator in reduced[3:5] if iterator is not None]
        if not attributes:
            return _Parts(unnamed=[arguments_and_state + items])
        rest = [part for part in arguments_and_state if part is not vars(value)]
        return _Parts([*attributes, (".state", rest + items)])


def _of_number(number: Number) -> Fingerprint:
    array = np.array(number)
    # NumPy has no type for a fraction or a huge integer.
    return of_plain(number) if array.dtype == object else of_numbers(array, with_sample=True)


def _of_sequence(items: Sequence[object]) -> _Parts:
    """A few objects are named by position. A list with plain values in it is like an array."""
    has_plain = any(isinstance(item, (Number, *_PLAIN_TYPES)) for item in items)
    is_matrix = any(
        isinstance(item, list) and item and isinstance(item[0], Number) for item in items
    )
    if has_plain or is_matrix or len(items) > _MOST_NAMED_ITEMS:
        return _Parts(unnamed=items)
    return _Parts([(f"[{place}]", item) for place, item in enumerate(items)])


def _of_frame(frame: Any) -> _Parts:
    columns = [column for _, column in frame.items()] if frame.ndim == 2 else [frame]
    labels = getattr(frame, "axes", [])
    return _Parts(unnamed=[np.asarray(each) for each in (*columns, *labels)])


def _of_files(path: Path) -> _Parts:
    files = sorted(each for each in (path, *path.rglob("*")) if each.is_file())
    return _Parts(unnamed=[zlib.crc32(file.read_bytes()).to_bytes(4, "little") for file in files])


def _of_function(
    function: "types.MethodType | types.FunctionType | functools.partial[object]",
) -> _Parts:
    """What it has captured."""
    if isinstance(function, types.MethodType):
        return _Parts([(".__self__", function.__self__)])
    if isinstance(function, functools.partial):
        return _Parts([(".func", function.func), (".args", function.args), ("", function.keywords)])
    captured: list[tuple[str, object]] = []
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        is_filled = cell != types.CellType()
        if is_filled:
            captured.append((f".{name}", cell.cell_contents))
    return _Parts([*captured, (".__defaults__", function.__defaults__)])

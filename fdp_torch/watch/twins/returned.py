"""Fingerprints of all that a function returns, torch or not, by name."""

import functools
import io
import logging
import os
import random
import sys
import threading
import types
import zlib
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fdp_torch.records.vocabulary import Vocabulary
from fdp_torch.watch.twins.trace import Value, of_numbers, of_plain

# These hold a process's workings or its luck, and nothing that was learnt.
_WORKINGS = (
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
_PLAIN = (str, bytes, type(None), range, slice, np.generic, np.dtype, torch.dtype, torch.device)
_MOST_NAMED, _MOST_DEPTH = 64, 40
# The flag of a class that was not compiled into its library.
_HEAP_TYPE = 1 << 9
Parts = list[tuple[str, Any]]


def _joined(values: list[Value]) -> Value:
    samples = [value.sample for value in values[:_MOST_NAMED] if value.sample is not None]
    digest = zlib.crc32(np.array([value.digest for value in values], dtype=np.int64).tobytes())
    return Value(digest, np.concatenate(samples) if samples else None)


def _is_frame(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series | pandas.Index)


class Reader:
    """Reads a value through its containers, attributes and closures.

    A dict whose keys are words of the data is one value. Of other keys and of attributes, the
    ``vocabulary`` marks those that a report must not show.

    Attributes:
        unreadable: the names of parts that show nothing of what they hold.
    """

    def __init__(self, skipped: Collection[int] = (), vocabulary: Vocabulary | None = None) -> None:
        self._vocabulary = vocabulary or Vocabulary()
        self._seen = dict.fromkeys(skipped)
        self.unreadable: list[str] = []

    def digest(self, value: Any) -> int:
        return _joined([each for _, each in self.values(value, "")]).digest

    def values(self, value: Any, name: str, depth: int = 0) -> Iterator[tuple[str, Value]]:
        if isinstance(value, Number) and not isinstance(value, bool):
            numbers = np.array(value)
            yield (
                name,
                of_plain(value) if numbers.dtype == object else of_numbers(numbers, sampled=True),
            )
        elif isinstance(value, (bool, *_PLAIN)):
            yield name, of_plain(value)
        elif id(value) not in self._seen and not isinstance(value, _WORKINGS):
            # Held, so that no later object takes its id.
            self._seen[id(value)] = value
            yield from self._of_object(value, name, depth)

    def _of_object(self, value: Any, name: str, depth: int) -> Iterator[tuple[str, Value]]:
        is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
        if is_array or isinstance(value, torch.Tensor):
            yield name, of_numbers(value, sampled=True)
            yield f"the shape of {name}", of_plain(value.shape)
            return
        try:
            found = self._parts(value) if depth < _MOST_DEPTH else None
        except Exception:
            found = None
        if found is None:
            self.unreadable.append(name)
            return
        parts, are_named = found
        if are_named:
            yield f"the parts of {name}", of_plain(sorted(key for key, _ in parts))
            for key, part in parts:
                yield from self.values(part, name + key, depth + 1)
        else:
            inner = (self.values(part, name, depth + 1) for _, part in parts)
            yield name, _joined([each for values in inner for _, each in values])

    def _parts(self, value: Any) -> tuple[Parts, bool]:
        """What an object holds, and whether each part may go by a name of its own."""
        if isinstance(value, Mapping):
            return self._keyed(list(value.items()))
        if hasattr(value, "_asdict"):
            return self._keyed(list(value._asdict().items()))
        if isinstance(value, set | frozenset):
            return [("", each) for each in sorted(value, key=repr)], False
        if isinstance(value, list | tuple | deque | np.ndarray):
            items = value.ravel().tolist() if isinstance(value, np.ndarray) else value
            are_objects = not any(isinstance(each, (Number, *_PLAIN)) for each in items)
            return [(f"[{k}]", v) for k, v in enumerate(items)], are_objects and len(items) <= 8
        if _is_frame(value):
            columns = [part for _, part in value.items()] if value.ndim == 2 else [value]
            return [
                ("", np.asarray(each)) for each in (*columns, *getattr(value, "axes", ()))
            ], False
        if isinstance(value, os.PathLike):
            files = sorted(
                each for each in [Path(value), *Path(value).rglob("*")] if each.is_file()
            )
            return [("", each.read_bytes()) for each in files], False
        return self._of_instance(value)

    def _keyed(self, items: list[tuple[Any, Any]]) -> tuple[Parts, bool]:
        def is_name(key: Any) -> bool:
            is_short_text = isinstance(key, str) and len(key) < 100
            return is_short_text and key.lower() not in self._vocabulary.of_data

        are_tensors = all(isinstance(part, torch.Tensor) for _, part in items)
        if (are_tensors or len(items) <= _MOST_NAMED) and all(is_name(key) for key, _ in items):
            return [(f".{self._vocabulary.key(key)}", part) for key, part in items], True
        return [("", each) for item in items for each in item], False

    def _attributes(self, owner: Any, table: Mapping[str, Any]) -> Parts:
        names = (self._vocabulary.attribute(owner, str(key)) for key in table)
        return [(f".{name}", part) for name, part in zip(names, table.values(), strict=True)]

    def _of_instance(self, value: Any) -> tuple[Parts, bool]:
        if type(value).__module__.partition(".")[0] in ("tqdm", "fdp_torch", "weakref"):
            return [], True
        if isinstance(value, types.MethodType):
            return [(".__self__", value.__self__)], True
        if isinstance(value, functools.partial):
            return [(".func", value.func), (".args", value.args), ("", value.keywords)], True
        if isinstance(value, types.FunctionType):
            cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
            held = [
                (f".{key}", cell.cell_contents) for key, cell in cells if cell != types.CellType()
            ]
            return [*held, (".__defaults__", value.__defaults__)], True
        if isinstance(value, torch.nn.Module):
            own = {key: part for key, part in vars(value).items() if "hook" not in key}
            for table in "_parameters", "_buffers", "_modules":
                own |= own.pop(table)
            return self._attributes(value, own), True
        named = self._attributes(value, getattr(value, "__dict__", {}))
        if named and all(kind.__flags__ & _HEAP_TYPE for kind in type(value).__mro__[:-1]):
            return named, True
        # What pickle would keep of it, which also reaches into compiled types.
        if isinstance(reduced := value.__reduce_ex__(4), str):
            return [], True
        kept = [part for part in reduced[1:3] if not named or part is not vars(value)]
        kept += [list(each) for each in reduced[3:5] if each is not None]
        return ([*named, (".state", kept)], True) if named else ([("", kept)], False)

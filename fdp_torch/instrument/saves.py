"""Noticing what a program saves: the objects that it hands to a library, and the files it writes.

`watch_saves` reports each object just before it is saved, and `tensors_in` finds the weights in
one. `watch_written_files` reports the path of any other file. Neither changes what is written.
"""

import builtins
import functools
import io
import os
import threading
import types
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fdp_torch.errors import quietly
from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.runtime.user_line import Line, line_of_call


class Save(NamedTuple):
    """One call of a library's function for saving.

    Attributes:
        content: the object that it was given.
        path: the file as the program has named it; None for a buffer in memory.
        line: the user's line that led to the call.
        is_checkpoint: whether the function is one of those with which models are saved.
    """

    content: object
    path: str | None
    line: Line | None
    is_checkpoint: bool


class _Argument(NamedTuple):
    place: int
    keyword: str

    def among(self, args: tuple[object, ...], kwargs: Mapping[str, object]) -> object:
        return args[self.place] if self.place < len(args) else kwargs.get(self.keyword)


class _Saver(NamedTuple):
    """A function for saving. With no ``content``, it saves all of its other arguments."""

    name: str
    content: _Argument | None
    file: _Argument
    is_checkpoint: bool = False


_SAVERS = {
    "torch": [_Saver("save", _Argument(0, "obj"), _Argument(1, "f"), True)],
    "torch.jit": [_Saver("save", _Argument(0, "m"), _Argument(1, "f"), True)],
    "torch.onnx": [_Saver("export", _Argument(0, "model"), _Argument(2, "f"), True)],
    "torch.export": [_Saver("save", _Argument(0, "ep"), _Argument(1, "f"), True)],
    "safetensors.torch": [
        _Saver("save_file", _Argument(0, "tensors"), _Argument(1, "filename"), True)
    ],
    "safetensors.numpy": [
        _Saver("save_file", _Argument(0, "tensor_dict"), _Argument(1, "filename"), True)
    ],
    "numpy": [
        _Saver("save", _Argument(1, "arr"), _Argument(0, "file")),
        _Saver("savetxt", _Argument(1, "X"), _Argument(0, "fname")),
        _Saver("savez", None, _Argument(0, "file")),
        _Saver("savez_compressed", None, _Argument(0, "file")),
    ],
    "pickle": [_Saver("dump", _Argument(0, "obj"), _Argument(1, "file"))],
    "joblib": [_Saver("dump", _Argument(0, "value"), _Argument(1, "filename"))],
    "json": [_Saver("dump", _Argument(0, "obj"), _Argument(1, "fp"))],
}
# A saved vocabulary may hold millions of objects, and no weights. This bounds the time in it.
_MOST_OBJECTS = 200_000
_WITHOUT_WEIGHTS = (str, bytes, int, float, type, types.ModuleType, types.FunctionType)


class _Saving(threading.local):
    """One library may save through another, and only the outermost call is the program's."""

    is_under_way = False


def watch_saves(patches: Patches, on_save: Callable[[Save], object]) -> None:
    """Call back before each save by torch, safetensors, NumPy, pickle, joblib or json.

    Args:
        patches: it lasts until these are undone.
        on_save: is given each `Save`. What it raises does not reach the program.
    """
    saving = _Saving()

    def around(
        saver: _Saver, original: Callable[..., object], /, *args: object, **kwargs: object
    ) -> object:
        if saving.is_under_way or in_sandbox():
            return original(*args, **kwargs)
        saving.is_under_way = True
        try:
            quietly(lambda: on_save(_save_of(saver, args, kwargs)))
            return original(*args, **kwargs)
        finally:
            saving.is_under_way = False

    def wrap_all(savers: list[_Saver], module: object) -> None:
        for saver in savers:
            if hasattr(module, saver.name):
                patches.wrap(module, saver.name, functools.partial(around, saver))

    for name, savers in _SAVERS.items():
        patches.after_import(name, functools.partial(wrap_all, savers))
    # A compiled model has a method for it, which torch.jit.save calls too.
    method = _Saver("save", _Argument(0, "self"), _Argument(1, "f"), True)
    for kind in torch.jit.ScriptModule, torch.jit.RecursiveScriptModule:
        if method.name in vars(kind):
            patches.wrap(kind, method.name, functools.partial(around, method))


def watch_written_files(patches: Patches, on_path: Callable[[str], object]) -> None:
    """Call back with each path that Python opens for writing, or gives to a file by renaming.

    Args:
        patches: it lasts until these are undone.
        on_path: is given the path as the program has named it. What it raises stays with us.
    """

    def note(file: object) -> None:
        path = _path_of(file)
        if path is not None and not in_sandbox():
            quietly(on_path, path)

    def opening(original: Callable[..., object], /, *args: object, **kwargs: object) -> object:
        opened = original(*args, **kwargs)
        mode = str(_Argument(1, "mode").among(args, kwargs) or "r")
        if not set(mode).isdisjoint("wax+"):
            note(_Argument(0, "file").among(args, kwargs))
        return opened

    def renaming(original: Callable[..., object], /, *args: object, **kwargs: object) -> None:
        original(*args, **kwargs)
        note(_Argument(1, "dst").among(args, kwargs))

    for module in builtins, io:
        patches.wrap(module, "open", opening)
    for name in "rename", "replace":
        patches.wrap(os, name, renaming)


def tensors_in(content: object) -> list[Tensor]:
    """The tensors in containers, modules and attributes. An array comes as a tensor on its memory.

    None of the objects' own code is run.
    """
    found: list[Tensor] = []
    seen: set[int] = set()
    waiting = [content]
    while waiting and len(seen) < _MOST_OBJECTS:
        value = waiting.pop()
        kind = type(value)
        if id(value) in seen or issubclass(kind, _WITHOUT_WEIGHTS):
            continue
        seen.add(id(value))
        if issubclass(kind, Tensor | np.ndarray):
            found += _as_tensors(value)
        else:
            waiting += reversed(_members(value))
    return found


def _members(value: object) -> list[object]:
    if isinstance(value, torch.jit.ScriptModule):
        return list(value.state_dict().values())
    if isinstance(value, dict):
        return list(dict.values(value))
    if isinstance(value, list | tuple):
        return list(value)
    try:
        return list(object.__getattribute__(value, "__dict__").values())
    except AttributeError:
        return []


def _as_tensors(value: object) -> list[Tensor]:
    if not isinstance(value, np.ndarray):
        return [value] if isinstance(value, Tensor) else []
    if value.dtype == object:
        return tensors_in(value.tolist())
    if value.dtype not in (np.float16, np.float32, np.float64):
        return []
    # Torch takes neither negative strides nor memory that is read-only.
    return [torch.from_numpy(np.require(value, requirements=["C", "W"]))]


def _save_of(saver: _Saver, args: tuple[object, ...], kwargs: Mapping[str, object]) -> Save:
    if saver.content is None:
        by_place = {f"arr_{place}": array for place, array in enumerate(args[1:])}
        by_name = {key: array for key, array in kwargs.items() if key != saver.file.keyword}
        content: object = by_place | by_name
    else:
        content = saver.content.among(args, kwargs)
    path = _path_of(saver.file.among(args, kwargs))
    return Save(content, path, line_of_call(), saver.is_checkpoint)


def _path_of(file: object) -> str | None:
    """That of a path or an open file."""
    if isinstance(file, io.IOBase):
        file = getattr(file, "name", None)
    return os.fsdecode(file) if isinstance(file, str | bytes | os.PathLike) else None

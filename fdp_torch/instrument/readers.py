"""Standing between a program and the functions with which it reads data files.

Each call of pandas's, PyArrow's, NumPy's or torch's readers goes in. The listener is given what the
reader has returned, and its answer is what the program gets. No file is opened or changed here.

Files are often read before torch is imported, so this module imports none of those libraries.
"""

import functools
import os
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from fdp_torch.instrument.patches import Patches

_READERS = {
    "pandas": (
        "read_csv",
        "read_table",
        "read_parquet",
        "read_feather",
        "read_excel",
        "read_json",
        "read_pickle",
    ),
    "pyarrow.csv": ("read_csv",),
    "pyarrow.feather": ("read_table",),
    "pyarrow.parquet": ("read_table",),
    "numpy": ("load", "loadtxt", "genfromtxt"),
    "torch": ("load",),
}


class Read(NamedTuple):
    """One call of a reader.

    Attributes:
        path: the file's or the folder's real path; empty for data that is handed to a function.
        is_transposed: whether the reader was asked for one array a column.
    """

    path: str
    is_transposed: bool = False


class Readers:
    """Wraps each reader once the program has imported it, until ``patches`` are undone.

    Attributes:
        before_read: is given the path of each file that is about to be read.
        listener: is given each read with its result, and returns the result or a changed copy.
    """

    def __init__(self, patches: Patches) -> None:
        self.before_read: Callable[[str], None] = lambda _path: None
        self.listener: Callable[[Read, Any], Any] = lambda _read, result: result
        self._patches = patches
        self._thread = threading.local()
        for module, names in _READERS.items():
            patches.after_import(module, functools.partial(self._wrap, names))

    def _wrap(self, names: tuple[str, ...], module: ModuleType) -> None:
        for name in names:
            if hasattr(module, name):
                self._patches.wrap(module, name, self._around)

    def _around(self, original: Callable[..., object], *args: object, **kwargs: object) -> object:
        path = _path_among([*args[:1], *kwargs.values()])
        # One reader may call another, as pandas's calls PyArrow's.
        if path is None or getattr(self._thread, "is_reading", False):
            return original(*args, **kwargs)
        self.before_read(path)
        self._thread.is_reading = True
        try:
            result = original(*args, **kwargs)
            return self.listener(Read(path, bool(kwargs.get("unpack"))), result)
        finally:
            self._thread.is_reading = False


def _path_among(arguments: list[object]) -> str | None:
    """The first that names a file or is an open one. Each library has its own keyword for it."""
    for argument in arguments:
        name = (
            argument if isinstance(argument, os.PathLike) else getattr(argument, "name", argument)
        )
        if isinstance(name, str | os.PathLike):
            path = os.path.expanduser(os.fsdecode(name))
            if os.path.exists(path):
                return os.path.realpath(path)
    return None

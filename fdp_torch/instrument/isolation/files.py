"""Sending a run's file operations through an overlay."""

import builtins
import ctypes
import errno
import functools
import io
import logging
import os
import pathlib
import shutil
import sys
import threading
import urllib.parse
from collections.abc import Callable, Iterator
from importlib.machinery import ExtensionFileLoader
from typing import Any

from fdp_torch.instrument.isolation.overlay import Overlay
from fdp_torch.instrument.patches import Patches

_WRITES = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_READERS = ("stat", "lstat", "access", "readlink", "chdir", "statvfs", "listxattr", "getxattr")
_CHANGERS = ("chmod", "chown", "utime", "truncate", "mkfifo", "setxattr")
# Compiled code opens these functions' files itself. Each has its path's position and keyword.
_NATIVE = {
    # NumPy keeps the ``open`` that it found when it was imported.
    "numpy": {
        "savetxt": (0, "fname", True),
        "loadtxt": (0, "fname", False),
        "genfromtxt": (0, "fname", False),
    },
    "torch": {"save": (1, "f", True), "load": (0, "f", False)},
    "torch.jit": {"save": (1, "f", True), "load": (0, "f", False)},
    "safetensors": {"serialize_file": (1, "filename", True), "safe_open": (0, "filename", False)},
    "pyarrow": {"memory_map": (0, "path", False)},
    "pyarrow.feather": {"write_feather": (1, "dest", True), "read_table": (0, "source", False)},
    "pyarrow.parquet": {"write_table": (1, "where", True)},
}


class _Entry:
    """A directory entry under the program's own name for its folder."""

    def __init__(self, entry: "os.DirEntry[str]", folder: str) -> None:
        self._entry, self.path = entry, os.path.join(folder, entry.name)

    def __fspath__(self) -> str:
        return self.path

    def __getattr__(self, name: str) -> Any:
        return getattr(self._entry, name)


class _Listing:
    def __init__(self, entries: Iterator[_Entry]) -> None:
        self._entries = entries

    def __iter__(self) -> "_Listing":
        return self

    def __next__(self) -> _Entry:
        return next(self._entries)

    __enter__ = __iter__

    def close(self, *_: Any) -> None:
        """There is nothing to close."""

    __exit__ = close


def _open_log(original: Any, handler: Any) -> Any:
    """A handler keeps the ``open`` that it found when it was made."""
    handler._builtin_open = builtins.open
    return original(handler)


class DivertedFiles:
    """Wraps Python's file functions, and those of common libraries that open files themselves."""

    def __init__(self, patches: Patches, overlay: Overlay) -> None:
        self._patches = patches
        self._overlay = overlay
        self._inside = threading.local()
        self._folders: dict[int, str] = {}
        wrappers: dict[str, Callable[..., Any]] = {
            **{name: self._mapping(0, "path", writes=False) for name in _READERS},
            **{name: self._mapping(0, "path", writes=True) for name in (*_CHANGERS, "mkdir")},
            "remove": self._remove,
            "unlink": self._remove,
            "rmdir": self._remove,
            "rename": self._rename,
            "replace": self._rename,
            "link": self._link,
            "symlink": self._link,
            "listdir": self._list,
            "scandir": self._list,
            "open": self._open_descriptor,
            "getcwd": lambda original: overlay.named(original()),
        }
        for name, wrapper in wrappers.items():
            self._wrap(os, name, wrapper)
        for module in builtins, io:
            self._wrap(module, "open", self._open)
        self._wrap(shutil, "rmtree", self._remove_tree)
        # Python 3.10's paths keep the functions that they found when they were imported.
        for name in [*wrappers] if (kept := getattr(pathlib, "_normal_accessor", None)) else ():
            if hasattr(kept, name):
                patches.set(kept, name, getattr(io if name == "open" else os, name))
        for name, functions in _NATIVE.items():
            patches.after_import(name, functools.partial(self._wrap_native, functions))
        special: list[tuple[str, str, Callable[..., Any]]] = [
            ("sqlite3", "connect", self._connect),
            ("torch", "from_file", self._map_tensor),
            ("pyarrow.dataset", "write_dataset", self._write_partitions),
            ("pyarrow.parquet", "read_table", self._read_partitions),
        ]
        if sys.platform == "linux":
            special += [("_posixshmem", name, self._shared) for name in ("shm_open", "shm_unlink")]
        for library, name, wrapper in special:
            patches.after_import(library, functools.partial(self._wrap, name=name, wrapper=wrapper))
        self._wrap(ctypes.CDLL, "__init__", self._load_library)
        self._wrap(ExtensionFileLoader, "create_module", self._load_extension)
        patches.wrap(logging.FileHandler, "_open", _open_log)

    def _wrap_native(self, functions: dict[str, tuple[int, str, bool]], module: Any) -> None:
        for name, (place, keyword, writes) in functions.items():
            self._wrap(module, name, self._mapping(place, keyword, writes=writes))

    def _wrap(self, module: Any, name: str, wrapper: Callable[..., Any]) -> None:
        def around(original: Any, *args: Any, **kwargs: Any) -> Any:
            if getattr(self._inside, "is_so", False):
                return original(*args, **kwargs)

            @functools.wraps(original)
            def outside(*args: Any, **kwargs: Any) -> Any:
                # What it calls in turn, such as an opener or a pickled object, is the program's.
                self._inside.is_so = False
                try:
                    return original(*args, **kwargs)
                finally:
                    self._inside.is_so = True

            self._inside.is_so = True
            try:
                return wrapper(outside, *args, **kwargs)
            finally:
                self._inside.is_so = False

        if hasattr(module, name):
            self._patches.wrap(module, name, around)

    def _absolute(
        self, path: Any, options: dict[str, Any], key: str = "dir_fd", *, follow: bool = True
    ) -> Any:
        """The path for the overlay, or None. A folder's descriptor is taken out of ``options``."""
        if (folder := options.get(key)) is not None and not os.path.isabs(path):
            if folder not in self._folders:
                return None
            path = os.path.join(self._folders[folder], os.fsdecode(path))
        if (full := self._overlay.absolute(path, follow=follow)) is not None:
            options.pop(key, None)
        return full

    def _mapping(self, place: int, keyword: str, *, writes: bool) -> Callable[..., Any]:
        def wrapper(original: Any, *args: Any, **kwargs: Any) -> Any:
            path = args[place] if place < len(args) else kwargs.get(keyword)
            follow = original.__name__ not in ("lstat", "readlink", "mkdir")
            follow &= kwargs.get("follow_symlinks", True)
            if (full := self._absolute(path, kwargs, follow=follow)) is None:
                return original(*args, **kwargs)
            used = self._overlay.to_write(full) if writes else self._overlay.to_read(full)
            if place < len(args):
                return original(*args[:place], used, *args[place + 1 :], **kwargs)
            return original(*args, **kwargs | {keyword: used})

        return wrapper

    def _connect(self, original: Any, database: Any, *args: Any, **kwargs: Any) -> Any:
        name = os.fsdecode(database)
        query = ""
        if is_uri := name.startswith("file:"):
            parts = urllib.parse.urlsplit(name)
            name = urllib.parse.unquote(parts.path)
            query = parts.query
        in_memory = name == ":memory:" or "mode=memory" in query
        if in_memory or (full := self._overlay.absolute(name)) is None:
            return original(database, *args, **kwargs)
        if {"mode=ro", "immutable=1"} & set(query.split("&")):
            used = self._overlay.to_read(full)
        else:
            # The latest rows may stand only in the log. The copy keeps its own from then on.
            if self._overlay.to_read(full) == full and self._overlay.exists(f"{full}-wal"):
                self._overlay.to_write(f"{full}-wal")
            used = self._overlay.to_write(full)
        return original(
            f"file:{urllib.parse.quote(used)}?{query}" if is_uri else used, *args, **kwargs
        )

    def _map_tensor(
        self, original: Any, filename: str, shared: bool | None = None, *args: Any, **kwargs: Any
    ) -> Any:
        if (full := self._overlay.absolute(filename)) is not None:
            filename = self._overlay.to_write(full) if shared else self._overlay.to_read(full)
        return original(filename, shared, *args, **kwargs)

    def _write_partitions(self, original: Any, data: Any, base_dir: Any, **kwargs: Any) -> Any:
        if (full := self._overlay.absolute(base_dir)) is not None:
            base_dir = self._overlay.new_folder(full)
        return original(data, base_dir, **kwargs)

    def _read_partitions(self, original: Any, source: Any, **kwargs: Any) -> Any:
        if (full := self._overlay.absolute(source)) is not None:
            is_mixed = self._overlay.has_changes_in(full)
            source = self._overlay.whole_copy(full) if is_mixed else full
        return original(source, **kwargs)

    def _shared(self, original: Any, name: str, *flags: int, **mode: int) -> int | None:
        """Linux keeps named shared memory as files in /dev/shm."""
        path = os.path.join("/dev/shm", name.lstrip("/"))
        if original.__name__ == "shm_unlink":
            return self._remove(os.remove, path)  # type: ignore[func-returns-value]
        return self._open_descriptor(os.open, path, *flags, **mode)

    def _built(self, path: Any) -> Any:
        """Where the loader finds a library that this run has built, as Triton does."""
        if path is None or not os.path.dirname(path) or not (full := self._overlay.absolute(path)):
            return path
        used = self._overlay.to_read(full)
        return path if used == full else used

    def _load_library(
        self, original: Any, owner: Any, name: Any, *args: Any, **kwargs: Any
    ) -> None:
        original(owner, self._built(name), *args, **kwargs)

    def _load_extension(self, original: Any, loader: Any, spec: Any) -> Any:
        spec.origin = self._built(spec.origin)
        return original(loader, spec)

    def _open(self, original: Any, file: Any, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
        # An opener goes through os.open.
        if kwargs.get("opener") is None and (full := self._overlay.absolute(file)) is not None:
            if set(mode) & set("wax+"):
                file = self._overlay.to_write(full, keep="w" not in mode)
            elif (used := self._overlay.to_read(full)) != full or not os.path.exists(file):
                file = used
        return original(file, mode, *args, **kwargs)

    def _open_descriptor(
        self, original: Any, path: Any, flags: int, *args: Any, **kwargs: Any
    ) -> int:
        if (full := self._absolute(path, kwargs)) is not None:
            keep = not flags & os.O_TRUNC
            path = (
                self._overlay.to_write(full, keep=keep)
                if flags & _WRITES
                else self._overlay.to_read(full)
            )
        descriptor = original(path, flags, *args, **kwargs)
        self._folders.pop(descriptor, None)
        if full is not None:
            self._folders[descriptor] = full
        return descriptor

    def _remove(self, original: Any, path: Any, **kwargs: Any) -> None:
        if (full := self._absolute(path, kwargs, follow=False)) is None:
            return original(path, **kwargs)
        used = self._overlay.to_read(full)
        is_folder = os.path.isdir(used) and not os.path.islink(used)
        if original.__name__ == "rmdir" and not is_folder and self._overlay.exists(full):
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), path)
        if is_folder and (original.__name__ != "rmdir" or self._overlay.entries(full)):
            number = errno.ENOTEMPTY if original.__name__ == "rmdir" else errno.EISDIR
            raise OSError(number, os.strerror(number), path)
        return self._overlay.remove(full)

    def _remove_tree(
        self, original: Any, path: Any, ignore_errors: bool = False, *args: Any, **kwargs: Any
    ) -> None:
        if (full := self._absolute(path, kwargs, follow=False)) is None:
            original(path, ignore_errors, *args, **kwargs)
        elif os.path.isdir(self._overlay.to_read(full)):
            self._overlay.remove(full)
        elif not ignore_errors:
            original(self._overlay.to_read(full))

    def _rename(self, original: Any, src: Any, dst: Any, **kwargs: Any) -> None:
        source = self._absolute(src, kwargs, "src_dir_fd", follow=False)
        target = self._absolute(dst, kwargs, "dst_dir_fd", follow=False)
        moved = src if source is None else self._overlay.whole_copy(source)
        original(
            moved, dst if target is None else self._overlay.to_write(target, keep=False), **kwargs
        )
        if source is not None and source != target and self._overlay.exists(source):
            self._overlay.remove(source)

    def _link(self, original: Any, src: Any, dst: Any, *args: Any, **kwargs: Any) -> None:
        is_hard = original.__name__ == "link"
        target = self._absolute(dst, kwargs, "dst_dir_fd" if is_hard else "dir_fd", follow=False)
        if is_hard and (source := self._absolute(src, kwargs, "src_dir_fd")) is not None:
            src = self._overlay.to_write(source)
        elif not is_hard and target is not None:
            # A link into the user's files would let a write through.
            pointed = self._overlay.absolute(
                os.path.join(os.path.dirname(target), os.fsdecode(src))
            )
            src = src if pointed is None else self._overlay.to_write(pointed)
        original(src, dst if target is None else self._overlay.to_write(target), *args, **kwargs)

    def _list(self, original: Any, path: Any = None) -> Any:
        path = "." if path is None else path
        if (full := None if isinstance(path, bytes) else self._overlay.absolute(path)) is None:
            return original(path)
        if not self._overlay.has_changes_in(full) and os.path.exists(path):
            return original(path)
        entries = self._overlay.entries(full)
        if original.__name__ == "listdir":
            return list(entries)
        return _Listing(_Entry(entry, os.fspath(path)) for entry in entries.values())

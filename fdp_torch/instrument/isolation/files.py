"""Sending Python's own file functions through an overlay: ``open``, and those of ``os``.

Each wrapper takes the original function and the program's arguments. It gives the result or the
error that the call would give for real, and changes only the run's own copies.
"""

import builtins
import errno
import io
import logging
import os
import pathlib
import shutil
import sys
from collections.abc import Iterator
from typing import IO, Any

from fdp_torch.instrument.isolation.diversion import Diversion, Original, PathArgument
from fdp_torch.instrument.patches import Around

_WRITE_FLAGS = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_READERS = ("stat", "lstat", "access", "readlink", "chdir", "statvfs", "listxattr", "getxattr")
_CHANGERS = ("chmod", "chown", "utime", "truncate", "mkfifo", "setxattr", "mkdir")

AnyPath = str | bytes | os.PathLike[Any]


class _Entry:
    """A directory entry under the program's own name for its folder."""

    def __init__(self, entry: "os.DirEntry[str]", folder: str) -> None:
        self._entry = entry
        self.path = os.path.join(folder, entry.name)

    def __fspath__(self) -> str:
        return self.path

    def __getattr__(self, name: str) -> object:
        return getattr(self._entry, name)


class _Listing:
    """What ``os.scandir`` returns: an iterator that is also a context manager."""

    def __init__(self, entries: Iterator[_Entry]) -> None:
        self._entries = entries

    def __iter__(self) -> "_Listing":
        return self

    def __next__(self) -> _Entry:
        return next(self._entries)

    __enter__ = __iter__

    def close(self, *_: object) -> None:
        """There is nothing to close."""

    __exit__ = close


def _open_log(original: Original, handler: logging.FileHandler) -> object:
    """A handler keeps the ``open`` that it found when it was made."""
    vars(handler)["_builtin_open"] = builtins.open
    return original(handler)


def _error(number: int, path: AnyPath) -> OSError:
    return OSError(number, os.strerror(number), path)


class DivertedFiles:
    """Wraps the functions for as long as the diversion's patches last."""

    def __init__(self, diversion: Diversion) -> None:
        self._diversion = diversion
        self._overlay = diversion.overlay
        wrappers = self._wrappers_of_os()
        for name, wrapper in wrappers.items():
            diversion.wrap(os, name, wrapper)
        for module in builtins, io:
            diversion.wrap(module, "open", self._open)
        diversion.wrap(shutil, "rmtree", self._remove_tree)
        patches = diversion.patches
        patches.wrap(logging.FileHandler, "_open", _open_log)
        # Python 3.10's paths keep the functions that they found when they were imported.
        kept = getattr(pathlib, "_normal_accessor", None)
        for name in wrappers:
            if hasattr(kept, name):
                patches.set(kept, name, getattr(io if name == "open" else os, name))
        if sys.platform == "linux":
            patches.after_import("_posixshmem", self._wrap_shared_memory)

    def _wrappers_of_os(self) -> dict[str, Around]:
        reading = self._diversion.path_replacer(PathArgument(0, "path", writes=False))
        changing = self._diversion.path_replacer(PathArgument(0, "path", writes=True))
        return {
            **dict.fromkeys(_READERS, reading),
            **dict.fromkeys(_CHANGERS, changing),
            **dict.fromkeys(["remove", "unlink", "rmdir"], self._remove),
            **dict.fromkeys(["rename", "replace"], self._rename),
            **dict.fromkeys(["listdir", "scandir"], self._list),
            "link": self._hard_link,
            "symlink": self._symbolic_link,
            "open": self._open_descriptor,
            "getcwd": lambda original: self._overlay.named(original()),
        }

    def _wrap_shared_memory(self, module: object) -> None:
        """Linux keeps named shared memory as files in /dev/shm."""

        def path_of(name: str) -> str:
            return os.path.join("/dev/shm", name.lstrip("/"))

        def open_block(_original: Original, name: str, *flags: int, **mode: int) -> int:
            return self._open_descriptor(os.open, path_of(name), *flags, **mode)

        def remove_block(_original: Original, name: str) -> None:
            self._remove(os.remove, path_of(name))

        self._diversion.wrap(module, "shm_open", open_block)
        self._diversion.wrap(module, "shm_unlink", remove_block)

    def _open(
        self, original: Original, file: AnyPath, mode: str = "r", *args: object, **kwargs: object
    ) -> IO[Any]:
        writes = not set(mode).isdisjoint("wax+")
        # An opener goes through os.open.
        if kwargs.get("opener") or (not writes and self._overlay.is_empty()):
            return original(file, mode, *args, **kwargs)
        full = self._overlay.absolute(file)
        if full is not None and writes:
            file = self._overlay.to_write(full, keep="w" not in mode)
        elif full is not None:
            used = self._overlay.to_read(full)
            # A file that is read as it is keeps the name that the program gave it.
            if used != full or not os.path.exists(file):
                file = used
        return original(file, mode, *args, **kwargs)

    def _open_descriptor(
        self, original: Original, path: AnyPath, flags: int, *args: object, **kwargs: object
    ) -> int:
        full = self._diversion.absolute(path, kwargs)
        if full is not None and flags & _WRITE_FLAGS:
            path = self._overlay.to_write(full, keep=not flags & os.O_TRUNC)
        elif full is not None:
            path = self._overlay.to_read(full)
        descriptor = original(path, flags, *args, **kwargs)
        self._diversion.open_paths.pop(descriptor, None)
        if full is not None:
            self._diversion.open_paths[descriptor] = full
        return descriptor

    def _remove(self, original: Original, path: AnyPath, **kwargs: object) -> None:
        full = self._diversion.absolute(path, kwargs, follow=False)
        if full is None:
            original(path, **kwargs)
            return
        used = self._overlay.to_read(full)
        is_folder = os.path.isdir(used) and not os.path.islink(used)
        wants_folder = original.__name__ == "rmdir"
        if is_folder and not wants_folder:
            raise _error(errno.EISDIR, path)
        if is_folder and self._overlay.entries(full):
            raise _error(errno.ENOTEMPTY, path)
        if wants_folder and not is_folder and self._overlay.exists(full):
            raise _error(errno.ENOTDIR, path)
        self._overlay.remove(full)

    def _remove_tree(
        self,
        original: Original,
        path: AnyPath,
        ignore_errors: bool = False,
        *args: object,
        **kwargs: object,
    ) -> None:
        full = self._diversion.absolute(path, kwargs, follow=False)
        if full is None:
            original(path, ignore_errors, *args, **kwargs)
        elif os.path.isdir(self._overlay.to_read(full)):
            self._overlay.remove(full)
        elif not ignore_errors:
            # It is no folder, so this only raises the right error.
            original(self._overlay.to_read(full))

    def _rename(self, original: Original, src: AnyPath, dst: AnyPath, **kwargs: object) -> None:
        source = self._diversion.absolute(src, kwargs, "src_dir_fd", follow=False)
        target = self._diversion.absolute(dst, kwargs, "dst_dir_fd", follow=False)
        if source is not None:
            src = self._overlay.whole_copy(source)
        if target is not None:
            dst = self._overlay.to_write(target, keep=False)
        original(src, dst, **kwargs)
        if source is not None and source != target and self._overlay.exists(source):
            self._overlay.remove(source)

    def _hard_link(self, original: Original, src: AnyPath, dst: AnyPath, **kwargs: object) -> None:
        target = self._diversion.absolute(dst, kwargs, "dst_dir_fd", follow=False)
        source = self._diversion.absolute(src, kwargs, "src_dir_fd")
        if source is not None:
            src = self._overlay.to_write(source)
        if target is not None:
            dst = self._overlay.to_write(target)
        original(src, dst, **kwargs)

    def _symbolic_link(
        self, original: Original, src: AnyPath, dst: AnyPath, *args: object, **kwargs: object
    ) -> None:
        target = self._diversion.absolute(dst, kwargs, follow=False)
        if target is not None:
            # A link into the user's files would let a write through.
            pointed_at = os.path.join(os.path.dirname(target), os.fsdecode(src))
            source = self._overlay.absolute(pointed_at)
            if source is not None:
                src = self._overlay.to_write(source)
            dst = self._overlay.to_write(target)
        original(src, dst, *args, **kwargs)

    def _list(self, original: Original, path: AnyPath | None = None) -> object:
        path = "." if path is None else path
        if isinstance(path, bytes) or self._overlay.is_empty():
            return original(path)
        full = self._overlay.absolute(path)
        if full is None or (not self._overlay.has_changes_in(full) and os.path.exists(path)):
            return original(path)
        entries = self._overlay.entries(full)
        if original.__name__ == "listdir":
            return list(entries)
        return _Listing(_Entry(entry, os.fsdecode(path)) for entry in entries.values())

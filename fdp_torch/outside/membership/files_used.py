"""The files that a training depends on, to tell later whether one of them has changed.

They are those that it opens through Python, those whose paths its code or its settings hold, and
the user's own modules. Native code opens files unseen, so those of its formats count if they lie
beside an opened file or in a named folder. What the training wrote itself does not count.
"""

import contextlib
import functools
import hashlib
import os
import stat
import sys
import time
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from fdp_torch.outside.membership.fingerprint import fingerprint, is_in_a_library

_NATIVE_FORMATS = (".arrow", ".gguf", ".h5", ".hdf5", ".onnx", ".parquet", ".safetensors")
_SYSTEM_FOLDERS = ("/dev/", "/proc/", "/sys/")


@dataclass(frozen=True)
class _Stamp:
    """A file's size, and the times of its last writing and its last change of any kind, in ns."""

    size: int
    written: int
    changed: int


@dataclass(frozen=True)
class FilesUsed:
    """What is stored with a result. Paths stand as hashes, since a record's may name a person.

    Attributes:
        opened: the files that were opened, and the modules.
        folders: all those above them, by which they are found again.
        written: the files that the training wrote.
        digest: a hash of the paths and stamps of all other files.
    """

    opened: list[str]
    folders: list[str]
    written: list[str]
    digest: str

    def are_unchanged(self, texts: Collection[str]) -> bool:
        """``texts`` are the strings that the training function holds."""
        stamps = _stamps(texts, self._paths_opened())
        written = set(self.written)
        inputs = [path for path in stamps if _hashed(path) not in written]
        return self.digest == _digest(stamps, inputs)

    def _paths_opened(self) -> set[str]:
        opened = set(self.opened)
        folders = set(self.folders)
        # A folder above the user's own may not be listed.
        to_list = [Path.cwd().anchor, os.getcwd(), os.path.expanduser("~")]
        found = set()
        while to_list:
            for path in _paths_in(to_list.pop()):
                hashed = _hashed(path)
                if hashed in opened:
                    found.add(path)
                elif hashed in folders:
                    folders.remove(hashed)
                    to_list.append(path)
        return found


class FileWatch:
    """Notes the files that are read inside `watching`, over one training after another.

    Args:
        texts: the strings that the training function holds, of which some may be paths.
    """

    def __init__(self, texts: Collection[str]) -> None:
        self._texts = texts
        # Each file as it was when it was first read; None if it was missing.
        self._opened: dict[str, _Stamp | None] = {}
        self._start = time.time_ns()
        self._note_modules()

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        _add_hook()
        _watches.append(self)
        try:
            yield
        finally:
            _watches.remove(self)

    def note(self, path: str) -> None:
        if path in self._opened or path.startswith(_SYSTEM_FOLDERS) or path.endswith(".pyc"):
            return
        if is_in_a_library(path):
            return
        stamp = _stamp(path)
        is_output = stamp is not None and stamp.changed >= self._start
        if not is_output:
            self._opened[path] = stamp

    def _note_modules(self) -> None:
        """The script is left to the fingerprint, so that an edit of its claim costs no training."""
        for module in list(sys.modules.values()):
            if isinstance(module, ModuleType) and module is not sys.modules.get("__main__"):
                # A lazy module would load on any ordinary access.
                file = object.__getattribute__(module, "__dict__").get("__file__")
                if isinstance(file, str):
                    self.note(os.path.abspath(file))

    def files_used(self) -> FilesUsed:
        self._note_modules()
        stamps = _stamps(self._texts, self._opened)
        stamps |= {path: stamp for path, stamp in self._opened.items() if stamp is not None}
        written = {path for path, stamp in stamps.items() if stamp.changed >= self._start}
        parents = {os.path.dirname(path) for path in self._opened}
        folders = parents.union(str(above) for each in parents for above in Path(each).parents)
        return FilesUsed(
            opened=sorted(map(_hashed, self._opened)),
            folders=sorted(map(_hashed, folders)),
            written=sorted(map(_hashed, written)),
            digest=_digest(stamps, stamps.keys() - written),
        )

    def unfound_format(self) -> str | None:
        """A native format that the function names, if no file of it is known."""
        paths = _stamps(self._texts, self._opened)
        for suffix in _NATIVE_FORMATS:
            is_named = any(text.endswith(suffix) for text in self._texts)
            if is_named and not any(path.endswith(suffix) for path in paths):
                return suffix
        return None


_watches: list[FileWatch] = []


@functools.cache
def _add_hook() -> None:
    """Once, since Python cannot remove such a hook."""
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not _watches:
        return
    # An error here would be raised by the user's own call of open.
    with contextlib.suppress(Exception):
        path, _, flags = arguments
        if isinstance(path, int) or flags & (os.O_WRONLY | os.O_CREAT):
            return
        for watch in _watches:
            watch.note(os.path.abspath(os.fsdecode(path)))


def _hashed(path: str) -> str:
    return hashlib.sha256(os.fsencode(path)).hexdigest()[:16]


def _paths_in(folder: str) -> list[str]:
    try:
        return [os.path.join(folder, name) for name in os.listdir(folder)]
    except OSError:
        return []


def _stamp(path: str) -> _Stamp | None:
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    if not stat.S_ISREG(found.st_mode):
        return None
    return _Stamp(found.st_size, found.st_mtime_ns, found.st_ctime_ns)


def _stamps(texts: Collection[str], opened: Collection[str]) -> dict[str, _Stamp]:
    """Of the files that exist, by their absolute paths."""
    expanded = (os.path.expanduser(text) if text.startswith("~/") else text for text in texts)
    named = {os.path.abspath(text) for text in expanded if os.path.exists(text)}
    read = [path for path in opened if os.path.isfile(path)]
    beside = {os.path.dirname(path) for path in read if not path.endswith(".py")}
    paths = named.union(read)
    for folder in named | beside:
        paths.update(path for path in _paths_in(folder) if path.endswith(_NATIVE_FORMATS))
    return {path: stamp for path in paths if (stamp := _stamp(path)) is not None}


def _digest(stamps: dict[str, _Stamp], paths: Iterable[str]) -> str:
    return fingerprint(repr([(path, stamps[path]) for path in sorted(paths)]))

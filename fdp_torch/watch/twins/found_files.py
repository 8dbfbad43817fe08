"""The files that a function looks for and finds, of which some may be caches of an earlier call.

Each path that the function opens for reading, or asks about, is noted. `caches` tries them.
"""

import builtins
import contextlib
import io
import os
import sys
from collections.abc import Callable
from pathlib import Path

from fdp_torch.instrument.patches import Patches
from fdp_torch.runtime.user_line import is_library_file
from fdp_torch.watch.twins.saved_values import SavedValues

_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/etc/", "/usr/", "/dev/null", "/dev/urandom")
_SOURCES = (".py", ".pyc", ".so")
# The frames from `_is_asked_by_user` up to the first that is not of this file.
_DEPTH_OF_CALLER = 2


class FoundFiles:
    """Notes them until ``patches`` are undone, but for those that the run has ``saved`` itself."""

    def __init__(self, patches: Patches, saved: SavedValues) -> None:
        self._saved = saved
        # By real path, the time of the last change.
        self._found: dict[str, float] = {}
        self._is_noting = False
        for module in builtins, io:
            patches.wrap(module, "open", self._opening)
        for name in "exists", "isfile", "isdir":
            patches.wrap(os.path, name, self._asking)
        for name in "exists", "is_file", "is_dir":
            patches.wrap(Path, name, self._asking)

    def newest_first(self) -> list[str]:
        """A cache is mostly newer than the files of which it was made."""
        return sorted(self._found, key=self._found.__getitem__, reverse=True)

    def _opening(
        self, original: Callable[..., object], /, *args: object, **kwargs: object
    ) -> object:
        opened = original(*args, **kwargs)
        mode = str(args[1] if len(args) > 1 else kwargs.get("mode", "r"))
        if args and "r" in mode:
            self._note(args[0])
        return opened

    def _asking(self, original: Callable[..., bool], /, *args: object, **kwargs: object) -> bool:
        is_there = original(*args, **kwargs)
        if is_there and args and _is_asked_by_user():
            self._note(args[0])
        return is_there

    def _note(self, file: object) -> None:
        if self._is_noting or not isinstance(file, str | bytes | os.PathLike):
            return
        self._is_noting = True
        with contextlib.suppress(OSError, ValueError):
            path = os.path.realpath(os.fsdecode(file))
            is_own = os.path.abspath(os.fsdecode(file)) in self._saved.paths
            if path not in self._found and not is_own and _may_be_cache(path):
                self._found[path] = os.stat(path).st_mtime
        self._is_noting = False


def _is_asked_by_user() -> bool:
    """Libraries ask about many folders, and so does the diversion of files."""
    frame = sys._getframe(_DEPTH_OF_CALLER)
    while frame.f_back and frame.f_globals.get("__name__") == Patches.__module__:
        frame = frame.f_back
    file = frame.f_code.co_filename
    return not (is_library_file(file) or file.startswith("<frozen"))


def _may_be_cache(path: str) -> bool:
    holds_working_folder = Path.cwd().is_relative_to(path)
    is_installed = is_library_file(path) or path.startswith(_SYSTEM_FOLDERS)
    return not (holds_working_folder or is_installed or path.endswith(_SOURCES))

"""Wrapping a file function so that its paths go through an `Overlay`.

The overlay itself calls the very functions that are wrapped. `Diversion` tells its calls from the
program's, and lets them pass. `files` and `libraries` say which functions are wrapped, and how.
"""

import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from fdp_torch.instrument.isolation.overlay import Overlay
from fdp_torch.instrument.patches import Around, Patches

Original = Callable[..., Any]
"""The function that was wrapped. Its ``__name__`` tells which, where several share a wrapper."""

# These act on a link itself, and not on what it points to.
_NOT_FOLLOWING = ("lstat", "readlink", "mkdir")


class PathArgument(NamedTuple):
    """Where a function takes its path, by ``place`` or ``keyword``, and whether it ``writes``."""

    place: int
    keyword: str
    writes: bool


class _Caller(threading.local):
    is_overlay = False


class Diversion:
    """Wraps functions for as long as ``patches`` last.

    Attributes:
        open_paths: the path of each descriptor, for calls that name a file by ``dir_fd``.
    """

    def __init__(self, patches: Patches, overlay: Overlay) -> None:
        self.patches = patches
        self.overlay = overlay
        self.open_paths: dict[int, str] = {}
        self._caller = _Caller()

    def wrap(self, owner: object, name: str, wrapper: Around) -> None:
        """Have the program's calls go to ``wrapper``, if this system has such a function."""
        caller = self._caller

        def around(original: Original, *args: object, **kwargs: object) -> object:
            if caller.is_overlay:
                return original(*args, **kwargs)

            def as_program(*args: object, **kwargs: object) -> object:
                # What it calls in turn, such as an opener or a pickled object, is the program's.
                caller.is_overlay = False
                try:
                    return original(*args, **kwargs)
                finally:
                    caller.is_overlay = True

            as_program.__name__ = name
            caller.is_overlay = True
            try:
                return wrapper(as_program, *args, **kwargs)
            finally:
                caller.is_overlay = False

        if hasattr(owner, name):
            self.patches.wrap(owner, name, around)

    def absolute(
        self, path: Any, options: dict[str, Any], key: str = "dir_fd", *, follow: bool = True
    ) -> str | None:
        """`Overlay.absolute`, for a call whose ``options[key]`` may be a folder's descriptor.

        If the path is diverted, that descriptor is taken out of ``options``.
        """
        folder = options.get(key)
        if folder is not None and not os.path.isabs(path):
            if folder not in self.open_paths:
                return None
            path = os.path.join(self.open_paths[folder], os.fsdecode(path))
        full = self.overlay.absolute(path, follow=follow)
        if full is not None:
            options.pop(key, None)
        return full

    def path_replacer(self, argument: PathArgument) -> Around:
        """The wrapper for a function of which only one path needs to be replaced."""
        place, keyword, writes = argument

        def wrapper(original: Original, *args: object, **kwargs: object) -> object:
            # Imports ask about thousands of paths, mostly before anything has been written.
            if not writes and self.overlay.is_empty():
                return original(*args, **kwargs)
            path = args[place] if place < len(args) else kwargs.get(keyword)
            follow = original.__name__ not in _NOT_FOLLOWING and kwargs.get("follow_symlinks", True)
            full = self.absolute(path, kwargs, follow=bool(follow))
            if full is None:
                return original(*args, **kwargs)
            used = self.overlay.to_write(full) if writes else self.overlay.to_read(full)
            if place < len(args):
                return original(*args[:place], used, *args[place + 1 :], **kwargs)
            return original(*args, **kwargs | {keyword: used})

        return wrapper

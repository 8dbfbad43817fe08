"""A layer over the file system that takes all of a run's changes, and shows them to that run."""

import contextlib
import errno
import os
import shutil
import stat
from typing import Any


def _error(number: int, path: str) -> OSError:
    return OSError(number, os.strerror(number), path)


def _is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder.rstrip(os.sep) + os.sep)


def _is_kernels(path: str) -> bool:
    """Whether it is a device, or in /proc or /sys. Data also lies under /dev, as in /dev/shm."""
    if _is_within(path, "/dev/fd") or _is_within(path, "/proc") or _is_within(path, "/sys"):
        return True
    if not _is_within(path, "/dev") or not os.path.exists(path):
        return False
    return not os.path.isfile(path) and not os.path.isdir(path)


class Overlay:
    """Maps the paths that a program names to those that are used. It calls the real functions.

    Its whole state is in ``folder``, so that several processes can share it. Only that folder,
    devices and the kernel's own files are changed for real.
    """

    def __init__(self, folder: str) -> None:
        self._folder = os.path.realpath(folder)
        self._upper = os.path.join(self._folder, "files")
        self._removed = os.path.join(self._folder, "removed")

    def named(self, path: str) -> str:
        """The program's own name for a path that may lie in the layer."""
        if not _is_within(path, self._upper):
            return path
        drive, _, rest = path[len(self._upper) + 1 :].partition(os.sep)
        return f"{drive}:{os.sep}{rest}" if os.name == "nt" else path[len(self._upper) :] or os.sep

    def absolute(self, path: Any, *, follow: bool = True) -> str | None:
        """None for what is not diverted: a descriptor, or a path that is left alone."""
        if not isinstance(path, str | bytes | os.PathLike) or not (text := os.fsdecode(path)):
            return None
        full = self.named(os.path.normpath(os.path.join(self.named(os.getcwd()), text)))
        if _is_kernels(full):
            return None
        parent, name = os.path.split(full)
        full = os.path.realpath(full) if follow else os.path.join(os.path.realpath(parent), name)
        return None if _is_within(full, self._folder) or _is_kernels(full) else full

    @staticmethod
    def _under(root: str, path: str) -> str:
        return os.path.join(root, path.replace(":", "", os.name == "nt").lstrip(os.sep))

    def _mark(self, path: str) -> str:
        return self._under(self._removed, path) + ".removed"

    def _is_removed(self, path: str) -> bool:
        if not os.path.isdir(self._removed):
            return False
        while not os.path.exists(self._mark(path)):
            if path == (path := os.path.dirname(path)):
                return False
        return True

    def _is_below(self, path: str) -> bool:
        return os.path.lexists(path) and not self._is_removed(path)

    def to_read(self, path: str) -> str:
        upper = self._under(self._upper, path)
        is_own = os.path.lexists(upper) and not (os.path.isdir(upper) and self._is_below(path))
        return upper if is_own or self._is_removed(path) else path

    def exists(self, path: str) -> bool:
        return os.path.lexists(self.to_read(path))

    def to_write(self, path: str, *, keep: bool = True) -> str:
        """The copy to change, with the file's content if that is to be kept."""
        upper, source = self._under(self._upper, path), self.to_read(path)
        if not os.path.isdir(self.to_read(os.path.dirname(path))):
            raise _error(errno.ENOENT, path)
        os.makedirs(os.path.dirname(upper), exist_ok=True)
        if source != upper and os.path.lexists(source):
            mode = os.lstat(source).st_mode
            if stat.S_ISDIR(mode):
                os.makedirs(upper, exist_ok=True)
            elif keep and (stat.S_ISREG(mode) or stat.S_ISLNK(mode)):
                shutil.copy2(source, upper, follow_symlinks=False)
            else:
                open(upper, "ab").close()
        return upper

    def new_folder(self, path: str) -> str:
        """`to_write`, for a folder that may lack its parents too."""
        os.makedirs(upper := self._under(self._upper, path), exist_ok=True)
        return upper

    def entries(self, path: str) -> dict[str, "os.DirEntry[str]"]:
        if not os.path.isdir(self.to_read(path)):
            raise _error(errno.ENOTDIR if self.exists(path) else errno.ENOENT, path)
        found: dict[str, os.DirEntry[str]] = {}
        if self._is_below(path):
            with os.scandir(path) as below:
                found = {each.name: each for each in below}
            if os.path.isdir(self._under(self._removed, path)):
                found = {k: v for k, v in found.items() if not os.path.exists(self._mark(v.path))}
        if os.path.isdir(upper := self._under(self._upper, path)):
            with os.scandir(upper) as above:
                found |= {each.name: each for each in above}
        return found

    def has_changes_in(self, path: str) -> bool:
        roots = self._upper, self._removed
        return any(os.path.exists(self._under(root, path)) for root in roots) or self._is_removed(
            path
        )

    def remove(self, path: str) -> None:
        """A file, or a folder with all that it holds."""
        if not self.exists(path):
            raise _error(errno.ENOENT, path)
        upper = self._under(self._upper, path)
        if os.path.isdir(upper) and not os.path.islink(upper):
            shutil.rmtree(upper)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(upper)
        if os.path.lexists(path):
            os.makedirs(os.path.dirname(self._mark(path)), exist_ok=True)
            open(self._mark(path), "ab").close()

    def whole_copy(self, path: str) -> str:
        """`to_write`, for a folder with all that it holds."""
        if not self.exists(path):
            raise _error(errno.ENOENT, path)
        if os.path.isdir(copy := self.to_write(path)) and not os.path.islink(copy):
            for name in self.entries(path):
                self.whole_copy(os.path.join(path, name))
        return copy

"""A layer over the file system that takes all of a run's changes, and shows them to that run.

An absolute path of the program's comes in, and the path to use in its place goes out. A file that
is written is first copied to ``files/`` in the run's folder, under its whole path. A file that is
removed gets a mark in ``removed/``. The user's own files are only ever read.
"""

import contextlib
import errno
import os
import shutil
import stat


def _error(number: int, path: str) -> OSError:
    return OSError(number, os.strerror(number), path)


def _is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder.rstrip(os.sep) + os.sep)


def _is_folder(path: str) -> bool:
    return os.path.isdir(path) and not os.path.islink(path)


def _belongs_to_kernel(path: str) -> bool:
    """Whether it is a device, or in /proc or /sys. Data also lies under /dev, as in /dev/shm."""
    if any(_is_within(path, folder) for folder in ("/dev/fd", "/proc", "/sys")):
        return True
    if not _is_within(path, "/dev") or not os.path.exists(path):
        return False
    return not os.path.isfile(path) and not os.path.isdir(path)


def _under(root: str, path: str) -> str:
    """Where an absolute path stands below ``root``. A drive's letter becomes a folder."""
    if os.name == "nt":
        path = path.replace(":", "", 1)
    return os.path.join(root, path.lstrip(os.sep))


class Overlay:
    """Maps the paths that a program names to those that are used. It calls the real functions.

    Its whole state is in ``folder``, so that several processes can share it. Only that folder,
    devices and the kernel's own files are changed for real.
    """

    def __init__(self, folder: str) -> None:
        self._folder = os.path.realpath(folder)
        self._copies = os.path.join(self._folder, "files")
        self._removed = os.path.join(self._folder, "removed")
        # As it is before it is wrapped, since `is_empty` is asked at every read.
        self._access = os.access

    def is_empty(self) -> bool:
        """Whether the run has changed nothing yet, so that any path can be read as it is."""
        return not (self._access(self._copies, os.F_OK) or self._access(self._removed, os.F_OK))

    def named(self, path: str) -> str:
        """The program's own name for a path that may lie in the layer."""
        if not _is_within(path, self._copies):
            return path
        own = path.removeprefix(self._copies)
        if os.name == "nt":
            drive, _, rest = own.lstrip(os.sep).partition(os.sep)
            return f"{drive}:{os.sep}{rest}"
        return own or os.sep

    def absolute(self, path: object, *, follow: bool = True) -> str | None:
        """The form that the other methods take; None for a descriptor or a path that is left alone.

        Args:
            path: whatever the program gave a file function.
            follow: whether a link at the path's end is resolved too.
        """
        if not isinstance(path, str | bytes | os.PathLike) or not os.fsdecode(path):
            return None
        joined = os.path.join(self.named(os.getcwd()), os.fsdecode(path))
        full = self.named(os.path.normpath(joined))
        if _belongs_to_kernel(full):
            return None
        parent, name = os.path.split(full)
        full = os.path.realpath(full) if follow else os.path.join(os.path.realpath(parent), name)
        if _is_within(full, self._folder) or _belongs_to_kernel(full):
            return None
        return full

    def _mark(self, path: str) -> str:
        return _under(self._removed, path) + ".removed"

    def _is_removed(self, path: str) -> bool:
        """Whether the run has removed it, or a folder above it."""
        if not os.path.isdir(self._removed):
            return False
        while not os.path.exists(self._mark(path)):
            parent = os.path.dirname(path)
            if parent == path:
                return False
            path = parent
        return True

    def _shows_original(self, path: str) -> bool:
        return os.path.lexists(path) and not self._is_removed(path)

    def to_read(self, path: str) -> str:
        """The run's copy if it has one, and else the user's file."""
        copy = _under(self._copies, path)
        # A folder in the layer holds only the changes, so the user's own is the one to read.
        only_holds_changes = os.path.isdir(copy) and self._shows_original(path)
        is_own = os.path.lexists(copy) and not only_holds_changes
        return copy if is_own or self._is_removed(path) else path

    def exists(self, path: str) -> bool:
        return os.path.lexists(self.to_read(path))

    def to_write(self, path: str, *, keep: bool = True) -> str:
        """The copy to change, with the file's content if that is to be kept."""
        copy = _under(self._copies, path)
        source = self.to_read(path)
        if not os.path.isdir(self.to_read(os.path.dirname(path))):
            raise _error(errno.ENOENT, path)
        os.makedirs(os.path.dirname(copy), exist_ok=True)
        if source != copy and os.path.lexists(source):
            mode = os.lstat(source).st_mode
            if stat.S_ISDIR(mode):
                os.makedirs(copy, exist_ok=True)
            elif keep and (stat.S_ISREG(mode) or stat.S_ISLNK(mode)):
                shutil.copy2(source, copy, follow_symlinks=False)
            else:
                open(copy, "ab").close()
        return copy

    def new_folder(self, path: str) -> str:
        """`to_write`, for a folder that may lack its parents too."""
        copy = _under(self._copies, path)
        os.makedirs(copy, exist_ok=True)
        return copy

    def entries(self, path: str) -> dict[str, "os.DirEntry[str]"]:
        """A folder's content as the run sees it, by name."""
        if not os.path.isdir(self.to_read(path)):
            raise _error(errno.ENOTDIR if self.exists(path) else errno.ENOENT, path)
        found: dict[str, os.DirEntry[str]] = {}
        if self._shows_original(path):
            has_marks = os.path.isdir(_under(self._removed, path))
            with os.scandir(path) as originals:
                for entry in originals:
                    if not (has_marks and os.path.exists(self._mark(entry.path))):
                        found[entry.name] = entry
        copy = _under(self._copies, path)
        if os.path.isdir(copy):
            with os.scandir(copy) as copies:
                found |= {entry.name: entry for entry in copies}
        return found

    def has_changes_in(self, path: str) -> bool:
        """Whether the run has written or removed anything at or below a path."""
        if self._is_removed(path):
            return True
        return any(os.path.exists(_under(root, path)) for root in (self._copies, self._removed))

    def remove(self, path: str) -> None:
        """A file, or a folder with all that it holds."""
        if not self.exists(path):
            raise _error(errno.ENOENT, path)
        copy = _under(self._copies, path)
        if _is_folder(copy):
            shutil.rmtree(copy)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(copy)
        if os.path.lexists(path):
            os.makedirs(os.path.dirname(self._mark(path)), exist_ok=True)
            open(self._mark(path), "ab").close()

    def whole_copy(self, path: str) -> str:
        """`to_write`, for a folder with all that it holds."""
        if not self.exists(path):
            raise _error(errno.ENOENT, path)
        copy = self.to_write(path)
        if _is_folder(copy):
            for name in self.entries(path):
                self.whole_copy(os.path.join(path, name))
        return copy

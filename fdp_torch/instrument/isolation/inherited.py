"""Cutting a process off from the open files and shared memory through which others would see it.

A forked child has all of its parent's. These functions need Linux.
"""

import contextlib
import ctypes
import gc
import mmap
import os
import shutil
import stat
import sys
import tempfile
from pathlib import Path

from fdp_torch.instrument.forking import open_descriptors
from fdp_torch.instrument.isolation import linux

# A larger file that is open for writing is not copied for each run. Writes to it fail.
_MOST_COPIED = 2**28
# Flags of mmap(2) and mremap(2) that Python does not name.
_FIXED = 0x10
_NO_RESERVE = 0x4000
_MOVE_TO = 3


def _is_data(name: str) -> bool:
    """Whether a shared map is of a file or of plain memory, and not of a device such as a GPU."""
    if name.startswith(("/dev/shm/", "/dev/zero", "[anon_shmem")):
        return True
    return os.path.isfile(name) or (name.endswith(" (deleted)") and not name.startswith("/dev/"))


def _path_to(name: str, inode: int) -> str:
    """A mapped file that was deleted can still be opened through a descriptor."""
    for number, status in open_descriptors().items():
        if status.st_ino == inode and os.readlink(link := f"/proc/self/fd/{number}") == name:
            return link
    return name


def _map_privately(start: int, size: int, path: str, offset: int) -> None:
    access = mmap.PROT_READ | mmap.PROT_WRITE
    flags = mmap.MAP_PRIVATE | _FIXED | _NO_RESERVE
    # Past the diversion of files, which would put a file of its own in this one's place.
    descriptor = linux.libc("open", os.fsencode(path), os.O_RDONLY)
    try:
        linux.libc("mmap", start, size, access, flags, descriptor, offset)
    finally:
        os.close(descriptor)


def _copy_in_place(start: int, size: int) -> None:
    access = mmap.PROT_READ | mmap.PROT_WRITE
    copy = linux.libc("mmap", None, size, access, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1, 0)
    ctypes.memmove(copy, start, size)
    linux.libc("mremap", copy, size, size, _MOVE_TO, start)


def unshare_memory(address: int | None = None) -> None:
    """Keep writes to shared maps in this process: to all, or to the one that holds ``address``."""
    for line in os.fsdecode(Path("/proc/self/maps").read_bytes()).splitlines():
        span, access, offset, _, inode, *rest = line.split(maxsplit=5)
        start, end = (int(part, 16) for part in span.split("-"))
        name = "".join(rest)
        is_meant = address is None or start <= address < end
        if access != "rw-s" or not is_meant or not _is_data(name):
            continue
        try:
            _map_privately(start, end - start, _path_to(name, int(inode)), int(offset, 16))
        except OSError:
            # There is no file to open.
            _copy_in_place(start, end - start)


def _own_file(number: int, size: int, folder: Path) -> int:
    """The same content at the same position, in a file whose changes nobody else sees."""
    # Windows has no such module.
    import fcntl

    flags = fcntl.fcntl(number, fcntl.F_GETFL)
    access = flags & os.O_ACCMODE
    path = f"/proc/self/fd/{number}"
    if access == os.O_RDONLY or (access == os.O_RDWR and size > _MOST_COPIED):
        # Opened anew, since an inherited descriptor shares its position.
        own = os.open(path, os.O_RDONLY)
    else:
        own, copy = tempfile.mkstemp(dir=folder)
        if access == os.O_RDWR:
            shutil.copyfile(path, copy)
        os.ftruncate(own, size)
        fcntl.fcntl(own, fcntl.F_SETFL, flags & os.O_APPEND)
    os.lseek(own, os.lseek(number, 0, os.SEEK_CUR), os.SEEK_SET)
    return own


def _is_only_read(number: int, status: os.stat_result) -> bool:
    """Whether it is a folder, or a source of randomness."""
    name = os.readlink(f"/proc/self/fd/{number}")
    return stat.S_ISDIR(status.st_mode) or name in ("/dev/random", "/dev/urandom")


def _keep_journals_in_memory() -> None:
    """An open SQLite database would make its journal beside the real file."""
    if (sqlite := sys.modules.get("sqlite3")) is None:
        return
    kinds = sqlite.Connection, *sqlite.Connection.__subclasses__()
    for each in gc.get_referrers(*kinds):
        if type(each) in kinds:
            with contextlib.suppress(sqlite.Error):
                cursor = sqlite.Cursor(each)
                # To leave that mode would delete the real log.
                if cursor.execute("pragma journal_mode").fetchone() != ("wal",):
                    cursor.execute("pragma journal_mode = memory")


def detach(folder: Path) -> None:
    """Open files become copies in ``folder``, and sockets, pipes and devices lead nowhere.

    The three standard streams are left to the caller.
    """
    unshare_memory()
    for number, status in open_descriptors().items():
        if number <= 2 or _is_only_read(number, status):
            continue
        own = None
        if stat.S_ISREG(status.st_mode):
            with contextlib.suppress(OSError):
                own = _own_file(number, status.st_size, folder)
        if own is None:
            own = os.open(os.devnull, os.O_RDWR)
        os.dup2(own, number, inheritable=False)
        os.close(own)
    _keep_journals_in_memory()

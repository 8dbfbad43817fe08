"""An audit's private folder. It holds copies of the user's data, so it must not outlast a kill.

`run_folder` makes it for one audit, and `emptied` clears it after each run.
"""

import contextlib
import os
import secrets
import shutil
import socket
import stat
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from fdp_torch.instrument import processes
from fdp_torch.watch import run_files


def remove(path: Path) -> None:
    """Delete a file or a folder, also one that the program has made read-only."""
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)
        return
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IRWXU)
    for parent, names, _ in os.walk(path):
        for inner in (Path(parent, name) for name in names):
            with contextlib.suppress(OSError):
                if not inner.is_symlink():
                    inner.chmod(stat.S_IRWXU)
    shutil.rmtree(path, ignore_errors=True)


def _end_what_is_left(folder: Path, spare: int | None = None) -> None:
    left = processes.started_with(run_files.FURTHER, str(folder))
    processes.kill_each(pid for pid in left if pid != spare)


@contextlib.contextmanager
def emptied(folder: Path, spare: int | None = None) -> Iterator[None]:
    """One run's use of ``folder``. Afterwards its files are deleted, and its processes ended.

    Every run has the same folder, so that no path differs between them.

    Args:
        folder: the run's folder. It stays, since the kernel's limit on writes is tied to it.
        spare: the pid of a process that outlasts the run.
    """
    (folder / "tmp").mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        _end_what_is_left(folder, spare)
        for entry in folder.glob("*"):
            if entry.name != run_files.CALIBRATIONS:
                remove(entry)


@contextlib.contextmanager
def _holding(folder: Path) -> Iterator[None]:
    """Lock a folder's name, and remove the folder at the end. Raises ``Timeout`` if it is held."""
    lock = folder.with_suffix(".lock")
    with FileLock(lock, timeout=0):
        try:
            yield
        finally:
            _end_what_is_left(folder / "run")
            remove(folder)
    lock.unlink(missing_ok=True)


@contextlib.contextmanager
def run_folder() -> Iterator[Path]:
    """The path for each run's folder, in one that only the user can read.

    What killed audits have left is removed first.
    """
    # Machines may share a temporary folder and yet not see each other's locks.
    owner = zlib.crc32(os.fsencode(f"{socket.gethostname()} {os.path.expanduser('~')}"))
    root = Path(tempfile.gettempdir()).resolve()
    prefix = f"fdp-{owner:08x}-"
    for left in root.glob(prefix + "?" * 8):
        with contextlib.suppress(Timeout, OSError), _holding(left):
            pass
    folder = root / (prefix + secrets.token_hex(4))
    with _holding(folder):
        folder.mkdir(mode=stat.S_IRWXU)
        yield folder / "run"

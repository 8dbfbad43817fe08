"""An audit's private folder. It holds copies of the user's data, so it must not outlast a kill."""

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
from fdp_torch.watch import child


def remove_run(folder: Path) -> None:
    """End what a further run has left running, and delete the run's folder."""
    processes.kill_each(processes.started_with(child.FURTHER, str(folder)))
    for parent, names, _ in os.walk(folder):
        # Nothing can be deleted in a folder that the program has made read-only.
        for path in (Path(parent, name) for name in names):
            with contextlib.suppress(OSError):
                if not path.is_symlink():
                    path.chmod(stat.S_IRWXU)
    shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def _holding(folder: Path) -> Iterator[None]:
    """Lock a folder's name, and remove the folder at the end. Raises ``Timeout`` if it is held."""
    lock = folder.with_suffix(".lock")
    with FileLock(lock, timeout=0):
        try:
            yield
        finally:
            remove_run(folder / "run")
            shutil.rmtree(folder, ignore_errors=True)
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

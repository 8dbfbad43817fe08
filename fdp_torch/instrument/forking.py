"""Forking a live process: whether a fork would be a true copy, and a handle on the child.

A child has only the thread that forked it, and shares its parent's open files. `can_fork` says
whether that matters. It needs Linux's /proc.
"""

import contextlib
import os
import stat
import warnings
from collections.abc import Callable, Collection
from pathlib import Path

from fdp_torch.instrument import processes

# Arrow's allocator has a thread that only returns freed memory, and a child does without it.
_DISPENSABLE_THREADS = frozenset({"jemalloc_bg_thd"})


def fork() -> int:
    """``os.fork``, without the warning that a child may hang. Callers watch for that."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*fork\(\)")
        return os.fork()


class Forked:
    """A child of this process that does ``work``, with the methods of ``subprocess.Popen``."""

    def __init__(self, work: Callable[[], object]) -> None:
        self._status: int | None = None
        self.pid = fork()
        if self.pid == 0:
            try:
                work()
            finally:
                os._exit(1)

    def _reap(self, options: int) -> None:
        if self._status is not None:
            return
        try:
            pid, status = os.waitpid(self.pid, options)
        except ChildProcessError:
            # The user's program ignores SIGCHLD, so no status is kept.
            self._status = 0
            return
        if pid:
            self._status = os.waitstatus_to_exitcode(status)

    def poll(self) -> int | None:
        self._reap(os.WNOHANG)
        return self._status

    def wait(self) -> int:
        self._reap(0)
        return self._status or 0


def open_descriptors() -> dict[int, os.stat_result]:
    """This process's open files, by their descriptors."""
    found = {}
    for number in map(int, os.listdir("/proc/self/fd")):
        # The listing's own is closed by now.
        with contextlib.suppress(OSError):
            found[number] = os.fstat(number)
    return found


def has_other_threads() -> bool:
    """Whether a child would lack a thread that it may wait for, such as OpenMP's or CUDA's."""
    if not _other_threads():
        return False
    # Pools that are made for it, such as OpenBLAS's, end at a fork and start again on demand.
    Forked(lambda: None).wait()
    return bool(_other_threads())


def _other_threads() -> list[str]:
    names = []
    for thread in os.listdir("/proc/self/task"):
        if int(thread) != os.getpid():
            with contextlib.suppress(OSError):
                names.append(Path("/proc/self/task", thread, "comm").read_text().strip())
    return [name for name in names if name not in _DISPENSABLE_THREADS]


def can_fork(own_descriptors: Collection[int]) -> bool:
    """Whether each child would go on as this process would, and leave no trace for the next.

    Args:
        own_descriptors: those that the caller replaces or closes in each child.
    """
    for number, status in open_descriptors().items():
        has_no_position = stat.S_ISCHR(status.st_mode) or stat.S_ISDIR(status.st_mode)
        if number not in own_descriptors and not has_no_position:
            return False
    # These permissions mark a mapping that is writable and shared.
    has_shared_memory = b" rw-s " in Path("/proc/self/maps").read_bytes()
    has_children = len(processes.family(os.getpid())) > 1
    return not (has_shared_memory or has_children or has_other_threads())

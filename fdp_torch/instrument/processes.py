"""Finding and ending the processes of a run. Without Linux's /proc, only their group is known."""

import contextlib
import ctypes
import os
import signal
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol

# Options of prctl(2).
_SET_DEATH_SIGNAL = 1
_SET_CHILD_SUBREAPER = 36
# Fields of /proc/PID/stat, counted from the one after the program's name.
_PARENT = 1
_CPU_TIMES = slice(11, 15)


class Process(Protocol):
    """As much of ``subprocess.Popen`` as a run needs."""

    @property
    def pid(self) -> int: ...

    def poll(self) -> int | None: ...

    def wait(self) -> int: ...


def die_with_parent() -> None:
    """Have Linux kill this process when its parent ends."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_DEATH_SIGNAL, signal.SIGKILL)


def outlive_parent() -> None:
    """Undo `die_with_parent`."""
    ctypes.CDLL(None).prctl(_SET_DEATH_SIGNAL, 0)


def adopt_orphans() -> None:
    """Have Linux make this process the parent of each descendant that loses its own."""
    ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1)


def _read(pid: int, name: str) -> bytes:
    """Empty once the process has ended."""
    try:
        return Path(f"/proc/{pid}/{name}").read_bytes()
    except OSError:
        return b""


def _stat(pid: int) -> list[bytes]:
    return _read(pid, "stat").rpartition(b")")[2].split()


def _all() -> list[int]:
    return [int(folder.name) for folder in Path("/proc").glob("[0-9]*")]


def family(root: int) -> list[int]:
    """A process and its descendants, to which launchers give process groups of their own."""
    children: dict[int, list[int]] = {}
    for pid in _all():
        if fields := _stat(pid):
            children.setdefault(int(fields[_PARENT]), []).append(pid)
    members = [root]
    for member in members:
        members += children.get(member, [])
    return members


def started_with(variable: str, value: str) -> list[int]:
    """The processes with this in their environment, also those whose parent has ended."""
    entry = os.fsencode(f"{variable}={value}")
    return [pid for pid in _all() if entry in _read(pid, "environ").split(b"\0")]


def cpu_ticks(root: int) -> int:
    """The processor time that a process and its descendants have used."""
    return sum(int(ticks) for pid in family(root) for ticks in _stat(pid)[_CPU_TIMES])


def handles(pid: int, number: int) -> bool:
    """Whether a process has set a handler for this signal."""
    caught = _read(pid, "status").partition(b"SigCgt:")[2].split()
    if not caught:
        return False
    # A mask in hexadecimal, whose lowest bit is signal 1.
    mask = int(caught[0], 16)
    return bool(mask >> (number - 1) & 1)


def kill_each(pids: Iterable[int]) -> None:
    for pid in pids:
        with contextlib.suppress(OSError):
            # Windows has no SIGKILL, and its SIGTERM is as final.
            os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))


def kill(process: Process, *, has_own_group: bool) -> None:
    """End a process with all that it has started."""
    if process.poll() is None:
        kill_each(family(process.pid))
    if has_own_group and os.name == "posix":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def failure_of(status: int) -> str | None:
    """An exit status in words; None for a success."""
    if status < 0:
        return f"was killed by {signal.Signals(-status).name}"
    return f"failed with exit status {status}" if status else None

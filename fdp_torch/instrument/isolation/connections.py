"""Letting a run connect only to itself, whichever program or compiled library asks.

Linux stops each attempt and asks us; see seccomp_unotify(2). To forbid all connections would be
simpler, but the processes of a distributed training must reach each other.
"""

import contextlib
import ctypes
import errno
import functools
import os
import platform
import re
import select
import socket
import struct
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from fdp_torch.instrument import processes
from fdp_torch.instrument.isolation import linux


class _Machine(NamedTuple):
    """The kernel's code for an architecture, and its numbers for three system calls."""

    code: int
    seccomp: int
    connect: int
    sendto: int


_MACHINES = {
    "x86_64": _Machine(0xC000003E, seccomp=317, connect=42, sendto=44),
    "aarch64": _Machine(0xC00000B7, seccomp=277, connect=203, sendto=206),
}
# From linux/seccomp.h and linux/bpf_common.h.
_SET_FILTER = 1
_NEW_LISTENER = 8
_CONTINUE = 1
_ALLOW = 0x7FFF0000
_ASK = 0x7FC00000
_LOAD = 0x20
_IF_EQUAL = 0x15
_RETURN = 0x06
_RECEIVE = 0xC0502100
_SEND = 0xC0182101
_QUESTION = struct.Struct("=QI4xi12x6Q")
_ANSWER = struct.Struct("=QqiI")
# The size of a sockaddr_storage.
_LONGEST_ADDRESS = 128
_DNS_PORT = 53
# These look up users and host names, or share out the GPU.
_SERVICES = re.compile(r"/(nscd|sss|systemd/userdb|systemd/resolve|nvidia-[\w-]+)/")


def _filter(machine: _Machine) -> bytes:
    """Ask about ``connect``, and about ``sendto`` with an address."""
    # Each line has an operation, the lines to skip if it is true and if it is false, and a value.
    lines = [
        (_LOAD, 0, 0, 4),  # the architecture
        (_IF_EQUAL, 0, 5, machine.code),
        (_LOAD, 0, 0, 0),  # the system call
        (_IF_EQUAL, 4, 0, machine.connect),
        (_IF_EQUAL, 0, 2, machine.sendto),
        (_LOAD, 0, 0, 56),  # the length of sendto's address
        (_IF_EQUAL, 0, 1, 0),
        (_RETURN, 0, 0, _ALLOW),
        (_RETURN, 0, 0, _ASK),
    ]
    return b"".join(struct.pack("=HBBI", *line) for line in lines)


def _install() -> int:
    """Filter this thread and all that it starts. The questions come on the returned descriptor."""
    machine = _MACHINES[platform.machine()]
    code = _filter(machine)
    buffer = ctypes.create_string_buffer(code)
    program = struct.pack("HP", len(code) // 8, ctypes.addressof(buffer))
    linux.forgo_new_privileges()
    return linux.call(machine.seccomp, _SET_FILTER, _NEW_LISTENER, program)


@functools.cache
def can_be_guarded() -> bool:
    if sys.platform != "linux" or platform.machine() not in _MACHINES:
        return False
    # An older kernel asks too, but cannot be told to go ahead.
    if [int(part) for part in re.findall(r"\d+", platform.release())[:2]] < [5, 5]:
        return False
    try:
        # The filter ends with the thread that has tried it.
        with ThreadPoolExecutor(1) as thread:
            os.close(thread.submit(_install).result())
    except OSError:
        return False
    return True


def _sockets_of(root: int, *tables: str) -> Iterator[list[str]]:
    """The rows of these tables in /proc/net whose sockets a process or its descendants hold."""
    held = set()
    for pid in processes.family(root):
        with contextlib.suppress(OSError):
            for link in Path(f"/proc/{pid}/fd").iterdir():
                with contextlib.suppress(OSError):
                    held.add(os.readlink(link))
    for table in tables:
        inode = 6 if table == "unix" else 9
        with contextlib.suppress(FileNotFoundError):
            lines = os.fsdecode(Path("/proc/net", table).read_bytes()).split("\n")[1:]
            for row in (line.split(maxsplit=inode + 1) for line in lines):
                if len(row) > inode and f"socket:[{row[inode]}]" in held:
                    yield row


def _is_this_machine(family: int, host: bytes, scope: int) -> bool:
    rest = (0, 0, scope) if family == socket.AF_INET6 else (0,)
    try:
        with socket.socket(family) as trial:
            trial.bind((socket.inet_ntop(family, host), *rest))
    except OSError:
        return False
    return True


def may_reach(address: bytes, root: int) -> bool:
    """Whether a ``sockaddr`` is a name service's, or that of a socket in the run of ``root``."""
    family = int.from_bytes(address[:2], sys.byteorder)
    if family == socket.AF_UNIX:
        name = address[2:]
        # An abstract name begins with a zero, and /proc shows its zeros as @.
        is_abstract = name.startswith(b"\0")
        path = os.fsdecode(name.replace(b"\0", b"@") if is_abstract else name.partition(b"\0")[0])
        is_service = _SERVICES.search(path) is not None
        return is_service or any(row[7:] == [path] for row in _sockets_of(root, "unix"))
    if family not in (socket.AF_INET, socket.AF_INET6):
        return family in (socket.AF_UNSPEC, socket.AF_NETLINK)
    port = int.from_bytes(address[2:4], "big")
    if port == _DNS_PORT:
        return True
    host = address[4:8] if family == socket.AF_INET else address[8:24]
    if not _is_this_machine(family, host, int.from_bytes(address[24:28], sys.byteorder)):
        return False
    rows = _sockets_of(root, "tcp", "tcp6", "udp", "udp6")
    return any(row[1].endswith(f":{port:04X}") for row in rows)


class Guard(contextlib.AbstractContextManager["Guard"]):
    """Answers for one run. Its first process calls `install`, and ours then `serve` in a loop."""

    def __init__(self) -> None:
        self._ours, self._theirs = socket.socketpair()
        self._questions: int | None = None

    def __exit__(self, *_: object) -> None:
        self._ours.close()
        self._theirs.close()
        if self._questions is not None:
            os.close(self._questions)

    def install(self) -> None:
        if can_be_guarded():
            questions = _install()
            socket.send_fds(self._theirs, [b"."], [questions])
            os.close(questions)

    def serve(self, root: int, seconds: float) -> None:
        """Wait up to ``seconds`` for a question from the run of process ``root``, and answer it."""
        if not can_be_guarded():
            time.sleep(seconds)
            return
        waiting = select.poll()
        waiting.register(self._ours if self._questions is None else self._questions, select.POLLIN)
        if not any(events & select.POLLIN for _, events in waiting.poll(1000 * seconds)):
            return
        if self._questions is None:
            self._questions = socket.recv_fds(self._ours, 1, 1)[1][0]
            return
        # The one who asks may have been killed meanwhile, or a signal may have come for us.
        with contextlib.suppress(FileNotFoundError, InterruptedError):
            self._answer(self._questions, root)

    @staticmethod
    def _answer(questions: int, root: int) -> None:
        # Windows has no such module.
        import fcntl

        question = fcntl.ioctl(questions, _RECEIVE, bytes(_QUESTION.size))
        ticket, pid, call, *arguments = _QUESTION.unpack(question)
        is_connect = call == _MACHINES[platform.machine()].connect
        pointer, length = arguments[1:3] if is_connect else arguments[4:6]
        try:
            with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
                address = os.pread(memory.fileno(), min(length, _LONGEST_ADDRESS), pointer)
            is_allowed = may_reach(address, root)
        except (OSError, ValueError, OverflowError):
            is_allowed = False
        if is_allowed:
            answer = _ANSWER.pack(ticket, 0, 0, _CONTINUE)
        else:
            answer = _ANSWER.pack(ticket, 0, -errno.ECONNREFUSED, 0)
        fcntl.ioctl(questions, _SEND, answer)

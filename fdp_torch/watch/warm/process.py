"""The auditor's side of the warm process: starting it, and making further runs as its forks.

The warm process is the script itself, confined like any further run, and paused after its imports.
It is forked from the auditor, which has imported torch already. If the script could tell, because
it first sets a variable or shadows a library, it is started as a new Python instead.

A *further run* is a repeat of the script that the audit makes for its tests. It is *confined*:
kept from the user's files and from the network.
"""

import contextlib
import gc
import os
import pickle
import select
import shutil
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

from fdp_torch.instrument import as_main, forking, processes
from fdp_torch.instrument.isolation import connections
from fdp_torch.instrument.processes import Process
from fdp_torch.runtime.console import flush_streams
from fdp_torch.watch import child, run_files, scratch
from fdp_torch.watch.launcher import Launcher, Setting, confines_programs
from fdp_torch.watch.tasks import Ending, Host, Result, Task
from fdp_torch.watch.warm.server import NUMBER, Server

_Start = Callable[[Sequence[str], Setting, socket.socket], Process]


class _StopAtOnce:
    """The task of any other process that imports torch before the pause. It ends the attempt."""

    purpose = "to import the script's libraries"

    def start(self, host: Host) -> NoReturn:
        host.stop()


class _ForkedRun:
    """A run that the warm process has just been asked to fork, as a `Process`."""

    def __init__(self, link: socket.socket) -> None:
        self._link = link
        self._status: int | None = None
        self.pid = self._next_number()

    def _next_number(self) -> int:
        answer = self._link.recv(NUMBER.size, socket.MSG_WAITALL)
        if len(answer) < NUMBER.size:
            raise ConnectionResetError("the warm process has ended")
        return int(NUMBER.unpack(answer)[0])

    def poll(self) -> int | None:
        if self._status is None and select.select([self._link], [], [], 0)[0]:
            self.wait()
        return self._status

    def wait(self) -> int:
        if self._status is None:
            self._status = self._next_number()
        return self._status


class WarmProcess:
    """A paused script. `warm_process` makes one."""

    def __init__(
        self, launcher: Launcher, link: socket.socket, guard: connections.Guard, pid: int
    ) -> None:
        self._launcher = launcher
        self._link = link
        self._guard = guard
        self.pid = pid

    def run(self, task: Task[Result], *, most_idle: float) -> Ending[Result]:
        """Make one further run. It ends if it does nothing for ``most_idle`` seconds."""
        folder = self._launcher.folder
        try:
            with scratch.emptied(folder, spare=self.pid):
                # Each run finds what the script had written by the pause.
                template = folder.with_name(run_files.TEMPLATE)
                shutil.copytree(template, folder, symlinks=True, dirs_exist_ok=True)
                (folder / run_files.TASK).write_bytes(pickle.dumps(task))
                # Any one byte asks for a fork.
                self._link.sendall(b".")
                return self._launcher.finish(_ForkedRun(self._link), self._guard, most_idle)
        except OSError as error:
            return Ending((), f"could not be forked ({type(error).__name__})")


@contextlib.contextmanager
def warm_process(line: Sequence[str], launcher: Launcher) -> Iterator[WarmProcess | None]:
    """The command ``line``, paused after its imports; None if it cannot be forked from there.

    That is so for a shell script or a launcher, for a script that has started a thread or CUDA by
    then, and on macOS, whose system libraries do not survive a fork.
    """
    starts: list[_Start] = []
    if sys.platform == "linux" and len(line) > 1 and _is_our_python(line[0]):
        starts.append(_as_new_python)
        # A library that was imported before the diversion may have kept an undiverted function.
        may_fork = confines_programs() and as_main.can_run_as_main(line[1:])
        if may_fork and not forking.has_other_threads():
            starts.insert(0, _as_fork)
    for start in starts:
        with contextlib.ExitStack() as stack:
            warm, may_retry = _attempt(start, line, launcher, stack)
            if warm is not None:
                yield warm
                return
        if not may_retry:
            break
    yield None


def _is_our_python(program: str) -> bool:
    """Under any of its names. Another environment may link to the same file from its own folder."""
    is_beside_ours = os.path.dirname(program) == os.path.dirname(sys.executable)
    return is_beside_ours and os.path.samefile(program, sys.executable)


def _attempt(
    start: _Start, line: Sequence[str], launcher: Launcher, stack: contextlib.ExitStack
) -> tuple[WarmProcess | None, bool]:
    """The warm process, which ends with ``stack``. If there is none, whether a new Python helps."""
    folder = launcher.folder
    template = folder.with_name(run_files.TEMPLATE)
    stack.enter_context(scratch.emptied(folder))
    stack.callback(scratch.remove, template)
    guard = stack.enter_context(connections.Guard())
    ours, theirs = socket.socketpair()
    stack.enter_context(ours)
    (folder / run_files.TASK).write_bytes(pickle.dumps(_StopAtOnce()))
    with theirs, launcher.setting(guard) as setting:
        process = start(line, setting, theirs)
    stack.callback(processes.kill, process, has_own_group=True)
    launcher.wait(process, guard)
    if not (folder / run_files.PAUSED).exists():
        has_failed = bool(process.poll())
        return None, has_failed or (folder / run_files.NEEDS_OWN_IMPORTS).exists()
    (folder / run_files.STOPPED).unlink(missing_ok=True)
    template.mkdir()
    for entry in list(folder.iterdir()):
        entry.rename(template / entry.name)
    return WarmProcess(launcher, ours, guard, process.pid), False


def _as_new_python(line: Sequence[str], setting: Setting, link: socket.socket) -> Process:
    setting.environment[run_files.WARM_LINK] = str(link.fileno())
    return setting.popen(line, pass_fds=[link.fileno()])


def _as_fork(line: Sequence[str], setting: Setting, link: socket.socket) -> Process:
    def become_script() -> NoReturn:
        as_main.reset_signals()
        setting.enter()
        # The auditor's objects must never be finalised, since the script reuses their descriptors.
        gc.freeze()
        for number in forking.open_descriptors():
            # 0 to 2 are the standard streams.
            if number > 2 and number != link.fileno():
                os.close(number)
        Server(link.detach(), child.joined())
        as_main.run_as_main(line[1:])

    flush_streams()
    return forking.Forked(become_script)

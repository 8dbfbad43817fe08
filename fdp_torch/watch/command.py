"""Running the watched command, for real and in further runs, and passing signals on to it."""

import contextlib
import os
import pickle
import signal
import sys
import textwrap
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from subprocess import Popen
from typing import Any

from fdp_torch.errors import InputError
from fdp_torch.instrument import processes
from fdp_torch.instrument.isolation.programs import is_python
from fdp_torch.instrument.processes import Process
from fdp_torch.runtime.console import show
from fdp_torch.watch import child, launcher
from fdp_torch.watch.launcher import Launcher
from fdp_torch.watch.tasks import Ending, Task

_GRACE_SECONDS = 5.0
_ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
# Schedulers warn a job with these, so that it saves a checkpoint or asks to be queued again.
_WARNING = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM, signal.SIGXCPU, signal.SIGURG)
_FROM_KEYS = (signal.SIGINT, signal.SIGQUIT)
# At the next request to end, the command is killed.
_MOST_REQUESTS = 2


def _terminal_group() -> int | None:
    """The process group to which the terminal sends Ctrl-C; None without a terminal."""
    try:
        with open("/dev/tty") as terminal:
            return os.tcgetpgrp(terminal.fileno())
    except OSError:
        return None


def _end_group(process: Process) -> None:
    """What a failed script has started gets a moment to end by itself."""
    deadline = time.monotonic() + _GRACE_SECONDS
    with contextlib.suppress(ProcessLookupError, PermissionError):
        while time.monotonic() < deadline:
            os.killpg(process.pid, 0)
            time.sleep(0.05)
    processes.kill(process, has_own_group=True)


def _pass_on(number: int, process: Process, *, has_own_group: bool) -> None:
    """The command gets a signal once, whether or not a terminal has sent it there too."""
    with contextlib.suppress(ProcessLookupError):
        if has_own_group and number in _ENDING:
            os.killpg(process.pid, number)
        elif number not in _FROM_KEYS or _terminal_group() != os.getpgrp():
            os.kill(process.pid, number)


class Command:
    """Hears signals for as long as `listening` lasts. Any of them ends the further runs.

    Attributes:
        signals: those that have come.
        has_joined: whether a Python process of the real run has found its task.
    """

    def __init__(
        self, line: Sequence[str], folder: Path, timeout: float, *, verbose: bool = False
    ) -> None:
        self._verbose = verbose
        self._line = line
        self._folder = folder
        self._launcher = Launcher(folder, timeout, "--timeout", lambda: bool(self.signals))
        self.signals: list[int] = []
        self.has_joined = False

    @property
    def is_interrupted(self) -> bool:
        return any(number in _ENDING for number in self.signals)

    @property
    def can_be_confined(self) -> bool:
        return launcher.confines_programs() or is_python(self._line[0], self._line[1:])

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        heeded = [each for each in _ENDING + _WARNING if signal.getsignal(each) != signal.SIG_IGN]
        earlier = {
            each: signal.signal(each, lambda n, _: self.signals.append(n)) for each in heeded
        }
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)

    def _start(self, task: Task[Any], **options: Any) -> Process:
        (self._folder / child.TASK).write_bytes(pickle.dumps(task))
        if self._verbose:
            options["env"][child.VERBOSE] = "1"
        try:
            return Popen(self._line, **options)
        except OSError as error:
            raise InputError(f"cannot run {self._line[0]}: {error.strerror}") from None

    def further_run(self, task: Task[Any]) -> Ending[Any]:
        ending = self._launcher.run(lambda setting: self._start(task, **setting.popen_options()))
        if self._verbose:
            child.say(f"a further run {ending.failure or 'has ended'}. Its output:")
            show(textwrap.indent(ending.output.rstrip(), "  | ", lambda _: True), sys.stderr)
        return ending

    def real_run(self, task: Task[Any]) -> Ending[Any]:
        has_own_group = _terminal_group() is None
        with launcher.emptied(self._folder):
            heard = len(self.signals)
            process = self._start(
                task,
                env=launcher.environment_for(self._folder),
                preexec_fn=processes.die_with_parent,
                start_new_session=has_own_group,
                close_fds=False,
            )
            self._follow(process, heard, has_own_group=has_own_group)
            status = process.wait()
            if status and has_own_group:
                _end_group(process)
            self.has_joined = (self._folder / child.JOINED).exists()
            failure = "was interrupted" if self.is_interrupted else processes.failure_of(status)
            return Ending(launcher.results_in(self._folder), failure)

    def _follow(self, process: Process, heard: int, *, has_own_group: bool) -> None:
        """Pass signals on until the command ends. The first ``heard`` came before it began."""
        held = set(self.signals[:heard])
        requests = 0
        while process.poll() is None:
            due = self.signals[heard:]
            heard += len(due)
            for number in [each for each in held if self._is_ready_for(each, process)]:
                held.remove(number)
                due.append(number)
            for number in due:
                requests += number in _ENDING
                if requests > _MOST_REQUESTS:
                    processes.kill(process, has_own_group=has_own_group)
                    return
                _pass_on(number, process, has_own_group=has_own_group)
            time.sleep(launcher.POLL_SECONDS)

    def _is_ready_for(self, number: int, process: Process) -> bool:
        """A warning would kill a script that has yet to set its handler."""
        has_stepped = any(self._folder.glob(child.RESULTS))
        return number in _ENDING or has_stepped or processes.handles(process.pid, number)

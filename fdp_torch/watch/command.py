"""The real run of the watched command, and the signals that are passed on to it.

The command runs as it would alone: in a new process, with our streams, files and terminal. Only
its environment differs, so that each of its Python processes finds the task.
"""

import contextlib
import os
import pickle
import secrets
import signal
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from subprocess import Popen

from fdp_torch.errors import InputError
from fdp_torch.instrument import processes
from fdp_torch.instrument.processes import Process
from fdp_torch.watch import launcher, run_files, scratch
from fdp_torch.watch.tasks import Ending, Result, Task

# How long the processes of a failed script get to end by themselves.
_GRACE_SECONDS = 5.0
_ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
# Schedulers warn a job with these, so that it saves a checkpoint or asks to be queued again.
_WARNING = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM, signal.SIGXCPU, signal.SIGURG)
_FROM_KEYS = (signal.SIGINT, signal.SIGQUIT)
# So many requests to end are passed on. At the next, the command is killed.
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
            time.sleep(launcher.POLL_SECONDS)
    processes.kill(process, has_own_group=True)


def _pass_on(number: int, process: Process, *, has_own_group: bool) -> None:
    """The command gets a signal once, whether or not a terminal has sent it there too."""
    with contextlib.suppress(ProcessLookupError):
        if has_own_group and number in _ENDING:
            os.killpg(process.pid, number)
        elif number not in _FROM_KEYS or _terminal_group() != os.getpgrp():
            os.kill(process.pid, number)


class Command:
    """The command ``line``, whose processes talk to us through ``folder``.

    Attributes:
        signals: those that have come while `catching_signals`.
        has_joined: whether a Python process of the real run has found its task.
    """

    def __init__(self, line: Sequence[str], folder: Path, *, verbose: bool = False) -> None:
        self._line = line
        self._folder = folder
        self._verbose = verbose
        self.signals: list[int] = []
        self.has_joined = False

    @property
    def is_interrupted(self) -> bool:
        """Whether a signal has asked us to end."""
        return any(number in _ENDING for number in self.signals)

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Keep signals for the command, so that none ends us. An ignored one stays ignored."""
        with contextlib.ExitStack() as undo:
            for number in _ENDING + _WARNING:
                if signal.getsignal(number) != signal.SIG_IGN:
                    earlier = signal.signal(number, lambda caught, _: self.signals.append(caught))
                    undo.callback(signal.signal, number, earlier)
            yield

    def run(self, task: Task[Result]) -> Ending[Result]:
        """Run the command to its end, with ``task`` in each process that imports torch."""
        has_own_group = _terminal_group() is None
        with scratch.emptied(self._folder):
            earlier_signals = len(self.signals)
            (self._folder / run_files.TASK).write_bytes(pickle.dumps(task))
            process = self._start(has_own_group=has_own_group)
            self._pass_signals_on(process, earlier_signals, has_own_group=has_own_group)
            status = process.wait()
            if status and has_own_group:
                _end_group(process)
            self.has_joined = (self._folder / run_files.JOINED).exists()
            failure = "was interrupted" if self.is_interrupted else processes.failure_of(status)
            return Ending(launcher.results_in(self._folder), failure)

    def _start(self, *, has_own_group: bool) -> Process:
        environment = launcher.environment_for(self._folder, verbose=self._verbose)
        try:
            return Popen(
                self._line,
                env=environment | {run_files.KEY: secrets.token_hex(16)},
                preexec_fn=processes.die_with_parent,
                start_new_session=has_own_group,
                close_fds=False,
            )
        except OSError as error:
            raise InputError(f"cannot run {self._line[0]}: {error.strerror}") from None

    def _pass_signals_on(self, process: Process, earlier: int, *, has_own_group: bool) -> None:
        """Until the command ends. The first ``earlier`` signals came before it began."""
        held = set(self.signals[:earlier])
        handled = earlier
        requests = 0
        while process.poll() is None:
            due = self.signals[handled:]
            handled += len(due)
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
        has_stepped = any(self._folder.glob(run_files.RESULTS))
        return number in _ENDING or has_stepped or processes.handles(process.pid, number)

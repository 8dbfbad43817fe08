"""Making one further run, of a command or of a function, that changes and leaves nothing.

The caller says how the run's first process is started. `Launcher` gives it a confined `Setting`,
waits for its end or its answer, ends all that it has started, and returns an `Ending`.

A *further run* is a repeat of the user's program that the audit makes for its tests. Python
*diverts* its writes to the run's folder, and the kernel *confines* it to that folder where it can.
"""

import contextlib
import math
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL, STDOUT, Popen
from typing import Any, BinaryIO

from fdp_torch.instrument import determinism, processes
from fdp_torch.instrument.isolation import connections, landlock
from fdp_torch.instrument.isolation.surroundings import settings
from fdp_torch.instrument.processes import Process
from fdp_torch.watch import run_files, scratch
from fdp_torch.watch.tasks import Ending

POLL_SECONDS = 0.02
# A fork that waits for one of its parent's threads would wait for ever. A run that loads or trains
# uses some processor time in this long.
MOST_IDLE_SECONDS = 10.0
_MOST_OUTPUT_BYTES = 2**20
ELSEWHERE = "as on another node or in a container"
CANNOT_CONFINE = "this system cannot confine other programs than Python"
_ENDED_ELSEWHERE = (
    f"was ended before the script began, since its files were not diverted, {ELSEWHERE}"
)


class InterruptedRunError(Exception):
    """The user has asked the audit to end."""


@dataclass(frozen=True)
class Setting:
    """How a further run's first process must be started: by `popen`, or by a fork and `enter`.

    Attributes:
        environment: all of its variables.
        output: for all that it prints.
        confine: puts the kernel's limits on the process that calls it.
    """

    environment: dict[str, str]
    output: BinaryIO
    confine: Callable[[], None]

    def popen(self, line: Sequence[str | Path], pass_fds: Sequence[int] = ()) -> Process:
        """Start the command ``line`` in this setting."""
        return Popen(
            line,
            env=self.environment,
            preexec_fn=self.confine if sys.platform == "linux" else None,
            start_new_session=True,
            stdin=DEVNULL,
            stdout=self.output,
            stderr=STDOUT,
            pass_fds=pass_fds,
        )

    def enter(self) -> None:
        """Put this process, which has just been forked, into this setting."""
        os.setsid()
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(self.output.fileno(), 1)
        os.dup2(self.output.fileno(), 2)
        self.confine()
        # The parent's streams may lead elsewhere, as a notebook's do to its page.
        stream = open(1, "w", buffering=1, encoding="utf-8", errors="replace", closefd=False)  # noqa: SIM115
        sys.stdout = sys.stderr = stream
        sys.stdin = open(0, encoding="utf-8", closefd=False)  # noqa: SIM115
        os.environ.update(self.environment)
        sys.dont_write_bytecode = True


def confines_programs() -> bool:
    """Whether the kernel keeps any program from the user's files and from the network."""
    return bool(landlock.version()) and connections.can_be_guarded()


def environment_for(folder: Path, *, verbose: bool) -> dict[str, str]:
    """Ours, with what has each Python process join the run in ``folder``."""
    path = os.pathsep.join(filter(None, [run_files.STARTUP, os.environ.get("PYTHONPATH")]))
    environment = os.environ | {run_files.FOLDER: str(folder), "PYTHONPATH": path}
    if verbose:
        environment[run_files.VERBOSE] = "1"
    return environment


def results_in(folder: Path) -> tuple[Any, ...]:
    """What each process of a run has found. Their type is that of the run's task."""
    paths = sorted(folder.glob(run_files.RESULTS))
    return tuple(pickle.loads(path.read_bytes()) for path in paths)


class _Idleness:
    """Tells when a run has used no processor time for so many ``seconds``."""

    def __init__(self, pid: int, seconds: float) -> None:
        self._pid = pid
        self._seconds = seconds
        self._ticks = -1
        self._looked_at = time.monotonic()

    def has_lasted(self) -> bool:
        if time.monotonic() - self._looked_at < self._seconds / 2:
            return False
        ticks = processes.cpu_ticks(self._pid)
        if ticks == self._ticks:
            return time.monotonic() - self._looked_at >= self._seconds
        self._ticks = ticks
        self._looked_at = time.monotonic()
        return False


@dataclass(frozen=True)
class Launcher:
    """Makes further runs, one at a time.

    Attributes:
        folder: the only place where a run can write.
        timeout: the most seconds for each run.
        timeout_option: how the user raises that limit.
        is_interrupted: once it is true, a run ends with `InterruptedRunError`.
        on_progress: is told again and again how many backward passes the run has made.
        verbose: whether a run prints the errors that the audit catches in it.
    """

    folder: Path
    timeout: float
    timeout_option: str
    is_interrupted: Callable[[], bool] = lambda: False
    on_progress: Callable[[int], None] = lambda _batches: None
    verbose: bool = False

    def run(
        self,
        start: Callable[[Setting], Process],
        *,
        most_idle: float = math.inf,
        spare: int | None = None,
    ) -> Ending[Any]:
        """Make one run.

        Args:
            start: starts its first process.
            most_idle: the run ends if it does nothing for so many seconds.
            spare: the pid of a warm process, which is not ended with the run.
        """
        with scratch.emptied(self.folder, spare), connections.Guard() as guard:
            with self.setting(guard) as setting:
                process = start(setting)
            return self.finish(process, guard, most_idle)

    @contextlib.contextmanager
    def setting(self, guard: connections.Guard) -> Iterator[Setting]:
        """Start one process inside this block. ``guard`` is then asked about its connections."""

        def confine() -> None:
            processes.die_with_parent()
            guard.install()
            landlock.allow_writes_only_in(str(self.folder))

        environment = environment_for(self.folder, verbose=self.verbose)
        environment |= settings(self.folder) | determinism.ENVIRONMENT
        environment[run_files.FURTHER] = str(self.folder)
        if confines_programs():
            environment[run_files.CONFINED] = "1"
        with open(self.folder / run_files.OUTPUT, "ab") as output:
            yield Setting(environment, output, confine)

    def wait(
        self, process: Process, guard: connections.Guard, most_idle: float = math.inf
    ) -> str | None:
        """Wait until the run has ended or stopped. Returns why we gave up, if it took too long."""
        deadline = time.monotonic() + self.timeout
        idleness = _Idleness(process.pid, most_idle)
        stopped = self.folder / run_files.STOPPED
        while process.poll() is None and not stopped.exists() and not self.is_interrupted():
            if time.monotonic() > deadline:
                return f"took more than {self.timeout:g} seconds; raise {self.timeout_option}"
            if idleness.has_lasted():
                return "stood still"
            guard.serve(process.pid, POLL_SECONDS)
            self.on_progress(self._batches())
        if self.is_interrupted():
            raise InterruptedRunError
        return None

    def finish(self, process: Process, guard: connections.Guard, most_idle: float) -> Ending[Any]:
        """Wait for a run that has been started, end all of its processes, and read what it left."""
        try:
            overrun = self.wait(process, guard, most_idle)
            status = process.poll()
        finally:
            processes.kill(process, has_own_group=True)
        with open(self.folder / run_files.OUTPUT, "rb") as file:
            output = file.read(_MOST_OUTPUT_BYTES).decode(errors="replace")
        if run_files.NOT_DIVERTED in output:
            return Ending((), _ENDED_ELSEWHERE)
        failure = overrun or self._failure(status)
        return Ending(results_in(self.folder), failure, output, is_timed_out=overrun is not None)

    def _batches(self) -> int:
        try:
            return int((self.folder / run_files.PROGRESS).read_bytes())
        except (OSError, ValueError):
            return 0

    def _failure(self, status: int | None) -> str | None:
        folder = self.folder
        if (folder / run_files.STOPPED).exists():
            return None
        failure = processes.failure_of(status or 0)
        if not (folder / run_files.JOINED).exists():
            return (
                f"{failure or 'ended'} before the script began: no Python process had its files "
                f"diverted, {ELSEWHERE}"
            )
        if failure and (folder / run_files.ERROR).exists():
            failure = f"failed ({(folder / run_files.ERROR).read_text('utf-8')})"
        if failure and (folder / run_files.REFUSED).exists():
            program = (folder / run_files.REFUSED).read_text("utf-8")
            failure += f" after {program} was not started, since {CANNOT_CONFINE}"
        return failure

"""Making one further run, of a command or of a function, that changes and leaves nothing."""

import contextlib
import math
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL, STDOUT
from typing import Any, BinaryIO

from fdp_torch.instrument import processes
from fdp_torch.instrument.isolation import connections, landlock
from fdp_torch.instrument.isolation.surroundings import settings
from fdp_torch.instrument.processes import Process
from fdp_torch.watch import child, repeatable, scratch
from fdp_torch.watch.startup.sitecustomize import NOT_DIVERTED
from fdp_torch.watch.tasks import Ending

POLL_SECONDS = 0.02
_MOST_OUTPUT = 2**20
ELSEWHERE = "as on another node or in a container"
_ENDED_ELSEWHERE = (
    f"was ended before the script began, since its files were not diverted, {ELSEWHERE}"
)
CANNOT_CONFINE = "this system cannot confine other programs than Python"


class InterruptedRunError(Exception):
    """The user has asked the audit to end."""


@dataclass(frozen=True)
class Setting:
    """How a further run's first process must be started, in a session of its own.

    Attributes:
        environment: all of its variables.
        output: for all that it prints.
        confine: to be called in the new process, before any of the user's code.
    """

    environment: dict[str, str]
    output: BinaryIO
    confine: Callable[[], None]

    def popen_options(self) -> dict[str, Any]:
        return {
            "env": self.environment,
            "preexec_fn": self.confine if sys.platform == "linux" else None,
            "start_new_session": True,
            "stdin": DEVNULL,
            "stdout": self.output,
            "stderr": STDOUT,
        }


def confines_programs() -> bool:
    """Whether the kernel keeps any program from the user's files and from the network."""
    return bool(landlock.version()) and connections.can_be_guarded()


def environment_for(folder: Path) -> dict[str, str]:
    """Ours, with what has each Python process join the run in ``folder``."""
    path = os.pathsep.join(filter(None, [child.STARTUP, os.environ.get("PYTHONPATH")]))
    return os.environ | {child.FOLDER: str(folder), "PYTHONPATH": path}


@contextlib.contextmanager
def emptied(folder: Path) -> Iterator[None]:
    """Each run finds the same empty folder, so that no path differs between them."""
    (folder / "tmp").mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        scratch.remove_run(folder)


def results_in(folder: Path) -> tuple[Any, ...]:
    return tuple(pickle.loads(path.read_bytes()) for path in sorted(folder.glob(child.RESULTS)))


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
    """Makes further runs in ``folder``, each for at most ``timeout`` seconds.

    Attributes:
        timeout_option: how the user raises that limit.
        is_interrupted: once it is true, a run ends with `InterruptedRunError`.
    """

    folder: Path
    timeout: float
    timeout_option: str
    is_interrupted: Callable[[], bool] = lambda: False

    def run(
        self, start: Callable[[Setting], Process], *, most_idle: float = math.inf
    ) -> Ending[Any]:
        """Follow what ``start`` starts. A run that does nothing for ``most_idle`` seconds ends."""
        folder = self.folder
        with (
            emptied(folder),
            open(folder / "output", "w+b") as output,
            connections.Guard() as guard,
        ):

            def confine() -> None:
                processes.die_with_parent()
                guard.install()
                landlock.allow_writes_only_in(str(folder))

            process = start(Setting(self._environment(), output, confine))
            try:
                overrun = self._follow(process, guard, _Idleness(process.pid, most_idle))
                status = process.poll()
            finally:
                processes.kill(process, has_own_group=True)
            if self.is_interrupted():
                raise InterruptedRunError
            output.seek(0)
            text = output.read(_MOST_OUTPUT).decode(errors="replace")
            if NOT_DIVERTED in text:
                return Ending((), _ENDED_ELSEWHERE)
            failure = overrun or self._failure(status)
            return Ending(results_in(folder), failure, text, is_timed_out=overrun is not None)

    def _environment(self) -> dict[str, str]:
        environment = environment_for(self.folder) | settings(self.folder) | repeatable.ENVIRONMENT
        environment[child.FURTHER] = str(self.folder)
        if confines_programs():
            environment[child.CONFINED] = "1"
        return environment

    def _follow(self, process: Process, guard: connections.Guard, idle: _Idleness) -> str | None:
        """Wait for the run's end. Returns why we stopped waiting, if it took too long."""
        deadline = time.monotonic() + self.timeout
        stopped = self.folder / child.STOPPED
        while process.poll() is None and not stopped.exists() and not self.is_interrupted():
            if time.monotonic() > deadline:
                return f"took more than {self.timeout:g} seconds; raise {self.timeout_option}"
            if idle.has_lasted():
                return "stood still"
            guard.serve(process.pid, POLL_SECONDS)
        return None

    def _failure(self, status: int | None) -> str | None:
        folder = self.folder
        if (folder / child.STOPPED).exists():
            return None
        failure = processes.failure_of(status or 0)
        if not (folder / child.JOINED).exists():
            return (
                f"{failure or 'ended'} before the script began: no Python process had its files "
                f"diverted, {ELSEWHERE}"
            )
        if failure and (folder / child.ERROR).exists():
            failure = f"failed ({(folder / child.ERROR).read_text('utf-8')})"
        if failure and (folder / child.REFUSED).exists():
            program = (folder / child.REFUSED).read_text("utf-8")
            failure += f" after {program} was not started, since {CANNOT_CONFINE}"
        return failure

"""The further runs of a command: forks of a warm process where that works, or else new processes.

A task comes in, and the run's `Ending` goes out. The first run settles how all are started, since
runs that are compared with each other must have begun alike.

A *further run* is a repeat of the user's program that the audit makes for its tests. The *warm
process* is that program, paused after its imports.
"""

import contextlib
import dataclasses
import math
import pickle
import sys
import textwrap
from collections.abc import Sequence

from fdp_torch.errors import InputError
from fdp_torch.instrument.isolation.programs import is_python
from fdp_torch.instrument.processes import Process
from fdp_torch.runtime.console import show
from fdp_torch.watch import run_files
from fdp_torch.watch.child import say
from fdp_torch.watch.launcher import MOST_IDLE_SECONDS, Launcher, Setting, confines_programs
from fdp_torch.watch.progress import Progress
from fdp_torch.watch.tasks import Ending, Result, Task
from fdp_torch.watch.warm.process import WarmProcess, warm_process


def can_be_confined(line: Sequence[str]) -> bool:
    """Whether further runs of this command would be kept from the user's files."""
    return confines_programs() or is_python(line[0], line[1:])


class CommandRuns(contextlib.AbstractContextManager["CommandRuns"]):
    """Makes further runs of the command ``line``. The warm process ends with the ``with`` block."""

    def __init__(self, line: Sequence[str], launcher: Launcher) -> None:
        self._line = line
        self._progress = Progress()
        self._launcher = dataclasses.replace(launcher, on_progress=self._progress.update)
        self._stack = contextlib.ExitStack()
        self._warm: WarmProcess | None = None
        self._is_settled = False

    def __exit__(self, *_: object) -> None:
        self._progress.clear()
        self._stack.close()

    def run(self, task: Task[Result]) -> Ending[Result]:
        if not self._is_settled:
            self._warm = self._stack.enter_context(warm_process(self._line, self._launcher))
        self._progress.next_run(task.purpose)
        if self._warm is None:
            ending = self._in_new_process(task)
        elif self._is_settled:
            ending = self._warm.run(task, most_idle=math.inf)
        else:
            ending = self._first_fork(self._warm, task)
        self._is_settled = True
        if self._launcher.verbose:
            self._show_output(ending)
        return ending

    def _first_fork(self, warm: WarmProcess, task: Task[Result]) -> Ending[Result]:
        """A fork that fails or shows nothing may have done so only because it is a fork."""
        forked = warm.run(task, most_idle=MOST_IDLE_SECONDS)
        if forked.results and forked.failure is None:
            return forked
        fresh = self._in_new_process(task, spare=warm.pid)
        if fresh.failure == forked.failure and len(fresh.results) == len(forked.results):
            return forked
        self._stack.close()
        self._warm = None
        return fresh

    def _in_new_process(self, task: Task[Result], spare: int | None = None) -> Ending[Result]:
        def start(setting: Setting) -> Process:
            (self._launcher.folder / run_files.TASK).write_bytes(pickle.dumps(task))
            try:
                return setting.popen(self._line)
            except OSError as error:
                raise InputError(f"cannot run {self._line[0]}: {error.strerror}") from None

        return self._launcher.run(start, spare=spare)

    def _show_output(self, ending: Ending[Result]) -> None:
        self._progress.clear()
        say(f"that run {ending.failure or 'has ended'}. Its output:")
        show(textwrap.indent(ending.output.rstrip(), "  | ", lambda _: True), sys.stderr)

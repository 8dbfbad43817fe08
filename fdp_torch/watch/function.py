"""Further runs of a function, each in a process of its own.

A forked child has the function as it is, with all that it refers to. But a child cannot use a GPU
or threads that its parent has started, so the function may have to be sent to a new process.
"""

import dataclasses
import gc
import math
import os
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import cloudpickle
import threadpoolctl
import torch

from fdp_torch.instrument.forking import Forked
from fdp_torch.instrument.isolation import inherited
from fdp_torch.instrument.processes import Process
from fdp_torch.results.findings import summarise
from fdp_torch.runtime.seeding import derive_seed
from fdp_torch.watch import child, run_files
from fdp_torch.watch.launcher import MOST_IDLE_SECONDS, Launcher, Setting
from fdp_torch.watch.tasks import Ending, Task
from fdp_torch.watch.twins.changes import copied
from fdp_torch.watch.twins.run import TwinRun

_CALL = "call.pickle"
# To load the call may import the user's modules, so the files are diverted first.
_IN_NEW_PROCESS = """
import pickle, sys
with open(sys.argv[1], "rb") as file:
    sys.path[:], sys.argv[:] = pickle.load(file)
    from fdp_torch.watch import child
    member = child.joined()
    call = pickle.load(file)
    task = pickle.load(file)
call.run(task, member)
"""


@dataclass(frozen=True)
class _Call:
    """A function with its data, and the settings of torch that a new process would lack."""

    fit: Callable[[Any], Any]
    data: Any
    default_dtype: torch.dtype = dataclasses.field(default_factory=torch.get_default_dtype)
    default_device: torch.device = dataclasses.field(default_factory=torch.get_default_device)

    def _data_for(self, task: Task[Any]) -> Any:
        """A function's data is changed before it gets it, and not in its data set."""
        if isinstance(task, TwinRun) and task.change is not None:
            return task.change.applied_to(self.data, derive_seed(task.seed, task.change.attempt))
        return copied(self.data)

    def run(self, task: Task[Any], member: child.Member) -> NoReturn:
        """Make one further run, and end this process."""
        returned = None
        status = 0
        torch.set_default_dtype(self.default_dtype)
        if torch.get_default_device() != self.default_device:
            torch.set_default_device(self.default_device)
        try:
            torch.manual_seed(0)
            data = self._data_for(task)
            member.begin(task)
            member.claim()
            returned = self.fit(data)
        except (Exception, SystemExit) as error:
            member.note_error(error)
            status = 1
        member.conclude_call(returned)
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


def _leave_parent(setting: Setting, folder: Path) -> None:
    """Make a forked child as separate from its parent as a new process is."""
    # The parent's garbage is not ours to finalise: it may delete files or free GPU memory.
    gc.disable()
    setting.enter()
    gc.unfreeze()
    inherited.detach(folder / "tmp")
    gc.freeze()
    gc.enable()
    torch.compiler.set_stance("force_eager")
    # OpenMP would wait for the threads that it had in the parent.
    threadpoolctl.threadpool_limits(1, "openmp")
    torch.set_num_threads(1)
    torch.set_num_threads = lambda _count: None  # type: ignore[assignment]


class Function:
    """Makes the further runs of ``fit``. The first that succeeds settles how they are started."""

    def __init__(self, fit: Callable[[Any], Any], data: Any, launcher: Launcher) -> None:
        self._call = _Call(fit, data)
        self._launcher = launcher
        # Only on Linux can a child be cut off from its parent's open files.
        self._ways = [self._in_new_process]
        if sys.platform == "linux":
            self._ways.insert(0, self._in_child)

    def further_run(self, task: Task[Any]) -> Ending[Any]:
        endings = []
        for way in self._ways:
            ending = way(task)
            if ending.failure is None:
                self._ways = [way]
                return ending
            endings.append(ending)
        first, last = endings[0], endings[-1]
        if first.failure == last.failure:
            return first
        failure = f"{first.failure} in a forked process, and in a new one it {last.failure}"
        return Ending(last.results, failure, last.output, first.is_timed_out or last.is_timed_out)

    def _in_child(self, task: Task[Any]) -> Ending[Any]:
        # Every run needs it, and it takes seconds to import.
        import torch._dynamo  # noqa: F401

        folder = self._launcher.folder

        def work(setting: Setting) -> NoReturn:
            (folder / run_files.JOINED).touch()
            try:
                _leave_parent(setting, folder)
                member = child.Member(folder, is_further=True)
            except Exception as error:
                reason = f"it could not be set apart: {summarise(error)}"
                (folder / run_files.ERROR).write_text(reason, "utf-8")
                raise
            self._call.run(task, member)

        most_idle = MOST_IDLE_SECONDS if len(self._ways) > 1 else math.inf
        return self._launcher.run(
            lambda setting: Forked(lambda: work(setting)), most_idle=most_idle
        )

    def _in_new_process(self, task: Task[Any]) -> Ending[Any]:
        path = self._launcher.folder / _CALL

        def start(setting: Setting) -> Process:
            with open(path, "wb") as file:
                pickle.dump((sys.path, sys.argv), file)
                try:
                    cloudpickle.dump(self._call, file)
                except Exception as error:
                    raise pickle.PicklingError(type(error).__name__) from None
                pickle.dump(task, file)
            return setting.popen([sys.executable, "-c", _IN_NEW_PROCESS, path])

        try:
            return self._launcher.run(start)
        except pickle.PicklingError as error:
            failure = f"could not be started, since fit or its data cannot be pickled ({error})"
            return Ending((), failure)

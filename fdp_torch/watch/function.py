"""Starting the further runs of a function, each in a process of its own.

A task comes in, and the run's `Ending` goes out. A forked child has the function as it is, with all
that it refers to. But a child cannot use a GPU or threads that its parent has started, so the
function may have to be pickled and sent to a new process.

A *further run* is a repeat of the function that ``audit_pipeline`` makes for its tests.
"""

import contextlib
import functools
import gc
import math
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import cloudpickle
import torch
from threadpoolctl import ThreadpoolController

from fdp_torch.instrument.forking import Forked
from fdp_torch.instrument.isolation import inherited
from fdp_torch.instrument.patches import Survey, survey_modules
from fdp_torch.instrument.processes import Process
from fdp_torch.results.findings import summarise
from fdp_torch.runtime.internals import MissingInternalError, torch_
from fdp_torch.watch import child, run_files
from fdp_torch.watch.function_call import Call
from fdp_torch.watch.launcher import MOST_IDLE_SECONDS, Launcher, Setting
from fdp_torch.watch.tasks import Ending, Task

_CALL_FILE = "call.pickle"
# To load the call may import the user's modules, so the process joins the run first, which diverts
# its files.
_NEW_PROCESS = """
import pickle, sys
with open(sys.argv[1], "rb") as file:
    sys.path[:], sys.argv[:] = pickle.load(file)
    from fdp_torch.watch import child
    member = child.joined()
    call = pickle.load(file)
    task = pickle.load(file)
call.run(task, member)
"""


class _Prepared(NamedTuple):
    """What the parent has looked up for all its children."""

    modules: Survey
    thread_pools: ThreadpoolController


class FunctionRuns:
    """Makes the further runs of one ``call``. The first to succeed settles how all are started."""

    def __init__(self, call: Call, launcher: Launcher) -> None:
        self._call = call
        self._launcher = launcher
        self._prepared: _Prepared | None = None
        self._settled_way: Callable[[Task[Any]], Ending[Any]] | None = None
        # Only on Linux can a child be cut off from its parent's open files.
        if sys.platform != "linux":
            self._settled_way = self._in_new_process

    def further_run(self, task: Task[Any]) -> Ending[Any]:
        """Make one run under ``task``, and wait for its end."""
        if self._settled_way is not None:
            return self._settled_way(task)
        # A child that waits for one of its parent's threads would wait for ever.
        forked = self._in_child(task, most_idle=MOST_IDLE_SECONDS)
        if forked.failure is None:
            self._settled_way = self._in_child
            return forked
        fresh = self._in_new_process(task)
        if fresh.failure is None:
            self._settled_way = self._in_new_process
            return fresh
        if forked.failure == fresh.failure:
            return forked
        return Ending(
            fresh.results,
            f"{forked.failure} in a forked process, and in a new one it {fresh.failure}",
            fresh.output,
            is_timed_out=forked.is_timed_out or fresh.is_timed_out,
        )

    def _in_child(self, task: Task[Any], most_idle: float = math.inf) -> Ending[Any]:
        if self._prepared is None:
            self._prepared = _prepare_for_children()
        prepared = self._prepared

        def start(setting: Setting) -> Process:
            return Forked(functools.partial(self._as_child, task, setting, prepared))

        return self._launcher.run(start, most_idle=most_idle)

    def _as_child(self, task: Task[Any], setting: Setting, prepared: _Prepared) -> NoReturn:
        folder = self._launcher.folder
        (folder / run_files.JOINED).touch()
        try:
            _leave_parent(setting, folder, prepared.thread_pools)
            member = child.Member(folder, is_further=True, survey=prepared.modules)
        except Exception as error:
            reason = f"it could not be set apart: {summarise(error)}"
            (folder / run_files.ERROR).write_text(reason, "utf-8")
            raise
        self._call.run(task, member)

    def _in_new_process(self, task: Task[Any]) -> Ending[Any]:
        path = self._launcher.folder / _CALL_FILE

        def start(setting: Setting) -> Process:
            _write_call(path, self._call, task)
            return setting.popen([sys.executable, "-c", _NEW_PROCESS, str(path)])

        try:
            return self._launcher.run(start)
        except pickle.PicklingError as error:
            failure = f"could not be started, since fit or its data cannot be pickled ({error})"
            return Ending((), failure)


def _prepare_for_children() -> _Prepared:
    """Do once in the parent what each child would otherwise spend seconds on."""
    # Any optimizer imports it.
    import torch._dynamo  # noqa: F401

    # The child then says what is missing.
    with contextlib.suppress(MissingInternalError):
        torch_.random_operators()
    return _Prepared(survey_modules(), ThreadpoolController())


def _leave_parent(setting: Setting, folder: Path, thread_pools: ThreadpoolController) -> None:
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
    thread_pools.select(user_api="openmp").limit(limits=1)
    torch.set_num_threads(1)
    torch.set_num_threads = lambda _count: None  # type: ignore[assignment]


def _write_call(path: Path, call: Call, task: Task[Any]) -> None:
    """In the order in which `_NEW_PROCESS` reads it."""
    with open(path, "wb") as file:
        pickle.dump((sys.path, sys.argv), file)
        try:
            cloudpickle.dump(call, file)
        except Exception as error:
            # Its message may quote a record.
            raise pickle.PicklingError(type(error).__name__) from None
        pickle.dump(task, file)

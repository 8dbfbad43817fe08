"""One further call of the function given to ``audit_pipeline``, inside the process that makes it.

A task comes in. The function is called under it on a copy of the data, changed if the task asks
for that. The task's result is written to the run's folder, and the process ends.
"""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn, TypeAlias

import torch

from fdp_torch.instrument.isolation.overlay import Overlay
from fdp_torch.instrument.readers import Read
from fdp_torch.runtime.seeding import derive_seed
from fdp_torch.watch.child import Member
from fdp_torch.watch.tasks import Task
from fdp_torch.watch.twins.changes import copied
from fdp_torch.watch.twins.columns import Data
from fdp_torch.watch.twins.run import TwinRun

Fit: TypeAlias = Callable[[Data], object]


@dataclass(frozen=True)
class Call:
    """A function with its data, and the caller's settings of torch, which a new process lacks."""

    fit: Fit
    data: Data
    default_dtype: torch.dtype = field(default_factory=torch.get_default_dtype)
    default_device: torch.device = field(default_factory=torch.get_default_device)

    def run(self, task: Task[object], member: Member) -> NoReturn:
        """Call the function under ``task``, as a ``member`` of the run, and end this process."""
        torch.set_default_dtype(self.default_dtype)
        # Setting it at all would slow every operator down.
        if torch.get_default_device() != self.default_device:
            torch.set_default_device(self.default_device)
        returned = None
        status = 0
        try:
            # A data set with random transforms must be read alike in every run.
            torch.manual_seed(0)
            data = self._data_for(task)
            if isinstance(task, TwinRun):
                _hide(task.hidden_files, member)
            member.begin(task)
            member.claim()
            if member.readers is not None:
                data = member.readers.listener(Read(path=""), data)
            returned = self.fit(data)
        except (Exception, SystemExit) as error:
            member.note_error(error)
            status = 1
        member.conclude_call(returned)
        sys.stdout.flush()
        sys.stderr.flush()
        # A forked child must not run the caller's exit handlers.
        os._exit(status)

    def _data_for(self, task: Task[object]) -> Data:
        if isinstance(task, TwinRun) and task.change is not None:
            return task.change.applied_to(self.data, derive_seed(task.seed, task.change.attempt))
        return copied(self.data)


def _hide(paths: frozenset[str], member: Member) -> None:
    """From this run alone. An overlay writes only to the run's folder, so the files stay."""
    overlay = Overlay(str(member.folder))
    for path in paths:
        if overlay.exists(path):
            overlay.remove(path)

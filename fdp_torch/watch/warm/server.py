"""The warm process's own side: it pauses the script after its imports, and forks it on request.

It is confined like any further run. It talks to `.process.WarmProcess` over one socket: for each
byte that comes in, it forks a run and answers with two numbers, the run's pid and its exit status.

Each fork is a *further run*: a repeat of the script that the audit makes for its tests.
"""

import contextlib
import importlib
import os
import select
import socket
import struct
import sys
from importlib.machinery import PathFinder

from fdp_torch.instrument import forking, processes
from fdp_torch.instrument.isolation import landlock
from fdp_torch.runtime.console import flush_streams
from fdp_torch.runtime.imports import lasting_imports
from fdp_torch.watch import run_files
from fdp_torch.watch.child import Member
from fdp_torch.watch.warm.imports import EndOfImports

# How a pid or an exit status is sent over the socket.
NUMBER = struct.Struct("=i")
_POLL_SECONDS = 0.01
# Every run would import these, and none is a module that a script may bring its own copy of.
_NEEDED_BY_TASKS = ("torch._dynamo", "fdp_torch.watch.further_runs")
# Libraries ask torch.cuda.is_available() as they are imported. With this, that starts no driver.
_ASK_NVML = "PYTORCH_NVML_BASED_CUDA_CHECK"
# Scripts often set these before they import torch. They are read on first use, and not on import.
_READ_LATE = frozenset(
    {
        "CUBLAS_WORKSPACE_CONFIG",
        "CUDA_DEVICE_ORDER",
        "CUDA_LAUNCH_BLOCKING",
        "CUDA_VISIBLE_DEVICES",
        "TOKENIZERS_PARALLELISM",
        # scikit-learn and threadpoolctl set these two for an OpenMP that is loaded later.
        "KMP_DUPLICATE_LIB_OK",
        "KMP_INIT_AT_FORK",
    }
)


class Server:
    """Make it before the script begins. From the pause on, only forked runs return to the script.

    Args:
        link: the descriptor of the socket to the auditor.
        member: this process. Each forked run begins its task through it.
    """

    def __init__(self, link: int, member: Member) -> None:
        self._link = socket.socket(fileno=link)
        self._link.set_inheritable(False)
        self._member = member
        self._folder = member.folder
        self._pid = os.getpid()
        self._while_importing = contextlib.ExitStack()
        # A process that was forked from the auditor has libraries that the script did not import.
        self._inherited = set(sys.modules) if "torch" in sys.modules else set()
        self._environment = dict(os.environ)
        self._library_path = set(sys.path[1:])
        imports = EndOfImports(self._before_torch, self._pause)
        member.begin_by_first_read(imports.end)

    def _before_torch(self) -> None:
        if self._inherited and (self._has_set_variables() or self._has_shadowed_a_library()):
            (self._folder / run_files.NEEDS_OWN_IMPORTS).touch()
            os._exit(0)
        if _ASK_NVML not in os.environ:
            os.environ[_ASK_NVML] = "1"
            self._while_importing.callback(os.environ.pop, _ASK_NVML, None)
        self._while_importing.enter_context(lasting_imports())

    def _has_set_variables(self) -> bool:
        changed = set(os.environ.items()) ^ set(self._environment.items())
        return any(name not in _READ_LATE for name, _ in changed)

    def _has_shadowed_a_library(self) -> bool:
        """Whether the script's own folders hold a module by the name of one that we brought."""
        own_folders = [entry for entry in sys.path if entry not in self._library_path]
        for name in self._inherited - {"__main__"}:
            found = None if "." in name else PathFinder.find_spec(name, own_folders)
            # A plain folder has no origin, and shadows nothing.
            if found and found.origin not in (None, getattr(sys.modules[name], "__file__", None)):
                return True
        return False

    def _pause(self) -> None:
        """Returns once in each forked run."""
        # Imported here, since torch may be imported only after the script has done so.
        from fdp_torch.runtime.accelerator import has_begun_accelerator
        from fdp_torch.runtime.internals import MissingInternalError, torch_

        for name in _NEEDED_BY_TASKS:
            importlib.import_module(name)
        with contextlib.suppress(MissingInternalError):
            # Each twin run needs this list, which is then kept.
            torch_.random_operators()
        is_alone = os.getpid() == self._pid and not has_begun_accelerator()
        if not (is_alone and forking.can_fork({0, 1, 2, self._link.fileno()})):
            (self._folder / run_files.STOPPED).touch()
            os._exit(0)
        self._while_importing.close()
        flush_streams()
        working_folder = os.getcwd()
        self._serve()
        self._leave_server(working_folder)
        self._member.begin_after_imports()

    def _serve(self) -> None:
        # This process outlives a killed auditor, just long enough to end the run.
        processes.outlive_parent()
        processes.adopt_orphans()
        (self._folder / run_files.PAUSED).touch()
        (self._folder / run_files.STOPPED).touch()
        with contextlib.suppress(OSError):
            while self._link.recv(1):
                run = forking.fork()
                if run == 0:
                    return
                self._link.sendall(NUMBER.pack(run))
                status = self._await(run)
                _end_descendants()
                self._link.sendall(NUMBER.pack(status))
        _end_descendants()
        os._exit(0)

    def _await(self, run: int) -> int:
        """The run's exit status. Raises if the auditor has gone."""
        while True:
            pid, status = os.waitpid(-1, os.WNOHANG)
            if pid == run:
                return os.waitstatus_to_exitcode(status)
            if select.select([self._link], [], [], _POLL_SECONDS)[0]:
                raise ConnectionResetError

    def _leave_server(self, working_folder: str) -> None:
        self._link.close()
        os.setsid()
        processes.die_with_parent()
        # The same limit once more, so that the run cannot signal the warm process.
        landlock.allow_writes_only_in(str(self._folder))
        output = os.open(self._folder / run_files.OUTPUT, os.O_WRONLY | os.O_APPEND)
        os.dup2(output, 1)
        os.dup2(output, 2)
        os.close(output)
        # A folder that the script has made is a new copy in each run.
        os.chdir(working_folder)


def _end_descendants() -> None:
    """Also those that have left their parent and their session, since we have adopted them."""
    with contextlib.suppress(ChildProcessError):
        while True:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                processes.kill_each(processes.family(os.getpid())[1:])
                os.waitpid(-1, 0)

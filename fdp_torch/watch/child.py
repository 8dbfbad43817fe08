"""The audit's part inside each Python process of a run.

`startup/sitecustomize.py` calls `joined` before the program begins. In a further run that diverts
the process's files. Once the program has imported torch or reads a data file, the task in the run's
folder is started, and at the end its result is written there; see `run_files`.

A *further run* is a repeat of the user's program that the audit makes beside the *real* one. Its
files are *diverted*: what it writes goes to the run's folder, and not to the user's.
"""

import atexit
import contextlib
import functools
import importlib
import itertools
import logging
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from fdp_torch.errors import CAUGHT_ERRORS, log_caught
from fdp_torch.instrument.determinism import ask_for_deterministic_kernels
from fdp_torch.instrument.import_hooks import unfinished_import
from fdp_torch.instrument.patches import Patches, Survey
from fdp_torch.instrument.readers import Readers
from fdp_torch.runtime.console import flush_streams, show
from fdp_torch.runtime.imports import without_collections
from fdp_torch.runtime.user_line import is_library_file
from fdp_torch.watch import run_files
from fdp_torch.watch.calibrations import reuse_calibrations
from fdp_torch.watch.tasks import Host, Session, Task

# Above the priorities of multiprocessing's own finalizers, so that ours runs first.
_FIRST_AT_EXIT = 100
# These hold most of a process's modules, and none reads or saves on a script's behalf by an alias.
_FOUNDATIONS = ("torch", "numpy", "scipy", "sympy", "mpmath", "triton", *sys.stdlib_module_names)


def say(sentence: str) -> None:
    """On stderr, so that the script's own output stays as it is."""
    show(f"fdp-watch: {sentence}", sys.stderr)


class _Saying(logging.Handler):
    """Says each kind of finding once, though every client of a program may have it."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        check = getattr(record, "check", None)
        if check not in self._said:
            say(self.format(record))
        if check is not None:
            self._said.add(check)


def show_tracebacks() -> None:
    """Have this process show each error that the audit catches."""
    CAUGHT_ERRORS.setLevel(logging.DEBUG)
    CAUGHT_ERRORS.handlers = [_Saying()]


def _is_confined(folder: Path) -> bool:
    """A process that a daemon has started for the run has its variables, and not its limits."""
    if run_files.CONFINED not in os.environ:
        return False
    try:
        (folder.parent / "unconfined").touch()
    except PermissionError:
        return True
    return False


def _isolate(folder: Path, survey: Survey | None) -> None:
    # Imported here, since the real run needs neither.
    from fdp_torch.instrument.isolation.programs import OtherPrograms
    from fdp_torch.instrument.isolation.surroundings import isolate

    # They last as long as the process.
    patches = Patches()
    if not _is_confined(folder):
        needed = {
            "PYTHONPATH": run_files.STARTUP,
            run_files.FOLDER: str(folder),
            run_files.FURTHER: str(folder),
        }
        refused = folder / run_files.REFUSED
        OtherPrograms(patches, needed, lambda name: refused.write_text(name, "utf-8"))
    isolate(patches, folder, survey)


def _count_batches(patches: Patches, path: Path) -> None:
    """Keep the number of backward passes in a file, from which the auditor shows the progress."""
    import torch

    counts = itertools.count(1)

    def backward(original: Callable[..., None], *args: object, **kwargs: object) -> None:
        with contextlib.suppress(OSError):
            path.write_bytes(b"%d" % next(counts))
        original(*args, **kwargs)

    patches.wrap(torch.autograd, "backward", backward)


class Member:
    """One process of a run. In a further run, its files are diverted from here on.

    Args:
        folder: the run's folder.
        is_further: False for the real run.
        survey: in a fork, what its parent has found in its modules.
    """

    def __init__(self, folder: Path, *, is_further: bool, survey: Survey | None = None) -> None:
        self.folder = folder
        self._is_further = is_further
        self._patches = Patches()
        self._session: Session[object] | None = None
        self._has_begun = False
        # The pid, since a forked child must not give its parent's result.
        self._claimed_by: int | None = None
        self.readers: Readers | None = None
        if is_further:
            _isolate(folder, survey)
            self.readers = Readers(self._patches)
        if run_files.VERBOSE in os.environ:
            show_tracebacks()
        (folder / run_files.JOINED).touch()

    def await_torch(self) -> None:
        """Begin the folder's task once the program has imported torch. Most helpers never do."""
        for name in "torch", "opacus":
            self._patches.after_import(name, lambda _: self._begin_when_free())
        self.begin_by_first_read(lambda: None)

    def begin_by_first_read(self, after_torch: Callable[[], None]) -> None:
        """A task must see the data being read, so import torch then if the program has not yet."""

        def before_read(path: str) -> None:
            is_main = threading.current_thread() is threading.main_thread()
            if self._has_begun or not is_main or is_library_file(path) or unfinished_import():
                return
            # A launcher with an environment of its own may lack it.
            with contextlib.suppress(ImportError):
                importlib.import_module("torch")
                after_torch()

        if self.readers is not None:
            self.readers.before_read = before_read

    def begin_after_imports(self) -> None:
        """Begin the folder's task in a fork of the warm process."""
        self._begin_when_free()
        # The script's imports are done, and it may have taken a function that the task wraps.
        self._patches.wrap_aliases(but_in=_FOUNDATIONS)

    def _begin_when_free(self) -> None:
        task_file = self.folder / run_files.TASK
        if self._has_begun or not task_file.exists():
            return
        if (name := unfinished_import()) is not None:
            self._patches.after_import(name, lambda _: self._begin_when_free())
            return
        self._has_begun = True
        try:
            with without_collections():
                self.begin(pickle.loads(task_file.read_bytes()))
        except Exception as error:
            # A launcher with an environment of its own may lack our packages, and trains nothing.
            if self._is_further and not isinstance(error, ImportError):
                self.note_error(error)
                os._exit(1)
            log_caught(error)
            say(f"this process cannot be watched ({type(error).__name__}).")

    def begin(self, task: Task[object]) -> None:
        """Start ``task`` in this process, which has imported torch."""
        self._has_begun = True
        if self._is_further:
            ask_for_deterministic_kernels(self._patches)
            _count_batches(self._patches, self.folder / run_files.PROGRESS)
            reuse_calibrations(self._patches, self.folder / run_files.CALIBRATIONS)
        host = Host(
            patches=self._patches,
            stop=self._stop,
            claim=self.claim,
            save=self._save,
            next_number=self._next_number,
            numbers_given=self._numbers_given,
            say=say,
            readers=self.readers,
        )
        self._session = task.start(host)

    def claim(self) -> None:
        """Say that this process has a result to give."""
        if self._claimed_by == os.getpid():
            return
        from multiprocessing.util import Finalize

        self._claimed_by = os.getpid()
        atexit.register(self._conclude)
        # A process that multiprocessing has forked runs no atexit functions.
        Finalize(None, self._conclude, exitpriority=_FIRST_AT_EXIT)
        # Our findings must not land in the program's own log.
        log = logging.getLogger("fdp_torch")
        log.propagate = False
        log.addHandler(_Saying())

    def _next_number(self) -> int:
        # Appending is atomic, so no two processes get the same.
        with (self.folder / run_files.NUMBERS).open("ab", buffering=0) as numbers:
            numbers.write(b".")
            return numbers.tell() - 1

    def _numbers_given(self) -> int:
        path = self.folder / run_files.NUMBERS
        return path.stat().st_size if path.exists() else 0

    def _save(self, result: object, part: str = "") -> None:
        path = self.folder / run_files.RESULTS.replace("*", f"{os.getpid()}-{part}")
        partial = path.with_suffix(".partial")
        try:
            partial.write_bytes(pickle.dumps(result))
            partial.replace(path)
        except Exception as error:
            log_caught(error)

    def _conclude(self, returned: object = None) -> None:
        if self._claimed_by != os.getpid() or self._session is None:
            return
        self._claimed_by = None
        with contextlib.suppress(ValueError):
            # A launcher may pass on the Ctrl-C that the terminal has sent already.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        self._save(self._session.result(returned))

    def conclude_call(self, returned: object) -> None:
        """Give the result of a function that has ended."""
        self._patches.close()
        self._conclude(returned)

    def _stop(self) -> NoReturn:
        if not self._is_further:
            raise SystemExit(0)
        # Of distributed processes, that of rank 0 answers even if it has claimed no result.
        gives_result = self._claimed_by == os.getpid() or not int(os.environ.get("RANK", 0))
        self._conclude()
        flush_streams()
        if gives_result:
            (self.folder / run_files.STOPPED).touch()
        else:
            # Its end would make the launcher kill the process that has yet to write its result.
            signal.pause()
        os._exit(0)

    def note_error(self, error: BaseException | None) -> None:
        """Tell the auditor what ended the program."""
        if isinstance(error, Exception | SystemExit):
            from fdp_torch.results.findings import summarise

            (self.folder / run_files.ERROR).write_text(summarise(error), "utf-8")


@functools.cache
def joined() -> Member:
    """This process in the run that its environment names. Raises if that is out of reach."""
    folder = Path(os.environ[run_files.FOLDER])
    if not folder.is_dir():
        raise FileNotFoundError(folder)
    is_further = run_files.FURTHER in os.environ
    member = Member(folder, is_further=is_further)
    if is_further:
        atexit.register(lambda: member.note_error(getattr(sys, "last_value", None)))
    return member

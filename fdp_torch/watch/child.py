"""The audit's part inside each Python process of a run.

The auditor and these processes talk through files in a private folder, which they alone write.
"""

import atexit
import contextlib
import functools
import logging
import os
import pickle
import signal
import sys
from pathlib import Path
from typing import Any, NoReturn

from fdp_torch.errors import CAUGHT_ERRORS, log_caught
from fdp_torch.instrument.patches import Patches, is_being_imported
from fdp_torch.runtime.console import show
from fdp_torch.watch.repeatable import ask_for_deterministic_kernels
from fdp_torch.watch.startup import sitecustomize
from fdp_torch.watch.tasks import Host, Session, Task

# Variables of the environment. The last is set where the kernel confines other programs.
FOLDER = "FDP_WATCH_FOLDER"
FURTHER = sitecustomize.FURTHER
CONFINED = "FDP_WATCH_CONFINED"
VERBOSE = "FDP_WATCH_VERBOSE"
STARTUP = os.path.dirname(sitecustomize.__file__)
# Files in the folder.
TASK, RESULTS = "task.pickle", "result-*.pickle"
JOINED, STOPPED, ERROR, REFUSED = "joined", "stopped", "error", "refused"
# A task imports these, which it cannot while the program is in the middle of that.
_NEEDED = ("fdp_torch", "opacus", "torch")


def say(sentence: str) -> None:
    """On stderr, so that the script's own output stays as it is."""
    show(f"fdp-watch: {sentence}", sys.stderr)


class _Saying(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(self.format(record))


def show_tracebacks() -> None:
    """Have this process show each error that the audit catches."""
    CAUGHT_ERRORS.setLevel(logging.DEBUG)
    CAUGHT_ERRORS.addHandler(_Saying())


def _is_confined(folder: Path) -> bool:
    """A process that a daemon has started for the run has its variables, and not its limits."""
    if CONFINED not in os.environ:
        return False
    try:
        (folder.parent / "unconfined").touch()
    except PermissionError:
        return True
    return False


def _isolate(folder: Path) -> None:
    from fdp_torch.instrument.isolation.programs import OtherPrograms
    from fdp_torch.instrument.isolation.surroundings import isolate

    # They last as long as the process.
    patches = Patches()
    if not _is_confined(folder):
        needed = {"PYTHONPATH": STARTUP, FOLDER: str(folder), FURTHER: str(folder)}
        OtherPrograms(patches, needed, lambda name: (folder / REFUSED).write_text(name, "utf-8"))
    isolate(patches, folder)


class Member:
    """One process of a run. In a further run, its files are diverted from here on."""

    def __init__(self, folder: Path, *, is_further: bool) -> None:
        self._folder = folder
        self._is_further = is_further
        self._patches = Patches()
        self._session: Session[Any] | None = None
        self._has_begun = False
        self._claimed_by: int | None = None
        if is_further:
            _isolate(folder)
        if VERBOSE in os.environ:
            show_tracebacks()
        (folder / JOINED).touch()

    def await_torch(self) -> None:
        """Begin the folder's task once the program has imported torch. Most helpers never do."""
        if self._is_further:
            atexit.register(lambda: self.note_error(getattr(sys, "last_value", None)))
        for name in "torch", "opacus":
            self._patches.after_import(name, lambda _: self._begin_when_free())

    def _begin_when_free(self) -> None:
        if self._has_begun or not (self._folder / TASK).exists():
            return
        for name in list(sys.modules):
            if name.partition(".")[0] in _NEEDED and is_being_imported(name):
                self._patches.after_import(name, lambda _: self._begin_when_free())
                return
        self._has_begun = True
        try:
            self.begin(pickle.loads((self._folder / TASK).read_bytes()))
        except Exception as error:
            log_caught(error)
            say(f"this process cannot be watched ({type(error).__name__}).")

    def begin(self, task: Task[Any]) -> None:
        if self._is_further:
            ask_for_deterministic_kernels(self._patches)
        host = Host(
            patches=self._patches, stop=self._stop, claim=self.claim, save=self._save, say=say
        )
        self._session = task.start(host)

    def claim(self) -> None:
        """Say that this process has a result to give."""
        if self._claimed_by == os.getpid():
            return
        from multiprocessing.util import Finalize

        self._claimed_by = os.getpid()
        atexit.register(self._conclude)
        # A forked process runs no atexit functions.
        Finalize(None, self._conclude, exitpriority=100)
        # Our findings must not land in the program's own log.
        log = logging.getLogger("fdp_torch")
        log.propagate = False
        log.addHandler(_Saying())

    def _save(self, result: object) -> None:
        path = self._folder / RESULTS.replace("*", str(os.getpid()))
        try:
            path.with_suffix(".partial").write_bytes(pickle.dumps(result))
            path.with_suffix(".partial").replace(path)
        except Exception as error:
            log_caught(error)

    def _conclude(self, returned: object = None) -> None:
        if self._claimed_by == os.getpid() and self._session is not None:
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
        speaks = self._claimed_by == os.getpid() or not int(os.environ.get("RANK", 0))
        self._conclude()
        for stream in sys.stdout, sys.stderr:
            stream.flush()
        if speaks:
            (self._folder / STOPPED).touch()
        else:
            # Its end would make the launcher kill the process that has yet to write its result.
            signal.pause()
        os._exit(0)

    def note_error(self, error: BaseException | None) -> None:
        if isinstance(error, Exception | SystemExit):
            from fdp_torch.results.findings import summarise

            (self._folder / ERROR).write_text(summarise(error), "utf-8")


@functools.cache
def joined() -> Member:
    """This process in the run that its environment names. Raises if that is out of reach."""
    folder = Path(os.environ[FOLDER])
    if not folder.is_dir():
        raise FileNotFoundError(folder)
    return Member(folder, is_further=FURTHER in os.environ)


def start() -> None:
    joined().await_torch()

"""Running a script or a module in this process, as ``python SCRIPT`` or ``python -m`` would.

It is meant for a forked child, which keeps the libraries that its parent has imported. The words
after ``python`` come in, and the process ends with the program's exit status.
"""

import atexit
import builtins
import os
import runpy
import signal
import sys
import threading
import traceback
from collections.abc import Sequence
from importlib.machinery import SourceFileLoader
from types import ModuleType
from typing import NoReturn

from fdp_torch.runtime.console import flush_streams


def can_run_as_main(words: Sequence[str]) -> bool:
    """Whether they name a source file or a module, and this interpreter has its usual options."""
    if sys.flags.optimize or sys.flags.isolated or getattr(sys.flags, "safe_path", False):
        return False
    return words[0] == "-m" or (words[0].endswith(".py") and os.path.isfile(words[0]))


def reset_signals() -> None:
    """Drop this process's handlers, as an exec would. What is ignored stays ignored."""
    for number in signal.valid_signals():
        if callable(signal.getsignal(number)):
            default = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
            signal.signal(number, default)


def run_as_main(words: Sequence[str]) -> NoReturn:
    """Run the program, and then end this process."""
    status = 0
    try:
        _execute(words)
    except SystemExit as request:
        status = _status_of(request)
    except BaseException as error:
        sys.last_value = error
        traceback.print_exception(error)
        status = 1
    exit_quickly(status)


def exit_quickly(status: int) -> NoReturn:
    """End this process as Python would, but free no object. With torch, that takes a second."""
    # These two are what multiprocessing calls at the end of a forked process.
    threading._shutdown()  # type: ignore[attr-defined]
    atexit._run_exitfuncs()
    flush_streams()
    os._exit(status)


def _execute(words: Sequence[str]) -> None:
    main = ModuleType("__main__")
    vars(main).update(__builtins__=builtins, __annotations__={})
    sys.modules["__main__"] = main
    # multiprocessing gives the main module this second name when it is imported.
    sys.modules["__mp_main__"] = main
    sys.orig_argv = [sys.executable, *words]
    if words[0] == "-m":
        sys.argv = ["-m", *words[2:]]
        sys.path[0] = os.getcwd()
        # The interpreter calls this for -m. The public run_module would leave __main__ as it is.
        runpy._run_module_as_main(words[1])  # type: ignore[attr-defined]
        return
    path = os.path.join(os.getcwd(), words[0])
    sys.argv = list(words)
    sys.path[0] = os.path.dirname(os.path.realpath(path))
    loader = SourceFileLoader("__main__", path)
    vars(main).update(__file__=path, __cached__=None, __loader__=loader)
    exec(loader.source_to_code(loader.get_data(path), path), vars(main))


def _status_of(request: SystemExit) -> int:
    if request.code is None or isinstance(request.code, int):
        return (request.code or 0) % 256
    print(request.code, file=sys.stderr)
    return 1

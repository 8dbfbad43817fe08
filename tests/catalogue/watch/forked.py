"""fdp-watch with each run forked from this process, which saves importing torch every time.

Only the start of a process differs from the real command. It works on a CPU alone.
"""

import contextlib
import io
import json
import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import opacus  # noqa: F401
import torch._dynamo  # noqa: F401

from fdp_torch.cli import watch, watch_job  # noqa: F401
from fdp_torch.report import figures
from fdp_torch.watch import child, command, training_audit  # noqa: F401


class _Forked:
    """As much of ``subprocess.Popen`` as the command uses, for a Python script or module."""

    def __init__(
        self,
        line: Sequence[str],
        env: dict[str, str],
        preexec_fn: Callable[[], None] | None,
        **options: Any,
    ) -> None:
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe()

        def run() -> None:
            if options["start_new_session"]:
                os.setsid()
            if preexec_fn is not None:
                preexec_fn()
            # As after an exec, which drops the command's handlers.
            for number in signal.valid_signals():
                if callable(signal.getsignal(number)):
                    signal.signal(number, signal.SIG_DFL)
            signal.signal(signal.SIGINT, signal.default_int_handler)
            theirs.close()
            os.environ.update(env)
            sys.stdout = sys.stderr = open(os.dup(options.get("stdout", sink).fileno()), "w")  # noqa: SIM115
            child.start()
            sys.argv = list(line[1 + (line[1] == "-m") :])
            start: Any = runpy.run_module if line[1] == "-m" else runpy.run_path
            start(sys.argv[0], run_name="__main__")

        with open(os.environ.get("FDP_FORKED_OUTPUT", os.devnull), "ab") as sink:
            self._process = context.Process(target=run)
            self._process.start()
        # Popen too returns only after the exec, so no signal meets a handler of the command.
        theirs.close()
        with ours:
            ours.poll(None)
        self.pid = self._process.pid

    def poll(self) -> int | None:
        return self._process.exitcode

    def wait(self) -> int | None:
        self._process.join()
        return self.poll()


def watched(*arguments: str) -> tuple[int, dict[str, Any]]:
    """The exit status of ``fdp-watch ARGUMENTS``, and its report.json with the ``printed`` text."""
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(command, "Popen", _Forked),
        mock.patch.object(figures, "render", return_value=b""),
        mock.patch.object(sys, "argv", ["fdp-watch", "--output-dir", folder, *arguments]),
        contextlib.redirect_stderr(printed := io.StringIO()),
    ):
        try:
            watch.main()
        except SystemExit as stop:
            path = Path(folder, "report.json")
            report = json.loads(path.read_bytes()) if path.exists() else {}
            return int(stop.code or 0), report | {"printed": printed.getvalue()}

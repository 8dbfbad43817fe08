"""fdp-watch in this process, with the real run forked from it too, as the further runs are.

That saves importing torch and Opacus for every trial. It works on a CPU alone.
"""

import contextlib
import io
import json
import os
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import opacus  # noqa: F401
import torch._dynamo  # noqa: F401

from fdp_torch.cli import watch, watch_job  # noqa: F401
from fdp_torch.instrument.as_main import reset_signals, run_as_main
from fdp_torch.instrument.forking import Forked
from fdp_torch.report import figures
from fdp_torch.watch import child, command, training_audit  # noqa: F401


def _forked(line, env, preexec_fn, start_new_session, **_options):
    """As much of ``subprocess.Popen`` as the real run uses, for a Python script or module."""
    ours, theirs = os.pipe()

    def run():
        if start_new_session:
            os.setsid()
        preexec_fn()
        reset_signals()
        os.close(theirs)
        os.environ.update(env)
        sys.stdout = sys.stderr = open(os.environ.get("FDP_FORKED_OUTPUT", os.devnull), "a")  # noqa: SIM115
        child.joined().await_torch()
        run_as_main(line[1:])

    process = Forked(run)
    # Popen too returns only after the exec, so no signal meets a handler of the command.
    os.close(theirs)
    os.read(ours, 1)
    os.close(ours)
    return process


def watched(*arguments: str) -> tuple[int, dict[str, Any]]:
    """The exit status of ``fdp-watch ARGUMENTS``, and its report.json with the ``printed`` text."""
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(command, "Popen", _forked),
        mock.patch.object(figures, "render", return_value=b""),
        # The first entry is the command's own folder, and gives way to the script's.
        mock.patch.object(sys, "path", [folder, *sys.path]),
        contextlib.redirect_stderr(printed := io.StringIO()),
    ):
        status = watch.exit_status(["--output-dir", folder, *arguments])
        path = Path(folder, "report.json")
        report = json.loads(path.read_bytes()) if path.exists() else {}
        return status, report | {"printed": printed.getvalue()}

"""Running fdp-train and fdp-audit inside the test's process, and reading what they wrote."""

import contextlib
import io
import json
import shlex
import signal
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

from fdp_torch.cli import audit as audit_command
from fdp_torch.report import figures
from fdp_torch.training import cli as train_command
from fdp_torch.training.trainer import Trainer

UNSEEDED = "model.base=2 model.groups=1 training.steps=6 training.batch_size=20 audit.canaries=300"
TINY = f"{UNSEEDED} seed=0"


def _run(main, arguments, status, draw):
    """What the command printed. Figures take most of the time, so they are drawn on request."""
    printed = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["command", *arguments]),
        mock.patch.object(figures, "render", figures.render if draw else lambda *_: b""),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    text = printed.getvalue()
    assert stop.value.code == status, text
    assert text.count("error: ") == (status == 2), text
    return text


def train(line="", *, status=0, into="run", draw=False, base=TINY):
    arguments = [f"output_dir={into}", *shlex.split(f"{base} device=cpu {line}")]
    return _run(train_command.main, arguments, status, draw)


def interrupted(line, number=signal.SIGTERM, *, into="run", base=TINY):
    """Train until a signal arrives in the middle of step 3."""
    draw = Trainer.draw_batch

    def draw_and_signal(trainer):
        if trainer.step == 2:
            signal.raise_signal(number)
        return draw(trainer)

    with mock.patch.object(Trainer, "draw_batch", draw_and_signal):
        return train(line, status=128 + number, into=into, base=base)


def audit(line, *, status=0, into="audit", draw=False):
    return _run(audit_command.main, [f"output_dir={into}", *shlex.split(line)], status, draw)


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def report(directory):
    return json.loads(Path(directory, "report.json").read_text("utf-8"), parse_constant=_refuse)


def checkpoint(directory):
    return torch.load(Path(directory, "checkpoint.pt"), weights_only=True)


def files(directory):
    """The content of each file that a user sees."""
    paths = filter(Path.is_file, Path(directory).iterdir())
    return {path.name: path.read_bytes() for path in paths if not path.name.startswith(".")}


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.numpy().tobytes() if isinstance(value, torch.Tensor) else repr(value)


def outcome(directory):
    """All that a run has arrived at, bit for bit: weights, generators, scores and verdict."""
    stored, saved = files(directory), checkpoint(directory)
    # These remember who was drawn, which a checkpoint leaves out.
    for check in "record_rates", "replayed_batches", "sampling":
        saved["monitor"]["state"]["checks"].pop(check, None)
    return {
        "checkpoint": _plain(saved),
        "report": report(directory) | {"command": None},
        "scores": stored["scores.npz"],
        "steps": stored.get("step_scores.bin"),
    }

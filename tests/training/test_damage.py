"""A damaged file, a full disk or a closed pipe costs nothing that is intact."""

import errno
import io
import os
import shutil
import sys
from pathlib import Path

import pytest
import torch

import fdp_torch as fdp
from fdp_torch.training import cli
from fdp_torch.training.trainer import Trainer
from tests.commands import TINY, UNSEEDED, checkpoint, files, interrupted, outcome, report, train
from tests.formats.make_examples import EXAMPLES
from tests.formats.make_examples import RUN as RELEASED_RUN

RUN = "audit.stream_scores=true checkpoint_seconds=0"
HARMS = {
    "cut": lambda content: content[: len(content) // 2],
    "emptied": lambda content: b"",
    "zeroed": lambda content: bytes(len(content)),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    directory = tmp_path_factory.mktemp("runs")
    interrupted(RUN, into=directory / "begun")
    train(RUN, into=shutil.copytree(directory / "begun", directory / "finished"))
    return directory


def harm(name, how):
    path = Path("run", name)
    path.write_bytes(HARMS[how](path.read_bytes()))
    return path.read_bytes()


@pytest.mark.parametrize(
    ("name", "how", "step"),
    [("run.json", "cut", 3), ("run.json", "zeroed", 3), ("checkpoint.pt", "cut", 2)],
)
def test_a_run_names_a_damaged_file_and_ends_as_if_unbroken(name, how, step, runs):
    shutil.copytree(runs / "begun", "run")
    content = harm(name, how)
    printed = train(RUN)
    assert f"{name} is damaged. It is kept as {name}.damaged" in printed
    assert f"after step {step}" in printed
    assert files("run")[f"{name}.damaged"] == content
    assert files("run")["run.json"] == files(runs / "finished")["run.json"]
    assert outcome("run") == outcome(runs / "finished")


def test_a_changed_digit_in_the_settings_is_noticed(runs):
    path = shutil.copytree(runs / "begun", Path("run")) / "run.json"
    path.write_text(path.read_text().replace('"noise_multiplier": 1.5', '"noise_multiplier": 0.5'))
    assert "was 1.5 and is now 0.5" in train(f"{RUN} privacy.noise_multiplier=0.5", status=2)
    assert "run.json is damaged" in train(RUN)


def test_a_run_without_its_settings_file_still_refuses_others(runs):
    shutil.copytree(runs / "begun", "run")
    os.remove("run/run.json")
    before = files("run")
    assert "fault was 'none'" in train(f"{RUN} fault=noise_50", status=2)
    assert files("run") == before
    assert "after step 3" in train(RUN)


def test_a_checkpoint_of_version_1_needs_no_settings_file():
    shutil.copytree(EXAMPLES / "interrupted", "run")
    harm("run.json", "cut")
    before = files("run")
    for other in "training.learning_rate=2", "seed=null", "significance=0.01":
        assert "other settings" in train(f"{RELEASED_RUN} {other}", status=2, base=UNSEEDED)
    assert files("run") == before
    assert "after step 3" in train(RELEASED_RUN, base=UNSEEDED)
    assert report("run")["run"]["looks"] == report(EXAMPLES / "finished")["run"]["looks"]


def test_a_run_with_no_intact_checkpoint_is_refused_and_left_alone(runs):
    shutil.copytree(runs / "begun", "run")
    harm("checkpoint.pt", "zeroed")
    harm("checkpoint.previous.pt", "emptied")
    before = files("run")
    assert "checkpoint.previous.pt. Move them away to start over" in train(RUN, status=2)
    assert files("run") == before


@pytest.mark.parametrize("key", ["settings", "secret", "noise_generator"])
def test_a_checkpoint_that_lacks_a_key_is_damaged(key, runs):
    shutil.copytree(runs / "begun", "run")
    state = checkpoint("run")
    del (state if key in state else state["trainer"])[key]
    torch.save(state, "run/checkpoint.pt")
    assert "checkpoint.pt is damaged" in train(RUN)


def test_damaged_results_are_written_again(runs):
    shutil.copytree(runs / "finished", "run")
    for name in "weights.npz", "scores.npz", "report.json", "report.html":
        harm(name, "zeroed")
    train(RUN)
    assert files("run") == files(runs / "finished")


@pytest.mark.parametrize(("how", "steps"), [("cut", [1, 4, 5, 6]), ("zeroed", [4, 5, 6])])
def test_lost_step_scores_are_named_and_the_later_ones_are_kept(how, steps, runs):
    shutil.copytree(runs / "begun", "run")
    harm("step_scores.bin", how)
    assert f"step_scores.bin holds only {len(steps) - 3} of the 3 steps" in train(RUN)
    assert fdp.read_step_scores("run/step_scores.bin").step.tolist() == steps
    assert files("run")["scores.npz"] == files(runs / "finished")["scores.npz"]


def test_intact_files_get_no_remark(runs):
    shutil.copytree(runs / "begun", "run")
    printed = train(RUN)
    assert "damaged" not in printed
    assert "step_scores.bin" not in printed


def test_damaged_canary_records_are_planted_again():
    line = "records.canaries=200 records.kind=random"
    interrupted(line)
    planted = files("run")["planted.npz"]
    harm("planted.npz", "cut")
    printed = train(line)
    assert "planted.npz is damaged" in printed
    assert "after step 3" in printed
    assert files("run")["planted.npz"] == planted


def run_with(line, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["fdp-train", *f"{TINY} device=cpu {line}".split()])
    monkeypatch.setattr("fdp_torch.report.figures.render", lambda *_: b"")
    with pytest.raises(SystemExit) as stop:
        cli.main()
    return stop.value.code


@pytest.mark.parametrize(
    ("line", "status", "verdict"),
    [
        ("", 2, "No violation"),
        ("fault=noise_50", 3, "Violation found at step 1"),
        ("fault=noise_50 audit.stop_on_violation=false checkpoint_seconds=0", 3, "Violation found"),
    ],
)
def test_the_verdict_is_printed_on_a_full_disk(line, status, verdict, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def draw_and_fill_the_disk(trainer):
        monkeypatch.setattr(os, "fsync", full)
        return draw(trainer)

    draw = Trainer.draw_batch
    monkeypatch.setattr(Trainer, "draw_batch", draw_and_fill_the_disk)
    assert run_with(f"output_dir=run {line}", monkeypatch) == status
    printed = capsys.readouterr()
    assert verdict in printed.out
    assert "checkpoint.pt: No space left" in printed.err


def test_weights_that_cannot_be_written_do_not_cost_the_report():
    interrupted("")
    Path("run/weights.npz").mkdir()
    assert "cannot write run/weights.npz" in train(status=2)
    assert report("run")["verdict"] == "no_violation"


def test_a_run_whose_output_is_closed_is_saved(runs, monkeypatch):
    class ClosedPipe(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    shutil.copytree(runs / "begun", "run")
    monkeypatch.setattr(sys, "stdout", ClosedPipe())
    monkeypatch.setattr(sys, "stderr", ClosedPipe())
    assert run_with(f"output_dir=run {RUN}", monkeypatch) == 0
    assert outcome("run") == outcome(runs / "finished")

import errno
import json
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from fdp_torch.errors import InputError
from fdp_torch.storage.atomic import exclusive_directory
from fdp_torch.storage.checkpoints import DamagedFileError, load_checkpoint, save_checkpoint
from fdp_torch.training.interrupts import deferred_signals
from tests.commands import TINY, audit, checkpoint, files, interrupted, outcome, report, train

# Everything that has a state: momentum, a schedule, augmentation, split batches and online looks.
RUN = (
    "training.momentum=0.5 training.schedule=cosine training.padding=1 training.flip=true "
    "training.copies=2 training.physical_batch_size=24 audit.look_every=2 audit.stream_scores=true"
)
# Imports once, then forks runs that die by SIGKILL at the given calls of os.fsync and os.replace.
KILLER = """
import os, signal, sys
import sklearn.datasets, torch._dynamo, fdp_torch.report.page, fdp_torch.training.run
from fdp_torch.training.cli import main

def deadly(call):
    def counted(*arguments):
        global left
        left -= 1
        if not left:
            if isinstance(arguments[0], int):
                os.ftruncate(arguments[0], os.fstat(arguments[0]).st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)
        return call(*arguments)
    return counted

for left in map(int, sys.argv.pop(1).split()):
    if not os.fork():
        os.fsync, os.replace = deadly(os.fsync), deadly(os.replace)
        main()
    print("ended with", os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    directory = tmp_path_factory.mktemp("unbroken")
    train(f"{RUN} checkpoint_seconds=0", into=directory)
    return directory


@pytest.fixture
def finished(unbroken):
    shutil.copytree(unbroken, "run")
    return files("run")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has loaded torch")
def test_a_run_killed_in_every_stage_of_a_write_ends_as_if_unbroken(unbroken):
    # run.json and each status take two calls, and the first checkpoint three. Each later one takes
    # four: it is synced, renamed, the last one is set aside, and it takes that one's place.
    kills = [1, 13, 1, 3, 4, 5, 12]
    line = f"{TINY} {RUN} device=cpu checkpoint_seconds=0 output_dir=run"
    command = [sys.executable, "-c", KILLER, " ".join(map(str, kills)), *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.stdout.count("ended with -9") == len(kills), done.stderr
    assert "Resuming run after step" in train(RUN)
    assert outcome("run") == outcome(unbroken)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_and_exits(number, unbroken):
    assert "Saved after step 3" in interrupted(RUN, number)
    assert "has not finished" in audit("run=run")
    # The same value, typed in another way.
    assert "after step 3" in train(f"{RUN} training.learning_rate=1")
    assert outcome("run") == outcome(unbroken)


@pytest.mark.slow
def test_a_run_on_an_accelerator_resumes(accelerator, monkeypatch):
    monkeypatch.setattr("fdp_torch.training.run.make_device", lambda _: accelerator)
    line = "training.steps=4 training.momentum=0.5 training.padding=1 audit.stream_scores=true"
    train(line, into="unbroken")
    interrupted(line)
    assert "after step 3" in train(line)
    resumed, unbroken = (checkpoint(name)["trainer"]["model"] for name in ("run", "unbroken"))
    # A GPU's kernels need not repeat their rounding.
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=1e-3)


def test_only_a_second_ctrl_c_stops_at_once():
    before = signal.getsignal(signal.SIGTERM)
    with deferred_signals() as requests:
        for number in (signal.SIGTERM, signal.SIGTERM, signal.SIGINT):
            signal.raise_signal(number)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert (requests.stop, signal.getsignal(signal.SIGTERM)) == (signal.SIGINT, before)


def test_a_finished_run_stays_as_it_is(finished):
    assert "Training" not in train(f"{RUN} checkpoint_seconds=0")
    assert files("run") == finished


def test_a_stopped_run_stays_as_it_is():
    train("fault=no_clipping", status=3)
    before = files("run")
    train("fault=no_clipping", status=3)
    assert files("run") == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("privacy.noise_multiplier=2", "privacy.noise_multiplier was 1.5 and is now 2"),
        ("claim.mu=1", "claim.mu was None and is now 1"),
    ],
)
def test_other_settings_are_refused(line, message, finished):
    assert message in train(f"{RUN} {line}", status=2)
    assert files("run") == finished


def test_data_may_move_but_not_change():
    images = np.random.default_rng(0).integers(255, size=(60, 4, 4), dtype=np.uint8)
    labels = np.arange(60) % 2
    arrays = {"train_images": images, "test_images": images, "train_labels": labels}
    np.savez("first.npz", **arrays, test_labels=labels)
    interrupted("data=npz data.path=first.npz")
    np.savez("classes.npz", **arrays, test_labels=labels + 1)
    assert "data.classes was 2" in train("data=npz data.path=classes.npz", status=2)
    images[5, 1, 1] += 1
    np.savez("pixel.npz", **arrays, test_labels=labels)
    assert "data.sha256 was" in train("data=npz data.path=pixel.npz", status=2)
    os.rename("first.npz", "moved.npz")
    assert "after step 3" in train("data=npz data.path=moved.npz")


def test_no_flipped_bit_changes_what_is_loaded():
    weights, path = torch.arange(8.0), Path("checkpoint.pt")
    names = "step optimizer average accountant batch_generator noise_generator secret"
    trainer = dict.fromkeys(names.split()) | {"model": weights}
    save_checkpoint(Path(), settings={}, trainer=trainer, monitor={"step": 3}, reported=False)
    content, choose, refused = path.read_bytes(), random.Random(0), 0
    for at in range(len(content)):
        # 16 is the flag that marks an entry as a folder, which torch would leave unread.
        for bit in {16, 1 << choose.randrange(8)} if at % 4 == 0 else {16}:
            path.write_bytes(content[:at] + bytes([content[at] ^ bit]) + content[at + 1 :])
            try:
                state = load_checkpoint(path)
            except InputError:
                refused += 1
                continue
            assert torch.equal(state["trainer"]["model"], weights)
            assert state["monitor"] == {"step": 3}
    assert refused > len(content) / 3


def test_a_checkpoint_runs_no_code():
    class Harmful:
        def __reduce__(self):
            return os.mkdir, ("harm",)

    torch.save({"format_version": 1, "trainer": Harmful()}, "checkpoint.pt")
    with pytest.raises(DamagedFileError):
        load_checkpoint(Path("checkpoint.pt"))
    assert not Path("harm").exists()


def test_a_full_disk_loses_nothing(unbroken, monkeypatch):
    def full(descriptor):
        if not os.path.samestat(os.fstat(descriptor), os.stat("run/step_scores.bin")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    interrupted(RUN)
    before = files("run")["checkpoint.pt"]
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert "checkpoint.pt: No space left" in train(f"{RUN} checkpoint_seconds=0", status=2)
    assert files("run")["checkpoint.pt"] == before
    train(RUN)
    assert outcome("run") == outcome(unbroken)


def test_two_runs_cannot_share_a_directory(finished):
    with exclusive_directory(Path("run")):
        assert "another run is using run" in train(RUN, status=2)
    assert files("run") == finished


@pytest.mark.parametrize("name", ["report.json", "scores.npz"])
def test_other_results_are_not_replaced(name):
    Path("run").mkdir()
    Path("run", name).write_text("mine")
    assert f"holds a {name}" in train(status=2)
    assert files("run") == {name: b"mine"}


@pytest.mark.parametrize("part", ["run.json", "checkpoint", "monitor"])
def test_a_newer_format_is_refused(part, finished):
    if part == "run.json":
        Path("run/run.json").write_text(json.dumps({"format_version": 99}))
    else:
        state = checkpoint("run")
        state.get(part, state)["format_version"] = 99
        torch.save(state, "run/checkpoint.pt")
    before = files("run")
    assert "has format version 99" in train(RUN, status=2)
    assert files("run") == before
    assert report("run")["verdict"] == "no_violation"

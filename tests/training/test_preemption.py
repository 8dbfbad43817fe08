"""Jobs under submitit, which requeues on SIGUSR2 and may see SIGTERM before or after it."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from fdp_torch.training.interrupts import Requests, deferred_signals
from fdp_torch.training.trainer import Trainer
from tests.commands import TINY, outcome, train

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGUSR2")

# fdp-train, whose job signals itself in the middle of some steps.
PREEMPTED = """
from fdp_torch.cli.runner import run_command

def work(job):
    import os, signal
    from fdp_torch.training import cli
    from fdp_torch.storage.checkpoints import load_checkpoint
    from fdp_torch.training.trainer import Trainer

    plan = {0: [signal.SIGTERM], 1: [signal.SIGUSR2], 3: [signal.SIGUSR2, signal.SIGTERM]}
    draw = Trainer.draw_batch

    def draw_and_signal(trainer):
        if trainer.step == 1:
            saved = load_checkpoint(job.directory / "checkpoint.pt")
            print("On disk: step", saved["trainer"]["step"])
        for number in plan.get(trainer.step, ()):
            os.kill(os.getpid(), number)
        return draw(trainer)

    Trainer.draw_batch = draw_and_signal
    return cli._train(job)

run_command("train", work)
"""


@pytest.mark.slow
def test_a_job_preempted_in_either_order_ends_as_if_unbroken(tmp_path, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    monkeypatch.chdir(tmp_path)
    line = f"-m hydra/launcher=slurm_local {TINY} device=cpu training.momentum=0.5"
    command = [sys.executable, "-c", PREEMPTED, *line.split()]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert ended.returncode == 0, ended.stderr
    (sweep,) = Path("outputs").iterdir()
    (log,) = (path.read_text("utf-8") for path in sweep.glob(".submitit/*/*.out"))
    assert "On disk: step 1" in log
    assert log.count("Requeued job") == 2
    assert "after step 2." in log
    assert "after step 4." in log
    train("training.momentum=0.5", into="unbroken")
    assert outcome(sweep / "0") == outcome("unbroken")


@pytest.mark.parametrize("name", ["USR2", "USR1", "TERM"])
def test_the_requeueing_signal_is_passed_on_afterwards(name, monkeypatch):
    monkeypatch.setenv("SUBMITIT_PREEMPT_SIGNAL", name)
    number, requeued = getattr(signal, f"SIG{name}"), []
    before = signal.signal(number, lambda *_: requeued.append(True))
    try:
        with deferred_signals() as requests:
            signal.raise_signal(number)
            assert (requests, requeued) == (Requests(stop=number), [])
    finally:
        signal.signal(number, before)
    assert requeued == [True]


def launcher(name):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    with initialize_config_module("fdp_torch.conf", version_base="1.3"):
        return compose("train", [f"hydra/launcher={name}"], return_hydra_config=True).hydra.launcher


def test_slurm_is_asked_to_requeue_a_job_itself(tmp_path):
    further = OmegaConf.to_container(launcher("slurm").additional_parameters)
    from submitit.slurm.slurm import _make_sbatch_string

    script = _make_sbatch_string("job", tmp_path, additional_parameters=further)
    assert "#SBATCH --requeue" in script.splitlines()


def test_a_job_that_gets_only_sigterm_and_is_then_killed_resumes(tmp_path, monkeypatch):
    class Killed(BaseException):
        pass

    def draw_and_preempt(trainer):
        if trainer.step == 2:
            signal.raise_signal(signal.SIGTERM)
        if trainer.step == 4:
            raise Killed
        return draw(trainer)

    draw = Trainer.draw_batch
    monkeypatch.chdir(tmp_path)
    before = signal.signal(signal.SIGUSR2, lambda *_: pytest.fail("submitit was told to requeue"))
    try:
        with monkeypatch.context() as patch:
            patch.setattr(Trainer, "draw_batch", draw_and_preempt)
            with pytest.raises(Killed):
                train()
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert "after step 3." in train()
    train(into="unbroken")
    assert outcome("run") == outcome("unbroken")


@pytest.mark.parametrize(("listed", "gpus"), [(None, 1), ("1,0", 1), ("10", 0), ("", 0)])
def test_local_jobs_get_the_first_gpu_if_the_command_may_use_it(listed, gpus, monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if listed is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", listed)
    assert launcher("slurm_local").gpus_per_node == gpus

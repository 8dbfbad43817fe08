"""The exit status of a command, whatever becomes of its jobs."""

import os
import subprocess
import sys

import pytest
import torch

from fdp_torch.cli.runner import run_command
from fdp_torch.cli.sweeps import Statuses, SweepStatus
from fdp_torch.errors import InputError


def work(job):
    """Ends as its seed says."""
    match job.config["seed"]:
        case 1:
            raise ZeroDivisionError("a bug")
        case 2:
            raise InputError("bad input")
        case 4:
            torch.empty(2**60, dtype=torch.uint8)
        case 5:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 9 GiB")
        case 6:
            raise MemoryError
    return job.config["seed"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    def run(line):
        monkeypatch.setattr(sys, "argv", ["command", f"output_dir={tmp_path}", *line.split()])
        with pytest.raises(SystemExit) as stop:
            run_command("audit", work)
        return stop.value.code, capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("seeds", "status"), [("0,0", 0), ("0,2", 2), ("2,3", 3), ("3,2", 3), ("1,3", 3), ("1,2", 1)]
)
def test_in_a_sweep_a_violation_wins_and_every_error_is_told(seeds, status, command):
    found, errors = command(f"-m seed={seeds}")
    assert found == status
    assert ("ZeroDivisionError" in errors, "bad input" in errors) == ("1" in seeds, "2" in seeds)


def test_a_sweep_neither_takes_nor_drops_the_statuses_of_another(command, tmp_path):
    other = Statuses()
    (tmp_path / "0").mkdir()
    other.record(3, "", tmp_path / "0")
    assert command("-m seed=0,0")[0] == 0
    assert SweepStatus.config is not None
    # Once as this process knows it, and once from the file.
    assert other.collect() == [3, 3]


@pytest.mark.parametrize("seed", [4, 5, 6])
def test_running_out_of_memory_gets_one_line(seed, command):
    status, errors = command(f"seed={seed}")
    assert status == 2
    assert errors == "error: these settings need more memory than is free; ask for less at a time\n"


def test_a_sweep_without_end_is_refused_at_once(command):
    status, errors = command("-m seed=range(1000000) delta=range(0,1,0.001)")
    assert (status, "1,000,000,000 jobs" in errors) == (2, True)


BEFORE_TORCH = """
import os, sys
from fdp_torch.cli.runner import run_command
run_command("audit", lambda job: print(os.environ["OMP_WAIT_POLICY"], "torch" in sys.modules) or 0)
"""


@pytest.mark.parametrize("policy", [None, "ACTIVE"])
def test_threads_wait_passively_unless_the_user_has_chosen(policy, tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "OMP_WAIT_POLICY"}
    if policy:
        environment["OMP_WAIT_POLICY"] = policy
    printed = subprocess.check_output(
        [sys.executable, "-c", BEFORE_TORCH], env=environment, cwd=tmp_path, text=True
    )
    assert printed.split() == [policy or "PASSIVE", "False"]

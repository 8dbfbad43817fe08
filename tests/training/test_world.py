import json
import os
import socket
import subprocess
import sys

import pytest
import torch

from fdp_torch.training.world import joined_world
from tests.commands import TINY, outcome, report, train

RUN = "training.padding=1 training.momentum=0.5 audit.stream_scores=true"
# Several commands in one launch, since starting the processes takes longer than the runs.
WORKER = """
import json, os, signal, sys
from torch import distributed
from fdp_torch.report import figures
from fdp_torch.training.cli import main
from fdp_torch.training.trainer import Trainer

distributed.init_process_group("gloo")
leave = distributed.destroy_process_group
distributed.init_process_group = distributed.destroy_process_group = lambda *_: None
rank, draw, statuses, seen = distributed.get_rank(), Trainer.draw_batch, [], []
drawn = []
figures.render = lambda *_: b""

def draw_and_signal(trainer):
    if (rank, trainer.step) == (1, 2) and len(statuses) in (1, 5):
        signal.raise_signal(signal.SIGTERM)
    batch = draw(trainer)
    drawn.append([batch.tolist(), trainer.randomness.seed])
    return batch

Trainer.draw_batch = draw_and_signal
for line in sys.argv[1:]:
    sys.argv[1:] = line.split()
    try:
        main()
    except SystemExit as stop:
        statuses.append(stop.code)
        seen.append(os.path.exists(line.rpartition("=")[2] + "/report.json"))
with open(f"rank{rank}.json", "w") as file:
    json.dump([statuses, seen, drawn], file)
leave()
"""
# The first process works alone for longer than the default group would wait.
SLOW_FIRST = """
import time, torch
from datetime import timedelta
from torch import distributed
from fdp_torch.training.world import joined_world

with joined_world(torch.device("cpu")) as world:
    distributed.distributed_c10d._set_pg_timeout(timedelta(seconds=0.2))
    with world.failing_together():
        if world.rank == 0:
            time.sleep(2)
    assert world.from_first(torch.tensor([world.rank + 7])).tolist() == [7]
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


def launch(code, *arguments):
    """Run ``code`` in two processes that see no GPU."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node=2"]
    command += ["--master_addr=127.0.0.1", f"--master_port={port}", "--no-python"]
    command += [sys.executable, "-c", code, *arguments]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_every_process_refuses_too_few_gpus_before_it_waits(rank, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: pytest.fail("took a GPU"))
    for name, value in {"WORLD_SIZE": 3, "LOCAL_WORLD_SIZE": 3, "LOCAL_RANK": rank}.items():
        monkeypatch.setenv(name, str(value))
    printed = train("device=cuda", into=tmp_path / "run", status=2)
    assert "each of the 3 processes on this machine needs a GPU" in printed
    assert printed.endswith("use --nproc_per_node=2, or device=cpu\n")
    assert printed.count("\n") == 1


def test_the_gpus_of_other_machines_are_not_needed_here(monkeypatch):
    taken = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", taken.append)
    monkeypatch.setattr(torch.distributed, "init_process_group", sys.exit)
    for name, value in {"WORLD_SIZE": "8", "LOCAL_WORLD_SIZE": "2", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SystemExit, match="nccl"), joined_world(torch.device("cuda")):
        pass
    assert taken == [torch.device("cuda", 1)]


@pytest.mark.slow
@on_linux
def test_no_process_times_out_while_the_first_works_alone():
    launch(SLOW_FIRST)


@pytest.mark.slow
@on_linux
def test_two_processes_train_resume_and_fail_together(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = ["output_dir=whole", "output_dir=broken", "output_dir=broken"]
    lines += ["fault=noise_50 output_dir=faulty", "seed=1 output_dir=whole"]
    lines += ["seed=null significance=1e-6 output_dir=secret"] * 2
    done = launch(WORKER, *(f"{TINY} {RUN} device=cpu {line}" for line in lines))

    first, second = (json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1))
    # Also without a seed, both draw the same batches.
    assert first == second
    statuses, reported, _ = first
    assert statuses == [0, 143, 0, 3, 2, 143, 0]
    # torchrun would kill the writer if another process left with a violation before this.
    assert reported == [True, False, True, True, True, False, True]
    assert done.stdout.count("Trained") == 4
    assert outcome("broken") == outcome("whole")
    assert report("whole")["run"]["accounted"] == [[1.5, 1 / 72, 6]]
    assert report("whole")["command"].startswith("torchrun --nproc_per_node=2 --no-python fdp-")
    assert report("faulty")["findings"][0]["check"] == "noise_scale"
    assert "processes was 2 and is now 1" in train(RUN, into="whole", status=2)

"""A sweep that is given again finds each job's folder, and says what became of each job."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_module

from fdp_torch.cli import cluster
from fdp_torch.cli.runner import run_command
from fdp_torch.errors import InputError
from fdp_torch.runtime.devices import make_device
from fdp_torch.storage.job_record import read_job
from tests.commands import TINY, interrupted, outcome, report, train


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def sweep(monkeypatch, capsys):
    """Runs a sweep whose jobs do nothing, and gives the folder of each."""

    def run(line, name="train", status=0, work=lambda job: 0):
        folders = []
        monkeypatch.setattr(sys, "argv", ["command", "-m", "output_dir=s", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            run_command(name, lambda job: folders.append(job.directory.name) or work(job))
        assert stop.value.code == status, capsys.readouterr().err
        return " ".join(folders)

    return run


@pytest.mark.parametrize(
    ("first", "second", "folders"),
    [
        ("training.steps=1,2 seed=0", "training.steps=1,2 seed=0,1", "0 2 1 3"),
        ("seed=0,1", "seed=1,5", "1 2"),
        ("seed=0,0", "seed=0,0,0", "0 1 2"),
        ("seed=0,1", "seed=1,0 training.physical_batch_size=4 device=cpu", "1 0"),
        ("training.fast=true,false", "training.fast=false", "1"),
        ("method=apt", "seed=null", "1"),
        ("device=cpu", "device=cuda", "1"),
        ("data=npz data.path=a", "data=npz data.path=b,a", "1 0"),
        ("model._target_=a.b", "model._target_=a.b model.depths=[1,2]", "1"),
        ("+model.hub_token=abc model._target_=a.b", "model._target_=a.b model.hub_token=x", "0"),
        ("'seed=${hydra:job.num}' training.steps=1,2", "seed=1 training.steps=2", "1"),
    ],
)
def test_a_job_finds_its_folder_or_takes_the_next_free_one(first, second, folders, sweep):
    begun = sweep(first).split()
    assert begun == [str(number) for number in range(len(begun))]
    assert sweep(second) == folders
    assert not any("abc" in path.read_text() for path in Path("s").glob("*/job.json"))


def test_what_is_not_a_job_is_left_alone(sweep):
    for name in "0/notes.txt", "1", "2/job.json":
        Path("s", name).parent.mkdir(parents=True, exist_ok=True)
        Path("s", name).write_text("mine")
    assert sweep("seed=0,1") == "3 4"
    assert Path("s/2/job.json").read_text() == "mine"


def test_folders_that_the_user_names_stay_as_named(sweep):
    assert sweep("seed=4,5 'hydra.sweep.subdir=seed${seed}'") == "seed4 seed5"
    assert read_job(Path("s/seed5")).overrides == ["seed=5"]


def test_every_job_is_listed_at_once_and_its_folder_says_how_it_ended(sweep, capsys):
    def work(job):
        print("working on", job.config["seed"])
        match job.config["seed"]:
            case 0:
                assert read_job(Path("s/4")).state == "waiting"
                return 3
            case 1:
                raise InputError("no such layer")
            case 2:
                raise ZeroDivisionError("a bug")
        raise KeyboardInterrupt

    sweep("seed=range(5) training.steps=2", status=130, work=work)
    printed = capsys.readouterr().out
    assert printed.index(f"Job 4: seed=4. Log: {Path('s/4/job.log')}") < printed.index("working")
    records = [read_job(Path("s", str(number))) for number in range(5)]
    assert [(each.state, each.exit_status, each.error) for each in records] == [
        ("finished", 3, None),
        ("failed", 2, "no such layer"),
        ("failed", 1, "ZeroDivisionError: a bug"),
        ("interrupted", None, None),
        ("waiting", None, None),
    ]
    assert records[1].overrides == ["seed=1", "training.steps=2"]
    assert Path("s/1/job.log").read_text() == "working on 1\nerror: no such layer\n"
    assert "Traceback" in Path("s/2/job.log").read_text()
    assert Path("s/1/job.log").stat().st_mode & 0o077 == 0
    assert sweep("seed=1 training.steps=2") == "1"
    assert (read_job(Path("s/1")).state, read_job(Path("s/1")).error) == ("finished", None)


def test_the_keys_of_a_jobs_record(sweep):
    sweep("seed=0")
    content = json.loads(Path("s/0/job.json").read_bytes())
    keys = "format_version program overrides settings state exit_status error log"
    assert (content["format_version"], list(content)) == (1, keys.split())


def test_trainings_without_a_record_are_kept_and_resumed():
    unseeded = TINY.replace("seed=0", "")
    train("seed=2", into="s/0", base=unseeded)
    interrupted("seed=1", into="s/1", base=unseeded)
    finished = outcome("s/0")
    printed = train("-m seed=0,1,2", into="s", base=unseeded)
    assert f"{Path('s/1')} after step 3." in printed
    assert [report(f"s/{number}")["seed"] for number in range(3)] == [2, 1, 0]
    assert outcome("s/0") == finished

    earlier = json.dumps(report("s/0") | {"format_version": 1, "verdict": "violation"})
    Path("s/0/report.json").write_text(earlier)
    assert "was finished before" in train("-m seed=2", into="s", base=unseeded, status=3)
    assert Path("s/0/report.json").read_text() == earlier


def test_an_option_that_may_change_keeps_the_default_folder(monkeypatch):
    def directory(line):
        jobs = []
        monkeypatch.setattr(sys, "argv", ["command", *line.split()])
        with pytest.raises(SystemExit):
            run_command("train", lambda job: jobs.append(job) or 0)
        return jobs[0].directory

    smaller = "seed=1 training.physical_batch_size=8"
    assert directory(smaller) == directory("seed=1") != directory("seed=2")
    # The name that release 0.1.0 gives this command's folder.
    Path("outputs/train-1c22b7c9").mkdir(parents=True)
    assert directory(smaller) == Path("outputs/train-1c22b7c9")


def slurm(line):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    overrides = ["hydra/launcher=slurm", *(f"hydra.launcher.{word}" for word in line.split())]
    with initialize_config_module("fdp_torch.conf", version_base="1.3"):
        return compose("train", overrides, return_hydra_config=True)


@pytest.mark.parametrize(
    ("program", "line", "tasks", "says_so"),
    [
        ("train", "gpus_per_node=4", 4, False),
        ("study", "gpus_per_node=4", 1, False),
        ("train", "gres=gpu:2 tasks_per_node=2", 2, False),
        ("train", "", 1, True),
    ],
)
def test_a_training_gets_a_process_for_each_gpu(program, line, tasks, says_so, capsys):
    config = slurm(line)
    cluster.share_out_gpus(program, config)
    assert config.hydra.launcher.tasks_per_node == tasks
    assert ("no GPU" in capsys.readouterr().out) == says_so


def test_a_study_is_not_run_by_several_processes(sweep):
    slurm("")
    assert sweep("hydra/launcher=slurm hydra.launcher.nodes=2", "study", status=2) == ""
    assert not Path("s").exists()


def test_a_job_that_finds_no_gpu_says_so(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    asking = slurm("gpus_per_node=1").hydra.launcher
    with pytest.raises(InputError, match="asked Slurm for a GPU"):
        cluster.require_promised_gpu(asking, "auto")
    cluster.require_promised_gpu(asking, "cpu")
    cluster.require_promised_gpu(slurm("").hydra.launcher, "auto")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert make_device("auto").type == "cpu"
    assert "finds no GPU" in capsys.readouterr().err


REPORTING = """
import os
from fdp_torch.cli.runner import run_command

def work(job):
    rank = os.environ.get("RANK", "0")
    line = f"{job.config['seed']} {os.environ.get('WORLD_SIZE', '1')}"
    (job.directory / f"rank{rank}").write_text(line)
    print("seed", job.config["seed"])
    return 0

run_command("train", work)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("launcher", "plugin", "processes"),
    [
        ("processes", "hydra_joblib_launcher", 1),
        ("slurm_local hydra.launcher.tasks_per_node=2", "hydra_submitit_launcher", 2),
    ],
)
def test_a_sweep_grows_under_a_parallel_launcher(launcher, plugin, processes, sweep):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    sweep("seed=7")
    line = f"-m hydra/launcher={launcher} seed=8,7 output_dir=s"
    command = [sys.executable, "-c", REPORTING, *line.split()]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    assert ended.returncode == 0, ended.stderr
    for number, seed in enumerate((7, 8)):
        written = [path.read_text() for path in Path("s", str(number)).glob("rank*")]
        assert written == [f"{seed} {processes}"] * processes
        assert Path(f"s/{number}/job.log").read_text() == f"seed {seed}\n"
    assert ended.stdout.count("is submitted with the id") == 2 * ("submitit" in plugin)

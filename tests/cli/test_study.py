import contextlib
import csv
import dataclasses
import io
import json
import re
import shlex
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module

import fdp_torch as fdp
from fdp_torch.cli import study_job
from fdp_torch.cli.study import main
from fdp_torch.sequential.critical import with_quantiles
from fdp_torch.storage.atomic import exclusive_directory
from fdp_torch.storage.run_scores import RunScores, write_run_scores
from fdp_torch.studies import files as study_files
from fdp_torch.studies.api import study as in_python
from fdp_torch.studies.shards import Sharding
from fdp_torch.studies.study import Study

# On the CPU, since submitit hides a GPU from the jobs of slurm_local.
SMALL = "trials=12 max_pairs=200 claim.mu=0.4 device=cpu"
RELEASE = """
def release(data, rng):
    return sum(data) + rng.laplace(scale={scale})
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    noise = np.random.default_rng(0).normal(size=(2, 400))
    np.savetxt("in.csv", noise[0] + 2)
    np.savetxt("out.csv", noise[1])


@pytest.fixture
def study(monkeypatch, capsys):
    """Runs a command in this process, and gives what it printed. Figures are drawn on request."""

    def run(line, status=0, figures=False):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["fdp-study", *shlex.split(line)])
            if not figures:
                patch.setattr("fdp_torch.studies.files.save_figure", lambda *_: None)
            with pytest.raises(SystemExit) as stop:
                main()
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed.out + printed.err

    return run


def summary(directory="o"):
    return json.loads(Path(directory, "summary.json").read_text("utf-8"))


def trials(directory="o"):
    return list(csv.DictReader(Path(directory, "trials.csv").read_text("utf-8").splitlines()))


def test_a_study_writes_what_it_prints(study):
    line = "mechanism=gaussian claim.mu=0.5 classifier=kde method=apt trials=40 'output_dir=a, b'"
    printed, found, rows = study(line, figures=True), summary("a, b"), trials("a, b")
    assert (found["rejection_rate"], found["max_pairs"]) == (1, 10_050)
    assert [row["trial"] for row in rows] == [str(trial) for trial in range(40)]
    assert found["mean_samples"] == np.mean([int(row["samples_used"]) for row in rows])
    assert re.search(rf"0.5-GDP +100% .* {found['mean_samples']:.0f} ", printed)
    for name in ("power.png", "claims.png"):
        assert Path("a, b", name).read_bytes().startswith(b"\x89PNG")


def test_a_list_of_claims_is_one_study_on_the_same_pairs(study):
    study("claim.mu=[0.3,1] trials=20 max_pairs=500 output_dir=o")
    study("claim.mu=0.3 trials=20 max_pairs=500 output_dir=alone")
    found = summary()
    false, true = found["claims"]
    assert false["rejection_rate"] > 0.9 > 0.2 > true["rejection_rate"]
    assert found["mean_samples"] == pytest.approx(
        (false["mean_samples"] + true["mean_samples"]) / 2
    )
    assert len(trials()) == 40
    assert trials()[:20] == trials("alone")


@pytest.mark.parametrize(
    ("line", "claim"),
    [
        ("mechanism.mu=2", {"kind": "gdp", "mu": 2}),
        ("mechanism=laplace claim.mu=0.8", {"kind": "laplace", "mu": 0.8}),
        ("mechanism=laplace claim=gdp claim.mu=0.8", {"kind": "gdp", "mu": 0.8}),
        (
            "mechanism=laplace claim.epsilon=0.8 claim.delta=0",
            {"kind": "approx_dp", "epsilon": 0.8},
        ),
        ("claim=laplace claim.mu=2 method=betting", {"kind": "laplace", "mu": 2}),
        ("mechanism=toy_dpsgd", {"kind": "toy_dpsgd", "steps": 10}),
        ("mechanism=toy_dpsgd claim=toy_dpsgd claim.steps=[7,5]", {"steps": 7}),
        ("mechanism=count", {"epsilon": 1, "delta": 0}),
        ("mechanism=randomised_response classifier=gaussian", {"epsilon": 1, "delta": 0}),
        ("mechanism=dp_gaussian", {"epsilon": 0.1, "delta": 1e-5}),
        ("mechanism=nondp_gaussian mechanism.epsilon=0.01", {"epsilon": 0.01, "delta": 1e-5}),
        ("mechanism=dp_laplace", {"epsilon": 0.1, "delta": 0}),
        (
            "mechanism=nondp_laplace mechanism.epsilon=0.1 claim=approx_dp claim.epsilon=0.2 "
            "claim.delta=0",
            {"epsilon": 0.2, "delta": 0},
        ),
        ("claim=table claim.alpha=[0,0.2,1] claim.beta=[1,0.2,0]", {"kind": "table"}),
    ],
)
def test_the_claim_that_a_command_means(study, line, claim):
    study(f"{line} trials=2 max_pairs=60 output_dir=o")
    assert claim.items() <= summary()["claims"][0].items()


def test_warnings_are_printed_and_stored(study):
    line = "mechanism.mu=5 trials=2 max_pairs=60 output_dir=o"
    assert "Warning" not in study(line)
    assert summary()["method"]["name"] == "combined"
    assert "Warning: APT can exceed" in study(f"{line} method=apt")
    assert len(summary()["warnings"]) == 1
    assert summary()["method"]["classifier"] == "kde"


def test_score_files_and_runs_are_resampled(study):
    study(
        "mechanism=resample in_scores=in.csv out_scores=out.csv claim.mu=1.1 trials=9 output_dir=o"
    )
    assert summary()["rejection_rate"] == 1
    Path("run").mkdir()
    about = {"claim": {"kind": "gdp", "mu": 4}, "history": [[1.0, 1.0, 1]], "findings": []}
    write_run_scores(Path("run"), RunScores(np.loadtxt("in.csv"), np.loadtxt("out.csv"), about))
    line = "mechanism=resample run=run trials=9 output_dir=o"
    study(line)
    assert (summary()["rejection_rate"], summary()["mean_samples"]) == (0, 400)
    study(f"{line} claim=accountant")
    assert summary()["rejection_rate"] == 1


def test_editing_a_users_function_outdates_its_shards(study):
    line = "mechanism=function mechanism.target=mine.release trials=6 max_pairs=200"
    line += " claim.epsilon=1 claim.delta=0"
    for scale, rate in ((0.1, 1), (10.5, 0)):
        Path("mine.py").write_text(RELEASE.format(scale=scale))
        assert "before" not in study(f"{line} shards=2 output_dir=o")
        assert summary()["rejection_rate"] == rate
        del sys.modules["mine"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mechanism=normal", "choose from count"),
        ("mechanism.name=count", "not with mechanism.name=count"),
        ("+mechanism.scale=2", "cannot be added"),
        ("trials=0", "trials must be"),
        ("trails=5", "did you mean trials"),
        ("max_pairs=20 method=apt", "max_pairs must be a whole number of 50"),
        ("claim.mu=[]", "a list of them"),
        ("claim.mu=[1,-1]", "mu must be"),
        ("claim.mu=0.5,0.8", "a list as"),
        ("claim.steps=5", "goes with claim=toy_dpsgd"),
        ("claim.delta=0.1", "goes with claim.epsilon"),
        ("claim.epsilon=1", "needs claim.delta"),
        ("claim=approx_dp claim.epsilon=[1,2]", "needs claim.delta"),
        (f"trials={10**14}", "trials need"),
        (f"max_pairs={10**13}", "pairs in a trial need"),
        (f"method.burn_in={10**12}", "pairs in a trial need"),
        ("mechanism=count mechanism.epsilon=1e-310", "mechanism.epsilon must be"),
        ("mechanism=dp_gaussian mechanism.delta=1e-310", "mechanism.delta must be"),
        ("claim=accountant", "run=FOLDER"),
        ("in_scores=in.csv out_scores=out.csv", "goes with mechanism=resample"),
        ("mechanism=resample in_scores=in.csv out_scores=out.csv", "add claim.mu"),
        ("mechanism=resample in_scores=in.csv out_scores=gone.csv claim.mu=1", "gone.csv"),
        ("mechanism=function mechanism.target=no_module.f claim.mu=1", "cannot load"),
        ("shards=2 shard=2", "count from 0"),
        ("shards=5 trials=4", "more than trials"),
        ("merge=nowhere", "no shards in nowhere"),
        ("merge=nowhere seed=3", "leave out seed"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(study, line, message):
    (printed,) = study(f"{line} output_dir=o", status=2).splitlines()
    assert message in printed
    assert not Path("o").exists()


def test_a_merge_names_what_is_missing_and_its_advice_works(study, monkeypatch):
    study(f"{SMALL} output_dir=whole")
    study(f"{SMALL} shards=4 shard=1 'output_dir=in parts'")
    study(f"{SMALL} shards=4 shard=3 'output_dir=in parts'")
    printed = study("'merge=in parts'", status=2)
    assert "shard 0, 2 of 4" in printed
    assert not Path("in parts/summary.json").exists()
    assert "Merge them" in study(printed.partition("run: fdp-study")[2])
    study("'merge=in parts'")
    assert trials("in parts") == trials("whole")
    assert summary("in parts") | {"command": ""} == summary("whole") | {"command": ""}

    monkeypatch.setattr(Study, "run", None)
    assert study(f"{SMALL} shards=4 'output_dir=in parts'").count("finished before") == 4


def test_shards_of_other_settings_are_kept_apart(study):
    study(f"{SMALL} shards=2 shard=0 output_dir=o")
    study(f"{SMALL} shards=2 shard=1 output_dir=o seed=1")
    printed = study("merge=o", status=2)
    assert "shard 0 of 2" in printed
    assert "shard 1 of 2" in printed
    assert "before" not in study(f"{SMALL} shards=2 shard=0 output_dir=o seed=1")
    study("merge=o output_dir=merged", status=2)
    (merged,) = Path("merged").iterdir()
    assert summary(merged)["seed"] == 1


def test_a_damaged_shard_is_named_and_run_again_alone(study):
    line = f"{SMALL} shards=3 output_dir=o"
    study(line)
    before = trials()
    (path,) = Path("o/shards").glob("*-1-of-3.json")
    content = json.loads(path.read_bytes())
    content["samples_used"][0][0] += 1
    path.write_text(json.dumps(content))
    printed = study("merge=o", status=2)
    assert f"{path} is damaged" in printed
    assert "lacks" not in printed
    printed = study(line)
    assert f"{path} is damaged" in printed
    assert (printed.count("finished before"), trials()) == (2, before)


def test_a_file_that_cannot_be_used_holds_up_no_other_study(study):
    study(f"{SMALL} shards=2 shard=0 output_dir=o")
    Path("o/shards", f"{'0' * 12}-0-of-{10**15}.json").write_text("{")
    Path("o/shards", f"{'1' * 12}-0-of-2.json").write_text('{"format_version": 99}')
    study(f"{SMALL} shards=2 shard=1 output_dir=o")
    printed = study("merge=o output_dir=merged", status=2)
    assert "is damaged" in printed
    assert "upgrade" in printed
    (merged,) = Path("merged").iterdir()
    assert len(trials(merged)) == 12


def test_shards_from_two_kinds_of_device_are_named_as_such(study):
    line = f"{SMALL} shards=2 output_dir=o"
    study(f"{line} shard=0")
    (on_cpu,) = Sharding.found_in(Path("o"))
    shard = on_cpu.load(0)
    on_cpu.path(0).unlink()
    result = dataclasses.replace(shard.result, settings=shard.result.settings | {"device": "cuda"})
    Sharding.of(result.settings, Path("o"), 2).save(0, result, shard.command)
    assert "differ from this one in device (cpu, cuda)" in study(f"{line} shard=1")
    printed = study("merge=o", status=2)
    assert "2 studies, which differ in device (cpu, cuda)." in printed
    assert re.search("on cuda lacks shard 1 of 2.* device=cuda ", printed)
    assert re.search("on cpu lacks shard 0 of 2.* device=cpu ", printed)
    assert "damaged" not in printed


def test_a_second_study_is_kept_out_of_a_folder_in_use(study):
    with exclusive_directory(Path("o")):
        assert "another run is using" in study(f"{SMALL} shards=2 output_dir=o", status=2)
    assert not list(Path("o").glob("shards/*.json"))


def test_a_shard_that_another_process_is_running_is_not_run_twice(study, monkeypatch):
    study(f"{SMALL} shards=2 shard=0 output_dir=o")
    (sharding,) = Sharding.found_in(Path("o"))
    sharding.path(0).rename("finished")
    started = threading.Event()

    def other_process():
        with sharding.claimed(0):
            started.set()
            time.sleep(1)
            Path("finished").rename(sharding.path(0))

    monkeypatch.setattr(Study, "run", None)
    other = threading.Thread(target=other_process)
    other.start()
    started.wait()
    assert "finished before" in study(f"{SMALL} shards=2 shard=0 output_dir=o")
    other.join()


@pytest.mark.parametrize("shards", [1, 2])
def test_a_study_is_saved_if_it_cannot_be_printed(study, shards):
    closed = io.StringIO()
    closed.close()
    with contextlib.redirect_stdout(closed):
        study(f"{SMALL} shards={shards} output_dir=o")
    assert len(trials()) == 12


def test_a_study_is_printed_if_it_cannot_be_saved_and_the_earlier_one_stays(study, monkeypatch):
    study(f"{SMALL} output_dir=o")
    before = trials()
    monkeypatch.setattr(study_files, "write_json", mock.Mock(side_effect=OSError(28, "Disk full")))
    printed = study(f"{SMALL} seed=1 output_dir=o", status=2)
    assert "seed 1" in printed
    assert "Disk full" in printed
    assert (trials(), summary()["seed"]) == (before, 0)


def test_a_study_overwrites_neither_an_earlier_one_nor_a_users_file(study):
    study(f"{SMALL} output_dir=o", figures=True)
    study(f"{SMALL} output_dir=o seed=1")
    assert (summary()["seed"], summary("o/earlier_results/1")["seed"]) == (1, 0)
    assert [path.parent.name for path in Path("o").rglob("*.png")] == ["1", "1"]
    Path("summary.json").write_text("mine")
    study(f"{SMALL} output_dir=.")
    assert Path("summary.json").read_text() == "mine"
    assert len(trials("fdp_results")) == 12


def test_no_file_of_a_study_holds_a_token(study):
    shutil.copy("in.csv", "hf_" + "a1" * 17)
    sides = f"in_scores=hf_{'a1' * 17} out_scores=out.csv"
    study(f"mechanism=resample {sides} {SMALL} shards=2 output_dir=o")
    texts = [path.read_text("utf-8") for path in Path("o").rglob("*.json")]
    assert ["in_scores=***" in text and "a1a1" not in text for text in texts] == [True] * 3


def test_stored_scores_that_are_listed_several_times_count_once(study):
    line = "mechanism=resample in_scores=in.csv out_scores=out.csv claim.mu=2 trials=5"
    study(f"{line} output_dir=once")
    for name in "in.csv", "out.csv":
        Path(name).write_text(Path(name).read_text() * 3)
    assert "1,600 copies are left out" in study(f"{line} output_dir=thrice")
    assert trials("thrice") == trials("once")


def test_a_released_study_goes_on_with_its_own_test(study, monkeypatch):
    example = Path(__file__).parents[1] / "studies" / "format_1"
    shutil.copytree(example / "shards", "o/shards")
    study("merge=o")
    assert trials() == trials(example)
    next(Path("o/shards").glob("*-1-of-2.json")).unlink()
    advice = study("merge=o", status=2).partition("run: fdp-study")[2]
    monkeypatch.setattr(torch, "__version__", summary()["versions"]["torch"])
    assert "fdp-torch 0.1.0 began this study" in study(advice)
    study("merge=o")
    assert [row["samples_used"] for row in trials()] == [
        row["samples_used"] for row in trials(example)
    ]


def test_an_earlier_study_keeps_its_draws_its_copies_and_its_delta(study, monkeypatch):
    for name in "in.csv", "out.csv":
        Path(name).write_text(Path(name).read_text() * 2)
    line = "mechanism=resample in_scores=in.csv out_scores=out.csv claim.epsilon=1 trials=4"
    line += " max_pairs=900 shards=2 output_dir=o"
    with monkeypatch.context() as earlier:
        earlier.setattr("fdp_torch.studies.study.__version__", "0.1.0")
        earlier.setattr("fdp_torch.cli.study_options.without_copies", lambda *sides: sides)
        study(f"{line} method=apt mechanism.replace=true claim.delta=0 shard=0")
    assert "Shard 0 of 2 was finished before" in study(line)
    found = summary()
    assert (found["method"]["name"], found["claims"][0]["delta"]) == ("apt", 0)
    assert (found["mechanism"]["replace"], found["mechanism"]["in_scores"]) == (True, 800)
    assert "needs claim.delta" in study(f"{line} method=combined", status=2)


def test_later_shards_take_the_critical_values_of_the_first(study, monkeypatch):
    line = f"{SMALL} method=apt shards=2"
    study(f"{line} output_dir=plain")
    on_cpu = fdp.critical_value(0.05)
    assert summary("plain")["critical_value"] == dataclasses.asdict(on_cpu)
    assert summary("plain")["rejection_rate"] > 0.3
    # Values that nothing can pass, in place of a GPU's.
    table = {"paths": 10**6, "values": [50.0, 50.0]}
    with monkeypatch.context() as gpu:
        gpu.setattr(study_job, "simulated_on", lambda method, _: with_quantiles(method, table))
        study(f"{line} shard=0 output_dir=o")
        next(Path("plain/shards").glob("*-1-of-2.json")).unlink()
        before = trials("plain")
        study(f"{line} output_dir=plain")
        assert trials("plain") == before
    study(f"{line} output_dir=o")
    assert (summary()["rejection_rate"], summary()["critical_value"]["value"]) == (0, 50)


def test_a_study_of_this_release_lends_no_defaults(study):
    study(f"{SMALL} shards=2 shard=0 method=apt output_dir=o")
    assert "before" not in study(f"{SMALL} shards=2 output_dir=o")
    assert summary()["method"]["name"] == "combined"


def command(line, prelude=""):
    code = f"{prelude}from fdp_torch.cli.study import main; main()"
    arguments = [sys.executable, "-c", code, *shlex.split(line)]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=600, check=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("launcher", "plugin"),
    [("processes", "hydra_joblib_launcher"), ("slurm_local", "hydra_submitit_launcher")],
)
def test_a_launcher_runs_shards_and_shows_a_failed_job(study, launcher, plugin):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    study(f"{SMALL} shards=2 shard=1")
    ended = command(f"-m hydra/launcher={launcher} {SMALL} shards=2 shard=0,5")
    assert ended.returncode == 2, ended.stderr
    assert ended.stderr.count("shard=5 needs shards=6") == 1
    (directory,) = Path("outputs").iterdir()
    assert str(directory) in ended.stdout
    study(f"merge={directory}")
    study(f"{SMALL} output_dir=whole")
    assert trials(directory) == trials("whole")


@pytest.mark.parametrize("name", ["study", "train"])
def test_the_slurm_config_composes(name):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    overrides = ["hydra/launcher=slurm", "hydra.launcher.partition=gpu"]
    with initialize_config_module("fdp_torch.conf", version_base="1.3"):
        launcher = compose(name, overrides, return_hydra_config=True).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert (launcher.partition, launcher.name) == ("gpu", "fdp-torch")


def test_without_the_extras_a_launcher_names_the_one_it_needs():
    hide_plugins = "import sys; sys.modules['hydra_plugins'] = None; "
    ended = command("-m hydra/launcher=slurm", hide_plugins)
    assert ended.returncode == 2
    assert "pip install 'fdp-torch[slurm]'" in ended.stderr


OWN_CODE = """
def release(data, rng, sigma=1.0):
    return sum(data) + rng.normal(scale=sigma)

class Line:
    def __init__(self, slope=0.0):
        self.slope = slope

    def fit(self, in_scores, out_scores):
        return lambda outputs: self.slope * (outputs - 0.5)
"""


@pytest.fixture
def own_code():
    Path("own.py").write_text(OWN_CODE)
    yield
    sys.modules.pop("own", None)


FUNCTION = "mechanism=function mechanism.target=own.release claim.mu=1 trials=6 max_pairs=150"
ALONE = "method=betting method.parametric=false claim.mu=0.2 trials=6 max_pairs=400"


@pytest.mark.parametrize(
    ("line", "parameter"),
    [(FUNCTION, "+mechanism.sigma=0.2"), (f"{ALONE} classifier=own.Line", "+classifier.slope=1")],
)
def test_a_parameter_takes_effect_and_makes_another_study(line, parameter, study, own_code):
    study(f"{line} shards=2 output_dir=o")
    assert summary()["rejection_rate"] == 0
    printed = study(f"{line} {parameter} shards=2 output_dir=o")
    assert summary()["rejection_rate"] == 1
    assert parameter.partition(".")[2] in printed


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FUNCTION} +mechanism.sgima=2", "sgima"),
        (f"{FUNCTION} +mechanism.rng=2", "mechanism.rng cannot be set"),
        ("mechanism.target=own.release", "goes with mechanism=function"),
        ("classifier=own.Line +classifier.width=2", "width"),
        ("classifier=auto +classifier.width=2", "since it is given arguments"),
        ("read.header=true", "goes with mechanism=resample"),
    ],
)
def test_an_option_that_would_be_dropped_is_refused(line, message, study, own_code):
    assert message in study(line, status=2)


@pytest.mark.parametrize(
    ("method", "helpers"),
    [("combined", 2), ("betting", 1), ("betting method.parametric=false", 0), ("apt", 0)],
)
def test_a_useless_classifier_rejects_only_with_helpers_that_are_named(
    method, helpers, study, own_code
):
    printed = study(f"{SMALL} claim.mu=0.1 classifier=own.Line method={method} output_dir=o")
    own, *others = summary()["classifiers"]
    assert (own.split()[0], len(others)) == ("Line", helpers)
    assert all(name in printed for name in others)
    assert (summary()["rejection_rate"] > 0) == (helpers > 0)


def test_a_grown_sweep_keeps_its_finished_studies(study, monkeypatch):
    line = "-m trials=3 max_pairs=60 output_dir=o"
    with monkeypatch.context() as earlier:
        earlier.setattr("fdp_torch.studies.study.__version__", "0.1.0")
        study(f"{line} seed=1 method=apt")
    # As release 0.1.0 leaves it, with APT as its default.
    Path("o/0/job.json").unlink()
    stored = Path("o/0/summary.json")
    stored.write_text(stored.read_text("utf-8").replace(" method=apt", ""), "utf-8")
    before = stored.read_bytes()
    assert study(f"{line} seed=0,1").count("was finished before") == 1
    assert study(f"{line} seed=0,1,2").count("was finished before") == 2
    assert [summary(f"o/{number}")["seed"] for number in range(3)] == [1, 0, 2]
    assert stored.read_bytes() == before


def test_python_runs_the_same_trials_as_the_command(study, own_code):
    study(f"{FUNCTION} +mechanism.sigma=0.5 device=cpu output_dir=o")
    result = in_python(
        sys.modules["own"].release,
        [1] + [0] * 9,
        [0] * 10,
        parameters={"sigma": 0.5},
        claim=fdp.GaussianDP(1),
        trials=6,
        max_pairs=150,
        device="cpu",
        output_dir="p",
    )
    assert trials("p") == trials("o")
    assert result.metrics()["rejection_rate"] == summary()["rejection_rate"] > 0

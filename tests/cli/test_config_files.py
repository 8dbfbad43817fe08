"""A config file of one's own takes effect, or is refused with its name and the cause."""

import json
import logging
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from fdp_torch.cli.runner import run_command
from fdp_torch.errors import InputError

MAIN = "defaults: [audit, _self_]\n"
USE = "--config-dir mine --config-name run"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, content):
    path = Path("mine", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs a command as far as its work. Gives the job, or else the one line of its refusal."""

    def run(name, line, status=0, work=lambda job: 0):
        jobs = []
        monkeypatch.setattr(sys, "argv", ["command", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            run_command(name, lambda job: jobs.append(job) or work(job))
        errors = capsys.readouterr().err
        assert stop.value.code == status, errors
        return errors if status else jobs[0]

    return run


TEXT = "# Zoë's run, für März\n" + MAIN + "scores: données.csv\nclaim:\n  mu: 0.25\n"


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(each) for each in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        f"---\n{TEXT}...\n",
        TEXT.replace("claim:\n  mu", "claim.mu"),
        TEXT.replace("0.25", "25e-2   "),
        json.dumps({"defaults": ["audit", "_self_"], "scores": "données.csv", "claim.mu": 0.25}),
    ],
    ids=range(11),
)
def test_a_file_reads_alike_however_it_was_saved(content, command):
    save("run.yaml", content)
    expected = command("audit", "scores=données.csv claim.mu=0.25 output_dir=o").config
    assert command("audit", f"{USE} output_dir=o").config == expected


@pytest.mark.parametrize(
    "line",
    [
        "-cd mine -cn run.yml seed=3",
        "seed=3 --config-name=run delta=0.1 --config-dir=mine",
        "--config-path mine --config-name run seed=3",
    ],
)
def test_every_way_to_name_it_gives_a_command_that_repeats(line, command):
    save("run.yml", TEXT)
    job = command("audit", f"{line} output_dir=o")
    assert (job.config["claim"]["mu"], job.config["seed"]) == (0.25, 3)
    again = command("audit", job.command.removeprefix("fdp-audit") + " output_dir=o")
    assert again.config == job.config


@pytest.mark.parametrize(
    "head", ["# @package _global_\n", "", "# Mine.\n# @author me\n# @package _global_\n", "\ufeff"]
)
def test_an_experiment_needs_no_header(head, command):
    defaults = "defaults: [demo, override /method: apt, _self_]\n"
    save("experiment/strict.yaml", head + defaults + "claim: {mu: 0.1}\ntraining: {steps: 7}\n")
    job = command("train", "--config-dir mine experiment=strict output_dir=o")
    assert (
        job.config
        == command("train", "claim.mu=0.1 training.steps=7 method=apt output_dir=o").config
    )
    # A stored run's earlier defaults must not replace them.
    assert job.typed >= {"claim.mu", "training.steps", "method"}


def test_a_choice_takes_the_defaults_of_its_kind(command):
    save("mechanism/quiet.yaml", "name: dp_gaussian\nepsilon: 2\n")
    save("claim/strict.yaml", "defaults: [gdp, _self_]\nmu: 0.5\n")
    config = command("study", "--config-dir mine mechanism=quiet claim=strict").config
    assert config["mechanism"] == {"name": "dp_gaussian", "epsilon": 2, "delta": 1e-5}
    assert config["claim"] == {"kind": "gdp", "mu": 0.5}


def test_the_command_line_wins_and_then_the_later_file(command):
    save("base.yaml", MAIN + "seed: 1\ndelta: 0.5\nsignificance: ${delta}\n")
    save("run.yaml", "defaults: [base, _self_]\nseed: 2\ndelta: 0.25\n")
    config = command("audit", f"{USE} delta=0.125").config
    assert (config["seed"], config["delta"], config["significance"]) == (2, 0.125, 0.125)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (MAIN + "claim:\n  epsilom: 1\n", "did you mean claim.epsilon?"),
        (MAIN + "Claim:\n  mu: 1\n", "did you mean claim?"),
        (MAIN + "mu: 1\n", "'mu' is not an option"),
        (MAIN + "trials: 5\n", "'trials' is not an option"),
        (MAIN + "claim: {kind: gdp, mu: 1, epsilon: 2}\n", "'claim.epsilon' is not an option"),
        (MAIN + "claim: {kind: gpd}\n", "claim.kind must be one of"),
        (MAIN + "claim:\nmu: 1\n", "claim must hold indented"),
        (MAIN + "claim:\n\xa0\xa0mu: 1\n", "claim must hold indented"),
        (MAIN + "claim:\n  mu:1\n", "claim must hold indented"),
        (MAIN + "method: apt\n", "override /method: NAME"),
        (MAIN + "claim:\n\tmu: 1\n", "line 3: this is not valid YAML"),
        (MAIN + "claim: {mu: 1\n", "not valid YAML"),
        (MAIN + 'scores: "C:\\data\\scores.csv"\n', "line 2: this is not valid YAML"),
        (MAIN + "seed: 1\n---\nseed: 2\n", "a single document"),
        (MAIN + "seed: 1\nseed: 2\n", "duplicate key seed"),
        (MAIN + "claim.mu: 1\nclaim: {mu: 2}\n", "sets mu twice"),
        (MAIN + "read: {allow_two_valued: 'false'}\n", "must be true or false"),
        (MAIN + "seed: 010\n", "line 2: YAML takes 010"),
        (MAIN + "seed: !!python/object/apply:os.getpid []\n", "not valid YAML"),
        (MAIN + "scores: ${unclosed\n", "cannot be read"),
        (MAIN + "scores: ${absent}\n", "cannot be resolved"),
        (MAIN + "claim:\n  mu: ???\n", "claim.mu needs a value"),
        ("# @package global\n" + MAIN + "seed: 1\n", ""),
        ("defaults: [_self_, audit]\nseed: 1\n", "a built-in file then sets it to 0"),
        ("defaults: [study, _self_]\n", "defaults: [audit, _self_]"),
        ("defaults: audit\n", "defaults must be a list"),
        ("defaults: [adit, _self_]\n", "adit"),
        ("defaults: [audit, {a: b, c: d}]\n", "Too many keys"),
        ("claim: {mu: 1}\n", "defaults: [audit, _self_]"),
        ("claim.mu=1\nseed=2\n", "'key: value'"),
        ("- claim\n", "sets no option"),
        ("# Nothing yet.\n", "sets no option"),
        ("", "sets no option"),
        (b"PK\x03\x04" + bytes(range(256)), "not a text file"),
    ],
    ids=range(34),
)
def test_a_file_that_cannot_take_effect_is_refused_by_name(content, cause, command):
    save("run.yaml", content)
    (line,) = command("audit", USE, status=2).splitlines()
    assert line.count("mine/run.yaml") == 1
    assert cause in line
    assert [path.name for path in Path().iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("name", "line", "file", "content", "cause"),
    [
        ("study", "claim=x", "claim/x.yaml", "mu: 1", "claim.kind must be one of"),
        ("study", "claim=x", "claim/x.yaml", "kind: gdp\nclaim: {mu: 1}", "'claim.claim' is not"),
        ("study", "mechanism=x", "mechanism/x.yaml", "name: count\nmu: 1", "'mechanism.mu' is not"),
        ("audit", "claim=gdp", "claim/gdp.yaml", "kind: gdp\nmu: 1", "hidden by the built-in"),
        ("audit", "", "audit.yaml", "seed: 1", "hidden by the built-in"),
        ("train", "experiment=x", "experiment/x.yaml", "defaults: [demo]\naudit:", "must hold"),
        ("train", "experiment=x", "experiment/x.yaml", "defaults: [demo]\nmodel.dept: 4", "depth?"),
        # The paper's claim is a μ, beside which an ε would go unread.
        ("train", "experiment=x", "experiment/x.yaml", "defaults: [paper]\nclaim.epsilon: 1", "mu"),
    ],
)
def test_a_groups_file_is_refused_by_name(name, line, file, content, cause, command):
    save(file, content)
    (printed,) = command(name, f"--config-dir mine {line}", status=2).splitlines()
    assert f"mine/{file}" in printed
    assert cause in printed


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--config-dir mine", "no file in"),
        ("--config-dir absent", "absent"),
        ("--config-name run", "needs --config-dir"),
        ("--config-dir mine --config-name walk", "no config file walk in mine"),
        ("--config-dir mine --config-dir other", "only once"),
        ("--config-dir", "needs a value"),
    ],
)
def test_a_file_that_is_never_read_is_not_passed_over(line, cause, command):
    save("run.yaml", TEXT)
    assert cause in command("audit", line, status=2)


def test_a_bad_value_is_traced_to_its_file(command):
    def work(job):
        raise InputError(f"mu must be a number, not {job.config['claim']['mu']!r}")

    save("run.yaml", MAIN + "seed: 2\nclaim:\n  mu: 0,5\n")
    printed = command("audit", USE, status=2, work=work)
    assert f"not '0,5' (claim.mu is set in {Path('mine/run.yaml').absolute()})" in printed
    assert "run.yaml" not in command("audit", f"{USE} claim.mu=x", status=2, work=work)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("launcher", "plugin"),
    [("processes", "hydra_joblib_launcher"), ("slurm_local", "hydra_submitit_launcher")],
)
def test_a_launchers_jobs_read_the_files_alike(launcher, plugin):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    save("claim/good.yaml", "kind: gdp\nmu: 0.3\n".encode("utf-16"))
    save("claim/bad.yaml", "kind: gdp\nmu: 0.3\nnu: 1\n")
    save("hydra/launcher/here.yaml", f"\ufeffdefaults: [{launcher}, _self_]\n")
    line = "-m --config-dir mine hydra/launcher=here claim=good,bad trials=2 max_pairs=60"
    arguments = [sys.executable, "-m", "fdp_torch.cli.study", *line.split()]
    ended = subprocess.run(arguments, capture_output=True, text=True, timeout=600, check=False)
    assert ended.returncode == 2, ended.stderr
    assert "bad.yaml: 'claim.nu' is not an option" in ended.stderr
    (summary,) = Path("outputs").glob("*/0/summary.json")
    assert json.loads(summary.read_bytes())["claims"][0]["mu"] == 0.3


@pytest.mark.parametrize(
    "line",
    [
        "model._target_=my.net model.hidden=3 model.head.bias=true",
        "+model._target_=my.net +model.hidden=3 ++model.head.bias=true",
        "--config-dir mine +model=small",
        "--config-dir mine +model=bare +model.hidden=3 +model.head.bias=true",
        "hydra.searchpath=[file://mine] +model=small",
        USE,
    ],
)
def test_the_arguments_of_own_code_arrive_and_are_repeated(line, command):
    small = "_target_: my.net\nhidden: 3\nhead: {bias: true}\n"
    save("model/small.yaml", small)
    save("model/bare.yaml", "_target_: my.net\n")
    save("run.yaml", "defaults: [train, model: small, _self_]\n")
    job = command("train", f"{line} output_dir=o")
    expected = {"_target_": "my.net", "hidden": 3, "head": {"bias": True}}
    assert job.config["model"].items() >= expected.items()
    assert job.typed >= {"model.hidden", "model.head.bias"}
    again = command("train", job.command.removeprefix("fdp-train") + " output_dir=o")
    assert again.config == job.config


def test_own_data_needs_no_name_and_a_classifier_takes_arguments(command):
    save("data/mine.yaml", "_target_: my.load\nrows: 5\n")
    save("run.yaml", "defaults: [train, _self_]\nclassifier: {_target_: my.Net, width: 2}\n")
    config = command("train", f"{USE} data=mine").config
    assert config["data"].items() >= {"_target_": "my.load", "rows": 5}.items()
    typed = command("audit", "classifier=my.Net +classifier.width=2").config
    assert config["classifier"] == typed["classifier"] == {"_target_": "my.Net", "width": 2}


@pytest.mark.parametrize(
    ("name", "line", "cause"),
    [
        ("train", "+model.hidden=3", "model.hidden cannot be added"),
        ("train", "model.hidden=3", "+model.hidden="),
        ("train", "+data.rows=3", "data.rows cannot be added"),
        ("train", "++training.stpes=3", "did you mean training.steps"),
        ("audit", "model._target_=my.net", "unknown option model._target_"),
        ("audit", "+classifier.width=3", "classifier.width cannot be added"),
        ("audit", "--resolve", "--cfg"),
    ],
)
def test_an_argument_that_nothing_reads_is_refused(name, line, cause, command):
    (printed,) = command(name, line, status=2).splitlines()
    assert cause in printed


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("--cfg job -p claim claim.mu=2", "mu: 2"),
        ("seed=1 -c job delta=0.5 --package=claim ++claim.mu=2", "mu: 2"),
        (f"{USE} --cfg job --resolve", "mu: 0.25"),
        ("--info defaults-tree claim=gdp", "claim: gdp"),
        ("--info claim=gdp claim.mu=1", "claim/gdp"),
        (f"{USE} --help", "mu: 0.25"),
    ],
)
def test_a_flag_that_shows_something_runs_nothing(line, shown, monkeypatch, capsys, caplog):
    save("run.yaml", TEXT)
    # For --info, Hydra leaves every library's debugging messages on a stream that is soon closed.
    monkeypatch.setattr(logging.root, "handlers", [])
    caplog.set_level(logging.root.level)
    monkeypatch.setattr(sys, "argv", ["command", *line.split()])
    with pytest.raises(SystemExit) as stop:
        run_command("audit", lambda job: 3)
    printed = capsys.readouterr()
    assert stop.value.code == 0, printed.err
    assert shown in printed.out
    assert "_files_" not in printed.out


def test_hydras_own_folder_takes_the_place_of_output_dir(command):
    assert command("audit", "hydra.run.dir=there").directory == Path("there").absolute()

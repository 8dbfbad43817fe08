import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.storage.run_scores import RunScores, write_run_scores
from tests.commands import audit, files, report

NOISE = np.random.default_rng(0).normal(size=(2, 150))
IN, OUT = NOISE[0] + 2, NOISE[1]
FILES = "in_scores=in.csv out_scores=out.csv"
MINE = """
import fdp_torch

def guessing(alpha):
    return 1 - alpha

def nothing(alpha):
    return 0 * alpha

def rising(alpha):
    return alpha

class Learner(fdp_torch.GaussianClassifier):
    pass

class Needy(Learner):
    def __init__(self, size):
        pass
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "my_audit", raising=False)
    Path("my_audit.py").write_text(MINE)
    save(IN, OUT)


def save(inside, outside):
    np.savetxt("in.csv", inside)
    np.savetxt("out.csv", outside)


@pytest.mark.parametrize(("name", "method"), [("apt", fdp.Apt()), ("betting", fdp.Betting())])
def test_the_command_gives_the_librarys_result(name, method):
    printed = audit(f"{FILES} claim.mu=1 method={name} seed=4 significance=0.01", status=3)
    claim, found = fdp.GaussianDP(1), report("audit")
    result = fdp.audit(IN, OUT, claim=claim, method=method, seed=4, significance=0.01)
    assert (found["verdict"], found["method"]["name"]) == ("violation", name)
    assert (found["samples_used"], found["mu_lower"]) == (result.samples_used, result.mu_lower)
    assert printed.startswith("Promised: ε = 4.38 at δ = 1e-05 (1-GDP)")
    assert printed.splitlines()[1].startswith("Violation found")
    assert f"was rejected after {result.samples_used} " in Path("audit/report.txt").read_text(
        "utf-8"
    )
    assert "Note" not in printed
    assert "shuffled with seed 4" in found["notes"][0]


def test_a_labelled_file_gives_the_same_as_two():
    rows = [f"{score},{side}" for side, scores in (("in", IN), ("out", OUT)) for score in scores]
    Path("both.csv").write_text("\n".join(["score,member", *rows]))
    audit("scores=both.csv claim.mu=1", status=3, into="one")
    audit(f"{FILES} claim.mu=1", status=3, into="two")
    assert report("one")["plots"] == report("two")["plots"]


@pytest.mark.parametrize(
    ("claim", "false", "true"),
    [
        ("claim=gdp claim.mu=", "0.5", "3"),
        ("claim=laplace claim.mu=", "0.5", "8"),
        ("claim.delta=1e-5 claim.epsilon=", "0.5", "12"),
        ("claim=approx_dp claim.delta=1e-5 claim.epsilon=", "0.5", "12"),
        ("claim=table claim.alpha=[0,0.001,1] claim.beta=", "[1,0.999,0]", "[1,0.001,0]"),
        ("claim=function claim.target=my_audit.", "guessing", "nothing"),
    ],
)
def test_every_kind_of_claim_both_ways(claim, false, true):
    audit(f"{FILES} {claim}{false}", status=3)
    assert "no proof of privacy" in audit(f"{FILES} {claim}{true}")


@pytest.mark.parametrize("group", ["", "claim=approx_dp"])
def test_an_epsilon_takes_the_commands_delta_unless_it_has_its_own(group):
    audit(f"{FILES} {group} claim.epsilon=0.5 delta=0.75")
    assert report("audit")["claim"]["delta"] == 0.75
    audit(f"{FILES} {group} claim.epsilon=0.5 delta=0.75 claim.delta=0", status=3)
    assert report("audit")["claim"]["delta"] == 0


@pytest.mark.parametrize(
    ("line", "status"), [("", 2), ("claim=none classifier=my_audit:Learner", 0)]
)
def test_without_a_claim_there_are_only_bounds(line, status):
    assert "no claim was tested." in audit(f"{FILES} {line}", status=status).splitlines()[1].lower()
    assert (report("audit")["claim"], report("audit")["verdict"]) == (None, "inconclusive")
    assert 1 < report("audit")["mu_lower"] < 2


@pytest.mark.parametrize(
    ("inside", "outside", "status", "said", "method"),
    [
        pytest.param(-IN, -OUT, 3, "Members score lower", "apt", id="losses"),
        pytest.param(np.sort(IN.round()), np.sort(OUT.round()), 3, "Violation", "apt", id="ties"),
        pytest.param(IN[:99], OUT, 3, "99 in-scores and 150 out-scores", "betting", id="unequal"),
        pytest.param(
            np.full(99, 0.5), np.full(99, 0.5), 0, "Audited: ε ≥ 0 at", "betting", id="constant"
        ),
    ],
)
def test_awkward_scores(inside, outside, status, said, method):
    save(inside, outside)
    assert said in audit(f"{FILES} claim.mu=1 method={method}", status=status)


@pytest.mark.parametrize("name", ["my scores, é (1) [a]{b}=;#*", 'it\'s "so"', "${x} \\${y}", "12"])
def test_odd_paths_work_and_so_does_the_repeat_command(name):
    shutil.copy("in.csv", name)
    # An output_dir may hold an interpolation on purpose.
    folder = f"out {name}".replace("$", "")
    line = shlex.join([f"in_scores={name}", "out_scores=out.csv", "claim.mu=1", "seed=3"])
    audit(line, status=3, into=folder)
    first = report(folder)
    assert first["details"]["in_scores"] == name
    audit(first["command"].removeprefix("fdp-audit "), status=3)
    assert report("audit") == first


def test_the_repeat_command_keeps_lists_and_reading_options():
    for side, scores in (("in", IN), ("out", OUT)):
        Path(f"{side}.csv").write_text("a;my, b\n" + "".join(f"0.5;{x}\n" for x in scores))
    claim = "claim=table claim.alpha=[0,0.4,1] claim.beta=[1,0.4,0]"
    audit(f"{FILES} {claim} 'read.score_column=my, b'", status=3, into="first")
    audit(report("first")["command"].removeprefix("fdp-audit "), status=3)
    assert report("audit") == report("first")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "none was given"),
        (f"{FILES} run=.", "name the scores in one way"),
        ("in_scores=absent.csv out_scores=out.csv", "absent.csv: there is no such file"),
        ("in_scores=nan.csv out_scores=out.csv", "nan.csv, line 2"),
        ("in_scores=few.csv out_scores=out.csv", "too few scores"),
        ("run=in.csv", "not a folder"),
        ("run=.", "no run directory"),
        (f"{FILES} claim.mu=-1", "mu must be"),
        (f"{FILES} claim.mu=1 claim.epsilon=1", "not both"),
        (f"{FILES} claim.delta=1e-5", "goes with claim.epsilon"),
        (f"{FILES} claim.kind=table", "lacks claim.alpha"),
        (f"{FILES} claim=accountant", "needs run=FOLDER"),
        (f"{FILES} claim=function claim.target=my_audit.rising", "no trade-off curve"),
        (f"{FILES} claim=function claim.target=my_audit.absent", "cannot load claim.target"),
        (f"{FILES} method.name=betting", "choose method=apt or method=betting"),
        (f"{FILES} classifier=svm", "classifier must be"),
        (f"{FILES} classifier=my_audit.Needy", "+classifier.KEY=VALUE"),
        (f"{FILES} method.look_every={10**30}", "method.look_every must be at most"),
        pytest.param(f"{FILES} claim.mu={10**400}", "mu must be a finite", id="beyond floats"),
        (f"{FILES} significance=5", "significance must be"),
        (f"{FILES} device=gpu", "device must be"),
        (f"{FILES} device=cuda:99", "no such CUDA device"),
        (f"{FILES} claim=1.0", "or set claim.mu"),
        (f"{FILES} +read.typo=1", "cannot be added"),
        (f"{FILES} claim.muu=1", "did you mean claim.mu?"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(line, message):
    Path("nan.csv").write_text("0.5\nnan\n" * 50)
    Path("few.csv").write_text("0.5\n1.5\n")
    assert message in audit(line, status=2)
    assert not Path("audit").exists()


def test_a_runs_function_is_never_imported_unasked():
    claim = {"kind": "function", "target": "my_audit.guessing", "name": "my_audit.guessing"}
    about = {"claim": claim, "history": [[1.0, 1.0, 9]], "findings": []}
    write_run_scores(Path(), RunScores(IN, OUT, about))
    assert "held to a function" in audit("run=.", status=2)
    assert "my_audit" not in sys.modules
    audit("run=. claim=accountant")
    assert report("audit")["claim"]["central_mu"] == pytest.approx(3, abs=0.01)


def test_the_report_may_go_beside_the_scores():
    np.savez("scores.npz", in_scores=IN, out_scores=OUT)
    before = files(".")
    audit("scores=scores.npz claim=none", into=".")
    assert files(".").items() > before.items()
    assert "cannot write in.csv" in audit(FILES, into="in.csv", status=2)


@pytest.mark.parametrize(("mu", "status"), [(1.0, 3), (1.5, 0)])
def test_the_authors_scores(mu, status, reference_data):
    paths = [f"{side}_scores={reference_data}/wrn_{side}_scores.csv" for side in ("in", "out")]
    audit(f"{shlex.join(paths)} claim.mu={mu}", status=status)
    assert 1.0 < report("audit")["mu_lower"] < 1.5


def test_a_gpu_simulates_the_critical_value_only_if_it_is_named():
    errors = {}
    for device in ["auto", "cpu", "cuda"][: 2 + torch.cuda.is_available()]:
        audit(f"{FILES} claim.mu=3 method=apt device={device}")
        errors[device] = report("audit")["evidence"]["critical_value_error"]
    assert errors["auto"] == errors["cpu"] > 3 * errors.get("cuda", 0)


def test_help_has_examples():
    assert "fdp-audit in_scores=in.csv out_scores=out.csv" in audit("--help")


def test_scores_and_labels_are_not_taken_for_the_two_sides():
    np.save("all scores.npy", np.r_[IN, OUT])
    np.save("who, exactly.npy", np.repeat([1, -1], 150))
    printed = audit("'in_scores=all scores.npy' 'out_scores=who, exactly.npy'", status=2)
    hint = "'scores=all scores.npy' 'labels=who, exactly.npy'"
    assert hint in printed
    audit(f"{hint} claim.mu=1", status=3)
    assert report("audit")["mu_lower"] == fdp.audit(IN, OUT).mu_lower
    sides = "'in_scores=all scores.npy' 'out_scores=who, exactly.npy'"
    audit(f"{sides} read.allow_two_valued=true claim=none")

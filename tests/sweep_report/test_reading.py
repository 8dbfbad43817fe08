import json
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import fdp_torch as fdp
from fdp_torch.cli import study as study_command
from fdp_torch.report import figures
from fdp_torch.storage.run_scores import read_run_scores
from fdp_torch.studies import files as study_files
from tests.commands import _run, audit, files, interrupted, report, train
from tests.sweep_report.stored import (
    EPSILON,
    EXAMPLE,
    begin,
    fdp_report,
    grid,
    launch,
    store,
    table,
)

STUDIES = Path(__file__).parents[1] / "studies"


def outcomes():
    return {row["folder"]: row["state"] for row in fdp.collect("sweep")}


def test_a_row_has_its_runs_overrides_and_metrics():
    grid(epsilons=(1, 2, 4, 8))
    rows = fdp.collect("sweep")
    assert [row["folder"] for row in rows] == [str(number) for number in range(12)]
    expected = {EPSILON: 8, "seed": 1, "claimed_epsilon": 8, "audited_epsilon": 1.6}
    assert {key: rows[10][key] for key in expected} == expected
    assert rows[10]["test_accuracy"] == pytest.approx(0.6)
    assert not Path("sweep/table.csv").exists()


def test_a_real_sweep_is_read_with_its_failed_job():
    train("-m privacy.max_grad_norm=1,-1 training.steps=3", into="sweep", status=2)
    finished, failed = fdp.collect("sweep")
    stored = report("sweep/0")
    assert finished["audited_epsilon"] == stored["audited"]["epsilon"]
    assert finished["test_accuracy"] == stored["details"]["test_accuracy"]
    assert (failed["state"], failed["privacy.max_grad_norm"]) == ("failed", -1)
    assert "max_grad_norm must be" in failed["note"]
    assert failed.keys() == finished.keys()


def test_an_unfinished_run_is_listed_and_can_be_audited():
    interrupted("", into="sweep/0")
    before = files("sweep/0")
    assert "step 3 of 6" in fdp_report()
    assert [row["state"] for row in table()] == ["unfinished"]
    assert not Path("sweep/table.tex").exists()
    assert "The run has not finished" in audit("run=sweep/0")
    assert "needs the final model" in audit("run=sweep/0 sees=weights", status=2)
    assert files("sweep/0") == before
    train("training.steps=3 output_dir=short", into="short")
    assert report("audit")["claim"]["history"] == read_run_scores(Path("short")).about["history"]


def test_the_stored_examples_are_read():
    shutil.copytree(EXAMPLE, "sweep")
    assert outcomes() == {"finished": "finished", "interrupted": "unfinished"}
    row = fdp.collect("sweep")[0]
    assert (row["audited_epsilon"], row["audited_confidence"]) == pytest.approx((0.1, 0.98875))
    assert "at step 3" in audit("run=sweep/interrupted")


def test_jobs_without_a_result_are_listed():
    store("sweep/0", {"seed": 0})
    launch("sweep/1", ["seed=1"], state="failed", error="no such module")
    launch("sweep/2", ["seed=2"])
    launch(begin("sweep/3", {"seed": 3}), ["seed=3"], state="running")
    launch(begin("sweep/4", {"seed": 4}), ["seed=4"], state="failed", error="out of memory")
    printed = fdp_report()
    assert "1 (seed=1), failed: no such module" in printed
    assert "4 (seed=4), failed: out of memory" in printed
    assert "Not counted: 2 failed runs and 2 unfinished runs." in printed
    assert [row["seed"] for row in table()] == list("01234")
    assert "no such module" in Path("sweep/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:500], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"bounds": 7}), "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"delta": "small"}), "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"format_version": 99}), "upgrade fdp-torch"),
    ],
)
def test_a_report_that_cannot_be_read_holds_up_no_other(damage, cause):
    grid(epsilons=[1])
    path = Path("sweep/1/report.json")
    path.write_text(damage(path.read_text()))
    assert outcomes() == {"0": "finished", "1": "failed", "2": "finished"}
    row = fdp.collect("sweep")[1]
    assert cause in row["note"]
    assert row["seed"] is None


def test_only_the_sweeps_own_runs_are_found():
    store("sweep/0", {"seed": 0})
    store("sweep/0/audited_again", {"seed": 1})
    store("sweep/earlier_results/1", {"seed": 2})
    store("elsewhere", {"seed": 3})
    Path("sweep/linked").symlink_to(Path("elsewhere").resolve())
    Path("sweep/loop").symlink_to(Path("sweep").resolve())
    Path("sweep/summary.json").write_text('{"loss": 0.3}')
    assert outcomes() == {"0": "finished", "linked": "finished"}


def test_secrets_and_the_datas_hash_stay_out():
    store("sweep/0", {"seed": 0, "data.token": "abc123"}, untyped={"data.sha256": "feed1"})
    store("sweep/1", {"seed": 0, "data.token": "abc123"}, untyped={"data.sha256": "feed2"})
    found = [(row["data.token"], row["data.contents"]) for row in fdp.collect("sweep")]
    assert found == [("***", "A"), ("***", "B")]


def test_reports_of_ones_own_loop_are_told_apart_by_their_details():
    rng = np.random.default_rng(0)
    results = []
    for number, shift in enumerate([0.0, 0.0, 2.0]):
        results.append(fdp.audit(rng.normal(shift, size=200), rng.normal(size=200)))
        with mock.patch.object(figures, "render", return_value=b""):
            fdp.write_report(results[-1], f"sweep/{number}", details={"shift": shift})
    fdp_report()
    means = table("sweep/means.csv")
    assert [(row["shift"], row["runs"]) for row in means] == [("0.0", "2"), ("2.0", "1")]
    assert float(means[1]["audited_epsilon"]) == results[2].audited_epsilon > 0


def test_a_studys_seeds_are_pooled_for_each_claim():
    line = "-m trials=10 max_pairs=100 method=betting claim.mu=[0.3,1] seed=0,1 output_dir=sweep"
    with mock.patch.object(study_files, "save_figure"):
        _run(study_command.main, [*line.split(), "device=cpu"], 0, draw=False)
    fdp_report()
    assert [(row["seed"], row["claim.mu"]) for row in table()] == [
        (seed, mu) for seed in "01" for mu in ("0.3", "1.0")
    ]
    trials = table("sweep/0/trials.csv") + table("sweep/1/trials.csv")
    trials = [row for row in trials if row["claim"] == table()[0]["claim"]]
    rejected = stats.binomtest(sum(int(row["violated"]) for row in trials), 20)
    pairs = stats.ttest_1samp([int(row["samples_used"]) for row in trials], 0)
    means = table("sweep/means.csv")[0]
    assert float(means["rejection_rate_low"]) == pytest.approx(
        rejected.proportion_ci(method="wilson").low
    )
    assert float(means["mean_samples_high"]) == pytest.approx(pairs.confidence_interval().high)


@pytest.mark.parametrize("version", [1, 2])
def test_a_sharded_study_is_unfinished_until_it_is_merged(version):
    shutil.copytree(STUDIES / f"format_{version}", "sweep")
    assert {row["state"] for row in fdp.collect("sweep")} == {"finished"}
    Path("sweep/summary.json").unlink()
    assert {row["note"] for row in fdp.collect("sweep")} == {
        "2 of its 2 shards are there, and are not merged"
    }


def test_bad_input_gets_one_message():
    assert "sweep is not a folder" in fdp_report(status=2)
    Path("sweep").mkdir()
    assert "holds no training, audit or study" in fdp_report(status=2)
    grid()
    assert f"the finished runs differ in {EPSILON}" in fdp_report("sweep --x lr", status=2)
    shutil.copytree(STUDIES / "format_2", "sweep/study")
    assert "both a study (study) and a training" in fdp_report(status=2)
    assert not Path("sweep/table.csv").exists()


def test_a_folder_that_cannot_be_listed_holds_up_no_other(monkeypatch):
    grid(epsilons=[1])
    scandir = os.scandir

    def refuse_job_1(path):
        if Path(path).name == "1":
            raise PermissionError(13, "Permission denied", path)
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refuse_job_1)
    assert outcomes() == {"0": "finished", "1": "failed", "2": "finished"}


def test_a_finding_shows_before_its_run_ends():
    interrupted("fault=noise_50 audit.stop_on_violation=false", into="sweep/0")
    assert "A violation was found in 1 run." in fdp_report()
    assert [(row["state"], row["verdict"]) for row in table()] == [("unfinished", "violation")]


def test_a_new_seed_joins_the_runs_of_an_earlier_release():
    shutil.copytree(EXAMPLE / "finished", "sweep/0")
    shutil.copy(EXAMPLE / "interrupted" / "run.json", "sweep/0")
    stored = report("sweep/0")["command"].removeprefix("fdp-train ")
    train(f"{stored} method=apt seed=1", into="sweep/1", base="")
    fdp_report()
    assert [row["runs"] for row in table("sweep/means.csv")] == ["2"]

"""Canary records and the weights in fdp-train and fdp-audit, and their place in the report."""

import json
import shlex
import shutil

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.outside.stored_run import audit_stored_model
from fdp_torch.storage.run_weights import read_run_weights, write_run_weights
from fdp_torch.training.model import WideResNet
from tests.commands import audit, interrupted, report, train
from tests.formats.make_outside_examples import EXAMPLE, RUN


def of(directory):
    return shlex.quote(f"run={directory}")


@pytest.fixture(scope="module")
def planted_run(tmp_path_factory):
    directory = tmp_path_factory.mktemp("planted")
    return directory, train(RUN, into=directory)


def test_a_run_shows_its_three_attackers_side_by_side(planted_run):
    directory, _ = planted_run
    found = report(directory)
    assert [(view["sees"], view["independence"]) for view in found["views"]] == [
        ("steps", "exact"),
        ("weights", "approximate"),
        ("outputs", "approximate"),
    ]
    assert found["views"][0]["mu"] == found["mu_lower"]
    assert found["details"]["sample_rate"] == 1 / 2
    text = (directory / "report.txt").read_text("utf-8")
    assert "The attacker sees Every step Final weights Outputs" in " ".join(text.split())
    assert "<th>Final weights</th>" in (directory / "report.html").read_text("utf-8")


def test_the_stored_weights_build_the_model_that_gave_the_stored_outputs(planted_run):
    for directory in planted_run[0], EXAMPLE:
        with np.load(directory / "weights.npz") as stored:
            model = WideResNet(**json.loads(str(stored["about"]))["model"])
            names = model.state_dict()
            model.load_state_dict(
                {name: torch.tensor(stored[f"averaged/{name}"]) for name in names}
            )
            planted = fdp.Planted.load(directory / "planted.npz")
            expected = planted.scores(stored["record_outputs"])
        assert torch.allclose(planted.scores(model), expected, atol=1e-3)


def test_a_run_stores_mislabelled_records_by_index_and_resumes_with_them(tmp_path, monkeypatch):
    line = f"{RUN} records.kind=mislabelled"
    interrupted(line, into=tmp_path)
    monkeypatch.setattr(fdp, "plant", None)
    train(line, into=tmp_path)
    assert report(tmp_path)["views"][-1]["sees"] == "outputs"
    with np.load(tmp_path / "planted.npz") as stored:
        assert {"inputs", "labels"}.isdisjoint(stored)
        count = len(stored["member"])
    run = read_run_weights(tmp_path)
    assert (run.record_outputs, run.record_scores.shape) == (None, (count,))
    settings = {"method": None, "significance": 0.05, "delta": 1e-5, "seed": 0}
    assert (
        "'mislabelled' were scored by"
        in audit_stored_model(tmp_path, "outputs", None, **settings).notes[-1]
    )


def test_a_resumed_run_keeps_its_records_and_ends_alike(planted_run, tmp_path, monkeypatch):
    interrupted(RUN, into=tmp_path)
    monkeypatch.setattr(fdp, "plant", None)
    assert "records.kind was" in train(f"{RUN} records.kind=mislabelled", status=2, into=tmp_path)
    train(RUN, into=tmp_path)
    assert report(tmp_path)["views"] == report(planted_run[0])["views"]


def test_weights_that_give_their_canaries_away_are_a_violation(tmp_path):
    run, stored = shutil.copytree(EXAMPLE, tmp_path / "run"), read_run_weights(EXAMPLE)
    sizes = [part.numel() for part in stored.final.values()]
    fall = torch.randn(sum(sizes), generator=torch.Generator().manual_seed(0))
    fall[stored.coordinates[stored.member]] += 4
    for (name, before), part in zip(stored.initial.items(), fall.split(sizes), strict=True):
        stored.final[name] = before - part.view_as(before)
    write_run_weights(run, stored)
    printed = audit(f"{of(run)} sees=weights", status=3, into=tmp_path)
    assert printed.splitlines()[1].startswith("Violation found: from the final weights")
    found = report(tmp_path)
    assert found["independence"] == "approximate"
    assert [view["sees"] for view in found["views"]] == ["steps", "weights", "outputs"]
    assert found["mu_lower"] == found["views"][1]["mu"] > 2


def test_an_audit_of_outputs_that_show_nothing_is_no_pass(tmp_path):
    assert "Inconclusive" in audit(f"{of(EXAMPLE)} sees=outputs", status=2, into=tmp_path)
    assert report(tmp_path)["verdict"] == "inconclusive"


def test_a_damaged_side_file_costs_only_its_own_column(tmp_path):
    run = shutil.copytree(EXAMPLE, tmp_path / "run")
    (run / "planted.npz").write_bytes(b"PK")
    assert "no audit of the outputs" in audit(of(run), into=tmp_path / "audit")
    assert len(report(tmp_path / "audit")["views"]) == 2
    (run / "weights.npz").unlink()
    assert "holds no weights.npz" in audit(f"{of(run)} sees=weights", status=2, into=tmp_path / "b")


def test_options_that_do_not_fit_get_one_message(tmp_path):
    assert "must be one of steps" in audit(f"{of(EXAMPLE)} sees=all", status=2, into=tmp_path)
    assert "200 or more" in train("records.canaries=5", status=2, into=tmp_path)
    assert "room for 128" in train(f"{RUN} records.kind=orthogonal", status=2, into=tmp_path)


def test_a_rejection_beside_the_verdict_is_a_warning_and_scores_alone_are_assumed(tmp_path):
    noise, claim = np.random.default_rng(0).normal(size=(3, 300)), fdp.GaussianDP(0.5)
    planted = fdp.plant([(torch.zeros(400), 0), (torch.ones(400), 1)], canaries=300)
    logit = (2 * planted.labels - 1) * (torch.tensor(noise[2]) + 3 * planted.member)
    beside = [planted.audit(logit, claim=claim)]
    found = fdp.write_report(fdp.audit(noise[0], noise[1], claim=claim), tmp_path, beside=beside)
    assert (found["verdict"], found["independence"]) == ("no_violation", "assumed")
    assert "does not rest on the outputs" in found["warnings"][-1]

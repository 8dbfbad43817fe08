"""The one figure to quote, and the flat metrics."""

import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.bounds import fixed_sample_bounds
from fdp_torch.outside.trained import judge_model
from fdp_torch.report.metrics import audited_in, metrics_of
from fdp_torch.report.terminal import as_text
from tests.sequential.trials import randomised_response, shifted, within_level

VERSION_1 = Path(__file__).parents[1] / "formats" / "format_1" / "finished" / "report.json"
ONE_STEP = [(1.0, 1.0, 1)]


def watched(sigma=1.0, canaries=600, seed=0, **options):
    """The report of one full-batch step, which is exactly (1/σ)-GDP."""
    noise = sigma * torch.randn(canaries, generator=torch.Generator().manual_seed(seed))
    monitor = fdp.LoopMonitor(noise, sample_rate=1.0, canaries=canaries, seed=seed, **options)
    total = monitor.add_canaries(torch.zeros(canaries), max_grad_norm=1.0)
    monitor.observe(total + noise, noise_multiplier=sigma)
    return monitor.report()


def of_a_model(scores, claim=None, significance=0.05):
    member = torch.arange(scores.size) < scores.shape[1]
    settings = {"significance": significance, "delta": 1e-5}
    return judge_model({"outputs": torch.tensor(scores).flatten()}, member, claim, settings)


@pytest.mark.parametrize(
    ("audit", "truth"),
    [
        (lambda seed: fdp.audit(*randomised_response(1, 300, seed=seed), significance=0.9), 1),
        (lambda seed: of_a_model(randomised_response(1, 300, seed=seed), significance=0.9), 1),
        (
            lambda seed: watched(seed=seed, significance=0.9),
            fdp.GaussianDP(1).epsilon_at(1e-5),
        ),
    ],
    ids=["scores", "model", "monitor"],
)
def test_it_seldom_exceeds_the_true_epsilon_and_comes_near_it(audit, truth):
    found = np.array([audit(seed).audited_epsilon for seed in range(30)])
    assert within_level(found > truth, 0.05)
    assert np.median(found) > 0.6 * truth


def test_it_holds_at_95_percent_whatever_the_level_of_the_test():
    scores = shifted(1, 300)
    strict, usual, lax = (fdp.audit(*scores, significance=level) for level in (1e-4, 0.05, 0.5))
    assert strict.epsilon_lower < usual.epsilon_lower < lax.epsilon_lower
    assert strict.audited_epsilon == usual.epsilon_lower == lax.audited_epsilon

    report = watched()
    sides = report.whole_run.in_scores, report.whole_run.out_scores
    again = fdp.audit(*sides, claim=ONE_STEP, seed=report.whole_run.seed)
    assert report.audited_epsilon == again.as_dp_sgd.epsilon > report.whole_run.as_dp_sgd.epsilon
    assert report.metrics()["bounds_confidence"] == pytest.approx(0.98875)


def test_a_monitors_one_run_bounds_are_at_95_percent_and_know_the_direction():
    report = watched(sigma=0.6, canaries=2_000)
    sides = report.whole_run.in_scores.numpy(), report.whole_run.out_scores.numpy()
    settings = {"significance": 0.05, "delta": 1e-5, "seed": report.whole_run.seed}
    directed = fixed_sample_bounds(*sides, members_score_higher=True, **settings)
    assert report.bounds == directed
    assert directed[0].value > fixed_sample_bounds(*sides, **settings)[0].value

    metrics = report.metrics()
    assert all(metrics[bound.name] == bound.value for bound in directed)
    assert metrics["fixed_sample_confidence"] == 0.95 < metrics["bounds_confidence"]
    assert metrics["mahloujifar_epsilon"] == fdp.GaussianDP(directed[1].value).epsilon_at(1e-5)
    for name in "Steinke et al.: ε ≥", "Mahloujifar et al.: μ ≥", "Clopper–Pearson: μ ≥":
        assert name in report.details()


def test_the_kind_of_audit_chooses_the_bound_and_not_the_highest():
    scores = shifted(1, 300)
    plain = fdp.audit(*scores, claim=fdp.GaussianDP(1))
    assert plain.audited_epsilon == plain.epsilon_lower < plain.epsilon_if_gaussian
    model = of_a_model(scores, ONE_STEP)
    assert model.audited_epsilon == model.bounds[0].value < model.whole_run.as_dp_sgd.epsilon
    assert "by the one-run bound" in str(model)
    # A monitor has seen the steps, so the promise's form plays no part.
    reports = [watched(claim=claim) for claim in (None, (5.0, 1e-5), fdp.GaussianDP(1))]
    assert len({report.audited for report in reports}) == 1
    assert "as DP-SGD" in str(reports[1])


def test_a_run_that_is_no_plain_dp_sgd_gets_the_bound_for_any_shape():
    report = watched()
    other = fdp.RunReport(**vars(report) | {"settings": report.settings | {"score": "followers"}})
    assert other.audited.bound == "epsilon_lower"
    unaccountable = fdp.RunReport(**vars(report) | {"history": ((1.0, 2.0, 1),)})
    assert unaccountable.audited.bound == "epsilon_lower"
    assert fdp.audit(*shifted(9, 100), claim=[(0.0, 1.0, 1)]).audited.bound == "epsilon_lower"


def test_a_pair_is_audited_at_its_own_delta():
    metrics = fdp.audit(*shifted(1, 300), claim=(3.0, 0.01)).metrics()
    assert (metrics["claimed_epsilon"], metrics["delta"]) == (3.0, 0.01)
    assert metrics["audited_epsilon"] == fdp.audit(*shifted(1, 300), delta=0.01).epsilon_lower


def test_the_printed_figure_is_rounded_down_and_an_excess_is_explained(tmp_path):
    document = fdp.write_report(fdp.audit(*shifted(0.2, 100), claim=(2.0, 1e-5)), tmp_path)
    for epsilon, shown in (0.29, "0.29"), (1.999, "1.99"), (2.5, "2.5"):
        document["audited"]["epsilon"] = epsilon
        assert f"Audited: ε ≥ {shown} at" in as_text(document)
        assert ("above the promise" in as_text(document)) == (epsilon > 2)


@pytest.mark.parametrize("sigma", [1.0, 0.01])
def test_stored_metrics_are_those_of_the_result(sigma, tmp_path):
    report = watched(sigma)
    fdp.write_report(report, tmp_path)
    stored = metrics_of(json.loads((tmp_path / "report.json").read_bytes()))
    assert stored == report.metrics()
    assert math.isinf(stored["claimed_epsilon"]) == (sigma < 1)


def test_a_report_of_version_1_gives_what_it_holds_at_its_own_confidence():
    stored = json.loads(VERSION_1.read_bytes())
    metrics = metrics_of(stored)
    assert metrics["audited_epsilon"] == stored["epsilon_lower"] == 0.1
    assert metrics["audited_confidence"] == pytest.approx(0.98875)
    assert metrics.keys() == watched().metrics().keys()
    stored["bounds"].append({"name": "epsilon_as_dp_sgd", "value": 0.05})
    assert (audited_in(stored).epsilon, audited_in(stored).label) == (0.05, "as DP-SGD")


def test_reading_metrics_imports_no_torch():
    code = "import sys, fdp_torch.report.metrics; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)

import json

import numpy as np
import pytest
import torch
from dp_accounting.pld import privacy_loss_distribution as losses

import fdp_torch as fdp
from tests.catalogue.field.training import Training
from tests.catalogue.promises import margins
from tests.catalogue.promises.margins import RATE, STEPS, gaussian_epsilon, poisson_epsilon
from tests.commands import audit


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def checks(report):
    return [finding.check for finding in report.findings]


def audited(training, steps=STEPS, **options):
    return training.audit(steps, **{"probe": None, "look_every": 1000} | options).report()


@pytest.mark.parametrize("sigma", margins.SIGMAS)
def test_a_true_promise_passes_and_one_that_is_5_percent_short_is_caught(sigma):
    margins.attached(sigma, poisson_epsilon(sigma), 0).assert_passed()
    assert checks(margins.attached(sigma, 0.95 * poisson_epsilon(sigma), 0)) == ["promise"]


@pytest.mark.parametrize("fault", margins.FAULTS)
def test_the_epsilon_as_run_is_the_true_one(fault):
    build, true = margins.FAULTS[fault]
    report = margins.whole_run(build, 0)
    assert report.violated == (fault != "none")
    assert report.epsilon_as_run == pytest.approx(true(), rel=0.05)
    assert report.as_run.basis in str(report)


@pytest.mark.parametrize("is_amplified", [True, False])
def test_shuffling_is_a_finding_only_if_the_promise_rests_on_poisson_batches(is_amplified):
    epsilon = poisson_epsilon(1.0) if is_amplified else gaussian_epsilon((STEPS * RATE) ** 0.5)
    training = Training(poisson_sampling=False, loading={"shuffle": True})
    report = audited(training, claim=(epsilon, 1e-5), accountant=None)
    assert checks(report)[:1] == ["not_poisson"] * is_amplified
    assert not report.inconclusive


def test_a_central_limit_claim_gets_a_note():
    mu = RATE * (STEPS * np.expm1(1 / 2**2)) ** 0.5
    report = audited(Training(noise_multiplier=2.0), claim=fdp.GaussianDP(mu))
    assert not report.violated
    assert "central_limit" in [note.kind for note in (*report.notes, *report.warnings)]
    assert audited(Training(noise_multiplier=2.0), claim=fdp.GaussianDP(0.9 * mu)).violated


@pytest.mark.parametrize(("delta", "is_remarked"), [(1 / 512, True), (1e-3, False)])
def test_a_delta_of_one_over_n_is_remarked_on(delta, is_remarked):
    report = audited(Training(), 3, claim=(8, delta))
    assert ("large_delta" in [warning.kind for warning in report.warnings]) == is_remarked


@pytest.mark.parametrize("options", [{"noise_multiplier": 0.0}, {"noise_multiplier": 0.05}])
def test_a_run_that_promises_nothing_is_inconclusive(options):
    report = audited(Training(**options), 8)
    with pytest.raises(AssertionError, match="any run would keep it"):
        report.assert_passed()


def test_what_was_not_tested_is_in_the_verdict(tmp_path):
    fdp.write_report(audited(Training()), tmp_path)
    document = json.loads((tmp_path / "report.json").read_text())
    assert document["taken_on_trust"] == ["whether records affect each other"]
    assert document["taken_on_trust"][0] in document["summary"]
    assert document["epsilon_as_run"] == pytest.approx(poisson_epsilon(1.0), rel=0.01)


def test_a_stored_run_is_audited_again_against_its_loss_distribution(tmp_path):
    step = losses.from_gaussian_mechanism(1, sampling_prob=RATE, value_discretization_interval=0.01)
    report = audited(Training(), claim=step.self_compose(STEPS))
    fdp.write_report(report, tmp_path / "run", scores=True)
    printed = audit(f"run={tmp_path / 'run'}", into=tmp_path / "again").splitlines()
    assert "privacy loss distribution" in printed[0]
    assert printed[1].startswith("No violation found")


def test_a_users_records_under_opacus_are_a_group():
    owners, promised = np.arange(512) // 4, poisson_epsilon(2.0)
    promise = fdp.Promise((promised, 1e-5), owners=owners)
    report = audited(Training(noise_multiplier=2.0), claim=promise)
    assert checks(report) == ["promise"]
    assert "4 records a user" in report.findings[0].message
    wide = fdp.Promise((report.epsilon_as_run, 1e-5), owners=owners)
    audited(Training(noise_multiplier=2.0), claim=wide).assert_passed()


def test_a_warning_says_that_the_training_has_diverged_until_it_recovers():
    monitor = fdp.LoopMonitor(torch.zeros(500), sample_rate=0.125, canaries=200, look_every=1000)
    warned = []
    for value in 0.0, float("nan"), 0.0:
        total = monitor.add_canaries(torch.full((500,), value), max_grad_norm=1.0)
        monitor.observe(total + torch.randn(500), noise_multiplier=1.0)
        warned.append("diverged" in [warning.kind for warning in monitor.report().warnings])
    assert warned == [False, True, False]


def loop_assumes(size, has_indices):
    random = np.random.default_rng(0)
    zeros = np.zeros(size)
    monitor = fdp.LoopMonitor(zeros, sample_rate=0.1, records=500, look_every=1000, seed=0)
    for _ in range(12):
        batch = np.flatnonzero(random.random(500) < 0.1)
        noised = monitor.add_canaries(zeros, max_grad_norm=1.0) + random.normal(size=size)
        drawn = {"indices": batch} if has_indices else {"batch_size": len(batch)}
        monitor.observe(noised, noise_multiplier=1.0, **drawn)
    return monitor.report().as_run.assumes


@pytest.mark.parametrize(("size", "is_confirmed"), [(30, False), (200, True)])
def test_a_stated_sigma_is_confirmed_only_by_enough_noise(size, is_confirmed):
    assert ("the noise is as stated" not in loop_assumes(size, True)) == is_confirmed


@pytest.mark.parametrize("has_indices", [True, False])
def test_batch_sizes_alone_do_not_show_poisson_batches(has_indices):
    is_shown = "the batches are drawn as described" not in loop_assumes(200, has_indices)
    assert is_shown == has_indices

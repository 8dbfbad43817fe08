import io
from dataclasses import replace

import dp_accounting
import numpy as np
import pytest
import torch

import fdp_torch as fdp
from tests.catalogue.promises.margins import gaussian_epsilon
from tests.catalogue.promises.mechanisms import (
    MECHANISMS,
    MU,
    PERIOD,
    SHAPES,
    STEPS,
    Mechanism,
    noising_matrix,
)

BANDED = Mechanism("banded", "fixed order", steps=32)


@pytest.mark.parametrize("number", range(len(MECHANISMS)), ids=map(str, MECHANISMS))
@pytest.mark.slow
def test_a_mechanism_passes_and_is_caught_with_less_noise(number):
    mechanism = MECHANISMS[number]
    report = mechanism.watched(number).report()
    report.assert_passed()
    if mechanism.amplified_at is None:
        assert 0.8 * MU < report.mu_lower < MU
        assert report.epsilon_as_run == pytest.approx(gaussian_epsilon(MU), rel=0.05)
    # The loop states its true σ, so that only the promise is wrong.
    report = mechanism.watched(number, noise=0.9, stated=0.9).report()
    if mechanism.sampler == "truncated Poisson":
        # No two data sets are known to reach its bound, so the promise may still be true.
        assert report.inconclusive
    else:
        assert {finding.check for finding in report.findings} & {"promise", "whole_run"}


def test_an_attacker_is_not_told_a_pattern_whose_secrecy_the_promise_needs():
    # Halfway, the run keeps the promised ε without secrecy, but not the middle of its curve.
    mechanism = Mechanism("banded", "cyclic Poisson", amplified_at=1.35)
    monitor = mechanism.monitor(0, look_every=4)
    replace(mechanism, steps=32).train(monitor, 0)
    assert not monitor.report().violated


@pytest.mark.parametrize(
    "mechanism",
    [
        BANDED,
        Mechanism("independent", "shuffled", steps=32),
        Mechanism("independent", "Poisson", neighbours="replace", amplified_at=0.82, steps=40),
    ],
)
def test_a_resumed_run_ends_as_an_unbroken_one(mechanism):
    whole, resumed = mechanism.monitor(0), mechanism.monitor(0)
    for step, draw in enumerate(mechanism.draws(0)):
        mechanism.step(whole, draw)
        mechanism.step(resumed, draw)
        if step in (0, 20, 35):
            torch.save(resumed.state_dict(), stream := io.BytesIO())
            resumed = mechanism.monitor(0)
            resumed.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    ours, theirs = resumed.report(), whole.report()
    ours.assert_passed()
    assert ours.mu_lower == pytest.approx(theirs.mu_lower, abs=0.02)
    assert ours.epsilon_as_run == pytest.approx(theirs.epsilon_as_run, rel=0.01)


def test_a_sampler_is_not_accused_before_it_has_shown_its_kind():
    # With this seed, Poisson sampling is refuted by step 10, and the cap shows only later.
    mechanism = next(each for each in MECHANISMS if each.sampler == "truncated Poisson")
    mechanism.watched(316).report().assert_passed()


def test_correlated_noise_without_indices_is_inconclusive():
    monitor = BANDED.monitor(0)
    for _, noise in BANDED.draws(0):
        total = monitor.add_canaries({k: np.zeros(n) for k, n in SHAPES.items()}, max_grad_norm=1)
        monitor.observe({k: total[k] + noise[k] for k in total}, noise_multiplier=BANDED.sigma)
    report = monitor.report()
    assert report.inconclusive
    assert "give observe the indices" in report.doubt


def test_correlated_noise_breaks_the_textbook_accounting():
    monitor = fdp.LoopMonitor({k: np.zeros(n) for k, n in SHAPES.items()}, sample_rate=1 / 16)
    for _, noise in Mechanism("λ-CGD", "Poisson", amplified_at=1.0).draws(0):
        total = monitor.add_canaries({k: np.zeros(n) for k, n in SHAPES.items()}, max_grad_norm=1)
        monitor.observe({k: total[k] + noise[k] for k in total}, noise_multiplier=1.0)
    assert "repeated_noise" in [finding.check for finding in monitor.findings]


@pytest.mark.parametrize("change", [{"neighbours": "replace"}, {"unit": "user"}])
def test_a_records_promise_does_not_cover_more(change):
    mechanism = Mechanism("independent", "Poisson", amplified_at=1.0, steps=32)
    wider = replace(mechanism, **change)
    monitor = wider.monitor(0, claim=(mechanism.claim.get_epsilon_for_delta(1e-5), 1e-5))
    wider.train(monitor, 0)
    assert monitor.report().findings[0].check == "promise"


def test_a_finished_run_keeps_its_tensors_norms():
    mechanism = Mechanism("per tensor", "shuffled")
    restored = mechanism.monitor(0)
    restored.load_state_dict(mechanism.watched(0).state_dict())
    restored.report().assert_passed()


@pytest.mark.parametrize("noise", [1.0, 0.8])
def test_banded_noise_on_cyclic_batches_is_held_to_a_dp_event_by_a_passive_monitor(noise):
    # As jax-privacy states it: one sampled Gaussian a cycle, for zeroing a record out.
    mechanism = Mechanism("banded", "cyclic Poisson", neighbours="zero_out", amplified_at=1.35)
    column = np.linalg.inv(noising_matrix("banded"))[:, 0]
    step = dp_accounting.GaussianDpEvent(mechanism.sigma / np.linalg.norm(column))
    cycle = dp_accounting.PoissonSampledDpEvent(0.5, step)
    event = dp_accounting.SelfComposedDpEvent(cycle, STEPS // PERIOD)
    monitor = mechanism.monitor(0, claim=event, passive=True)
    mechanism.train(monitor, 0, noise=noise)
    report = monitor.report()
    assert (report.violated, report.inconclusive) == (noise < 1, False)


@pytest.mark.parametrize("noise", [1.0, 0.8])
def test_a_server_that_averages_each_client_once_is_one_gaussian_mechanism(noise):
    # As Flower's and pfl's central mechanisms do it.
    random = np.random.default_rng(0)
    mean = np.zeros(20_000)
    monitor = fdp.LoopMonitor(
        mean, sample_rate=1 / 8, records=512, claim=fdp.GaussianDP(MU), seed=0
    )
    for clients in np.arange(512).reshape(8, 64):
        monitor.add_canaries(mean, max_grad_norm=1.0, divided_by=64)
        noised = mean + random.normal(0, noise / MU / 64, len(mean))
        monitor.observe(noised, noise_multiplier=1 / MU, divided_by=64, indices=clients)
    report = monitor.report()
    assert (report.violated, report.inconclusive) == (noise < 1, False)
    assert report.epsilon_as_run == pytest.approx(gaussian_epsilon(MU / noise), rel=0.02)

import pytest
import torch
from scipy.stats import binom, ks_2samp

from fdp_torch import (
    AccountantClaim,
    Betting,
    GaussianDP,
    InputError,
    LoopMonitor,
    plan,
    sequential,
)
from fdp_torch.sequential.planning import TrainingScores
from tests.sequential.trials import both_methods, run, shifted

CLAIM = GaussianDP(0.6)


def power_at(pairs, method, mu):
    return float(run(method, [CLAIM], shifted(mu, 400, pairs)).violated.double().mean())


@both_methods
def test_the_planned_pairs_deliver_the_power(method):
    planned = plan(CLAIM, true_mu=1, method=method, power=0.9)
    assert not planned.extrapolated
    # Three standard errors of the plan's 200 trials and these 400 together.
    assert power_at(planned.pairs, method, 1) == pytest.approx(0.9, abs=0.08)
    assert power_at(planned.median_pairs, method, 1) == pytest.approx(0.5, abs=0.13)
    assert planned.canaries > 2.3 * planned.pairs


def trained(sigma, rate, steps, seed=0, **options):
    """A monitor after so many steps of noise alone."""
    total = torch.zeros(options["canaries"])
    generator = torch.Generator().manual_seed(seed)
    monitor = LoopMonitor(total, sample_rate=rate, seed=seed, **options)
    for _ in range(steps):
        released = monitor.add_canaries(torch.zeros_like(total), max_grad_norm=1.0)
        noise = sigma * torch.randn(total.shape, generator=generator)
        monitor.observe(released + noise, noise_multiplier=sigma)
    return monitor


def test_a_trainings_simulated_scores_are_those_of_a_monitor():
    seen = trained(0.7, 0.2, 5, canaries=8000).report().whole_run
    generator = torch.Generator().manual_seed(0)
    for sigma in 0.7, 0.8:
        drawn = TrainingScores(sigma, 0.2, 5).draw((1, 20_000), generator)
        for simulated, real in zip(drawn, (seen.in_scores, seen.out_scores), strict=True):
            assert (ks_2samp(simulated[0], real).pvalue > 0.001) == (sigma == 0.7)


@pytest.mark.slow
def test_a_monitor_with_the_planned_canaries_has_the_planned_power():
    claim = AccountantClaim([(1.1, 0.5, 3)])
    planned = plan(claim, noise_multiplier=0.7, sample_rate=0.5, steps=3, power=0.8)
    looks = [
        trained(0.7, 0.5, 3, seed, canaries=planned.canaries, claim=claim).report().looks[-1]
        for seed in range(100)
    ]
    assert looks[0]["significance"] == planned.monitor_significance
    refuted = sum(look["violated"] for look in looks)
    # The plan's own error, and its spare canaries, widen the range.
    assert binom.ppf(0.005, 100, 0.77) <= refuted <= binom.isf(0.005, 100, 0.88)


def test_full_batches_are_planned_as_normal_scores():
    normal = plan(CLAIM, true_mu=1.2)
    training = plan(CLAIM, noise_multiplier=torch.tensor(2.5), sample_rate=1, steps=9)
    assert training.canaries == pytest.approx(normal.canaries, rel=0.25)


def test_an_extrapolated_plan_delivers_about_the_power(monkeypatch):
    # A lower bar for extrapolating keeps the check affordable.
    monkeypatch.setattr(sequential.planning, "_LEAST_EFFECT", 0.2)
    planned = plan(CLAIM, true_mu=0.8, method=Betting(), power=0.8)
    assert planned.extrapolated
    assert power_at(planned.pairs, Betting(), 0.8) == pytest.approx(0.8, abs=0.12)


def test_a_plan_follows_its_seed_and_significance():
    first, again, stricter = (plan(CLAIM, true_mu=1.2, significance=s) for s in (0.05, 0.05, 1e-4))
    assert first == again
    assert first.pairs < stricter.pairs


@pytest.mark.parametrize("row", [(1.0, 0.01, 1000), (1.5, 0.1, 200), (0.6, 0.2, 5), (2.0, 1.0, 4)])
def test_a_training_that_keeps_its_claim_gets_no_plan(row):
    sigma, rate, steps = row
    with pytest.raises(InputError, match="does not violate"):
        plan(row, noise_multiplier=sigma, sample_rate=rate, steps=steps)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"true_mu": 0.6}, "does not violate"),
        ({"true_mu": 0}, "does not violate"),
        ({"true_mu": -1}, "true_mu"),
        ({"steps": 10}, "either true_mu, or all of"),
        ({"true_mu": None, "steps": 10}, "either true_mu, or all of"),
        ({"true_mu": None, "noise_multiplier": 0, "sample_rate": 1, "steps": 1}, "noise_mul"),
        ({"true_mu": None, "noise_multiplier": 1, "sample_rate": 2, "steps": 1}, "sampling rate"),
        ({"power": 1}, "power"),
        ({"claim": None}, "needs a claim"),
    ],
)
def test_impossible_plans_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        plan(**{"claim": CLAIM, "true_mu": 1} | change)

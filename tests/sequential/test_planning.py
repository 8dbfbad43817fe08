import pytest
from scipy.stats import binom

from fdp_torch import Betting, GaussianDP, InputError, plan, sequential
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
    assert 1e-4 < 2 * binom.cdf(planned.pairs - 1, planned.canaries, 0.5) < 0.01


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


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"true_mu": 0.6}, "does not violate"),
        ({"true_mu": 0}, "does not violate"),
        ({"true_mu": -1}, "true_mu"),
        ({"power": 1}, "power"),
        ({"claim": None}, "needs a claim"),
    ],
)
def test_impossible_plans_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        plan(**{"claim": CLAIM, "true_mu": 1} | change)

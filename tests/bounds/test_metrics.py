import numpy as np
import pytest
from scipy import special
from scipy.stats import norm
from sklearn.metrics import roc_auc_score, roc_curve

from fdp_torch.bounds import attack_metrics, empirical_curve
from fdp_torch.bounds.metrics import tpr_interval


def sample(decimals=12, counts=(3_000, 4_321)):
    random = np.random.default_rng(0)
    members, others = random.normal(1, size=counts[0]), random.normal(size=counts[1])
    return members.round(decimals), others.round(decimals)


def labelled(members, others):
    return np.repeat([1, 0], [len(members), len(others)]), np.concatenate([members, others])


@pytest.mark.parametrize("decimals", [12, 1, 0])
def test_metrics_match_scikit_learn(decimals):
    scores = sample(decimals)
    metrics = attack_metrics(*scores, seed=0)
    fpr, tpr, _ = roc_curve(*labelled(*scores), drop_intermediate=False)
    assert not metrics.lower_is_member
    assert metrics.auc == pytest.approx(roc_auc_score(*labelled(*scores)))
    assert metrics.tpr_at_fpr == pytest.approx(
        {rate: tpr[fpr <= rate].max() for rate in (0.001, 0.01, 0.1)}
    )
    assert metrics.best_accuracy == pytest.approx((1 + tpr - fpr).max() / 2, abs=0.01)


def test_losses_are_flipped():
    members, others = sample()
    plain = attack_metrics(members, others, seed=0)
    flipped = attack_metrics(-members, -others, seed=0)
    assert flipped.lower_is_member
    assert vars(flipped) == vars(plain) | {"lower_is_member": True}
    curve = empirical_curve(members, others, lower_is_member=False)
    assert np.array_equal(curve, empirical_curve(-members, -others, lower_is_member=True))


def test_noise_is_neither_flipped_nor_mistaken_for_skill():
    random = np.random.default_rng(1)
    trials = [
        attack_metrics(random.normal(size=90), random.normal(size=20), seed=seed)
        for seed in range(400)
    ]
    assert sum(metrics.lower_is_member for metrics in trials) <= 3
    # The best threshold in hindsight would score about 0.58 here, and the top non-member 0.048.
    assert np.mean([metrics.best_accuracy for metrics in trials]) == pytest.approx(0.5, abs=0.015)
    assert np.mean([metrics.tpr_at_fpr[0.001] for metrics in trials]) < 0.0015


@pytest.mark.parametrize("size", [1, 2, 100])
def test_constant_scores_are_at_chance(size):
    metrics = attack_metrics(np.ones(size), np.ones(size + 1), seed=0)
    assert (metrics.auc, metrics.best_accuracy, metrics.lower_is_member) == (0.5, 0.5, False)
    assert not any(metrics.tpr_at_fpr.values())


def test_a_short_curve_is_the_whole_roc_curve():
    scores = sample(1)
    alpha, beta = empirical_curve(*scores, lower_is_member=False)
    fpr, tpr, _ = roc_curve(*labelled(*scores), drop_intermediate=False)
    assert alpha == pytest.approx(fpr)
    assert beta == pytest.approx(1 - tpr)


def test_a_thinned_curve_keeps_both_tails():
    alpha, beta = empirical_curve(*sample(counts=(50_000, 50_000)), lower_is_member=False)
    assert len(alpha) <= 200
    assert (alpha[0], beta[0], alpha[-1], beta[-1]) == (0, 1, 1, 0)
    assert 0 <= np.diff(alpha).min() <= np.diff(alpha).max() < 0.03
    for rate in (alpha, beta):
        assert np.histogram(rate, [1e-5, 1e-4, 1e-3, 1e-2])[0].min() >= 3
    assert beta == pytest.approx(special.ndtr(-special.ndtri(alpha) - 1), abs=0.015)


@pytest.mark.parametrize(("count", "rate"), [(30, 0.05), (500, 0.001), (500, 0.1), (5000, 0.05)])
def test_the_interval_of_a_true_positive_rate_covers_it(count, rate):
    random = np.random.default_rng(0)
    truth = norm.sf(norm.isf(rate) - 1.5)
    sides = [(random.normal(1.5, size=count), random.normal(size=count)) for _ in range(200)]
    low, high = np.array([tpr_interval(*each, rate, lower_is_member=False) for each in sides]).T
    assert np.mean((low <= truth) & (truth <= high)) >= 0.95
    # It is no more than twice as wide as the estimates' own spread, where that is normal.
    if count * rate >= 50:
        found = [np.mean(members > np.quantile(others, 1 - rate)) for members, others in sides]
        assert np.mean(high - low) < 2 * 2 * 1.96 * np.std(found)
    flipped = tpr_interval(-sides[0][0], -sides[0][1], rate, lower_is_member=True)
    assert flipped == (low[0], high[0])

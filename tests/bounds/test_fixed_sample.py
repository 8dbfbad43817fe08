import itertools
import math

import numpy as np
import pytest
from scipy import optimize, special, stats

from fdp_torch.bounds import fixed_sample_bounds, most_epsilon_shown
from fdp_torch.bounds.clopper_pearson import upper_limit
from fdp_torch.bounds.guesses import attacks_on
from fdp_torch.errors import InputError


def values(in_scores, out_scores, *, significance=0.05, delta=1e-5, seed=0, **options):
    """Steinke's ε, Mahloujifar's μ, and Clopper–Pearson's ε and μ."""
    bounds = fixed_sample_bounds(
        in_scores, out_scores, significance=significance, delta=delta, seed=seed, **options
    )
    return np.array([bound.value for bound in bounds])


def gaussian_truth(mu, delta=1e-5):
    def excess(epsilon):
        upper, lower = special.ndtr([mu / 2 - epsilon / mu, -mu / 2 - epsilon / mu])
        return upper - math.exp(epsilon) * lower - delta

    return [optimize.brentq(excess, 0, 60), mu] * 2


def coin_counts(random, canaries):
    members = random.binomial(canaries, 0.5)
    return members, canaries - members


def shared_noise(random):
    scores = random.normal(size=1_000).cumsum()
    is_member = random.random(1_000) < 0.5
    return scores[is_member], scores[~is_member]


def randomised_response(random):
    members, others = coin_counts(random, 1_000)
    return random.random(members) < special.expit(1), random.random(others) < special.expit(-1)


# Each case: a sampler, δ, and the true values. Randomised response meets its ε exactly.
CASES = {
    "alike": (lambda r: r.normal(size=(2, 500)), 1e-5, 0),
    "alike, delta 0": (lambda r: r.normal(size=(2, 500)), 0, 0),
    "alike, 8 a side": (lambda r: r.normal(size=(2, 8)), 0, 0),
    "9000 against 1000": (lambda r: (r.normal(size=9_000), r.normal(size=1_000)), 0, 0),
    "550 against 450": (lambda r: (r.normal(size=550), r.normal(size=450)), 0, 0),
    "sorted ties": (lambda r: np.sort(r.integers(3, size=(2, 500))), 0, 0),
    "dependent scores": (shared_noise, 0, 0),
    "Gaussian 0.2": (lambda r: r.normal([[0.2], [0]], size=(2, 500)), 1e-5, gaussian_truth(0.2)),
    "Gaussian 1": (lambda r: r.normal([[1], [0]], size=(2, 500)), 1e-5, gaussian_truth(1)),
    "Gaussian -3": (lambda r: r.normal([[-3], [0]], size=(2, 500)), 1e-5, gaussian_truth(3)),
    "randomised response": (randomised_response, 0, [1, 2 * special.ndtri(special.expit(1))] * 2),
}


def overshoots(case, trials, **options):
    """In how many trials each bound exceeds the truth."""
    draw, delta, truth = CASES[case]
    random = np.random.default_rng(1)
    found = [values(*draw(random), delta=delta, seed=seed, **options) for seed in range(trials)]
    return np.sum(np.array(found) > truth, axis=0)


@pytest.mark.parametrize("case", CASES)
def test_bounds_hold_at_their_level(case):
    assert overshoots(case, 150).max() <= stats.binom.ppf(0.999, 150, 0.05)


@pytest.mark.parametrize("case", ["550 against 450", "dependent scores", "randomised response"])
def test_they_hold_it_with_the_direction_known(case):
    assert overshoots(case, 150, members_score_higher=True).max() <= stats.binom.ppf(
        0.999, 150, 0.05
    )


@pytest.mark.parametrize("members_score_higher", [False, True])
def test_the_attacks_spend_the_whole_significance_and_no_more(members_score_higher):
    for canaries in 2, 45, 5_000:
        attacks = attacks_on(canaries, members_score_higher=members_score_higher)
        assert sum(attack.share for attack in attacks) == pytest.approx(1)
        assert all(attack.highest + attack.lowest <= canaries for attack in attacks)


def one_loss_for_all(random, canaries=2_000):
    """Randomised response whose log-odds are drawn once for all canaries. It is exactly 1-GDP."""
    log_odds = abs(random.normal(0.5, 1))
    is_member = random.random(canaries) < 0.5
    answers = is_member == (random.random(canaries) < special.expit(log_odds))
    return answers[is_member], answers[~is_member]


@pytest.mark.parametrize("members_score_higher", [False, True])
def test_only_the_one_run_bounds_hold_where_the_scores_depend_on_each_other(members_score_higher):
    random = np.random.default_rng(7)
    found = [
        values(*one_loss_for_all(random), members_score_higher=members_score_higher)
        for _ in range(200)
    ]
    steinke, mahloujifar, _, clopper_pearson = np.mean(np.array(found) > gaussian_truth(1), axis=0)
    assert max(steinke, mahloujifar) <= 0.05
    assert clopper_pearson > 0.3


def test_with_the_direction_known_they_come_near_the_published_figures():
    mu = optimize.brentq(lambda mu: gaussian_truth(mu)[0] - 8, 1, 2)
    runs = np.random.default_rng(8).normal([[mu], [0]], size=(41, 2, 2_500))
    found = np.median([values(*scores, members_score_higher=True) for scores in runs], axis=0)
    assert 3.1 < found[0] < 8
    assert 4.4 < gaussian_truth(found[1])[0] < 8


def test_a_perfect_attack_shows_the_most_and_a_reversed_one_nothing():
    low, high = np.arange(1_000.0).reshape(2, 500)
    assert values(high, low, members_score_higher=True)[0] == most_epsilon_shown(1_000, delta=1e-5)
    assert not values(low, high, members_score_higher=True)[:2].any()
    # All guesses are right with the chance accuracy^1000, at a tenth of the significance.
    accuracy = (0.05 / 10) ** (1 / 1_000)
    assert most_epsilon_shown(1_000, delta=0) == pytest.approx(special.logit(accuracy), abs=1e-3)


@pytest.mark.parametrize("size", [2, 3, 4, 5])
@pytest.mark.parametrize("significance", [0.05, 0.2])
def test_level_over_every_labelling_of_a_tiny_input(size, significance):
    scores = np.arange(2.0 * size)
    positive = [
        values(scores[[*chosen]], np.delete(scores, chosen), significance=significance, delta=0) > 0
        for chosen in itertools.combinations(range(2 * size), size)
    ]
    assert np.mean(positive, axis=0).max() <= significance


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("counts", [(5_000, 5_000), (5_050, 4_950), (3_000, 20_000)])
def test_a_leak_is_found_in_either_direction(sign, counts):
    random = np.random.default_rng(2)
    found = values(random.normal(sign, size=counts[0]), random.normal(size=counts[1]))
    assert np.all(found > [1.0, 0.4, 1.2, 0.8])


@pytest.mark.parametrize("rare_side", [0, 1])
@pytest.mark.parametrize("shift", [10, -10])
def test_a_leak_in_one_tail_is_found(rare_side, shift):
    scores = np.random.default_rng(3).normal(size=(2, 4_000))
    scores[rare_side, :200] += shift
    # Guessing on both ends would be right at most 3 times in 4, which shows ε = log 3 at best.
    assert np.all(values(*scores, delta=0) > [math.log(3), 0] * 2)


def test_ties_do_not_hide_a_leak():
    random = np.random.default_rng(4)
    found = [values(*randomised_response(random), delta=0, seed=seed) for seed in range(40)]
    assert np.all(np.mean(found, axis=0)[::2] > 0.6)


@pytest.mark.parametrize("counts", [(1, 1), (2, 2), (1, 500), (1_000, 1_000), (9_000, 1_000)])
def test_constant_scores_show_nothing(counts):
    assert not values(np.ones(counts[0]), np.ones(counts[1]), delta=0).any()


def test_the_order_of_the_scores_does_not_matter():
    members, others = randomised_response(np.random.default_rng(5))
    assert np.array_equal(values(members, others), values(np.sort(members), others[::-1]))


def test_a_larger_delta_lowers_only_epsilon():
    scores = np.random.default_rng(6).normal([[2], [0]], size=(2, 1_000))
    strict, loose = values(*scores, delta=0), values(*scores, delta=0.1)
    assert np.all(loose[::2] < strict[::2])
    assert np.array_equal(loose[1::2], strict[1::2])


def test_separated_scores_give_the_closed_form():
    limit = 1 - 0.025 ** (1 / 300)
    found = values(np.ones(400), np.zeros(400), delta=0)
    assert found[2:] == pytest.approx([math.log((1 - limit) / limit), -2 * special.ndtri(limit)])


@pytest.mark.parametrize("errors", [0, 1, 17, 40])
def test_upper_limit_matches_scipy(errors):
    expected = stats.binomtest(errors, 40, alternative="less").proportion_ci(0.975).high
    assert upper_limit(np.array(float(errors)), 40, 0.025) == pytest.approx(expected)


@pytest.mark.parametrize("bad", [[], [1.0, math.nan], [[1.0, 2.0]]])
def test_bad_scores_are_refused(bad):
    with pytest.raises(InputError, match="out_scores"):
        values(np.ones(3), np.array(bad))


if __name__ == "__main__":
    for name in CASES:
        directed = overshoots(name, 1_000, members_score_higher=True)[:2]
        print(f"{name:22}", overshoots(name, 1_000) / 1_000, "direction known:", directed / 1_000)

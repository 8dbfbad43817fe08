"""The level with the default seed, at sizes where one fixed order of ranks fails most audits."""

import numpy as np
import pytest
from scipy import stats

import fdp_torch as fdp
from fdp_torch.bounds import fixed_sample_bounds
from fdp_torch.bounds.guesses import Attack, tally_guesses
from tests.catalogue.fixed_seed import SOURCES, error_rates


@pytest.mark.parametrize(
    ("source", "size"),
    [
        ("Normal, μ = 1", 1_430),
        ("Normal, μ = 1", 1_590),
        ("Right 9 times in 10, alike", 361),
        ("Right 9 times in 10, alike", 1_370),
        ("Normal, alike, ten times as many out", 200),
        ("Randomised response, ε = 1", 500),
    ],
)
def test_no_size_fails_the_level(source, size):
    rates = error_rates(SOURCES[source], size, 30, np.random.default_rng(0))
    assert 30 * rates.max() <= stats.binom.ppf(0.999, 30, 0.05)


def test_a_false_claim_falls_at_every_size():
    random = np.random.default_rng(1)
    for size in range(400, 1_600, 100):
        scores = random.normal([[1], [0]], size=(2, size))
        assert fdp.audit(*scores, claim=fdp.GaussianDP(0.5)).violated


def test_constant_scores_give_no_bound_at_any_size():
    for size in range(10, 610, 2):
        ones = np.ones(size)
        bounds = fixed_sample_bounds(ones, ones, significance=0.2, delta=0, seed=0)
        assert not any(bound.value for bound in bounds)


def test_tied_guesses_are_never_more_right_than_on_average():
    members = np.repeat([0.0, 1.0], [10, 30])
    others = np.repeat([0.0, 1.0], [20, 20])
    # The top 40 are 40 of the 50 ones, of which 3 in 5 are members.
    attacks = [Attack(highest=40, lowest=0, share=1)]
    on_top = [
        tally_guesses(members, others, attacks, np.random.default_rng(seed))[0].correct
        for seed in range(50)
    ]
    assert max(on_top) == 24 > min(on_top)

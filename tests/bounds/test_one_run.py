import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from fdp_torch.bounds.one_run import (
    Tally,
    mahloujifar_mu,
    mahloujifar_rejects,
    steinke_epsilon,
    steinke_p_value,
)


@st.composite
def tallies(draw):
    guesses = draw(st.integers(1, 600))
    wrong = draw(st.integers(0, guesses // 2))
    return Tally(guesses * draw(st.integers(1, 20)), guesses, guesses - wrong)


@pytest.mark.parametrize(
    ("counts", "delta", "published"),
    [
        ((100, 100, 75), 0, 0.702),
        ((100, 100, 75), 1e-4, 0.699),
        ((1_000, 100, 75), 1e-4, 0.673),
        ((100_000, 1_510, 1_439), 1e-5, 2.675),
    ],
)
def test_steinke_matches_the_published_values(counts, delta, published):
    epsilon = steinke_epsilon([Tally(*counts)], significance=0.05, delta=delta)
    assert epsilon == pytest.approx(published, abs=1e-3)


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ((100, 100, 75), 0.40431),
        ((1_000, 100, 75), 0.26949),
        ((1_000, 100, 100), 1.22553),
        ((100_000, 1_510, 1_439), 0.78386),
    ],
)
def test_mahloujifar_matches_independent_values(counts, expected):
    assert mahloujifar_mu([Tally(*counts)], significance=0.05) == pytest.approx(expected, abs=2e-5)


@given(tallies(), st.floats(0, 8), st.sampled_from([0, 1e-6, 1e-3]))
def test_steinke_window_equals_the_full_maximum(tally, epsilon, delta):
    steps = np.arange(tally.correct + 1)
    tails = stats.binom.sf(tally.correct - steps - 1, tally.guesses, special.expit(epsilon))
    naive = tails[0] + 2 * tally.canaries * delta * np.max((tails[1:] - tails[0]) / steps[1:])
    assert steinke_p_value(tally, epsilon, delta) == pytest.approx(min(1, naive), rel=1e-8)


def full_recursion_rejects(tally, mu, significance):
    m, r, v = tally.canaries, tally.guesses, tally.correct
    right, wrong = significance * v / m, significance * (r - v) / m
    for i in reversed(range(v)):
        raised = max(wrong, special.ndtr(special.ndtri(right) - mu))
        right, wrong = min(1, right + (raised - wrong) * i / (r - i)), raised
    return right + wrong > r / m


@given(tallies(), st.sampled_from([-0.3, -1e-3, 1e-3, 0.3]))
def test_mahloujifar_early_exit_equals_the_full_recursion(tally, offset):
    mu = abs(mahloujifar_mu([tally], significance=0.01) + offset)
    assert mahloujifar_rejects(tally, mu, 0.01) == full_recursion_rejects(tally, mu, 0.01)


@given(st.lists(tallies(), min_size=2, max_size=5))
def test_many_tallies_give_the_best_single_bound(many):
    best = max(mahloujifar_mu([tally], significance=0.01) for tally in many)
    assert mahloujifar_mu(many, significance=0.01) == pytest.approx(best, abs=1e-5)

"""Matching updates with a sampler's draws: what is claimed of a loop, and what never is."""

import itertools

import numpy as np
import pytest

from fdp_torch.adapters.draw_matching import DrawMatcher
from fdp_torch.instrument.sampler_tap import Draw
from fdp_torch.monitor.abilities import RowCount

SEEDS = range(100)


def poisson_sizes(seed, mean, steps=30):
    return np.random.default_rng(seed).poisson(mean, steps).tolist()


def draws_of(sizes):
    return [Draw(np.arange(size), 0, size) for size in sizes]


def matched(sizes, updates):
    """One draw comes in before each update."""
    matcher = DrawMatcher()
    pairs = zip(draws_of(sizes), updates, strict=False)
    return matcher, [matcher.match([draw], rows, 1) for draw, rows in pairs]


def cut(size, most):
    return [min(most, size - start) for start in range(0, size, most)]


@pytest.mark.parametrize("mean", [4, 50])
@pytest.mark.parametrize("rule", [RowCount(1, 0), RowCount(3, 0), RowCount(2, 5)])
def test_a_rule_that_holds_is_found(rule, mean):
    for seed in SEEDS:
        sizes = poisson_sizes(seed, mean)
        matcher, matches = matched(sizes, [[rule.each * size + rule.extra] for size in sizes])
        assert (matcher.count, matches[-1].records) == (rule, sizes[-1])


@pytest.mark.parametrize("mean", [4, 50])
def test_rows_that_do_not_follow_the_draws_seldom_pass_for_several_of_each_record(mean):
    found = 0
    for seed in range(1_000):
        rows = [[size] for size in poisson_sizes(seed + 1_000, 2 * mean, 8)]
        found += matched(poisson_sizes(seed, mean, 8), rows)[0].count.each > 1
    assert found <= 1


def test_skipped_draws_are_named_in_a_loop_that_follows_its_sampler():
    for seed in SEEDS:
        draws, matcher = draws_of(poisson_sizes(seed, 1e5, 41)), DrawMatcher()
        for draw in draws[:39]:
            assert not matcher.match([draw], [draw.rows], 1).skipped
        match = matcher.match(draws[39:], [draws[40].rows], 1)
        assert [draw.rows for draw in match.skipped] == [draws[39].rows]


def test_no_draw_is_called_skipped_where_the_matches_are_chance():
    for seed in SEEDS:
        draws, matcher = draws_of(poisson_sizes(seed, 30, 68)), DrawMatcher()
        # The loader is eight batches ahead, and the loop drops some rows of each.
        fresh = [draws[:9], *([draw] for draw in draws[9:])]
        kept = np.random.default_rng(seed).binomial([draw.rows for draw in draws], 0.8).tolist()
        matches = [matcher.match(new, [rows], 1) for new, rows in zip(fresh, kept, strict=False)]
        assert not any(match.skipped for match in matches[4:])


def test_updates_after_a_fixed_number_of_physical_batches_straddle_and_whole_ones_do_not():
    for seed in SEEDS:
        sizes = poisson_sizes(seed, 100)
        whole = [cut(size, 32) for size in sizes]
        assert not any(match.straddles for match in matched(sizes, whole)[1])
        parts = list(itertools.chain(*whole))
        by_threes = [parts[start : start + 3] for start in range(0, len(parts), 3)]
        assert matched(sizes, by_threes)[1][-1].straddles


def test_batches_that_are_no_cuts_of_the_draws_do_not_straddle():
    for seed in SEEDS:
        parts = np.reshape(poisson_sizes(seed + 1_000, 3, 90), (30, 3)).tolist()
        assert not any(match.straddles for match in matched(poisson_sizes(seed, 9), parts)[1])

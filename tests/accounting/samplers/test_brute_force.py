"""Each sampler against the exact ε of tiny data sets, whose every way to be drawn is listed.

A way is a matrix [steps, records] of how often each record is in each batch. The protected records
come last. With one gradient a record and a step, the output is a mixture of normal distributions
in the plane, which is integrated on a grid.
"""

import itertools
import math
from collections import Counter
from functools import partial

import numpy as np
import pytest
from scipy.stats import norm

import fdp_torch as fdp
from fdp_torch.accounting import samplers
from fdp_torch.accounting.measured import MeasuredRun

SIGMA, DELTA, STEPS = 1.3, 1e-3, 2
AXIS = np.linspace(-11, 11, 221)


def independent_steps(one_step):
    return [(p * q, np.stack([a, b])) for (p, a), (q, b) in itertools.product(one_step, repeat=2)]


def coins(records, rate):
    for row in itertools.product([0, 1], repeat=records):
        yield rate ** sum(row) * (1 - rate) ** (records - sum(row)), np.array(row)


def uniformly(records, batches):
    counts = Counter(tuple(np.bincount(batch, minlength=records)) for batch in batches)
    return [(count / counts.total(), np.array(row)) for row, count in counts.items()]


def poisson(records):
    return independent_steps(list(coins(records, 0.3)))


def truncated(records):
    step = []
    for chance, row in coins(records, 0.5):
        kept = list(itertools.combinations(np.flatnonzero(row), min(2, row.sum())))
        step += [(chance / len(kept), np.isin(range(records), batch) * 1) for batch in kept]
    return independent_steps(step)


def without_replacement(records):
    return independent_steps(uniformly(records, itertools.combinations(range(records), 2)))


def with_replacement(records):
    return independent_steps(uniformly(records, itertools.product(range(records), repeat=2)))


def bins(records):
    return [(0.5**records, np.stack([row, 1 - row])) for _, row in coins(records, 0.5)]


def cyclic(records):
    turns = np.arange(records) % 2 == np.array([[0], [1]])
    return [(chance, turns * row) for chance, row in coins(records, 0.4)]


def shuffled(records):
    orders = list(itertools.permutations(range(records)))
    return [(1 / len(orders), np.array(order) // 2 == np.array([[0], [1]])) for order in orders]


def full(records):
    return [(1.0, np.ones((STEPS, records)))]


def density(ways, gradients):
    """Of the two noised sums, for ``gradients`` [steps, records]."""
    means = Counter()
    for chance, counts in ways:
        means[tuple((counts * gradients).sum(axis=1))] += chance
    first, second = (
        norm.pdf(AXIS, np.array(each)[:, None], SIGMA) for each in zip(*means, strict=True)
    )
    return ((first.T * list(means.values())) @ second).ravel() * (AXIS[1] - AXIS[0]) ** 2


def exact_epsilon(first, second):
    order = np.argsort(second / first)
    return max(0, np.log(((first[order].cumsum() - DELTA) / second[order].cumsum()).max()))


def worst_epsilon(ways_of, records, group, neighbours):
    """Over gradients of -1, 0 or 1 for the others, and of 1 or -1 for the unit in each world."""
    ways = ways_of(records)
    fewer = ways_of(records - group)
    # In the second step the two worlds may also change places.
    orders = [(1, -1), (-1, 1)] if neighbours == "replace" else [(1, 0)]
    worst = 0
    for others in itertools.product([-1, 0, 1], repeat=STEPS):
        rest = np.repeat(np.array(others)[:, None], records - group, axis=1)
        for order in orders:
            own = [
                np.repeat([[a], [b]], group, axis=1) for a, b in zip(orders[0], order, strict=True)
            ]
            first = density(ways, np.c_[rest, own[0]])
            if neighbours == "add_remove":
                second = density(fewer, rest)
            else:
                second = density(ways, np.c_[rest, own[1]])
            worst = max(worst, exact_epsilon(first, second), exact_epsilon(second, first))
    return worst


FIXED = {"smallest": 2, "largest": 2}
ADDED = ["add_remove"]
ALL = ["add_remove", "zero_out", "replace"]
# The ways, the records, the rate, the sampler, and the neighbours for which its sides must meet.
CASES = {
    "Poisson": (poisson, 3, 0.3, samplers.Poisson, ALL),
    "Poisson, users": (poisson, 3, 0.3, partial(samplers.Poisson, group=2), ALL),
    "truncated": (truncated, 4, 0.5, partial(samplers.TruncatedPoisson, cap=2), []),
    "cyclic": (cyclic, 3, 0.2, partial(samplers.CyclicPoisson, period=2), ALL),
    "fixed size": (
        without_replacement,
        5,
        0.4,
        partial(samplers.WithoutReplacement, **FIXED),
        ADDED,
    ),
    "fixed size, users": (
        without_replacement,
        6,
        1 / 3,
        partial(samplers.WithoutReplacement, group=2, **FIXED),
        ADDED,
    ),
    "replacement": (with_replacement, 4, 0.5, partial(samplers.WithReplacement, **FIXED), ADDED),
    "bins": (bins, 3, 0.5, partial(samplers.FixedBins, period=2), ALL[:2]),
    "new bins": (bins, 3, 0.5, partial(samplers.NewBins, period=2), ALL[:2]),
    "full": (full, 3, 1.0, samplers.FullBatches, ALL),
}


def bounds_of(sampler, rate, neighbours):
    run = MeasuredRun(history=((SIGMA, rate, STEPS),), sampler=sampler, worst_mu=1 / SIGMA)
    return run.epsilon(DELTA, neighbours)


@pytest.mark.parametrize("neighbours", ALL)
@pytest.mark.parametrize("case", CASES)
def test_the_worst_small_data_set_lies_between_the_sides(case, neighbours):
    ways_of, records, rate, kind, tight_for = CASES[case]
    sampler = kind(rate=rate, records=records)
    true = worst_epsilon(ways_of, records, sampler.group, neighbours)
    bounds = bounds_of(sampler, rate, neighbours)
    assert 0 < bounds.lower <= 1.003 * true
    assert true <= 1.003 * bounds.upper < math.inf
    assert bounds.is_tight or neighbours not in tight_for


def test_a_record_that_is_added_to_shuffled_batches_pushes_another_out():
    sampler = samplers.Shuffled(rate=0.5, records=4, size=2, turns=1)
    bounds = bounds_of(sampler, 0.5, "add_remove")
    with_last_batch_dropped = worst_epsilon(shuffled, 5, 1, "add_remove")
    with_last_batch_short = worst_epsilon(shuffled, 4, 1, "add_remove")
    assert bounds.lower == pytest.approx(with_last_batch_dropped, rel=0.003)
    assert bounds.assumes is None
    # The order is known to be random only from the second epoch on, and μ² adds up over epochs.
    twice = bounds_of(samplers.Shuffled(rate=0.5, records=4, size=2, turns=2), 0.5, "add_remove")
    mu = fdp.GaussianDP.through(epsilon=twice.upper, delta=DELTA).mu / 2**0.5
    assert with_last_batch_short <= fdp.GaussianDP(mu).epsilon_at(DELTA) < bounds.upper
    assert bounds_of(sampler, 0.5, "zero_out").upper < bounds.lower


@pytest.mark.parametrize("neighbours", ALL[1:])
def test_the_secrecy_of_a_shuffle_gets_no_credit_and_the_lower_side_says_so(neighbours):
    bounds = bounds_of(samplers.Shuffled(rate=0.5, records=4, size=2, turns=1), 0.5, neighbours)
    assert worst_epsilon(shuffled, 4, 1, neighbours) <= bounds.upper == bounds.lower
    assert "knows which records" in bounds.assumes


def test_a_fixed_order_has_no_bound_for_an_added_record():
    bounds = bounds_of(samplers.FixedOrder(rate=0.5, records=4), 0.5, "add_remove")
    assert bounds.lower > 0
    assert bounds.upper == math.inf

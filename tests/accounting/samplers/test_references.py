"""The samplers at realistic sizes, against dp-accounting and against plain Monte Carlo."""

import numpy as np
import pytest
from dp_accounting import NeighboringRelation
from dp_accounting.pld import privacy_loss_distribution as losses
from scipy.signal import fftconvolve
from scipy.stats import binom, norm

from fdp_torch.accounting import samplers
from fdp_torch.accounting.correlated import CorrelatedNoise
from fdp_torch.accounting.measured import MeasuredRun
from tests.catalogue.promises.margins import gaussian_epsilon
from tests.catalogue.promises.mechanisms import PERIOD, Mechanism, epsilon_of_bins

SIGMA, RATE, STEPS, RECORDS, SIZE, DELTA = 2.0, 0.02, 200, 5000, 100, 1e-5
GRID = {"value_discretization_interval": 1e-3}
REPLACING = {"neighboring_relation": NeighboringRelation.REPLACE_ONE}
SEEN = {"rate": RATE, "records": RECORDS}
FIXED = SEEN | {"smallest": SIZE, "largest": SIZE}


def epsilon(sampler, neighbours="add_remove", history=((SIGMA, RATE, STEPS),), delta=DELTA, **more):
    return MeasuredRun(history=history, sampler=sampler, **more).epsilon(delta, neighbours)


def gaussian(sensitivity=1, rate=RATE, **options):
    return losses.from_gaussian_mechanism(SIGMA, sensitivity, sampling_prob=rate, **GRID, **options)


def mixture(moves, chances):
    return losses.from_mixture_gaussian_mechanism(
        SIGMA, moves, chances / chances.sum(), value_discretization_interval=4e-3
    )


# The sampler, the neighbours, dp-accounting's step, and how many of those the run has.
TIGHT = {
    "Poisson": (samplers.Poisson(**SEEN), "add_remove", gaussian, STEPS),
    "replaced": (samplers.Poisson(**SEEN), "replace", lambda: gaussian(**REPLACING), STEPS),
    "clients": (
        samplers.Poisson(**SEEN, group=3, is_whole_groups=True),
        "add_remove",
        lambda: gaussian(3),
        STEPS,
    ),
    "users": (
        samplers.Poisson(**SEEN, group=3),
        "add_remove",
        lambda: mixture(range(4), binom.pmf(range(4), 3, RATE)),
        STEPS,
    ),
    "cyclic": (
        samplers.CyclicPoisson(**SEEN, period=10),
        "zero_out",
        lambda: gaussian(rate=0.2),
        20,
    ),
    "fixed size": (samplers.WithoutReplacement(**FIXED), "add_remove", lambda: gaussian(2), STEPS),
    "replacement": (
        samplers.WithReplacement(**FIXED),
        "add_remove",
        lambda: mixture(range(0, 14, 2), binom.pmf(range(7), SIZE, 1 / RECORDS)),
        STEPS,
    ),
}


@pytest.mark.parametrize("case", TIGHT)
def test_both_sides_agree_with_dp_accounting(case):
    sampler, neighbours, step, steps = TIGHT[case]
    at_most = step().self_compose(steps).get_epsilon_for_delta(DELTA)
    bounds = epsilon(sampler, neighbours)
    assert 0.995 * at_most < bounds.lower <= at_most
    assert bounds.lower <= bounds.upper < 1.002 * at_most
    assert not bounds.is_estimate


@pytest.mark.parametrize("cap", [110, 130, 1000])
def test_truncated_batches_have_dp_accountings_bound_and_less_from_below(cap):
    step = losses.from_truncated_subsampled_gaussian_mechanism(RECORDS, RATE, cap, SIGMA, **GRID)
    bounds = epsilon(samplers.TruncatedPoisson(**SEEN, cap=cap))
    assert bounds.upper == pytest.approx(
        step.self_compose(STEPS).get_epsilon_for_delta(DELTA), rel=0.003
    )
    assert bounds.lower == pytest.approx(epsilon(samplers.Poisson(**SEEN)).lower, rel=0.02)


def test_many_bins_are_the_mean_of_as_many_lognormals():
    bins, cell = 512, 0.02
    edges = np.arange(0.5, 100_000) * cell
    total = np.diff(norm.cdf(np.log(edges) + 0.5), prepend=0)
    for _ in range(9):
        total = fftconvolve(total, total)[: 2 * len(edges)]
    bounds = epsilon(samplers.FixedBins(rate=1 / bins, period=bins), history=((1, 1 / bins, bins),))
    ratios = np.arange(len(total)) * cell / bins
    for side in bounds.lower, bounds.upper:
        assert total @ (ratios - np.exp(side)).clip(min=0) == pytest.approx(DELTA, rel=0.1)
    assert bounds.is_tight


def test_one_bin_is_the_gaussian_mechanism():
    for kind in samplers.FixedBins, samplers.NewBins:
        bounds = epsilon(kind(rate=1, period=1), history=((1, 1, 2),))
        assert bounds.lower <= gaussian_epsilon(2**0.5) <= bounds.upper
        assert bounds.is_tight


def test_bins_with_a_schedule_and_half_an_epoch_are_those_of_plain_monte_carlo():
    history = ((1.5, 1 / 8, 8), (1.0, 1 / 8, 4))
    true = epsilon_of_bins(np.diag([1 / 1.5**2 + 1] * 4 + [1 / 1.5**2] * 4), 1e-3, 400_000)
    bounds = epsilon(samplers.FixedBins(rate=1 / 8, period=8), history=history, delta=1e-3)
    assert (bounds.lower, bounds.upper) == pytest.approx((true, true), rel=0.02)


@pytest.mark.parametrize("noise", ["independent", "banded"])
def test_correlated_bins_are_those_of_plain_monte_carlo(noise):
    gram = Mechanism(noise, "balls in bins").gram() / 1.2**2
    fitted = CorrelatedNoise(worst_mu=gram.max() ** 0.5, single_mu=1, slack=1, gram=gram)
    sampler = samplers.FixedBins(rate=1 / PERIOD, period=PERIOD)
    bounds = epsilon(sampler, delta=1e-3, correlated_noise=fitted)
    assert bounds.upper == pytest.approx(epsilon_of_bins(gram, 1e-3, 400_000), rel=0.02)
    assert bounds.is_estimate


def test_a_secret_sampler_without_a_bound_rests_on_the_draws_that_were_seen():
    bounds = epsilon(samplers.Spaced(**SEEN), "zero_out", worst_mu=1.5)
    assert bounds.upper == pytest.approx(gaussian_epsilon(1.5))
    assert bounds.is_estimate
    assert 0 < bounds.lower <= gaussian().get_epsilon_for_delta(DELTA)

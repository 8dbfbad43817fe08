import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats

from fdp_torch import InputError
from fdp_torch.runtime.seeding import seeded_generator
from fdp_torch.studies import mechanisms
from fdp_torch.studies.toy_dpsgd import ToyDpSgd, ToyDpSgdClaim

DRAWS = 20_000


def sample(mechanism, device="cpu", draws=DRAWS):
    sides = mechanism.sample((draws,), seeded_generator(0, "test", device=device))
    assert all(side.dtype == torch.float64 and side.shape == (draws,) for side in sides)
    assert all(side.device.type == torch.device(device).type for side in sides)
    return [side.cpu().numpy() for side in sides]


def naive_dp_laplace(data, rng, epsilon=0.5):
    count = np.maximum(1e-12, len(data) + rng.laplace(0, 2 / epsilon, DRAWS))
    return sum(data) / count + rng.laplace(0, 2 / (count * epsilon))


def naive_dp_gaussian(data, rng, epsilon=4):
    scale = math.sqrt(2 * math.log(2.5 / 1e-5)) * 2 / epsilon
    count = np.maximum(1e-12, len(data) + rng.normal(0, scale, DRAWS))
    return (sum(data) + rng.normal(0, scale, DRAWS)) / count


def naive_sgd(data, rng):
    records, theta = np.tile([data[-1]] + [0.0] * 9, (DRAWS, 1)), np.zeros(DRAWS)
    for _ in range(10):
        batch = rng.permuted(records, axis=1)[:, :5]
        theta -= 0.2 * ((theta[:, None] - batch).mean(axis=1) + rng.normal(0, 0.2, DRAWS))
    return theta / math.sqrt(0.2**2 * 0.2**2 * (1 - 0.8**20) / (1 - 0.8**2))


@pytest.mark.parametrize(
    ("mechanism", "naive"),
    [
        (mechanisms.Gaussian(mu=2), lambda data, rng: rng.normal(2 * sum(data), 1, DRAWS)),
        (mechanisms.Laplace(mu=2), lambda data, rng: rng.laplace(2 * sum(data), 1, DRAWS)),
        (
            mechanisms.NonDpGaussian(epsilon=0.5),
            lambda data, rng: rng.normal(np.mean(data), 4 / len(data), DRAWS),
        ),
        (
            mechanisms.NonDpLaplace(epsilon=0.5),
            lambda data, rng: rng.laplace(np.mean(data), 4 / len(data), DRAWS),
        ),
        (mechanisms.DpLaplace(epsilon=0.5), naive_dp_laplace),
        (mechanisms.DpGaussian(epsilon=4), naive_dp_gaussian),
        (
            mechanisms.Count(epsilon=0.7),
            lambda data, rng: stats.dlaplace(0.7, sum(data)).rvs(DRAWS, rng),
        ),
        (
            mechanisms.RandomisedResponse(epsilon=math.log(3)),
            lambda data, rng: np.abs(sum(data) - rng.binomial(1, 0.25, DRAWS)),
        ),
        (ToyDpSgd(), naive_sgd),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_each_side_follows_the_definition_and_not_that_of_the_other(mechanism, naive, device):
    rng = np.random.default_rng(0)
    inside, outside = sample(mechanism, device)
    with_record, without = naive([0.0, 1.0], rng), naive([0.0], rng)
    assert stats.ks_2samp(inside, with_record).pvalue > 1e-3
    assert stats.ks_2samp(outside, without).pvalue > 1e-3
    assert stats.ks_2samp(inside, without).pvalue < 1e-6
    assert stats.spearmanr(inside, outside).pvalue > 1e-3


@pytest.mark.parametrize(
    "mechanism",
    [
        mechanisms.Gaussian(),
        mechanisms.Laplace(),
        mechanisms.Count(epsilon=1),
        mechanisms.RandomisedResponse(epsilon=1),
        ToyDpSgd(steps=7),
    ],
    ids=lambda mechanism: mechanism.name,
)
def test_the_own_claim_is_tight(mechanism):
    inside, outside = sample(mechanism, draws=200_000)
    cuts = np.array([-0.5, 0.2, 0.7, 1.5])[:, None]
    alpha, beta = (outside > cuts).mean(axis=1), (inside <= cuts).mean(axis=1)
    assert mechanism.own_claim()(alpha) == pytest.approx(beta, abs=0.008)


@pytest.mark.parametrize(("steps", "beta"), [(5, 0.575727), (7, 0.524600), (10, 0.476814)])
def test_toy_curve_matches_independent_values(steps, beta):
    claim = ToyDpSgdClaim(steps)
    assert claim([0, 0.1, 1]) == pytest.approx([1, beta, 0], abs=1e-6)


def test_toy_lines_touch_the_curve_and_never_cross_it():
    claim = ToyDpSgdClaim(6)
    alpha = stats.norm.sf(np.linspace(-6, 8, 3001))
    weight, risk = (column[:, None] for column in claim._lines)
    slack = weight * alpha + (1 - weight) * claim(alpha) - risk
    assert slack.min() >= -1e-13
    assert slack.min(axis=1).max() < 1e-5


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (mechanisms.Gaussian, {"mu": -1}),
        (mechanisms.Laplace, {"mu": [1, 2]}),
        (mechanisms.DpGaussian, {"epsilon": 1, "delta": 0}),
        *itertools.product([mechanisms.Count], [{"epsilon": 0}, {"epsilon": "one"}]),
        *itertools.product([ToyDpSgd], [{"steps": 0}, {"steps": 2.5}, {"steps": 40}]),
    ],
)
def test_impossible_parameters_are_named(kind, options):
    with pytest.raises(InputError, match=f"mechanism.{list(options)[-1]} must"):
        kind(**options)

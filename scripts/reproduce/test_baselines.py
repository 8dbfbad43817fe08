import math

import numpy as np
import pytest
import torch
from scipy import stats

import fdp_torch as fdp
from fdp_torch.runtime.seeding import seeded_generator
from fdp_torch.studies.mechanisms import Gaussian, NonDpGaussian, RandomisedResponse
from scripts.reproduce import baselines


def test_fixed_batch_tests_hold_their_level_and_hoeffding_is_the_weaker():
    sides = Gaussian().sample((300, 300), seeded_generator(0, "test"))

    def rate(mu, box):
        claim, classifier = fdp.GaussianDP(mu), fdp.KdeClassifier()
        return baselines.fixed_batch_rejects(*sides, claim, classifier, box=box).double().mean()

    assert rate(1, "hoeffding") <= rate(1, "normal") <= 0.05
    assert rate(0.5, "normal") > 0.9
    assert rate(0.5, "hoeffding") < rate(0.5, "normal") - 0.2
    assert rate(0.1, "hoeffding") > 0.95


@pytest.mark.parametrize(
    ("box", "width"),
    [("normal", 1.959964 * math.sqrt(0.2 * 0.8 / 100)), ("hoeffding", (math.log(80) / 200) ** 0.5)],
)
def test_the_box_has_the_stated_width(box, width):
    outside = (torch.arange(100) < 20).double()[None]
    limit = math.log((0.8 - width) / (0.2 + width))
    verdicts = [
        baselines.fixed_batch_rejects(
            1 - outside, outside, fdp.ApproxDP(epsilon), fdp.GaussianClassifier(), box=box
        ).item()
        for epsilon in (limit - 1e-3, limit + 1e-3)
    ]
    assert verdicts == [True, False]


def test_repeated_t_test_matches_a_loop_and_loses_its_level():
    samples = np.random.default_rng(0).normal(size=(1000, 100))
    found = baselines.repeated_t_test(torch.as_tensor(samples), first_look=10).cpu()
    each = [stats.ttest_1samp(samples[:, :n], 0, axis=1).pvalue < 0.05 for n in range(10, 101)]
    assert np.array_equal(found[:, 9:], np.maximum.accumulate(each).T)
    assert not found[:, :9].any()
    assert found[:, 9].double().mean() < 0.07 < 0.2 < found[:, -1].double().mean()


def test_mmd_matches_the_closed_form_for_two_normals():
    sides = Gaussian().sample((30, 420), seeded_generator(0, "test"))
    # The width tends to the median distance in the pooled sample.
    width = stats.norm.ppf(0.75) * math.sqrt(2.5)
    spread = width**2 + 2
    exact = math.sqrt(2 * width / math.sqrt(spread) * (1 - math.exp(-1 / (2 * spread))))
    assert baselines.mmd_margin(*sides, fdp.ApproxDP(0)).mean().item() == pytest.approx(exact, 0.07)


@pytest.mark.parametrize(
    ("mechanism", "sign"),
    [
        (NonDpGaussian(epsilon=0.3), 1),
        (NonDpGaussian(epsilon=0.6), -1),
        (RandomisedResponse(epsilon=1), -1),
    ],
)
def test_the_mmd_margin_shows_only_violations_of_a_small_epsilon(mechanism, sign):
    sides = mechanism.sample((20, 420), seeded_generator(0, "test"))
    assert baselines.mmd_margin(*sides, mechanism.own_claim()).mean().sign() == sign

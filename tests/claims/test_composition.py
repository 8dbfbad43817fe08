from functools import reduce

import numpy as np
import pytest
from dp_accounting.pld.privacy_loss_distribution import from_gaussian_mechanism
from scipy.special import logit

from fdp_torch import AccountantClaim, GaussianDP

ALPHA = np.r_[np.geomspace(1e-6, 0.01, 30), np.linspace(0.02, 1, 50)]


@pytest.mark.parametrize(
    "history",
    [
        [(1.5, 0.125, 300)],
        [(0.8, 0.02, 500)],
        [(0.5, 0.3, 1)],
        [(30.0, 0.01, 10)],
        [(0.3, 0.9, 4)],
        [(1.0, 0.005, 2000)],
        [(1 + step / 20, 0.1 + step / 100, 3) for step in range(5)],
    ],
)
def test_it_lies_just_under_the_curve_of_a_finer_accountant(history):
    cell = min(rate / sigma for sigma, rate, _ in history) / 25
    phases = [
        from_gaussian_mechanism(
            sigma, sampling_prob=rate, value_discretization_interval=cell
        ).self_compose(steps)
        for sigma, rate, steps in history
    ]
    weight, risk = AccountantClaim(tuple(history))._lines
    weight, risk = (values[(weight > 0) & (weight <= 0.5)] for values in (weight, risk))
    delta = reduce(lambda a, b: a.compose(b), phases).get_delta_for_epsilon(-logit(weight))
    shortfall = (1 - delta) * weight - risk
    # The accountant rounds down as well.
    assert -5e-5 < shortfall.min() <= shortfall.max() < 5e-4


@pytest.mark.parametrize(("sigma", "steps"), [(1, 1), (10, 400), (1000, 1), (0.2, 2), (0.06, 500)])
def test_without_sampling_it_never_claims_more_than_the_gaussian_truth(sigma, steps):
    truth = GaussianDP(steps**0.5 / sigma)(ALPHA)
    curve = AccountantClaim(((sigma, 1.0, steps),))(ALPHA)
    assert (curve <= truth + 1e-12).all()
    assert curve == pytest.approx(truth, abs=2e-3)


@pytest.mark.parametrize("phase", [(0.0, 0.1, 5), (0.06, 0.5, 10_000)])
def test_next_to_no_noise_promises_nothing(phase):
    assert not AccountantClaim((phase,))(ALPHA).any()


@pytest.mark.parametrize("phase", [(1e4, 1e-6, 1), (1e9, 0.5, 3), (1.0, 1e-300, 1)])
def test_next_to_no_leak_is_the_diagonal(phase):
    assert AccountantClaim((phase,))(ALPHA) == pytest.approx(1 - ALPHA, abs=1e-6)


@pytest.mark.parametrize("delta", [1e-2, 1e-5, 1e-10])
@pytest.mark.parametrize(("sigma", "steps"), [(1, 1), (0.3, 5), (20, 900), (300, 10**5)])
def test_without_sampling_both_sides_lie_close_around_the_closed_form(sigma, steps, delta):
    bounds = AccountantClaim([(sigma, 1, steps)]).epsilon_bounds(delta)
    assert bounds.lower <= GaussianDP(steps**0.5 / sigma).epsilon_at(delta) <= bounds.upper
    assert bounds.upper < 1.003 * bounds.lower


@pytest.mark.parametrize(
    ("phase", "cell"),
    [((1.0, 1e-4, 5000), 1e-5), ((1.0, 1e-4, 10**6), 1e-5), ((0.6, 1e-3, 50), 1e-4)],
)
def test_small_rates_and_many_steps_are_resolved(phase, cell):
    sigma, rate, steps = phase
    step = from_gaussian_mechanism(sigma, sampling_prob=rate, value_discretization_interval=cell)
    at_most = step.self_compose(steps).get_epsilon_for_delta(1e-5)
    bounds = AccountantClaim([phase]).epsilon_bounds(1e-5)
    assert 0.997 * at_most < bounds.lower <= at_most
    assert bounds.lower <= bounds.upper < 1.002 * at_most


def test_a_schedule_is_rounded_both_ways_and_refined():
    sigmas = np.linspace(30, 15, 300)
    true = GaussianDP(np.linalg.norm(1 / sigmas)).epsilon_at(1e-5)
    bounds = AccountantClaim([(sigma, 1, 1) for sigma in sigmas]).epsilon_bounds(1e-5)
    assert bounds.lower <= true <= bounds.upper
    assert bounds.is_tight


def test_a_delta_under_the_transforms_rounding_still_has_valid_bounds():
    bounds = AccountantClaim([(10, 1, 100)]).epsilon_bounds(1e-18)
    assert 0 < bounds.lower <= GaussianDP(1).epsilon_at(1e-18) <= bounds.upper < np.inf


def test_a_step_without_noise_has_a_large_lower_bound_and_no_upper_one():
    bounds = AccountantClaim([(0.0, 0.1, 3)]).epsilon_bounds(1e-5)
    assert bounds.lower > 100
    assert bounds.upper == np.inf

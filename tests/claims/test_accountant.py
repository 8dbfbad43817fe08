import math

import numpy as np
import pytest

from fdp_torch import AccountantClaim, GaussianDP, InputError
from fdp_torch.claims import accountant

ALPHA = np.r_[np.geomspace(1e-6, 0.01, 50), np.linspace(0, 1, 201)]


def shortfall(history):
    """How far the curve lies below the exact one of unsampled steps, which is Gaussian."""
    mu = math.sqrt(sum(steps / sigma**2 for sigma, _, steps in history))
    return GaussianDP(mu)(ALPHA) - AccountantClaim(history)(ALPHA)


def test_the_papers_run_matches_reference_values():
    claim = AccountantClaim([(3.0, 1 / 12, 2400)])
    assert claim.epsilon_at(1e-5) == pytest.approx(6.554, abs=0.002)
    expected = [0.9545, 0.8236, 0.4559, 0.0818]
    assert claim([0.001, 0.01, 0.1, 0.5]) == pytest.approx(expected, abs=2e-4)
    assert claim(claim(ALPHA[:-30])) == pytest.approx(ALPHA[:-30], abs=1e-6)


@pytest.mark.parametrize("history", [[(1.0, 1, 1)], [(2.0, 1, 3), (10.0, 1, 50), (2.0, 1, 1)]])
def test_unsampled_steps_give_the_gaussian_curve_from_below(history):
    gap = shortfall(history)
    assert gap.min() >= 0
    assert gap.max() < 1e-3


def test_changing_noise_with_sampling_agrees_with_opacus():
    from opacus.accountants import PRVAccountant

    reference = PRVAccountant()
    reference.history = [(2.0, 0.05, 100), (1.2, 0.02, 200)]
    upper = reference.get_epsilon(1e-5, eps_error=0.01)
    assert upper - 0.02 <= AccountantClaim(reference.history).epsilon_at(1e-5) <= upper


def test_a_long_schedule_is_rounded_to_a_slightly_weaker_claim():
    gap = shortfall([(sigma, 1, 1) for sigma in np.linspace(30, 15, 500)])
    assert gap.min() >= 0
    assert gap.max() < 5e-3


@pytest.mark.parametrize("is_upper", [True, False])
def test_rounding_matches_each_step_with_one_on_the_safe_side(is_upper):
    from scipy.optimize import linear_sum_assignment

    exact = np.random.default_rng(0).uniform([0.7, 0.01], [2, 0.05], size=(200, 2))
    history = tuple((sigma, rate, 1) for sigma, rate in exact)
    phases = accountant.rounded_phases(history, 48, is_upper=is_upper)
    rounded = np.array([(sigma, rate) for sigma, rate, steps in phases for _ in range(steps)])
    assert len(phases) <= 48
    assert len(rounded) == len(exact)
    leakier, safer = (rounded, exact) if is_upper else (exact, rounded)
    unsafe = (leakier[:, :1] > safer[:, 0]) | (leakier[:, 1:] < safer[:, 1])
    assert not unsafe[linear_sum_assignment(unsafe)].any()


def test_one_step_without_noise_promises_nothing():
    claim = AccountantClaim([(1.0, 0.1, 10), (0.0, 0.1, 1)])
    assert not claim(ALPHA).any()
    assert claim.epsilon_at(1e-5) == claim.central_mu == math.inf


@pytest.mark.parametrize(
    ("history", "named"),
    [
        ([], "no step"),
        ([(-1, 0.1, 1)], "noise multiplier"),
        ([(1, 1.5, 1)], "sampling rate"),
        ([(1, 0.1, 0.5)], "steps"),
        ([(1, 0.1)], "entries"),
        (object(), "entries"),
    ],
)
def test_impossible_histories_are_refused(history, named):
    with pytest.raises(InputError, match=named):
        AccountantClaim(history)

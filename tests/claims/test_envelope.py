"""The supporting lines are all that the tests know of a claim: none may be too high."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from fdp_torch import AccountantClaim, ApproxDP, FunctionClaim, GaussianDP, LaplaceDP, TableClaim
from fdp_torch.claims.envelope import Envelope
from fdp_torch.claims.rounding import rounding_error

ALPHA = np.r_[np.linspace(0, 1, 21), 1e-9, 1e-4]
CLAIMS = [
    GaussianDP(0),
    GaussianDP(0.005),
    GaussianDP(1),
    GaussianDP(8),
    LaplaceDP(1),
    ApproxDP(0.5, 0.05),
    TableClaim([0, 0.1, 0.7], [0.9, 0.4, 0]),
    FunctionClaim(lambda alpha: (1 - alpha) ** 3, name="cubic"),
    FunctionClaim(ApproxDP(1, 1e-5), name="straight stretches"),
    FunctionClaim(LaplaceDP(1), name="partly straight"),
    AccountantClaim([(0.8, 0.1, 5)]),
]


def least_weighted_error(curve, weight):
    """min over α of w α + (1 - w) f(α), by ternary search on log α. It errs upward."""

    def error(log_alpha):
        return weight * np.exp(log_alpha) + (1 - weight) * curve(np.exp(log_alpha))

    low, high = np.full_like(weight, -90), np.zeros_like(weight)
    for _ in range(90):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        rising = error(left) < error(right) - 1e-16
        low, high = np.where(rising, low, left), np.where(rising, right, high)
    return error(low)


def assert_safe_and_tight(claim, exact, slack):
    gap = exact - claim._lines.risk
    assert gap.min() >= -1e-15
    assert gap.max() <= slack


@given(
    st.builds(GaussianDP, st.floats(0, 12))
    | st.builds(LaplaceDP, st.floats(0, 40))
    | st.builds(ApproxDP, st.floats(0, 40), st.floats(0, 1))
)
def test_lines_of_the_families_touch_the_curve_from_below(claim):
    assert_safe_and_tight(claim, least_weighted_error(claim, claim._lines.weight), 1e-9)


@given(st.lists(st.tuples(st.integers(1, 1000), st.integers(0, 1000)), min_size=1, max_size=12))
def test_lines_of_a_table_give_the_bayes_risk_of_its_distributions(atoms):
    outside, inside = np.array(sorted([*atoms, (1, 1)], key=lambda atom: -atom[1] / atom[0])).T
    alpha = np.r_[0, outside.cumsum() / outside.sum()]
    claim = TableClaim(alpha, np.r_[1, 1 - inside.cumsum() / inside.sum()])
    weight = claim._lines.weight[:, None]
    exact = np.minimum(weight * outside / outside.sum(), (1 - weight) * inside / inside.sum())
    # A rate such as 0.125 cannot be told from one that was rounded.
    rounding = rounding_error(np.array(claim.to_dict()["beta"]), least_decimals=2).max()
    assert_safe_and_tight(claim, exact.sum(axis=1), 1e-9 + rounding)


@given(st.floats(1, 30))
def test_lines_of_a_function_stay_below_it_between_grid_points(power):
    claim = FunctionClaim(lambda alpha: (1 - alpha) ** power)
    assert_safe_and_tight(claim, least_weighted_error(claim, claim._lines.weight), 1e-4)


def diagonal_distance(claim, alpha, beta):
    """How far to move along (1, 1) to meet the curve, or the axis above its start."""

    def gap(step):
        return claim(np.clip(alpha + step, 0, 1)) - beta - step

    return -alpha if gap(-alpha) <= 0 else brentq(gap, -alpha, 1.1, xtol=1e-12)


@pytest.mark.parametrize("index", range(len(CLAIMS)), ids=map(str, CLAIMS))
def test_the_margin_is_the_diagonal_distance_and_never_more(index, device):
    claim = CLAIMS[index]
    points = np.c_[np.random.default_rng(0).random((2, 30)) ** 2, [ALPHA, claim(ALPHA)]]
    exact = np.array([diagonal_distance(claim, *point) for point in points.T])
    alpha, beta = torch.tensor(points, device=device)[:, None]
    margin = Envelope(CLAIMS, device).margin(torch.tensor([index], device=device), alpha, beta)
    gap = exact - margin[0].cpu().numpy()
    assert gap.min() >= -1e-11
    assert gap.max() < 1e-4

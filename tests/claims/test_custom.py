import math

import numpy as np
import pytest
from scipy.stats import norm

import fdp_torch as fdp
from fdp_torch import ApproxDP, FunctionClaim, GaussianDP, InputError, LaplaceDP, TableClaim

# The curve of a coin that shows heads with probability 0.1 without the record and 0.6 with it.
COIN = TableClaim([0, 0.1, 1], [1, 0.4, 0])


def test_a_table_may_be_unordered_and_end_where_beta_is_zero():
    claim = TableClaim([0.5, 0, 0.1, 0.1], [0, 0.9, 0.4, 0.4])
    assert claim([0, 0.05, 0.3, 0.8]) == pytest.approx([0.9, 0.65, 0.2, 0])


def test_a_function_may_take_one_float_or_change_its_argument():
    def in_place(alpha):
        alpha -= 1
        return alpha**2

    for function in (lambda alpha: math.pow(1 - alpha, 2), in_place):
        claim = FunctionClaim(function)
        assert claim([0, 0.5, 1]) == pytest.approx([1, 0.25, 0])
        assert norm.cdf(-claim.central_mu / 2) == pytest.approx((3 - 5**0.5) / 2, abs=1e-4)


@pytest.mark.parametrize("mu", [0.1, 1, 6])
def test_the_textbook_formula_passes_despite_its_rounding(mu):
    claim = FunctionClaim(lambda alpha: norm.cdf(norm.ppf(1 - alpha) - mu))
    assert claim.central_mu == pytest.approx(mu, abs=0.01)


@pytest.mark.parametrize(
    ("exact", "delta"),
    [
        (GaussianDP(1), 1e-5),
        (GaussianDP(1), 0),
        (ApproxDP(1, 1e-5), 1e-5),
        (ApproxDP(1, 1e-5), 1e-6),
        (ApproxDP(3), 0.1),
        (LaplaceDP(2), 0),
    ],
    ids=str,
)
def test_epsilon_of_a_function(exact, delta):
    assert FunctionClaim(exact).epsilon_at(delta) == pytest.approx(exact.epsilon_at(delta), 1e-3)


def test_epsilon_beyond_a_functions_grid_is_not_understated():
    assert FunctionClaim(GaussianDP(5)).epsilon_at(1e-5) >= GaussianDP(5).epsilon_at(1e-5)


def test_epsilon_of_an_asymmetric_table_covers_both_directions():
    mirrored = TableClaim([0, 0.4, 1], [1, 0.1, 0])
    for claim in (COIN, mirrored):
        assert claim.epsilon_at(0) == pytest.approx(math.log(6))
        assert claim.epsilon_at(0.3) == pytest.approx(math.log(3))
    assert TableClaim([0, 0.5], [1, 0]).epsilon_at(0.1) == math.inf


@pytest.mark.parametrize("method", [fdp.Apt(), fdp.Betting()], ids=["apt", "betting"])
def test_an_asymmetric_claim_has_alpha_on_the_out_side(method):
    inside, outside = np.random.default_rng(0).random((2, 3000)) < [[0.6], [0.1]]
    assert not fdp.audit(inside, outside, claim=COIN, method=method).violated
    assert fdp.audit(outside, inside, claim=COIN, method=method).violated


@pytest.mark.parametrize(
    ("alpha", "beta", "flaw"),
    [
        ([0, 0.5, 1], [1, 0.6, 0], "above 1 - α"),
        ([0, 0.2, 0.4, 1], [0.5, 0.2, 0.3, 0], "rises"),
        ([0, 0.2, 0.4, 1], [0.6, 0.55, 0.1, 0], "not convex"),
        ([0, 0.5, 1], [1, -0.1, 0], "not a number"),
        ([0, 0.5, 1], [1, math.nan, 0], "not a number"),
        ([0, math.nan], [1, 0], "start at 0"),
        ([0.1, 1], [0.5, 0], "start at 0"),
        ([], [], "start at 0"),
        ([0, 0, 1], [1, 0.5, 0], "two beta values"),
        ([0, 0.5], [1, 0.2], "until beta is 0"),
        ([0, 1], [1], "equally long"),
        (["a"], ["b"], "numbers"),
    ],
)
def test_tables_that_are_no_trade_off_curve(alpha, beta, flaw):
    with pytest.raises(InputError, match=flaw):
        TableClaim(alpha, beta)


@pytest.mark.parametrize(
    ("function", "flaw"),
    [
        (lambda alpha: 1 - alpha**2, "above 1 - α"),
        (lambda alpha: alpha * (1 - alpha), "rises"),
        (lambda alpha: (1 - alpha) * (0.5 + 0.01 * alpha), "not convex"),
        (lambda alpha: 0.5 - alpha, "not a number"),
        (lambda alpha: -math.log(alpha), "calling it failed"),
        (0.5, "must be a function"),
    ],
)
def test_functions_that_are_no_trade_off_curve(function, flaw):
    with pytest.raises(InputError, match=flaw):
        FunctionClaim(function)

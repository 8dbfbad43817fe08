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


ROUNDINGS = {
    "2 decimals": (lambda values: values.round(2), 5e-3),
    "3 decimals": (lambda values: values.round(3), 5e-4),
    "6 decimals": (lambda values: values.round(6), 5e-7),
    "3 digits": (lambda values: [float(f"{value:.3g}") for value in values], 5e-4),
    "7 digits": (lambda values: [float(f"{value:.7g}") for value in values], 3e-7),
    "float32": (lambda values: values.astype(np.float32), 3e-7),
    "float32 as text": (lambda values: [float(str(x)) for x in values.astype(np.float32)], 3e-7),
}
GRIDS = {
    "even": np.linspace(0, 1, 201),
    "fine": np.linspace(0, 1, 3000),
    "logarithmic": np.r_[0, np.logspace(-9, 0, 300)],
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("curve", [ApproxDP(2, 1e-4), GaussianDP(1.5), LaplaceDP(0.7)], ids=str)
def test_a_rounded_table_claims_no_more_than_the_exact_one_and_hardly_less(curve, grid, rounding):
    saved, error = ROUNDINGS[rounding]
    alpha = GRIDS[grid]
    beta = curve(alpha)
    for claim in (TableClaim(alpha, saved(beta)), TableClaim(saved(alpha), saved(beta))):
        assert np.all(claim(alpha) <= beta + 1e-12)
        weight, risk = claim._lines
        exact = np.min(np.outer(weight, alpha) + np.outer(1 - weight, beta), axis=1)
        assert np.all(risk <= exact)
        assert np.all(claim(alpha) >= np.interp(alpha + 2 * error, alpha, beta) - 2 * error - 1e-9)
        stored = claim.to_dict()
        assert np.array_equal(TableClaim(stored["alpha"], stored["beta"])._lines, claim._lines)


@pytest.mark.parametrize("rounding", ["6 decimals", "7 digits", "float32"])
def test_a_rounded_table_keeps_its_epsilon(rounding):
    alpha = GRIDS["even"]
    claim = TableClaim(alpha, ROUNDINGS[rounding][0](ApproxDP(1, 1e-5)(alpha)))
    assert 1 <= claim.epsilon_at(1e-5) < 1.001


def test_a_corner_that_was_rounded_up_does_not_understate_epsilon():
    corner = round(1 / (1 + math.exp(7.9)), 4)
    assert 7.9 <= TableClaim([0, corner, 1], [1, corner, 0]).epsilon_at(0) < 8


@pytest.mark.parametrize(("shift", "violated"), [(1.0, False), (1.5, True)])
def test_a_rounded_table_is_rejected_only_if_it_is_false(shift, violated):
    alpha = GRIDS["fine"]
    claim = TableClaim(alpha.round(3), GaussianDP(1)(alpha).round(3))
    inside, outside = np.random.default_rng(0).normal([[shift], [0]], size=(2, 3000))
    assert fdp.audit(inside, outside, claim=claim).violated == violated


def test_a_flaw_beyond_the_rounding_is_refused():
    alpha = GRIDS["even"]
    beta = ApproxDP(1)(alpha).round(6)
    beta[150] += 2e-5
    with pytest.raises(InputError, match=r"0\.75 it is not convex"):
        TableClaim(alpha, beta)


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

import json
import math

import numpy as np
import pytest
from scipy import stats

from fdp_torch import ApproxDP, Claim, GaussianDP, InputError, LaplaceDP

ALPHA = np.linspace(0, 1, 201)


@pytest.mark.parametrize(("mu", "epsilon"), [(1.1, 4.8897), (1.2, 5.4135), (1.4, 6.4945)])
def test_conversions_match_reference_values(mu, epsilon):
    assert GaussianDP(mu).epsilon_at(1e-5) == pytest.approx(epsilon, abs=1e-4)
    assert GaussianDP(mu).delta_at(epsilon) == pytest.approx(1e-5, rel=1e-3)
    assert GaussianDP.through(epsilon=epsilon, delta=1e-5).mu == pytest.approx(mu, abs=1e-4)


@pytest.mark.parametrize("mu", [0, 0.05, 1, 5])
@pytest.mark.parametrize(("kind", "noise"), [(GaussianDP, stats.norm), (LaplaceDP, stats.laplace)])
def test_curves_are_the_errors_of_a_threshold(kind, noise, mu):
    assert kind(mu)(ALPHA) == pytest.approx(noise.cdf(noise.isf(ALPHA) - mu), abs=1e-12)


def test_the_approx_dp_curve_bends_at_randomised_response():
    claim = ApproxDP(math.log(3), 0.2)
    assert claim([0, 0.1, 0.2, 0.5, 0.8, 1]) == pytest.approx([0.8, 0.5, 0.2, 0.1, 0, 0])


@pytest.mark.parametrize("delta", [1e-5, 0.01, 0.2, 0.9, 1])
@pytest.mark.parametrize("claim", [GaussianDP(0.7), LaplaceDP(1.5), ApproxDP(2, 1e-6)], ids=str)
def test_epsilon_at_is_the_smallest_whose_curve_lies_below(claim, delta):
    alpha = np.r_[np.geomspace(1e-9, 1e-3, 2000), np.linspace(0, 1, 100_001)]
    epsilon = claim.epsilon_at(delta)
    assert np.all(ApproxDP(epsilon, delta)(alpha) <= claim(alpha) + 1e-12)
    assert epsilon == 0 or np.any(ApproxDP(epsilon - 1e-3, delta)(alpha) > claim(alpha))
    assert Claim.epsilon_at(claim, delta) == pytest.approx(epsilon, abs=1e-3)


@pytest.mark.parametrize(
    ("claim", "delta", "epsilon"),
    [
        (GaussianDP(1), 0, math.inf),
        (GaussianDP(0), 0, 0),
        (ApproxDP(1, 1e-10), 0, math.inf),
        (ApproxDP(1, 1e-5), 1e-5, 1),
        (ApproxDP(40), 0, 40),
        (ApproxDP(1, 1), 1, 0),
        (LaplaceDP(20), 0, 20),
    ],
)
def test_epsilon_at_the_edges(claim, delta, epsilon):
    assert claim.epsilon_at(delta) == epsilon


@pytest.mark.parametrize("claim", [GaussianDP(1.3), LaplaceDP(2), ApproxDP(1, 0.1)], ids=str)
def test_central_mu_meets_the_curve_on_the_diagonal(claim):
    error = stats.norm.cdf(-claim.central_mu / 2)
    assert claim(error) == pytest.approx(error)


def test_numpy_parameters_become_json():
    assert json.dumps(GaussianDP(np.float32(0.5)).to_dict()) == '{"kind": "gdp", "mu": 0.5}'


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: GaussianDP(-1), "mu"),
        (lambda: GaussianDP(math.nan), "mu"),
        (lambda: GaussianDP("1"), "mu"),
        (lambda: LaplaceDP(math.inf), "mu"),
        (lambda: ApproxDP(-0.1), "epsilon"),
        (lambda: ApproxDP(1, 1.5), "delta"),
        (lambda: GaussianDP.through(epsilon=1, delta=0), "delta"),
        (lambda: ApproxDP(1).epsilon_at(-1), "delta"),
        (lambda: GaussianDP(1)([0.5, 1.5]), "false positive rate"),
    ],
)
def test_impossible_claims_are_refused(make, named):
    with pytest.raises(InputError, match=named):
        make()

import numpy as np
import pytest

import fdp_torch as fdp
from fdp_torch import AccountantClaim, GaussianDP
from fdp_torch.sequential import dp_sgd
from tests.sequential.trials import run, shifted, within_level

SIGMA, RATE, STEPS = 2.0, 0.5, 20
CLAIM = AccountantClaim([(SIGMA, RATE, STEPS)])


def simulated(sigma, *shape, seed=0):
    """The optimal scores [2, *shape] of canaries in DP-SGD with this noise."""
    random = np.random.default_rng(seed)
    released = random.normal(0, sigma, size=(2, *shape, STEPS))
    released[0] += random.random((*shape, STEPS)) < RATE
    return np.log1p(RATE * np.expm1((released - 0.5) / sigma**2)).sum(axis=-1)


@pytest.mark.parametrize("sigma", [2.0, 1.7])
def test_the_bound_comes_close_to_the_true_noise(sigma):
    result = fdp.audit(*simulated(sigma, 8000), claim=CLAIM)
    bound = result.as_dp_sgd
    assert sigma <= bound.noise_multiplier == SIGMA * bound.noise_scale < 1.1 * sigma
    same = AccountantClaim([(bound.noise_multiplier, RATE, STEPS)])
    assert 0.998 * same.epsilon_at(1e-5) < bound.epsilon < same.epsilon_at(1e-5)
    assert (bound.epsilon > bound.promised_epsilon) == result.violated == (sigma < SIGMA)


def test_the_bound_passes_the_truth_no_more_often_than_its_level():
    # To pass the truth, the bound must reject the grid's claim at the true noise.
    true = dp_sgd.scaled_claim(CLAIM.history, 100)
    assert within_level(run(fdp.Betting(), [true], simulated(SIGMA, 400, 400)).violated[:, 0], 0.05)


def test_scores_that_show_nothing_and_other_claims():
    bound = fdp.audit(*shifted(0, 200), claim=CLAIM).as_dp_sgd
    assert (bound.epsilon, bound.noise_scale, bound.noise_multiplier) == (0, np.inf, None)
    assert fdp.audit(*shifted(1, 200), claim=GaussianDP(1)).as_dp_sgd is None


def test_a_schedule_is_scaled_as_a_whole():
    bound = fdp.audit(*shifted(1, 500), claim=AccountantClaim([(2, 1, 2), (1, 1, 1)])).as_dp_sgd
    assert bound.noise_multiplier is None
    # Without sampling the run is Gaussian, with μ² the sum of 1/σ².
    mu = 1.5**0.5 / bound.noise_scale
    assert 0.6 < mu < 1
    assert 0.999 < bound.epsilon / GaussianDP(mu).epsilon_at(1e-5) <= 1

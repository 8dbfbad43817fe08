import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch import ApproxDP, Betting, GaussianDP
from fdp_torch.sequential import inversion
from fdp_torch.sequential.caveats import least_reliable_mu
from fdp_torch.sequential.ensemble import Ensemble
from tests.sequential.trials import (
    METHODS,
    both_methods,
    every_method,
    randomised_response,
    run,
    shifted,
    within_level,
)


def last_rejected(claims, scores, method):
    """One audit a claim, up to the first claim that stands."""
    last = None
    for claim in claims:
        if not fdp.audit(*scores, claim=claim, method=method).violated:
            break
        last = claim
    return last


@every_method
def test_mu_lower_equals_one_audit_a_claim(method, monkeypatch):
    thinned = inversion._gaussian_claims()[::3]
    monkeypatch.setattr(inversion, "_gaussian_claims", lambda: thinned)
    scores = shifted(0.8, 200)
    grid = [
        claim for claim in inversion._gaussian_claims() if claim.mu >= least_reliable_mu(method)
    ]
    assert fdp.audit(*scores, method=method).mu_lower == last_rejected(grid, scores, method).mu


def test_epsilon_lower_equals_one_audit_a_claim():
    scores = randomised_response(1, 100)
    last = last_rejected(inversion._approx_claims(0.01), scores, Betting())
    assert fdp.audit(*scores, delta=0.01).epsilon_lower == last.epsilon


@both_methods
def test_mu_lower_covers(method):
    trials = torch.tensor(shifted(1, 30, 150)).unbind(dim=1)
    found = np.array([inversion.mu_lower(tuple(pairs), method, 0.1) for pairs in trials])
    assert within_level(found > 1, 0.1)
    assert np.median(found) > 0.3


def test_epsilon_lower_covers():
    trials = torch.tensor(randomised_response(1, 30, 100)).unbind(dim=1)
    found = np.array([inversion.epsilon_lower(tuple(pairs), Betting(), 0.1, 0) for pairs in trials])
    assert within_level(found > 1, 0.1)
    assert np.median(found) > 0.5


@every_method
def test_one_distribution_seldom_passes_the_first_claim_of_the_grid(method):
    first = next(c for c in inversion._gaussian_claims() if c.mu >= least_reliable_mu(method))
    assert within_level(run(method, [first], shifted(0, 400, 500)).violated[:, 0], 0.05)


@pytest.mark.parametrize(("name", "share"), [("apt", 0.85), ("apt-kde", 0.85), ("betting", 0.93)])
def test_mu_lower_is_tight_and_agrees_with_the_verdict(name, share):
    def audit(mu):
        return fdp.audit(*shifted(1.4, 10_000), claim=GaussianDP(mu), method=METHODS[name])

    result = audit(1.4)
    assert not result.violated
    assert share < result.tightness == result.mu_lower / 1.4 < 1
    following = next(c.mu for c in inversion._gaussian_claims() if c.mu > result.mu_lower)
    assert audit(result.mu_lower).violated
    assert not audit(following).violated


def test_only_epsilon_lower_holds_for_a_curve_that_is_not_gaussian():
    scores = randomised_response(1, 5000)
    result = fdp.audit(*scores, method=Betting())
    # The estimate's standard error is 0.023, and a sequential bound gives up three or four of them.
    assert 0.85 < result.epsilon_lower <= 1 < 4 < result.epsilon_if_gaussian
    assert fdp.audit(*scores, claim=ApproxDP(result.epsilon_lower, 1e-5), method=Betting()).violated


def test_the_bounds_use_the_pairs_after_a_rejection():
    result = fdp.audit(*shifted(2, 2000), claim=GaussianDP(0.1), method=Betting())
    assert result.samples_used < 50
    assert result.mu_lower > 1.7


def test_the_bounds_share_each_fit_and_equal_those_that_share_none(monkeypatch):
    def bounds():
        result = fdp.audit(*shifted(0.8, 300))
        return result.epsilon_lower, result.mu_lower

    fitted_to = []
    refit = Ensemble.refit

    def counted(model, in_scores, out_scores):
        fitted_to.append(in_scores.shape[1])
        return refit(model, in_scores, out_scores)

    monkeypatch.setattr(Ensemble, "refit", counted)
    shared = bounds()
    assert len(fitted_to) == len(set(fitted_to))
    monkeypatch.setattr(inversion, "_fits_to", lambda *_: {})
    assert bounds() == shared
    assert min(shared) > 0

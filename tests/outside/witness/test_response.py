import numpy as np
import pytest

from fdp_torch.outside.witness.response import _least_squares, fit_response, match
from tests.catalogue.outside.causes import Loop


def echoing(share):
    """Each gradient acts again in the next step, at this share of its length."""

    def clip(gradients, kept):
        before = kept.get("clipped", 0)
        kept["clipped"] = gradients.renorm(2, 0, 1)
        return kept["clipped"] + share * before

    return Loop(clip=clip, sigma=0.5)


@pytest.mark.parametrize(
    ("loop", "has_echo"),
    [(Loop(optimizer="Adam", sigma=0.3), False), (echoing(0.15), False), (echoing(0.25), True)],
)
def test_an_echo_counts_once_it_matters(loop, has_echo):
    assert fit_response(loop.observe()).has_echo == has_echo


def test_the_response_and_the_scores_are_those_of_the_mechanism():
    seen = echoing(0.5).observe()
    response = fit_response(seen)
    assert response.by_fold[:, :3] == pytest.approx(np.array([[2, 1, 0]] * 2), abs=0.1)
    assert response.echo == pytest.approx(0.5, abs=0.05)

    # A Gaussian log-likelihood ratio has the mean μ²/2 for members, and -μ²/2 for the others.
    matches = match(seen, response)
    member = seen.rows.member.numpy()
    ratios = matches.log_likelihood_ratios[seen.rows.canaries]
    halves = matches.mu_squared[seen.rows.canaries] / 2
    assert ratios[member].mean() == pytest.approx(halves[member].mean(), rel=0.05)
    assert ratios[~member].mean() == pytest.approx(-halves[~member].mean(), rel=0.05)


def test_a_lag_is_kept_only_if_it_pays():
    def mean_kept(z_score):
        """Of 40 lags after the first, each of which truly has this z-score."""
        noises = np.random.default_rng(0).normal(size=(1000, 41))
        fits = [_least_squares(np.eye(41), z_score + noise)[0] for noise in noises]
        return np.count_nonzero(fits) / len(fits) - 1

    # Akaike's 2 keeps 0.95 lags of pure noise (Shibata, 1976).
    assert mean_kept(0) < 0.7
    # Each of these explains twice what it costs, and seems to explain 3.
    assert mean_kept(2**0.5) > 25

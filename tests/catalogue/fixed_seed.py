"""Scores with an exactly true claim, and how often an audit with the default seed errs on them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

import fdp_torch as fdp
from fdp_torch.claims import Claim

Scores = NDArray[np.floating]
COLUMNS = ("Verdict", "Steinke", "Mahloujifar", "Clopper–Pearson ε", "Clopper–Pearson μ")


@dataclass(frozen=True)
class Source:
    """``draw(random, size, is_member)`` gives one side, which has ``ratio`` times as many out."""

    draw: Callable[[np.random.Generator, int, bool], Scores]
    claim: Claim
    ratio: int = 1


def _normal(mu: float) -> Callable[[np.random.Generator, int, bool], Scores]:
    return lambda random, size, is_member: random.normal(mu * is_member, size=size)


def _binary(inside: float, outside: float) -> Callable[[np.random.Generator, int, bool], Scores]:
    return lambda random, size, is_member: (
        1.0 * (random.random(size) < (inside if is_member else outside))
    )


SOURCES = {
    "Normal, μ = 1": Source(_normal(1), fdp.GaussianDP(1)),
    "Normal, alike": Source(_normal(0), fdp.GaussianDP(0)),
    "Normal, alike, ten times as many out": Source(_normal(0), fdp.GaussianDP(0), ratio=10),
    "Right 9 times in 10, alike": Source(_binary(0.9, 0.9), fdp.GaussianDP(0)),
    "Right 999 times in 1,000, alike": Source(_binary(0.999, 0.999), fdp.GaussianDP(0)),
    "Randomised response, ε = 1": Source(
        _binary(special.expit(1), special.expit(-1)), fdp.ApproxDP(1)
    ),
}


def error_rates(source: Source, size: int, audits: int, random: np.random.Generator) -> Scores:
    """The share of audits in which each of `COLUMNS` errs."""
    truth = {"mu": source.claim.central_mu, "epsilon": source.claim.epsilon_at(1e-5)}
    errors = []
    for _ in range(audits):
        inside = source.draw(random, size, True)
        outside = source.draw(random, size * source.ratio, False)
        result = fdp.audit(inside, outside, claim=source.claim)
        too_high = [bound.value > truth[bound.parameter] + 1e-9 for bound in result.bounds]
        errors.append([result.violated, *too_high])
    return np.mean(errors, axis=0)

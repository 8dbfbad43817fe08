"""Claims with a closed form."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_ndtr, ndtr, ndtri

from fdp_torch.claims.base import MAX_LOG_ODDS, Array, Claim, Lines
from fdp_torch.claims.tensors import claim_number

_TANGENTS = np.linspace(-1, 1, 1025)
# Below this μ the curve is the straight line 1 - α, and one supporting line describes it.
_LEAST_MU = 1e-9


def _gaussian_delta(mu: float, epsilon: float) -> float:
    """Corollary 2.13 of Dong, Roth and Su."""
    if mu == 0:
        return 0.0
    tail = math.exp(epsilon + log_ndtr(-epsilon / mu - mu / 2))
    return max(0.0, float(ndtr(-epsilon / mu + mu / 2)) - tail)


@dataclass(frozen=True)
class GaussianDP(Claim):
    """μ-GDP: the record is as hard to detect as N(μ, 1) is to tell from N(0, 1).

    >>> round(GaussianDP(mu=1.1).epsilon_at(1e-5), 2)
    4.89
    """

    mu: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "mu", claim_number("the claim's mu", self.mu))

    @classmethod
    def through(cls, *, epsilon: float, delta: float) -> "GaussianDP":
        """The weakest Gaussian claim that implies (ε, δ)-DP. The converse does not hold."""
        epsilon = claim_number("epsilon", epsilon)
        delta = claim_number("delta", delta, 0, 1, strict=True)
        high = 20 + math.sqrt(2 * epsilon)
        return cls(brentq(lambda mu: _gaussian_delta(mu, epsilon) - delta, 0, high, xtol=1e-14))

    @property
    def central_mu(self) -> float:
        return self.mu

    def delta_at(self, epsilon: float) -> float:
        """The smallest δ for which the claim implies (ε, δ)-DP."""
        return _gaussian_delta(self.mu, claim_number("epsilon", epsilon))

    def epsilon_at(self, delta: float) -> float:
        delta = claim_number("delta", delta, 0, 1)
        if self.delta_at(0) <= delta:
            return 0.0
        if delta == 0:
            return math.inf
        high = self.mu * (self.mu / 2 + 40)
        return float(brentq(lambda epsilon: self.delta_at(epsilon) - delta, 0, high))

    def _curve(self, alpha: Array) -> Array:
        return ndtr(-ndtri(alpha) - self.mu)

    def _supporting_lines(self) -> Lines:
        cut = _TANGENTS * min(5.5, MAX_LOG_ODDS / max(self.mu, 1))
        weight = expit(cut * self.mu)
        if self.mu < _LEAST_MU:
            return Lines(np.array([0.5]), np.array([ndtr(-self.mu / 2)]))
        risk = weight * ndtr(-cut - self.mu / 2) + (1 - weight) * ndtr(cut - self.mu / 2)
        return Lines(weight, risk)

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "gdp", "mu": self.mu}

    def __str__(self) -> str:
        return f"{self.mu:g}-GDP"


@dataclass(frozen=True)
class ApproxDP(Claim):
    """(ε, δ)-DP as a trade-off curve.

    >>> float(ApproxDP(epsilon=0.0, delta=0.25)(0.5))
    0.25
    """

    epsilon: float
    delta: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", claim_number("the claim's epsilon", self.epsilon))
        object.__setattr__(self, "delta", claim_number("the claim's delta", self.delta, 0, 1))

    def epsilon_at(self, delta: float) -> float:
        delta = claim_number("delta", delta, 0, 1)
        if delta < self.delta:
            return math.inf
        # The curve's one inner corner, at α = β, decides.
        spare = 1 - delta - (1 - self.delta) * expit(-self.epsilon)
        if spare <= 0:
            return 0.0
        odds = np.logaddexp(0, self.epsilon) + math.log(spare / (1 - self.delta))
        return self.epsilon if delta == self.delta else max(0.0, float(odds))

    def _curve(self, alpha: Array) -> Array:
        odds = math.exp(min(self.epsilon, 700))
        steep, flat = 1 - self.delta - odds * alpha, (1 - self.delta - alpha) / odds
        return np.maximum(0, np.maximum(steep, flat))

    def _supporting_lines(self) -> Lines:
        weight = expit(np.array([-1.0, 1.0]) * min(self.epsilon, MAX_LOG_ODDS))
        return Lines(weight, np.full(2, (1 - self.delta) * expit(-self.epsilon)))

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "approx_dp", "epsilon": self.epsilon, "delta": self.delta}

    def __str__(self) -> str:
        return f"({self.epsilon:g}, {self.delta:g})-DP"


@dataclass(frozen=True)
class LaplaceDP(Claim):
    """The curve of Laplace(0, 1) against Laplace(μ, 1); μ is that mechanism's ε."""

    mu: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "mu", claim_number("the claim's mu", self.mu))

    def epsilon_at(self, delta: float) -> float:
        delta = claim_number("delta", delta, 0, 1)
        if delta == 1:
            return 0.0
        return max(0.0, self.mu + 2 * math.log1p(-delta))

    def _curve(self, alpha: Array) -> Array:
        shrink = math.exp(-min(self.mu, 700))
        middle = shrink / (4 * np.maximum(alpha, shrink / 2))
        beyond = np.where(alpha <= 0.5, middle, shrink * (1 - alpha))
        return np.where(alpha < shrink / 2, 1 - alpha / shrink, beyond)

    def _supporting_lines(self) -> Lines:
        log_odds = _TANGENTS * min(self.mu, MAX_LOG_ODDS)
        risk = np.sqrt(expit(log_odds) * expit(-log_odds)) * math.exp(-self.mu / 2)
        return Lines(expit(log_odds), risk)

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "laplace", "mu": self.mu}

    def __str__(self) -> str:
        return f"Laplace curve with μ = {self.mu:g}"

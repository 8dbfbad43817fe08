"""Zero-concentrated DP as a claim."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdp_torch.claims.base import Array, Claim, Lines
from fdp_torch.claims.loss import SMALLEST_DELTA, lines_of_profile
from fdp_torch.claims.tensors import claim_number

# Every order gives a valid bound. These are 1% apart, so that the best errs by under 0.01%.
_ORDERS = 1 + np.geomspace(1e-4, 1e6, 2300)
# The conversion's factor (1 - 1/α)^(α - 1) / α, as a logarithm.
_LOG_FACTORS = (_ORDERS - 1) * np.log1p(-1 / _ORDERS) - np.log(_ORDERS)


@dataclass(frozen=True)
class ConcentratedDP(Claim):
    """(ξ, ρ)-zCDP: the Rényi divergence of each order α is at most ξ + ρα.

    Its curve is what that implies for any mechanism (Canonne, Kamath and Steinke, arXiv
    2004.00010). It lies below the curve of the Gaussian mechanism with the same ρ.

    >>> round(ConcentratedDP(rho=0.5).epsilon_at(1e-5), 2)
    4.73
    """

    rho: float
    xi: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rho", claim_number("the claim's rho", self.rho))
        object.__setattr__(self, "xi", claim_number("the claim's xi", self.xi))

    def epsilon_at(self, delta: float) -> float:
        delta = claim_number("delta", delta, 0, 1)
        if delta == 0:
            return math.inf if self.rho else self.xi
        epsilons = self.xi + self.rho * _ORDERS + (_LOG_FACTORS - math.log(delta)) / (_ORDERS - 1)
        return max(0.0, float(epsilons.min()))

    def _supporting_lines(self) -> Lines:
        def delta_at(epsilons: Array) -> Array:
            margins = self.xi + self.rho * _ORDERS - epsilons[:, None]
            return np.exp(((_ORDERS - 1) * margins + _LOG_FACTORS).min(axis=1).clip(max=0))

        return lines_of_profile(delta_at, self.epsilon_at(SMALLEST_DELTA))

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "zcdp", "rho": self.rho, "xi": self.xi}

    def __str__(self) -> str:
        return f"({self.xi:g}, {self.rho:g})-zCDP" if self.xi else f"{self.rho:g}-zCDP"

"""What every privacy claim offers."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from fdp_torch.claims.tensors import claim_number, exact_values
from fdp_torch.errors import InputError

Array = NDArray[np.float64]

# Beyond these log-odds a weight cannot be told from 0 or 1 in double precision.
MAX_LOG_ODDS = 30.0
# A corner of a curve bounds ε only if it exceeds what δ allows by more than this rounding.
_ROUNDING = 1e-9
# An error rate below this is 0 but for double precision's rounding, and allows no finite ε.
_ZERO_RATE = 1e-15


class Lines(NamedTuple):
    """Promises ``weight * α + (1 - weight) * β >= risk`` about every test's errors. Both [lines].

    A risk may be too low, which costs power. It must never be too high, which costs validity.
    """

    weight: Array
    risk: Array


class Claim(ABC):
    """A claimed trade-off curve f (Dong, Roth and Su 2022).

    No test for a record's presence has false positive rate α and a false negative rate below f(α).
    """

    @abstractmethod
    def _supporting_lines(self) -> Lines:
        """Lines that touch the curve from below."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The claim as JSON values, with its ``kind``."""

    @cached_property
    def _lines(self) -> Lines:
        """The supporting lines and both axes, by falling weight."""
        weight, risk = self._supporting_lines()
        weight, first = np.unique(np.r_[0.0, 1.0, weight], return_index=True)
        # The factor absorbs rounding, so that a perfect coin flip never beats a claim.
        risk = np.r_[0.0, 0.0, risk][first] * (1 - 1e-12)
        return Lines(weight[::-1].copy(), risk[::-1].copy())

    def _curve(self, alpha: Array) -> Array:
        weight, risk = (column[1:] for column in self._lines)
        highest = ((risk - weight * alpha[..., None]) / (1 - weight)).max(axis=-1)
        # The steepest lines divide by a rounded difference.
        return np.minimum(highest, 1 - alpha)

    def _corners(self) -> tuple[Array, Array]:
        """The points (α, β) at which the curve bends."""
        weight, risk = self._lines
        steps = np.diff(risk) / np.diff(weight)
        beta = risk[1:] - weight[1:] * steps
        return beta + steps, beta

    def __call__(self, alpha: ArrayLike) -> Array:
        """The lowest false negative rate that the claim allows at each false positive rate."""
        rates = np.asarray(exact_values(alpha), dtype=np.float64)
        if not np.all((rates >= 0) & (rates <= 1)):
            raise InputError("a false positive rate must lie between 0 and 1")
        return self._curve(rates)

    @property
    def central_mu(self) -> float:
        """The μ of the Gaussian curve that meets this one where α = β.

        A yardstick for tightness. It is a GDP guarantee only if the curve is Gaussian.
        """
        return max(0.0, float(-2 * ndtri(self._lines.risk.max())))

    def epsilon_at(self, delta: float) -> float:
        """The smallest ε for which the claim implies (ε, δ)-DP; infinite if there is none."""
        delta = claim_number("delta", delta, 0, 1)
        alpha, beta = self._corners()
        # Each corner (α, β) of the curve must obey 1 - δ - β <= exp(ε) α, and likewise mirrored.
        small = np.r_[alpha, beta]
        large = np.r_[beta, alpha]
        excess = 1 - delta - large
        binding = excess > _ROUNDING
        if np.any(small[binding] < _ZERO_RATE):
            return math.inf
        return math.log(np.max(excess[binding] / small[binding], initial=1.0))

"""The trade-off curve of a privacy profile, such as one of dp-accounting's distributions gives."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

from fdp_torch.claims.base import MAX_LOG_ODDS, Array, Claim, Lines
from fdp_torch.claims.tensors import claim_number

# A curve is followed down to this δ. Beyond it, its last line goes on.
SMALLEST_DELTA = 1e-9
# The ε of the lines, as shares of the largest. They are densest where most audits end.
_SHARES = np.linspace(0, 1, 513) ** 1.5


def lines_of_profile(delta_at: Callable[[Array], Array], most_epsilon: float) -> Lines:
    """Each (ε, δ) of a privacy profile is a line under the curve, and so is its mirror."""
    epsilons = _SHARES * min(max(most_epsilon, 1e-6), MAX_LOG_ODDS)
    risk = (1 - np.clip(delta_at(epsilons), 0, 1)) * expit(-epsilons)
    return Lines(expit(np.r_[-epsilons, epsilons]), np.r_[risk, risk])


class LossClaim(Claim):
    """Made from the distribution ``loss``, or from the ``lines`` that a report has stored of it."""

    def __init__(self, loss: Any = None, *, lines: Lines | None = None) -> None:
        self._loss, self._stored = loss, lines

    def _supporting_lines(self) -> Lines:
        if self._stored is not None:
            return self._stored
        return lines_of_profile(self._loss.get_delta_for_epsilon, self.epsilon_at(SMALLEST_DELTA))

    def epsilon_at(self, delta: float) -> float:
        if self._loss is None:
            return super().epsilon_at(delta)
        return float(self._loss.get_epsilon_for_delta(claim_number("delta", delta, 0, 1)))

    def to_dict(self) -> dict[str, Any]:
        weight, risk = (column[::4].tolist() for column in self._lines)
        return {"kind": "privacy_loss", "weight": weight, "risk": risk}

    def __str__(self) -> str:
        return "the curve of the privacy loss distribution"

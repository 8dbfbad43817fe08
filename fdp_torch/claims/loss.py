"""The trade-off curve of one of dp-accounting's privacy loss distributions."""

from typing import Any

import numpy as np
from scipy.special import expit

from fdp_torch.claims.base import MAX_LOG_ODDS, Claim, Lines
from fdp_torch.claims.tensors import claim_number


def lines_of_loss(loss: Any) -> Lines:
    """Each (ε, δ) that the distribution gives is a line under the curve, and so is its mirror."""
    top = min(max(float(loss.get_epsilon_for_delta(1e-9)), 1e-6), MAX_LOG_ODDS)
    epsilon = top * np.linspace(0, 1, 513) ** 1.5
    risk = (1 - np.clip(loss.get_delta_for_epsilon(epsilon), 0, 1)) * expit(-epsilon)
    return Lines(expit(np.r_[-epsilon, epsilon]), np.r_[risk, risk])


class LossClaim(Claim):
    """Made from the distribution ``loss``, or from the ``lines`` that a report has stored of it."""

    def __init__(self, loss: Any = None, *, lines: Lines | None = None) -> None:
        self._loss, self._stored = loss, lines

    def _supporting_lines(self) -> Lines:
        return self._stored or lines_of_loss(self._loss)

    def epsilon_at(self, delta: float) -> float:
        if self._loss is None:
            return super().epsilon_at(delta)
        return float(self._loss.get_epsilon_for_delta(claim_number("delta", delta, 0, 1)))

    def to_dict(self) -> dict[str, Any]:
        weight, risk = (column[::4].tolist() for column in self._lines)
        return {"kind": "privacy_loss", "weight": weight, "risk": risk}

    def __str__(self) -> str:
        return "the curve of the privacy loss distribution"

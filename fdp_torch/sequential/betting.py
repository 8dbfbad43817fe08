"""A test by betting, valid at every sample size. docs/statistics.md has the proof."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from fdp_torch.claims.envelope import Envelope
from fdp_torch.errors import InputError
from fdp_torch.sequential.bets import Bet, count_bins, place_bet, stake_prior, to_bins
from fdp_torch.sequential.classifiers import Classifier, require_classifier
from fdp_torch.sequential.ensemble import Ensemble
from fdp_torch.sequential.kde import KdeClassifier
from fdp_torch.sequential.method import Audits, Looks, RunningTest, classifier_name

_FIRST_FIT = 3


@dataclass(frozen=True, kw_only=True)
class Betting:
    """Bets on each pair that a classifier, fitted on earlier pairs only, beats the claim.

    It rejects when the wealth reaches 1/significance. By Ville's inequality a true claim lets
    that happen with at most that probability, whatever the classifier.

    Args:
        classifier: the learning rule.
        parametric: also fit small normal and Laplace models, which learn from fewer pairs.
            All are weighted by how well they have predicted.
    """

    classifier: Classifier = field(default_factory=KdeClassifier)
    parametric: bool = True

    def __post_init__(self) -> None:
        require_classifier(self.classifier)
        if not isinstance(self.parametric, bool):
            raise InputError(f"parametric must be True or False, not {self.parametric!r}")

    def to_dict(self) -> dict[str, Any]:
        return {"name": "betting", **vars(self), "classifier": classifier_name(self.classifier)}

    def _next_look(self, pairs: int) -> int:
        return max(pairs, _FIRST_FIT) + 1

    def _start(self, envelope: Envelope, significance: float, audits: Audits) -> RunningTest:
        return _RunningBetting(self, envelope, significance, audits)


class _RunningBetting:
    _bet: Bet

    def __init__(
        self, method: Betting, envelope: Envelope, significance: float, audits: Audits
    ) -> None:
        self._envelope, self._goal, device = envelope, 1 / significance, audits.row.device
        self.constants = {"wealth_to_reject": self._goal}
        self._model = Ensemble(
            method.classifier,
            parametric=method.parametric,
            rows=len(audits.row) // len(envelope.claims),
            device=device,
        )
        self._wealth = stake_prior(device).repeat(len(audits.row), 1)
        self._peak = torch.ones_like(self._wealth[:, :1])

    def next_refit(self, pairs: int) -> int:
        # Early fits improve fast; late ones cost more and change little.
        return max(_FIRST_FIT, math.ceil(pairs * (1.25 if pairs < 1000 else 2)))

    def refit(self, in_scores: Tensor, out_scores: Tensor, audits: Audits) -> None:
        # Validity rests on this slice: the pair about to be bet on stays unseen.
        past = in_scores[:, :-1], out_scores[:, :-1]
        self._model.refit(*past)
        in_counts, out_counts = (
            count_bins(to_bins(self._model(side)))[audits.row] for side in past
        )
        self._bet = place_bet(in_counts, out_counts, self._envelope, audits.claim)

    def advance(
        self, in_scores: Tensor, out_scores: Tensor, start: int, audits: Audits
    ) -> Looks | None:
        if start < _FIRST_FIT:
            return None
        fresh = self._model.predict_and_learn(in_scores[:, start:], out_scores[:, start:])
        growth = self._bet.growth(*(to_bins(side)[audits.row] for side in fresh))
        growth[:, :, 0] *= self._wealth
        wealths = growth.cumprod_(dim=2)
        # A ruined stake is written off before it reaches the slow subnormal range.
        self._wealth = torch.where(wealths[:, :, -1] > 1e-200, wealths[:, :, -1], 0)
        wealth = wealths.sum(dim=1)
        peak = wealth.cummax(dim=1).values.maximum(self._peak)
        self._peak = peak[:, -1:]
        pairs = torch.arange(start + 1, in_scores.shape[1] + 1, device=wealth.device)
        return Looks(pairs, wealth >= self._goal, {"wealth": wealth, "p_value": 1 / peak})

    def keep(self, audits: Tensor, rows: Tensor) -> None:
        self._wealth, self._peak = self._wealth[audits], self._peak[audits]
        self._model.keep(rows)

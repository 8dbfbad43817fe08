"""A test by betting, valid at every sample size. docs/statistics.md has the proof."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from fdp_torch.claims.envelope import Envelope
from fdp_torch.errors import InputError
from fdp_torch.sequential.bets import Bet, place_bet, stake_prior
from fdp_torch.sequential.classifiers import Classifier, require_classifier
from fdp_torch.sequential.ensemble import Ensemble
from fdp_torch.sequential.kde import KdeClassifier
from fdp_torch.sequential.method import Audits, Looks, RunningTest, classifier_name
from fdp_torch.sequential.own_classifier import is_built_in

# None of these can raise the level, which holds for any classifier and any times of refitting.
# The pairs before the first bet: the fewest in which a side has a central third.
_FIRST_FIT = 3
# The pairs grow by these factors between fits. Early fits improve fast; late ones cost more and
# change little.
_EARLY_GROWTH = 1.25
_LATE_GROWTH = 2
_EARLY_PAIRS = 1000
# A stake with less wealth is written off, before it falls into the slow subnormal range.
_RUINED = 1e-200
# How many pairs `earliest_rejection` looks ahead.
_MOST_AHEAD = 200
# The share of a wealth by which rounding may put it above its best case.
_ROUNDING = 1e-9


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

    def _start(
        self, envelope: Envelope, significance: float, audits: Audits, edition: int
    ) -> list[RunningTest]:
        whole = torch.ones(len(envelope.claims), dtype=torch.float64, device=audits.row.device)
        return [RunningBetting(self, envelope, significance, audits, edition, share=whole)]


# The fits to one sequence of pairs, with their counts, by the method and the pairs that were seen.
Fits = dict[tuple[Betting, int], tuple[Ensemble, Tensor]]


class RunningBetting:
    """Against each claim it spends a ``share`` [claims] of the significance.

    Its p-value is divided by that share, so that it falls to the significance as the test rejects.
    """

    name = "betting"
    statistics: tuple[str, ...] = ("wealth", "p_value")
    _bet: Bet

    def __init__(
        self,
        method: Betting,
        envelope: Envelope,
        significance: float,
        audits: Audits,
        edition: int,
        *,
        share: Tensor,
    ) -> None:
        self._method = method
        self._shared_fits: Fits | None = None
        self._envelope = envelope
        device = audits.row.device
        self._share = share[:, None]
        self._goal = 1 / (significance * share[:, None])
        self._model = Ensemble(
            method.classifier,
            parametric=method.parametric,
            summarises=edition > 1,
            rows=len(audits.row) // len(envelope.claims),
            device=device,
        )
        self._wealth = stake_prior(device).repeat(len(audits.row), 1)
        self._peak = torch.ones_like(self._wealth[:, :1])

    def share_fits(self, fits: Fits) -> None:
        """Reuse and add to the ``fits`` of other tests of the same single row of pairs.

        A fit does not depend on the claims. A user's classifier has a `RecordingClassifier`.
        """
        if is_built_in(self._method.classifier):
            self._shared_fits = fits

    def constants(self) -> dict[str, float]:
        return {"wealth_to_reject": float(self._goal[0])}

    def next_refit(self, pairs: int) -> int:
        growth = _EARLY_GROWTH if pairs < _EARLY_PAIRS else _LATE_GROWTH
        return max(_FIRST_FIT, math.ceil(pairs * growth))

    def refit(self, in_scores: Tensor, out_scores: Tensor, audits: Audits) -> None:
        # Validity rests on this slice: the pair about to be bet on stays unseen.
        counts = self._fit(in_scores[:, :-1], out_scores[:, :-1])[audits.row]
        self._bet = place_bet(counts[:, 0], counts[:, 1], self._envelope, audits.claim)

    def _fit(self, in_scores: Tensor, out_scores: Tensor) -> Tensor:
        if self._shared_fits is None:
            return self._model.refit(in_scores, out_scores)
        key = (self._method, in_scores.shape[1])
        if key not in self._shared_fits:
            model = self._model.copy()
            self._shared_fits[key] = (model, model.refit(in_scores, out_scores))
        self._model, counts = self._shared_fits[key]
        return counts

    def advance(
        self, in_scores: Tensor, out_scores: Tensor, start: int, audits: Audits
    ) -> Looks | None:
        if start < _FIRST_FIT:
            return None
        bins = self._model.bins(in_scores[:, start:], out_scores[:, start:])[audits.row]
        growth = self._bet.growth(bins[:, 0], bins[:, 1])
        growth[:, :, 0] *= self._wealth
        wealths = growth.cumprod_(dim=2)
        self._wealth = torch.where(wealths[:, :, -1] > _RUINED, wealths[:, :, -1], 0)
        wealth = wealths.sum(dim=1)
        peak = wealth.cummax(dim=1).values.maximum(self._peak)
        self._peak = peak[:, -1:]
        pairs = torch.arange(start + 1, in_scores.shape[1] + 1, device=wealth.device)
        p_value = (peak * self._share[audits.claim]).reciprocal_().clamp_(max=1)
        rejected = wealth >= self._goal[audits.claim]
        return Looks(pairs, rejected, {"wealth": wealth, "p_value": p_value})

    def earliest_rejection(self, pairs: int, refit_at: int, audits: Audits) -> int:
        if pairs == refit_at or pairs < _FIRST_FIT:
            return refit_at + 1
        ahead = torch.arange(1, min(refit_at - pairs, _MOST_AHEAD) + 1, device=self._wealth.device)
        best_case = (self._wealth[:, :, None] * self._bet.most_growth()[:, :, None] ** ahead).sum(1)
        safe = (best_case * (1 + _ROUNDING) < self._goal[audits.claim]).all(dim=0)
        return pairs + int(safe.cumprod(dim=0).sum()) + 1

    def keep(self, audits: Tensor, rows: Tensor, of_rows: int) -> None:
        self._wealth = self._wealth[audits]
        self._peak = self._peak[audits]
        self._bet = self._bet.of(audits)
        self._model.keep(rows, of_rows)

"""APT, the sequential test of Kutta, Dunsche, Wei and Zikas (arXiv 2602.06518), as published."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from fdp_torch.claims.envelope import Envelope
from fdp_torch.errors import InputError, require_count, require_number
from fdp_torch.sequential.boundary import (
    CriticalValue,
    QuantileTable,
    simulated_quantile,
    upper_limit,
    wilson_limit,
)
from fdp_torch.sequential.classifiers import (
    Classifier,
    GaussianClassifier,
    OperatingPoints,
    Scorer,
    fit_scorer,
    for_rows,
    log_odds,
    operating_points,
    require_classifier,
)
from fdp_torch.sequential.kde import KdeClassifier, KdeFit
from fdp_torch.sequential.method import Audits, Looks, RunningTest, classifier_name
from fdp_torch.sequential.own_classifier import fresh_copy
from fdp_torch.sequential.rows import SortedScores

Rule = Literal["diagonal", "vertical"]

# Distances to the claim that differ by less than this are equal but for rounding.
_TIE = 1e-11


@dataclass(frozen=True, kw_only=True)
class AptOptions:
    """What `Apt` and `Combined` take."""

    classifier: Classifier | None = None
    burn_in: int = 50
    look_every: int = 10
    refit_threshold: float = 0.1
    rule: Rule = "diagonal"
    # From a GPU. They differ from the CPU's by chance alone, so they are no setting.
    _quantiles: QuantileTable | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        require_classifier(self._learner)
        # Kept as plain numbers: NumPy's would not load again from a saved state.
        for name, value in {
            "burn_in": require_count("burn_in", self.burn_in, 2),
            "look_every": require_count("look_every", self.look_every),
            "refit_threshold": require_number(
                "refit_threshold", self.refit_threshold, 0, 1, strict=True
            ),
        }.items():
            object.__setattr__(self, name, value)
        if self.rule not in ("diagonal", "vertical"):
            raise InputError(f"rule must be 'diagonal' or 'vertical', not {self.rule!r}")

    @property
    def _learner(self) -> Classifier:
        return GaussianClassifier() if self.classifier is None else self.classifier

    @property
    def _options(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_quantiles"}

    def _critical_value(self, significance: float) -> CriticalValue:
        if self._quantiles is not None:
            return self._quantiles.at(significance / 2)
        return simulated_quantile(
            significance / 2, burn_in=self.burn_in, look_every=self.look_every
        )


@dataclass(frozen=True, kw_only=True)
class Apt(AptOptions):
    """Rejects when a confidence box around a classifier's errors falls below the claim.

    Its level is asymptotic in the burn-in. `Betting` holds its level at every size.

    Args:
        classifier: the learning rule. By default the Gaussian one for scores, and the KDE one
            for a black box.
        burn_in: M, the pairs before the first look.
        look_every: M₂, the pairs between looks.
        refit_threshold: τ; refit at the first look with 1 - (n_last / n)^(1/5) > τ.
        rule: how the threshold is chosen: by the 45° distance to the claim, or the vertical one.
    """

    def to_dict(self) -> dict[str, Any]:
        return {"name": "apt", **self._options, "classifier": classifier_name(self._learner)}

    def _next_look(self, pairs: int) -> int:
        if pairs < self.burn_in:
            return self.burn_in
        return pairs + self.look_every - (pairs - self.burn_in) % self.look_every

    def _start(
        self, envelope: Envelope, significance: float, audits: Audits, edition: int
    ) -> list[RunningTest]:
        return [RunningApt(self, envelope, significance)]


def choose_threshold(
    points: OperatingPoints, envelope: Envelope, audits: Audits, rule: Rule
) -> Tensor:
    """η* for each audit, as log-odds [audits, 1]."""
    threshold, alpha, beta = (values[audits.row] for values in points)
    if rule == "diagonal":
        # Unsigned, as published. With a sign, reclassifying the training pairs overfits.
        distance = envelope.margin(audits.claim, alpha, beta).abs_()
    else:
        distance = envelope.curve(audits.claim, alpha.clamp(0, 1)) - beta
    distance.masked_fill_((alpha <= 0) | (beta > 1), -math.inf)
    # Flat stretches of the curve tie up to rounding; take the first, whatever the batch.
    best = distance >= distance.amax(dim=1, keepdim=True) - _TIE
    return threshold.gather(1, best.max(dim=1, keepdim=True).indices)


class RunningApt:
    """APT alone, or with ``may_reject`` [claims] as a part of the default.

    As a part, its level is so small that the normal approximation fails on skewed scores. So
    Wilson's limits must lie below the claim as well.
    """

    name = "apt"
    statistics: tuple[str, ...] = ("alpha", "beta", "alpha_upper", "beta_upper", "margin")
    _scorer: Scorer
    _threshold: Tensor
    _errors: Tensor
    # The scorer and the threshold in one faster step, where each row has one audit and a KDE.
    _guess: Callable[[Tensor], Tensor] | None

    def __init__(
        self, method: Apt, envelope: Envelope, significance: float, may_reject: Tensor | None = None
    ) -> None:
        self._method = method
        self._envelope = envelope
        self._may_reject = may_reject
        self._learner = fresh_copy(method._learner)
        self._sorted = SortedScores()
        self._critical = method._critical_value(significance)

    def constants(self) -> dict[str, float]:
        return {
            "critical_value": self._critical.value,
            "critical_value_error": self._critical.standard_error,
        }

    def next_refit(self, pairs: int) -> int:
        # A fit includes the pair of its own look, so it is due one pair before that look.
        if pairs < self._method.burn_in - 1:
            return self._method.burn_in - 1
        growth = (1 - self._method.refit_threshold) ** -5
        return self._method._next_look(int((pairs + 1) * growth)) - 1

    def refit(self, in_scores: Tensor, out_scores: Tensor, audits: Audits) -> None:
        learner = self._learner
        if type(learner) is KdeClassifier:
            fresh = self._sorted.fresh(in_scores, out_scores)
            self._scorer = learner.fit_sorted(self._sorted.add(fresh))
        else:
            self._scorer = fit_scorer(learner, in_scores, out_scores)
        points = operating_points(self._scorer, in_scores, out_scores)
        self._threshold = choose_threshold(points, self._envelope, audits, self._method.rule)
        self._guess = None
        if isinstance(self._scorer, KdeFit) and len(audits.row) == len(in_scores):
            self._guess = self._scorer.at_least(self._threshold)
        wrong = self._wrong(in_scores[:, :-1], out_scores[:, :-1], audits)
        self._errors = wrong.sum(dim=2, keepdim=True, dtype=torch.int32)

    def _wrong(self, in_scores: Tensor, out_scores: Tensor, audits: Audits) -> Tensor:
        """False positives and false negatives, [2, audits, pairs]."""
        if self._guess is not None:
            return torch.stack([self._guess(out_scores), ~self._guess(in_scores)])
        outside, inside = (log_odds(self._scorer, side) for side in (out_scores, in_scores))
        if 1 < len(inside) < len(audits.row):
            outside = outside[audits.row]
            inside = inside[audits.row]
        return torch.stack([outside >= self._threshold, inside < self._threshold])

    def advance(
        self, in_scores: Tensor, out_scores: Tensor, start: int, audits: Audits
    ) -> Looks | None:
        method = self._method
        stop = in_scores.shape[1]
        if stop < method.burn_in:
            return None
        wrong = self._wrong(in_scores[:, start:], out_scores[:, start:], audits)
        errors = wrong.cumsum(dim=2, dtype=torch.int32).add_(self._errors)
        self._errors = errors[:, :, -1:]
        first = method._next_look(start)
        if first > stop:
            return None
        pairs = torch.arange(first, stop + 1, method.look_every, device=errors.device)
        rates = errors[:, :, first - start - 1 :: method.look_every] / pairs.double()
        box: dict[str, Any] = {"critical": self._critical.value, "burn_in": method.burn_in}
        limits = upper_limit(rates, pairs.double(), **box)
        margin = self._envelope.margin(audits.claim, limits[0], limits[1])
        evidence = dict(zip(self.statistics, (*rates, *limits, margin), strict=True))
        rejected = margin > 0
        if self._may_reject is not None:
            wider = limits.maximum(wilson_limit(rates, pairs.double(), **box))
            rejected = self._envelope.margin(audits.claim, wider[0], wider[1]) > 0
            rejected &= self._may_reject[audits.claim, None]
        return Looks(pairs, rejected, evidence)

    def earliest_rejection(self, pairs: int, refit_at: int, audits: Audits) -> int:
        return self._method._next_look(pairs)

    def keep(self, audits: Tensor, rows: Tensor, of_rows: int) -> None:
        if hasattr(self, "_scorer"):
            self._sorted.keep(rows)
            self._scorer = for_rows(self._scorer, rows, of_rows)
            self._guess = None
            self._threshold = self._threshold[audits]
            self._errors = self._errors[:, audits]

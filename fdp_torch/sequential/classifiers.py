"""The classifier interface, and the paper's white-box Gaussian classifier."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from fdp_torch.errors import InputError
from fdp_torch.sequential.rows import sort_rows
from fdp_torch.sequential.units import Unit

Scorer = Callable[[Tensor], Tensor]
"""Maps outputs [rows, m] to estimated log-odds of "in" [rows, m], each output on its own."""

# How many thresholds APT chooses among, as in the published audits.
THRESHOLDS = 1000
# A floor on spreads and rates, whose square is still a normal float64.
TINY = 1e-150


class Classifier(Protocol):
    """A learning rule, the paper's L. Each row is a separate audit and gets a separate fit."""

    def fit(self, in_scores: Tensor, out_scores: Tensor) -> Scorer:
        """Learn from float64 samples [rows, n], and leave them unchanged."""
        ...


def require_classifier(classifier: object) -> None:
    """Refuse a name or a class now, and not at the first fit, when samples have been spent."""
    if isinstance(classifier, type) or not callable(getattr(classifier, "fit", None)):
        raise InputError(
            f"classifier must be an object with a fit method, such as KdeClassifier(), "
            f"not {classifier!r}"
        )


class OperatingPoints(NamedTuple):
    """Estimated errors of guessing "in" at or above each threshold. All [rows, points]."""

    threshold: Tensor
    alpha: Tensor
    beta: Tensor


def fit_scorer(classifier: Classifier, in_scores: Tensor, out_scores: Tensor) -> Scorer:
    """Fit a classifier that may be a user's."""
    scorer = classifier.fit(in_scores, out_scores)
    if not callable(scorer):
        raise InputError(
            f"the classifier's fit must return a function from outputs to log-odds, not {scorer!r}"
        )
    return scorer


def log_odds(scorer: Scorer, values: Tensor) -> Tensor:
    """Call a scorer that may be a user's. Where it gives NaN, it has no opinion."""
    with torch.no_grad():
        scores = torch.as_tensor(scorer(values), dtype=values.dtype, device=values.device)
    if scores.shape != values.shape:
        raise InputError(
            f"the classifier must return one number an output, shape {tuple(values.shape)}, "
            f"not shape {tuple(scores.shape)}"
        )
    return scores.detach().nan_to_num(0.0)


def for_rows(scorer: Scorer, rows: Tensor, of_rows: int) -> Scorer:
    """A scorer that was fitted to ``of_rows`` rows, for the outputs of some of them."""
    if len(rows) == of_rows:
        return scorer

    def score(values: Tensor) -> Tensor:
        padded = values[:1].repeat(of_rows, 1).index_copy_(0, rows, values)
        return log_odds(scorer, padded)[rows]

    return score


def operating_points(scorer: Scorer, in_scores: Tensor, out_scores: Tensor) -> OperatingPoints:
    """A model's own estimate of its errors, or else those on the sample (BuildClassifier)."""
    if hasattr(scorer, "operating_points"):
        return scorer.operating_points()
    inside, outside = (sort_rows(log_odds(scorer, side)) for side in (in_scores, out_scores))
    pooled = sort_rows(torch.cat([inside, outside], dim=1))
    pairs = inside.shape[1]
    threshold = pooled[:, :: -(-2 * pairs // THRESHOLDS)].contiguous()
    beta, passed = (
        torch.searchsorted(side, threshold).double() / pairs for side in (inside, outside)
    )
    # APT drops a model's estimate of α = 0 as an artefact. A count of 0 is none, so it stays.
    return OperatingPoints(threshold, (1 - passed).clamp_(min=TINY), beta)


@dataclass(frozen=True)
class _GaussianFit:
    """Two normals of one variance. All tensors are [rows, 1], and in ``unit``.

    ``gap`` is the distance between the means, in standard deviations.
    """

    unit: Unit
    centre: Tensor
    deviation: Tensor
    gap: Tensor
    low: Tensor
    high: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        return self.unit.convert(values).sub_(self.centre).mul_(self.gap / self.deviation)

    def operating_points(self) -> OperatingPoints:
        share = torch.linspace(0, 1, THRESHOLDS, dtype=self.low.dtype, device=self.low.device)
        cut = (torch.lerp(self.low, self.high, share) - self.centre) / self.deviation
        toward_in = cut * self.gap.sign()
        half = self.gap.abs() / 2
        alpha = torch.special.ndtr(-toward_in - half)
        beta = torch.special.ndtr(toward_in - half)
        return OperatingPoints(cut * self.gap, alpha, beta)


@dataclass(frozen=True)
class GaussianClassifier:
    """A threshold on the score, from a fit of two normals with a common, estimated variance."""

    def fit(self, in_scores: Tensor, out_scores: Tensor) -> Scorer:
        sides = in_scores, out_scores
        low = torch.minimum(*(side.amin(dim=1, keepdim=True) for side in sides))
        high = torch.maximum(*(side.amax(dim=1, keepdim=True) for side in sides))
        unit = Unit.between(low, high)
        low = unit.convert(low)
        high = unit.convert(high)
        sides = unit.convert(in_scores), unit.convert(out_scores)

        mean_in, mean_out = (side.mean(dim=1, keepdim=True) for side in sides)
        variance = sum(side.var(dim=1, keepdim=True) for side in sides) / 2
        # The floor keeps constant outputs finite. It also keeps the thresholds within a deviation
        # of each other, so that some part the sides with an α that has not underflowed to 0.
        deviation = torch.maximum(variance**0.5, (high - low) / THRESHOLDS + TINY)
        gap = (mean_in - mean_out) / deviation
        return _GaussianFit(unit, (mean_in + mean_out) / 2, deviation, gap, low, high)

    def __str__(self) -> str:
        return "gaussian"

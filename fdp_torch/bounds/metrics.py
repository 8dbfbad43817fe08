"""How well a threshold on the scores tells members from non-members. Estimates, not bounds."""

import bisect
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fdp_torch.bounds.clopper_pearson import upper_limit
from fdp_torch.bounds.shuffling import seed_from_ranks
from fdp_torch.bounds.thresholds import Floats, candidate_thresholds, error_rates, sorted_sides
from fdp_torch.errors import require_count

_FALSE_POSITIVE_RATES = (0.001, 0.01, 0.1)
_FOLDS = 5
# How often scores that show nothing are flipped.
_FLIP_LEVEL = 0.001
# A 95% interval on a true positive rate can fail at either end, by its threshold or by its count.
_INTERVAL_TAIL = 0.05 / 4


@dataclass(frozen=True)
class AttackMetrics:
    """The usual figures of a membership attack.

    Attributes:
        auc: The area under the ROC curve; a tie counts half.
        best_accuracy: The balanced accuracy of the best threshold, cross-fitted.
        tpr_at_fpr: The true positive rate at false positive rates of 0.001, 0.01 and 0.1.
        tpr_intervals: The `tpr_interval` of each.
        lower_is_member: Whether members score clearly lower, as with losses. If so, the other
            figures are those of the negated scores.
    """

    auc: float
    best_accuracy: float
    tpr_at_fpr: dict[float, float]
    tpr_intervals: dict[float, tuple[float, float]]
    lower_is_member: bool


def attack_metrics(in_scores: Floats, out_scores: Floats, *, seed: int) -> AttackMetrics:
    """Measure the attack on scores of shapes (members,) and (non-members,), in any order.

    >>> metrics = attack_metrics(np.arange(50.0), np.arange(50.0) + 100, seed=0)
    >>> metrics.lower_is_member, metrics.auc, metrics.best_accuracy
    (True, 1.0, 1.0)
    """
    members, others = sorted_sides(in_scores, out_scores)
    margin = -special.ndtri(_FLIP_LEVEL) * _auc_noise(members, others)
    lower_is_member = bool(area_under_curve(members, others) < 0.5 - margin)
    if lower_is_member:
        members = -members[::-1]
        others = -others[::-1]
    random = np.random.default_rng(seed_from_ranks(seed, "attack metrics", members, others))
    return AttackMetrics(
        auc=area_under_curve(members, others),
        best_accuracy=_cross_fitted_accuracy(members, others, random),
        tpr_at_fpr={
            rate: true_positive_rate(members, others, rate) for rate in _FALSE_POSITIVE_RATES
        },
        tpr_intervals={rate: _interval(members, others, rate) for rate in _FALSE_POSITIVE_RATES},
        lower_is_member=lower_is_member,
    )


def empirical_curve(
    in_scores: Floats, out_scores: Floats, *, lower_is_member: bool, points: int = 200
) -> tuple[Floats, Floats]:
    """The measured (α, β) of threshold tests, from (0, 1) to (1, 0), each of shape (≤ points,)."""
    points = require_count("points", points, 2)
    members, others = sorted_sides(in_scores, out_scores)
    if lower_is_member:
        members = -members[::-1]
        others = -others[::-1]
    alpha, beta = error_rates(members, others, candidate_thresholds(members, others)[::-1])
    if len(alpha) <= points:
        return alpha, beta
    # Even steps along the curve, measured half on linear axes and half on logit axes.
    logits = _soft_logit(alpha, len(others)) - _soft_logit(beta, len(members))
    position = (alpha - beta) / 2 + logits / (logits[-1] - logits[0])
    kept = np.unique(np.searchsorted(position, np.linspace(position[0], position[-1], points)))
    return alpha[kept], beta[kept]


def tpr_interval(
    in_scores: Floats, out_scores: Floats, rate: float, *, lower_is_member: bool
) -> tuple[float, float]:
    """A 95% interval on a threshold's true positive rate at the false positive ``rate``.

    It holds for independent scores of any distribution, and allows for the threshold's own error.
    """
    members, others = sorted_sides(in_scores, out_scores)
    if lower_is_member:
        members = -members[::-1]
        others = -others[::-1]
    return _interval(members, others, rate)


def _interval(members: Floats, others: Floats, rate: float) -> tuple[float, float]:
    # The number of non-members above the true threshold is binomial, so two of them enclose it.
    fewest = _binomial_quantile(_INTERVAL_TAIL, len(others), rate)
    most = _binomial_quantile(1 - _INTERVAL_TAIL, len(others), rate)
    highest = others[-fewest] if fewest else math.inf
    lowest = others[-1 - most] if most < len(others) else -math.inf
    missed = np.sum(members <= highest)
    found = np.sum(members >= lowest)
    limits = upper_limit(np.array([missed, found], dtype=np.float64), len(members), _INTERVAL_TAIL)
    return 1 - float(limits[0]), float(limits[1])


def _binomial_quantile(level: float, trials: int, rate: float) -> int:
    return bisect.bisect_left(
        range(trials), level, key=lambda count: special.bdtr(count, trials, rate)
    )


def _soft_logit(rate: Floats, count: int) -> Floats:
    return special.logit((rate * count + 0.5) / (count + 1))


def area_under_curve(members: Floats, others: Floats) -> float:
    """The AUC of sorted scores."""
    below = np.searchsorted(others, members, side="left").sum()
    not_above = np.searchsorted(others, members, side="right").sum()
    return int(below + not_above) / (2 * len(members) * len(others))


def _auc_noise(members: Floats, others: Floats) -> float:
    """The AUC's standard deviation if both sides are alike (Mann–Whitney, corrected for ties)."""
    total = len(members) + len(others)
    ties = np.unique(np.concatenate([members, others]), return_counts=True)[1].astype(np.float64)
    spread = total + 1 - np.sum(ties**3 - ties) / (total * (total - 1))
    return math.sqrt(max(spread, 0.0) / (12 * len(members) * len(others)))


def true_positive_rate(members: Floats, others: Floats, rate: float) -> float:
    """Of sorted scores. The non-members alone set the threshold for the false positive ``rate``."""
    threshold = others[-1 - math.floor(rate * len(others))]
    # Even the top non-member lets 1/(n + 1) of fresh ones pass. To get below that, the attack has
    # to withhold a share of its guesses.
    return float(np.mean(members > threshold)) * min(1.0, rate * (len(others) + 1))


def _cross_fitted_accuracy(members: Floats, others: Floats, random: np.random.Generator) -> float:
    """Each score is judged by the threshold that is best on the other folds."""
    folds = min(_FOLDS, len(members), len(others))
    if folds < 2:
        return 0.5
    member_folds = random.permutation(len(members)) % folds
    other_folds = random.permutation(len(others)) % folds
    true_positives = true_negatives = 0
    for fold in range(folds):
        choosing = members[member_folds != fold], others[other_folds != fold]
        thresholds = candidate_thresholds(*choosing)
        alpha, beta = error_rates(*choosing, thresholds)
        best = thresholds[np.argmin(alpha + beta)]
        true_positives += int(np.sum(members[member_folds == fold] > best))
        true_negatives += int(np.sum(others[other_folds == fold] <= best))
    return (true_positives / len(members) + true_negatives / len(others)) / 2

"""Bounds from exact confidence limits on the two error rates of one threshold test."""

from collections.abc import Callable

import numpy as np
from scipy import special

from fdp_torch.bounds.thresholds import Floats, candidate_thresholds, error_counts

# The privacy parameter that error rates (α, β) imply.
Implied = Callable[[Floats, Floats], Floats]

# The limits are exact on the scores that are held out, so these two affect only the power.
_CHOOSING_SHARE = 0.25
# In standard deviations. It keeps the choice away from tails where a few lucky scores look best.
_CHOOSING_CAUTION = 2.5


def implied_mu(alpha: Floats, beta: Floats) -> Floats:
    """The smallest μ whose Gaussian curve allows the error rates; negative if any μ does."""
    return -special.ndtri(alpha) - special.ndtri(beta)


def implied_epsilon(alpha: Floats, beta: Floats, delta: float) -> Floats:
    """The smallest ε whose (ε, δ) curve allows the error rates; at most 0 if any ε does."""
    ratio = np.maximum((1 - delta - beta) / alpha, (1 - delta - alpha) / beta)
    return np.log(np.maximum(ratio, np.finfo(np.float64).tiny))


def upper_limit(errors: Floats, trials: int, significance: float) -> Floats:
    """The one-sided Clopper–Pearson upper limit on an error rate.

    >>> round(float(upper_limit(np.array(0.0), 100, 0.05)), 4)
    0.0295
    """
    limit = special.betaincinv(errors + 1, np.maximum(trials - errors, 1), 1 - significance)
    return np.where(errors < trials, limit, 1.0)


def held_out_bound(
    members: Floats,
    others: Floats,
    implied: Implied,
    *,
    significance: float,
    random: np.random.Generator,
) -> float:
    """Choose a threshold and a direction on a quarter of each side, and judge them on the rest."""
    if min(len(members), len(others)) < 2:
        return 0.0
    choosing_members, members = _split(members, random)
    choosing_others, others = _split(others, random)
    threshold, lower_is_member = _choose(choosing_members, choosing_others, implied)
    false_positives, false_negatives = error_counts(members, others, threshold)
    if lower_is_member:
        false_positives = len(others) - false_positives
        false_negatives = len(members) - false_negatives
    alpha = upper_limit(false_positives, len(others), significance / 2)
    beta = upper_limit(false_negatives, len(members), significance / 2)
    return max(0.0, implied(alpha, beta).item())


def _split(scores: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
    choosing = random.permutation(len(scores)) < _CHOOSING_SHARE * len(scores)
    return scores[choosing], scores[~choosing]


def _choose(members: Floats, others: Floats, implied: Implied) -> tuple[Floats, bool]:
    """The most promising threshold, shape (1,), and whether scores below it mean "in"."""
    thresholds = candidate_thresholds(members, others)
    false_positives, false_negatives = error_counts(members, others, thresholds)
    alpha = _wilson_limit(np.stack([false_positives, len(others) - false_positives]), len(others))
    beta = _wilson_limit(np.stack([false_negatives, len(members) - false_negatives]), len(members))
    direction, index = divmod(int(np.argmax(implied(alpha, beta))), len(thresholds))
    return thresholds[index : index + 1], bool(direction)


def _wilson_limit(errors: Floats, trials: int) -> Floats:
    """A cheap stand-in for `upper_limit`. It steers the choice and never enters a bound."""
    square = _CHOOSING_CAUTION**2
    spread = _CHOOSING_CAUTION * np.sqrt(errors * (1 - errors / trials) + square / 4)
    return np.minimum((errors + square / 2 + spread) / (trials + square), 1.0)

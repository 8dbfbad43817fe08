"""Threshold tests on sorted scores. A test guesses "in" for scores above its threshold."""

import numpy as np
from numpy.typing import NDArray

from fdp_torch.errors import InputError

Floats = NDArray[np.float64]


def sorted_sides(in_scores: Floats, out_scores: Floats) -> tuple[Floats, Floats]:
    """Both sides checked and in rising order, so that no result depends on the order given."""
    return _sorted("in_scores", in_scores), _sorted("out_scores", out_scores)


def _sorted(name: str, scores: Floats) -> Floats:
    scores = np.asarray(scores, dtype=np.float64)
    if scores.ndim != 1 or not scores.size:
        raise InputError(f"{name} must be a non-empty 1-D array, not one of shape {scores.shape}")
    if not np.isfinite(scores).all():
        raise InputError(f"{name} holds NaN or infinite values; remove or replace them")
    return np.sort(scores)


def candidate_thresholds(members: Floats, others: Floats) -> Floats:
    """One threshold midway in each gap between distinct scores, and one beyond either end."""
    values = np.unique(np.concatenate([members, others]))
    low = values[:-1]
    high = values[1:]
    middle = low / 2 + high / 2
    # Between neighbouring floats the middle can round up to the higher one.
    return np.concatenate([[-np.inf], np.where(middle < high, middle, low), [np.inf]])


def error_counts(members: Floats, others: Floats, thresholds: Floats) -> tuple[Floats, Floats]:
    """False positives and false negatives at each threshold. The scores must be sorted."""
    false_positives = len(others) - np.searchsorted(others, thresholds, side="right")
    false_negatives = np.searchsorted(members, thresholds, side="right")
    return false_positives.astype(np.float64), false_negatives.astype(np.float64)


def error_rates(members: Floats, others: Floats, thresholds: Floats) -> tuple[Floats, Floats]:
    """The measured (α, β) at each threshold. The scores must be sorted."""
    false_positives, false_negatives = error_counts(members, others, thresholds)
    return false_positives / len(others), false_negatives / len(members)

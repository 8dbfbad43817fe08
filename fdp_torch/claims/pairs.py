"""One step of a mechanism as a table: each outcome's chance with the record, and without it.

A continuous step has two tables, one on each side of it. Merging its outcomes is post-processing,
so that table reveals less than the step. Spreading them to the ends of their intervals gives a
table from which merging leads back to the step, so that one reveals more (Doroshenko et al.,
"Connect the Dots", arXiv 2207.04380). Both differ from the step only in the second order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from fdp_torch.claims.base import Array

# Normal distributions of variance 1, each as (mean, weight).
Mixture = tuple[tuple[float, float], ...]

# Cutting the noise into intervals of this width changes the variance of the loss by width²/6.
_INTERVAL = 1 / 64
# The noise is followed this many standard deviations out, which leaves a chance of 10⁻²³.
_DEVIATIONS = 10.0
# A normal tail underflows beyond this many standard deviations, and exp() soon beyond this loss.
_FARTHEST = 37.0
MOST_LOSS = 600.0


@dataclass(frozen=True, eq=False)
class Pair:
    """Two distributions over the same outcomes."""

    with_record: Array
    without_record: Array

    @property
    def losses(self) -> Array:
        """Each outcome's log-likelihood ratio. It is NaN for one that never occurs."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(self.with_record) - np.log(self.without_record)

    def swapped(self) -> "Pair":
        """The pair for adding the record, where this one is for removing it."""
        return Pair(self.without_record, self.with_record)

    def subsampled(self, rate: float) -> "Pair":
        """The step in which the record takes part only with a secret chance of ``rate``."""
        with_record = rate * self.with_record + (1 - rate) * self.without_record
        return Pair(with_record, self.without_record)

    def symmetrised(self) -> "Pair":
        """The pair that is in both directions as bad as this one is for removing the record."""
        is_positive = self.with_record > self.without_record
        likelier = self.with_record[is_positive]
        rarer = self.without_record[is_positive]
        neutral = max(0.0, 1 - likelier.sum() - rarer.sum())
        return Pair(np.r_[likelier, neutral, rarer], np.r_[rarer, neutral, likelier])

    def coarsened(self, edges: Array, *, is_upper: bool) -> "Pair":
        """A table with about one outcome for each of the rising losses ``edges``.

        Args:
            is_upper: whether it must reveal at least as much as this one, or else at most as much.
        """
        interval = np.searchsorted(edges, self.losses)
        merged = Pair(
            np.bincount(interval, self.with_record, len(edges) + 1).astype(np.float64),
            np.bincount(interval, self.without_record, len(edges) + 1).astype(np.float64),
        )
        return _spread(merged, edges) if is_upper else merged


def one_of(pairs: Sequence[Pair], chances: Sequence[float]) -> Pair:
    """The step that runs one of ``pairs`` at random, and tells which."""
    chosen = list(zip(pairs, chances, strict=True))
    return Pair(
        np.concatenate([chance * pair.with_record for pair, chance in chosen]),
        np.concatenate([chance * pair.without_record for pair, chance in chosen]),
    )


def _spread(intervals: Pair, edges: Array) -> Pair:
    """Move the mass of each interval of losses to its two edges, so that both worlds keep theirs.

    The first and the last interval have no outer edge. They give the record away.
    """
    with_record = intervals.with_record[1:-1]
    excess = with_record - intervals.without_record[1:-1] * np.exp(edges[:-1])
    width = np.maximum(-np.expm1(-np.diff(edges)), np.finfo(float).eps)
    raised = (excess / width).clip(0, with_record)
    at_edges = np.r_[with_record - raised, 0] + np.r_[0, raised]
    return Pair(
        np.r_[0, at_edges, intervals.with_record[[0, -1]].sum()],
        np.r_[intervals.without_record[[0, -1]].sum(), at_edges * np.exp(-edges), 0],
    )


def _log_density_ratio(mixture: Mixture, points: Array) -> Array:
    """Against the standard normal distribution."""
    terms = [np.log(weight) + mean * (points - mean / 2) for mean, weight in mixture if weight]
    return np.asarray(np.logaddexp.reduce(terms))


def _interval_masses(mixture: Mixture, points: Array) -> Array:
    """The mass below the first point, between each two, and above the last."""
    edges = np.r_[-np.inf, points, np.inf]
    masses = np.zeros(len(points) + 1)
    for mean, weight in mixture:
        # Each side of the mean uses its own tail, so that small masses keep their digits.
        from_below = np.diff(ndtr(edges - mean))
        from_above = -np.diff(ndtr(mean - edges))
        masses += weight * np.where(edges[1:] <= mean, from_below, from_above)
    return masses


# Equal steps must be one object, by which their composition is then found in a cache.
@lru_cache(maxsize=640)
def gaussian_mixtures(with_record: Mixture, without_record: Mixture, *, is_upper: bool) -> Pair:
    """The table of a step whose output is one of two mixtures of normal distributions.

    Args:
        is_upper: whether it must reveal at least as much as the step, or else at most as much.
            For the first, no mean without the record may exceed one with it, so that the loss
            rises with the output.
    """
    means = [mean for mean, _ in with_record + without_record]
    lowest = max(min(means) - _DEVIATIONS, -_FARTHEST)
    highest = min(max(means) + _DEVIATIONS, _FARTHEST)
    points = np.arange(lowest, highest, _INTERVAL)
    losses = _log_density_ratio(with_record, points) - _log_density_ratio(without_record, points)
    if is_upper:
        is_finite = np.abs(losses) < MOST_LOSS
        points = points[is_finite]
        losses = losses[is_finite]
    if not len(points):
        return Pair(np.array([1.0, 0.0]), np.array([0.0, 1.0]))
    merged = Pair(_interval_masses(with_record, points), _interval_masses(without_record, points))
    return _spread(merged, losses) if is_upper else merged


def subsampled_gaussian(mu: float, rate: float, *, is_upper: bool) -> Pair:
    """A record joins with a chance of ``rate``, and then moves the output by ``mu`` deviations."""
    return gaussian_mixtures(((0.0, 1 - rate), (mu, rate)), ((0.0, 1.0),), is_upper=is_upper)

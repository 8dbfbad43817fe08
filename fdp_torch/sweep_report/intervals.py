"""Means with their 95% confidence intervals."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from scipy.special import stdtrit


@dataclass(frozen=True)
class Mean:
    """A mean and the ends of its interval, which a single value does not have."""

    value: float
    interval: tuple[float, float] | None = None

    @property
    def margin(self) -> float:
        """How far the interval reaches above the mean."""
        return self.interval[1] - self.value if self.interval else 0.0


def _student(mean: float, variance: float, count: int) -> Mean:
    margin = float(stdtrit(count - 1, 0.975)) * math.sqrt(variance / count)
    return Mean(mean, (mean - margin, mean + margin))


def mean_of(values: Sequence[float]) -> Mean:
    """The mean of independent runs, with Student's t interval."""
    if len(values) == 1 or not all(map(math.isfinite, values)):
        return Mean(sum(values) / len(values))
    return _student(statistics.mean(values), statistics.variance(values), len(values))


def pooled_mean(counts: Sequence[int], means: Sequence[float], sds: Sequence[float]) -> Mean:
    """What `mean_of` gives for several samples joined, from each one's size, mean and SD."""
    total = sum(counts)
    mean = sum(count * own for count, own in zip(counts, means, strict=True)) / total
    if total == 1:
        return Mean(mean)
    squares = sum(
        (count - 1) * sd**2 + count * (own - mean) ** 2
        for count, own, sd in zip(counts, means, sds, strict=True)
    )
    return _student(mean, squares / (total - 1), total)

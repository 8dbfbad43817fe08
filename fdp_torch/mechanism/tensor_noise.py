"""Estimates the size of the noise where it may differ from tensor to tensor.

In come each tensor's sum of squared noise and its number of entries. Out comes one *effective
scale*: the noise that would hide a record equally well if every tensor had it.

To *level* the noise is to rescale each tensor's to that effective scale.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.stats import chi2

from fdp_torch.storage.stateful import Stateful

Array = NDArray[np.float64]

# The standard errors by which a tensor's noise must differ from the pooled noise. Where all
# tensors have the same, that has a chance of 2e-9 for each tensor and look.
_UNEVEN_ERRORS = 6.0
# The level at which a confidence limit is the estimate itself.
_MEDIAN = 0.5
# The chance that levelled noise is smaller than the effective scale truly is. Levelling errs
# upwards, since too little noise would make a correct run's canaries too easy to find.
_LEVELLING_LEVEL = 0.01


def stands_out(squares: Array, counts: Array) -> bool:
    """Whether some tensor's noise has another size than the pooled noise.

    Args:
        squares: each tensor's sum of squared noise [tensors].
        counts: the number of entries in each sum [tensors].
    """
    # Its cost shows only in a small model, on whose few tensors floats are quicker than arrays.
    all_squares = squares.tolist()
    all_counts = counts.tolist()
    pooled = math.sqrt(sum(all_squares) / max(sum(all_counts), 1))
    for square, count in zip(all_squares, all_counts, strict=True):
        deviation = math.sqrt(square / max(count, 1))
        # The deviation of n normal values has a relative standard error of 1 / √(2n).
        if abs(deviation - pooled) * math.sqrt(2 * count) > _UNEVEN_ERRORS * pooled:
            return True
    return False


def effective_scale(
    squares: Array, counts: Array, norms: Array | None, level: float = _MEDIAN
) -> float:
    """The noise that would reveal as much if all tensors had it.

    Args:
        squares: each tensor's sum of squared noise [tensors].
        counts: the number of entries in each sum [tensors].
        norms: each tensor's own clipping norm Cₗ, in units of C. The tensors then add up:
            μ² = Σ Cₗ²/sₗ². With None, a record can put its whole norm where the noise is least.
        level: the chance that the true scale is larger. By default the result is an estimate.
    """
    is_seen = counts > 0
    level_of_each = level if level == _MEDIAN else level / is_seen.sum()
    variances = squares[is_seen] / chi2.ppf(level_of_each, counts[is_seen])
    if norms is None:
        return float(np.sqrt(variances.min()))
    with np.errstate(divide="ignore"):
        mu_squared = np.sum(norms[: len(is_seen)][is_seen] ** 2 / variances)
        return float(mu_squared**-0.5)


class TensorNoise(Stateful):
    """Adds up the squared noise of each tensor over the steps, in units of the stated σC.

    Attributes:
        is_uneven: whether the tensors have been seen to get noise of different sizes.
    """

    _saved = ("_squares", "_counts", "is_uneven")

    def __init__(self) -> None:
        self._squares = np.zeros(0)
        self._counts = np.zeros(0)
        self.is_uneven = False

    def observe(self, squares: Array, counts: Array) -> None:
        """Take one step's sums [tensors]. Tensors that begin to train later come last."""
        new_tensors = len(squares) - len(self._squares)
        if new_tensors > 0:
            self._squares = np.pad(self._squares, (0, new_tensors))
            self._counts = np.pad(self._counts, (0, new_tensors))
        self._squares[: len(squares)] += squares
        self._counts[: len(counts)] += counts
        self.is_uneven |= stands_out(self._squares, self._counts)

    @property
    def is_empty(self) -> bool:
        return not self._counts.any()

    def scale(self, norms: Array | None, level: float = _MEDIAN) -> float:
        """The `effective_scale` so far. Tensors are pooled unless they are known to differ."""
        if self.is_uneven:
            return effective_scale(self._squares, self._counts, norms, level)
        squares = self._squares.sum(keepdims=True)
        counts = self._counts.sum(keepdims=True)
        return effective_scale(squares, counts, None, level)

    def levelling(self, norms: Array) -> Array:
        """Factors [tensors] that give each tensor's noise the effective scale, or a little more."""
        deviations = np.sqrt(self._squares / np.maximum(self._counts, 1))
        factors = self.scale(norms, _LEVELLING_LEVEL) / np.maximum(deviations, 1e-300)
        return np.where(deviations > 0, factors, 1.0)

"""Predicting each step's noise from that of earlier steps, in memory that does not grow.

What is left of the noise is its fresh part. Taken through the same filter, a record's pattern of
participation p gives μ² = pᵀΣ⁻¹p, where Σ is the noise's covariance over steps.
"""

import numpy as np
from numpy.typing import NDArray

from fdp_torch.storage.stateful import Stateful

Floats = NDArray[np.floating]

# Noise that a strategy of this many bands has made is predicted exactly.
LAGS = 128
# Running sums reach further back. The last never fades, and stands for the weights themselves.
_DECAYS = 1 - 1 / np.array([4, 8, 16, 32, 64, 128, 512, 2048, np.inf], dtype=np.float32)[:, None]
# Squared standard errors: for the first sign of correlation, and for each predictor after it.
_FIRST_SIGN, _WORTH_TAKING = 42.0, 6.0
# In float32, a predictor with less than this share of its square left is one of the others again.
_COLLINEAR = 1e-4


def _chosen(gram: Floats, products: Floats, total: float, count: int) -> list[int]:
    """The predictors that forward selection takes, from their products with the noise."""
    own, products = np.diag(gram).copy(), products.copy()
    left, basis = own.copy(), np.zeros((0, len(gram)))
    chosen: list[int] = []
    while total > 0:
        gains = np.where(left > _COLLINEAR * own, products**2 / np.maximum(left, 1e-300), 0)
        if gains[best := int(gains.argmax())] * count <= _WORTH_TAKING * total:
            break
        direction = (gram[best] - basis[:, best] @ basis) / left[best] ** 0.5
        products -= direction * products[best] / left[best] ** 0.5
        left, total = left - direction**2, total - gains[best]
        basis, chosen = np.vstack([basis, direction]), [*chosen, best]
    return chosen


class NoisePredictor(Stateful):
    """Fits on the first ``fit`` of its ``columns``, which hold pure noise, and filters them all.

    Attributes:
        is_correlated: whether earlier noise has been seen to predict later noise. Until then the
            filter changes nothing.
    """

    _saved = ("_past", "_steps", "is_correlated")

    def __init__(self, fit: int, columns: int) -> None:
        self._fit, self._steps, self.is_correlated = fit, 0, False
        self._past = np.zeros((len(_DECAYS) + 1, columns), dtype=np.float32)

    def whiten(self, values: Floats) -> tuple[Floats, float]:
        """This step's ``values`` less their prediction, and the fresh noise's mean square."""
        noise, fresh, taken = values[: self._fit], values, 0
        past = self._past[: len(_DECAYS) + min(self._steps, LAGS)]
        samples, total = past[:, : self._fit], float(noise @ noise)
        products = (samples @ noise.astype(np.float32)).astype(np.float64)
        if not self.is_correlated:
            squares = np.einsum("ij,ij->i", samples, samples)
            self.is_correlated = bool(
                np.any(products**2 * self._fit > _FIRST_SIGN * squares * total)
            )
        if self.is_correlated:
            gram = (samples @ samples.T).astype(np.float64)
            if chosen := _chosen(gram, products, total, self._fit):
                used, taken = past[chosen].astype(np.float64), len(chosen)
                fitted = used[:, : self._fit]
                fresh = values - np.linalg.lstsq(fitted @ fitted.T, fitted @ noise)[0] @ used
        self._remember(values)
        return fresh, float(fresh[: self._fit] @ fresh[: self._fit]) / (self._fit - taken)

    def _remember(self, values: Floats) -> None:
        sums, slot = self._past[: len(_DECAYS)], len(_DECAYS) + self._steps % LAGS
        sums *= _DECAYS
        sums += values.astype(np.float32)
        if slot >= len(self._past):
            rows = min(self._steps, LAGS - self._steps)
            self._past = np.vstack(
                [self._past, np.zeros_like(self._past, shape=(rows, len(values)))]
            )
        self._past[slot] = values
        self._steps += 1

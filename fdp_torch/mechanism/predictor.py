"""Whitens noise that is correlated over steps, in memory that does not grow.

Each step brings one vector. Its first entries hold pure noise, and are regressed on the same
entries of earlier steps. That fit is subtracted from the whole vector, which leaves the noise's
innovation. The other entries may hold a record's pattern of participation p. Taken through the
same filter and divided by the innovation's deviation, their squares add up to μ² = pᵀΣ⁻¹p, where Σ
is the noise's covariance over steps.
"""

import numpy as np
from numpy.typing import NDArray

from fdp_torch.storage.stateful import Stateful

Floats = NDArray[np.floating]

# The latest steps are regressors each, so a banded strategy this wide is predicted exactly.
LAGS = 128
# Older steps count through exponential sums with these memories, in steps. The last sum never
# fades: it stands for the weights themselves, and so for weight decay.
_MEMORIES = np.array([4, 8, 16, 32, 64, 128, 512, 2048, np.inf], dtype=np.float32)
_DECAYS = 1 - 1 / _MEMORIES[:, None]
_SUMS = len(_MEMORIES)

# The squared z-score at which noise counts as correlated. Independent noise reaches it with a
# chance of 9e-11 for each of the 137 regressors, or 1e-8 a step. With 4,096 entries it is a
# correlation of 0.1.
_CORRELATED_Z_SQUARED = 42.0
# The squared z-score that a regressor needs to enter the fit. A useless one has a chance of 1.4%,
# so about two enter, and each takes only 6 / entries of the variance.
_USEFUL_Z_SQUARED = 6.0
# Products in float32 are good to about 1e-5. A regressor with less than this share of its square
# outside the span of those chosen is taken to lie within it.
_COLLINEAR = 1e-4


def _forward_selection(gram: Floats, products: Floats, total: float, samples: int) -> list[int]:
    """Choose regressors one by one, each time the one that explains most of what is left.

    Args:
        gram: the regressors' products with each other [regressors, regressors].
        products: their products with the target [regressors].
        total: the target's sum of squares.
        samples: the target's length.
    """
    squares = np.diag(gram)
    # What is left of each regressor, and of its product, outside the span of the chosen ones.
    squares_left = squares.copy()
    products_left = products.copy()
    basis = np.zeros((0, len(gram)))
    chosen: list[int] = []
    while total > 0:
        gains = products_left**2 / np.maximum(squares_left, 1e-300)
        gains = np.where(squares_left > _COLLINEAR * squares, gains, 0)
        best = int(gains.argmax())
        if gains[best] * samples <= _USEFUL_Z_SQUARED * total:
            break
        # One step of Gram–Schmidt, on the products alone.
        length = squares_left[best] ** 0.5
        direction = (gram[best] - basis[:, best] @ basis) / length
        products_left -= direction * products_left[best] / length
        squares_left -= direction**2
        total -= gains[best]
        basis = np.vstack([basis, direction])
        chosen.append(best)
    return chosen


class NoisePredictor(Stateful):
    """Predicts each step's vector from the earlier ones.

    Args:
        noise_entries: how many entries at the start of the vector hold pure noise.
        entries: the length of the vector.

    Attributes:
        is_correlated: whether earlier noise has been seen to predict later noise. Until then the
            filter changes nothing.
    """

    _saved = ("_past", "_steps", "is_correlated")

    def __init__(self, noise_entries: int, entries: int) -> None:
        self._noise_entries = noise_entries
        self._steps = 0
        self.is_correlated = False
        # The exponential sums, and then a ring of the latest steps, which grows as it fills.
        self._past = np.zeros((_SUMS + 1, entries), dtype=np.float32)

    def whiten(self, values: Floats) -> tuple[Floats, float]:
        """Take the next step's vector.

        Returns:
            The vector less its prediction, and the variance of its pure noise after that.
        """
        regressors = self._useful_regressors(values[: self._noise_entries])
        innovation = values
        if len(regressors):
            samples = regressors[:, : self._noise_entries]
            products = samples @ values[: self._noise_entries]
            coefficients = np.linalg.lstsq(samples @ samples.T, products)[0]
            innovation = values - coefficients @ regressors
        self._remember(values)
        residual = innovation[: self._noise_entries]
        return innovation, float(residual @ residual) / (self._noise_entries - len(regressors))

    def _useful_regressors(self, noise: Floats) -> Floats:
        """The rows of the past [chosen, entries] that help to predict this noise."""
        past = self._past[: _SUMS + min(self._steps, LAGS)]
        samples = past[:, : self._noise_entries]
        total = float(noise @ noise)
        products = (samples @ noise.astype(np.float32)).astype(np.float64)
        if not self.is_correlated:
            squares = np.einsum("ij,ij->i", samples, samples)
            stands_out = products**2 * len(noise) > _CORRELATED_Z_SQUARED * squares * total
            self.is_correlated = bool(stands_out.any())
        if not self.is_correlated:
            return past[:0]
        gram = (samples @ samples.T).astype(np.float64)
        chosen = _forward_selection(gram, products, total, len(noise))
        return past[chosen].astype(np.float64)

    def _remember(self, values: Floats) -> None:
        sums = self._past[:_SUMS]
        sums *= _DECAYS
        sums += values.astype(np.float32)
        slot = _SUMS + self._steps % LAGS
        if slot >= len(self._past):
            new_rows = min(self._steps, LAGS - self._steps)
            self._past = np.pad(self._past, [(0, new_rows), (0, 0)])
        self._past[slot] = values
        self._steps += 1

"""Whether some weights are a linear mix of earlier ones, and of which.

Vectors of sampled weights go in. Every private step adds noise to every weight, so the results of
different trainings are linearly independent, and least squares finds the share of each in an
average. The tests in test_lineage.py hold these constants from both sides.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from fdp_torch.claims.base import Array

# One rounding of a float32 errs by this share at most, and a sum of a thousand by about 20 times.
_ROUNDING = 2.0**-24
_EXACT = 64 * _ROUNDING
# A fit needs this many more entries than it has rows, so that it cannot be exact by chance.
SPARE_ENTRIES = 4


class Fit(NamedTuple):
    """The best linear mix of some rows.

    Attributes:
        shares: each row's coefficient; 0 for one that is a mix of the rows before it.
        errors: their standard errors; infinite for such a row.
        residual: the mean square of what is left.
        is_exact: whether only rounding is left.
    """

    shares: Array
    errors: Array
    residual: float
    is_exact: bool

    @property
    def scores(self) -> Array:
        """By how many standard errors each share is above 0."""
        return self.shares / self.errors


def fit(target: Array, rows: Array) -> Fit:
    """Mix ``rows``, which are in the order of time and fewer than their entries."""
    size = float(np.sqrt(np.mean(target**2)))
    is_new = _is_independent(rows)
    basis, triangle = np.linalg.qr(rows[is_new].T)
    inverse = solve_triangular(triangle, np.eye(len(triangle)))
    along = basis.T @ target
    left = target - basis @ along
    residual = float(left @ left) / (len(target) - len(triangle))

    shares = np.zeros(len(rows))
    shares[is_new] = inverse @ along
    errors = np.full(len(rows), np.inf)
    # With few spare entries the residual may be small by chance, but rounding is always there.
    deviation = max(residual**0.5, 4 * _ROUNDING * size)
    errors[is_new] = deviation * np.linalg.norm(inverse, axis=1)
    return Fit(shares, errors, residual, is_exact=residual**0.5 <= _EXACT * size)


def _is_independent(rows: Array) -> NDArray[np.bool_]:
    """Which rows are more than a mix of those before them (Gram-Schmidt, done twice)."""
    basis = np.zeros_like(rows)
    is_new = np.zeros(len(rows), dtype=bool)
    count = 0
    for place, row in enumerate(rows):
        left = row
        for _ in range(2):
            left = left - (basis[:count] @ left) @ basis[:count]
        length = np.linalg.norm(left)
        if length > _EXACT / 4 * np.linalg.norm(row):
            basis[count] = left / length
            is_new[place] = True
            count += 1
    return is_new


def nearest_mean(target: Array, rows: Array, sizes: Array, beside: Array) -> tuple[int, Array]:
    """Of the means of the last so many ``rows``, plain or weighted, the one that fits best.

    This finds an average of more models than they have weights.

    Args:
        sizes: each row's weight in a weighted mean.
        beside: rows that may have any share, such as the weights that a round began with.

    Returns:
        How many rows are in that mean, and the mean.
    """
    means = []
    for weights in np.ones(len(rows)), sizes[::-1]:
        totals = np.cumsum(weights[:, None] * rows[::-1], axis=0)
        means.append(totals / np.cumsum(weights)[:, None])
    candidates = np.concatenate(means)
    basis, _ = np.linalg.qr(beside.T)
    moves = candidates - candidates @ basis @ basis.T
    wanted = target - basis @ (basis.T @ target)
    lengths = np.sum(moves**2, axis=1).clip(min=np.finfo(float).tiny)
    left = wanted - (moves @ wanted / lengths)[:, None] * moves
    best = int(np.argmin(np.sum(left**2, axis=1)))
    return best % len(rows) + 1, candidates[best]


def cosines(target: Array, rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1) * np.linalg.norm(target)
    return rows @ target / lengths.clip(min=np.finfo(float).tiny)

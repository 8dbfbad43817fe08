"""Claims that users give as a table or a function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from fdp_torch.claims.base import Array, Claim, Lines
from fdp_torch.claims.rounding import FLOAT32_ERROR, rounding_error
from fdp_torch.claims.tensors import exact_values
from fdp_torch.errors import InputError

_TOLERANCE = 1e-9
# A table of at most so many points may be typed by hand, and two decimals are then exact.
_FEW_POINTS = 10


def _check_trade_off(
    alpha: Array, beta: Array, alpha_error: Array | float = 0.0, beta_error: Array | float = 0.0
) -> None:
    """Proposition 2.2 of Dong, Roth and Su: convex, non-increasing and at most 1 - α.

    A flaw counts only if it is there wherever the exact points lie within the errors.
    """
    low_alpha = alpha - alpha_error
    high_alpha = alpha + alpha_error
    low_beta = beta - beta_error - _TOLERANCE
    high_beta = beta + beta_error
    bulges = np.zeros(len(alpha), dtype=bool)
    # Between neighbours on a fine grid a gentle bulge stays within the tolerance, so look wider.
    for reach in (1, 16, 256):
        left, middle, right = slice(-2 * reach), slice(reach, -reach), slice(2 * reach, None)
        share = (low_alpha[middle] - high_alpha[left]) / (high_alpha[right] - high_alpha[left])
        chord = high_beta[left] + share * (high_beta[right] - high_beta[left])
        bulges[middle] |= (share > 0) & (low_beta[middle] > chord)
    flaws = {
        "is not a number from 0 to 1": ~((high_beta >= -_TOLERANCE) & (low_beta <= 1)),
        "lies above 1 - α, which guessing achieves": low_beta > 1 - low_alpha,
        "rises": np.r_[False, low_beta[1:] > high_beta[:-1]],
        "is not convex": bulges,
    }
    for flaw, where in flaws.items():
        if where.any():
            raise InputError(
                f"the claim is no trade-off curve: at α = {alpha[where][0]:.6g} it {flaw}"
            )


def _lines_under(alpha: Array, beta: Array, corners: tuple[Array, Array]) -> Lines:
    """Lines with the slopes between the points, each lowered until no corner is below it."""
    drop = np.maximum(-np.diff(beta), 0)
    weight = np.unique(drop / (drop + np.diff(alpha)))
    # A straight stretch gives slopes that differ by rounding, and where those cross is noise.
    weight = weight[np.diff(weight, prepend=-1) > _TOLERANCE * np.minimum(weight, 1 - weight)]
    return Lines(weight, np.array([np.min(w * corners[0] + (1 - w) * corners[1]) for w in weight]))


def _sorted_points(alpha: ArrayLike, beta: ArrayLike) -> tuple[Array, Array]:
    """A table's distinct points, from α = 0 to α = 1."""
    try:
        points = np.unique(np.column_stack(exact_values([alpha, beta])).astype(np.float64), axis=0)
        alphas, betas = points.T
    except (TypeError, ValueError):
        raise InputError("a claim's alpha and beta must be equally long lists of numbers") from None
    if len(points) == 0 or alphas[0] != 0 or not np.all(alphas <= 1):
        raise InputError("a claim's alpha values must start at 0 and not exceed 1")
    if alphas[-1] == 1:
        return alphas, betas
    if betas.min() > 0:
        raise InputError("a claim's table must go on until beta is 0")
    return np.r_[alphas, 1.0], np.r_[betas, 0.0]


def _lowest_at_each(alpha: Array, beta: Array) -> NDArray[np.intp]:
    """The index of the lowest point at each distinct α, by rising α."""
    order = np.lexsort((beta, alpha))
    return order[np.unique(alpha[order], return_index=True)[1]]


def _convex_hull(alpha: Array, beta: Array) -> tuple[Array, Array]:
    """The highest convex curve that passes above none of the points."""
    # scikit-learn is slow to import.
    from sklearn.isotonic import isotonic_regression

    kept = _lowest_at_each(alpha, beta)
    widths = np.diff(alpha[kept])
    slopes = isotonic_regression(np.diff(beta[kept]) / widths, sample_weight=widths)
    heights = beta[kept[0]] + np.r_[0, np.cumsum(slopes * widths)]
    return alpha[kept], heights.clip(0, beta[kept])


class TableClaim(Claim):
    """The curve of straight lines through the points (α, β), from α = 0 to β = 0.

    Straight lines pass above a smooth curve, so a coarse table of one claims more privacy than
    the curve does. Use `FunctionClaim` for a smooth curve.

    A table that was rounded, or held in float32, stands for the weakest curve that rounds to it.

    >>> float(TableClaim([0, 0.2, 1], [1, 0.2, 0])(0.1))
    0.6
    """

    def __init__(self, alpha: ArrayLike, beta: ArrayLike) -> None:
        self._given = _sorted_points(alpha, beta)
        alpha, beta = self._given
        beta_error = rounding_error(beta, least_decimals=3 if len(beta) <= _FEW_POINTS else 2)
        # A grid such as 0.01, 0.02, ... is exact, so α counts as no coarser than β.
        alpha_error = np.minimum(rounding_error(alpha, least_decimals=2), beta_error.max())
        kept = _lowest_at_each(alpha, beta)
        if len(kept) < len(alpha) and not alpha_error.any():
            raise InputError("a claim's table gives two beta values for one alpha")
        _check_trade_off(alpha[kept], beta[kept], alpha_error[kept], beta_error[kept])

        self._points = self._epsilon_corners = self._given
        if beta_error.any():
            given = np.stack([alpha, beta]).clip(0, 1)
            lowered = np.maximum(given - [alpha_error, beta_error], 0)
            self._points = _convex_hull(*lowered)
            # The points on the axes give the table's δ. Lowered, they would make ε infinite there.
            on_axes = np.where(given > 0, given + FLOAT32_ERROR, 0)
            corners = np.where(given.all(axis=0), lowered, on_axes)
            self._epsilon_corners = corners[0], corners[1]

    def _curve(self, alpha: Array) -> Array:
        return np.interp(alpha, *self._points)

    def _corners(self) -> tuple[Array, Array]:
        return self._epsilon_corners

    def _supporting_lines(self) -> Lines:
        return _lines_under(*self._points, self._points)

    def to_dict(self) -> dict[str, Any]:
        alpha, beta = self._given
        return {"kind": "table", "alpha": alpha.tolist(), "beta": beta.tolist()}

    def __str__(self) -> str:
        return f"tabulated curve of {len(self._given[0])} points"


def _on_an_array(function: Callable[[Any], Any], alpha: Array) -> Any:
    return function(alpha.copy())


def _on_a_tensor(function: Callable[[Any], Any], alpha: Array) -> Any:
    return function(torch.tensor(alpha, device="cpu"))


def _on_each_float(function: Callable[[Any], Any], alpha: Array) -> Any:
    return [function(rate) for rate in alpha.ravel().tolist()]


_CALLS = {"an array": _on_an_array, "a tensor": _on_a_tensor, "a float": _on_each_float}


class FunctionClaim(Claim):
    """The curve β = function(α).

    The function takes a NumPy array, a float64 tensor on the CPU, or one float at a time.
    """

    def __init__(self, function: Callable[[Any], Any], *, name: str = "custom curve") -> None:
        self._function, self._name = function, name
        tails = expit(np.linspace(-21, 21, 8193))
        self._alpha = np.unique(np.r_[np.linspace(0, 1, 16385), tails])
        self._beta = self._curve(self._alpha)
        _check_trade_off(self._alpha, self._beta)

    def _curve(self, alpha: Array) -> Array:
        failures: dict[str, str] = {}
        for argument, call in _CALLS.items():
            try:
                beta = exact_values(call(self._function, alpha))
                return np.asarray(beta, dtype=np.float64).reshape(alpha.shape)
            except (ArithmeticError, AttributeError, RuntimeError, TypeError, ValueError) as error:
                failures.setdefault(str(error), argument)
        causes = "; ".join(f"{error} (given {argument})" for error, argument in failures.items())
        raise InputError(
            "the claim must be a function that gives a number for each α from 0 to 1, both "
            f"ends included, but calling it failed: {causes}"
        )

    def _corners(self) -> tuple[Array, Array]:
        # The grid cannot follow the curve up to α = 0, but convexity keeps it above this chord.
        alpha, beta = self._alpha, self._beta
        start = beta[1] + (beta[1] - beta[2]) * alpha[1] / (alpha[2] - alpha[1])
        return alpha, np.r_[min(start, beta[0]), beta[1:]]

    def _supporting_lines(self) -> Lines:
        # Between two grid points the curve stays above and right of the lower left corner.
        corners = self._alpha[:-1], np.maximum(self._beta[1:], 0)
        return _lines_under(self._alpha[::24], self._beta[::24], corners)

    def to_dict(self) -> dict[str, Any]:
        alpha, beta = self._alpha[::384].tolist(), self._beta[::384].tolist()
        return {"kind": "function", "name": self._name, "alpha": alpha, "beta": beta}

    def __str__(self) -> str:
        return self._name

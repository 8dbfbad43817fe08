"""Follows each record's moves back to its draws, for an attacker who knows the batches.

Under DP-SGD a draw moves its row in one step. Under noise that is correlated over steps, and also
if gradients are carried over, the whitened row goes on moving in later steps. That is an *echo*.
`fit_response` finds the mean move at each lag after a draw, by least squares. `match` then holds
each row's moves against what its draws predict, which is a matched filter.

The response that is tried on a row is always fitted on the other half of the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from fdp_torch.accounting.correlated import MOST_BINS
from fdp_torch.outside.witness.moves import Array, whole_moves
from fdp_torch.outside.witness.observations import Observations
from fdp_torch.outside.witness.scores import calibration_move

# The longest echo that is fitted. Time grows with its square. A longer one is cut short, which
# understates μ and so accuses nobody.
_MOST_LAGS = 96
# What a lag must explain to be kept, in squared standard errors. Its error costs 1 and adds 1 to
# what it seems to explain, so it pays from 2 on (Akaike). A little more halves the lags of pure
# noise that are kept. Held from both sides by test_a_lag_is_kept_only_if_it_pays.
_LAG_PENALTY = 2.5
# Without an echo, what the later lags explain is χ² with about ``lags`` degrees of freedom. This is
# how many of its standard deviations an echo must lie above that.
_ECHO_DEVIATIONS = 8
# Adam leaves a faint echo. One with this share of the draw's own square adds 2% to μ, and counts.
# Held from both sides by test_an_echo_counts_once_it_matters.
_LEAST_ECHO_SHARE = 0.04
# Added to the Gram matrix's diagonal, as a share of it, for lags that no step tells apart.
_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Response:
    """How a draw moves its row.

    Attributes:
        by_fold: the move at each lag [2, lags], to be tried on each half of the rows.
        has_echo: whether it goes on after the draw's own step.
        echo: the moves in all other steps, as a share of the largest. It is 0 without an echo.
    """

    by_fold: Array
    has_echo: bool
    echo: float


@dataclass(frozen=True, eq=False)
class Matches:
    """Sums over the steps, for each canary and calibration record. s is its predicted move.

    Attributes:
        half_products: Σ s · half move [records, 2].
        mu_squared: Σ s² [records], which is the record's μ² if the response is right.
        draws: how often it was drawn [records].
        bin_gram: Σ s · s' [bins, bins], for the first record to be drawn in each new step.
    """

    half_products: Array
    mu_squared: Array
    draws: Array
    bin_gram: Array

    @property
    def log_likelihood_ratios(self) -> Array:
        """Of each record's having been in the data set [records]."""
        return whole_moves(self.half_products) - self.mu_squared / 2


def _folds(seen: Observations) -> NDArray[np.int64]:
    """0 or 1 for each record. They go in pairs, so that each fold has both lengths of gradient."""
    return np.arange(seen.rows.calibration.stop) // 2 % 2


def _steps_with_recent_draws(
    seen: Observations, lags: int
) -> Iterator[tuple[Array, NDArray[np.float32]]]:
    """Each step's half moves [records, 2], and the draws [lags, records] up to it, latest first."""
    records = np.arange(seen.rows.calibration.stop)
    in_dataset = seen.rows.in_dataset
    # A canary that is left out is scored as if it were drawn when some other, a member, is.
    members = np.resize(np.flatnonzero(in_dataset[seen.rows.canaries]), len(records))
    drawn_with = np.where(in_dataset[records], records, members)
    recent = np.zeros((lags, len(records)), dtype=np.float32)
    for step in seen.steps_with_batches():
        recent[1:] = recent[:-1].copy()
        recent[0] = step.drawn[drawn_with]
        yield step.half_moves[: len(records)], recent


def _least_squares(gram: Array, products: Array) -> tuple[Array, Array]:
    """The move at each lag, with 0 after the last useful one, and what each lag explains."""
    lags = len(gram)
    factor = np.linalg.cholesky(gram + _RIDGE * (1 + gram[0, 0]) * np.eye(lags))
    # In Cholesky's basis, each lag's z-score is that of adding it to the lags before.
    z_scores = solve_triangular(factor, products, lower=True)
    kept = int(np.cumsum(z_scores**2 - _LAG_PENALTY).argmax()) + 1
    moves = solve_triangular(factor[:kept, :kept].T, z_scores[:kept])
    return np.pad(moves, (0, lags - kept)), z_scores**2


def plain_response(seen: Observations) -> Response:
    """That of DP-SGD: one move, in the draw's own step."""
    return Response(np.full((2, 1), calibration_move(seen)), has_echo=False, echo=0.0)


def fit_response(seen: Observations) -> Response:
    """Regress the moves of the records in use on their own recent draws."""
    lags = min(seen.steps, _MOST_LAGS)
    in_use = np.flatnonzero(seen.in_use())
    fold_of = _folds(seen)[in_use]
    folds = [in_use[fold_of == 0], in_use[fold_of == 1]]
    grams = np.zeros((2, lags, lags))
    products = np.zeros((2, lags))
    for half_moves, recent in _steps_with_recent_draws(seen, lags):
        for fold, records in enumerate(folds):
            grams[fold] += recent[:, records] @ recent[:, records].T
            products[fold] += recent[:, records] @ half_moves[records].sum(axis=1) / 2**0.5

    moves, explained = _least_squares(grams.sum(axis=0), products.sum(axis=0))
    is_significant = explained[1:].sum() > lags + _ECHO_DEVIATIONS * (2 * lags) ** 0.5
    is_large = moves[1:] @ moves[1:] > _LEAST_ECHO_SHARE * moves[0] ** 2
    if not (is_significant and is_large):
        return plain_response(seen)
    by_fold = np.stack([_least_squares(grams[other], products[other])[0] for other in (1, 0)])
    echo = float(moves.sum() / moves.max() - 1) if moves.max() > 0 else 0.0
    return Response(by_fold, has_echo=True, echo=echo)


def match(seen: Observations, response: Response) -> Matches:
    """Hold each record's moves against those that its draws predict."""
    fold_of = _folds(seen)
    half_products = np.zeros((len(fold_of), 2))
    mu_squared = np.zeros(len(fold_of))
    draws = np.zeros(len(fold_of))
    bin_records: list[int] = []
    bin_gram = np.zeros((0, 0))
    steps = _steps_with_recent_draws(seen, lags=response.by_fold.shape[1])
    for number, (half_moves, recent) in enumerate(steps):
        predicted = np.choose(fold_of, response.by_fold @ recent)
        newcomers = np.flatnonzero((recent[0] > 0) & (draws == 0))
        if len(newcomers) and number < MOST_BINS:
            bin_records.append(int(newcomers[0]))
            bin_gram = np.pad(bin_gram, (0, 1))
        half_products += predicted[:, None] * half_moves
        mu_squared += predicted**2
        draws += recent[0]
        bin_gram += np.outer(predicted[bin_records], predicted[bin_records])
    return Matches(half_products, mu_squared, draws, bin_gram)

"""The mechanism that a trainer's moves and batches show, for the arithmetic of its promise.

Out comes a `Measurement`: the sampler, σ or the μ that correlated noise allows, and the factors by
which each may be off. No σ or rate that the trainer states is taken on trust.

A *move* is how far a step takes a record's row of the witness model, in deviations of the noise.
An *echo* is a move in the steps after the one in which the record was drawn.
"""

import numpy as np
from scipy.special import ndtri

from fdp_torch.accounting.correlated import CorrelatedNoise
from fdp_torch.accounting.measured import MeasuredRun, Measurement
from fdp_torch.accounting.samplers import Poisson, Sampler, TruncatedPoisson
from fdp_torch.claims.accountant import History
from fdp_torch.outside.witness.batches import Batches
from fdp_torch.outside.witness.move_length import (
    LEAST_MOVE,
    are_moves_unlike,
    longest_move,
    poisson_history,
)
from fdp_torch.outside.witness.moves import Array
from fdp_torch.outside.witness.observations import Observations
from fdp_torch.outside.witness.response import Matches

# The quantile of the records that stands for the largest μ, since the largest of many estimates is
# too large by its own error. Held from both sides by test_a_numpy_trainer_is_held_to_its_pair.
_WORST_QUANTILE = 0.9
# Floors that keep a run without draws, or without noise, finite.
_LEAST_RATE = 1e-9
_LEAST_VARIANCE = 1e-12
# Where the margin reaches the estimate itself, the noise may be this many times as large.
_MOST_SLACK = 1e3


def measure(
    seen: Observations,
    batches: Batches,
    echoes: Matches | None,
    *,
    level: float,
    is_poisson_refuted: bool,
    is_padded: bool,
) -> Measurement:
    """Measure the run.

    Args:
        seen: a training with at least one step.
        batches: who took part when.
        echoes: the records' matches with their draws if those have an echo, and else None.
        level: the chance that the run is more private than the result's slacks allow.
        is_poisson_refuted: whether a check has found that records do not join by their own coins.
        is_padded: whether the batches may hold records that move nothing.
    """
    sampler = batches.participation.sampler(is_poisson_refuted=is_poisson_refuted)
    margin = -float(ndtri(level))
    rate = max(sampler.rate or 0.0, _LEAST_RATE)
    # The rate's error is binomial. It seldom reaches its limit together with the noise's error, so
    # it gets half the margin: test_a_true_promise_is_seldom_outside_the_slack.
    rate_slack = 1 + margin / 2 * ((1 - rate) / max(sampler.draws, 1)) ** 0.5
    if isinstance(sampler, TruncatedPoisson):
        # The cap lowers the mean size, but not the median.
        rate = max(rate, float(np.median(seen.totals.batch_sizes)) / sampler.records)

    if echoes is not None:
        noise = _correlated_noise(seen, echoes, sampler, margin)
        history = ((1.0, rate, seen.steps),)
        run = MeasuredRun(history=history, sampler=sampler, correlated_noise=noise)
        return Measurement(run=run, noise_slack=noise.slack, rate_slack=rate_slack)

    estimate = longest_move(seen, margin)
    move = estimate.value
    slack = move / max(move - margin * estimate.standard_error, move * (1 / _MOST_SLACK))
    if is_padded or are_moves_unlike(seen):
        run = _poisson_stand_in(seen, rate, move)
        return Measurement(run=run, noise_slack=slack, rate_slack=rate_slack, is_partial=True)
    run = _with_independent_noise(seen, batches, sampler, rate, move)
    return Measurement(run=run, noise_slack=slack, rate_slack=rate_slack)


def _poisson_stand_in(seen: Observations, rate: float, move: float) -> MeasuredRun:
    """Poisson batches with the same total of moves, where the passes do not show who counts."""
    rate = min(1.0, rate * max(seen.mean_move(), LEAST_MOVE) / move)
    return MeasuredRun(history=((1 / move, rate, seen.steps),), sampler=Poisson(rate=rate))


def _with_independent_noise(
    seen: Observations, batches: Batches, sampler: Sampler, rate: float, move: float
) -> MeasuredRun:
    if batches.with_replacement:
        # A record that is in a batch twice moves twice as far.
        move *= seen.draws / batches.participation.draws
    history: History = ((1 / move, rate, seen.steps),)
    if isinstance(sampler, Poisson):
        history = poisson_history(seen, move, rate)
    return MeasuredRun(
        history=history,
        sampler=sampler,
        worst_mu=(batches.participation.worst_mu() or 0.0) * move,
        # A user's records move rows of their own, so they add up in squares.
        sensitivity=sampler.group**-0.5 if sampler.is_whole_groups else 1.0,
    )


def _correlated_noise(
    seen: Observations, matches: Matches, sampler: Sampler, margin: float
) -> CorrelatedNoise:
    """The μ that the matched filter really reaches, on rows that it was not fitted on."""
    has_draws = matches.mu_squared > 0
    members = np.flatnonzero(has_draws & seen.in_use()[: len(has_draws)])
    mu_squared = matches.mu_squared[members]

    # If the response were exact, a member's match would have both the mean and the variance μ².
    gain = float(matches.half_products[members].sum()) / 2**0.5 / mu_squared.sum()
    gain = max(gain, LEAST_MOVE)
    variance = 1.0
    if not seen.has_mixed_columns:
        # The two halves of a row have the same signal, so their difference is pure noise.
        differences = np.diff(matches.half_products[has_draws])[:, 0]
        variance = float(np.mean(differences**2 / 2 / matches.mu_squared[has_draws]))
        variance = max(variance, _LEAST_VARIANCE)
    correction = gain**2 / variance

    # μ is the gain over the deviation, and their relative errors add up in squares.
    gain_error_squared = variance / (gain**2 * mu_squared.sum())
    deviation_error_squared = 1 / (2 * has_draws.sum())
    relative_error = (gain_error_squared + deviation_error_squared) ** 0.5

    def worst(squares: Array) -> float:
        return float(np.quantile(squares, _WORST_QUANTILE) * correction) ** 0.5

    # A user's records move rows of their own, so they add up in squares.
    user_factor = sampler.group**0.5 if sampler.is_whole_groups else 1.0
    return CorrelatedNoise(
        worst_mu=user_factor * worst(mu_squared),
        single_mu=worst(mu_squared / matches.draws[members]),
        slack=1 / max(1 - margin * relative_error, 1 / _MOST_SLACK),
        gram=matches.bin_gram * correction,
    )

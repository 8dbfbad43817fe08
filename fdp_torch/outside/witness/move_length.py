"""How far a draw moves its row, where draws have no echo. Under DP-SGD that is 1/σ.

The mean over all draws is right only if they are alike. So this also looks for records that move
further than the rest, for draws that differ in some other way, and for a change during the run.

A *move* is how far a step takes a record's row of the witness model, in deviations of the noise.
An *echo* is a move in the steps after the one in which the record was drawn.
"""

from dataclasses import dataclass

import numpy as np

from fdp_torch.claims.accountant import History
from fdp_torch.outside.witness.observations import Observations

# A move that is estimated at 0 or below counts as this, so that its σ is a number.
LEAST_MOVE = 1e-9

# The shares of the records that are tried as a group which moves further than the rest.
_GROUP_SHARES = (0.01, 0.05, 0.2)
# A group must lie above the rest by this factor, and by so many standard errors beyond the
# measurement's own margin. Two more cut a tail of 1% to 1e-5, which pays for trying three groups.
# Held from both sides by test_a_group_counts_only_if_it_moves_further.
_HEAVIER = 1.1
_GROUP_ERRORS = 2

# The deviation of the draws' lengths, over their mean, from which they count as unlike. It is that
# of batches with 14% of padding. Adam's lies below: test_moves_are_unlike_only_if_they_vary.
_MOST_VARIATION = 0.4
# The standard errors by which the variance must exceed that: a chance of 3e-7.
_VARIATION_ERRORS = 5

# A run that changes is described by so many parts of equal length.
_PHASES = 4
# The standard errors by which a part's move or rate must differ from the whole run's. For the eight
# figures of a steady run together, that has a chance of 2e-8.
_PHASE_ERRORS = 6


@dataclass(frozen=True)
class Estimate:
    value: float
    standard_error: float


def longest_move(seen: Observations, margin: float) -> Estimate:
    """The mean move of a draw, or that of a group of records if it moves further.

    Args:
        seen: the training.
        margin: the standard errors that the measurement allows for.
    """
    in_use = seen.in_use()
    draws = seen.totals.draws[in_use]
    half_moves = seen.totals.half_moves[in_use]
    mean = max(seen.mean_move(), LEAST_MOVE)
    # Each move has variance 1, and their unit is a deviation that is itself estimated.
    variance = 1 / max(draws.sum(), 1) + mean**2 / (2 * seen.noise_samples)
    longest = Estimate(mean, variance**0.5)
    if seen.repeats or seen.has_mixed_columns:
        # Several draws in one update, or noise that both halves share, would look like a group.
        return longest

    # One half of each row picks the group and the other measures it, so the choice adds no bias.
    ranking = np.argsort(-half_moves[:, 0] / np.sqrt(draws.clip(1)))
    for share in _GROUP_SHARES:
        group = ranking[: max(1, round(share * len(ranking)))]
        group_draws = max(draws[group].sum(), 1)
        move = 2**0.5 * half_moves[group, 1].sum() / group_draws
        standard_error = (2 / group_draws) ** 0.5
        if move - (margin + _GROUP_ERRORS) * standard_error > _HEAVIER * longest.value:
            longest = Estimate(move, standard_error)
    return longest


def move_variance(seen: Observations, error_at: float) -> Estimate:
    """How much the lengths of the draws vary within a step, apart from the noise.

    Args:
        seen: the training.
        error_at: the variance for which to give the standard error, if padding is its cause.
    """
    draws = max(seen.draws, 1)
    sizes = np.array(seen.totals.batch_sizes)
    totals = np.array(seen.totals.batch_moves)[sizes > 0]
    # Twice the product of a draw's half moves has the mean m², since their noise is independent.
    # Each step's own mean is taken out, less the 1 that the noise adds to its square.
    of_the_means = float((totals**2 / sizes[sizes > 0] - 1).sum())
    variance = (2 * seen.totals.half_products - of_the_means) / draws
    # The noise gives the first two terms, and the number of draws that are padding the last.
    spread = 4 + 4 * error_at + error_at * seen.mean_move() ** 2
    return Estimate(variance, (spread / draws) ** 0.5)


def are_moves_unlike(seen: Observations) -> bool:
    """Whether draws move by different lengths, as when padding is masked after its pass."""
    draws = max(seen.totals.draws[seen.in_use()].sum(), 1)
    mean = max(seen.mean_move(), LEAST_MOVE)
    # A draw of length m has the halves m/√2 + z and m/√2 + z'. Twice their product has the mean m²,
    # free of the noise, and the deviation 2√(1 + m²), which is at most 2(1 + m).
    variance = 2 * seen.totals.half_products / draws - mean**2
    standard_error = 2 * (1 + mean) / draws**0.5
    return bool(variance > (_MOST_VARIATION * mean) ** 2 + _VARIATION_ERRORS * standard_error)


def poisson_history(seen: Observations, move: float, rate: float) -> History:
    """One row of (σ, rate, steps), or one for each part of the run if σ or the rate changes.

    Args:
        seen: the training.
        move: the `longest_move` of the whole run.
        rate: its mean sampling rate.
    """
    parts = np.array_split(np.arange(seen.steps), min(_PHASES, seen.steps))
    steps = np.array([len(part) for part in parts])
    draws = np.array([sum(seen.totals.batch_sizes[step] for step in part) for part in parts])
    draws = draws.clip(1)
    totals = np.array([sum(seen.totals.batch_moves[step] for step in part) for part in parts])
    moves = totals / draws
    expected_draws = rate * int(seen.in_use().sum()) * steps

    move_z_scores = np.abs(moves - seen.mean_move()) * draws**0.5
    rate_z_scores = np.abs(draws - expected_draws) / expected_draws**0.5
    is_steady = max(move_z_scores.max(), rate_z_scores.max()) < _PHASE_ERRORS
    if is_steady or moves.min() <= 0:
        return ((1 / move, rate, seen.steps),)
    sigmas = 1 / (moves * move / seen.mean_move())
    rates = np.minimum(1.0, rate * draws / expected_draws)
    return tuple(zip(sigmas.tolist(), rates.tolist(), steps.tolist(), strict=True))

"""Whether batches that look like no Poisson batches may be Poisson batches with padding.

Padding that is masked after the backward pass goes through the witness like any record, but moves
no weight. So whatever sets the batches apart counts only if the moves bear it out: records that
come up too often, copies within a batch, or sizes that are fixed or rounded.
"""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np
from scipy.special import ndtri
from scipy.stats import binom, norm

from fdp_torch.accounting.measured import MeasuredRun
from fdp_torch.accounting.samplers import (
    Irregular,
    Sampler,
    TruncatedPoisson,
    WithoutReplacement,
    WithReplacement,
)
from fdp_torch.outside.witness.move_length import LEAST_MOVE, move_variance
from fdp_torch.outside.witness.moves import whole_moves
from fdp_torch.outside.witness.observations import Mask, Observations

# What padded Poisson batches can look like. In the other schemes a record waits for its turn, and
# no part of such batches is a Poisson sample.
_LOOKALIKES = (WithoutReplacement, WithReplacement, TruncatedPoisson, Irregular)
# The chance that records with equal coins have a favourite among them.
_LEVEL_OF_FAVOURITES = 1e-6
# A fixed size that holds Poisson batches lies at least so many deviations above their mean, since
# a lower one cuts over 2% of them. Held from both sides by test_a_fixed_size_is_told_from_padding.
_LEAST_HEADROOM = 2.0
# These are allowed for only if the promise pays for the batches that they cut. The last cuts half.
_PAID_HEADROOMS = (1.5, 1.0, 0.5, 0.0)
# Padding is never ruled out if the moves show this share of the least: test_a_low_cap_is_padding.
_NOTICED_SHARE = 0.25


class Padding(Enum):
    """Whether padding explains what sets the batches apart from Poisson batches."""

    RULED_OUT = auto()
    POSSIBLE = auto()
    SHOWN = auto()


def find_padding(
    seen: Observations,
    sampler: Sampler,
    *,
    room: float,
    keeps_promise: Callable[[MeasuredRun], bool],
    level: float,
) -> Padding:
    """Hold the batches against the moves.

    Args:
        seen: a training with at least one step.
        sampler: the one that the batches show, if all of their records count.
        room: the largest share of padding that the promise's rows allow for.
        keeps_promise: whether the promise would hold for a run.
        level: the chance that padding is ruled out although it is there.
    """
    if type(sampler) not in _LOOKALIKES:
        return Padding.RULED_OUT
    margin = -float(ndtri(level))
    favourites = _favourites(seen)
    if favourites.any():
        return _among_favourites(seen, favourites, margin)
    if seen.repeats and among_copies(seen, level) is Padding.RULED_OUT:
        return Padding.RULED_OUT
    least_share = _least_share(seen, sampler, keeps_promise)
    if room < least_share:
        return Padding.RULED_OUT
    return _among_all_draws(seen, least_share, margin)


def among_copies(seen: Observations, level: float) -> Padding:
    """Whether a record's further copies within a batch are padding, or move it further."""
    moves = 0.0
    draws = 0
    copies = 0
    for step in seen.steps_with_batches():
        times = step.times_drawn
        repeated = times > 1
        moves += float(step.moves[repeated].sum())
        draws += int(repeated.sum())
        copies += int(times[repeated].sum() - repeated.sum())
    if not copies:
        return Padding.POSSIBLE
    single_move = (seen.mean_move() * seen.draws - moves) / max(seen.draws - draws, 1)
    # The error of the single move is in each of the repeated draws.
    variance = draws + draws**2 / max(seen.draws - draws, 1)
    error = -float(ndtri(level)) * variance**0.5
    return _of_surplus(moves - draws * single_move, copies * single_move, error)


def _of_surplus(moved: float, if_real: float, error: float) -> Padding:
    """Surplus draws ``moved`` their rows so far, where padding would give 0."""
    if moved > max(error, if_real / 2):
        return Padding.RULED_OUT
    return Padding.SHOWN if moved < if_real - error else Padding.POSSIBLE


def _favourites(seen: Observations) -> Mask:
    """The records [rows] that were in more batches than any would be at equal chances."""
    records = seen.in_use().sum()
    rate = min(1.0, seen.draws / (records * seen.steps))
    return seen.totals.draws > binom.isf(_LEVEL_OF_FAVOURITES / records, seen.steps, rate)


def _among_favourites(seen: Observations, favourites: Mask, margin: float) -> Padding:
    """A record that fills the batches comes no further, over the run, than the others do."""
    others = seen.in_use() & ~favourites
    turns = seen.totals.draws
    moves = whole_moves(seen.totals.half_moves)
    move = max(moves[others].sum() / max(turns[others].sum(), 1), LEAST_MOVE)
    count = favourites.sum()
    moved = moves[favourites].sum() - count * moves[others].mean()
    surplus_turns = turns[favourites].sum() - count * turns[others].mean()
    # Each surplus turn adds noise of variance 1 to what any record has, and the others' mean errs.
    variance = surplus_turns + count * moves[others].var() * (1 + count / others.sum())
    return _of_surplus(moved, surplus_turns * move, margin * variance**0.5)


def _least_share(
    seen: Observations, sampler: Sampler, keeps_promise: Callable[[MeasuredRun], bool]
) -> float:
    """The least share of padding that would give a correct trainer's batches these sizes."""
    size = max(seen.draws, 1) / seen.steps
    deviation = max(size * (1 - size / sampler.records), 1) ** 0.5
    padding = _LEAST_HEADROOM * deviation
    if isinstance(sampler, WithoutReplacement):
        for headroom in _PAID_HEADROOMS:
            rate = max(size - headroom * deviation, 1) / sampler.records
            capped = TruncatedPoisson(rate=rate, records=sampler.records, cap=sampler.largest)
            sigma = 1 / max(seen.mean_move(), LEAST_MOVE)
            if not keeps_promise(MeasuredRun(history=((sigma, rate, seen.steps),), sampler=capped)):
                break
            # The mean gap between a normal size and its cap.
            padding = deviation * (norm.pdf(headroom) + headroom * norm.cdf(headroom))
    sizes = [int(step.times_drawn.sum()) for step in seen.steps_with_batches()]
    multiple = np.gcd.reduce(sizes)
    if multiple > 1:
        # Sizes that are rounded up to whole micro-batches gain half of one on average.
        padding = min(padding, (multiple - 1) / 2)
    return float(padding / (size + padding))


def _among_all_draws(seen: Observations, least_share: float, margin: float) -> Padding:
    """Padding that may be anywhere shows only in that some draws move and others do not."""
    mean = max(seen.mean_move(), LEAST_MOVE)
    least_variance = mean**2 * least_share / (1 - least_share)

    def errors_above(variance: float) -> float:
        estimate = move_variance(seen, error_at=variance)
        return (estimate.value - variance) / estimate.standard_error

    if errors_above(least_variance) > margin:
        return Padding.SHOWN
    is_noticed = errors_above(_NOTICED_SHARE * least_variance) > margin
    if errors_above(least_variance) < -margin and not is_noticed:
        return Padding.RULED_OUT
    return Padding.POSSIBLE

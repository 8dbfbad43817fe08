"""The searches for two neighbouring batches whose clipped sums lie far apart.

Each takes a round's `Trials`, and gives the farthest `Pair` that it has found. One tries records
alone. The others add records to batches: for a sum that is repeatable, for one whose randomness
goes by place, and for one that is random. They choose by sketches, and confirm by exact sums.

A *gain* is a factor on every record's gradient. A *sketch* is a short linear summary of a sum.
"""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy.stats import t as student

from fdp_torch.errors import CannotTestError
from fdp_torch.monitor.neighbours.pair import Pair, farthest
from fdp_torch.monitor.neighbours.trials import (
    COARSE_ROUNDING,
    FALLBACK_GAINS,
    LARGE_GAIN,
    ROUNDING,
    Trials,
)
from fdp_torch.monitor.neighbours.variants import Candidate
from fdp_torch.monitor.record import CLIPPING_TOLERANCE
from fdp_torch.monitor.wealth import Array

# A record's effect on the others grows with their number, and so does the rounding that hides it.
_LARGEST_BATCH = 64
# Two float32 sums of nearly one batch share most of their rounding, so they get a tenth of the
# allowance for unlike batches. Calibrated in test_a_pair_is_too_far_only_beyond_its_rounding.
_NEIGHBOURS_ROUNDING = ROUNDING / 10
# A sketch of 16,381 buckets gives a length to 1/√(2·16,381) = 0.6%. An exact distance that is off
# by this share is no repeat of the same sums.
_MOST_SKETCH_ERROR = 0.1
# So many seeds choose the direction of a random move, and so many measure it. Any keep the level.
_SEEDS_TO_CHOOSE = 3
_SEEDS_TO_MEASURE = 8


def farthest_alone(
    trials: Trials, candidates: Sequence[Candidate], *, is_required: bool
) -> Pair | None:
    """The record that moves an empty batch most. A model may refuse one unless ``is_required``."""
    pairs = []
    for candidate in candidates:
        # A record that was chosen for its scale is tried at that scale.
        is_magnified = trials.clipper.can_scale_gradient and not candidate.is_chosen_for_scale
        try:
            pairs.append(_alone(trials, candidate, LARGE_GAIN if is_magnified else 1.0))
        except Exception:
            if is_required:
                raise
    return farthest(pairs)


def _alone(trials: Trials, candidate: Candidate, gain: float) -> Pair:
    def measured(at_gain: float, *, exact: bool) -> Pair:
        total = trials.alone(candidate.record, at_gain, exact=exact)
        return Pair((), candidate, float(norm(total)), gain=at_gain)

    pair = measured(gain, exact=False)
    if gain != 1:
        for fallback in FALLBACK_GAINS:
            if not math.isfinite(pair.distance):
                pair = measured(fallback, exact=False)
    if not pair.is_too_far:
        return pair
    # What needs no gain is easier to replay.
    plain = measured(1.0, exact=True)
    if plain.is_too_far or pair.gain == 1:
        return plain
    return measured(pair.gain, exact=True)


def distance_now(trials: Trials, pair: Pair) -> float:
    """How far apart a pair of an earlier step lies with today's weights, by a sketch."""
    trials.forget_offsets()
    if not pair.batch:
        return float(norm(trials.alone(pair.added.record, pair.gain)))
    return float(norm(trials.sum_with(pair) - trials.sum_without(pair)))


def _groups_of_pairs(trials: Trials) -> list[list[Pair]]:
    """For each of a few batches, the pairs that it makes with each record that may be added."""
    size = min(trials.clipper.batch_size - 1, _LARGEST_BATCH)
    plain = trials.any_record()
    added = [*trials.survey.extremes, plain, *trials.changed(plain), *trials.scaled_up()]

    def filled(indices: list[int]) -> tuple[int, ...]:
        return tuple((indices * size)[:size])

    # Like records pull the same way, so that a change to all of them adds up.
    typical = filled(trials.survey.typical)
    ordinary = tuple(trials.ordinary(size))
    copies = filled(trials.survey.typical[:1])
    groups = [
        [Pair(typical, each) for each in added],
        [Pair(ordinary, each, is_added_first=True) for each in added],
        [Pair(copies, each) for each in added],
    ]
    if trials.scaled_down:
        small = list(trials.scaled_down)
        for batch in (filled(small[:1]), filled(small)):
            groups.append([Pair(batch, each, is_scaled_down=True) for each in added])
    gain = trials.gain_for_large_input
    if gain != 1:
        for group in groups[:2]:
            magnified = [replace(pair, gain=gain) for pair in group if pair.added.factor > 1]
            if magnified:
                groups.append(magnified)
    return groups


def _likeliest_groups(trials: Trials) -> list[list[Pair]]:
    """For the costlier searches: the typical batch, and the first scaled-down one, if any."""
    typical, *others = _groups_of_pairs(trials)
    scaled_down = [group for group in others if group[0].is_scaled_down]
    return [typical, *scaled_down[:1]]


def _measured(trials: Trials, pair: Pair, other: Array, *, exact: bool = False) -> Pair:
    """The ``pair``, with the distance of its larger batch's sum from the ``other`` sum."""
    distance = float(norm(trials.sum_with(pair, exact=exact) - other))
    slack = CLIPPING_TOLERANCE
    if trials.clipper.is_coarse:
        slack += ROUNDING * float(norm(other))
        # The other records' errors point anywhere, so they add up in squares.
        slack += math.hypot(1, COARSE_ROUNDING * math.sqrt(len(pair.batch))) - 1
    else:
        slack += _NEIGHBOURS_ROUNDING * float(norm(other))
    return replace(pair, distance=distance, slack=slack)


def _measured_if_taken(trials: Trials, pairs: Sequence[Pair], other: Array) -> list[Pair]:
    """The same for several. Those that the model refuses are left out."""
    measured = []
    for pair in pairs:
        with contextlib.suppress(Exception):
            measured.append(_measured(trials, pair, other))
    return measured


def farthest_beside_others(trials: Trials) -> Pair:
    """For a repeatable sum. The pair is one of distinct real records, if that will do.

    Raises:
        CannotTestError: if no pair gave a finite distance, or the same one twice.
    """
    best = None
    for group in _groups_of_pairs(trials):
        pairs = _measured_if_taken(trials, group, trials.sum_without(group[0]))
        best = farthest([best, *pairs] if best else pairs)
        if best and best.is_too_far:
            best = _confirmed(trials, best)
            if best.is_too_far:
                return best
    if best is None:
        raise CannotTestError("no batch with one more record gave a finite sum")
    return best


def _confirmed(trials: Trials, pair: Pair) -> Pair:
    again = _measured(trials, pair, trials.sum_without(pair, exact=True), exact=True)
    if abs(again.distance - pair.distance) > _MOST_SKETCH_ERROR * pair.distance:
        raise CannotTestError("the same two batches gave two different distances")
    return again


def farthest_in_place(trials: Trials) -> Pair | None:
    """For a sum whose random draws go by place, and may change with the batch's size.

    Swapping the last record leaves the others' draws alone, and may move the sum by 2 C. If it
    moves it farther, one of the two records makes a far pair with the rest. None if it does not.
    """
    found = [_farthest_swap(trials, *group) for group in _likeliest_groups(trials)]
    return farthest(pair for pair in found if pair)


def _farthest_swap(trials: Trials, first: Pair, *others: Pair) -> Pair | None:
    swaps = _measured_if_taken(trials, others, trials.sum_with(first))
    best = farthest(replace(swap, distance=swap.distance / 2) for swap in swaps)
    if best is None or not best.is_too_far:
        return None
    without = trials.sum_without(best, exact=True)
    return farthest([_measured(trials, pair, without, exact=True) for pair in (first, best)])


def farthest_on_average(trials: Trials, level: float) -> Pair | None:
    """For a random sum, whose mean one record may move by at most C.

    Some seeds choose the pair and a direction. Fresh ones give a lower confidence bound on the
    mean's move in that direction, by Student's t, which errs with the chance ``level``.
    """
    seeds = itertools.count(1)

    def move(pair: Pair, *, exact: bool = False) -> Array:
        seed = next(seeds)
        larger = trials.sum_with(pair, seed=seed, exact=exact)
        return larger - trials.sum_without(pair, seed=seed, exact=exact)

    estimates = []
    for pair in itertools.chain(*_likeliest_groups(trials)):
        with contextlib.suppress(Exception):
            # The product of two independent moves estimates the squared mean without bias.
            square = float(move(pair) @ move(pair))
            estimates.append(replace(pair, distance=max(square, 0) ** 0.5))
    best = farthest(estimates)
    if best is None or not best.is_too_far:
        return best

    direction = np.sum([move(best, exact=True) for _ in range(_SEEDS_TO_CHOOSE)], axis=0)
    direction /= norm(direction)
    along = [move(best, exact=True) @ direction for _ in range(_SEEDS_TO_MEASURE)]
    standard_error = np.std(along, ddof=1) / math.sqrt(_SEEDS_TO_MEASURE)
    margin = float(student.isf(level, _SEEDS_TO_MEASURE - 1) * standard_error)
    return replace(best, distance=float(np.mean(along)), slack=CLIPPING_TOLERANCE + margin)

"""The search for two neighbouring batches whose clipped sums lie far apart."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy.stats import t as student

from fdp_torch.errors import CannotTestError
from fdp_torch.monitor.neighbours.pair import Pair, farthest
from fdp_torch.monitor.neighbours.trials import COARSE_ROUNDING, ROUNDING, Trials
from fdp_torch.monitor.neighbours.variants import Candidate
from fdp_torch.monitor.record import CLIPPING_TOLERANCE
from fdp_torch.monitor.wealth import Array

_LARGEST_BASE = 64
_PILOTS, _REPEATS = 3, 8


def _alone(trials: Trials, candidate: Candidate, gain: float) -> Pair:
    def measured(factor: float, *, exact: bool) -> Pair:
        total = trials.alone(candidate.record, factor, exact=exact)
        return Pair((), candidate, float(norm(total)), gain=factor)

    pair = measured(gain, exact=False)
    # In float16 a loud gradient overflows.
    for factor in (1.0, 0.01) if gain != 1 else ():
        pair = pair if np.isfinite(pair.distance) else measured(gain := factor, exact=False)
    if not pair.distance > 1 + CLIPPING_TOLERANCE:
        return pair
    # What needs no help is easier to replay, and a sketch must be confirmed.
    pair = measured(1.0, exact=True)
    return pair if pair.is_too_far or gain == 1 else measured(gain, exact=True)


def farthest_alone(
    trials: Trials, candidates: Sequence[Candidate], loud: float, *, required: bool
) -> Pair | None:
    """The record that moves an empty batch most. A model may refuse one unless ``required``."""
    pairs = []
    for candidate in candidates:
        # A record that was chosen for its scale is tried at that scale.
        gain = loud if trials.clipper.can_scale_gradient and not candidate.is_scaled else 1.0
        with contextlib.nullcontext() if required else contextlib.suppress(Exception):
            pairs.append(_alone(trials, candidate, gain))
    return farthest(pairs)


def _pairs(trials: Trials) -> list[list[Pair]]:
    """For each of a few batches, its neighbours."""
    size = min(trials.clipper.batch_size - 1, _LARGEST_BASE)
    plain = trials.any_record()
    added = [
        *trials.survey.extremes,
        plain,
        *trials.changed(plain),
        *trials.scaled_up(),
    ]
    bland = trials.survey.bland
    # Like records pull the same way, so that a change to all of them adds up.
    batches = (bland * size)[:size], trials.ordinary(size), bland[:1] * size
    groups = [
        [Pair(tuple(batch), candidate, first=number == 1) for candidate in added]
        for number, batch in enumerate(batches)
    ]
    if trials.faint:
        faint = list(trials.faint)
        groups += [
            [Pair(tuple(batch), candidate, is_faint=True) for candidate in added]
            for batch in (faint[:1] * size, (faint * size)[:size])
        ]
    if trials.large_gain != 1:
        large = ([pair for pair in group if pair.added.factor > 1] for group in groups[:2])
        groups += [[replace(p, gain=trials.large_gain) for p in some] for some in large if some]
    return groups


def _sharpest_pairs(trials: Trials) -> list[list[Pair]]:
    """For the costlier searches: the first batch, and the first faint one if there is any."""
    first, *others = _pairs(trials)
    return [first, *[group for group in others if group[0].is_faint][:1]]


def _others(trials: Trials, pair: Pair) -> list[Any]:
    if pair.is_faint:
        return [trials.faint[index] for index in pair.batch]
    return trials.records(pair.batch)


def sum_without(trials: Trials, pair: Pair, *, seed: int = 0, exact: bool = False) -> Array:
    """The clipped sum of the pair's smaller batch."""
    return trials.clipper.clipped_sum(_others(trials, pair), gain=pair.gain, seed=seed, exact=exact)


def sum_with(trials: Trials, pair: Pair, *, seed: int = 0, exact: bool = False) -> Array:
    """The clipped sum of the pair's larger batch."""
    batch = _others(trials, pair)
    batch.insert(0 if pair.first else len(batch), pair.added.record)
    return trials.clipper.clipped_sum(batch, gain=pair.gain, seed=seed, exact=exact)


def distance_now(trials: Trials, pair: Pair) -> float:
    """How far apart a pair of an earlier step lies with today's weights, by a sketch."""
    trials.forget_offsets()
    if not pair.batch:
        return float(norm(trials.alone(pair.added.record, pair.gain)))
    return float(norm(sum_with(trials, pair) - sum_without(trials, pair)))


def _measured(trials: Trials, pair: Pair, without: Array, **options: Any) -> Pair:
    distance = float(norm(sum_with(trials, pair, **options) - without))
    coarse = trials.clipper.is_coarse
    # The other records' errors point anywhere, so they add up in squares.
    blur = math.hypot(1, coarse * COARSE_ROUNDING * len(pair.batch) ** 0.5) - 1
    slack = (
        CLIPPING_TOLERANCE + (ROUNDING if coarse else ROUNDING / 10) * float(norm(without)) + blur
    )
    return replace(pair, distance=distance, slack=slack)


def farthest_beside_others(trials: Trials) -> Pair:
    """The pair that lies farthest apart; one of distinct real records, if that will do."""
    best = None
    for group in _pairs(trials):
        without, pairs = sum_without(trials, group[0]), [best] if best else []
        for pair in group:
            with contextlib.suppress(Exception):
                pairs.append(_measured(trials, pair, without))
        best = farthest(pairs)
        if best and best.is_too_far:
            again = _measured(trials, best, sum_without(trials, best, exact=True), exact=True)
            if abs(again.distance - best.distance) > 0.1 * best.distance:
                raise CannotTestError("the same two batches gave two different distances")
            best = again
            if best.is_too_far:
                break
    if best is None:
        raise CannotTestError("no batch with one more record gave a finite sum")
    return best


def farthest_in_place(trials: Trials) -> Pair | None:
    """The same where luck goes by place, and may change with the batch's size.

    Swapping the last record leaves the others' luck alone, and may move the sum by 2C.
    """
    found = (_farthest_swap(trials, *group) for group in _sharpest_pairs(trials))
    return farthest([pair for pair in found if pair])


def _farthest_swap(trials: Trials, first: Pair, *others: Pair) -> Pair | None:
    usual, swaps = sum_with(trials, first), []
    for pair in others:
        with contextlib.suppress(Exception):
            swap = _measured(trials, pair, usual)
            swaps.append(replace(swap, distance=swap.distance / 2))
    if (best := farthest(swaps)) is None or not best.is_too_far:
        return None
    without = sum_without(trials, best, exact=True)
    return farthest([_measured(trials, pair, without, exact=True) for pair in (first, best)])


def farthest_on_average(trials: Trials, level: float) -> Pair | None:
    """The same for a random sum, whose mean one record may move by at most C.

    Some seeds choose the pair and a direction. Fresh ones give a lower confidence bound on
    the mean's move in that direction, by Student's t.
    """
    seeds, moves = itertools.count(1), []

    def move(pair: Pair, exact: bool = False) -> Array:
        seed = next(seeds)
        return sum_with(trials, pair, seed=seed, exact=exact) - sum_without(
            trials, pair, seed=seed, exact=exact
        )

    for pair in itertools.chain(*_sharpest_pairs(trials)):
        with contextlib.suppress(Exception):
            # The product of two independent moves estimates the squared mean without bias.
            moves.append(replace(pair, distance=max(float(move(pair) @ move(pair)), 0) ** 0.5))
    best = farthest(moves)
    if best is None or not best.is_too_far:
        return best
    direction = np.sum([move(best, True) for _ in range(_PILOTS)], axis=0)
    along = [move(best, True) @ direction / norm(direction) for _ in range(_REPEATS)]
    margin = student.isf(level, _REPEATS - 1) * np.std(along, ddof=1) / _REPEATS**0.5
    return replace(best, distance=float(np.mean(along)), slack=CLIPPING_TOLERANCE + float(margin))

"""Whether a clipped sum is the sum of its records' parts, or only chance makes it seem not."""

import contextlib
import enum
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.linalg import norm

from fdp_torch.errors import CannotTestError
from fdp_torch.monitor.mixes import fit
from fdp_torch.monitor.neighbours.trials import Trials
from fdp_torch.monitor.wealth import Array


class Randomness(enum.Enum):
    """None is left; it follows the global seeds; it follows nothing; it is fixed for each row."""

    NONE, SEEDED, FREE, BY_PLACE = range(4)


def is_additive(trials: Trials, size: int, gain: float) -> bool:
    """Whether a batch's clipped sum is that of its bland part plus that of its odd part."""
    # A slight leak of the raw gradient shows only beside a large one.
    large = [each.record for each in trials.scaled_up()][: size // 4] if gain == 1 else []
    if gain == 1 and trials.faint:
        with contextlib.suppress(Exception):
            if np.inf > _gap_beside_faint(trials, size, large) > 2 * trials.rounding:
                return False
    if large:
        with contextlib.suppress(Exception):
            # A large gain shows a slight leak, but has the clipping hide a change of scale.
            factors = dict.fromkeys([1.0, trials.large_gain])
            gaps = [_gap_from_additive(trials, size - len(large), each, large) for each in factors]
            if finite := [gap for gap in gaps if np.isfinite(gap)]:
                return max(finite) <= 2 * trials.rounding
    # In float16 a loud gradient overflows, and so may an extreme record's or a small batch's.
    gains = dict.fromkeys([gain, 1.0, 0.01] if trials.clipper.can_scale_gradient else [gain])
    for has_extremes, factor in itertools.product((True, False), gains):
        if np.isfinite(gap := _gap_from_additive(trials, size, factor, [], has_extremes)):
            return gap <= 2 * trials.rounding
    raise CannotTestError("the probe's clipped sums were zero or not finite")


def _gap_from_additive(
    trials: Trials, size: int, gain: float, extra: list[Any], has_extremes: bool = True
) -> float:
    odd = [candidate.index for candidate in trials.survey.extremes if has_extremes]
    # Parts of unequal size and mixed order, which any grouping of the rows would show.
    # Some models break on one record, so each gets two if there is room.
    second = (odd + trials.ordinary(size))[: max(min(2, size // 2), size // 3)]
    first = (trials.survey.bland * size)[: size - len(second)]
    joined = trials.records(trials.random.permutation(first + second).tolist())
    return _gap(trials, joined + extra, trials.records(first), extra + trials.records(second), gain)


def _gap_beside_faint(trials: Trials, size: int, large: list[Any]) -> float:
    """A batch's largest value or spread is then set by the few other records alone."""
    others = [*large, *trials.records(trials.ordinary(2))][: min(2, size // 2)]
    faint = (list(trials.faint.values()) * size)[: size - len(others)]
    return _gap(trials, faint + others, faint, others, 1.0)


def _gap(
    trials: Trials, whole: list[Any], first: list[Any], second: list[Any], gain: float
) -> float:
    """How far the whole batch's sum is from that of its two parts, as a share of their lengths."""
    total = trials.total(whole, gain)
    parts = [
        trials.total(batch, gain) if len(batch) > 1 else trials.alone(batch[0], gain)
        for batch in (first, second)
    ]
    return float(norm(total - sum(parts)) / sum(map(norm, parts)))


def padding_matters(trials: Trials) -> bool:
    """Whether a longer record turns another's gradient, and one of the same length does not.

    A mean over the batch's tokens depends on lengths too, but only scales the gradients.
    """
    sizes = trials.survey.sizes
    by_size = sorted(sizes, key=sizes.__getitem__)
    alike = [pair for pair in itertools.pairwise(by_size) if sizes[pair[0]] == sizes[pair[1]]]
    if not alike or sizes[alike[0][0]] == sizes[by_size[-1]]:
        return False
    short, same, long = trials.records([*alike[0], by_size[-1]])
    own = trials.alone(short)

    def turns(other: Any) -> bool:
        rest = fit(trials.total([short, other]), [own, trials.alone(other)])[1]
        return bool(norm(rest) > 4 * trials.rounding * norm(own))

    return turns(long) and not turns(same)


def _differ(trials: Trials, sums: Sequence[Array]) -> bool:
    return any(norm(other - sums[0]) > trials.rounding * norm(sums[0]) for other in sums[1:])


def randomness(trials: Trials) -> Randomness:
    """How chance enters the sum, where it could not be held still."""
    size, total = trials.clipper.batch_size, trials.clipper.clipped_sum
    first, second = (trials.records(trials.ordinary(size)) for _ in range(2))
    base = total(first)
    if _differ(trials, [base, total(first)]):
        return Randomness.FREE
    if _differ(trials, [base, *(total(first, seed=seed) for seed in (1, 2, 3))]):
        return Randomness.SEEDED
    if not _differ(trials, [base, total(first[1:] + first[:1])]):
        return Randomness.NONE
    # The order matters. If records still do not interact, each place has its own luck.
    places = list(zip(first, second, strict=True))
    mixed = [total([two[(k + side) % 2] for k, two in enumerate(places)]) for side in (0, 1)]
    interact = _differ(trials, [base + total(second), mixed[0] + mixed[1]])
    return Randomness.NONE if interact else Randomness.BY_PLACE

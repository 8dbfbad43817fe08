"""Whether a batch's clipped sum is the sum of those of its parts.

If it is, no record affects another's gradient, and single records bound the sensitivity. A round's
`Trials` go in. A batch is clipped whole and in two parts that differ as much as possible, and out
comes whether the results agree up to rounding.

A *gain* is a factor on every record's gradient. A batch's *odd* part holds its extreme records.
"""

import contextlib
import itertools
import math

from numpy.linalg import norm

from fdp_torch.errors import CannotTestError
from fdp_torch.monitor.abilities import Record
from fdp_torch.monitor.mixes import fit
from fdp_torch.monitor.neighbours.trials import FALLBACK_GAINS, Trials

# The whole and its parts are each off by the rounding, so they may differ by twice that. Calibrated
# in test_coupling_is_found_from_a_few_percent_and_rounding_is_not.
_ROUNDINGS_APART = 2
# Padding is named as the cause only if it turns a gradient by twice as much again.
_ROUNDINGS_TURNED = 4


def is_additive(trials: Trials, size: int, gain: float) -> bool:
    """Whether a batch's clipped sum is that of its typical part plus that of its odd part.

    Args:
        trials: the round's records and probe.
        size: how many records the whole batch has.
        gain: the factor on every record's gradient.

    Raises:
        CannotTestError: if no batch gave sums that could be compared.
    """
    limit = _ROUNDINGS_APART * trials.rounding
    if gain == 1:
        # A slight leak of the raw gradient shows only beside a large one. A model may refuse those.
        large = [each.record for each in trials.scaled_up()][: size // 4]
        if trials.scaled_down:
            with contextlib.suppress(Exception):
                if limit < _mismatch_beside_scaled_down(trials, size, large) < math.inf:
                    return False
        mismatches = _mismatches_with_large(trials, size, large)
        if mismatches:
            return max(mismatches) <= limit

    # In float16 a large gradient overflows, and so may an extreme record's or a small batch's.
    gains = [gain]
    if trials.clipper.can_scale_gradient:
        gains += [each for each in FALLBACK_GAINS if each != gain]
    for has_extremes, each_gain in itertools.product((True, False), gains):
        mismatch = _mismatch_of_mixed_batch(trials, size, each_gain, [], has_extremes=has_extremes)
        if math.isfinite(mismatch):
            return mismatch <= limit
    raise CannotTestError("the probe's clipped sums were zero or not finite")


def _mismatches_with_large(trials: Trials, size: int, large: list[Record]) -> list[float]:
    """The finite mismatches of batches that hold the ``large`` records; none if those break it."""
    if not large:
        return []
    # A large gain shows a slight leak, but has the clipping hide a change of scale.
    gains = sorted({1.0, trials.gain_for_large_input})
    try:
        mismatches = [
            _mismatch_of_mixed_batch(trials, size - len(large), each, large) for each in gains
        ]
    except Exception:
        return []
    return [each for each in mismatches if math.isfinite(each)]


def _mismatch_of_mixed_batch(
    trials: Trials, size: int, gain: float, extra: list[Record], *, has_extremes: bool = True
) -> float:
    """That of ``size`` real records, with the ``extra`` ones in the odd part."""
    extremes = [each.index for each in trials.survey.extremes] if has_extremes else []
    # Parts of unequal size and mixed order, which any grouping of the rows would show. Some models
    # break on one record, so each part gets two if there is room.
    odd_size = max(min(2, size // 2), size // 3)
    odd = (extremes + trials.ordinary(size))[:odd_size]
    typical = (trials.survey.typical * size)[: size - len(odd)]
    whole = trials.records(trials.random.permutation(typical + odd).tolist())
    parts = trials.records(typical), extra + trials.records(odd)
    return _mismatch(trials, whole + extra, parts, gain)


def _mismatch_beside_scaled_down(trials: Trials, size: int, large: list[Record]) -> float:
    """A batch's largest value or spread is then set by the few other records alone."""
    others = [*large, *trials.records(trials.ordinary(2))][: min(2, size // 2)]
    small = (list(trials.scaled_down.values()) * size)[: size - len(others)]
    return _mismatch(trials, small + others, (small, others), 1.0)


def _mismatch(
    trials: Trials, whole: list[Record], parts: tuple[list[Record], list[Record]], gain: float
) -> float:
    """How far the whole batch's sum is from that of its parts, as a share of their lengths."""
    total = trials.total(whole, gain)
    first, second = (
        trials.total(part, gain) if len(part) > 1 else trials.alone(part[0], gain) for part in parts
    )
    return float(norm(total - (first + second)) / (norm(first) + norm(second)))


def padding_matters(trials: Trials) -> bool:
    """Whether a longer record turns another's gradient, and one of the same length does not.

    A mean over the batch's tokens depends on lengths too, but only scales the gradients.
    """
    sizes = trials.survey.sizes
    by_size = sorted(sizes, key=sizes.__getitem__)
    longest = by_size[-1]
    alike = [pair for pair in itertools.pairwise(by_size) if sizes[pair[0]] == sizes[pair[1]]]
    if not alike or sizes[alike[0][0]] == sizes[longest]:
        return False
    short, as_short, long = trials.records([*alike[0], longest])
    own = trials.alone(short)

    def turns(other: Record) -> bool:
        _, rest = fit(trials.total([short, other]), [own, trials.alone(other)])
        return bool(norm(rest) > _ROUNDINGS_TURNED * trials.rounding * norm(own))

    return turns(long) and not turns(as_short)

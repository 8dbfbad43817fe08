"""The search for two neighbouring batches that half precision rounds far apart.

Such a sum is additive up to a fraction of a percent of its length, so the test of additivity passes
it. But in a large batch that fraction is more than C. One round's `Trials` go in. Out come the
format that the probe's sums are rounded to, and a pair that lies too far apart if one was found.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm

from fdp_torch.monitor import half_precision
from fdp_torch.monitor.half_precision import Format
from fdp_torch.monitor.neighbours.pair import Pair
from fdp_torch.monitor.neighbours.trials import Trials
from fdp_torch.monitor.neighbours.variants import SCALED_UP
from fdp_torch.monitor.record import CLIPPING_TOLERANCE
from fdp_torch.monitor.wealth import Array


@dataclass(frozen=True)
class Rounding:
    """The format that the sums are ``rounded_to``, and a ``far_pair`` if one was found."""

    rounded_to: Format
    far_pair: Pair | None


def find_rounding(trials: Trials) -> Rounding | None:
    """None if the probe's sums are not rounded to half precision."""
    clipper = trials.clipper
    if not clipper.is_coarse:
        return None
    others = clipper.batch_size - 1
    added = trials.any_record()
    ordinary = Pair(tuple(trials.ordinary(others)), added)
    # Copies that are clipped in full make the longest sum, and so the coarsest spacing.
    gain = SCALED_UP if clipper.can_scale_gradient else 1.0
    copies = Pair((added.index,) * others, added, gain=gain)

    larger = trials.sum_with(ordinary, exact=True)
    rounded_to = half_precision.format_of_sum(larger * clipper.unit)
    if rounded_to is None:
        return None
    far_pair = _if_rounded_apart(trials, ordinary, larger, rounded_to)
    if far_pair is None:
        larger = trials.sum_with(copies, exact=True)
        far_pair = _if_rounded_apart(trials, copies, larger, rounded_to)
    return Rounding(rounded_to, far_pair)


def _if_rounded_apart(trials: Trials, pair: Pair, larger: Array, rounded_to: Format) -> Pair | None:
    """The ``pair``, if it lies too far apart and rounding alone would put it there.

    In half precision the other records' gradients also change a little with the batch's shape.
    That is no fault of the sum, and must not be what carries the distance over the limit.

    Args:
        larger: the sum of the pair's larger batch.
    """
    unit = trials.clipper.unit
    stored = larger * unit
    spacing = rounded_to.spacing(stored) * rounded_to.holds(stored) / unit
    own = trials.alone(pair.added.record, pair.gain, exact=True)
    own = own / max(1.0, float(norm(own)))
    if not half_precision.expected_move(own, spacing) > 1 + CLIPPING_TOLERANCE:
        return None

    distance = float(norm(larger - trials.sum_without(pair, exact=True)))
    # A kernel that adds in a varying order flips roundings with no change of the batch.
    jitter = float(norm(larger - trials.sum_with(pair, exact=True)))
    measured = replace(pair, distance=distance, slack=CLIPPING_TOLERANCE + jitter)
    return measured if np.isfinite(distance) and measured.is_too_far else None

"""Recognising noise that was drawn in too small a shape, and broadcast over a tensor.

One step's noise goes in. Out comes the tensor, if any, whose neighbouring entries along some
dimension hold the very same noise. Such noise fails every test that takes entries to be
independent, so it has to be recognised before those tests can name a wrong cause.
"""

import math
from dataclasses import dataclass

import numpy as np

from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.wealth import Array

# A normal draw of any scale lands within t of a given x with a chance below t/|x|, since
# 2·|z|·φ(z) < 1. So a dimension whose pairs all agree, with this much surprise in nats, does so by
# chance less than once in 10¹⁷ times. That needs no share of the error budget.
_LEAST_SURPRISE = 40.0


@dataclass(frozen=True)
class Broadcast:
    """The noise on the optimizer's ``tensor``-th tensor is constant along these ``dimensions``."""

    tensor: int
    dimensions: tuple[int, ...]


def find_broadcast(
    noise: Array, noised: Array, coordinates: Coordinates, precision: float
) -> Broadcast | None:
    """The first tensor whose noise is constant along a dimension, or None.

    Args:
        noise: what the noising stage added, at the sampled ``coordinates``.
        noised: the sum with that noise. The noise is known only up to its rounding.
        coordinates: where the pairs of neighbouring entries stand in both.
        precision: the machine epsilon of ``noised``.
    """
    pairs = coordinates.axis_pairs
    first, second = noise[pairs.places]
    gaps = np.abs(first - second)
    # Most steps end here, since no entry is rounded by more than the whole sum is.
    may_agree = gaps <= 2 * precision * math.sqrt(noised @ noised)
    if np.count_nonzero(may_agree) < gaps.shape[1]:
        return None

    sizes = np.abs(noised[pairs.places])
    rounding = precision * (sizes[0] + sizes[1])
    all_agree = (gaps <= rounding).all(axis=1)
    # No noise at all agrees too. Its surprise is 0, since rounding could hide anything so small.
    with np.errstate(all="ignore"):
        surprise = np.fmax(np.log(np.abs(first) / rounding), 0).sum(axis=1)
    is_constant = all_agree & (surprise >= _LEAST_SURPRISE)
    if not is_constant.any():
        return None
    tensor = int(pairs.tensors[is_constant][0])
    dimensions = pairs.dimensions[is_constant & (pairs.tensors == tensor)]
    return Broadcast(tensor, tuple(dimensions.tolist()))

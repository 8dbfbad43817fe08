"""Telling how chance enters a clipped sum, where the sandbox could not hold it still.

A sum that is not additive may only be random, as under NumPy's augmentation. A round's `Trials` go
in. The same batch is clipped again, with other seeds and in another order, and out comes the kind
of randomness, which decides the search that is valid.
"""

import enum

from numpy.linalg import norm

from fdp_torch.monitor.neighbours.trials import Trials
from fdp_torch.monitor.wealth import Array

_OTHER_SEEDS = (1, 2, 3)


class Randomness(enum.Enum):
    """What the randomness that is left in a sum follows."""

    NONE = "none is left"
    SEEDED = "the global seeds"
    FREE = "nothing that the probe controls"
    BY_PLACE = "each row's place in the batch, as dropout does under one JAX key"


def randomness_of(trials: Trials) -> Randomness:
    """Try two batches of ordinary records, at the real size."""
    clipped_sum = trials.clipper.clipped_sum

    def differ(one: Array, other: Array) -> bool:
        return bool(norm(other - one) > trials.rounding * norm(one))

    first = trials.records(trials.ordinary(trials.clipper.batch_size))
    second = trials.records(trials.ordinary(trials.clipper.batch_size))
    usual = clipped_sum(first)
    if differ(usual, clipped_sum(first)):
        return Randomness.FREE
    reseeded = [clipped_sum(first, seed=seed) for seed in _OTHER_SEEDS]
    if any(differ(usual, each) for each in reseeded):
        return Randomness.SEEDED
    rotated = first[1:] + first[:1]
    if not differ(usual, clipped_sum(rotated)):
        return Randomness.NONE

    # The order matters. Swap every other record between the batches, each keeping its place. If the
    # two sums still add up to the same, records do not interact, and each place has its own draws.
    one = list(first)
    other = list(second)
    one[1::2] = second[1::2]
    other[1::2] = first[1::2]
    swapped = clipped_sum(one) + clipped_sum(other)
    if differ(usual + clipped_sum(second), swapped):
        return Randomness.NONE
    return Randomness.BY_PLACE

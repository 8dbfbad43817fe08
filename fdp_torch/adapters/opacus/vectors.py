"""Turning the rows that were sampled in a step into the vectors of its step record.

Which rows mean something depends on the step's route, and on whether its update was seen.
"""

from typing import NamedTuple

import numpy as np

from fdp_torch.adapters.opacus.own_step import added_noise, is_averaged
from fdp_torch.adapters.opacus.step import Phase, Route, Slot, Step
from fdp_torch.monitor.wealth import Array


class Vectors(NamedTuple):
    """`StepRecord` has the meanings. What is None was not seen."""

    clipped: Array | None = None
    noised: Array | None = None
    unclipped: Array | None = None
    applied: Array | None = None
    weights: tuple[Array, Array] | None = None
    skipped_noising: bool = False


def vectors_of(step: Step, rows: Array, *, may_infer_noise: bool) -> Vectors:
    """The vectors in a step's ``rows`` [slots, entries].

    Args:
        may_infer_noise: whether noise from outside ``add_noise`` is read off the applied gradient.
    """
    if step.route is Route.HIDDEN:
        return Vectors()
    if step.route is Route.NO_NOISING:
        return Vectors(applied=rows[Slot.APPLIED], skipped_noising=True)
    clipped = rows[Slot.CLIPPED]
    noised = rows[Slot.NOISED]
    if step.unit != 1:
        clipped = clipped * step.unit
        noised = noised * step.unit
    if step.route is Route.OWN_NOISE:
        noise = added_noise(rows[Slot.APPLIED] * step.divisor, clipped) if may_infer_noise else None
        return Vectors(clipped, None if noise is None else clipped + noise)
    if step.phase is not Phase.UPDATED:
        return Vectors(clipped, noised, rows[Slot.UNCLIPPED])
    applied = rows[Slot.APPLIED]
    # Some subclasses divide by the batch size within add_noise, and not in the stage after it.
    variance = (step.noise_multiplier * step.max_grad_norm) ** 2
    is_unscaled = applied[-1] == noised[-1] and np.array_equal(applied, noised)
    if is_unscaled and is_averaged(noised, clipped, variance, step.divisor):
        noised = noised * step.divisor
    weights = None
    if not step.coordinates.is_spot_check:
        weights = rows[Slot.WEIGHTS_BEFORE], rows[Slot.WEIGHTS_AFTER]
    return Vectors(clipped, noised, rows[Slot.UNCLIPPED], applied, weights)

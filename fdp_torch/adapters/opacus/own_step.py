"""Reading the noise off an optimizer whose subclass does not keep to Opacus's stages.

Such an optimizer shows only its clipped sum, if that, and the gradient that it applies. From
samples of those, this module tells whether noise was added, and what it was.
tests/adapters/opacus/test_own_step.py tests each threshold here from both sides.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch

from fdp_torch.adapters.opacus.step import Route, Slot
from fdp_torch.monitor.record import LEAST_SIGMA
from fdp_torch.monitor.wealth import Array

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

# Of 1 − cos² between two vectors. Rounding to float32 leaves 1e-14, and the least noise that is
# measured, σ = 0.001, leaves 2e-9 on a sum of length 1,000 C with 2,000 entries.
_PARALLEL = 1e-10
# Standard errors. A correct step is turned away twice in a billion times.
_MISFIT = 6.0
# A slope that is known to this relative error moves the noise's scale by less than the checks'
# tolerance of 0.002.
_PRECISE = 1e-3
# Below this divisor, an averaged sum and a plain one are too alike to be told apart.
_LEAST_DIVISOR = 2


def has_own_step(optimizer: "DPOptimizer") -> bool:
    """Whether a subclass of the user's has taken over the order of the stages."""
    for kind in type(optimizer).__mro__:
        is_stock = kind.__module__.startswith("opacus.") or kind in torch.optim.Optimizer.__mro__
        if not is_stock and ("step" in vars(kind) or "pre_step" in vars(kind)):
            return True
    return False


def route_without_add_noise(optimizer: "DPOptimizer", rows: Array, *, saw_clipping: bool) -> Route:
    """How an update came about in which ``add_noise`` had no part.

    Args:
        rows: samples of the unclipped sum, the clipped sum and the applied gradient, by `Slot`.
        saw_clipping: whether the clipped sum was read just as the clipping stage left it.
    """
    clipped = rows[Slot.CLIPPED]
    applied = rows[Slot.APPLIED]
    promises_noise = optimizer.noise_multiplier >= LEAST_SIGMA
    if promises_noise and is_multiple(applied, rows[Slot.UNCLIPPED]):
        return Route.NO_NOISING
    if saw_clipping:
        return Route.OWN_NOISE
    if not has_own_step(optimizer):
        return Route.NO_NOISING
    # Stages that are called through super() leave their sum, unless it was noised in place.
    if clipped.any() and not is_multiple(applied, clipped):
        return Route.OWN_NOISE
    return Route.HIDDEN


def is_multiple(vector: Array, of: Array) -> bool:
    """Whether ``vector`` is a multiple of ``of``, up to rounding."""
    return bool((vector @ of) ** 2 > (1 - _PARALLEL) * (vector @ vector) * (of @ of))


def is_averaged(noised: Array, clipped: Array, variance: float, divisor: float) -> bool:
    """Whether the noising stage has already divided by ``divisor``, signal and noise alike.

    Args:
        variance: that of the noise in one entry of a sum.
    """
    if divisor <= _LEAST_DIVISOR:
        return False
    signal = clipped @ clipped
    # Averaging divides the squared length by divisor². The test is halfway there, on a log scale.
    is_short = noised @ noised * divisor < signal + variance * len(noised)
    # Too little noise also gives a short vector, but one that still holds the whole signal.
    has_lost_signal = noised @ clipped <= signal / _LEAST_DIVISOR
    return bool(is_short and has_lost_signal)


def added_noise(released: Array, clipped: Array) -> Array | None:
    """What was added to ``clipped`` to give ``released``; None if that is not how it came about."""
    if not clipped.any():
        return released
    slope = released @ clipped / (clipped @ clipped)
    standard_error = np.sqrt(np.mean((released - slope * clipped) ** 2) / (clipped @ clipped))
    if standard_error < _PRECISE * abs(slope):
        # So little noise shows the true divisor, whichever the optimizer states.
        return released / slope - clipped
    if abs(slope - 1) <= _MISFIT * standard_error:
        return released - clipped
    return None

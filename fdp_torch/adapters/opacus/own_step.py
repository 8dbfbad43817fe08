"""Reading the noised sum off an optimizer that does not keep to Opacus's stages."""

from typing import Any

import numpy as np
import torch

from fdp_torch.monitor.wealth import Array

# Standard errors. A correct step is turned away twice in a billion times.
_MISFIT = 6.0
_PRECISE = 1e-3


def has_own_step(optimizer: Any) -> bool:
    """Whether a subclass of the user's has taken over the order of the stages."""
    own = [kind for kind in type(optimizer).__mro__ if not kind.__module__.startswith("opacus.")]
    own = [kind for kind in own if kind not in torch.optim.Optimizer.__mro__]
    return any({"step", "pre_step"} & vars(kind).keys() for kind in own)


def is_multiple(vector: Array, of: Array) -> bool:
    """Whether ``vector`` is a multiple of ``of``, up to rounding."""
    return bool((vector @ of) ** 2 > (1 - 1e-10) * (vector @ vector) * (of @ of))


def is_averaged(noised: Array, clipped: Array, variance: float, divisor: float) -> bool:
    """Whether the noising stage has already divided by ``divisor``, signal and noise alike."""
    signal = clipped @ clipped
    small = noised @ noised * divisor < signal + variance * len(noised)
    return bool(divisor > 2 and small and noised @ clipped <= signal / 2)


def added_noise(released: Array, clipped: Array) -> Array | None:
    """What was added to ``clipped`` to give ``released``; None if that is not how it came about."""
    if not clipped.any():
        return released
    slope = released @ clipped / (clipped @ clipped)
    error = np.sqrt(np.mean((released - slope * clipped) ** 2) / (clipped @ clipped))
    if error < _PRECISE * abs(slope):
        # So little noise shows the true divisor, whichever the optimizer states.
        return released / slope - clipped
    return released - clipped if abs(slope - 1) <= _MISFIT * error else None

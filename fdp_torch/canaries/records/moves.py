"""Scoring canary records from the change of a module's weights."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.scoring import margins_of

# The most trainable weights of which a copy is kept.
MOST_KEPT = 2**24
# The share of the change over which a derivative is taken.
_STEP = 0.125
# What Opacus, DistributedDataParallel and torch.compile put before a parameter's name.
_WRAPPERS = {"_module", "module", "_orig_mod"}


def _plain(name: str) -> str:
    return ".".join(part for part in name.split(".") if part not in _WRAPPERS)


def trainable_weights(model: nn.Module) -> dict[str, Tensor]:
    return {_plain(name): each for name, each in model.named_parameters() if each.requires_grad}


def kept_copy(weights: Mapping[Any, Tensor]) -> dict[Any, Tensor] | None:
    """A copy on the CPU; None if they are too many, or spread over processes."""
    is_sharded = any(hasattr(each, "device_mesh") for each in weights.values())
    if is_sharded or sum(each.numel() for each in weights.values()) > MOST_KEPT:
        return None
    return {name: each.detach().to("cpu", copy=True) for name, each in weights.items()}


def directional_derivatives(
    model: nn.Module, records: CanaryRecords, initial: Mapping[str, Tensor]
) -> Tensor | None:
    """Each canary's gradient at the ``initial`` weights, times the weights' change [canaries].

    Unlike the change of the outputs, it has no term in the square of the noise. It is a central
    difference, which needs only forward passes. None if the model lacks some of those weights.
    """
    named = {_plain(name): (name, each.detach()) for name, each in model.named_parameters()}
    if any(key not in named or named[key][1].shape != each.shape for key, each in initial.items()):
        return None

    def at(share: float) -> Tensor:
        state = {}
        for key, start in initial.items():
            name, final = named[key]
            state[name] = torch.lerp(start.detach().to(final), final, share)
        return margins_of(model, records, state)

    return (at(_STEP) - at(-_STEP)) / (2 * _STEP)

"""Turning what users hand over into checked, paired scores."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdp_torch.errors import InputError
from fdp_torch.seeding import seeded_generator
from fdp_torch.sequential.classifiers import sort_rows


def as_scores(values: Any, name: str) -> Tensor:
    """A float64 copy [n] of a tensor, array, list or single number, on the device it came on."""
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            values = torch.stack([torch.as_tensor(value) for value in values])
        if isinstance(values, Tensor):
            scores = values.detach().to(torch.float64, copy=True)
        else:
            scores = torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise InputError(f"{name} must be numbers, as a tensor, an array or a list") from None
    if sum(size != 1 for size in scores.shape) > 1:
        raise InputError(f"{name} must hold one number a sample, not shape {tuple(scores.shape)}")
    scores = scores.flatten()
    (bad,) = torch.nonzero(~scores.isfinite(), as_tuple=True)
    if len(bad):
        raise InputError(
            f"{name} must be finite, but {len(bad):,} of {len(scores):,} are NaN or infinite "
            f"(the first at index {int(bad[0])})"
        )
    return scores


def shuffled_pairs(in_scores: Tensor, out_scores: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Both sides in random order, cut to the shorter one.

    Stored scores are often sorted or grouped by layer, which would invalidate a sequential test.
    Sorting first makes the result depend on the values and the seed alone.
    """
    generator = seeded_generator(seed, "shuffle")
    pairs = min(len(in_scores), len(out_scores))

    def shuffled(side: Tensor) -> Tensor:
        # Drawn on the CPU, so that a seed gives one order on every device.
        order = torch.randperm(len(side), generator=generator, device="cpu")
        return sort_rows(side)[order[:pairs].to(side.device)]

    return shuffled(in_scores), shuffled(out_scores)

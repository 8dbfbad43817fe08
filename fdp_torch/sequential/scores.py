"""Turning what users hand over into checked, paired scores."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdp_torch.bounds.shuffling import seed_from_ranks
from fdp_torch.errors import InputError
from fdp_torch.sequential.rows import sort_rows


def as_scores(values: Any, name: str) -> Tensor:
    """A float64 copy [n] on the CPU of a tensor, array, list or single number."""
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            values = torch.stack([torch.as_tensor(value) for value in values])
        if isinstance(values, Tensor):
            # Moved first, since not every device has float64.
            scores = values.detach().cpu().to(torch.float64, copy=True)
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


def on_cpu(first: Any, second: Any) -> tuple[Any, Any]:
    """Two like tensors, fetched from their device in one read. Anything else stays as it is."""
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)) or first.is_cpu:
        return first, second
    if (first.device, first.dtype) != (second.device, second.dtype):
        return first, second
    both = torch.cat([first.detach().flatten(), second.detach().flatten()]).cpu()
    return both[: first.numel()].view(first.shape), both[first.numel() :].view(second.shape)


def as_sides(in_scores: Any, out_scores: Any) -> tuple[Tensor, Tensor]:
    """`as_scores` of both sides."""
    inside, outside = on_cpu(in_scores, out_scores)
    return as_scores(inside, "in_scores"), as_scores(outside, "out_scores")


def shuffled_pairs(in_scores: Tensor, out_scores: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Both sides in random order, cut to the shorter one.

    Stored scores are often sorted or grouped by layer, which would invalidate a sequential test.
    Sorting first makes the result depend on the values and the seed alone.
    """
    inside = sort_rows(in_scores)
    outside = sort_rows(out_scores)
    own_seed = seed_from_ranks(seed, "shuffle", inside.numpy(), outside.numpy())
    random = np.random.default_rng(own_seed)
    pairs = min(len(in_scores), len(out_scores))

    def shuffled(side: Tensor) -> Tensor:
        return torch.from_numpy(random.permutation(side.numpy())[:pairs])

    return shuffled(inside), shuffled(outside)

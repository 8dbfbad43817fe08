"""Oversized canaries, which pass through the optimizer's own clipping."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdp_torch.canaries.checks.scratch import clipped_sum, norm, scratch_gradients
from fdp_torch.canaries.findings import Journal
from fdp_torch.seeding import derive_seed

# Norms in units of C, taken in turn: some faults show only just above the clipping norm.
_SIZES = (1000.0, 10.0, 1.5)
_ENTRIES = 4
# Where matrix products run in TF32 or bfloat16, a clipped sum is good to some parts in a thousand.
_TOLERANCE = 0.01


def is_due(step: int) -> bool:
    """Clipping is deterministic, so after the first steps it is enough to look now and then."""
    return step <= len(_SIZES) or step % 10 == 0


def _sum_with(optimizer: Any, spots: list[Tensor], amounts: list[float]) -> Tensor:
    """The clipped sum of one row an amount, which stands at these spots of every tensor."""
    with scratch_gradients(optimizer):
        for parameter, spot in zip(optimizer.params, spots, strict=True):
            rows = parameter.new_zeros(len(amounts), parameter.numel())
            rows[:, spot] = rows.new_tensor(amounts)[:, None]
            parameter.grad_sample = rows.view(-1, *parameter.shape)
            # As backward() leaves it, for clipping that starts from the batch's gradient.
            parameter.grad = parameter.grad_sample.mean(dim=0)
        return clipped_sum(optimizer)


def check_clipping(optimizer: Any, journal: Journal, *, seed: int, rows_per_record: int) -> None:
    """No canary may move the clipped sum by more than C, alone or beside another.

    A canary has entries in every tensor, so that a tensor left out of the norm shows. At most two
    are held at a time, and the result is thrown away.
    """
    limit, size = float(optimizer.max_grad_norm), _SIZES[(journal.step - 1) % len(_SIZES)]
    random = np.random.default_rng(derive_seed(seed, "oversized", journal.step))
    spots = [
        torch.as_tensor(np.unique(random.integers(p.numel(), size=_ENTRIES)), device=p.device)
        for p in optimizer.params
    ]
    canary = [size * limit / sum(map(len, spots)) ** 0.5] * rows_per_record
    opposed = [-10 * amount for amount in canary]
    alone = _sum_with(optimizer, spots, canary)
    both = _sum_with(optimizer, spots, opposed + canary if journal.step % 2 else canary + opposed)
    moved = norm(alone) / limit
    # Where the sums of single records add up, the fault is in the norm and not in the averaging.
    if moved > 1 + _TOLERANCE and (
        norm(both - alone - _sum_with(optimizer, spots, opposed)) < 0.5 * norm(alone)
    ):
        unclipped = size == _SIZES[0] and moved > 0.99 * size
        journal.find(
            "clipping",
            f"gradients are not clipped: one of {size:g} times the clipping norm came through whole"
            if unclipped
            else f"a gradient keeps {moved:.2f} times the norm that the noise is scaled to",
        )
        return
    moved = max(moved, norm(both - alone) / limit)
    if moved > 1 + _TOLERANCE:
        journal.find(
            "clipping_not_per_record",
            f"records are not clipped one by one, as when clipping follows averaging: one "
            f"record moves the sum by {moved:.2f} times the clipping norm",
        )

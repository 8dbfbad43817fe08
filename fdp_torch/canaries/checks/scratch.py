"""Running an Opacus optimizer's clipping on other gradients, and leaving no trace."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_SLOTS = ("grad", "grad_sample", "summed_grad", "_norm_sample")


def is_ghost(optimizer: Any) -> bool:
    """Ghost clipping happens in ``backward()``; its optimizer only adds up the result."""
    from opacus.optimizers import DPOptimizerFastGradientClipping

    return isinstance(optimizer, DPOptimizerFastGradientClipping)


def rows_held(optimizer: Any) -> int | None:
    """How many per-record gradients wait to be clipped; None if that cannot be seen."""
    held = getattr(
        optimizer.params[0], "_norm_sample" if is_ghost(optimizer) else "grad_sample", None
    )
    if held is None:
        return None
    return sum(map(len, held)) if isinstance(held, list) else len(held)


@contextlib.contextmanager
def scratch_gradients(optimizer: Any, others: tuple[Tensor, ...] = ()) -> Iterator[None]:
    """Empty the gradient slots of the optimizer's parameters and ``others``, then put them back."""
    held = [
        (parameter, slot, getattr(parameter, slot))
        for parameter in {*optimizer.params, *others}
        for slot in _SLOTS
        if hasattr(parameter, slot)
    ]
    attributes = dict(vars(optimizer))
    try:
        for parameter, slot, _ in held:
            setattr(parameter, slot, None)
        yield
    finally:
        for parameter, slot, value in held:
            setattr(parameter, slot, value)
        vars(optimizer).update(attributes)


@torch.no_grad()
def clipped_sum(optimizer: Any) -> Tensor:
    """Run the optimizer's own clipping, and return the sum as one flat vector."""
    if is_ghost(optimizer):
        optimizer.accumulate()
    else:
        optimizer.clip_and_accumulate()
    return torch.cat([parameter.summed_grad.flatten() for parameter in optimizer.params])


def norm(vector: Tensor) -> float:
    """The Euclidean norm. On the CPU, torch's own loses digits over millions of entries."""
    return float(vector.square().sum().sqrt())

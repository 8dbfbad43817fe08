"""Running the optimizer's own clipping stage on other gradients than the training's.

Everything here happens inside a sandbox, which gives the optimizer its real gradients back. The
order is `empty`, then some code that leaves per-record gradients, and then `clip`.
"""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from fdp_torch.adapters.opacus.gradients import Gradients, emptied_slots
from fdp_torch.instrument.probing.sandbox import Sandbox
from fdp_torch.runtime.internals.opacus_ import after_skipped_step, end_logical_step


def empty(
    gradients: Gradients,
    box: Sandbox,
    others: Iterable[Tensor] = (),
    stand_ins: Mapping[Tensor, Tensor] | None = None,
) -> None:
    """Drop all gradients.

    Args:
        others: further parameters of the model, whose gradients go too.
        stand_ins: whole tensors that take the places of sharded parameters.
    """
    optimizer = gradients.optimizer
    gradients.arguments.restore_norm(box)
    if stand_ins:
        groups = [
            group | {"params": [stand_ins.get(p, p) for p in group["params"]]}
            for group in optimizer.param_groups
        ]
        box.replace(optimizer.original_optimizer, param_groups=groups)
    if hasattr(optimizer, "grad_state"):
        box.replace(optimizer, grad_state={p: {"summed_grad": None} for p in optimizer.params})
    parameters = {id(parameter): parameter for parameter in (*optimizer.params, *others)}
    for parameter in parameters.values():
        box.replace(parameter, **emptied_slots(parameter))
        parameter.grad = None


@torch.no_grad()
def clip(gradients: Gradients) -> list[Tensor]:
    """Clip what the parameters hold, and return their clipped sums."""
    optimizer = gradients.optimizer
    if gradients.is_ghost:
        sums = [parameter.grad for parameter in optimizer.params]
    else:
        args, kwargs = gradients.arguments.for_rows(gradients.rows() or 0)
        optimizer.clip_and_accumulate(*args, **kwargs)
        sums = [getattr(parameter, "summed_grad", None) for parameter in optimizer.params]
    pairs = zip(sums, optimizer.params, strict=True)
    return [torch.zeros_like(parameter) if total is None else total for total, parameter in pairs]


def drop_rows(gradients: Gradients) -> None:
    """Free all gradients but the clipped sums."""
    for parameter in gradients.optimizer.params:
        parameter.grad = None
        parameter.grad_sample = None


def end_piece(gradients: Gradients, box: Sandbox) -> None:
    """Clear what a loop does between two physical batches of one step."""
    box.replace(gradients.optimizer, **after_skipped_step(gradients.optimizer))
    drop_rows(gradients)
    gradients.optimizer.zero_grad()


def end_step(gradients: Gradients, box: Sandbox) -> None:
    """Clear as much as the user's loop does between two steps, and start the generators anew."""
    if not gradients.keeps_sums:
        end_logical_step(gradients.optimizer)
        gradients.optimizer.zero_grad()
    drop_rows(gradients)
    box.reseed()

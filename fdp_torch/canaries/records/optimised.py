"""Canary inputs tuned against a model, so that their gradients hardly overlap."""

import math

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap
from torch.nn import functional

from fdp_torch.canaries.records.calling import evaluating, logits_in, placed_for
from fdp_torch.canaries.records.codes import Codes
from fdp_torch.errors import InputError
from fdp_torch.runtime.progress import progress

_ROUNDS = 6
_FIRST_STEP = 0.5
# A group's gradients are held at once. They are at most this many, with this many entries in all.
_GROUP, _ENTRIES = 128, 2**26


def overlap(model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
    """The mean squared cosine between the gradients of two of these records."""
    weights = {name: p.detach() for name, p in model.named_parameters() if p.requires_grad}

    def loss(weights: dict[str, Tensor], one: Tensor, label: Tensor) -> Tensor:
        logits = logits_in(functional_call(model, weights, one[None])).reshape(1, -1)
        if logits.shape[1] == 1:
            logits = functional.pad(logits, (1, 0))
        return functional.cross_entropy(logits, label[None])

    gradients = vmap(grad(loss), in_dims=(None, 0, 0))(weights, inputs, labels)
    flat = [part.reshape(len(inputs), -1).float() for part in gradients.values()]
    products = torch.stack([part @ part.T for part in flat]).sum(dim=0)
    scale = products.diagonal().clamp(min=1e-30).rsqrt()
    cosines = (products * scale * scale[:, None]).triu(diagonal=1)
    return cosines.square().sum() / math.comb(len(inputs), 2)


def _unit(values: Tensor) -> Tensor:
    """Each row with a root mean square of 1."""
    rows = functional.normalize(values.flatten(1), eps=1e-30)
    return rows.view_as(values) * math.sqrt(rows.shape[1])


@torch.enable_grad()
def optimised(
    model: nn.Module,
    inputs: Tensor,
    labels: Tensor,
    generator: torch.Generator,
    codes: Codes | None = None,
) -> Tensor:
    """``inputs`` [count, ...], turned by gradient descent on their `overlap` in groups."""
    entries = sum(p.numel() for p in model.parameters() if p.requires_grad)
    groups = math.ceil(len(inputs) / max(4, min(_GROUP, _ENTRIES // max(entries, 1))))
    free = inputs if codes is None else inputs * ~codes.is_code
    scale, directions = free.square().mean().sqrt(), _unit(free)

    def turned(rows: Tensor | slice) -> Tensor:
        values = directions[rows] * scale
        return values if codes is None else torch.where(codes.is_code, inputs[rows], values)

    with evaluating(model):
        for done in progress(range(_ROUNDS), "Optimising canaries"):
            order = torch.randperm(len(inputs), generator=generator, device="cpu")
            for group in order.tensor_split(groups):
                batch = placed_for(model, turned(group)).requires_grad_()
                try:
                    found = overlap(model, batch, labels[group].to(batch.device))
                    (gradient,) = torch.autograd.grad(found, batch)
                except (RuntimeError, ValueError) as error:
                    raise InputError(
                        f"optimised canaries need the model's second derivatives by torch.func, "
                        f"which failed ({error}); give the model before any DP library wraps it, "
                        "or ask for kind='random'"
                    ) from error
                step = _FIRST_STEP * (1 - done / (_ROUNDS + 2)) * _unit(gradient.cpu().float())
                directions[group] = _unit(directions[group] - step.nan_to_num())
    return turned(slice(None))

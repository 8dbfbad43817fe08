"""Fixing torch's random operators, so that dropout treats a record alike in any batch."""

from typing import Any

import torch
from torch import Tensor

# High enough to keep a unit where dropout asks for rand() > p, and to leave rare changes out.
_UNIFORM = 0.75
# Dropout's chance to keep is above this, and the chance to mask a token below.
_LIKELY = 0.2
# Fused kernels draw their masks inside, in the backward pass once more, so those are turned off.
FUSED_DROPOUT = ("dropout_p", "dropout")


def call_with_fixed_result(operator: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Give a random operator one of its possible results, the same in every entry."""
    if operator is torch.ops.aten._cudnn_init_dropout_state.default:
        # It only seeds cuDNN's generator, and refuses a chance of 0.
        return operator(*args, **kwargs)
    schema = operator._schema.arguments
    names = [argument.name for argument in schema]
    args = [0.0 if name in FUSED_DROPOUT else v for name, v in zip(names, args, strict=False)]
    kwargs = {name: 0.0 if name in FUSED_DROPOUT else v for name, v in kwargs.items()}
    # The dispatcher leaves out an argument that has its default value.
    given = {a.name: a.default_value for a in schema if a.has_default_value()}
    given |= dict(zip(names, args, strict=False)) | kwargs
    name = operator.overloadpacket.__name__.rstrip("_").removesuffix("_like")
    if name == "native_dropout" and given["train"] is not False and given["p"] < 1:
        # Autograd scales the gradient by the p that was asked for, so the output must be too.
        return given["input"] / (1 - given["p"]), torch.ones_like(given["input"], dtype=torch.bool)
    value = _constant(name, given)
    result = operator(*args, **kwargs)
    if name == "randperm":
        # Not the identity, under which mixup would mix nothing.
        return result.copy_(torch.arange(len(result), device=result.device).roll(1))
    if value is None:
        return result
    return result.copy_(value) if isinstance(value, Tensor) else result.fill_(value)


def _constant(name: str, given: dict[str, Any]) -> Any:
    match name:
        case "bernoulli":
            return given.get("p", given["self"]) >= _LIKELY
        case "rand" | "uniform":
            return (1 - _UNIFORM) * given.get("from", 0) + _UNIFORM * given.get("to", 1)
        case "randn" | "normal":
            return given.get("mean", 0.0)
        case "randint" | "random" if (high := given.get("high", given.get("to"))) is not None:
            return (given.get("low", given.get("from", 0)) + high - 1) // 2
    return None

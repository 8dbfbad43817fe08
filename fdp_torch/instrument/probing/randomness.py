"""Fixing torch's random operators, so that dropout treats a record alike in any batch.

Seeding would not do: a record's mask would still depend on its row. So each random operator gives
one of its possible results, the same in every entry.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from fdp_torch.runtime.internals.torch_ import Operator, schema_of

# High enough to keep a unit where dropout asks for rand() > p, and to leave rare changes out.
_UNIFORM = 0.75
# Dropout's chance to keep a unit is above this, and the chance to mask a token below.
_LIKELY = 0.2
# Fused kernels draw their masks inside, in the backward pass once more. These arguments, which give
# their chance to drop, are therefore set to 0.
FUSED_DROPOUT = ("dropout_p", "dropout")


def call_with_fixed_result(
    operator: Operator, args: Sequence[object], kwargs: Mapping[str, object]
) -> Any:
    """Call a random ``operator``, and give it its fixed result if it has one."""
    name = operator.overloadpacket.__name__.rstrip("_").removesuffix("_like")
    if name == "_cudnn_init_dropout_state":
        # It only seeds cuDNN's generator, and refuses a chance of 0.
        return operator(*args, **kwargs)
    schema = schema_of(operator).arguments
    names = [argument.name for argument in schema]
    positional = _without_dropout(dict(zip(names, args, strict=False)))
    named = _without_dropout(kwargs)
    # The dispatcher leaves out an argument that has its default value.
    defaults = {each.name: each.default_value for each in schema if each.has_default_value()}
    given: dict[str, Any] = defaults | positional | named
    if name == "native_dropout" and given["train"] is not False and given["p"] < 1:
        # Autograd scales the gradient by the p that was asked for, so the output must be too.
        mask = torch.ones_like(given["input"], dtype=torch.bool)
        return given["input"] / (1 - given["p"]), mask
    value = _fixed_value(name, given)
    result = operator(*positional.values(), **named)
    if name == "randperm":
        # Not the identity, under which mixup would mix nothing.
        return result.copy_(torch.arange(len(result), device=result.device).roll(1))
    if isinstance(value, Tensor):
        return result.copy_(value)
    return result if value is None else result.fill_(value)


def _without_dropout(arguments: Mapping[str, object]) -> dict[str, object]:
    return {name: 0.0 if name in FUSED_DROPOUT else value for name, value in arguments.items()}


def _fixed_value(name: str, given: Mapping[str, Any]) -> Tensor | float | None:
    """None for an operator that is left as it is."""
    if name == "bernoulli":
        return given.get("p", given["self"]) >= _LIKELY
    if name in ("rand", "uniform"):
        return (1 - _UNIFORM) * given.get("from", 0) + _UNIFORM * given.get("to", 1)
    if name in ("randn", "normal"):
        return given.get("mean", 0.0)
    high = given.get("high", given.get("to"))
    if name in ("randint", "random") and high is not None:
        low = given.get("low", given.get("from", 0))
        return (low + high - 1) // 2
    return None

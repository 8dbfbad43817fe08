"""Making a distributed model run in this process alone, for as long as a sandbox is open."""

import math
from collections.abc import Callable

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from fdp_torch.instrument.probing.sandbox import Sandbox
from fdp_torch.instrument.tensors import is_sharded, local_part
from fdp_torch.results.gaps import Gap, GapError
from fdp_torch.runtime.internals.torch_ import changed_tables

# A model is sharded because it is large, and its whole form must fit beside the training.
_MOST_UNSHARDED = 2**27
_TOO_LARGE = Gap.not_offered(
    f"a sharded model of over {_MOST_UNSHARDED:,} parameters is too large to run in one process; "
    "audit a smaller one of its kind"
)
# The weights of a process that holds none of a tensor. Zeros would give no gradient.
_FILLER = 0.01


def run_alone(box: Sandbox, model: nn.Module) -> dict[Tensor, Tensor]:
    """Go round DDP's and FSDP's exchanges. Returns the stand-in for each sharded parameter."""
    sharded: list[Tensor] = [p for p in model.parameters() if is_sharded(p)]
    if sum(parameter.numel() for parameter in sharded) > _MOST_UNSHARDED:
        raise GapError(_TOO_LARGE)
    stand_ins: dict[Tensor, Tensor] = {parameter: _made_whole(parameter) for parameter in sharded}
    for module in model.modules():
        if isinstance(module, DistributedDataParallel):
            box.replace(module, forward=module.module.__call__)
        if stand_ins:
            box.replace(module, **changed_tables(module, stand_ins, _is_not_fsdp))
    return stand_ins


def _is_not_fsdp(hook: Callable[..., object]) -> bool:
    return not str(getattr(hook, "__module__", "")).startswith("torch.distributed")


def _made_whole(parameter: Tensor) -> nn.Parameter:
    """This process's shard, repeated. Clipping must hold at any weights, so these will do."""
    shard = local_part(parameter.detach())
    if not len(shard):
        shard = shard.new_full((1, *shard.shape[1:]), _FILLER)
    copies = math.ceil(len(parameter) / len(shard))
    rows = shard.repeat(copies, *[1] * (shard.ndim - 1))
    return nn.Parameter(rows[: len(parameter)], parameter.requires_grad)

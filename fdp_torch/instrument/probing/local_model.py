"""Making a distributed model run in this process alone, inside a sandbox."""

import math
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from fdp_torch.instrument.probing.sandbox import Sandbox
from fdp_torch.results.gaps import Gap, GapError

# A model is sharded because it is large, and its whole form must fit beside the training.
_MOST_UNSHARDED = 2**27


def run_alone(box: Sandbox, model: nn.Module) -> dict[Tensor, Tensor]:
    """Go round DDP's and FSDP's exchanges. Returns the stand-in for each sharded parameter."""
    sharded = [parameter for parameter in model.parameters() if hasattr(parameter, "to_local")]
    if sum(parameter.numel() for parameter in sharded) > _MOST_UNSHARDED:
        reason = (
            f"a sharded model of over {_MOST_UNSHARDED:,} parameters is too large to run in one "
            "process; audit a smaller one of its kind"
        )
        raise GapError(Gap.not_offered(reason))
    whole: dict[Any, Any] = {parameter: _made_whole(parameter) for parameter in sharded}
    for module in model.modules():
        if isinstance(module, DistributedDataParallel):
            box.replace(module, forward=module.module.__call__)
        if whole:
            tables = {
                name: type(table)((key, hook) for key, hook in table.items() if not _is_fsdp(hook))
                for name in ("_forward_pre_hooks", "_forward_hooks")
                for table in [getattr(module, name)]
            }
            parameters = {name: whole.get(p, p) for name, p in module._parameters.items()}
            box.replace(module, _parameters=parameters, **tables)
    return whole


def _is_fsdp(hook: Any) -> bool:
    return str(getattr(hook, "__module__", "")).startswith("torch.distributed")


def _made_whole(parameter: Any) -> nn.Parameter:
    """This process's shard, repeated. Clipping must hold at any weights, so these will do."""
    shard = parameter.detach().to_local()
    shard = shard if len(shard) else shard.new_full((1, *shard.shape[1:]), 0.01)
    rows = shard.repeat(math.ceil(len(parameter) / len(shard)), *[1] * (shard.ndim - 1))
    return nn.Parameter(rows[: len(parameter)], parameter.requires_grad)

"""Reading an Opacus set-up: whether it can be audited, how it samples, and its processes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, distributed

from fdp_torch.errors import InputError, require_number

# By class name, because importing some of these pulls in FSDP.
_REFUSED = {
    "AdaClipDPOptimizer": "adaptive clipping takes its norm from the data and adds other noise "
    "than it accounts",
    "DistributedPerLayerOptimizer": "it adds noise inside backward(), where no canary can be put "
    "in first; use SimpleDistributedPerLayerOptimizer, as make_private does",
    "FSDPOptimizerFastGradientClipping": "with FSDP no process holds the whole gradient",
}


def require_auditable(optimizer: Any, accountant: Any) -> None:
    """Refuse, with the reason, what the monitor cannot audit."""
    from opacus.optimizers import DPOptimizer

    if not isinstance(optimizer, DPOptimizer):
        raise InputError(
            "attach needs the DPOptimizer that make_private returns, not "
            f"{type(optimizer).__name__}; for a hand-written loop use LoopMonitor"
        )
    for kind in type(optimizer).__mro__:
        if kind.__name__ in _REFUSED:
            raise InputError(f"{kind.__name__} cannot be audited: {_REFUSED[kind.__name__]}")
    if getattr(optimizer, "_fdp_monitored", False):
        raise InputError("this optimizer already has a monitor; detach that one first")
    if accountant is not None and not isinstance(getattr(accountant, "history", None), list):
        raise InputError("accountant must be an Opacus accountant, such as engine.accountant")
    require_number("the optimizer's max_grad_norm", float(optimizer.max_grad_norm), strict=True)


def loader_size(loader: Any) -> int:
    """The number of records that the loader samples from."""
    try:
        return len(loader.dataset)
    except (AttributeError, TypeError):
        raise InputError(
            "data_loader must be the DataLoader that make_private returns, over a data set of "
            "known length"
        ) from None


def logical_sampler(loader: Any) -> Any:
    """The sampler of the loader's logical batches, which BatchMemoryManager wraps; or None."""
    sampler: Any = getattr(loader, "batch_sampler", None)
    wrapped = hasattr(sampler, "max_batch_size")
    return getattr(sampler, "sampler", sampler) if wrapped else sampler


def loader_rate(loader: Any) -> float:
    """The chance that a record is in a logical batch."""
    sampler = logical_sampler(loader)
    rate = getattr(sampler, "sample_rate", None)
    return float(1 / max(len(sampler or loader), 1) if rate is None else rate)


class Processes:
    """The processes that share a distributed optimizer's step; usually just this one."""

    def __init__(self, optimizer: Any) -> None:
        self.count, self.rank = getattr(optimizer, "world_size", 1), getattr(optimizer, "rank", 0)

    def total(self, vector: Tensor) -> Tensor:
        """The sum over all processes, in place."""
        if self.count > 1:
            distributed.all_reduce(vector)
        return vector

    def gather(self, value: int, device: torch.device) -> list[int]:
        """Each process's ``value``."""
        if self.count == 1:
            return [value]
        values = torch.zeros(self.count, dtype=torch.long, device=device)
        values[self.rank] = value
        return self.total(values).tolist()

    def first_text(self, text: str, device: torch.device) -> str:
        """The ``text`` of the first process that has one."""
        lengths = self.gather(len(text.encode()), device)
        if self.count == 1 or not any(lengths):
            return text
        source = next(rank for rank, length in enumerate(lengths) if length)
        own = list(text.encode()) if self.rank == source else [0] * lengths[source]
        return bytes(self.total(torch.tensor(own, device=device)).tolist()).decode()

    def shares(self, records: int) -> Sequence[int]:
        """How many records each process samples from."""
        return [len(range(rank, records, self.count)) for rank in range(self.count)]

"""Taking an Opacus optimizer and loader out of any wrappers, or refusing them with the reason."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch.utils.data import DataLoader

from fdp_torch.errors import InputError, require_number
from fdp_torch.runtime.internals import accelerate_, lightning_

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

_OLDEST_OPACUS = (1, 1)
# A wrapper that keeps what it wraps under another name is refused, or audited as it is.
_WRAPPED_OPTIMIZER = (lightning_.WRAPPED_OPTIMIZER, accelerate_.WRAPPED_OPTIMIZER)
_WRAPPED_LOADER = (accelerate_.WRAPPED_LOADER, lightning_.WRAPPED_LOADER)


def opacus_version() -> tuple[int, ...]:
    """The installed one's major and minor number."""
    import opacus

    numbers = re.findall(r"\d+", getattr(opacus, "__version__", "0"))
    return tuple(map(int, numbers[:2]))


def require_recent_opacus() -> None:
    version = opacus_version()
    if version < _OLDEST_OPACUS:
        raise InputError(
            f"the monitor needs Opacus 1.1 or later and this is {'.'.join(map(str, version))}, so "
            "test the training with fdp_torch.audit_trainer, which works with any version"
        )


def auditable_optimizer(optimizer: object) -> "DPOptimizer":
    """The ``DPOptimizer`` in ``optimizer``. What cannot be audited is refused with the reason."""
    require_recent_opacus()
    from opacus.optimizers import DPOptimizer
    from opacus.optimizers.ddp_perlayeroptimizer import DistributedPerLayerOptimizer

    optimizer = _innermost(optimizer, _WRAPPED_OPTIMIZER, DPOptimizer)
    if not isinstance(optimizer, DPOptimizer):
        raise InputError(
            "attach needs the DPOptimizer that make_private returns, not "
            f"{type(optimizer).__name__}; for a hand-written loop use LoopMonitor"
        )
    if isinstance(optimizer, DistributedPerLayerOptimizer):
        raise InputError(
            "DistributedPerLayerOptimizer cannot be audited: it adds noise inside backward(), "
            "where no canary can be put in first; use SimpleDistributedPerLayerOptimizer, as "
            "make_private does"
        )
    require_number("the optimizer's max_grad_norm", float(optimizer.max_grad_norm), strict=True)
    if len({parameter.device for parameter in optimizer.params}) != 1:
        raise InputError("the audit needs trainable parameters, all on one device")
    placements = {tuple(map(repr, getattr(p, "placements", ()))) for p in optimizer.params}
    if placements not in ({()}, {("Shard(dim=0)",)}):
        raise InputError(
            "of sharded models, only those can be audited whose trained parameters are all cut "
            "along their first dimension over one group of processes, as fully_shard does"
        )
    return optimizer


def auditable_loader(loader: object) -> DataLoader:
    """The ``DataLoader`` in ``loader``, or another object with a data set of known length."""
    found = _innermost(loader, _WRAPPED_LOADER, DataLoader)
    try:
        len(found.dataset)
    except (AttributeError, TypeError):
        raise InputError(
            "data_loader must be the DataLoader that make_private returns, over a data set of "
            "known length"
        ) from None
    return found


def _innermost(wrapper: object, names: Sequence[str], kind: type) -> Any:
    """Some wrappers make themselves instances of what they wrap, so the last of a kind counts."""
    found = wrapper
    inner = _wrapped_by(wrapper, names)
    while inner is not None:
        if isinstance(inner, kind):
            found = inner
        inner = _wrapped_by(inner, names)
    return found


def _wrapped_by(wrapper: object, names: Sequence[str]) -> object:
    attributes = getattr(wrapper, "__dict__", {})
    return next((attributes[name] for name in names if attributes.get(name) is not None), None)

"""Noticing optimizers that train something else, without noise, during an audited run."""

import weakref
from typing import Any

import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from fdp_torch.adapters.probing.sandbox import in_sandbox
from fdp_torch.monitor.findings import Remark

# A hook on all optimizers splits their compiled steps, so it does not stay for the whole run.
_STEPS_LISTENED = 20

# One hook serves all listeners. Torch cannot have a hook removed while it runs its hooks, so
# neither the hook nor the garbage collector may do that.
_listeners: "weakref.WeakSet[OtherOptimizers]" = weakref.WeakSet()
_handles: list[Any] = []


def _hear(optimizer: Any, *_: Any) -> None:
    if in_sandbox():
        return
    parameters = [p for group in optimizer.param_groups for p in group["params"]]
    # Opacus gives each parameter that it noises a slot for the clipped sum.
    if not any(hasattr(parameter, "summed_grad") for parameter in parameters):
        for listener in _listeners:
            listener.found = type(optimizer).__name__, sum(p.numel() for p in parameters)


class OtherOptimizers:
    """Listens to every optimizer of the process until :meth:`stop`.

    Attributes:
        found: the latest one's name and number of trained entries.
    """

    def __init__(self) -> None:
        self.found: tuple[str, int] | None = None
        _listeners.add(self)
        if not _handles:
            _handles.append(register_optimizer_step_post_hook(torch.compiler.disable(_hear)))

    def remark(self, step: int) -> Remark | None:
        """Call after each step: the warning, once another optimizer has been heard."""
        if self.found or step == _STEPS_LISTENED:
            self.stop()
        if not self.found:
            return None
        message = (
            "another optimizer ({}) trains {:,} values with no noise, as a GAN's generator is "
            "trained. That leaks if its loss sees the private data, which no check can tell."
        )
        return Remark("other_optimizer", message.format(*self.found), warning=True)

    def stop(self) -> None:
        _listeners.discard(self)
        if _handles and not _listeners:
            _handles.pop().remove()

"""Finding the model behind an optimizer, and parameters of it that are trained without noise."""

import re
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from fdp_torch.canaries.findings import Journal


def opacus_hooks(model: nn.Module | None) -> Any:
    """The object whose hooks compute ``model``'s per-record gradients, wrapper or not; or None."""
    for module in model.modules() if model is not None else ():
        for hook in module._forward_hooks.values():
            if hasattr(owner := getattr(hook, "__self__", None), "capture_backprops_hook"):
                return owner
    return None


class ModelWatch:
    """An optimizer does not know its model, so take the first module that runs its parameters."""

    def __init__(self, parameters: Sequence[Tensor], journal: Journal) -> None:
        self.model: nn.Module | None = None
        self._journal = journal
        self._fingerprints: dict[str, Tensor] = {}
        wanted, owner = set(map(id, parameters)), weakref.ref(self)

        def find(module: nn.Module, _inputs: Any) -> None:
            watch = owner()
            if watch is not None and not wanted.isdisjoint(map(id, module.parameters())):
                watch.model = module
                watch.stop_looking()

        self.stop_looking = weakref.finalize(self, register_module_forward_pre_hook(find).remove)

    def named_parameters(self) -> dict[Tensor, str]:
        """The model's parameters, named without the prefixes of Opacus's and DDP's wrappers."""
        named = self.model.named_parameters() if self.model is not None else ()
        return {parameter: re.sub(r"^(_?module\.)+", "", name) for name, parameter in named}

    def check_outsiders(self) -> None:
        """Find parameters that get a gradient and change, yet belong to no DP optimizer."""
        for parameter, name in self.named_parameters().items():
            if parameter.grad is None or hasattr(parameter, "summed_grad"):
                continue
            now = parameter.detach().flatten()[:: max(1, parameter.numel() // 4096)].clone()
            if not torch.equal(self._fingerprints.setdefault(name, now), now):
                self._journal.find(
                    "no_noise", f"{name} is trained outside the DP optimizer, so it gets no noise"
                )

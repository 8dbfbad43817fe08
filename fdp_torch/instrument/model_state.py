"""What a checkpoint of a model would hold, and what of it has changed."""

import re

import numpy as np
import torch
from torch import Tensor, nn

from fdp_torch.instrument.probing.rollback import Rollback
from fdp_torch.instrument.probing.sandbox import Sandbox
from fdp_torch.instrument.tensors import as_array
from fdp_torch.monitor.abilities import State

# Tensors are copied up to this many entries in all, the smallest first.
_MOST_COPIED = 2**22
_WATCHED_ENTRIES = 4096


def plain_name(name: str) -> str:
    """Without the prefixes of Opacus's, DDP's and torch.compile's wrappers."""
    return re.sub(r"^(_?module\.|_orig_mod\.)+", "", name)


def saved_tensors(model: nn.Module) -> dict[str, Tensor]:
    """Not from ``state_dict()``, whose hooks may wait for other processes. Shards are left out."""
    found = {}
    for prefix, module in model.named_modules():
        for name, tensor in (module._parameters | module._buffers).items():
            is_whole = tensor is not None and not hasattr(tensor, "to_local")
            if is_whole and name not in module._non_persistent_buffers_set:
                found[plain_name(f"{prefix}.{name}".lstrip("."))] = tensor
    return found


def saved_buffers(model: nn.Module) -> list[str]:
    """The names of what a checkpoint would hold beside the parameters."""
    return [k for k, v in saved_tensors(model).items() if not isinstance(v, nn.Parameter)]


def outside_state(model: nn.Module) -> tuple[State, set[str]]:
    """A sample of each saved value that no DP optimizer trains, and which have gradients."""
    # A parameter with a clipped sum belongs to a DP optimizer, if not to this one.
    found = {k: v for k, v in saved_tensors(model).items() if not hasattr(v, "summed_grad")}
    parts = [v.detach().flatten()[:: v.numel() // _WATCHED_ENTRIES + 1] for v in found.values()]
    if not parts:
        return {}, set()
    joined = as_array(torch.cat([part.float().to(parts[0].device) for part in parts]))
    values = np.split(joined, np.cumsum([len(part) for part in parts])[:-1])
    trained = {name for name, v in found.items() if v.is_leaf and v.grad is not None}
    return dict(zip(found, values, strict=True)), trained


def _is_alike(first: Tensor, second: Tensor) -> bool:
    return (first.shape, first.device) == (second.shape, second.device)


class ModelState:
    """A model's saved values as they are now.

    Attributes:
        rollback: with ``restorable``, it brings the whole model back to this moment.
    """

    def __init__(self, model: nn.Module, *, restorable: bool = False) -> None:
        self._model, self._tensors = model, saved_tensors(model)
        self.rollback = Rollback([model] if restorable else [])
        self._copies, room = {}, _MOST_COPIED
        for name, tensor in sorted(self._tensors.items(), key=lambda item: item[1].numel()):
            if (room := room - tensor.numel()) >= 0:
                self._copies[name] = self.rollback.keep_values(tensor)

    def changes(self, box: Sandbox | None = None) -> State:
        """The values that are no longer as they were. Only a sandbox can tell for large ones."""
        now = {k: v for k, v in saved_tensors(self._model).items() if k in self._tensors}
        alike = [k for k, copy in self._copies.items() if k in now and _is_alike(now[k], copy)]
        flags = [(now[name] != self._copies[name]).any() for name in alike]
        # One read for all of them.
        read = torch.stack([flag.to(flags[0].device) for flag in flags]).tolist() if flags else []
        differs = dict(zip(alike, read, strict=True))

        def has_changed(name: str, value: Tensor) -> bool:
            if name in self._copies:
                return differs.get(name, True)
            is_replaced = value is not self._tensors[name]
            return is_replaced or (box is not None and box.has_written_to(value))

        return {name: as_array(value) for name, value in now.items() if has_changed(name, value)}

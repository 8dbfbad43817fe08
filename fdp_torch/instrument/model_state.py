"""What a checkpoint of a model would hold, and what of it has changed since some moment."""

import re

import numpy as np
import torch
from torch import Tensor, nn

from fdp_torch.instrument.probing.rollback import Rollback
from fdp_torch.instrument.probing.sandbox import Sandbox
from fdp_torch.instrument.tensors import as_array, is_sharded
from fdp_torch.monitor.abilities import State
from fdp_torch.runtime.internals.torch_ import own_saved_tensors

# Tensors are copied up to this many entries in all, the smallest first.
_MOST_COPIED = 2**22
# Of a larger tensor, about this many entries are sampled.
_SAMPLED_ENTRIES = 4096


def plain_name(name: str) -> str:
    """Without the prefixes of Opacus's, DDP's and torch.compile's wrappers."""
    return re.sub(r"^(_?module\.|_orig_mod\.)+", "", name)


def saved_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The parameters and saved buffers, by name. Shards are left out.

    They are not taken from ``state_dict()``, whose hooks may wait for other processes.
    """
    found = {}
    for prefix, module in model.named_modules():
        for name, tensor in own_saved_tensors(module).items():
            if not is_sharded(tensor):
                found[plain_name(f"{prefix}.{name}".lstrip("."))] = tensor
    return found


def saved_buffers(model: nn.Module) -> list[str]:
    """The names of what a checkpoint would hold beside the parameters."""
    tensors = saved_tensors(model)
    return [name for name, tensor in tensors.items() if not isinstance(tensor, nn.Parameter)]


def outside_state(model: nn.Module) -> tuple[State, set[str]]:
    """A sample of each saved tensor that no DP optimizer trains, and which have gradients."""
    # A parameter with a clipped sum belongs to a DP optimizer, if not to this one.
    found = {k: v for k, v in saved_tensors(model).items() if not hasattr(v, "summed_grad")}
    if not found:
        return {}, set()
    samples = [_sample(tensor) for tensor in found.values()]
    # One read for all of them.
    joined = as_array(torch.cat([sample.to(samples[0].device) for sample in samples]))
    ends = np.cumsum([len(sample) for sample in samples])
    state = dict(zip(found, np.split(joined, ends[:-1]), strict=True))
    with_gradient = {name for name, v in found.items() if v.is_leaf and v.grad is not None}
    return state, with_gradient


def _sample(tensor: Tensor) -> Tensor:
    stride = tensor.numel() // _SAMPLED_ENTRIES + 1
    return tensor.detach().flatten()[::stride].float()


class ModelState:
    """A model's saved tensors as they are now.

    Attributes:
        rollback: with ``restorable``, it brings the whole model back to this moment.
    """

    def __init__(self, model: nn.Module, *, restorable: bool = False) -> None:
        self._model = model
        self._tensors = saved_tensors(model)
        self.rollback = Rollback([model] if restorable else [])
        self._copies: dict[str, Tensor] = {}
        room = _MOST_COPIED
        for name, tensor in sorted(self._tensors.items(), key=lambda item: item[1].numel()):
            room -= tensor.numel()
            if room >= 0:
                self._copies[name] = self.rollback.keep_values(tensor)

    def changes(self, box: Sandbox | None = None) -> State:
        """The tensors that are no longer as they were. Only a sandbox can tell for large ones."""
        now = {k: v for k, v in saved_tensors(self._model).items() if k in self._tensors}
        unchanged = self._equal_to_their_copies(now)
        for name in now.keys() - self._copies.keys():
            is_written = box is not None and box.has_written_to(now[name])
            if now[name] is self._tensors[name] and not is_written:
                unchanged.add(name)
        return {name: as_array(tensor) for name, tensor in now.items() if name not in unchanged}

    def _equal_to_their_copies(self, now: dict[str, Tensor]) -> set[str]:
        differs = {
            name: (now[name] != copy).any()
            for name, copy in self._copies.items()
            if name in now and now[name].shape == copy.shape and now[name].device == copy.device
        }
        if not differs:
            return set()
        # One read for all of them.
        device = next(iter(differs.values())).device
        flags = torch.stack([flag.to(device) for flag in differs.values()]).tolist()
        return {name for name, flag in zip(differs, flags, strict=True) if not flag}

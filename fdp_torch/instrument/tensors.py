"""Taking the values of a live tensor, which may be on any device, or sharded over processes."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import torch
from torch import Tensor

from fdp_torch.monitor.wealth import Array

if TYPE_CHECKING:
    from torch.distributed.tensor import DTensor


def as_array(tensor: Tensor) -> Array:
    """The values as float64. They go to the host first, since not every device has that type."""
    return tensor.detach().cpu().double().numpy()


def is_sharded(tensor: object) -> TypeGuard["DTensor"]:
    """Whether FSDP has cut it, so that this process holds only a part."""
    return hasattr(tensor, "to_local")


def local_part(tensor: Tensor) -> Tensor:
    """What this process holds of a tensor."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def local_range(tensor: Tensor) -> range:
    """The flat indices of the entries in `local_part`. FSDP cuts along the first dimension."""
    if not is_sharded(tensor):
        return range(tensor.numel())
    mesh = tensor.device_mesh
    each = math.ceil(len(tensor) / mesh.size()) * math.prod(tensor.shape[1:])
    start = min(mesh.get_local_rank() * each, tensor.numel())
    return range(start, min(start + each, tensor.numel()))


def joint_norm(tensors: Sequence[Tensor | None]) -> float:
    """The norm of all that this process holds of them. It waits for the device."""
    parts = [torch.atleast_1d(local_part(tensor)) for tensor in tensors if tensor is not None]
    if not parts:
        return 0.0
    # Row by row, since one long sum loses digits in float32.
    norms_of_rows = [part.norm(dim=-1).float().flatten() for part in parts]
    return float(np.linalg.norm(as_array(torch.cat(norms_of_rows))))

"""Taking the values of a live tensor, which may be on any device, or sharded over processes."""

from typing import Any

from torch import Tensor

from fdp_torch.monitor.wealth import Array


def as_array(tensor: Tensor) -> Array:
    """The values as float64. They go to the host first, since not every device has that type."""
    return tensor.detach().cpu().double().numpy()


def local_part(tensor: Any) -> Tensor:
    """What this process holds of a tensor that FSDP may have sharded."""
    return tensor.to_local() if hasattr(tensor, "to_local") else tensor

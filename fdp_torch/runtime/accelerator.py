"""Using an accelerator without starting it or waiting for it."""

import torch
from torch import Tensor


def has_begun_accelerator() -> bool:
    """Whether this process has started CUDA, or a device of its kind."""
    device = torch.accelerator.current_accelerator()
    if device is None:
        return False
    module = torch.get_device_module(device)
    return hasattr(module, "is_initialized") and module.is_initialized()


def upload(values: Tensor, device: torch.device) -> Tensor:
    """A host tensor on ``device``, without waiting for the work that is queued there."""
    if device.type == "cuda":
        values = values.pin_memory()
    # On MPS a copy that does not wait may read memory that has been freed.
    return values.to(device, non_blocking=device.type != "mps")

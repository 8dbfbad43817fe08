"""What is known of the accelerator without starting it."""

import torch


def has_begun_accelerator() -> bool:
    """Whether this process has started CUDA, or a device of its kind."""
    device = torch.accelerator.current_accelerator()
    if device is None:
        return False
    module = torch.get_device_module(device)
    return hasattr(module, "is_initialized") and module.is_initialized()

"""Choosing the device that a user has named."""

import os
import sys
from typing import Any

import torch

from fdp_torch.errors import InputError
from fdp_torch.runtime.console import show


def make_device(name: Any) -> torch.device:
    """The device of ``device=``; ``auto`` takes CUDA where there is one."""
    if name == "auto":
        if torch.cuda.is_available():
            return torch.device("cuda")
        if "SLURM_JOB_ID" in os.environ:
            show("This Slurm job finds no GPU, so it runs on the CPU.", sys.stderr)
        return torch.device("cpu")
    try:
        device = torch.device(str(name))
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device={name} was asked for, but there is no such CUDA device")
    return device

"""Claims that are stated in torch's numbers."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdp_torch.errors import require_number


def exact_values(value: Any) -> Any:
    """``value`` with Python's numbers for its tensors, on any device and with or without grad."""
    if isinstance(value, list | tuple):
        return [exact_values(entry) for entry in value]
    return value.tolist() if isinstance(value, Tensor) else value


def typed_values(value: Any) -> Any:
    """The same, but a float32 stands for the decimal that it was typed as.

    Otherwise a δ of 0.001 would be a little more than 0.001, at which it promises no ε.

    >>> typed_values(torch.tensor([0.8, 0.001]))
    [0.8, 0.001]
    """
    if isinstance(value, list | tuple) or (isinstance(value, Tensor) and value.ndim):
        return [typed_values(entry) for entry in value]
    if isinstance(value, Tensor) and value.dtype == torch.float32:
        return float(str(np.float32(value.item())))
    return exact_values(value)


def claim_number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, strict: bool = False
) -> float:
    """`require_number`, which also takes a tensor without dimensions."""
    return require_number(name, typed_values(value), low, high, strict=strict)

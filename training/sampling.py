"""Poisson batches, and their split into physical ones."""

import math

import torch
from torch import Tensor

from fdp_torch.errors import InputError


def sample_rate(records: int, batch_size: int) -> float:
    """One over the whole batches in an epoch, which is how Opacus turns a size into a rate."""
    if batch_size > records:
        raise InputError(
            f"training.batch_size is {batch_size:,}, but the data has only {records:,} records"
        )
    return 1 / (records // batch_size)


def poisson_batch(records: int, rate: float, generator: torch.Generator) -> Tensor:
    """The indices of one logical batch, which may be empty."""
    draws = torch.rand(records, generator=generator, dtype=torch.float64)
    return torch.nonzero(draws < rate)[:, 0]


def records_per_pass(
    images: Tensor, copies: int, physical_batch_size: int | None, hooked_parameters: int = 1
) -> int:
    """How many records go through the model at once. A record's copies stay together.

    Args:
        hooked_parameters: the size of the gradient that Opacus's hooks keep for each input.
    """
    if physical_batch_size is None:
        # On a CPU the fastest batch is the one whose activations stay in the cache.
        pixels = 2**15 if images.is_cpu else 2**19
        gradient_entries = 2**27 if images.is_cpu else 2**29
        positions = math.prod(images.shape[2:] if images.ndim == 4 else images.shape[1:])
        physical_batch_size = min(pixels // positions, gradient_entries // hooked_parameters)
    return max(1, physical_batch_size // copies)

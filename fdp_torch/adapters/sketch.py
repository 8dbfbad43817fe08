"""A gradient as one vector on the host: whole, or as a short sketch with nearly the same norm.

The sketch is linear, so the difference of two sketches is the sketch of the difference.
"""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fdp_torch.instrument.tensors import as_array
from fdp_torch.monitor.wealth import Array
from fdp_torch.runtime.accelerator import upload

# The length of one tensor's sketch. Its norm is then off by about 1/√(2·16,381), or 0.6%. It is a
# prime, so that no row length lines the entries of a column up in one bucket.
_BUCKETS = 16_381
_LEAST_SKETCHED = 4 * _BUCKETS


def is_sketched(tensor: Tensor) -> bool:
    """Whether it is too large to be read whole."""
    return tensor.numel() > _LEAST_SKETCHED


@torch.no_grad()
def as_vector(tensors: Sequence[Tensor], *, exact: bool) -> Array:
    """The tensors' entries in one read. Unless ``exact``, a large tensor gives its sketch."""
    parts = []
    with torch.autocast(tensors[0].device.type, enabled=False):
        for number, tensor in enumerate(tensors):
            flat = tensor.reshape(-1).float()
            parts.append(_folded(flat, number) if is_sketched(flat) and not exact else flat)
    return as_array(torch.cat(parts))


def _folded(flat: Tensor, number: int) -> Tensor:
    """Blocks of the ``number``-th tensor, added up with fixed random signs."""
    blocks, rest = divmod(len(flat), _BUCKETS)
    whole_blocks = flat[: len(flat) - rest].view(blocks, -1)
    total = _signs(number, blocks, flat.device) @ whole_blocks
    total[:rest].add_(flat[len(flat) - rest :])
    return total


@functools.lru_cache(maxsize=1024)
def _signs(number: int, blocks: int, device: torch.device) -> Tensor:
    signs = np.random.default_rng(number).choice([-1.0, 1.0], blocks).astype(np.float32)
    return upload(torch.from_numpy(signs), device)

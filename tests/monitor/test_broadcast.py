"""Noise that is constant along a dimension."""

import itertools

import numpy as np
import pytest
import torch

from fdp_torch.monitor.broadcast import Broadcast, find_broadcast
from fdp_torch.monitor.coordinates import Coordinates

SHAPE = (12, 5, 3, 3)
COORDINATES = Coordinates([(), (0, 4), (7,), SHAPE], np.zeros(0, dtype=np.int64), 0)


def found(noise, dtype=torch.float32, sum_size=3.0):
    """``noise`` is that of the last tensor."""
    clipped = (sum_size * torch.randn(8 + noise.numel())).to(dtype)
    noised = clipped + torch.cat([torch.randn(8), noise.flatten()]).to(dtype)
    added = noised.double() - clipped.double()
    precision = torch.finfo(dtype).eps
    return find_broadcast(added.numpy(), noised.double().numpy(), COORDINATES, precision)


@pytest.mark.parametrize("drawn", list(itertools.product(*[(1, size) for size in SHAPE])))
def test_every_shape_that_is_too_small_is_named(drawn):
    torch.manual_seed(0)
    constant = tuple(dimension for dimension, size in enumerate(drawn) if size == 1)
    assert found(torch.randn(drawn).expand(SHAPE)) == (Broadcast(3, constant) if constant else None)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("scale", [0.0, 1e-6, 0.01, 1.0])
def test_noise_that_rounding_swallows_is_no_broadcast(dtype, scale):
    torch.manual_seed(0)
    assert not any(found(scale * torch.randn(SHAPE), dtype, sum_size=300.0) for _ in range(100))

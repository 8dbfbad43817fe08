"""PyTorch's global switches for GPU kernels, set for the length of a block."""

import contextlib
from collections.abc import Iterator

import torch
from torch.backends import cudnn


@contextlib.contextmanager
def kernels(*, tf32: bool = False, autotune: bool = False) -> Iterator[None]:
    """Choose whether cuDNN may round factors to TF32, and time its algorithms to pick one.

    Matrix products keep all of float32 either way: they take the norms and the clipped sum.
    """
    before = cudnn.allow_tf32, cudnn.benchmark, torch.get_float32_matmul_precision()
    cudnn.allow_tf32, cudnn.benchmark = tf32, autotune
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        cudnn.allow_tf32, cudnn.benchmark = before[:2]
        torch.set_float32_matmul_precision(before[2])

"""PyTorch's global switches for GPU kernels, set for the length of a block."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch.backends import cudnn


def _newer_switches() -> list[Any]:
    """The holders of ``fp32_precision``, which came with torch 2.9: cuDNN's two, then the rest."""
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return []
    host = backends.mkldnn
    return [backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul, host.matmul, host.conv]


def _put_back(switch: Any, value: str) -> None:
    # "none" follows the switch above it, so it is tried before the value itself is pinned.
    for candidate in "none", value:
        if switch.fp32_precision != value:
            switch.fp32_precision = candidate


def rounds_float32() -> bool:
    """Whether any kernel may round float32 factors, as to TF32."""
    if switches := _newer_switches():
        return any(switch.fp32_precision not in ("none", "ieee") for switch in switches)
    return cudnn.allow_tf32 or torch.get_float32_matmul_precision() != "highest"


@contextlib.contextmanager
def kernels(*, tf32: bool = False, autotune: bool = False) -> Iterator[None]:
    """Choose whether cuDNN may round factors to TF32, and time its algorithms to pick one.

    Matrix products keep all of float32 either way: they take the norms and the clipped sum.
    """
    switches = _newer_switches()
    with contextlib.ExitStack() as undo:
        for switch in switches:
            undo.callback(_put_back, switch, switch.fp32_precision)
        undo.callback(setattr, cudnn, "benchmark", cudnn.benchmark)
        cudnn.benchmark = autotune
        # Torch refuses to read an older switch once a newer one contradicts it.
        with contextlib.suppress(RuntimeError):
            undo.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = tf32
        with contextlib.suppress(RuntimeError):
            undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for place, switch in enumerate(switches):
            if (switch.fp32_precision in ("none", "ieee")) == (tf32 and place < 2):
                switch.fp32_precision = "tf32" if tf32 and place < 2 else "ieee"
        yield

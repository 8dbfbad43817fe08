"""How a training ends, to compare a passively monitored one with one that ran alone."""

import hashlib
import random
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from tests.catalogue.opacus_setups import Loop, Setup


def seed_everything(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)


def ending(tensors: Iterable[Any], *states: Any) -> str:
    """A checksum of these tensors and states, and of the next number of each global generator."""
    draws = torch.rand(()).item(), random.random(), np.random.rand()
    checksum = hashlib.sha256(repr((draws, states)).encode())
    for tensor in tensors:
        local = tensor.to_local() if hasattr(tensor, "to_local") else tensor
        checksum.update(local.detach().cpu().double().numpy().tobytes())
    return checksum.hexdigest()


def loop_ending(loop: Loop) -> str:
    """The same for a loop of a set-up with ``random``, with its own generators and accountant."""
    data, optimizer = loop.loader.dataset, loop.optimizer
    moments = [value for state in optimizer.state.values() for value in state.values()]
    tensors = [*loop.model.parameters(), *moments, data.generator.get_state()]
    on_device = torch.rand((), device=loop.device).item()
    own = data.numpy.random(), on_device, float(optimizer.max_grad_norm)
    return ending(tensors, own, loop.engine.accountant.history)


def both_endings(setup: Setup, steps: int, device: Any = "cpu") -> tuple[str, str, list[str]]:
    """Alone and under a passive monitor with a probe, and the kinds that this did not test."""
    endings = []
    for is_watched in False, True:
        seed_everything(0)
        loop = Loop(setup, 0, device)
        monitor = loop.attach(passive=True) if is_watched else None
        loop.train(steps)
        coverage = monitor.report().coverage if monitor else ()
        endings.append(loop_ending(loop))
    return endings[0], endings[1], [e.check for e in coverage if e.status == "not_tested"]

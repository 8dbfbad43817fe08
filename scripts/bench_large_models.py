"""What the monitor adds, with a probe, to ghost clipping on large models in batches of 32."""

import itertools
import multiprocessing
import resource
import statistics
import sys
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import fdp_torch as fdp
from fdp_torch.adapters.guard import Guard
from scripts.timing import seconds

# The label, the width of six square layers, and the steps that are timed.
_MODELS = (("25 million", 2048, 100), ("100 million", 4096, 9))


class Training:
    """A perceptron on random records."""

    def __init__(self, width: int, device: torch.device, *, monitored: bool) -> None:
        warnings.simplefilter("ignore")
        torch.manual_seed(0)
        layers = [layer for _ in range(6) for layer in (nn.Linear(width, width), nn.ReLU())]
        net = nn.Sequential(*layers, nn.Linear(width, 10)).to(device)
        data = TensorDataset(torch.randn(1024, width), torch.randint(10, (1024,)))
        self._device, engine = device, PrivacyEngine()
        self.model, self._optimizer, self._criterion, loader = engine.make_private(
            module=net,
            optimizer=torch.optim.SGD(net.parameters(), lr=0.01),
            data_loader=DataLoader(data, batch_size=32),
            criterion=nn.CrossEntropyLoss(),
            noise_multiplier=1.0,
            max_grad_norm=1.0,
            grad_sample_mode="ghost",
        )
        if monitored:
            options = {"accountant": engine.accountant, "probe": self._backward}
            self.monitor = fdp.attach(self._optimizer, loader, **options)
        self._batches = itertools.chain.from_iterable(itertools.repeat(loader))

    def _backward(self, batch: Any) -> None:
        inputs, labels = (part.to(self._device) for part in batch)
        self._criterion(self.model(inputs), labels).backward()

    def step(self) -> None:
        self._optimizer.zero_grad()
        self._backward(next(self._batches))
        self._optimizer.step()


def _peak_in_gradients(width: int, device: torch.device, monitored: bool) -> float:
    """The peak memory over the steps that hold most of the probes."""
    # Both processes load the library, whose size has nothing to do with the model's.
    fdp.audit(range(50), range(50))
    training = Training(width, device, monitored=monitored)
    for _ in range(4):
        training.step()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    peak = torch.cuda.max_memory_allocated(device) if device.type == "cuda" else peak
    return peak / sum(p.numel() * p.element_size() for p in training.model.parameters())


def _step_times(width: int, steps: int, device: torch.device) -> list[tuple[float, float]]:
    """For each step, the seconds in the monitor's hooks and those outside them.

    Two runs side by side would differ by more than that, through the allocator alone.
    """
    own, run = 0.0, Guard.run

    def timed(guard: Guard, work: Callable[[], Any]) -> Any:
        nonlocal own
        results = []
        own += seconds(lambda: results.append(run(guard, work)), device)
        return results.pop()

    training, times = Training(width, device, monitored=True), []
    # All of the monitor's work in a step runs under its guard.
    with mock.patch.object(Guard, "run", timed):
        for _ in range(steps):
            own = 0.0
            whole = seconds(training.step, device)
            times.append((own, whole - own))
    return times


def rows(device: torch.device) -> list[tuple[str, str]]:
    found = []
    for label, width, steps in _MODELS:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            without, peak = (
                pool.apply(_peak_in_gradients, (width, device, m)) for m in (False, True)
            )
        own, bare = zip(*_step_times(width, steps, device), strict=True)
        step = statistics.median(bare)
        cost = f"{statistics.median(own) / step:.1%} to the median step of {step:.2f} s"
        if steps == 100:
            cost += f", {sum(own) / sum(bare):.1%} over the first 100 steps"
        cost += f", {peak - without:.2f} gradients to peak memory"
        found.append((f"{label} parameters, ghost clipping, batches of 32: the monitor adds", cost))
    return found

"""Faults that begin once most steps are only spot-checked."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import fdp_torch as fdp
from tests.catalogue.field.training import CLASSES, WORDS, Training, texts

Fault = Callable[[Training], Any]


def training() -> Training:
    """Large enough for a spot check to save work."""
    layers = nn.Embedding(WORDS, 48), nn.Flatten(), nn.Linear(96, 12), nn.Linear(12, CLASSES)
    return Training(nn.Sequential(*layers), texts(2), loading={"batch_size": 16})


def _noise(draw: Callable[[Any], Tensor]) -> Fault:
    return lambda training: training.noise_with(draw)


def _seeded(seed: Callable[[], int]) -> Callable[[Any], Tensor]:
    return lambda p: torch.randn(p.shape, generator=torch.Generator().manual_seed(seed()))


def _one_key(training: Training) -> None:
    training.noise_with(_seeded(lambda: _steps(training)))


def _steps(training: Training) -> int:
    return sum(steps for _, _, steps in training.engine.accountant.history)


def _reseeded(training: Training) -> None:
    generator = training.optimizer.generator = torch.Generator().manual_seed(0)
    training.after_each_step(lambda _: generator.manual_seed(0))


def _raw_gradient(training: Training) -> None:
    def replace(_: Any) -> None:
        for parameter in training.optimizer.params:
            parameter.grad = parameter.grad_sample.mean(dim=0)

    training.change_gradient(replace)


def _raw_step(training: Training) -> None:
    weights = training.optimizer.params[1]
    training.after_each_step(lambda _: weights.sub_(0.01 * weights.grad_sample.sum(dim=0)))


def _rows_put_back(training: Training) -> None:
    words = training.optimizer.params[0]

    def step(batch: Any) -> None:
        before = words.detach().clone()
        training.plain_step(batch)
        words.data.copy_(torch.where(words.summed_grad == 0, before, words))

    training.step = step


def _loose_clipping(training: Training) -> None:
    clip = training.optimizer.clip_and_accumulate

    def loosely() -> None:
        training.optimizer.max_grad_norm = 2.0
        clip()
        training.optimizer.max_grad_norm = 1.0

    training.optimizer.clip_and_accumulate = loosely


def _nan(training: Training) -> None:
    def backward(batch: Any) -> None:
        training.loss(*batch).backward()
        training.optimizer.params[-1].grad_sample[0] = torch.nan

    training.backward = backward


def _on_small_tensor(p: Tensor) -> Tensor:
    return torch.randn_like(p) * (0.4 if p.numel() == 12 else 1)


# Each fault, its finding, and whether that must come in its very first step.
FAULTS: dict[str, tuple[Fault, str, bool]] = {
    "no noise": (_noise(torch.zeros_like), "no_noise", True),
    "noise at 70%": (_noise(lambda p: 0.7 * torch.randn_like(p)), "noise_scale", True),
    "rand in place of randn": (_noise(torch.rand_like), "noise_mean", True),
    "the raw gradient applied": (_raw_gradient, "applied_gradient", True),
    "a record with a NaN": (_nan, "ruined_step", True),
    "noise at 97%": (_noise(lambda p: 0.97 * torch.randn_like(p)), "noise_scale", False),
    "noise at 40% on 12 weights": (_noise(_on_small_tensor), "noise_scale", False),
    "uniform noise": (_noise(lambda p: 12**0.5 * (torch.rand_like(p) - 0.5)), "noise_shape", False),
    "one entry in 500 without noise": (
        _noise(lambda p: torch.randn_like(p) * (torch.rand_like(p) >= 0.002)),
        "no_noise",
        False,
    ),
    "one key for all tensors": (_one_key, "shared_noise", False),
    "the generator reseeded": (_reseeded, "repeated_noise", False),
    "a raw step after the optimizer's": (_raw_step, "update", False),
    "untouched rows put back": (_rows_put_back, "applied_gradient", False),
    "clipping at twice the norm": (_loose_clipping, "clipping", False),
}


def first_finding(fault: Fault, start: int, **options: Any) -> tuple[str, int] | None:
    """Its kind, and how many steps it took from the ``start`` of the fault on."""
    torch.manual_seed(start)
    run = training()
    options = {"accountant": run.engine.accountant, "look_every": 1000, "passive": True} | options
    monitor, batches = fdp.attach(run.optimizer, run.loader, seed=start, **options), run.batches()
    while not monitor.violated and monitor.steps < start + 40:
        if monitor.steps + 1 == start:
            fault(run)
        run.step(next(batches))
    return (monitor.findings[0].check, monitor.steps - start + 1) if monitor.violated else None

"""Times private and plain training steps side by side."""

import copy
import statistics
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from fdp_torch.training.data import Data
from fdp_torch.training.memory import keep_freed_memory
from fdp_torch.training.model import WideResNet
from fdp_torch.training.private import PrivateStep, make_private
from fdp_torch.training.run import audited_trainer
from fdp_torch.training.sampling import records_per_pass
from fdp_torch.training.world import World
from scripts.timing import seconds
from tests.catalogue.training_config import training_config


def rows(device: torch.device) -> list[tuple[str, str]]:
    """Labels and measured ratios."""
    # As in fdp-train, and for the baselines too.
    keep_freed_memory()
    return [*_wide_rows(device), _laptop_row(device)]


def _rounds(
    steps: dict[str, Callable[[], object]], device: torch.device, count: int
) -> list[dict[str, float]]:
    """Interleaved, so that a change in the machine's load falls on all alike. One warms up."""
    return [
        {name: seconds(step, device) for name, step in steps.items()} for _ in range(1 + count)
    ][1:]


def _ratio(rounds: list[dict[str, float]], slow: str, quick: str) -> str:
    return f"{statistics.median(times[slow] / times[quick] for times in rounds):.2f}×"


def _wide_rows(device: torch.device) -> list[tuple[str, str]]:
    """Whole steps of WRN-16-4 on one physical batch, with their noise."""
    batch_size = 32 if device.type == "cpu" else 256
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model = WideResNet(depth=16, width=4, channels=3, classes=10).to(device)
        images = torch.randn(batch_size, 3, 32, 32).to(device)
        labels = torch.randint(10, (batch_size,)).to(device)

    stock, fast = _private(model, fast=False), _private(model, fast=True)
    # The baseline gets the faster memory layout too.
    channels_last = images.to(memory_format=torch.channels_last)
    steps: dict[str, Callable[[], object]] = {
        "plain": partial(_plain_step, model, _optimizer(model), [(channels_last, labels)]),
        "stock": partial(_private_step, stock, images, labels),
        "float32": partial(_private_step, fast, images, labels),
        "bfloat16": partial(_private_step, fast, images, labels, bfloat16=True),
        "copies": partial(_private_step, _private(model, fast=True, copies=16), images, labels),
    }
    rounds = _rounds(steps, device, 7)
    ratio = partial(_ratio, rounds)
    speed = batch_size / statistics.median(times["plain"] for times in rounds)
    error = _clipped_sum_error(model, fast, images[:8], labels[:8])
    return [
        (f"WRN-16-4 without privacy, batches of {batch_size}", f"{speed:.0f} images/s"),
        ("Stock Opacus hooks: time against no privacy", ratio("stock", "plain")),
        ("Fast path, float32: time against no privacy", ratio("float32", "plain")),
        ("Fast path, float32, 16 copies: time against no privacy", ratio("copies", "plain")),
        ("Fast path, float32: throughput against stock Opacus", ratio("stock", "float32")),
        ("Fast path, bfloat16: throughput against stock Opacus", ratio("stock", "bfloat16")),
        ("Clipped sum, float32: largest relative error of a tensor", f"{error:.1e}"),
    ]


def _laptop_row(device: torch.device) -> tuple[str, str]:
    """Audited logical steps, against plain ones on the same images in the same physical batches."""
    config = training_config("experiment=laptop")
    # All records are in every batch, so that both sides have the same work.
    records = config["training"]["batch_size"]
    images = torch.randn(records, 3, 32, 32, generator=torch.Generator().manual_seed(0)).to(device)
    labels = torch.arange(records, device=device) % 10
    data = Data(images, labels, images[:1], labels[:1], classes=10)
    trainer, _ = audited_trainer(config, data, World(device))
    model = WideResNet(**config["model"], channels=3, classes=10).to(device)
    size = records_per_pass(images, 1, None)
    parts = images.to(memory_format=torch.channels_last).split(size)
    batches = list(zip(parts, labels.split(size), strict=True))
    plain = partial(_plain_step, model, _optimizer(model), batches)
    # With the round that warms up, these are the three steps that hold the probes.
    for _ in range(2):
        trainer.take_step()
    rounds = _rounds({"plain": plain, "audited": trainer.take_step}, device, 7)
    label = "An audited step of `experiment=laptop`: time against no privacy"
    return label, _ratio(rounds, "audited", "plain")


def _optimizer(model: nn.Module) -> torch.optim.Optimizer:
    # The update runs in full, and every contestant keeps the same weights.
    return torch.optim.SGD(model.parameters(), lr=0.0)


def _private(model: nn.Module, *, fast: bool, copies: int = 1) -> PrivateStep:
    model = copy.deepcopy(model)
    return make_private(
        model,
        _optimizer(model),
        noise_multiplier=3.0,
        max_grad_norm=1.0,
        expected_batch_size=4096,
        copies=copies,
        generator=None,
        fast=fast,
    )


def _plain_step(
    model: nn.Module, optimizer: torch.optim.Optimizer, batches: list[tuple[Tensor, Tensor]]
) -> None:
    optimizer.zero_grad()
    for images, labels in batches:
        functional.cross_entropy(model(images), labels).backward()
    optimizer.step()


def _private_step(
    private: PrivateStep, images: Tensor, labels: Tensor, *, bfloat16: bool = False
) -> None:
    private.optimizer.zero_grad(set_to_none=True)
    private.backward(images, labels, bfloat16=bfloat16)
    private.optimizer.step()


def _clipped_sum_error(
    model: nn.Module, private: PrivateStep, images: Tensor, labels: Tensor
) -> float:
    """The error against plain autograd, one record at a time."""
    parameters = list(model.parameters())
    totals = [torch.zeros_like(parameter) for parameter in parameters]
    # In another layout, rounding moves a few activations across a ReLU's kink.
    by_record = images.to(memory_format=torch.channels_last).split(1)
    for image, label in zip(by_record, labels.split(1), strict=True):
        gradients = torch.autograd.grad(functional.cross_entropy(model(image), label), parameters)
        norm = torch.stack([gradient.norm() for gradient in gradients]).norm()
        for total, gradient in zip(totals, gradients, strict=True):
            total += gradient * (private.optimizer.max_grad_norm / norm).clamp(max=1.0)
    _private_step(private, images, labels)
    return max(
        float((parameter.summed_grad - total).norm() / total.norm())
        for parameter, total in zip(private.optimizer.params, totals, strict=True)
    )

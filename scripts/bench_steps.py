"""The contestants of `bench_peers`: WideResNet-16-4 on 16 copies of each 32×32 image.

A pass runs from the images to the clipped sum, in bfloat16 on a GPU and in float32 on a CPU. Each
contestant warms up, and returns the function that times it.
"""

import statistics
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fdp_torch.monitor.coordinates import PERIOD
from fdp_torch.monitor.record import OPENING
from fdp_torch.runtime.precision import kernels
from fdp_torch.training.data import Data
from fdp_torch.training.model import StandardisedConv2d, WideResNet
from fdp_torch.training.private import make_private
from fdp_torch.training.run import audited_trainer
from fdp_torch.training.trainer import Trainer
from fdp_torch.training.world import World
from scripts.timing import seconds
from tests.catalogue.training_config import training_config

Timings = Callable[[], Iterable[tuple[str, str]]]
Work = Callable[[], object]

COPIES = 16
# After the monitor's opening, whose probes and looks are many, each period of steps is alike.
_STEPS = OPENING + 2 * PERIOD


def _images_a_pass(device: torch.device, on_gpu: int) -> int:
    return on_gpu if device.type == "cuda" else on_gpu // 32


def _model(device: torch.device) -> WideResNet:
    torch.manual_seed(0)
    return WideResNet(depth=16, width=4, channels=3, classes=10).to(device)


def _batch(rows: int, device: torch.device) -> tuple[Tensor, Tensor]:
    return torch.randn(rows, 3, 32, 32, device=device), torch.arange(rows, device=device) % 10


def _warmed_up(label: str, work: Work, rows: int, device: torch.device) -> Timings:
    """The speed is the median of five timings."""
    repeats = 10 if device.type == "cuda" else 1

    def several() -> None:
        for _ in range(repeats):
            work()

    def timings() -> Iterator[tuple[str, str]]:
        taken = statistics.median(seconds(several, device) for _ in range(5))
        yield f"{label}, passes of {rows:,}", f"{repeats * rows / taken:,.0f} images/s"

    work()
    work()
    return timings


def _no_privacy(device: torch.device) -> Timings:
    model, rows = _model(device), _images_a_pass(device, 2048)
    images, labels = _batch(rows, device)
    images = images.contiguous(memory_format=torch.channels_last)

    @kernels(autotune=True)
    def one_pass() -> None:
        with torch.autocast(device.type, torch.bfloat16, enabled=device.type == "cuda"):
            loss = functional.cross_entropy(model(images), labels)
        loss.backward()

    return _warmed_up("No privacy, not compiled", one_pass, rows, device)


def _private_pass(model: nn.Module, rows: int, *, fast: bool, is_compiled: bool) -> Work:
    device = next(model.parameters()).device
    step = make_private(
        model,
        torch.optim.SGD(model.parameters()),
        noise_multiplier=1.0,
        max_grad_norm=1.0,
        expected_batch_size=rows,
        copies=COPIES,
        generator=None,
        fast=fast,
        compiled_records=rows // COPIES if is_compiled else None,
    )
    batch = _batch(rows, device)

    @kernels()
    def one_pass() -> None:
        with kernels(tf32=True, autotune=True), step.training_pass():
            step.backward(*batch, bfloat16=device.type == "cuda")
        step.optimizer.clip_and_accumulate()
        for parameter in step.optimizer.params:
            parameter.grad_sample = None

    return one_pass


def _stock_opacus(device: torch.device) -> Timings:
    """With plain convolutions, for which it has a fast rule."""
    model, rows = _model(device), _images_a_pass(device, 1024)
    for layer in model.modules():
        if isinstance(layer, StandardisedConv2d):
            layer.__class__ = nn.Conv2d
    work = _private_pass(model, rows, fast=False, is_compiled=False)
    return _warmed_up("Stock Opacus, without weight standardisation", work, rows, device)


def _uncompiled(device: torch.device) -> Timings:
    rows = _images_a_pass(device, 1024)
    work = _private_pass(_model(device), rows, fast=True, is_compiled=False)
    return _warmed_up("Ours, not compiled", work, rows, device)


def _compiled(on_gpu: int, device: torch.device) -> Timings:
    rows = _images_a_pass(device, on_gpu)
    work = _private_pass(_model(device), rows, fast=True, is_compiled=True)
    launched = _warmed_up("Ours, compiled", work, rows, device)

    def timings() -> Iterator[tuple[str, str]]:
        yield from launched()
        if device.type == "cuda":
            graph = torch.cuda.CUDAGraph()
            with torch.cuda.graph(graph):
                work()
            yield from _warmed_up("Ours, compiled, in a CUDA graph", graph.replay, rows, device)()

    return timings


def _whole_steps(device: torch.device) -> Timings:
    """Of `experiment=paper` on made-up images, with and without its audit in turn."""
    smaller = [] if device.type == "cuda" else ["training.batch_size=4"]
    config = training_config("experiment=paper", *smaller)
    images, labels = _batch(12 * config["training"]["batch_size"], device)
    data = Data(images, labels, images[:1], labels[:1], classes=10)
    trainers = [
        Trainer(config, data, World(device)),
        audited_trainer(config, data, World(device))[0],
    ]
    drawn: list[int] = []
    trainers[0].on_batch = lambda indices: drawn.append(len(indices))

    def timings() -> Iterator[tuple[str, str]]:
        # With one seed, both draw the same batches.
        alone, audited = np.transpose(
            [[seconds(trainer.take_step, device) for trainer in trainers] for _ in range(_STEPS)]
        )
        later = slice(OPENING, None)
        speed = COPIES * sum(drawn[later]) / audited[later].sum()
        kind = "compiled" if trainers[1].is_compiled else "not compiled"
        yield f"Whole audited steps of `experiment=paper`, {kind}", f"{speed:,.0f} images/s"
        yield (
            "Those against unaudited steps",
            f"{audited[later].sum() / alone[later].sum():.3f}× a step of "
            f"{alone[later].mean() * 1e3:.0f} ms, and "
            f"{(audited - alone)[:OPENING].sum():.1f} s more for the first {OPENING}",
        )

    return timings


def _jax_privacy(on_gpu: int, device: torch.device) -> Timings:
    label = "jax_privacy's `clipped_grad`"
    if find_spec("jax_privacy") is None:
        return lambda: [(label, "not installed")]
    from scripts.bench_jax import clipped_pass

    rows = _images_a_pass(device, on_gpu)
    work = clipped_pass(_model(torch.device("cpu")), rows // COPIES, COPIES, device.type)
    return _warmed_up(label, work, rows, device)


CONTESTANTS: dict[str, Callable[[torch.device], Timings]] = {
    "No privacy": _no_privacy,
    "Stock Opacus": _stock_opacus,
    "jax_privacy": partial(_jax_privacy, 1024),
    "jax_privacy, larger passes": partial(_jax_privacy, 2048),
    "Ours, not compiled": _uncompiled,
    "Ours, compiled": partial(_compiled, 2048),
    "Ours, compiled, larger passes": partial(_compiled, 4096),
    "Whole steps": _whole_steps,
}

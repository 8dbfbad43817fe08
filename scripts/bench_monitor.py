"""What the monitor adds to a WRN-16-4 step."""

import statistics
from typing import Any

import torch

import fdp_torch as fdp
from fdp_torch.training.data import Data
from fdp_torch.training.run import audited_trainer
from fdp_torch.training.trainer import Trainer
from fdp_torch.training.world import World
from scripts.timing import seconds
from scripts.training_config import training_config

_STEPS = 21


def _config(batch_size: int, *overrides: str) -> dict[str, Any]:
    paper = (
        "experiment=paper",
        "claim=accountant",
        "audit.score=log_likelihood",
        "training.copies=1",
    )
    return training_config(*paper, f"training.batch_size={batch_size}", *overrides)


def rows(device: torch.device) -> list[tuple[str, str]]:
    """The monitor's time over that of a logical step of 512 images on the fast path.

    Its work does not grow with the batch, and is far smaller than the jitter of a full step. So
    ``optimizer.step`` is timed on two images, with and without it, over the first 21 steps:
    those hold most probes and oversized canaries, and two online looks.
    """
    images = torch.randn(2048, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    labels = torch.arange(len(images)) % 10
    data, world = Data(images, labels, images[:1], labels[:1], classes=10), World(device)
    tiny = Data(images[:2], labels[:2], images[:1], labels[:1], classes=10)
    # Loading dp-accounting and simulating the critical value happen once in a process.
    fdp.audit(labels, labels, claim=fdp.AccountantClaim([(1.0, 0.1, 1)]))

    full = Trainer(_config(512), data, world)
    step = statistics.median(seconds(full.take_step, device) for _ in range(3))
    scoring = "audit.one_step=false", "audit.direct_checks=false", f"audit.look_every={_STEPS + 1}"
    noise = "privacy.noise_multiplier=10"
    trainers = [
        Trainer(_config(2, noise), tiny, world),
        audited_trainer(_config(2, noise, *scoring), tiny, world)[0],
        audited_trainer(_config(2, noise), tiny, world)[0],
    ]
    totals = [0.0] * len(trainers)
    for step_number in range(_STEPS):
        # Each takes its turn at going first, which pays for the memory that the last one freed.
        for index in ((step_number + shift) % len(trainers) for shift in range(len(trainers))):
            trainers[index].backward((images[:2].to(device), labels[:2].to(device)))
            totals[index] += seconds(trainers[index].optimizer.step, device)
            trainers[index].optimizer.zero_grad(set_to_none=True)
    bare, scored, checked = (total / _STEPS for total in totals)
    return [
        ("WRN-16-4 logical step of 512 images", f"{step:.2f} s"),
        ("Injecting and scoring 20,000 canaries adds", f"{(scored - bare) / step:.2%}"),
        ("The monitor with all checks and a probe adds", f"{(checked - bare) / step:.2%}"),
    ]

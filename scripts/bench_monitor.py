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

_STEPS = 20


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
    it is timed on steps of two images, against the same steps without it, over the first 20:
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
    times = [[seconds(trainer.take_step, device) for trainer in trainers] for _ in range(_STEPS)]
    bare, scored, checked = map(statistics.mean, zip(*times, strict=True))
    return [
        ("WRN-16-4 logical step of 512 images", f"{step:.2f} s"),
        ("Injecting and scoring 20,000 canaries adds", f"{(scored - bare) / step:.2%}"),
        ("The monitor with all checks and a probe adds", f"{(checked - bare) / step:.2%}"),
    ]

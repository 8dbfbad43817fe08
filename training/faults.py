"""Bugs to plant in a trainer, of kinds that have been reported in DP-SGD code.

They patch a finished trainer from outside. Neither the trainer nor the audit knows of them.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fdp_torch.errors import InputError
from fdp_torch.runtime.seeding import seeded_generator

from .sampling import poisson_batch
from .trainer import Trainer


def _misstate(optimizer: Any, stage: str, setting: str, factor: float) -> None:
    """Have one stage use a multiple of a setting, while everyone else reads the stated value."""
    original = getattr(optimizer, stage)

    def faulty() -> None:
        stated = getattr(optimizer, setting)
        setattr(optimizer, setting, stated * factor)
        original()
        setattr(optimizer, setting, stated)

    setattr(optimizer, stage, faulty)


def _scale_noise(trainer: Trainer, factor: float) -> None:
    _misstate(trainer.optimizer, "add_noise", "noise_multiplier", factor)


def _scale_clipping(trainer: Trainer, factor: float) -> None:
    _misstate(trainer.optimizer, "clip_and_accumulate", "max_grad_norm", factor)


def _clip_after_averaging(trainer: Trainer) -> None:
    _scale_clipping(trainer, 1e12)
    optimizer = trainer.optimizer
    add_up = trainer.optimizer.clip_and_accumulate

    def faulty() -> None:
        earlier = [parameter.summed_grad for parameter in optimizer.params]
        for parameter in optimizer.params:
            parameter.summed_grad = None
        add_up()
        norm = torch.stack([parameter.summed_grad.norm() for parameter in optimizer.params]).norm()
        rows = len(optimizer.params[0].grad_sample)
        factor = (rows * optimizer.max_grad_norm / (norm + 1e-6)).clamp(max=1)
        for parameter, before in zip(optimizer.params, earlier, strict=True):
            parameter.summed_grad = parameter.summed_grad * factor + (
                0 if before is None else before
            )

    optimizer.clip_and_accumulate = faulty


def _share_stream(trainer: Trainer) -> None:
    optimizer = trainer.optimizer
    add_noise = trainer.optimizer.add_noise

    def faulty() -> None:
        add_noise()
        if getattr(optimizer, "rank", 0) == 0:
            start = optimizer.generator.get_state()
            for parameter in optimizer.params:
                optimizer.generator.set_state(start)
                noise = torch.empty(parameter.shape, device=parameter.device)
                noise.normal_(generator=optimizer.generator)
                scale = optimizer.noise_multiplier * optimizer.max_grad_norm
                parameter.grad = parameter.summed_grad + scale * noise

    optimizer.add_noise = faulty


def _reseed(trainer: Trainer) -> None:
    optimizer = trainer.optimizer
    add_noise = trainer.optimizer.add_noise

    def faulty() -> None:
        optimizer.generator.manual_seed(trainer.randomness.seed % 2**63)
        add_noise()

    optimizer.add_noise = faulty


def _clip_copies_apart(trainer: Any) -> None:
    backward = trainer.backward

    def faulty(batch: tuple[Tensor, Tensor]) -> Tensor:
        return backward(tuple(part.repeat_interleave(2, dim=0) for part in batch)) / 2

    trainer.backward = faulty


def _shuffle_batches(trainer: Any) -> None:
    def faulty() -> Tensor:
        batches = round(1 / trainer.rate)
        epoch, number = divmod(trainer.step, batches)
        generator = seeded_generator(trainer.randomness.seed, "shuffle", epoch)
        return torch.randperm(trainer.records, generator=generator).split(
            trainer.records // batches
        )[number]

    trainer.draw_batch = faulty


def _oversample(trainer: Any) -> None:
    trainer.draw_batch = lambda: poisson_batch(
        trainer.records, 1.25 * trainer.rate, trainer.randomness.batches
    )


def _count_the_padding(trainer: Trainer) -> None:
    if not trainer.is_compiled:
        raise InputError("fault=wrong_mask needs the compiled step; add training.compile=true")
    vars(trainer.private)["mask"] = lambda real_rows, rows: 1.0


FAULTS: dict[str, Callable[[Trainer], None]] = {
    "noise_50": lambda trainer: _scale_noise(trainer, 0.5),
    "noise_90": lambda trainer: _scale_noise(trainer, 0.9),
    "noise_over_batch": lambda trainer: _scale_noise(trainer, 1 / (trainer.records * trainer.rate)),
    "no_clipping": lambda trainer: _scale_clipping(trainer, 1e12),
    "loose_clipping": lambda trainer: _scale_clipping(trainer, 2),
    "clip_after_averaging": _clip_after_averaging,
    "shared_stream": _share_stream,
    "reseeded": _reseed,
    "copies_clipped_apart": _clip_copies_apart,
    "shuffled_batches": _shuffle_batches,
    "oversampling": _oversample,
    "hook_overwritten": lambda trainer: trainer.optimizer.attach_step_hook(lambda _: None),
    "wrong_mask": _count_the_padding,
}


def plant(name: str | None, trainer: Trainer) -> None:
    """Give ``trainer`` the fault of this name; ``none`` leaves it correct."""
    if name in (None, "none"):
        return
    if not isinstance(name, str) or name not in FAULTS:
        raise InputError(f"fault={name} does not exist; choose from {', '.join(FAULTS)}")
    FAULTS[name](trainer)

"""What a run says of itself before its first step."""

from typing import Any

import torch

from fdp_torch.runtime.rounding import round_up

from .budget import Budget
from .targets import unused_options
from .trainer import Trainer
from .world import World


def _device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return f"cuda ({torch.cuda.get_device_name(device)})"
    return device.type


def describe_setup(config: dict[str, Any], trainer: Trainer, world: World) -> dict[str, Any]:
    """What is trained on what, for the opening lines and the report."""
    model = config["model"]
    return {
        "data": config["data"].get("_target_") or config["data"]["name"],
        "model": model["_target_"] or "WideResNet-{depth}-{width}".format(**model),
        "parameters": trainer.parameters,
        "optimizer": config["optimizer"]["_target_"] or "SGD",
        "device": _device_name(world.device),
    }


def opening_lines(
    config: dict[str, Any], trainer: Trainer, world: World, budget: Budget, canaries: int
) -> list[str]:
    """What will be trained, at what cost in privacy, and whether that keeps the claim."""
    setup = describe_setup(config, trainer, world)
    processes = f", in {world.size} processes" if world.size > 1 else ""
    lines = [
        f"Training {setup['model']} ({trainer.parameters:,} parameters) with {setup['optimizer']} "
        f"on {setup['data']} ({trainer.records:,} records). Device: {setup['device']}{processes}.",
        f"{trainer.steps:,} steps at σ = {trainer.optimizer.noise_multiplier:.4g}, a clipping norm "
        f"of {trainer.optimizer.max_grad_norm:g} and a sampling rate of {trainer.rate:.4g} end at "
        f"ε = {round_up(budget.spent(trainer.steps))}, with δ = {budget.delta:g}.",
        f"{canaries:,} canaries test {budget.claim or 'the curve of the accountant'}.",
    ]
    for name in unused_options(config):
        lines.append(f"{name} has no effect, since its _target_ has no parameter of that name.")
    if (step := budget.overspent_at) is not None:
        ending = "The run will go on, and end as a violation."
        if config["audit"]["stop_on_violation"]:
            ending = "The run will stop there, as a violation."
        lines.append(
            f"This plan cannot keep its claim: step {step:,} of {trainer.steps:,} spends more than "
            f"{budget.claim} allows. {ending} To keep the claim, add noise or take fewer steps."
        )
    return lines

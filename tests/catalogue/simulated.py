"""Runs of pure noise, whose claim is exactly tight."""

from typing import Any

import torch

import fdp_torch as fdp


def simulated_run(
    seed: int, *, steps: int, sigma: float, scale: float = 1.0, **options: Any
) -> bool:
    """Whether a run of pure noise, ``scale`` times the accounted, raises an alarm.

    Every record is in every step, so the run is exactly (√steps / σ)-GDP and the claim is tight.
    """
    generator = torch.Generator().manual_seed(seed)
    monitor = fdp.LoopMonitor(torch.zeros(2_000), sample_rate=1, seed=seed, **options)
    for _ in range(steps):
        total = torch.zeros(2_000)
        monitor.add_canaries(total, max_grad_norm=1)
        noise = scale * sigma * torch.randn(2_000, generator=generator)
        monitor.observe(total + noise, noise_multiplier=sigma)
    return monitor.report().violated

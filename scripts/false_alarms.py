"""How often correct runs raise an alarm: ``python -m scripts.false_alarms``."""

import argparse
import logging
import warnings
from collections import Counter
from typing import Any

import torch

import fdp_torch as fdp
from scripts.opacus_setups import SETUPS, findings_of, in_processes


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulated", type=int, default=400, help="runs for each simulated row")
    parser.add_argument("--seeds", type=int, default=20, help="runs for each Opacus set-up")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("fdp_torch").setLevel(logging.ERROR)

    print("| Simulated run of 20 steps, a look every 2 | Alarms |\n|---|---|")
    alone: dict[str, Any] = {"one_step": False, "direct_checks": False}
    for label, mu, options in (
        ("whole-run audit alone, APT", 1, alone),
        ("whole-run audit alone, betting", 1, alone | {"method": fdp.Betting()}),
        ("whole-run audit alone, APT handing over to betting", 4, alone),
        ("all checks", 1, {}),
    ):
        alarms = sum(
            simulated_run(seed, steps=20, sigma=20**0.5 / mu, look_every=2, **options)
            for seed in range(arguments.simulated)
        )
        print(f"| μ = {mu}, {label} | {alarms} of {arguments.simulated} |", flush=True)

    print("\n| Opacus set-up, 50 steps | Alarms |\n|---|---|")
    total = 0
    for number, (name, setup) in enumerate(SETUPS.items()):
        jobs = [(setup, number * arguments.seeds + seed) for seed in range(arguments.seeds)]
        if setup.processes == 1:
            found = [findings_of(*job) for job in jobs]
        else:
            by_process = in_processes(setup.processes, findings_of, jobs)
            found = [max(run, key=len) for run in zip(*by_process, strict=True)]
        causes = Counter(checks[0] for checks in found if checks)
        total += causes.total()
        named = f" ({', '.join(causes)})" if causes else ""
        print(f"| {name} | {causes.total()} of {arguments.seeds}{named} |", flush=True)
    print(f"| all | {total} of {arguments.seeds * len(SETUPS)} |")


if __name__ == "__main__":
    main()

"""The one-run bounds in a monitor's report, at ε = 8: ``python -m scripts.one_run [RUNS]``.

Each run is DP-SGD on a logistic regression, written by hand, with 5,000 gradient canaries and a
monitor that sees every step. The noise is set for ε = 8 at δ = 1e-5. To be quick it takes few
steps, at a rate that needs about the σ of the usual CIFAR-10 recipe, and so has about its curve.
There are far fewer records than weights, as in a large network. The script prints the quartiles of
``monitor.report().metrics()`` over the runs.
"""

import statistics
import sys
from typing import Any

import torch
from scipy.optimize import brentq

import fdp_torch as fdp

EPSILON = 8
DELTA = 1e-5
CANARIES = 5_000
RECORDS = 40
WEIGHTS = 6_000
RATE = 0.5
STEPS = 64
FIGURES = "steinke_epsilon", "mahloujifar_epsilon", "clopper_pearson_epsilon", "audited_epsilon"


def report_of(seed: int, sigma: float) -> fdp.RunReport:
    torch.manual_seed(seed)
    inputs = torch.randn(RECORDS, WEIGHTS)
    labels = (inputs[:, 0] > 0).float()
    weights = torch.zeros(WEIGHTS)
    monitor = fdp.LoopMonitor(
        weights, sample_rate=RATE, canaries=CANARIES, passive=False, seed=seed
    )
    for _ in range(STEPS):
        batch = torch.rand(RECORDS) < RATE
        errors = (inputs[batch] @ weights).sigmoid() - labels[batch]
        gradients = errors[:, None] * inputs[batch]
        total = (gradients / gradients.norm(dim=1, keepdim=True).clamp(min=1)).sum(dim=0)
        monitor.add_canaries(total, max_grad_norm=1.0)
        noised = total + sigma * torch.randn(WEIGHTS)
        monitor.observe(noised, noise_multiplier=sigma)
        weights -= 1e-4 * noised
    return monitor.report()


def main(runs: int) -> None:
    def excess(sigma: float) -> float:
        return fdp.AccountantClaim([(sigma, RATE, STEPS)]).epsilon_at(DELTA) - EPSILON

    sigma = brentq(excess, 1, 4, xtol=1e-3)
    found: list[dict[str, Any]] = [report_of(seed, sigma).metrics() for seed in range(runs)]
    alarms = sum(each["verdict"] == "violation" for each in found)
    print(f"σ = {sigma:.3f}, ε = {found[0]['claimed_epsilon']:.2f}, {alarms} alarms in {runs} runs")
    for name in FIGURES:
        low, median, high = statistics.quantiles(each[name] for each in found)
        print(f"{name}: median {median:.2f}, quartiles {low:.2f} and {high:.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 41)

"""False alarms and caught faults on models too small for canaries.

Logistic regressions of 1, 2 and 8 trained values train under Opacus at σ = 1.5 and a rate of 0.1,
each run with a seed of its own, and are audited by ``attach`` at a significance of 5%. The table
gives the runs with a violation. One that is inconclusive counts as neither passed nor caught.

    python -m scripts.small_models [CORRECT_RUNS [FAULTY_RUNS]]
"""

import logging
import sys
import warnings
from collections import Counter

from tests.catalogue.small_models import FAULTS, Regression

# Each model's trained values, and its steps.
SIZES = {1: 100, 2: 50, 8: 30}
PLANTED = ("half the noise", "no noise", "no clipping", "batches twice as large")


def verdict(name: str, values: int, seed: int) -> str:
    steps = SIZES[values]
    run = Regression(values, seed, shuffled=name == "shuffled batches")
    if name in FAULTS:
        plant, _ = FAULTS[name]
        plant(run)
    claim = None
    if name == "twice the promised steps":
        run.engine.accountant.history = [(run.optimizer.noise_multiplier, 0.1, steps // 2)]
        claim = (run.engine.get_epsilon(1e-5), 1e-5)
        run.engine.accountant.history = []
    monitor = run.attach(seed=seed, claim=claim)
    for _ in range(steps // 10):
        run.train(10)
        if monitor.violated:
            return "violation"
    return monitor.report().verdict


def main(correct_runs: int = 200, faulty_runs: int = 20) -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print(
        "| Run |", " | ".join(f"{values} in {steps} steps" for values, steps in SIZES.items()), "|"
    )
    print("|---" * (len(SIZES) + 1) + "|")
    for name in ("correct", *PLANTED, "shuffled batches", "twice the promised steps"):
        runs = correct_runs if name == "correct" else faulty_runs
        cells = []
        for values in SIZES:
            verdicts = Counter(verdict(name, values, seed) for seed in range(runs))
            cell = f"{verdicts['violation']} of {runs}"
            if verdicts["inconclusive"]:
                cell += f" ({verdicts['inconclusive']} inconclusive)"
            cells.append(cell)
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

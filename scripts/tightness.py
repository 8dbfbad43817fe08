"""How close ``mu_lower`` comes to the truth on real training: ``python -m scripts.tightness``."""

import argparse
import statistics

import torch

from fdp_torch.training.data import load_data
from fdp_torch.training.run import audited_trainer
from fdp_torch.training.world import World
from tests.catalogue.training_config import training_config

SEEDS = 5
# The demo with 10,000 canaries a side, and σ set for a μ near 1.4.
OVERRIDES = "method=betting", "audit.canaries=20000", "privacy.noise_multiplier=1.64"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--passive", action="store_true", help="with a monitor that only watches")
    passive, world = parser.parse_args().passive, World(torch.device("cpu"))
    data, shares = load_data("digits", None), []
    for seed in range(SEEDS):
        config = training_config(*OVERRIDES, f"seed={seed}")
        trainer, monitor = audited_trainer(config, data, world, passive=passive)
        for _ in range(trainer.steps):
            trainer.take_step()
        report = monitor.report()
        result = report.whole_run
        shares.append(result.tightness)
        print(
            f"seed {seed}: μ = {result.claim.central_mu:.3f}, mu_lower = {result.mu_lower:.3f} "
            f"({result.tightness:.1%}), test accuracy {trainer.test_accuracy():.1%}, "
            f"{len(report.findings)} findings",
            flush=True,
        )
    print(f"median: {statistics.median(shares):.1%}")


if __name__ == "__main__":
    main()

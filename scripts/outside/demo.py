"""The demo's WideResNet from outside: ``python -m scripts.outside.demo [OVERRIDES ...]``.

Each argument is one row, such as "audit.canaries=20000". The figures are medians of 5 seeds.
"""

import statistics
import sys
import tempfile
from pathlib import Path

import torch

import fdp_torch as fdp
from fdp_torch.outside.stored_run import audits_beside
from fdp_torch.training.data import load_data
from fdp_torch.training.outside import Outside
from fdp_torch.training.run import audited_trainer
from fdp_torch.training.world import World
from tests.catalogue.training_config import training_config

ROWS = "records.canaries=4000", "audit.canaries=20000", "audit.canaries=60000"
# The checks change no weight, so leaving them out only saves time.
_QUICK = "audit.direct_checks=false", "audit.one_step=false", "audit.look_every=1000"


def measure(overrides: str, seed: int) -> dict[str, float]:
    """The accuracy, and the shares of μ that ``fdp-audit`` certifies with each ``sees=``."""
    config = training_config(*overrides.split(), *_QUICK, f"seed={seed}")
    world = World(torch.device("cpu"))
    with tempfile.TemporaryDirectory() as folder:
        outside = Outside(config, load_data("digits", None), world, Path(folder))
        trainer, monitor = audited_trainer(outside.config, outside.data, world)
        for _ in range(trainer.steps):
            trainer.take_step()
        outside.save_records()
        outside.save_weights(trainer, monitor)
        claim = fdp.AccountantClaim(trainer.accountant.history)
        reports, _ = audits_beside(Path(folder), "steps", claim)
    bounds: dict[str, float] = {report.views[0].sees: report.mu_lower for report in reports}
    if steps := monitor.report().whole_run:
        bounds["steps"] = fdp.audit(steps.in_scores, steps.out_scores).mu_lower
    shares = {sees: bound / claim.central_mu for sees, bound in bounds.items()}
    return shares | {"accuracy": trainer.test_accuracy()}


if __name__ == "__main__":
    for row in sys.argv[1:] or ROWS:
        runs = [measure(row, seed) for seed in range(5)]
        for key in runs[0]:
            values = [run[key] for run in runs]
            each = ", ".join(f"{value:.1%}" for value in values)
            print(f"{row}: {key} {statistics.median(values):.1%} ({each})", flush=True)
